"""What every reader makes of a recording: conversations, their turns, and their calls.

Values are typed `Any` where they are JSON of an unknown shape.
"""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import name_or_none

# The names that hosts and tracers give to each part of an origin, the most telling first.
_THREAD_KEYS = (
    "thread_id",
    "gen_ai.conversation.id",
    "session.id",
    "session_id",
    "sessionId",
    "conversation_id",
    "langfuse.session.id",
    "langfuse_session_id",
    "gen_ai.thread.id",
)
_CALLER_KEYS = (
    "caller",
    "langgraph_auth_user_id",
    "user.id",
    "enduser.id",
    "user_id",
    "userId",
    "langfuse.user.id",
    "langfuse_user_id",
)
# As seconds, this is in the year 5138. A greater number counts in a smaller unit.
_MAX_SECONDS = 1e11


class Origin(NamedTuple):
    """Where, for whom and when something happened, as far as the recording says."""

    thread: str | None = None
    caller: str | None = None
    tenant: str | None = None
    # In seconds since 1970.
    time: float | None = None

    def completed_by(self, other: "Origin") -> "Origin":
        """Return this origin, with what it lacks taken from `other`."""
        return Origin(
            self.thread or other.thread,
            self.caller or other.caller,
            self.tenant or other.tenant,
            self.time or other.time,
        )


@dataclass(slots=True)
class RecordedCall:
    """One tool call of a recording, with its result if the recording has one."""

    id: str | None
    tool: str
    # Text, where it was not a JSON object.
    arguments: Mapping[str, Any] | str
    result: str | None = None
    is_error: bool = False
    # A tracer may be set to leave the arguments out.
    has_arguments: bool = True
    # Whether its run was interrupted, to be resumed later.
    is_paused: bool = False


@dataclass(slots=True)
class RecordedTurn:
    """The calls that the model made in one message."""

    calls: list[RecordedCall]
    # The message's response metadata, which says how it ended.
    metadata: dict[str, Any] = field(default_factory=dict)
    # What the user said since the turn before.
    said: list[str] = field(default_factory=list)
    origin: Origin = field(default_factory=Origin)


Conversation = list[RecordedTurn]


def origin_in(fields: Mapping[str, Any], time: object = None) -> Origin:
    """Read the thread, the caller and the tenant from metadata or attributes."""
    return Origin(
        _name_in(fields, *_THREAD_KEYS),
        _name_in(fields, *_CALLER_KEYS),
        _name_in(fields, "tenant"),
        seconds(time),
    )


def _name_in(fields: Mapping[str, Any], *keys: str) -> str | None:
    for key in keys:
        value = fields.get(key)
        if name := name_or_none(str(value) if isinstance(value, int) else value):
            return name
    return None


def seconds(time: Any) -> float | None:
    """Read ISO 8601, or a count since 1970 in any usual unit. A time with no zone is in UTC."""
    if not time:
        return None
    try:
        if isinstance(time, list):
            # OpenTelemetry for JavaScript gives seconds and nanoseconds.
            time = time[0] + time[1] / 1e9
        if isinstance(time, str) and not re.fullmatch(r"[\d.]+", time):
            moment = datetime.fromisoformat(time.strip().removesuffix(" UTC"))
            time = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        count = float(time)
        for _ in ("milliseconds", "microseconds", "nanoseconds"):
            if count > _MAX_SECONDS:
                count /= 1000
        return datetime.fromtimestamp(count, UTC).timestamp()
    except (ValueError, TypeError, IndexError, OverflowError, OSError):
        raise Malformed(
            f"has the time {time!r:.40}, which is neither ISO 8601 nor a count since 1970"
        ) from None


def first(fields: Mapping[str, Any], *keys: str) -> Any:
    """Return the value of the first of `keys` that has one, or None."""
    for key in keys:
        if fields.get(key) is not None:
            return fields[key]
    return None


def decoded(value: Any) -> Any:
    """Return the object or list in JSON text, which may be encoded twice, or else the value."""
    inner = value
    while isinstance(inner, str) and inner.lstrip().startswith(("{", "[", '"')):
        try:
            inner = json.loads(inner)
        except (ValueError, RecursionError):
            break
    return inner if isinstance(inner, dict | list) else value


def unquoted(value: Any) -> Any:
    """Return the text that a tracer encoded as a JSON string, or else the value."""
    if isinstance(value, str) and value.startswith('"'):
        with suppress(ValueError):
            return json.loads(value)
    return value


def id_text(value: object) -> str | None:
    """Return an id as text. Langfuse parses one that looks like JSON, in some places only."""
    if value is None:
        return None
    value = decoded(value)
    return value if isinstance(value, str) else json.dumps(value)


def as_object(value: object) -> dict[str, Any]:
    """Return the object that a value is or encodes, or an empty one."""
    inner = decoded(value)
    return inner if isinstance(inner, dict) else {}

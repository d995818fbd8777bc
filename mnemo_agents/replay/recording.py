"""What every reader makes of a recording: conversations, their turns, and their calls."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(slots=True)
class RecordedCall:
    """One tool call of a recording, with its result if the recording has one."""

    id: str | None
    tool: str
    # Text, where it was not a JSON object.
    arguments: Mapping[str, Any] | str
    result: str | None = None
    is_error: bool = False


@dataclass(slots=True)
class RecordedTurn:
    """The calls that the model made in one message."""

    calls: list[RecordedCall]
    # The message's response metadata, which says how it ended.
    metadata: dict[str, Any] = field(default_factory=dict)
    # What the user said since the turn before.
    said: list[str] = field(default_factory=list)


Conversation = list[RecordedTurn]

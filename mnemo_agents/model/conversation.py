"""What a check sees of a call and its conversation, and what the log keeps so that it can."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, Protocol

from mnemo_agents.model.call import Turn
from mnemo_agents.model.data import NO_DATA, Data
from mnemo_agents.model.effect import Status
from mnemo_agents.model.errors import PolicyError

# The source of the notes on a user's messages.
USER = "user"


@dataclass(frozen=True, slots=True)
class PastCall:
    tool: str
    args: Data
    status: Status
    result: Any


@dataclass(frozen=True, slots=True)
class Note:
    """What is kept of one message of the user's, or of one call's result."""

    thread: str
    key: str
    # None for the user.
    tool: str | None = None
    status: str = "done"
    result: Any = None
    memory: Data | None = None
    tokens: str | None = None
    # Whether a model ran inside the tool, whose result may then be that model's own text.
    by_model: bool = False


@dataclass(frozen=True, slots=True)
class Charge:
    """What a call adds to a limit's counter. `id` is its effect's, or a read's key."""

    counter: str
    id: str
    amount: Decimal


class Threads(Protocol):
    def memory(self, thread: str) -> Data: ...
    def history(self, thread: str) -> list[PastCall]: ...
    def heard(self, thread: str) -> list[str]: ...
    def latest_turn(self, thread: str) -> str | None: ...
    def sources(self, thread: str) -> Iterator[Note]: ...


class CallView:
    """The call that a check judges. Its conversation is read only as far as the check looks."""

    def __init__(self, tool: str, args: Data, tenant: str, turn: Turn | None, log: Threads) -> None:
        self.tool, self.args, self.tenant = tool, args, tenant
        self.thread = turn.thread if turn else None
        self._turn, self._log = turn, log

    @cached_property
    def caller(self) -> str | None:
        """The person on whose behalf the agent acts."""
        return self._turn.caller if self._turn else None

    @cached_property
    def memory(self) -> Data:
        """What the thread's successful calls `remembers`. A later value replaces an earlier."""
        return self._log.memory(self.thread) if self.thread else NO_DATA

    @cached_property
    def history(self) -> Sequence[PastCall]:
        """The thread's calls that ran, oldest first."""
        return self._log.history(self.thread) if self.thread else []

    @cached_property
    def said(self) -> Sequence[str]:
        """The user's messages, oldest first."""
        if self._turn is None:
            return []
        if self._turn.messages is None:
            raise PolicyError("call.said cannot be read here, where the user is never heard.")
        texts = {**dict(self._turn.messages()), **self._turn.inputs}
        return [
            t for key in self._log.heard(self._turn.thread) if (t := texts.get(key)) is not None
        ]


def seen_through(call: CallView) -> dict[str, Any]:
    """What was looked at, in brief. The user's words stay out of the log."""
    looked = vars(call)
    seen: dict[str, Any] = {name: looked[name] for name in ("caller", "memory") if name in looked}
    if "history" in looked:
        seen["history"] = [f"{past.tool} {past.status}" for past in call.history[-10:]]
    if "said" in looked:
        seen["said"] = f"{len(call.said)} of the user's messages"
    return seen

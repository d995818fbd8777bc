"""What the log keeps of a conversation: what its checks can ask about, and what it has seen."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, Protocol

from mnemo_agents.model.call import Turn
from mnemo_agents.model.data import NO_DATA, Data, FrozenDict, no_data
from mnemo_agents.model.effect import Status
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.erased import refuse
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.model.pseudonyms import HashedKeys
from mnemo_agents.model.recollection import History, Memory

# The source of the notes on a user's messages.
USER = "user"


@dataclass(frozen=True, slots=True)
class PastCall:
    """An earlier call of the thread, as `CallView.history` gives it.

    Attributes:
        tool: The tool's name.
        args: Its arguments, without secrets.
        status: How it stands, such as `"done"`, `"failed"` or `"in_doubt"`.
        result: What it returned, without secrets. JSON text is read as data.
    """

    tool: str
    args: Data
    status: Status
    result: Any


class ForgottenCall(PastCall):
    """An earlier call that was erased or pruned. Only its tool and its status can be read."""

    __slots__ = ()

    def __getattribute__(self, attribute: str) -> Any:
        if attribute in ("args", "result"):
            refuse(f"an earlier call of {self.tool}")
        return super().__getattribute__(attribute)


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
    """What the log can tell of one tenant's conversations."""

    def memory(self, thread: str) -> Memory: ...
    def history(self, thread: str) -> History[PastCall]: ...
    def heard(self, thread: str, most: int | None = None) -> list[str]:
        """The keys of the user's messages that the log has, or of the `most` last. Oldest first."""

    def has_heard(self, thread: str, key: str) -> bool: ...
    def forgotten_messages(self, thread: str) -> HashedKeys | None:
        """What is left of the user's messages, if the thread has been erased or pruned."""

    def latest_turn(self, thread: str) -> str | None: ...
    def sources(self, thread: str, clues: Sequence[str] = ()) -> Iterator[Note]:
        """The notes that a value may be traced to, newest first.

        With `clues`, a note whose tokens match none of these LIKE patterns may be left out.
        """


class CallView:
    """The call that a check judges. Its conversation is read only as far as the check looks.

    The gate makes one for each check, so there is no need to construct it.

    Args:
        tool: The tool's name.
        args: The validated arguments.
        tenant: The tenant of the run.
        turn: The model's message that made the call, if there was one.
        log: Where the conversation is read from.

    Attributes:
        tool: The tool's name.
        args: The validated arguments, which are what the tool will get. They are read-only.
        tenant: The tenant, from the graph's config or context and never from the model.
        thread: The conversation's id, or None if the run names none.
    """

    def __init__(self, tool: str, args: Data, tenant: str, turn: Turn | None, log: Threads) -> None:
        self.tool = tool
        self.args = args
        self.tenant = tenant
        self.thread = turn.thread if turn and not turn.is_anonymous else None
        self._turn = turn
        self._log = log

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
        """The text of the user's messages, oldest first.

        Raises:
            PolicyError: If the host never hears the user, as the MCP proxy does not.
        """
        if self._turn is None:
            return []
        if self._turn.messages is None:
            raise PolicyError("call.said cannot be read here, where the user is never heard.")
        texts = {**dict(self._turn.messages()), **self._turn.inputs}
        heard = (texts.get(key) for key in self._log.heard(self._turn.thread))
        return [text for text in heard if text is not None]


_ABSENT = object()


@dataclass(frozen=True, slots=True)
class Snapshot:
    """An entity as a thread saw it, for telling whether it has changed since."""

    state: str
    data: Data
    # What a loader said just after the thread's own write, which is no news when it says it again.
    echo: Data = field(default_factory=no_data)

    @classmethod
    def of(cls, entity: Entity) -> "Snapshot":
        return cls(entity.state, entity.data)

    def renamed(self, present_name: Callable[[str], str]) -> "Snapshot":
        """This snapshot, with each state under its present name."""
        echo = self.echo
        if echo.get("state"):
            echo = FrozenDict({**echo, "state": present_name(echo["state"])})
        return Snapshot(present_name(self.state), self.data, echo)

    def differences(self, other: "Snapshot") -> list[str]:
        """The data fields that are not the same in the two."""
        names = {**self.data, **other.data}
        return [n for n in names if self.data.get(n, _ABSENT) != other.data.get(n, _ABSENT)]

    def after(self, old: "Snapshot", new: "Snapshot") -> "Snapshot":
        """This snapshot with the change from `old` to `new`, and no other, applied to it."""
        data = dict(self.data)
        for name in old.differences(new):
            if name in new.data:
                data[name] = new.data[name]
            else:
                data.pop(name, None)
        state = self.state if old.state == new.state else new.state
        return Snapshot(state, FrozenDict(data), self.echo)


@dataclass(frozen=True, slots=True)
class Sighting:
    """What a thread last saw of one entity.

    The answers to `turn` showed the model `after`. Until it reads them, it knows `before`.
    """

    turn: str
    before: Snapshot | None
    after: Snapshot
    # The oldest message in the model's history at that turn.
    anchor: str | None = None

    def echoed(self, facts: Data) -> "Sighting":
        """This sighting, with what a loader said just after the thread's own write."""
        before = self.before and replace(self.before, echo=facts)
        return replace(self, before=before, after=replace(self.after, echo=facts))

    def known_in(self, turn: Turn) -> Snapshot | None:
        """What the model knew of the entity when it wrote this turn."""
        if turn.id == self.turn:
            return self.before
        # A crash or a fork drops the turn and keeps what came before. A summary drops that too.
        lost = self.turn not in turn.earlier and self.anchor and self.anchor in turn.earlier
        return self.before if lost and self.before else self.after


def shown(last: Sighting | None, turn: Turn, snapshot: Snapshot) -> Sighting:
    """The sighting after the answer to a call of `turn` shows the model `snapshot`."""
    return Sighting(turn.id, last.known_in(turn) if last else None, snapshot, turn.anchor)


def caused(last: Sighting | None, turn: Turn, old: Snapshot, new: Snapshot) -> Sighting:
    """The sighting after a call of `turn` changed the entity.

    A thread is never stale for its own change.
    """
    known = last.known_in(turn) if last else None
    told = last.after if last and last.turn == turn.id else known
    before = known.after(old, new) if known else None
    after = told.after(old, new) if told else new
    return Sighting(turn.id, before, after, turn.anchor)

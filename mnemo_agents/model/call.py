"""A model's tool call, free of any framework's types."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import Data, no_data, sketch, thaw
from mnemo_agents.model.names import DEFAULT_TENANT
from mnemo_agents.model.secrets import NO_SECRETS, Redactor, has_secret
from mnemo_agents.model.verdict import Reason

# The keys and the indexes that lead to one value inside a call's arguments.
Path = tuple[str | int, ...]

# In the `saw` of a call whose tool is not sent some defaults that the rules have seen.
LEFT_OUT = "mnemo.left_out"


def value_at(arguments: object, path: Sequence[str | int]) -> Any:
    """The value that a path leads to. It raises `LookupError` if there is none."""
    value: Any = arguments
    for part in path:
        if isinstance(value, list) and isinstance(part, int):
            value = value[part]
        elif isinstance(value, Mapping):
            value = value[str(part)]
        else:
            raise LookupError(part)
    return value


def without(arguments: Data, paths: Iterable[Sequence[str | int]]) -> dict[str, Any]:
    """A copy of the arguments without the properties that these paths lead to."""
    kept: dict[str, Any] = thaw(arguments)
    for path in paths:
        with suppress(LookupError):
            value_at(kept, path)
            del value_at(kept, path[:-1])[path[-1]]
    return kept


@dataclass(frozen=True, slots=True)
class Speakers:
    """Whose conversation a call is part of, where no graph says so."""

    # None where nothing names a conversation.
    thread: str | None = None
    tenant: str = DEFAULT_TENANT
    caller: str | None = None
    # The user's messages, oldest first. None where they are never heard.
    said: tuple[str, ...] | None = None


@dataclass(frozen=True, slots=True)
class GraphRun:
    """The run of a graph that a call is made in, as whoever would resume it must know it.

    Attributes:
        thread: The id under which it is checkpointed. None if that cannot be stored.
        saver: Names the kind of place that keeps its checkpoints, if that is known.
        is_stateless: Whether nothing of it is kept, so that it can never be resumed.
        is_async: Whether it was started with `ainvoke` or the like.
        saves_at_exit: Whether it has no checkpoint until it pauses or ends.
    """

    thread: str | None
    saver: str | None = None
    is_stateless: bool = False
    is_async: bool = False
    saves_at_exit: bool = False


@dataclass(frozen=True, slots=True)
class Turn:
    """One message of the model in one conversation, or one call that code has made in its place.

    Attributes:
        id: The message's id. For a call of code's, the run of that code, a slash and the call.
        earlier: The ids of the model's earlier messages that are still in its history.
        anchor: The id of the oldest of them, or else this one's. None if code made the call.
        caller: The person on whose behalf the agent acts.
        agent: For a subagent or a tool that makes calls, the slot of the call that it runs in.
        prompted: Whether the user has spoken since the model's last message.
        messages: Gives the messages before it, latest first: a key, and the text if it is the
            user's. None where the host never sees any.
        inputs: By key, what the user is known to have sent, even if the history has lost it.
        step: Names the step of the outermost graph, which calls that run side by side share.
        is_inner: Whether a tool makes the call, in place of a model.
        is_anonymous: Whether nothing names a conversation, so that `thread` was made up.
        run: The outermost graph's run. None outside a graph.
    """

    tenant: str
    thread: str
    id: str
    earlier: Container[str] = ()
    anchor: str | None = None
    caller: str | None = None
    agent: str = ""
    prompted: bool = False
    messages: Callable[[], Iterable[tuple[str, str | None]]] | None = tuple
    inputs: Mapping[str, str] = field(default_factory=no_data)
    step: str | None = None
    is_inner: bool = False
    is_anonymous: bool = False
    run: GraphRun | None = None

    def has(self, origin: "Origin") -> bool:
        """Whether a logged call was made by this message, or by this run of code."""
        return origin.turn == self.id or origin.turn.startswith(self.id + "/")

    def slot(self, position: int | str) -> str:
        """Name the place of one call in the message, whatever its arguments are edited to."""
        return digest([self.tenant, self.thread, self.id, position])[:24]


def call_key(slot: str, tool: str, arguments: object) -> str:
    """Make a call's key. It has 40 characters, which payment providers accept for idempotency."""
    return f"{slot}-{digest([tool, arguments])[:15]}"


def retry_key(key: str, retry: int) -> str:
    """The key of a call that is tried again after so many definite failures."""
    return f"{key}.{retry}" if retry else key


def first_key(key: str) -> str:
    """The key of the first try, given that of any."""
    return key.partition(".")[0]


def written_digest(tool: str, written: Mapping[str, Any], stored: Data) -> str:
    """Hash a call as it was written. What is `stored` shows which values to leave out."""
    if has_secret(stored):
        written = {n: v for n, v in written.items() if n in stored and not has_secret(stored[n])}
    return digest([tool, sketch(written)])[:12]


@dataclass(frozen=True, slots=True)
class Origin:
    """What the log keeps of a call's turn."""

    turn: str
    agent: str
    prompted: bool
    written: str
    # Format 2 kept neither of these.
    anchor: str | None = None
    step: str | None = None


@dataclass(frozen=True, slots=True)
class Choices:
    """The part of a call's arguments that the model may have chosen. It is never stored."""

    # In the types that the tool gets, so a `SecretStr` still has its value.
    values: Mapping[str, object] = field(repr=False)
    # The keys that the tool's schema names. Any other key of a dict is the model's choice too.
    declared_keys: frozenset[str] = frozenset()
    # The dotted paths of the policy that lead where the schema allows any key.
    unchecked: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True, kw_only=True)
class Call:
    """One tool call, as admission judges it."""

    turn: Turn
    key: str
    tool: str
    # What the tool will get, secrets included.
    arguments: Data = field(default_factory=no_data)
    redactor: Redactor = NO_SECRETS
    # Objections that admission cannot see, such as arguments that fail the tool's schema.
    problems: tuple[Reason, ...] = ()
    # Tells it from another call that a fork puts in its place.
    written: str = ""
    # The arguments that the model did not send: defaults, injected values, a reviewer's edits.
    vouched: frozenset[str] = frozenset()
    # Where `arguments` has a schema's default that the tool is not sent.
    left_out: tuple[Path, ...] = ()
    # What `sourced` traces. Without it, all of the arguments are.
    choices: Choices | None = field(default=None, compare=False)

    @property
    def origin(self) -> Origin:
        turn = self.turn
        return Origin(turn.id, turn.agent, turn.prompted, self.written, turn.anchor, turn.step)


@dataclass(frozen=True, slots=True)
class Moment:
    """When a look at the world began. Whatever commits after it is newer than what it saw."""

    position: int
    time: datetime

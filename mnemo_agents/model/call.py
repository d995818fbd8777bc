"""A model's tool call, free of any framework's types."""

from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import Data, no_data, sketch
from mnemo_agents.model.secrets import NO_SECRETS, Redactor, has_secret
from mnemo_agents.model.verdict import Reason


@dataclass(frozen=True, slots=True)
class Turn:
    """One message of the model in one conversation."""

    tenant: str
    thread: str
    id: str
    # The ids of the model's earlier messages that are still in its history.
    earlier: Container[str] = ()
    # The id of the model's oldest message there, which may be this one. None if code made the call.
    anchor: str | None = None
    # The person on whose behalf the agent acts.
    caller: str | None = None
    # For a subagent, the slot of the call that it runs in.
    agent: str = ""
    # Whether the user has spoken since the model's last message.
    prompted: bool = False
    # The messages before it, latest first: a key, and the text if it has the user's role.
    # None where the host never sees any.
    messages: Callable[[], Iterable[tuple[str, str | None]]] | None = tuple
    # By key: what the user is known to have sent, whether or not the history still has it.
    inputs: Mapping[str, str] = field(default_factory=no_data)
    # Names the step of the outermost graph. Calls that run side by side in one run share it.
    step: str | None = None
    # Whether a tool makes the call, in place of a model.
    is_inner: bool = False
    # Set where nothing names a conversation, so that `thread` was made up for this one call.
    is_anonymous: bool = False

    def slot(self, position: int | str) -> str:
        """Names the place of one call in the message, whatever its arguments are edited to."""
        return digest([self.tenant, self.thread, self.id, position])[:24]


def call_key(slot: str, tool: str, arguments: object) -> str:
    """40 characters, which payment providers accept as an idempotency key."""
    return f"{slot}-{digest([tool, arguments])[:15]}"


def retry_key(key: str, retry: int) -> str:
    return f"{key}.{retry}" if retry else key


def first_key(key: str) -> str:
    return key.partition(".")[0]


def written_digest(tool: str, written: Mapping[str, Any], stored: Data) -> str:
    """Tells a call from others in its place. What is `stored` shows which values may be secret."""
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
    turn: Turn
    key: str
    tool: str
    # What the tool will get, secrets included.
    arguments: Data = field(default_factory=no_data)
    redactor: Redactor = NO_SECRETS
    # Objections that admission cannot see, such as arguments that fail the tool's schema.
    problems: tuple[Reason, ...] = ()
    written: str = ""
    # The arguments that the model did not send: defaults, injected values, a reviewer's edits.
    vouched: frozenset[str] = frozenset()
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

"""A model's tool call, free of any framework's types."""

from dataclasses import dataclass, field
from datetime import datetime

from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import Data, no_data
from mnemo_agents.model.secrets import NO_SECRETS, Redactor
from mnemo_agents.model.verdict import Reason


@dataclass(frozen=True, slots=True)
class Turn:
    """One message of the model in one conversation."""

    tenant: str
    thread: str
    id: str
    # The ids of the model's earlier messages that are still in its history.
    earlier: frozenset[str] = frozenset()

    def slot(self, position: int | str) -> str:
        """Names the place of one call in the message, whatever its arguments are edited to."""
        return digest([self.tenant, self.thread, self.id, position])[:24]


def call_key(slot: str, tool: str, arguments: object) -> str:
    """40 characters, which payment providers accept as an idempotency key."""
    return f"{slot}-{digest([tool, arguments])[:15]}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Call:
    turn: Turn
    key: str
    tool: str
    # What the tool will get, secrets included.
    arguments: Data = field(default_factory=no_data)
    redactor: Redactor = NO_SECRETS
    # Objections that only the node can see, such as arguments that fail the tool's schema.
    problems: tuple[Reason, ...] = ()


@dataclass(frozen=True, slots=True)
class Moment:
    """When a look at the world began. Whatever commits after it is newer than what it saw."""

    position: int
    time: datetime

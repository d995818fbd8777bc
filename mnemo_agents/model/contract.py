"""An active contract record: a standing obligation or assumption that can wake a repair."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, Self

from mnemo_agents.model.data import Data, no_data
from mnemo_agents.model.display import Displayed
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import CONTRACT, machine_of

State = Literal[
    "live",
    "ready",
    "breached",
    "proposed",
    "admitted",
    "rejected",
    "escalated",
    "expired",
    "discharged",
]

# The states from which a continuation may run.
AWAKE = ("ready", "breached", "rejected")
CLOSED = ("expired", "discharged")


@dataclass(frozen=True, slots=True, kw_only=True)
class Contract(Displayed):
    """The effective state of an entity of the gate's own. Each field is a field of its data."""

    # The clause's name, a slash and the instance's id.
    name: str
    tenant: str
    state: State
    # The clause's versioned name, by which its code is found again.
    clause: str
    policy: str
    profile: str
    description: str = ""
    # The data of the step that opened it.
    data: Data = field(default_factory=no_data)
    group: str = ""
    # The effective records that it was opened or renewed by.
    carriers: tuple[str, ...] = ()
    scope: tuple[str, ...] = ()
    watches: tuple[str, ...] = ()
    protects: tuple[str, ...] = ()
    # What must hold (an assumption) or come to hold (a deadline), by entity.
    facts: Data = field(default_factory=no_data)
    until: Data = field(default_factory=no_data)
    due: datetime | None = None
    expires: datetime | None = None
    obligation: bool = False
    priority: int = 0
    signature: str = ""
    # The name of a restore point. Without one, `settled_by` is the record to go back to.
    restore_point: str | None = None
    settled_by: str = ""

    # The present failure: what happened, and every record that shows it.
    cause: str | None = None
    evidence: tuple[str, ...] = ()
    # The records that the next remedy will be taken to cover.
    pending: tuple[str, ...] = ()
    # Names the present round. Only a remedy that was asked for under it is admitted.
    ticket: str = ""
    rounds: int = 0
    # The last remedy's verdict and effects, and the entities that this repair has edited.
    verdict: str | None = None
    effects: tuple[str, ...] = ()
    touched: tuple[str, ...] = ()
    remedied: bool = False
    approved: bool = False
    by: str | None = None

    @classmethod
    def of(cls, entity: Entity, tenant: str) -> Self:
        fields: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in entity.data.items()
            if name in cls.__dataclass_fields__
        }
        fields.update(name=entity.id, tenant=tenant, state=entity.state)
        return cls(**fields)

    @property
    def id(self) -> str:
        return self.name.partition("/")[2]

    @property
    def entity(self) -> str:
        return contract_entity(self.name)

    @property
    def is_open(self) -> bool:
        return self.state not in CLOSED


def contract_entity(name: str) -> str:
    return f"{CONTRACT}:{name}"


def within(entity: str, scopes: tuple[str, ...]) -> bool:
    """A scope is an entity, a path above entities, or a whole machine."""
    return any(s in (entity, machine_of(entity)) or entity.startswith(s + "/") for s in scopes)


@dataclass(frozen=True, slots=True)
class Move:
    """A change of a contract's state, as a watcher proposes it."""

    contract: str
    state: State
    action: str
    cause: str | None = None
    # The pending records that the watcher saw.
    pending: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Mandate:
    """The authority under which a continuation acts. The runtime supplies it, never a proposer."""

    tenant: str
    contract: str
    ticket: str
    # A tool call on the way to a remedy; the remedy; or the rollback once the remedies have failed.
    purpose: Literal["call", "remedy", "rollback"] = "call"


@dataclass(frozen=True, slots=True)
class Agenda:
    """When a contract's watcher must next look, and which pending records are done with."""

    contract: Contract
    wake_at: datetime | None
    absorbed: tuple[str, ...] = ()
    subjects: tuple[str, ...] | None = None

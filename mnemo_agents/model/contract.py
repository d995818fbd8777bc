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
    """Something that an admitted step relies on, which wakes a repair when it fails.

    It is the effective state of an entity of the gate's own, and each field is a field of its data.

    Attributes:
        name: The declared name, a slash and this contract's id.
        tenant: The tenant that it belongs to.
        state: Where it is in its lifecycle, such as `"live"`, `"ready"` or `"discharged"`.
        clause: The declaration's `name@version`, by which its code is found again.
        policy: The name of the policy that declares it.
        profile: Its kind of trigger: `"assumption"`, `"deadline"`, `"effect"` or `"contradiction"`.
        description: What it is for, as the policy says.
        data: The data of the step that opened it.
        group: The group of that step.
        carriers: The ids of the effective records that opened or renewed it.
        scope: The entities, paths or machines that a remedy may touch.
        watches: Those whose changes make its watcher look.
        protects: Those that no proposal may change while its failure is open.
        facts: What must hold (an assumption) or come to hold (a deadline), by entity.
        until: The facts that end it, by entity.
        due: When its deadline falls, or its effect must have succeeded.
        expires: When it ends by itself.
        obligation: Whether a replan is forbidden to drop it.
        priority: Of the contracts that are due, the highest goes first.
        signature: Names its kind of failure.
        restore_point: The name of the restore point that a rollback goes back to.
        settled_by: The record to go back to if there is no restore point.
        cause: What has failed, while a failure is open.
        evidence: The ids of every record that shows that failure.
        pending: The ids of the records that the next remedy will be taken to cover.
        ticket: Names the present round. Only a remedy that was asked for under it is admitted.
        rounds: How many remedies have been tried for this failure.
        verdict: The id of the last remedy's verdict.
        effects: The ids of that remedy's effects.
        touched: The entities that this repair has edited.
        remedied: Whether a remedy for this failure has been admitted.
        approved: Whether a person has approved the remedy that waited.
        by: Who last decided on it.
    """

    name: str
    tenant: str
    state: State
    clause: str
    policy: str
    profile: str
    description: str = ""
    data: Data = field(default_factory=no_data)
    group: str = ""
    carriers: tuple[str, ...] = ()
    scope: tuple[str, ...] = ()
    watches: tuple[str, ...] = ()
    protects: tuple[str, ...] = ()
    facts: Data = field(default_factory=no_data)
    until: Data = field(default_factory=no_data)
    due: datetime | None = None
    expires: datetime | None = None
    obligation: bool = False
    priority: int = 0
    signature: str = ""
    restore_point: str | None = None
    settled_by: str = ""

    cause: str | None = None
    evidence: tuple[str, ...] = ()
    pending: tuple[str, ...] = ()
    ticket: str = ""
    rounds: int = 0
    verdict: str | None = None
    effects: tuple[str, ...] = ()
    touched: tuple[str, ...] = ()
    remedied: bool = False
    approved: bool = False
    by: str | None = None

    @classmethod
    def of(cls, entity: Entity, tenant: str) -> Self:
        """Read a contract from the entity that holds it.

        Args:
            entity: An entity of the machine `mnemo.contract`.
            tenant: The tenant that the entity belongs to.

        Returns:
            The contract.
        """
        fields: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in entity.data.items()
            if name in cls.__dataclass_fields__
        }
        fields.update(name=entity.id, tenant=tenant, state=entity.state)
        return cls(**fields)

    @property
    def id(self) -> str:
        """The part of its name after the slash. By default, the id of the opening step's entity."""
        return self.name.partition("/")[2]

    @property
    def entity(self) -> str:
        """The name of the entity whose records are this contract's history."""
        return contract_entity(self.name)

    @property
    def is_open(self) -> bool:
        """Whether it has neither expired nor been discharged."""
        return self.state not in CLOSED


def contract_entity(name: str) -> str:
    """The name of the entity that holds a contract."""
    return f"{CONTRACT}:{name}"


def within(entity: str, scopes: tuple[str, ...]) -> bool:
    """Whether an entity is in one of the scopes.

    A scope is an entity, a path above entities, or a whole machine.
    """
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

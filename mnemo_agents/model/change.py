"""The two sides of a transaction: what admission may read, and what it asks to have written."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Literal, NamedTuple, Protocol

from mnemo_agents.model.approval import Escalation
from mnemo_agents.model.call import GraphRun, Origin
from mnemo_agents.model.contract import Agenda
from mnemo_agents.model.conversation import Charge, Sighting, Threads
from mnemo_agents.model.effect import Effect, Hold, Report
from mnemo_agents.model.entity import Shape, Total
from mnemo_agents.model.pseudonyms import Pseudonyms
from mnemo_agents.model.record import History, Projection, Record
from mnemo_agents.model.verdict import Verdict, VerdictKind


class Source(History, Threads, Protocol):
    """One tenant's committed state. Rejected proposals are not part of it."""

    tenant: str
    pseudonyms: Pseudonyms

    @property
    def has_forgotten(self) -> bool:
        """Whether anything of the tenant has been erased or pruned."""

    def record(self, record_id: str) -> Record | None: ...
    def kept_record_at(self, entity: str, version: int) -> Record | None:
        """One version in an entity's chain, unless it has been pruned."""

    def is_forgotten(self, record: Record) -> bool:
        """Whether a record is erased, or is all that pruning has left of its verdict."""

    def projection(self, entity: str) -> Projection | None: ...
    def projections(self, machine: str, states: Collection[str] | None) -> list[Projection]: ...
    def admission(self, kind: VerdictKind, key: str) -> tuple[Verdict, str] | None:
        """The verdict that admitted this key, and the digest of its content."""

    def event(self, event_id: str, entity: str) -> tuple[Verdict, str] | None:
        """The verdict that admitted this event for this entity, and the digest of its content."""

    def event_records(self, event_id: str) -> list[str]: ...
    def dependents(self, record_id: str, limit: int) -> list[str]: ...
    def key_holder(self, business_key: str) -> str | None:
        """The id of the effective record that holds a business key."""

    def holds_overlapping(self, scopes: Collection[str]) -> list[Hold]: ...
    def holds_in(self, machine: str) -> list[Hold]: ...
    def effect(self, effect_id: str) -> Effect | None: ...
    def effect_owner(self, effect_id: str) -> str | None: ...
    def effect_since(self, entity: str, position: int) -> bool:
        """Whether a tool may have changed the entity since this position in the log."""

    def dependent_entities(self, entities: Collection[str]) -> set[str]: ...
    def group(self, group: str) -> list[Record]: ...
    def records_of(self, verdict_id: str) -> list[Record]: ...
    def records_after(self, position: int) -> Iterable[Record]: ...
    def watchers(self, entities: Collection[str]) -> set[str]:
        """The names of the contracts that watch any of these entities."""

    def pending(self, contract: str) -> list[str]:
        """The ids of the records that a contract's watcher has yet to deal with."""

    def sighting(self, thread: str, entity: str) -> Sighting | None: ...
    def escalations(self, kind: VerdictKind, key: str | None) -> list[Escalation]: ...
    def unused_approvals(
        self, thread: str, caller: str | None, digest: str
    ) -> list[tuple[Escalation, Origin]]:
        """A caller's approved calls with this content that a graph's thread has not run."""

    def charged(self, counter: str, now: datetime, within: timedelta | None) -> Decimal:
        """What a limit's counter holds, in the window that ends now."""

    def totals(self, machine: str, shape: Shape, group: str) -> Mapping[str, Total]:
        """The running totals of one group of entities, by state."""


@dataclass(frozen=True, slots=True)
class Intent:
    """An effect to stage. A tool call's is claimed at once, by `owner`."""

    effect: Effect
    scopes: frozenset[str]
    owner: str | None
    policy: str
    # Whether it is part of an operator's undo, which no halt holds.
    is_operators: bool = False


MentionKind = Literal["thread", "caller", "effect", "about", "quotes", "undoes"]


class Mention(NamedTuple):
    """A tie between a verdict and a subject that its own columns and its records do not show.

    An erasure follows these. The verdict was made for this `thread`, `caller` or `effect`, is
    `about` this entity, `quotes` it, or `undoes` a call of this thread.
    """

    kind: MentionKind
    name: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Change:
    """A verdict and all that commits with it. Its records are in the order of their writing."""

    verdict: Verdict
    digest: str
    origin: Origin | None = None
    # The escalations that its request had before.
    escalations: tuple[Escalation, ...] = ()
    # For an escalation: the graph's run that will pause for it, and the name of the policy.
    pauses: tuple[GraphRun, str] | None = None
    # For an admitted call: the approval of an earlier one that it has used.
    takes_over: Escalation | None = None
    projections: tuple[Projection, ...] = ()
    withdrawn: tuple[tuple[Record, str], ...] = ()
    sightings: Mapping[str, Sighting] = field(default_factory=dict)
    intents: tuple[Intent, ...] = ()
    settles: tuple[tuple[Effect, Report], ...] = ()
    charges: tuple[Charge, ...] = ()
    agendas: tuple[Agenda, ...] = ()
    mentions: tuple[Mention, ...] = ()
    # The entities that the records really change, which is news to every watcher but `quiet`.
    altered: frozenset[str] = frozenset()
    quiet: str | None = None

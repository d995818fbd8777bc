"""The two sides of a transaction: what admission may read, and what it asks to have written."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from mnemo_agents.model.effect import Effect, Hold, Report
from mnemo_agents.model.projection import History, Projection
from mnemo_agents.model.record import Record
from mnemo_agents.model.sighting import Sighting
from mnemo_agents.model.verdict import Door, Verdict


class Source(History, Protocol):
    """One tenant's committed state. Rejected proposals are not part of it."""

    tenant: str

    def record(self, record_id: str) -> Record | None: ...
    def projection(self, entity: str) -> Projection | None: ...
    def projections(self, machine: str, states: Collection[str] | None) -> list[Projection]: ...
    def admission(self, kind: Door, key: str) -> tuple[Verdict, str] | None: ...
    def event(self, event_id: str, entity: str) -> tuple[Verdict, str] | None: ...
    def event_records(self, event_id: str) -> list[str]: ...
    def dependents(self, record_id: str, limit: int) -> list[str]: ...
    def key_holder(self, business_key: str) -> str | None: ...
    def holds_overlapping(self, scope: str) -> list[Hold]: ...
    def holds_in(self, machine: str) -> list[Hold]: ...
    def effect(self, effect_id: str) -> Effect | None: ...
    def effect_owner(self, effect_id: str) -> str | None: ...
    def effect_since(self, entity: str, position: int) -> bool: ...
    def sighting(self, thread: str, entity: str) -> Sighting | None: ...


@dataclass(frozen=True, slots=True)
class Intent:
    """An effect to stage, already claimed by `owner`."""

    effect: Effect
    scopes: frozenset[str]
    owner: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Change:
    """A verdict and all that commits with it. Its records are in the order of their writing."""

    verdict: Verdict
    digest: str
    projections: tuple[Projection, ...] = ()
    withdrawn: tuple[tuple[Record, str], ...] = ()
    sightings: Mapping[str, Sighting] = field(default_factory=dict)
    intent: Intent | None = None
    settles: tuple[str, Report] | None = None

"""A row of the log, and how an entity's rows fold into its effective state.

Withdrawing a record never replays the entity. The projection knows which record wrote each
field, and each record knows which one it overwrote, so every field has a linked list of its
writers. A withdrawal steps back along the lists that the record heads.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, Protocol

from mnemo_agents.model.data import Data, FrozenDict, no_data
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import machine_of

RecordKind = Literal[
    "transition",
    "observation",
    "compensation",
    "supersession",
    "outcome",
    "approval",
    "governance",
    "contract",
    "restore_point",
]


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    """One committed change to one entity. It never changes; a later record may withdraw it."""

    id: str
    position: int = 0
    tenant: str
    entity: str
    version: int
    kind: RecordKind
    action: str
    state_before: str
    state_after: str
    data: Data = field(default_factory=no_data)
    time: datetime
    verdict_id: str
    policy: str
    group: str
    thread: str | None = None
    depends_on: tuple[str, ...] = ()
    evidence: tuple[str, ...] = ()
    compensates: str | None = None
    supersedes: tuple[str, ...] = ()
    # The record whose place it takes, since its tool turned out not to have failed after all.
    reinstates: str | None = None
    # The business keys that this record holds for as long as it is effective.
    once: tuple[str, ...] = ()
    # The contracts that this record opened or renewed.
    opens: tuple[str, ...] = ()
    # For each field that this record wrote, the version of the record that wrote it before.
    overwrites: Data = field(default_factory=no_data)
    event_id: str | None = None
    observed_at: datetime | None = None
    # The log position at which the read behind an observation began.
    as_of: int | None = None
    # Whether an observation reported the state, rather than leaving it as it was.
    reports_state: bool = False
    # What an observation reported and was not applied, because something newer was known.
    outdated: tuple[str, ...] = ()

    @property
    def machine(self) -> str:
        return machine_of(self.entity)

    @property
    def withdraws(self) -> tuple[str, ...]:
        return (self.compensates,) if self.compensates else self.supersedes


# The state has a list of writers like any field. Fields get a prefix, so no name collides.
STATE = "state"


def slot(field_name: str) -> str:
    return "." + field_name


class History(Protocol):
    def record_at(self, entity: str, version: int) -> Record: ...
    def is_effective(self, record_id: str) -> bool: ...


@dataclass(frozen=True, slots=True)
class Projection:
    entity: Entity
    # How many of the entity's records are effective.
    effective: int = 0
    # Slot -> version of the effective record that wrote it.
    writers: Mapping[str, int] = field(default_factory=dict)
    # Slot -> version of a later record that confirmed or restored it without writing it.
    touches: Mapping[str, int] = field(default_factory=dict)

    def latest(self, name: str) -> int | None:
        """The version of the last record that had anything to say of a slot."""
        return self.touches.get(name) or self.writers.get(name)


def slots_written(record: Record) -> list[str]:
    # A transition relies on the state even when it leaves it alone, so it joins that list too.
    on_chain = record.kind == "transition" or record.state_after != record.state_before
    return [STATE] * on_chain + [slot(name) for name in record.data]


def write(before: Projection, record: Record) -> Projection:
    """Apply what the record itself says, once whatever it withdraws is gone."""
    old = before.entity
    if record.kind in ("compensation", "supersession"):
        entity = Entity(old.name, old.state, old.data, record.version, old.exists, old.observed_at)
        return Projection(entity, before.effective, before.writers, before.touches)

    written = dict.fromkeys(slots_written(record), record.version)
    touches = {name: at for name, at in before.touches.items() if name not in written}
    if record.reports_state and STATE not in written:
        touches[STATE] = record.version
    observed_at = old.observed_at
    if record.observed_at and (record.data or record.reports_state or not record.outdated):
        observed_at = max(record.observed_at, observed_at or record.observed_at)
    data = FrozenDict({**old.data, **record.data})
    entity = Entity(old.name, record.state_after, data, record.version, True, observed_at)
    return Projection(entity, before.effective + 1, {**before.writers, **written}, touches)


def withdraw(before: Projection, target: Record, history: History) -> Projection:
    """Take `target` out of the fold. `history` must already count it as ineffective."""
    old = before.entity
    state, writers, touches = old.state, dict(before.writers), dict(before.touches)
    data: dict[str, Any] = dict(old.data)
    for name in slots_written(target):
        if writers.get(name) != target.version:
            continue
        writer = target
        while (version := writer.overwrites.get(name)) is not None:
            writer = history.record_at(target.entity, version)
            if history.is_effective(writer.id):
                break
        touches[name] = old.version + 1
        if version is None:
            del writers[name]
        else:
            writers[name] = version
        if name == STATE:
            state = writer.state_before if version is None else writer.state_after
        elif version is None:
            del data[name[1:]]
        else:
            data[name[1:]] = writer.data[name[1:]]
    effective = before.effective - 1
    entity = Entity(old.name, state, FrozenDict(data), old.version, effective > 0, old.observed_at)
    return Projection(entity, effective, writers, touches)

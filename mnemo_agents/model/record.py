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
    "erasure",
    "pruning",
    "halt",
]


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    """One committed change to one entity. It never changes, but a later record may withdraw it.

    Attributes:
        id: Its verdict's id, a dot and its number in that verdict.
        position: Its place in the whole log.
        tenant: The tenant that it belongs to.
        entity: The entity that it changes, written `machine:id`.
        version: Its place among that entity's records, from 1.
        kind: What it is, such as `"transition"`, `"observation"` or `"compensation"`.
        action: The action that was taken.
        state_before: The entity's state before it.
        state_after: The entity's state after it.
        data: The fields that it wrote, without secrets.
        time: When it was admitted, by the gate's clock.
        verdict_id: The id of the verdict that admitted it.
        policy: The fingerprint of the policy that judged it.
        group: The group that it is unwound with.
        thread: The conversation that it came from, if any.
        depends_on: The ids of the records that it rests on.
        evidence: The ids of the records that it cites.
        compensates: The id of the record that it withdraws.
        supersedes: The ids of the records that it withdraws and takes the place of.
        reinstates: The id of the record whose place it takes, since that one's tool turned out not
            to have failed after all.
        once: The business keys that it holds for as long as it is effective.
        opens: The names of the contracts that it opened or renewed.
        overwrites: For each field that it wrote, the version of the record that wrote it before.
        event_id: The sender's id for the event behind an observation.
        observed_at: When an observation was true.
        as_of: The log position at which the read behind an observation began.
        reports_state: Whether an observation reported the state, and did not just leave it.
        outdated: What an observation reported and was not applied, as something newer was known.
        erased: Whether its personal content has been erased. Each such value reads `[erased]`.
    """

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
    reinstates: str | None = None
    once: tuple[str, ...] = ()
    opens: tuple[str, ...] = ()
    overwrites: Data = field(default_factory=no_data)
    event_id: str | None = None
    observed_at: datetime | None = None
    as_of: int | None = None
    reports_state: bool = False
    outdated: tuple[str, ...] = ()
    erased: bool = False

    @property
    def machine(self) -> str:
        """The name of its entity's machine."""
        return machine_of(self.entity)

    @property
    def withdraws(self) -> tuple[str, ...]:
        """The ids of the records that it compensates or supersedes."""
        return (self.compensates,) if self.compensates else self.supersedes


# The state has a list of writers like any field. Fields get a prefix, so no name collides.
STATE = "state"


def slot(field_name: str) -> str:
    """The key of a data field among an entity's writers. The state's key is `STATE`."""
    return "." + field_name


class History(Protocol):
    """The look-ups that a withdrawal needs, to step back through an entity's records."""

    def record_at(self, entity: str, version: int) -> Record: ...
    def is_effective(self, record_id: str) -> bool: ...


@dataclass(frozen=True, slots=True)
class Projection:
    """An entity's effective state, with the record that wrote each part of it."""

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
    """The slots that a record writes: its data's fields, and maybe the state."""
    slots = [slot(name) for name in record.data]
    # A transition relies on the state even when it leaves it alone, so it joins that list too.
    if record.kind == "transition" or record.state_after != record.state_before:
        return [STATE, *slots]
    return slots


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
    state = old.state
    writers = dict(before.writers)
    touches = dict(before.touches)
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

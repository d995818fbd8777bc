"""A row of the committed-transition log."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from mnemo_agents.model.data import Data, no_data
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

"""What the log says of its own erasures and prunings, against which its blanks are checked."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

from sqlalchemy import Table

from mnemo_agents.model.data import NO_DATA, Data, FrozenDict
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import GATE_TENANT, PRUNING
from mnemo_agents.model.record import STATE, Record, slots_written
from mnemo_agents.store import schema, seals
from mnemo_agents.store.forgetting.aged import Aged
from mnemo_agents.store.forgetting.bulk import StoredRow
from mnemo_agents.store.reader import Reader, record_by_id
from mnemo_agents.store.session import Session

# The one entity whose records log the prunings.
PRUNINGS = f"{PRUNING}:log"
_NEVER = datetime.min.replace(tzinfo=UTC)


@dataclass(frozen=True, slots=True)
class Pruned:
    """All that has been pruned from a store so far.

    Attributes:
        before: Nothing from this time on has been pruned.
        last_verdict: Nor has any verdict past this position.
        last_record: Nor any record past this one.
        verdicts: How many verdicts have gone.
        records: How many records have gone.
    """

    before: datetime = _NEVER
    last_verdict: int = 0
    last_record: int = 0
    verdicts: int = 0
    records: int = 0

    @classmethod
    def read(cls, session: Session) -> "Pruned":
        """Read it from the log's last pruning."""
        found = Reader(session, GATE_TENANT).projection(PRUNINGS)
        data = found.entity.data if found else NO_DATA
        return cls(**{name: value for name, value in data.items() if name != "by"})

    def plus(self, aged: Aged, records_dropped: int, before: datetime) -> "Pruned":
        """The account once one tenant's part of a batch has gone too."""
        return Pruned(
            max(self.before, before),
            max(self.last_verdict, aged.verdicts[-1].position),
            max([self.last_record, *(row.position for row in aged.records)]),
            self.verdicts + len(aged.verdicts),
            self.records + records_dropped,
        )

    def may_have_taken_after(self, row: StoredRow | None) -> bool:
        """Whether the next record of an entity, or with None its first, may have been pruned."""
        if row is None:
            return self.records > 0
        return row.position < self.last_record and datetime.fromisoformat(row.time) < self.before


class Erasures:
    """Checks erased rows against the records of their erasures."""

    def __init__(self, session: Session) -> None:
        @lru_cache(maxsize=256)
        def listed_by(erasure_id: str) -> Data:
            record = record_by_id(session, f"{erasure_id}.0")
            return record.data if record and record.kind == "erasure" else NO_DATA

        self._listed_by = listed_by

    def problem_with(self, table: Table, row: StoredRow) -> str | None:
        """Say what is wrong with a row that claims to be erased, if anything is."""
        erasure_id = seals.erasure_of(row.seal)
        if erasure_id is None:
            return None
        listed = self._listed_by(erasure_id)
        hashes = listed.get("records" if table is schema.records else "verdicts", NO_DATA)
        if row.id not in hashes:
            return "is blank, and no erasure accounts for that"
        if hashes[row.id] != seals.hash_as_left(table, row._mapping):
            return "was edited after it was erased"
        return None


def fold_what_is_left(name: str, chain: Iterable[Record]) -> Entity | None:
    """An entity's state from those of its records that pruning has left, oldest first.

    Each field is as its last effective writer has it. Pruning never takes that one.
    """
    records = list(chain)
    if not records:
        return None
    withdrawn = {record_id for record in records for record_id in record.withdraws}
    facts = [
        r
        for r in records
        if r.id not in withdrawn and r.kind not in ("compensation", "supersession")
    ]

    state = records[-1].state_after
    data: dict[str, object] = {}
    for record in facts:
        data.update(record.data)
        if STATE in slots_written(record):
            state = record.state_after
    observed_at = max((r.observed_at for r in facts if r.observed_at), default=None)
    return Entity(name, state, FrozenDict(data), records[-1].version, bool(facts), observed_at)

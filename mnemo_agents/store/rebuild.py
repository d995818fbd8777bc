"""Rebuilds effective state from the log alone."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import Row, Select, select, tuple_

from mnemo_agents.model.entity import Entity
from mnemo_agents.model.record import Projection, Record, withdraw, write
from mnemo_agents.store import rows
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.schema import records
from mnemo_agents.store.session import Session

PAGE = 500


def page(session: Session, query: Select[Any], order: list[Any], last: Any) -> list[Row[Any]]:
    """The rows that come after the row `last`, in an order that is unique."""
    if last is not None:
        query = query.where(
            tuple_(*order) > tuple_(*(last._mapping[column.name] for column in order))
        )
    return list(session.all(query.order_by(*order).limit(PAGE)))


def scan(session: Session, query: Select[Any], order: list[Any]) -> Iterator[Row[Any]]:
    """All of a query's rows, a page at a time, so that memory stays flat."""
    last = None
    while found := page(session, query, order, last):
        yield from found
        last = found[-1]


class Replay:
    """Folds one entity's records, in order. It trusts no index and no cache."""

    def __init__(self, session: Session, first: Record) -> None:
        self._reader = Reader(session, first.tenant)
        self._withdrawn: set[str] = set()
        self.projection = Projection(Entity(first.entity, first.state_before))

    def add(self, record: Record) -> None:
        for record_id in record.withdraws:
            target = self._reader.record(record_id)
            if target is not None and target.entity == record.entity:
                self._withdrawn.add(record_id)
                self.projection = withdraw(self.projection, target, self)
        self.projection = write(self.projection, record)

    def record_at(self, entity: str, version: int) -> Record:
        return self._reader.record_at(entity, version)

    def is_effective(self, record_id: str) -> bool:
        return record_id not in self._withdrawn


def entity_at(session: Session, tenant: str, entity: str, position: int) -> Entity | None:
    query = select(records).where(
        records.c.tenant == tenant, records.c.entity == entity, records.c.position <= position
    )
    replay = None
    for row in scan(session, query, [records.c.version]):
        record = rows.to_record(row)
        replay = replay or Replay(session, record)
        replay.add(record)
    return replay.projection.entity if replay else None

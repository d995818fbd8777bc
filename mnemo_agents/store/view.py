"""Effective state as the store has it, outside any admission."""

from collections.abc import Iterable, Mapping
from datetime import datetime

from sqlalchemy import select

from mnemo_agents.model.data import Data, printable
from mnemo_agents.model.entity import Entity, Shape, Total, View, added
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import (
    machine_of,
    name_or_none,
)
from mnemo_agents.store import rebuild
from mnemo_agents.store.database import Database
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.schema import entities


class StoredView(View):
    def __init__(
        self,
        database: Database,
        tenant: str,
        at: int | None,
        initial: Mapping[str, str],
        now: datetime,
    ) -> None:
        if name_or_none(tenant) is None:
            raise Malformed(f"{tenant!r:.60} is not a tenant's name. Pass it as plain text.")
        if at is not None and not (isinstance(at, int) and 0 <= at < 2**63):
            raise Malformed(f"at={at!r:.60} is not a log position. Pass a record's position.")
        super().__init__(tenant, now)
        self._database = database
        self._at = at
        self._initial = initial

    def _get(self, entity: str) -> Entity:
        with self._database.reading() as session:
            if self._at is not None:
                found = rebuild.entity_at(session, self.tenant, entity, self._at)
            else:
                projection = Reader(session, self.tenant).projection(entity)
                found = projection.entity if projection else None
        return found or Entity(entity, self._initial_state(machine_of(entity)))

    def _find(self, machine: str, states: set[str] | None) -> Iterable[Entity]:
        found = self._stored(printable(machine), states)
        # A misspelt machine must not look like an empty one. A new store knows no machine yet.
        if self._initial and not found:
            self._initial_state(machine)
        return found

    def _total(self, machine: str, field: str | None, states: set[str] | None, by: Data) -> Total:
        shape = Shape(field, tuple(sorted(by)))
        with self._database.reading() as session:
            source = Reader(session, self.tenant)
            if self._at is None and shape in source.shapes(printable(machine)):
                kept = source.totals(machine, shape, shape.group(by))
                return added(kept[state] for state in kept if states is None or state in states)
        return super()._total(machine, field, states, by)

    def _initial_state(self, machine: str) -> str:
        if machine not in self._initial:
            known = ", ".join(sorted(self._initial)) or "none"
            raise Malformed(f"There is no machine {machine!r:.60}. The machines are: {known}.")
        return self._initial[machine]

    def _stored(self, machine: str, states: set[str] | None) -> list[Entity]:
        with self._database.reading() as session:
            if self._at is None:
                return [p.entity for p in Reader(session, self.tenant).projections(machine, states)]
            query = select(entities.c.entity).filter_by(tenant=self.tenant, machine=machine)
            then = (
                rebuild.entity_at(session, self.tenant, row.entity, self._at)
                for row in session.all(query)
            )
            return [entity for entity in then if entity]

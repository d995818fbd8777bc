"""Reads a store. It needs no policy, and has nothing that can write."""

import math
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any, Self, TypeVar, get_args

from sqlalchemy import Row, Select, Table, select

from mnemo_agents.model.approval import Approval
from mnemo_agents.model.contract import Contract, State
from mnemo_agents.model.data import printable
from mnemo_agents.model.display import Displayed
from mnemo_agents.model.effect import UNSETTLED, Effect, Status
from mnemo_agents.model.entity import Entity, View
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import (
    DEFAULT_TENANT,
    GATE_PREFIX,
    GATE_TENANT,
    POLICY,
    name_or_none,
)
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Outcome, Verdict
from mnemo_agents.store import excerpts, reader, rows, threads, verify
from mnemo_agents.store.database import Database
from mnemo_agents.store.engines import DEFAULT_LOCATION, Location
from mnemo_agents.store.excerpts import Listing, StoredView
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.schema import (
    EFFECT_COLUMNS,
    contracts,
    effects,
    entities,
    records,
    verdicts,
)
from mnemo_agents.store.session import Session
from mnemo_agents.store.store import Store
from mnemo_agents.store.verify import Damage, head_at

_T = TypeVar("_T")


class Log(Displayed):
    """`gate.log`, or `Log(url)` for a store that exists. Listings are lazy, and oldest first."""

    def __init__(self, db: Location | Database = DEFAULT_LOCATION) -> None:
        self._database = db if isinstance(db, Database) else Database(db, create=False)

    def __repr__(self) -> str:
        return f"<Log at {self._database.name}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    def position(self) -> int:
        """A position up to which the log is complete, however late an earlier record commits."""
        return self._database.horizon(records)

    def view(self, *, tenant: str = DEFAULT_TENANT, at: int | None = None) -> View:
        """A tenant's effective state: live, or as it was once the record at `at` was written."""
        with self._database.reading() as session:
            policies = Reader(session, GATE_TENANT).projections(POLICY, None)
        initial = {
            name: machine["initial"]
            for policy in policies
            for name, machine in policy.entity.data["machines"].items()
        }
        return StoredView(self._database, tenant, at, initial, datetime.now(UTC))

    def records(
        self,
        *,
        tenant: str | None = None,
        entity: str | None = None,
        after: int = 0,
        thread: str | None = None,
    ) -> Listing[Record]:
        """To tail the log, ask again with `after` at the last position seen. None is missed."""
        span = records.c.position > after, records.c.position <= self.position()
        query = _filtered(records, tenant=tenant, entity=entity).where(*span)
        if thread is not None:
            # By way of the thread's verdicts, which have an index.
            own = _filtered(verdicts, thread=thread).with_only_columns(verdicts.c.id).subquery()
            written = (records.c.id >= own.c.id + ".") & (records.c.id < own.c.id + "/")
            ids = select(records.c.position).join_from(own, records, written)
            query = query.where(records.c.position.in_(ids))
        return self._listed(Record, query, [records.c.position], lambda _, row: rows.to_record(row))

    def record(self, record_id: str) -> Record | None:
        with self._database.reading() as session:
            return reader.record_by_id(session, name_or_none(record_id) or "")

    def withdrawn_by(self, record_id: str) -> str | None:
        """The id of the record that compensated or superseded this one. None while it stands."""
        with self._database.reading() as session:
            return excerpts.withdrawn_by(session, name_or_none(record_id) or "")

    def verdicts(
        self,
        *,
        tenant: str | None = None,
        outcome: Outcome | None = None,
        key: str | None = None,
        after: str | None = None,
        thread: str | None = None,
    ) -> Listing[Verdict]:
        """`after` is the id of the last verdict seen."""
        query = _filtered(verdicts, tenant=tenant, outcome=_one_of(Outcome, outcome), thread=thread)
        if key is not None:
            query = query.where(verdicts.c.position.in_(reader.with_key(printable(key))))
        query = query.where(verdicts.c.position <= self._database.horizon(verdicts))
        if after is not None:
            with self._database.reading() as session:
                seen = session.one(_filtered(verdicts, tenant=tenant, id=after))
            if seen is None:
                raise Malformed(f"There is no verdict {after!r:.60} to list from.")
            query = query.where(verdicts.c.position > seen.position)
        return self._listed(Verdict, query, [verdicts.c.position], reader.verdict_of)

    def verdict(self, verdict_id: str) -> Verdict | None:
        with self._database.reading() as session:
            found = reader.verdict_by_id(session, name_or_none(verdict_id) or "")
        return found[0] if found else None

    def entities(
        self, *, tenant: str | None = None, name: str | None = None
    ) -> Iterator[tuple[str, Entity]]:
        """Each entity that has records, with its tenant. `name` is an entity's or a machine's."""
        column = "entity" if ":" in (name or "") else "machine"
        query = _filtered(entities, tenant=tenant, **{column: name})
        return self._each(
            query.where(~entities.c.machine.startswith(GATE_PREFIX)),
            [entities.c.tenant, entities.c.entity],
            lambda _, row: (row.tenant, rows.to_projection(row).entity),
        )

    def effects(self, *statuses: Status, tenant: str | None = None) -> Listing[Effect]:
        for status in statuses:
            _one_of(Status, status)
        query = _filtered(effects, tenant=tenant).with_only_columns(*EFFECT_COLUMNS)
        if statuses and set(statuses) <= set(UNSETTLED):
            query = query.where(effects.c.settled_at.is_(None))

        def read(_: Session, row: Row[Any]) -> Effect | None:
            effect = rows.to_effect(row)
            return effect if not statuses or effect.status in statuses else None

        return self._listed(Effect, query, [effects.c.id], read)

    def effect(self, effect_id: str) -> Effect | None:
        with self._database.reading() as session:
            return reader.effect_by_id(session, name_or_none(effect_id) or "")

    def approvals(
        self, *, tenant: str | None = None, now: datetime | None = None
    ) -> list[Approval]:
        """The escalations that wait for a person, and have not expired."""
        with self._database.reading() as session:
            ids = threads.waiting_escalations(session, tenant, now or datetime.now(UTC))
            ids.sort(key=lambda name: excerpts.position_of(session, name))
            found = filter(None, (reader.verdict_by_id(session, name) for name in ids))
            return [Approval.of(verdict) for verdict, _ in found if _is_wanted(verdict, session)]

    def contracts(
        self, *, tenant: str | None = None, state: State | None = None, signature: str | None = None
    ) -> Listing[Contract]:
        """By tenant and name. A `signature` finds the same failure in other episodes."""
        query = _filtered(
            contracts, tenant=tenant, state=_one_of(State, state), signature=signature
        )

        def read(session: Session, row: Row[Any]) -> Contract | None:
            return Reader(session, row.tenant).contract(row.name)

        return self._listed(Contract, query, [contracts.c.tenant, contracts.c.name], read)

    def contract(self, name: str, *, tenant: str = DEFAULT_TENANT) -> Contract | None:
        with self._database.reading() as session:
            return Reader(session, printable(tenant)).contract(printable(name))

    def remedies(self, contract: Contract) -> Iterator[Verdict]:
        """The verdict of each remedy that was proposed for the contract, rejected ones included."""
        chain = self.records(tenant=contract.tenant, entity=contract.entity)
        return filter(
            None, (self.verdict(r.data["verdict"]) for r in chain if r.action == "propose")
        )

    def timeline(
        self,
        *,
        tenant: str | None = None,
        thread: str | None = None,
        entity: str | None = None,
        last: int = 50,
    ) -> excerpts.Timeline:
        """For a notebook: the `last` verdicts, or those that changed `entity`."""
        with self._database.reading() as session:
            where = excerpts.filters(tenant=tenant, thread=thread, entity=entity)
            return excerpts.timeline(session, where, _count(last))

    def dependencies(self, *, tenant: str | None = None, last: int = 40) -> excerpts.Dependencies:
        """For a notebook: the `last` steps and what they depend on, as a graph."""
        with self._database.reading() as session:
            return excerpts.dependencies(session, tenant and printable(tenant), _count(last))

    def head(self) -> str:
        """A short text that names the log's present end. Keep it elsewhere, for `verify`."""
        position = self._database.horizon(verdicts)
        with self._database.reading(math.inf) as session:
            return head_at(session, position)

    def verify(self, *, head: str | None = None) -> list[Damage]:
        """Check the hash chains, and rebuild every cache. Empty if the store is whole.

        A log whose end was cut off is whole in itself. Only an earlier `head` shows the loss.
        """
        with self._database.reading(math.inf) as session:
            return list(verify.verify(session, head))

    def _listed(
        self,
        kind: type[_T],
        query: Select[Any],
        order: list[Any],
        convert: Callable[[Session, Row[Any]], _T | None],
    ) -> Listing[_T]:
        return Listing(kind, lambda: filter(None, self._each(query, order, convert)))

    def _each(
        self, query: Select[Any], order: list[Any], convert: Callable[[Session, Row[Any]], _T]
    ) -> Iterator[_T]:
        # No transaction stays open while the caller has control.
        last = None
        while True:
            with self._database.reading() as session:
                found = verify.page(session, query, order, last)
                values = [convert(session, row) for row in found]
            yield from values
            if len(found) < verify.PAGE:
                return
            last = found[-1]


def database_of(log: Log) -> Database:
    """The log's database, for the gate. It is no method, so that `Log` offers nothing to write."""
    return log._database


def store_of(log: Log) -> Store:
    """The named operations on the log's database, for the rest of the library."""
    return Store(log._database)


def _is_wanted(escalated: Verdict, session: Session) -> bool:
    """A remedy is not, once its contract has been retried, released or resolved."""
    if escalated.kind != "remedy":
        return True
    contract = Reader(session, escalated.tenant).contract(escalated.proposal["proposer"])
    return contract is not None and contract.state == "escalated"


def _filtered(table: Table, **values: str | None) -> Select[Any]:
    return select(table).filter_by(**excerpts.filters(**values))


def _one_of(words: Any, given: str | None) -> str | None:
    """A misspelt filter would find nothing, and so look like good news."""
    if given is not None and given not in get_args(words):
        raise Malformed(f"{given!r:.60} is none of {', '.join(get_args(words))}. Use one of them.")
    return given


def _count(last: int) -> int:
    if not (isinstance(last, int) and 0 < last <= 10_000):
        raise Malformed(f"last={last!r:.60} cannot be shown. Pass a count from 1 to 10,000.")
    return last

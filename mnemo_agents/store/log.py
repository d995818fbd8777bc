"""`Log`: how users read a store. It needs no policy, and has nothing that can write."""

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
from mnemo_agents.model.halt import Halt
from mnemo_agents.model.names import (
    DEFAULT_TENANT,
    GATE_PREFIX,
    GATE_TENANT,
    POLICY,
    name_or_none,
)
from mnemo_agents.model.record import Record
from mnemo_agents.model.renames import Renames
from mnemo_agents.model.verdict import Outcome, Verdict
from mnemo_agents.store import escalations, excerpts, feed, reader, rows
from mnemo_agents.store.database import Database
from mnemo_agents.store.engines import DEFAULT_LOCATION, Location
from mnemo_agents.store.excerpts import Listing, StoredView
from mnemo_agents.store.paging import PAGE, Order, page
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
from mnemo_agents.store.verify import Damage, head_at, verify

_T = TypeVar("_T")


class Log(Displayed):
    """Reads a store: its records, verdicts, effects, approvals and contracts.

    Use `gate.log`, or `Log(db)` for a store that exists. It needs no policy. Listings are lazy, and
    oldest first unless they say otherwise. Every method raises `StoreError` if the database cannot
    be reached.

    Args:
        db: The store: an SQLite file's path, or an SQLAlchemy URL, `Engine` or `AsyncEngine`.

    Raises:
        StoreError: If there is no store there, or its format is newer than this release knows.

    Example:
        ```python
        from mnemo_agents import Gate, Log, Policy

        policy = Policy("shop")
        policy.machine("order", initial="new", actions={"place": {"new": "pending"}})
        with Gate(policy, "shop.db") as gate:
            gate.submit({"key": "k1", "steps": [{"entity": "order:17", "action": "place"}]})

        with Log("shop.db") as log:
            for record in log.records(entity="order:17"):
                print(record.action, record.state_after)
        ```
    """

    def __init__(self, db: Location | Database = DEFAULT_LOCATION) -> None:
        self._database = db if isinstance(db, Database) else Database(db, create=False)

    def __repr__(self) -> str:
        return f"<Log at {self._database.name}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the store's connections. An engine that you passed in stays open."""
        self._database.close()

    def position(self) -> int:
        """Find how far the log is complete.

        Returns:
            A position at or before which no record can still appear, however late it commits. It is
            0 for an empty log.
        """
        return self._database.horizon(records)

    def view(self, *, tenant: str = DEFAULT_TENANT, at: int | None = None) -> View:
        """Look at a tenant's effective state, now or in the past.

        Args:
            tenant: The tenant whose entities to show.
            at: A record's position, to show the state as it was once that record was written. By
                default the view is live.

        Returns:
            A view, which knows the machines of every policy that the log has.

        Raises:
            Malformed: If `tenant` is no name, or `at` is no position.
        """
        with self._database.reading() as session:
            policies = Reader(session, GATE_TENANT).projections(POLICY, None)
        machines = {
            name: machine
            for policy in policies
            for name, machine in policy.entity.data["machines"].items()
        }
        initial = {name: machine["initial"] for name, machine in machines.items()}
        renames = Renames({name: machine.get("renamed", {}) for name, machine in machines.items()})
        return StoredView(self._database, tenant, at, initial, datetime.now(UTC), renames)

    def records(
        self,
        *,
        tenant: str | None = None,
        entity: str | None = None,
        after: int = 0,
        thread: str | None = None,
    ) -> Listing[Record]:
        """List the records, with those that have since been withdrawn.

        To tail the log, ask again with `after` at the last position seen. None is missed.

        Args:
            tenant: Only this tenant's. By default, every tenant's.
            entity: Only those of this entity, such as `order:17`.
            after: Only those after this position.
            thread: Only those that this thread's verdicts wrote.

        Returns:
            The records, oldest first, up to where the log is complete now.
        """
        end = self._database.horizon(records, may_skip=not after)
        span = records.c.position > after, records.c.position <= end
        query = _filtered(records, tenant=tenant, entity=entity).where(*span)
        if thread is not None:
            # By way of the thread's verdicts, which have an index.
            own = _filtered(verdicts, thread=thread).with_only_columns(verdicts.c.id).subquery()
            written = (records.c.id >= own.c.id + ".") & (records.c.id < own.c.id + "/")
            ids = select(records.c.position).join_from(own, records, written)
            query = query.where(records.c.position.in_(ids))
        return self._listed(Record, query, [records.c.position], lambda _, row: rows.to_record(row))

    def record(self, record_id: str) -> Record | None:
        """Look a record up.

        Args:
            record_id: The record's id.

        Returns:
            The record, or None if there is none with that id.
        """
        with self._database.reading() as session:
            return reader.record_by_id(session, name_or_none(record_id) or "")

    def withdrawn_by(self, record_id: str) -> str | None:
        """Find what compensated or superseded a record.

        Args:
            record_id: The record's id.

        Returns:
            The id of the record that withdrew it, or None if none has.
        """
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
        """List the verdicts, with the rejections and the escalations.

        Args:
            tenant: Only this tenant's. By default, every tenant's.
            outcome: Only those that are `admitted`, `rejected` or `escalated`.
            key: Only those on requests with this key.
            after: Only those after the verdict with this id, such as the last one seen.
            thread: Only this thread's.

        Returns:
            The verdicts, oldest first, up to where the log is complete now.

        Raises:
            Malformed: If `outcome` is no outcome, or `after` is no verdict of the tenant.
        """
        query = _filtered(verdicts, tenant=tenant, outcome=_one_of(Outcome, outcome), thread=thread)
        if key is not None:
            query = query.where(verdicts.c.position.in_(reader.with_key(printable(key))))
        end = self._database.horizon(verdicts, may_skip=after is None)
        query = query.where(verdicts.c.position <= end)
        if after is not None:
            with self._database.reading() as session:
                seen = session.one(_filtered(verdicts, tenant=tenant, id=after))
            if seen is None:
                raise Malformed(f"There is no verdict {after!r:.60} to list from.")
            query = query.where(verdicts.c.position > seen.position)
        return self._listed(Verdict, query, [verdicts.c.position], reader.verdict_of)

    def verdict(self, verdict_id: str) -> Verdict | None:
        """Look a verdict up.

        Args:
            verdict_id: The verdict's id.

        Returns:
            The verdict with its records, or None if there is none with that id.
        """
        with self._database.reading() as session:
            found = reader.verdict_by_id(session, name_or_none(verdict_id) or "")
        return found[0] if found else None

    def entities(
        self, *, tenant: str | None = None, name: str | None = None
    ) -> Iterator[tuple[str, Entity]]:
        """List the entities that have records, as they stand.

        Args:
            tenant: Only this tenant's. By default, every tenant's.
            name: Only this entity, such as `order:17`, or this machine's, such as `order`.

        Returns:
            Pairs of a tenant and an entity, by tenant and name. The gate's own are left out.
        """
        column = "entity" if ":" in (name or "") else "machine"
        query = _filtered(entities, tenant=tenant, **{column: name})
        return self._each(
            query.where(~entities.c.machine.startswith(GATE_PREFIX)),
            [entities.c.tenant, entities.c.entity],
            lambda _, row: (row.tenant, rows.to_projection(row).entity),
        )

    def effects(self, *statuses: Status, tenant: str | None = None) -> Listing[Effect]:
        """List the admitted runs of write tools, as they stand.

        Args:
            *statuses: Only those with one of these statuses, such as `in_doubt`. By default, all.
            tenant: Only this tenant's. By default, every tenant's.

        Returns:
            The effects, in the order of their ids.

        Raises:
            Malformed: If a status is unknown.
        """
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
        """Look an effect up.

        Args:
            effect_id: The effect's id, which is that of the record that admitted it.

        Returns:
            The effect, or None if there is none with that id.
        """
        with self._database.reading() as session:
            return reader.effect_by_id(session, name_or_none(effect_id) or "")

    def approvals(
        self, *, tenant: str | None = None, now: datetime | None = None
    ) -> list[Approval]:
        """List the escalations that wait for a person.

        Args:
            tenant: Only this tenant's. By default, every tenant's.
            now: The time by which to tell what has expired. By default, the system's.

        Returns:
            Those that are neither decided nor expired, oldest first.
        """
        with self._database.reading() as session:
            ids = escalations.waiting_escalations(session, tenant, now or datetime.now(UTC))
            ids.sort(key=lambda name: excerpts.position_of(session, name))
            found = filter(None, (reader.verdict_by_id(session, name) for name in ids))
            return [Approval.of(verdict) for verdict, _ in found if is_wanted(verdict, session)]

    def decided(self, *, tenant: str | None = None) -> list[Approval]:
        """List the escalations that have been decided, and that nothing has acted on yet.

        These are the approved calls and proposals that have not been sent again, and the rejected
        or expired ones whose graph is still paused.

        Args:
            tenant: Only this tenant's. By default, every tenant's.

        Returns:
            Each with its `decision`, oldest first.
        """
        with self._database.reading() as session:
            return list(feed.decided(session, tenant))

    def halts(self) -> list[Halt]:
        """List the halts in force.

        Returns:
            The halts, oldest first.
        """
        return self._database.glance(reader.halts)

    def contracts(
        self, *, tenant: str | None = None, state: State | None = None, signature: str | None = None
    ) -> Listing[Contract]:
        """List the contracts, open or not, as they stand.

        Args:
            tenant: Only this tenant's. By default, every tenant's.
            state: Only those in this state, such as `escalated`.
            signature: Only those with this signature, to find the same failure in other episodes.

        Returns:
            The contracts, by tenant and name.

        Raises:
            Malformed: If `state` is no state of a contract.
        """
        query = _filtered(
            contracts, tenant=tenant, state=_one_of(State, state), signature=signature
        )

        def read(session: Session, row: Row[Any]) -> Contract | None:
            return Reader(session, row.tenant).contract(row.name)

        return self._listed(Contract, query, [contracts.c.tenant, contracts.c.name], read)

    def contract(self, name: str, *, tenant: str = DEFAULT_TENANT) -> Contract | None:
        """Look a contract up.

        Args:
            name: The contract's name.
            tenant: Its tenant.

        Returns:
            The contract, or None if the tenant has none of that name.
        """
        with self._database.reading() as session:
            return Reader(session, printable(tenant)).contract(printable(name))

    def remedies(self, contract: Contract) -> Iterator[Verdict]:
        """List what has been proposed to repair a contract.

        Args:
            contract: The contract.

        Returns:
            The verdict on each remedy, oldest first, with the rejected ones.
        """
        chain = self.records(tenant=contract.tenant, entity=contract.entity)
        ids = (record.data["verdict"] for record in chain if record.action == "propose")
        return filter(None, map(self.verdict, ids))

    def timeline(
        self,
        *,
        tenant: str | None = None,
        thread: str | None = None,
        entity: str | None = None,
        last: int = 50,
    ) -> excerpts.Timeline:
        """Take the latest verdicts, for a notebook to show.

        Args:
            tenant: Only this tenant's. By default, every tenant's.
            thread: Only this thread's.
            entity: Only those that changed this entity.
            last: How many to take, from 1 to 10,000.

        Returns:
            The verdicts, each with its effects and with which of its records are withdrawn.

        Raises:
            Malformed: If `last` is out of range.
        """
        with self._database.reading() as session:
            where = excerpts.filters(tenant=tenant, thread=thread, entity=entity)
            return excerpts.timeline(session, where, _count(last))

    def dependencies(self, *, tenant: str | None = None, last: int = 40) -> excerpts.Dependencies:
        """Take the latest steps and what they depend on, for a notebook to draw as a graph.

        Args:
            tenant: Only this tenant's. By default, every tenant's.
            last: How many steps to take, from 1 to 10,000.

        Returns:
            The records of the graph.

        Raises:
            Malformed: If `last` is out of range.
        """
        with self._database.reading() as session:
            return excerpts.dependencies(session, tenant and printable(tenant), _count(last))

    def head(self) -> str:
        """Name the log's present end, so that `verify` can later tell if it was cut off.

        Returns:
            A short text. Keep it somewhere other than the database.
        """
        position = self._database.horizon(verdicts)
        with self._database.reading(math.inf) as session:
            return head_at(session, position)

    def verify(self, *, head: str | None = None) -> list[Damage]:
        """Check the hash chains, and rebuild every cache to compare it with the stored one.

        Args:
            head: What `head` gave earlier. A log whose end was cut off is whole in itself, and only
                this shows the loss.

        Returns:
            All that is wrong, which is nothing if the store is whole.

        Raises:
            Malformed: If `head` is not a log's head.
        """
        with self._database.reading(math.inf) as session:
            return list(verify(session, head))

    def _listed(
        self,
        kind: type[_T],
        query: Select[Any],
        order: Order,
        convert: Callable[[Session, Row[Any]], _T | None],
    ) -> Listing[_T]:
        """List what `convert` makes of a query's rows, without those for which it gives None."""
        return Listing(kind, lambda: filter(None, self._each(query, order, convert)))

    def _each(
        self, query: Select[Any], order: Order, convert: Callable[[Session, Row[Any]], _T]
    ) -> Iterator[_T]:
        """Yield what `convert` makes of a query's rows, with a transaction for each page."""
        # No transaction stays open while the caller has control.
        last = None
        while True:
            with self._database.reading() as session:
                found = page(session, query, order, last)
                values = [convert(session, row) for row in found]
            yield from values
            if len(found) < PAGE:
                return
            last = found[-1]


def database_of(log: Log) -> Database:
    """The log's database, for the gate. It is no method, so that `Log` offers nothing to write."""
    return log._database


def store_of(log: Log) -> Store:
    """The named operations on the log's database, for the rest of the library."""
    return Store(log._database)


def is_wanted(escalated: Verdict, session: Session) -> bool:
    """Whether an escalation still needs its answer.

    A remedy's does not, once its contract has been retried, released or resolved.
    """
    if escalated.kind != "remedy":
        return True
    contract = Reader(session, escalated.tenant).contract(escalated.proposal["proposer"])
    return contract is not None and contract.state == "escalated"


def _filtered(table: Table, **values: str | None) -> Select[Any]:
    """A query for the table's rows that match each filter that was given."""
    return select(table).filter_by(**excerpts.filters(**values))


def _one_of(words: object, given: str | None) -> str | None:
    """Check a filter against the `Literal` type `words`.

    A misspelt one would find nothing, and so look like good news.
    """
    if given is not None and given not in get_args(words):
        raise Malformed(f"{given!r:.60} is none of {', '.join(get_args(words))}. Use one of them.")
    return given


def _count(last: int) -> int:
    """Check how many things a user has asked to see."""
    if not (isinstance(last, int) and 0 < last <= 10_000):
        raise Malformed(f"last={last!r:.60} cannot be shown. Pass a count from 1 to 10,000.")
    return last

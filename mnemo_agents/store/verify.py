"""Rebuilds effective state from the log alone, and checks the log and every cache against it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, groupby, takewhile
from typing import Any

from sqlalchemy import Row, Select, Table, exists, func, inspect, select, text

from mnemo_agents.model.entity import EXACT, Entity
from mnemo_agents.model.errors import Malformed, StoreError
from mnemo_agents.model.names import CONTRACT, EFFECT, machine_of
from mnemo_agents.model.pseudonyms import has_erased_name
from mnemo_agents.model.record import Projection, Record, withdraw, write
from mnemo_agents.store import rows, schema, seals, totals
from mnemo_agents.store.forgetting.accounts import Erasures, Pruned, fold_what_is_left
from mnemo_agents.store.paging import scan
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.schema import contracts, effects, entities, holds, records, verdicts
from mnemo_agents.store.session import Session


class Replay:
    """Folds one entity's records, in order. It trusts no index and no cache."""

    def __init__(self, session: Session, first: Record, name: str) -> None:
        self._reader = Reader(session, first.tenant)
        self._withdrawn: set[str] = set()
        self.projection = Projection(Entity(name, first.state_before))

    def add(self, record: Record) -> None:
        """Fold the next record in, after taking out whatever it withdraws."""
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
    """An entity as it was once the record at `position` was written. None if it had no record."""
    pruned = Pruned.read(session)
    if position < pruned.last_record:
        raise Malformed(
            f"The history up to position {pruned.last_record} is pruned, so the state at "
            f"{position} is not known. Ask for a later position."
        )

    own = takewhile(lambda row: row.position <= position, _whole_chain(session, tenant, entity))
    if pruned.records:
        return fold_what_is_left(entity, map(rows.to_record, own))
    replay = None
    for record in map(rows.to_record, own):
        replay = replay or Replay(session, record, entity)
        replay.add(record)
    return replay.projection.entity if replay else None


def _whole_chain(session: Session, tenant: str, entity: str) -> Iterator[Row[Any]]:
    """Yield an entity's records in order. Its first are under its pseudonym if it was erased."""
    for name in dict.fromkeys([session.pseudonyms.entity(entity), entity]):
        yield from _stored_as(session, tenant, name)


def _stored_as(session: Session, tenant: str, name: str) -> Iterator[Row[Any]]:
    return scan(session, _lookup(records, tenant=tenant, entity=name), [records.c.version])


# What reading a row that someone has tampered with can raise.
_UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, StoreError)

_TRIGGERS = {
    "sqlite": "SELECT name FROM sqlite_master WHERE type = 'trigger'",
    "postgresql": (
        "SELECT tgname FROM pg_trigger WHERE tgenabled <> 'D' AND pg_table_is_visible(tgrelid)"
    ),
}


@dataclass(frozen=True, slots=True)
class Damage:
    """One thing that `Log.verify` found wrong with a store.

    Attributes:
        problem: What is wrong, as a sentence.
        tenant: The tenant that it concerns, if it concerns one.
        entity: The entity that it concerns, if it concerns one.
        position: The position of the damaged record, if a record is damaged.
    """

    problem: str
    tenant: str | None = None
    entity: str | None = None
    position: int | None = None


def head_at(session: Session, position: int) -> str:
    """Name the log's end at a verdict's position.

    Each verdict counts its records, so a count of verdicts and the last one's hash cover all.
    """
    count = session.scalar(select(func.count()).where(verdicts.c.position <= position))
    count += Pruned.read(session).verdicts
    last = session.scalar(select(verdicts.c.hash).filter_by(position=position))
    return f"{position}-{count}-{last or 0}"


def _has_head(session: Session, head: str, pruned: Pruned) -> bool:
    """Whether the log has all that it had at a head, but for what was pruned."""
    position, _, its_hash = head.split("-", 2)
    if int(position) > pruned.last_verdict:
        return head_at(session, int(position)) == head
    # The verdicts up to there can no longer be counted. The log has gone past it, though.
    return session.scalar(select(verdicts.c.hash).filter_by(position=int(position))) in (
        None,
        its_hash,
    )


def verify(session: Session, head: str | None = None) -> Iterator[Damage]:
    """Yield all that is wrong with the store, and with `head`, what it has lost since then."""
    if head is not None:
        # It may come from a file, with a byte order mark and a line's end.
        head = head.strip("\ufeff \r\n")
        if not re.fullmatch(r"\d{1,18}-\d+-[\w-]+", head):
            raise Malformed(f"{head!r:.60} is not a log's head. Pass what `mnemo head` printed.")
    if broken := list(_tables(session)):
        yield from broken
        return
    try:
        pruned = Pruned.read(session)
    except _UNREADABLE:
        pruned = Pruned()
    if head and not _has_head(session, head, pruned):
        yield Damage(f"The log no longer has all that it had at the head {head}.")

    erasures = Erasures(session)
    chains = _Chains(session, pruned, erasures)
    yield from chains.check_all()
    indexed = chains.indexed
    for table in (schema.withdrawals, schema.dependencies, schema.business_keys):
        if (stored := _count(session, table)) != indexed[table]:
            yield Damage(f"{table.name} has {stored} rows, and the log gives {indexed[table]}.")

    yield from _verdicts(session, erasures)
    yield from _strays(session, pruned)
    yield from _totals(session)
    yield from _charges(session)
    yield from _append_only(session, pruned)


def _tables(session: Session) -> Iterator[Damage]:
    """Check that each table is there, and that SQLite finds it sound."""
    for name in schema.metadata.tables:
        found = "ok" if inspect(session.connection).has_table(name) else "it is missing"
        if found == "ok" and session.dialect == "sqlite":
            # A key is admitted once only for as long as the indexes agree with their tables.
            found = session.scalar(text(f"PRAGMA integrity_check({name})"))
        if found != "ok":
            yield Damage(f"The table {name} is damaged: {found}. Restore it from a backup.")


class _Chains:
    """Checks each entity's records, and that replaying them gives its stored state.

    Attributes:
        indexed: How many rows each index should have, by the records so far.
    """

    def __init__(self, session: Session, pruned: Pruned, erasures: Erasures) -> None:
        self.indexed: Counter[Table] = Counter()
        self._session = session
        self._pruned = pruned
        self._erasures = erasures

    def check_all(self) -> Iterator[Damage]:
        session = self._session
        # An erased entity that is written again goes on under its own name, and is checked there.
        handed_on: set[tuple[str, str]] = set()
        taken_over: set[tuple[str, str]] = set()
        order = [records.c.tenant, records.c.entity, records.c.version]
        for (tenant, name), own in groupby(scan(session, select(records), order), _entity_of):
            if has_erased_name(name) and self._stored(tenant, name) is None:
                handed_on.add((tenant, name))
                continue
            first = next(own)
            earlier: Iterable[Row[Any]] = ()
            if first.version > 1 and not has_erased_name(name):
                pseudonym = session.pseudonyms.entity(name)
                earlier = _stored_as(session, tenant, pseudonym)
                taken_over.add((tenant, pseudonym))
            yield from self._check(tenant, name, chain(earlier, [first], own))  # noqa: B031

        for tenant, name in sorted(handed_on - taken_over):
            yield Damage("The entity has records, and no projection.", tenant, name)

    def _check(self, tenant: str, name: str, own: Iterable[Row[Any]]) -> Iterator[Damage]:
        replay = None
        previous = None
        is_whole = True
        is_pruned = False
        for row in own:
            expected = previous.version + 1 if previous else 1
            follows_gap = row.version > expected and self._pruned.may_have_taken_after(previous)
            is_pruned = is_pruned or follows_gap
            problems = list(_own_problems(records, row, self._erasures))
            if not follows_gap:
                problems += _link(row, previous)
            previous = row
            try:
                record = rows.to_record(row)
                if not is_pruned:
                    replay = replay or Replay(self._session, record, name)
                    replay.add(record)
                problems += _indexes(self._session, record, self.indexed)
            except _UNREADABLE:
                problems.append("cannot be replayed")
            is_whole = is_whole and not problems
            for problem in problems:
                yield Damage(f"Record {row.id} {problem}.", tenant, row.entity, row.position)

        if previous is None or not is_whole or machine_of(name) == EFFECT:
            return
        if replay and not is_pruned:
            wrong = self._differences(
                rows.from_projection(replay.projection, tenant, previous.hash)
            )
        else:
            wrong = self._differences_after_pruning(tenant, name, previous.hash)
        if wrong:
            problem = f"The projection and a replay of the log differ in {', '.join(wrong)}."
            yield Damage(problem, tenant, name)

    def _differences(self, rebuilt: rows.Values) -> list[str]:
        stored = self._stored(rebuilt["tenant"], rebuilt["entity"])
        return [n for n, value in rebuilt.items() if stored is None or stored._mapping[n] != value]

    def _differences_after_pruning(self, tenant: str, name: str, head: str) -> list[str]:
        """Compare what can still be worked out: the state, the data and the end of the chain."""
        left = map(rows.to_record, _whole_chain(self._session, tenant, name))
        rebuilt = fold_what_is_left(name, left)
        row = self._stored(tenant, name)
        try:
            stored = rows.to_projection(row).entity if row and row.hash == head else None
        except _UNREADABLE:
            stored = None
        fields = "state", "data", "version"
        return [
            field for field in fields if getattr(stored, field, None) != getattr(rebuilt, field)
        ]

    def _stored(self, tenant: str, name: str) -> Row[Any] | None:
        return self._session.one(_lookup(entities, tenant=tenant, entity=name))


def _entity_of(row: Row[Any]) -> tuple[str, str]:
    return row.tenant, row.entity


def _own_problems(table: Table, row: Row[Any], erasures: Erasures) -> Iterator[str]:
    """Say what is wrong with a row's hash, or with its erasure."""
    if seals.hash_of(table, row._mapping) != row.hash:
        yield "was edited: it does not match its hash"
    elif problem := erasures.problem_with(table, row):
        yield problem


def _link(row: Row[Any], previous: Row[Any] | None) -> Iterator[str]:
    """Say what is wrong with a record's link to the record before it."""
    expected = previous.version + 1 if previous else 1
    if row.version != expected:
        yield f"is version {row.version}, so version {expected} was removed"
    elif row.previous_hash != (previous.hash if previous else ""):
        yield "does not link to the record before it"
    elif previous and row.position <= previous.position:
        yield "stands before its predecessor in the log"


def _indexes(session: Session, record: Record, indexed: Counter[Table]) -> Iterator[str]:
    """Say which indexes lack a row that a record should have, and count those rows in `indexed`."""
    reader = Reader(session, record.tenant)
    wanted: list[tuple[Table, dict[str, str]]] = [
        (schema.withdrawals, {"record_id": target.id, "by_id": record.id})
        for target in map(reader.record, record.withdraws)
        if target and target.entity == record.entity
    ]
    if (record.depends_on or record.once) and reader.is_effective(record.id):
        own = {"dependent_id": record.id, "dependent": record.entity, "tenant": record.tenant}
        wanted += [
            (schema.dependencies, {"record_id": on.id, "entity": on.entity} | own)
            for on in filter(None, map(reader.record, record.depends_on))
        ]
        wanted += [
            (schema.business_keys, {"tenant": record.tenant, "key": key, "record_id": record.id})
            for key in record.once
        ]
    for table, values in wanted:
        indexed[table] += 1
        if session.one(_lookup(table, **values)) is None:
            yield f"is missing from {table.name}"


def _verdicts(session: Session, erasures: Erasures) -> Iterator[Damage]:
    """Check each verdict's hash, and that all of its records remain."""
    own = (records.c.id >= verdicts.c.id + ".") & (records.c.id < verdicts.c.id + "/")
    present = select(func.count()).where(own).scalar_subquery().label("present")
    for row in scan(session, select(verdicts, present), [verdicts.c.position]):
        if wrong := next(_own_problems(verdicts, row, erasures), None):
            yield Damage(f"Verdict {row.id} {wrong}.", row.tenant)
        elif row.present != row.record_count:
            problem = (
                f"Verdict {row.id} wrote {row.record_count} records, and {row.present} remain."
            )
            yield Damage(problem, row.tenant)


def _strays(session: Session, pruned: Pruned) -> Iterator[Damage]:
    """Check for rows that lack the row in another table which should go with them."""
    has_records = exists().where(
        records.c.tenant == entities.c.tenant, records.c.entity == entities.c.entity
    )
    has_verdict = exists().where(verdicts.c.id == schema.verdict_id_of(records.c.id))
    is_old = (records.c.position <= pruned.last_record) & (
        records.c.time < rows.time_text(pruned.before)
    )
    was_admitted = exists().where(records.c.id == effects.c.id)
    is_holding = effects.c.id.in_(select(holds.c.effect_id))
    has_agenda = exists().where(
        contracts.c.tenant == entities.c.tenant,
        contracts.c.name == func.substr(entities.c.entity, len(CONTRACT) + 2),
        contracts.c.state == entities.c.state,
    )
    for table, condition, problem in (
        (entities, (entities.c.machine == CONTRACT) & ~has_agenda, "No watcher knows its state."),
        (entities, ~has_records, "The entity has a projection, and no records."),
        (entities, entities.c.machine == EFFECT, "An effect's entity should have no projection."),
        (records, ~has_verdict & ~is_old, "A record's verdict was removed."),
        (effects, ~was_admitted, "An effect has no record that admitted it."),
        (effects, effects.c.settled_at.is_(None) != is_holding, "An effect's holds are wrong."),
    ):
        for row in session.all(select(table.c.tenant, table.c.entity).where(condition).limit(1000)):
            yield Damage(problem, row.tenant, row.entity)


def _totals(session: Session) -> Iterator[Damage]:
    """Check the running sums and counts against the entities."""
    for row in session.all(select(schema.shapes)):
        tenant, machine, name = row.tenant, row.machine, row.shape
        try:
            shape = totals.to_shape(name)
            rebuilt = Reader(session, tenant).tally(machine, shape)
            is_whole = totals.stored(session, tenant, machine, shape) == rebuilt
        except _UNREADABLE:
            is_whole = False
        if not is_whole:
            yield Damage(
                f"The running totals {name} of {machine} differ from its entities.", tenant
            )


def _charges(session: Session) -> Iterator[Damage]:
    """Check that each limit's running totals are the sums of its charges."""
    found = scan(session, select(schema.charges), list(schema.charges.primary_key))
    for (tenant, counter), own in groupby(found, key=lambda row: (row.tenant, row.counter)):
        running = Decimal(0)
        for row in own:
            with suppress(*_UNREADABLE):
                running = EXACT.fma(Decimal(row.amount), row.counts, running)
                if running == Decimal(row.running):
                    continue
            yield Damage(f"The counter {counter} of a limit does not add up at {row.id}.", tenant)
            break


def _append_only(session: Session, pruned: Pruned) -> Iterator[Damage]:
    """Check that the triggers are in place, and on SQLite that no row has been removed."""
    triggers = {row[0] for row in session.all(text(_TRIGGERS[session.dialect]))}
    for name in schema.FORMAT_GUARDS:
        if name not in triggers:
            yield Damage(f"The store has lost a trigger that refuses older releases: {name}.")
    if _count(session, schema.permits):
        yield Damage("mnemo_permits has a row, which lets the log be changed. Delete it.")
    for table, gone in ((records, pruned.records), (verdicts, pruned.verdicts)):
        if not {f"{table.name}_no_update", f"{table.name}_no_delete"} <= triggers:
            yield Damage(f"{table.name} has lost a trigger that keeps it append-only.")
        # PostgreSQL skips the numbers that a rolled-back transaction took. SQLite skips none.
        if session.dialect == "sqlite":
            query = text("SELECT seq FROM sqlite_sequence WHERE name = :name")
            issued = session.scalar(query, name=table.name) or 0
            kept = _count(session, table)
            last = session.scalar(select(func.max(table.c.position))) or 0
            if not issued == kept + gone == last:
                yield Damage(f"{table.name} was given {issued} rows, and {kept} are in place.")


def _lookup(table: Table, **values: str) -> Select[Any]:
    return select(table).filter_by(**values)


def _count(session: Session, table: Table) -> int:
    return int(session.scalar(select(func.count()).select_from(table)))

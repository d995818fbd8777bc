"""The parts of a log that a person looks at. Each is bounded, and knows what it leaves out."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from sqlalchemy import Table, func, select

from mnemo_agents.model.codec import plain
from mnemo_agents.model.data import Data, printable
from mnemo_agents.model.display import Displayed
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.entity import Entity, Shape, Total, View, added
from mnemo_agents.model.errors import Malformed, needs_extra
from mnemo_agents.model.names import machine_of, name_or_none
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Verdict, outcome_of
from mnemo_agents.store import reader, rows, verify
from mnemo_agents.store.database import Database
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.schema import entities, records, verdicts, withdrawals
from mnemo_agents.store.session import Prepared, Session, matching

if TYPE_CHECKING:
    import pandas

_T = TypeVar("_T")


class Listing(Displayed, Generic[_T]):
    """A lazy iterator over a store. Showing it, or making a frame of it, does not use it up."""

    def __init__(self, kind: type[_T], read: Callable[[], Iterator[_T]]) -> None:
        self._kind, self._read = kind, read
        self._rest = read()

    def __iter__(self) -> Iterator[_T]:
        return self

    def __next__(self) -> _T:
        return next(self._rest)

    def __repr__(self) -> str:
        return f"<Listing of {self._kind.__name__}>"

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each value, from the first."""
        return frame(self._kind, self._read())


def afresh(listing: Listing[_T]) -> tuple[type[_T], Iterator[_T]]:
    return listing._kind, listing._read()


def frame(kind: Any, values: Iterable[Any]) -> "pandas.DataFrame":
    """A column for each field of the dataclass `kind`, and for each name in its `_derived`."""
    with needs_extra("notebooks"):
        import pandas

    names = [*(field.name for field in fields(kind)), *getattr(kind, "_derived", ())]
    rows = ([_cell(getattr(value, name)) for name in names] for value in values)
    made = pandas.DataFrame(rows, columns=names)
    for name in {"time", "observed_at", "due", "expires"}.intersection(names):
        made[name] = pandas.to_datetime(made[name], utc=True)
    return made


def _cell(value: object) -> object:
    return plain(value) if isinstance(value, tuple) else value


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
                found = verify.entity_at(session, self.tenant, entity, self._at)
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
                verify.entity_at(session, self.tenant, row.entity, self._at)
                for row in session.all(query)
            )
            return [entity for entity in then if entity]


_WITHDRAWN = Prepared(select(withdrawals.c.by_id).where(*matching(withdrawals, "record_id")))
_POSITION = Prepared(select(verdicts.c.position).where(*matching(verdicts, "id")))

_HAS_REASONS = verdicts.c.reasons != "[]"

# The kinds of verdict that judge what someone proposed. The rest are facts, or the gate's own.
PROPOSING = ("call", "proposal", "remedy")


@dataclass(frozen=True, slots=True)
class Entry:
    """A verdict, and what has become of its records since."""

    verdict: Verdict
    withdrawn: frozenset[str] = frozenset()
    effects: tuple[Effect, ...] = ()


@dataclass(frozen=True, slots=True, repr=False)
class Timeline(Displayed):
    entries: tuple[Entry, ...]
    is_whole: bool
    entity: str | None = None


@dataclass(frozen=True, slots=True, repr=False)
class Dependencies(Displayed):
    records: tuple[Record, ...]
    withdrawn: frozenset[str]
    is_whole: bool


@dataclass(slots=True)
class Tally:
    """Counts over the whole log. Outcomes are those of proposals, as if nothing were in shadow."""

    records: int
    verdicts: int = 0
    in_shadow: int = 0
    by_tool: Counter[tuple[str, str]] = field(default_factory=Counter)
    by_rule: Counter[tuple[str, str]] = field(default_factory=Counter)


class Survey:
    """The reads that a report makes of a log, all in one snapshot. `Store.survey` opens one."""

    def __init__(self, session: Session, tenant: str | None, thread: str | None) -> None:
        self._session = session
        self._where = filters(tenant=tenant, thread=thread)

    def tally(self) -> Tally:
        """Count the records, and the verdicts by tool and by rule."""
        written = select(func.sum(verdicts.c.record_count)).filter_by(**self._where)
        tally = Tally(records=int(self._session.scalar(written) or 0))

        # The database can count the verdicts that have no reasons, which are most of them.
        source = verdicts.c.kind, verdicts.c.tool
        counts = select(*source, func.count().label("many")).filter_by(**self._where)
        for row in self._session.all(counts.where(~_HAS_REASONS).group_by(*source)):
            tally.verdicts += row.many
            if row.kind in PROPOSING:
                tally.by_tool[source_of(row.kind, row.tool), "admitted"] += row.many

        columns = verdicts.c["position", "kind", "tool", "outcome", "reasons"]
        objected = select(*columns).filter_by(**self._where).where(_HAS_REASONS)
        for row in verify.scan(self._session, objected, [verdicts.c.position]):
            reasons = rows.to_reasons(row.reasons)
            tally.verdicts += 1
            tally.by_rule.update({(reason.code, reason.rule) for reason in reasons})
            if row.kind in PROPOSING:
                if_enforced = outcome_of(reasons)
                tally.by_tool[source_of(row.kind, row.tool), if_enforced] += 1
                if if_enforced != row.outcome:
                    tally.in_shadow += 1
        return tally

    def latest_ids(self, most: int, *, objected: bool) -> list[str]:
        """The ids of the verdicts that have reasons, or of those that have none, latest first."""
        query = select(verdicts.c.id).filter_by(**self._where)
        query = query.where(_HAS_REASONS if objected else ~_HAS_REASONS)
        query = query.order_by(verdicts.c.position.desc()).limit(most)
        return [row.id for row in self._session.all(query)]

    def entry(self, verdict_id: str) -> Entry | None:
        """A verdict, with what has become of its records."""
        return entry(self._session, verdict_id)

    def position_of(self, verdict_id: str) -> int:
        """A verdict's place among all verdicts."""
        return position_of(self._session, verdict_id)


def filters(**values: str | None) -> dict[str, str]:
    """The filters that a user has given, as text that a database can take."""
    return {name: printable(value) for name, value in values.items() if value is not None}


def source_of(kind: str, tool: str | None) -> str:
    return tool or f"({kind})"


def position_of(session: Session, verdict_id: str) -> int:
    return int(session.scalar(_POSITION, id=verdict_id))


def entry(session: Session, verdict_id: str) -> Entry | None:
    if (found := reader.verdict_by_id(session, verdict_id)) is None:
        return None
    written = found[0].records
    acting = (r for r in written if r.kind in ("transition", "compensation", "supersession"))
    effects = filter(None, (reader.effect_by_id(session, record.id) for record in acting))
    return Entry(found[0], _withdrawn(session, written), tuple(effects))


def timeline(session: Session, where: Mapping[str, str], last: int) -> Timeline:
    if "entity" in where:
        query = select(records.c.verdict_id.label("id")).filter_by(**where)
        query = query.group_by(records.c.verdict_id).order_by(func.max(records.c.position).desc())
    else:
        query = select(verdicts.c.id).filter_by(**where).order_by(verdicts.c.position.desc())
        # An effect's ending is shown beside its call.
        ordinary = verdicts.c.kind.not_in(["outcome", "governance"])
        query = query.where(ordinary | (verdicts.c.reasons != "[]"))
    found = list(session.all(query.limit(last + 1)))
    entries = filter(None, (entry(session, row.id) for row in reversed(found[:last])))
    return Timeline(tuple(entries), len(found) <= last, where.get("entity"))


def dependencies(session: Session, tenant: str | None, last: int) -> Dependencies:
    query = _of(select(records), records, tenant).where(records.c.kind == "transition")
    found = list(session.all(query.order_by(records.c.position.desc()).limit(last + 1)))
    steps = {row.id: rows.to_record(row) for row in found[:last]}
    missing = sorted({name for step in steps.values() for name in step.depends_on} - set(steps))
    bases = filter(None, (reader.record_by_id(session, name) for name in missing[:last]))
    shown = sorted([*steps.values(), *bases], key=lambda record: record.position)
    is_whole = max(len(found), len(missing)) <= last
    return Dependencies(tuple(shown), _withdrawn(session, shown), is_whole)


def withdrawn_by(session: Session, record_id: str) -> str | None:
    found: str | None = session.scalar(_WITHDRAWN, record_id=record_id)
    return found


def _withdrawn(session: Session, among: Iterable[Record]) -> frozenset[str]:
    return frozenset(r.id for r in among if r.kind == "transition" and withdrawn_by(session, r.id))


def _of(query: Any, table: Table, tenant: str | None) -> Any:
    return query if tenant is None else query.where(table.c.tenant == tenant)

"""What reading a log gives: lazy listings, views of state, and bounded parts to show."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from sqlalchemy import func, select

from mnemo_agents.model.approval import decision_entity, escalation_id
from mnemo_agents.model.codec import plain
from mnemo_agents.model.data import Data, printable
from mnemo_agents.model.display import Displayed
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.entity import Entity, Shape, Total, View, added
from mnemo_agents.model.errors import Malformed, needs_extra
from mnemo_agents.model.names import EFFECT, GATE_TENANT, check_tenant, machine_of
from mnemo_agents.model.record import Record
from mnemo_agents.model.renames import Renames
from mnemo_agents.model.verdict import Verdict, outcome_of
from mnemo_agents.store import reader, rows, verify
from mnemo_agents.store.database import Database
from mnemo_agents.store.paging import scan
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.schema import entities, records, verdict_id_of, verdicts
from mnemo_agents.store.session import Prepared, Session, matching

if TYPE_CHECKING:
    import pandas

_T = TypeVar("_T")


class Listing(Displayed, Generic[_T]):
    """A lazy iterator over a store, which the methods of `Log` return.

    It reads a page at a time, and holds no transaction open in between. Showing it in a notebook,
    or making a frame of it, does not use it up.

    Args:
        kind: The class of its values.
        read: Starts to read the values, from the first.
    """

    def __init__(self, kind: type[_T], read: Callable[[], Iterator[_T]]) -> None:
        self._kind = kind
        self._read = read
        self._rest = read()

    def __iter__(self) -> Iterator[_T]:
        return self

    def __next__(self) -> _T:
        return next(self._rest)

    def __repr__(self) -> str:
        return f"<Listing of {self._kind.__name__}>"

    def to_pandas(self) -> "pandas.DataFrame":
        """Make a frame of all the values, however many have been iterated over.

        Returns:
            A frame with a row for each value and a column for each field. Times are in UTC.

        Raises:
            MissingExtra: If pandas is not installed.
        """
        return frame(self._kind, self._read())


def afresh(listing: Listing[_T]) -> tuple[type[_T], Iterator[_T]]:
    """A listing's kind, and a new iterator over its values that leaves its own alone."""
    return listing._kind, listing._read()


def frame(kind: type[Any], values: Iterable[object]) -> "pandas.DataFrame":
    """Make a frame with a column for each field of the dataclass `kind`, and of its `_derived`."""
    with needs_extra("notebooks"):
        import pandas

    names = [*(field.name for field in fields(kind)), *getattr(kind, "_derived", ())]
    cells = ([_cell(getattr(value, name)) for name in names] for value in values)
    made = pandas.DataFrame(cells, columns=names)
    for name in {"time", "observed_at", "due", "expires"}.intersection(names):
        made[name] = pandas.to_datetime(made[name], utc=True)
    return made


def _cell(value: object) -> object:
    return plain(value) if isinstance(value, tuple) else value


class StoredView(View):
    """Effective state as the store has it, outside any admission.

    Each read is a transaction of its own, so two reads may see different commits unless `at` is
    given.

    Args:
        database: The database to read.
        tenant: The tenant whose entities it shows.
        at: The position as of which it shows them, or None for the present.
        initial: Each machine's initial state.
        now: The time that `view.now` gives.
        renames: The states that machines have renamed.

    Raises:
        Malformed: If `tenant` is no name, or `at` is no position.
    """

    def __init__(
        self,
        database: Database,
        tenant: str,
        at: int | None,
        initial: Mapping[str, str],
        now: datetime,
        renames: Renames,
    ) -> None:
        check_tenant(tenant)
        if at is not None and not (isinstance(at, int) and 0 <= at < 2**63):
            raise Malformed(f"at={at!r:.60} is not a log position. Pass a record's position.")
        super().__init__(tenant, now)
        self._database = database
        self._pseudonyms = database.known.pseudonyms
        self._at = at
        self._initial = initial
        self._renames = renames

    def _get(self, entity: str) -> Entity:
        with self._database.reading() as session:
            if self._at is not None:
                found = verify.entity_at(session, self.tenant, entity, self._at)
            else:
                projection = Reader(session, self.tenant).projection(entity)
                found = projection.entity if projection else None
        if found is None:
            return Entity(entity, self._initial_state(machine_of(entity)))
        return self._renames.entity(found)

    def _find(self, machine: str, states: set[str] | None) -> Iterable[Entity]:
        found = self._stored(printable(machine), self._renames.stored_names(machine, states))
        # A misspelt machine must not look like an empty one. A new store knows no machine yet.
        if self._initial and not found:
            self._initial_state(machine)
        return map(self._renames.entity, found)

    def _total(self, machine: str, field: str | None, states: set[str] | None, by: Data) -> Total:
        """Use the running totals if they are kept for this question, or else add entities up."""
        shape = Shape(field, tuple(sorted(by)))
        with self._database.reading() as session:
            source = Reader(session, self.tenant)
            if self._at is None and shape in source.shapes(printable(machine)):
                kept = source.totals(machine, shape, shape.group(by, self._pseudonyms))
                names = self._renames.stored_names(machine, states)
                return added(kept[state] for state in kept if names is None or state in names)
        return super()._total(machine, field, states, by)

    def _initial_state(self, machine: str) -> str:
        if machine not in self._initial:
            known = ", ".join(sorted(self._initial)) or "none"
            raise Malformed(f"There is no machine {machine!r:.60}. The machines are: {known}.")
        return self._initial[machine]

    def _stored(self, machine: str, states: set[str] | None) -> list[Entity]:
        """A machine's entities in these states. Of the past, it replays and gives them all."""
        with self._database.reading() as session:
            if self._at is None:
                found = Reader(session, self.tenant).projections(machine, states)
                return [projection.entity for projection in found]
            query = select(entities.c.entity).filter_by(tenant=self.tenant, machine=machine)
            names = [row.entity for row in session.all(query)]
            if machine == EFFECT:
                found = Reader(session, self.tenant).projections(machine, None)
                names = [projection.entity.name for projection in found]
            then = (verify.entity_at(session, self.tenant, name, self._at) for name in names)
            return [entity for entity in then if entity]


_POSITION = Prepared(select(verdicts.c.position).where(*matching(verdicts, "id")))

_CHAIN = Prepared(
    select(records).where(*matching(records, "tenant", "entity")).order_by(records.c.version)
)

_HAS_REASONS = verdicts.c.reasons != "[]"

# The kinds of verdict that judge what someone proposed. The rest are facts, or the gate's own.
PROPOSING = ("call", "proposal", "remedy")


@dataclass(frozen=True, slots=True)
class Entry:
    """A verdict, and what has become of its records since.

    Attributes:
        verdict: The verdict.
        withdrawn: The ids of its records that have been compensated or superseded.
        effects: The effects that its records staged, as they stand.
        undos: By the id of each withdrawn record that a tool undoes, that tool's effect.
        undone: By the id of each of its effects that is an undo, the write that it takes back.
        decisions: The records of what people have decided on it, or on its effects in doubt.
        escalated: If it is a person's decision, the verdict that asked for it.
    """

    verdict: Verdict
    withdrawn: frozenset[str] = frozenset()
    effects: tuple[Effect, ...] = ()
    undos: Mapping[str, Effect] = field(default_factory=dict)
    undone: Mapping[str, Effect] = field(default_factory=dict)
    decisions: tuple[Record, ...] = ()
    escalated: Verdict | None = None


@dataclass(frozen=True, slots=True, repr=False)
class Timeline(Displayed):
    """The latest verdicts of a log, which a notebook shows as a list that unfolds.

    Attributes:
        entries: The verdicts, oldest first.
        is_whole: False if earlier verdicts were left out.
        entity: The entity that it follows, if it follows one.
    """

    entries: tuple[Entry, ...]
    is_whole: bool
    entity: str | None = None


@dataclass(frozen=True, slots=True, repr=False)
class Dependencies(Displayed):
    """The latest steps and what they depend on, which a notebook draws as a graph.

    Attributes:
        records: The steps and the records that they depend on, oldest first.
        withdrawn: The ids of those that have been compensated or superseded.
        is_whole: False if earlier records were left out.
    """

    records: tuple[Record, ...]
    withdrawn: frozenset[str]
    is_whole: bool


@dataclass(slots=True)
class Tally:
    """Counts over a whole log. Outcomes are as they would be if nothing were in shadow.

    Attributes:
        records: How many records there are.
        verdicts: How many verdicts there are, of any kind.
        in_shadow: How many calls and proposals had another outcome because of shadow.
        by_tool: How many calls and proposals there are, by `source_of` and outcome.
        by_rule: How many verdicts have a reason, by its code and its rule.
    """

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
        for row in scan(self._session, objected, [verdicts.c.position]):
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
    """What a report files a verdict under: its tool, or else its kind in brackets."""
    return tool or f"({kind})"


def position_of(session: Session, verdict_id: str) -> int:
    """A verdict's place among all verdicts."""
    return int(session.scalar(_POSITION, id=verdict_id))


def entry(session: Session, verdict_id: str) -> Entry | None:
    """Read a verdict, with what has become of its records."""
    found = reader.verdict_by_id(session, verdict_id)
    if found is None:
        return None
    verdict, _ = found
    effects = []
    for record in verdict.records:
        may_have_effect = record.kind in ("transition", "compensation", "supersession")
        if may_have_effect and (effect := reader.effect_by_id(session, record.id)):
            effects.append(effect)
    withdrawn = _withdrawn(session, verdict.records)
    undos = {}
    for record_id in withdrawn:
        if undo := reader.effect_by_id(session, withdrawn_by(session, record_id) or ""):
            undos[record_id] = undo
    undone = {}
    for effect in effects:
        if effect.undoes and (write := reader.effect_by_id(session, effect.undoes)):
            undone[effect.id] = write

    decisions = [record for effect in effects for record in settlements_of(session, effect)]
    if verdict.outcome == "escalated" and (decision := decision_on(session, verdict.id)):
        decisions.append(decision)
    escalated = None
    if verdict.kind == "approval" and verdict.records:
        asked = reader.verdict_by_id(session, escalation_id(verdict.records[0]))
        escalated = asked[0] if asked else None
    return Entry(verdict, withdrawn, tuple(effects), undos, undone, tuple(decisions), escalated)


def decision_on(session: Session, verdict_id: str) -> Record | None:
    """The record of a person's decision on an escalated verdict, if there is one."""
    found = reader.verdict_by_id(session, verdict_id)
    if found is None:
        return None
    row = session.one(_CHAIN, tenant=found[0].tenant, entity=decision_entity(*found))
    return rows.to_record(row) if row else None


def settlements_of(session: Session, effect: Effect) -> list[Record]:
    """The records that have settled a doubt about an effect, oldest first."""
    chain = session.all(_CHAIN, tenant=effect.tenant, entity=f"{EFFECT}:{effect.id}")
    return [record for record in map(rows.to_record, chain) if is_settlement(record)]


def is_settlement(record: Record) -> bool:
    """Whether a record ends a doubt, or is a named person's word on an effect."""
    if record.kind != "outcome" or record.state_after not in ("done", "failed", "staged"):
        return False
    return "by" in record.data or record.state_before in ("in_doubt", "dead")


def timeline(session: Session, where: Mapping[str, str], last: int) -> Timeline:
    """Read the `last` verdicts that match `where`, which may have a tenant, thread and entity."""
    if "entity" in where:
        verdict_id = verdict_id_of(records.c.id)
        query = select(verdict_id.label("id")).select_from(records).filter_by(**where)
        query = query.group_by(verdict_id).order_by(func.max(records.c.position).desc())
    else:
        query = select(verdicts.c.id).filter_by(**where).order_by(verdicts.c.position.desc())
        # An effect's ending is shown beside its call.
        ordinary = verdicts.c.kind.not_in(["outcome", "governance"])
        query = query.where(ordinary | _HAS_REASONS)
    found = list(session.all(query.limit(last + 1)))
    entries = filter(None, (entry(session, row.id) for row in reversed(found[:last])))
    return Timeline(tuple(entries), len(found) <= last, where.get("entity"))


def dependencies(session: Session, tenant: str | None, last: int) -> Dependencies:
    """Read the `last` steps, and as many again of the records that they depend on."""
    query = select(records).where(records.c.kind == "transition")
    if tenant is not None:
        query = query.where(records.c.tenant == tenant)
    found = list(session.all(query.order_by(records.c.position.desc()).limit(last + 1)))
    steps = {row.id: rows.to_record(row) for row in found[:last]}
    missing = sorted({name for step in steps.values() for name in step.depends_on} - set(steps))
    bases = filter(None, (reader.record_by_id(session, name) for name in missing[:last]))
    shown = sorted([*steps.values(), *bases], key=lambda record: record.position)
    is_whole = max(len(found), len(missing)) <= last
    return Dependencies(tuple(shown), _withdrawn(session, shown), is_whole)


def withdrawn_by(session: Session, record_id: str) -> str | None:
    """The id of the record that compensated or superseded this one, if any has."""
    return Reader(session, GATE_TENANT).withdrawn_by(record_id)


def _withdrawn(session: Session, among: Iterable[Record]) -> frozenset[str]:
    """The ids of those of the records that have been compensated or superseded."""
    steps = (record for record in among if record.kind == "transition")
    return frozenset(step.id for step in steps if withdrawn_by(session, step.id))

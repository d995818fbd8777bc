"""The parts of a log that a person looks at. Each is bounded, and knows what it leaves out."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Table, func, select

from mnemo_agents.model.codec import loads
from mnemo_agents.model.display import Displayed
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Reason, Verdict, outcome_of
from mnemo_agents.store import reader, rebuild, rows
from mnemo_agents.store.schema import records, verdicts, withdrawals
from mnemo_agents.store.session import Session
from mnemo_agents.store.statements import Prepared, matching

_WITHDRAWN = Prepared(select(withdrawals.c.by_id).where(*matching(withdrawals, "record_id")))
_POSITION = Prepared(select(verdicts.c.position).where(*matching(verdicts, "id")))

# The doors through which someone proposes. The others report facts, or are the gate's own.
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


def tally(session: Session, where: Mapping[str, str]) -> Tally:
    """`where` may have a tenant and a thread."""
    written = select(func.sum(verdicts.c.record_count)).filter_by(**where)
    found = Tally(int(session.scalar(written) or 0))
    kind_and_tool = verdicts.c.kind, verdicts.c.tool
    plain = select(*kind_and_tool, func.count().label("many")).where(verdicts.c.reasons == "[]")
    for row in session.all(plain.filter_by(**where).group_by(*kind_and_tool)):
        found.verdicts += row.many
        if row.kind in PROPOSING:
            found.by_tool[source_of(row.kind, row.tool), "admitted"] += row.many
    others: Any = select(
        *kind_and_tool, verdicts.c.position, verdicts.c.outcome, verdicts.c.reasons
    )
    others = others.filter_by(**where).where(verdicts.c.reasons != "[]")
    for row in rebuild.scan(session, others, [verdicts.c.position]):
        reasons = [Reason(**reason) for reason in loads(row.reasons)]
        found.verdicts += 1
        found.by_rule.update({(reason.code, reason.rule) for reason in reasons})
        if row.kind in PROPOSING:
            found.in_shadow += outcome_of(reasons) != row.outcome
            found.by_tool[source_of(row.kind, row.tool), outcome_of(reasons)] += 1
    return found


def source_of(kind: str, tool: str | None) -> str:
    return tool or f"({kind})"


def latest_ids(
    session: Session, where: Mapping[str, str], most: int, *, objected: bool
) -> list[str]:
    """Latest first: the verdicts that have reasons, or that have none."""
    query = select(verdicts.c.id).filter_by(**where)
    query = query.where(verdicts.c.reasons != "[]" if objected else verdicts.c.reasons == "[]")
    return [row.id for row in session.all(query.order_by(verdicts.c.position.desc()).limit(most))]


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

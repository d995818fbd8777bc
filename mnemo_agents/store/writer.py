"""The write side: appends a verdict and its records, and keeps every index beside them in step."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from sqlalchemy import Executable, Table, bindparam, delete, insert, update
from sqlalchemy.dialects import postgresql, sqlite

from mnemo_agents.model.change import Change, Intent
from mnemo_agents.model.codec import dumps
from mnemo_agents.model.effect import Report
from mnemo_agents.model.record import Record
from mnemo_agents.model.sighting import Sighting
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import rows, schema
from mnemo_agents.store.database import Session
from mnemo_agents.store.leases import lease_end
from mnemo_agents.store.reader import Reader, matching

_INSERT = {table: insert(table) for table in schema.metadata.tables.values()}
_FREE_KEY = delete(schema.business_keys).where(*matching(schema.business_keys, "tenant", "key"))
_DROP_EDGE = delete(schema.dependencies).where(
    *matching(schema.dependencies, "record_id", "dependent_id")
)
_RELEASE = delete(schema.holds).where(*matching(schema.holds, "effect_id"))
_SET_EFFECT = update(schema.effects).where(schema.effects.c.id == bindparam("effect_id"))


def append(reader: Reader, change: Change) -> Verdict:
    """Write the change in the reader's transaction. Returns the verdict as it will read back."""
    session, verdict = reader.session, change.verdict
    written = [_append_record(reader, record) for record in verdict.records]
    session.run_many(
        _upsert(schema.entities, session.dialect),
        [
            rows.from_projection(projection, reader.tenant, reader.heads[projection.entity.name])
            for projection in change.projections
        ],
    )
    _unindex(session, change)
    _index(session, written)
    if verdict.thread is not None:
        remember(reader, verdict.thread, change.sightings)
    if change.intent is not None:
        _stage(session, change.intent, written[0].position)
    if change.settles is not None:
        _settle(session, *change.settles, position=written[-1].position)
    row = rows.from_verdict(verdict, change.digest)
    session.run(_INSERT[schema.verdicts], **row)
    return rows.to_verdict(row, written)


def remember(reader: Reader, thread: str, sightings: Mapping[str, Sighting]) -> None:
    reader.session.run_many(
        _upsert(schema.sightings, reader.session.dialect),
        [
            {"tenant": reader.tenant, "thread": thread, "entity": entity} | rows.from_sighting(seen)
            for entity, seen in sightings.items()
        ],
    )


def keep_output(session: Session, effect_id: str, report: Report) -> None:
    """Add the tool's own result to an effect that an acknowledgement settled before it."""
    session.run(_SET_EFFECT, effect_id=effect_id, **_told(report))


def _append_record(reader: Reader, record: Record) -> Record:
    row = rows.from_record(record, reader.heads[record.entity])
    key: Any = reader.session.run(_INSERT[schema.records], **row).inserted_primary_key
    reader.heads[record.entity] = row["hash"]
    return replace(record, position=key[0])


def _index(session: Session, records: list[Record]) -> None:
    session.run_many(_INSERT[schema.dependencies], _edges(records))
    session.run_many(
        _INSERT[schema.business_keys],
        [{"tenant": r.tenant, "key": key, "record_id": r.id} for r in records for key in r.once],
    )


def _unindex(session: Session, change: Change) -> None:
    gone = [record for record, _ in change.withdrawn]
    session.run_many(
        _INSERT[schema.withdrawals],
        [{"record_id": record.id, "by_id": by} for record, by in change.withdrawn],
    )
    session.run_many(_DROP_EDGE, _edges(gone))
    session.run_many(_FREE_KEY, [{"tenant": r.tenant, "key": key} for r in gone for key in r.once])


def _edges(records: list[Record]) -> list[rows.Values]:
    return [{"record_id": on, "dependent_id": r.id} for r in records for on in r.depends_on]


def _stage(session: Session, intent: Intent, position: int) -> None:
    effect = intent.effect
    session.run(
        _INSERT[schema.effects],
        id=effect.id,
        tenant=effect.tenant,
        entity=effect.entity,
        tool=effect.tool,
        arguments=dumps(effect.arguments),
        idempotency_key=effect.idempotency_key,
        thread=effect.thread,
        status=effect.status,
        attempts=effect.attempts,
        owner=intent.owner,
        lease_until=lease_end(),
        staged_at=position,
    )
    session.run_many(
        _INSERT[schema.holds],
        [{"tenant": effect.tenant, "scope": s, "effect_id": effect.id} for s in intent.scopes],
    )


def _settle(session: Session, effect_id: str, report: Report, position: int) -> None:
    settled_at = None if report.ending == "in_doubt" else position
    ending = {"status": report.ending, "error": report.error, "settled_at": settled_at}
    tried = {"attempts": report.attempts} if report.attempts else {}
    session.run(_SET_EFFECT, effect_id=effect_id, **ending, **tried, **_told(report))
    if settled_at is not None:
        session.run(_RELEASE, effect_id=effect_id)


def _told(report: Report) -> rows.Values:
    output = None if report.output is None else dumps(report.output)
    return {"result": report.result, "output": output}


@cache
def _upsert(table: Table, dialect: str) -> Executable:
    statement = sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)
    others = {c.name: statement.excluded[c.name] for c in table.c if not c.primary_key}
    return statement.on_conflict_do_update(index_elements=list(table.primary_key), set_=others)

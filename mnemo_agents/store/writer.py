"""The write side: appends a verdict and its records, and keeps every index beside them in step."""

from collections.abc import Iterable, Mapping

from sqlalchemy import bindparam, delete, insert, select, update

from mnemo_agents.model.change import Change, Intent
from mnemo_agents.model.codec import dumps
from mnemo_agents.model.conversation import Note, Sighting
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import GATE_PREFIX
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import agenda, rows, schema, threads, totals
from mnemo_agents.store.leases import lease_end, next_try
from mnemo_agents.store.reader import Reader, effect_holds
from mnemo_agents.store.session import Prepared, Session, matching, upsert

_INSERT = {table: Prepared(insert(table).inline()) for table in schema.metadata.tables.values()}
_APPEND = Prepared(insert(schema.records).returning(schema.records.c.position))
_FREE_KEY = Prepared(
    delete(schema.business_keys).where(*matching(schema.business_keys, "tenant", "key"))
)
_DROP_EDGE = Prepared(
    delete(schema.dependencies).where(*matching(schema.dependencies, "record_id", "dependent_id"))
)
_ADD_EDGE = Prepared(
    insert(schema.dependencies)
    .inline()
    .values(
        record_id=bindparam("on"),
        entity=select(schema.records.c.entity)
        .where(schema.records.c.id == bindparam("on"))
        .scalar_subquery(),
    )
)
_RELEASE = Prepared(
    delete(schema.holds).where(*matching(schema.holds, "tenant", "scope", "effect_id"))
)
_SET_EFFECT = Prepared(update(schema.effects).where(schema.effects.c.id == bindparam("effect_id")))


def append(reader: Reader, change: Change) -> Verdict:
    """Write the change in the reader's transaction. Returns the verdict as it will read back."""
    session, verdict = reader.session, change.verdict
    reader.confirm_peek([projection.entity.name for projection in change.projections])
    is_watched = bool(change.altered) and reader.uses(schema.watches)
    written = [_append_record(reader, record) for record in verdict.records]
    for projection in change.projections:
        entity = projection.entity
        # Leaving the state out of the update spares its index a write.
        old = reader.before[entity.name]
        same = ("machine", "state") if old and old.state == entity.state else ()
        values = rows.from_projection(projection, reader.tenant, reader.heads[entity.name])
        session.run(upsert(schema.entities, session.dialect, same), **values)
    _retotal(reader, [projection.entity for projection in change.projections])
    for charge in change.charges:
        totals.add_charge(session, reader.tenant, charge, verdict.time)
    while reader.counters_ahead:
        totals.mark_clock(session, reader.tenant, reader.counters_ahead.pop(), verdict.time)
    if change.withdrawn:
        _unindex(session, change)
    if linked := [record for record in written if record.depends_on or record.once]:
        _index(session, linked)
    if verdict.thread is not None and change.sightings:
        remember(reader, verdict.thread, change.sightings)
    positions = {record.id: record.position for record in written}
    for intent in change.intents:
        _stage(session, intent, positions[intent.effect.id])
    for effect, report in change.settles:
        _settle(session, effect, report, written[-1].position)
    if is_watched:
        news = [record for record in written if record.entity in change.altered]
        agenda.signal(session, reader.tenant, news, change.quiet)
    for item in change.agendas:
        agenda.reschedule(session, item)
    row = rows.from_verdict(verdict, change.digest, change.origin)
    session.run(_INSERT[schema.verdicts], **row)
    session.verdict_id = verdict.id
    if change.escalations or verdict.outcome == "escalated":
        threads.update_escalations(session, verdict, change.digest, change.escalations)
    if verdict.reasons or verdict.kind not in ("proposal", "call", "outcome") or len(written) > 1:
        return rows.to_verdict(row, written)
    return verdict


def remember(reader: Reader, thread: str, sightings: Mapping[str, Sighting]) -> None:
    reader.session.run_many(
        upsert(schema.sightings, reader.session.dialect),
        [
            {"tenant": reader.tenant, "thread": thread, "entity": entity} | rows.from_sighting(seen)
            for entity, seen in sightings.items()
        ],
    )


def keep(reader: Reader, kept: Iterable[Note]) -> None:
    for note in kept:
        threads.add_note(reader.session, reader.tenant, note)


def recount(session: Session, charge_id: str, *, counts: bool) -> None:
    totals.recount(session, charge_id, counts=counts)


def close_escalation(session: Session, escalated: Verdict, entity: str) -> None:
    threads.close_escalation(session, escalated, entity)


def keep_output(session: Session, effect_id: str, report: Report) -> None:
    """Add the tool's own result to an effect that an acknowledgement settled before it."""
    session.run(_SET_EFFECT, effect_id=effect_id, **_told(report))


def _append_record(reader: Reader, record: Record) -> Record:
    row = rows.from_record(record, reader.heads[record.entity])
    if reader.session.dialect == "sqlite":
        position = reader.session.run(_INSERT[schema.records], **row).lastrowid
    else:
        position = reader.session.scalar(_APPEND, **row)
    reader.heads[record.entity] = row["hash"]
    # Nobody else has seen the record yet, and a copy would cost more than its insert.
    object.__setattr__(record, "position", position)
    return record


def _retotal(reader: Reader, changed: list[Entity]) -> None:
    session, tenant = reader.session, reader.tenant
    while reader.tallied:
        (machine, shape), found = reader.tallied.popitem()
        totals.start_keeping(session, tenant, machine, shape, found)
        reader.shapes(machine).append(shape)
    for machine in {entity.machine for entity in changed}:
        for shape in () if machine.startswith(GATE_PREFIX) else reader.shapes(machine):
            new = [(entity, 1) for entity in changed if entity.machine == machine]
            old = [(was, -1) for entity, _ in new if (was := reader.before[entity.name])]
            totals.adjust(session, tenant, machine, shape, totals.tallied(shape, old + new))


def _index(session: Session, records: list[Record]) -> None:
    session.run_many(
        _ADD_EDGE,
        [
            {"on": on, "dependent_id": r.id, "tenant": r.tenant, "dependent": r.entity}
            for r in records
            for on in r.depends_on
        ],
    )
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
    edges = [{"record_id": on, "dependent_id": r.id} for r in gone for on in r.depends_on]
    session.run_many(_DROP_EDGE, edges)
    session.run_many(_FREE_KEY, [{"tenant": r.tenant, "key": key} for r in gone for key in r.once])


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
        lease_until=lease_end() if intent.owner else 0.0,
        staged_at=position,
        policy=intent.policy,
        scopes=dumps(sorted(intent.scopes)),
        after_id=effect.after,
        undoes=effect.undoes,
        contract=effect.contract,
        checks=0,
        not_before=0.0,
    )
    session.run_many(
        _INSERT[schema.holds],
        [{"tenant": effect.tenant, "scope": s, "effect_id": effect.id} for s in intent.scopes],
    )


def _settle(session: Session, effect: Effect, report: Report, position: int) -> None:
    settled_at = position if report.ending in ("done", "failed") else None
    values: rows.Values = {"status": report.ending, "error": report.error, "settled_at": settled_at}
    if report.attempts:
        values |= {"attempts": report.attempts, "not_before": next_try(report.attempts - 1)}
    elif report.ending == "staged":
        values |= {"attempts": 0, "checks": 0, "not_before": 0.0}
    if report.owner and not report.lingers:
        values |= {"lease_until": 0.0, "owner": report.owner}
    session.run(_SET_EFFECT, effect_id=effect.id, **values, **_told(report))
    if "failed" in (effect.status, report.ending):
        recount(session, effect.id, counts=report.ending != "failed")
    if effect.settled != (settled_at is not None):
        # A contradiction reopens an effect, which then holds its scopes again.
        statement = _INSERT[schema.holds] if effect.settled else _RELEASE
        session.run_many(statement, effect_holds(session, effect.id))


def _told(report: Report) -> rows.Values:
    output = None if report.output is None else dumps(report.output)
    return {"result": report.result, "output": output}

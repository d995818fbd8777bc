"""The write side: appends a verdict and its records, and keeps every index beside them in step."""

from collections.abc import Iterable, Mapping, Sequence

from sqlalchemy import bindparam, delete, insert, select, update

from mnemo_agents.model.change import Change, Intent
from mnemo_agents.model.conversation import Note, Sighting
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import EFFECT, GATE_PREFIX
from mnemo_agents.model.record import Projection, Record
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import agenda, rows, schema, threads, totals
from mnemo_agents.store.leases import lease_end, next_try
from mnemo_agents.store.reader import Reader, effect_holds
from mnemo_agents.store.session import Prepared, Session, matching, upsert

_PLAIN_KINDS = ("proposal", "call", "outcome")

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
    """Write a change in the reader's transaction, and give its verdict as it will read back."""
    session = reader.session
    verdict = change.verdict
    if reader.peeked:
        reader.confirm_peek([projection.entity.name for projection in change.projections])
    # Asked before any write, which might make the session forget the answer.
    is_watched = bool(change.altered) and reader.uses(schema.watches)

    # The records, and the caches of them.
    written: dict[str, Record] = {}
    linked = []
    position = 0
    for record in verdict.records:
        position = _append_record(reader, record)
        written[record.id] = rows.with_position(record, position)
        if record.depends_on or record.once:
            linked.append(record)
    for projection in change.projections:
        _store_projection(reader, projection)
    _update_totals(reader, change.projections)
    if change.withdrawn:
        _unindex(session, change)
    if linked:
        _index(session, linked)

    # What the call rules need.
    for charge in change.charges:
        totals.add_charge(session, reader.tenant, charge, verdict.time)
    while reader.counters_ahead:
        totals.mark_clock(session, reader.tenant, reader.counters_ahead.pop(), verdict.time)
    if verdict.thread is not None and change.sightings:
        remember(reader, verdict.thread, change.sightings)

    # The outbox, and the watchers' agenda.
    for intent in change.intents:
        _stage(session, intent, verdict, written[intent.effect.id].position)
    for effect, report in change.settles:
        _settle(session, effect, report, position)
    if is_watched:
        news = [record for record in written.values() if record.entity in change.altered]
        agenda.signal(session, reader.tenant, news, change.quiet)
    for item in change.agendas:
        agenda.reschedule(session, item)

    # The verdict.
    row = rows.from_verdict(verdict, change.digest, change.origin)
    session.run(_INSERT[schema.verdicts], row)
    session.verdict_id = verdict.id
    if change.escalations or verdict.outcome == "escalated":
        threads.update_escalations(session, verdict, change.digest, change.escalations)

    # The usual verdict reads back as it was written, which spares parsing its row.
    if not verdict.reasons and verdict.kind in _PLAIN_KINDS and len(written) <= 1:
        return rows.with_records(verdict, tuple(written.values()))
    return rows.to_verdict(row, list(written.values()))


def remember(reader: Reader, thread: str, sightings: Mapping[str, Sighting]) -> None:
    """Store what a thread has seen of each of these entities."""
    seen = [
        {"tenant": reader.tenant, "thread": thread, "entity": entity} | rows.from_sighting(sighting)
        for entity, sighting in sightings.items()
    ]
    reader.session.run_many(upsert(schema.sightings, reader.session.dialect), seen)


def keep(reader: Reader, kept: Iterable[Note]) -> None:
    """Store notes of the tenant's threads."""
    for note in kept:
        threads.add_note(reader.session, reader.tenant, note)


def recount(session: Session, charge_id: str, *, counts: bool) -> None:
    """Take back the charges of a call that has failed, or restore them if it has not after all."""
    totals.recount(session, charge_id, counts=counts)


def close_escalation(session: Session, escalated: Verdict, entity: str) -> None:
    """Mark an escalation as decided. `entity` is where the decision is logged."""
    threads.close_escalation(session, escalated, entity)


def keep_output(session: Session, effect_id: str, report: Report) -> None:
    """Add the tool's own result to an effect that an acknowledgement settled before it."""
    session.run(_SET_EFFECT, effect_id=effect_id, **rows.from_report(report))


def _append_record(reader: Reader, record: Record) -> int:
    """Link a record to its entity's chain and insert it. The database gives its position."""
    session = reader.session
    row = rows.from_record(record, reader.heads[record.entity])
    if session.dialect == "sqlite":
        position = session.run(_INSERT[schema.records], row).lastrowid
    else:
        position = session.scalar(_APPEND, **row)
    reader.heads[record.entity] = row["hash"]
    return int(position)


def _store_projection(reader: Reader, projection: Projection) -> None:
    """Write an entity's effective state, with the hash at the end of its chain."""
    entity = projection.entity
    if entity.machine == EFFECT:
        # It is read from its records: see `rows.fold_outcomes`.
        return
    old = reader.before[entity.name]
    # Leaving the state out of the update spares its index a write.
    unchanged = ("machine", "state") if old and old.state == entity.state else ()
    row = rows.from_projection(projection, reader.tenant, reader.heads[entity.name])
    reader.session.run(upsert(schema.entities, reader.session.dialect, unchanged), row)


def _update_totals(reader: Reader, changed: Sequence[Projection]) -> None:
    """Start keeping the totals that rules have newly asked for, and bring all up to date."""
    session = reader.session
    while reader.tallied:
        (machine, shape), found = reader.tallied.popitem()
        totals.start_keeping(session, reader.tenant, machine, shape, found)
        reader.shapes(machine).append(shape)

    # By machine: each entity is taken away as it was, and added as it is.
    changes: dict[str, list[tuple[Entity, int]]] = {}
    for projection in changed:
        entity = projection.entity
        if entity.machine.startswith(GATE_PREFIX) or not reader.shapes(entity.machine):
            continue
        signed = changes.setdefault(entity.machine, [])
        if old := reader.before[entity.name]:
            signed.append((old, -1))
        signed.append((entity, 1))
    for machine, signed in changes.items():
        for shape in reader.shapes(machine):
            totals.adjust(session, reader.tenant, machine, shape, totals.tallied(shape, signed))


def _index(session: Session, records: list[Record]) -> None:
    """Store the dependencies and the business keys of new records."""
    edges = []
    keys = []
    for record in records:
        dependent = {"dependent_id": record.id, "tenant": record.tenant, "dependent": record.entity}
        for base in record.depends_on:
            edges.append({"on": base, **dependent})
        for key in record.once:
            keys.append({"tenant": record.tenant, "key": key, "record_id": record.id})
    session.run_many(_ADD_EDGE, edges)
    session.run_many(_INSERT[schema.business_keys], keys)


def _unindex(session: Session, change: Change) -> None:
    """Mark the records that a change withdraws, and drop their dependencies and business keys."""
    withdrawals = []
    edges = []
    keys = []
    for record, by_id in change.withdrawn:
        withdrawals.append({"record_id": record.id, "by_id": by_id})
        for base in record.depends_on:
            edges.append({"record_id": base, "dependent_id": record.id})
        for key in record.once:
            keys.append({"tenant": record.tenant, "key": key})
    session.run_many(_INSERT[schema.withdrawals], withdrawals)
    session.run_many(_DROP_EDGE, edges)
    session.run_many(_FREE_KEY, keys)


def _stage(session: Session, intent: Intent, verdict: Verdict, position: int) -> None:
    """Put an effect in the outbox, and hold its scopes. `position` is its record's."""
    effect = intent.effect
    session.run(
        _INSERT[schema.effects],
        id=effect.id,
        tenant=effect.tenant,
        entity=effect.entity,
        **rows.from_intent(intent, verdict),
        thread=effect.thread,
        status=effect.status,
        attempts=effect.attempts,
        owner=intent.owner,
        lease_until=lease_end() if intent.owner else 0.0,
        staged_at=position,
        policy=intent.policy,
        after_id=effect.after,
        undoes=effect.undoes,
        contract=effect.contract,
        checks=0,
        not_before=0.0,
    )
    holds = [
        {"tenant": effect.tenant, "scope": scope, "effect_id": effect.id} for scope in intent.scopes
    ]
    session.run_many(_INSERT[schema.holds], holds)


def _settle(session: Session, effect: Effect, report: Report, position: int) -> None:
    """Store how an effect has ended, and bring its charges and its holds into line with that."""
    settled_at = position if report.ending in ("done", "failed") else None
    values: rows.Values = {"status": report.ending, "error": report.error, "settled_at": settled_at}
    if report.attempts:
        values |= {"attempts": report.attempts, "not_before": next_try(report.attempts - 1)}
    elif report.ending == "staged":
        values |= {"attempts": 0, "checks": 0, "not_before": 0.0}
    if settled_at is not None:
        values["not_before"] = 0.0
    if report.owner and not report.lingers:
        values |= {"lease_until": 0.0, "owner": report.owner}
    session.run(_SET_EFFECT, effect_id=effect.id, **values, **rows.from_report(report))
    if "failed" in (effect.status, report.ending):
        recount(session, effect.id, counts=report.ending != "failed")
    if effect.settled != (settled_at is not None):
        # A contradiction reopens an effect, which then holds its scopes again.
        statement = _INSERT[schema.holds] if effect.settled else _RELEASE
        session.run_many(statement, effect_holds(session, effect.id))

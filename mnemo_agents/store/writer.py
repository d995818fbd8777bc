"""The write side: appends a verdict and its records, and keeps every index beside them in step."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from sqlalchemy import bindparam, delete, insert, select, update

from mnemo_agents.model.approval import Escalation
from mnemo_agents.model.change import Change, Intent
from mnemo_agents.model.conversation import Note, Sighting
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import EFFECT, GATE_PREFIX
from mnemo_agents.model.record import Projection, Record
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import agenda, escalations, locks, mentions, rows, schema, threads, totals
from mnemo_agents.store.leases import lease_end, next_try
from mnemo_agents.store.reader import Reader, effect_holds
from mnemo_agents.store.session import Prepared, Session, matching, position_of, upsert

_PLAIN_KINDS = ("proposal", "call", "outcome")

_INSERT = {table: Prepared(insert(table).inline()) for table in schema.metadata.tables.values()}
_STAGE = Prepared(insert(schema.effects).inline().values(staged_at=position_of("record_id")))
_FREE_KEY = Prepared(
    delete(schema.business_keys).where(*matching(schema.business_keys, "tenant", "key"))
)
_DROP_ENTITY = Prepared(
    delete(schema.entities).where(*matching(schema.entities, "tenant", "entity"))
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
_SETTLE = Prepared(_SET_EFFECT.statement.values(settled_at=position_of("settled_by")))


def append(reader: Reader, change: Change, *, is_last: bool = False) -> Verdict:
    """Write a change in the reader's transaction, and give its verdict as it will read back.

    If it `is_last`, nothing more may be written, and the commit may go with it.
    """
    session = reader.session
    verdict = change.verdict
    if session.takes_locks:
        _lock_for(session, change)
    # Asked before any write, which might make the session forget the answer.
    is_watched = bool(change.altered) and reader.uses(schema.watches)

    # The records, and the caches of them.
    positions = [_append_record(reader, record) for record in verdict.records]
    linked = [record for record in verdict.records if record.depends_on or record.once]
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
        _stage(session, intent, verdict)
    for effect, report in change.settles:
        _settle(session, effect, report, verdict.records[-1].id)
    if is_watched:
        news = [record for record in verdict.records if record.entity in change.altered]
        agenda.signal(session, reader.tenant, news, change.quiet)
    for item in change.agendas:
        agenda.reschedule(session, item)

    # The verdict.
    row = rows.from_verdict(verdict, change.digest, change.origin)
    session.run(_INSERT[schema.verdicts], row)
    session.verdict_id = verdict.id
    if change.mentions:
        mentions.add(session, verdict.tenant, verdict.id, change.mentions)
    if change.escalations or change.takes_over or verdict.outcome == "escalated":
        escalations.update_escalations(session, change)

    if is_last:
        session.commit_early()
    written = [
        rows.with_position(record, position())
        for record, position in zip(verdict.records, positions, strict=True)
    ]
    # The usual verdict reads back as it was written, which spares parsing its row.
    if not verdict.reasons and verdict.kind in _PLAIN_KINDS and len(written) <= 1:
        return rows.with_records(verdict, tuple(written))
    return rows.to_verdict(row, written)


def _lock_for(session: Session, change: Change) -> None:
    """Lock what a change adds to the log, and to the indexes of its records."""
    verdict = change.verdict
    tenant = verdict.tenant
    is_escalation = change.escalations or verdict.outcome == "escalated"
    session.lock(locks.key, tenant, verdict.kind, verdict.key or ("" if is_escalation else None))
    if verdict.thread is not None:
        session.lock(locks.thread, verdict.thread, False)
    withdrawn = [record for record, _ in change.withdrawn]
    for record in withdrawn:
        session.lock(locks.record, record.id, True)
        session.lock(locks.group, tenant, record.group, False)
    for record in verdict.records:
        if record.group != verdict.id:
            session.lock(locks.group, tenant, record.group, False)
        if record.event_id is not None:
            session.lock(locks.event, tenant, record.event_id, False)
    for record in (*verdict.records, *withdrawn):
        session.lock(locks.entity_write, tenant, record.entity)
        for base in record.depends_on:
            session.lock(locks.dependencies, tenant, False)
            session.lock(locks.record, base, False)
        for business_key in record.once:
            session.lock(locks.business_key, tenant, business_key)


def remember(reader: Reader, thread: str, sightings: Mapping[str, Sighting]) -> None:
    """Store what a thread has seen of each of these entities."""
    for entity in sightings:
        reader.session.lock(locks.sighting, reader.tenant, thread, entity)
    seen = [
        {"tenant": reader.tenant, "thread": thread, "entity": entity} | rows.from_sighting(sighting)
        for entity, sighting in sightings.items()
    ]
    reader.session.run_many(upsert(schema.sightings, reader.session.dialect), seen)


def keep(reader: Reader, kept: Iterable[Note]) -> None:
    """Store notes of the tenant's threads."""
    for note in kept:
        threads.add_note(reader.session, reader.tenant, note)


def lock_memory(session: Session, thread: str) -> None:
    """Keep a thread's other writers out, ahead of a verdict whose note adds to its memory.

    A later value replaces an earlier one, so such notes must stand in the order of their verdicts.
    """
    session.lock(locks.thread, thread, True)


def recount(session: Session, charge_id: str, *, counts: bool) -> None:
    """Take back the charges of a call that has failed, or restore them if it has not after all."""
    totals.recount(session, charge_id, counts=counts)


def close_escalation(
    session: Session,
    escalated: Verdict,
    escalation: Escalation,
    *,
    is_to_run: bool = False,
    resumes: bool,
) -> None:
    """Mark an escalation as decided, or as expired."""
    escalations.close_escalation(
        session, escalated, escalation, is_to_run=is_to_run, resumes=resumes
    )


def keep_output(session: Session, effect_id: str, report: Report) -> None:
    """Add the tool's own result to an effect that an acknowledgement settled before it."""
    session.run(_SET_EFFECT, effect_id=effect_id, **rows.from_report(report))


def _append_record(reader: Reader, record: Record) -> Callable[[], int]:
    """Link a record to its entity's chain and insert it. The database gives its position."""
    row = rows.from_record(record, reader.heads[record.entity])
    reader.heads[record.entity] = row["hash"]
    return reader.session.append(_INSERT[schema.records], row)


def _store_projection(reader: Reader, projection: Projection) -> None:
    """Write an entity's effective state, with the hash at the end of its chain."""
    entity = projection.entity
    if entity.machine == EFFECT:
        # It is read from its records: see `rows.fold_outcomes`.
        return
    if entity.name in reader.found_erased:
        # It is written under its own name again, and its chain goes on from the erased records.
        pseudonym = reader.pseudonyms.entity(entity.name)
        reader.session.run(_DROP_ENTITY, tenant=reader.tenant, entity=pseudonym)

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
            difference = totals.tallied(shape, signed, reader.pseudonyms)
            totals.adjust(session, reader.tenant, machine, shape, difference)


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


def _stage(session: Session, intent: Intent, verdict: Verdict) -> None:
    """Put an effect in the outbox, and hold its scopes."""
    effect = intent.effect
    for scope in intent.scopes:
        session.lock(locks.holds_write, effect.tenant, scope)
    session.run(
        _STAGE,
        id=effect.id,
        tenant=effect.tenant,
        entity=effect.entity,
        **rows.from_intent(intent, verdict),
        thread=effect.thread,
        status=effect.status,
        attempts=effect.attempts,
        owner=intent.owner,
        lease_until=lease_end() if intent.owner else 0.0,
        record_id=effect.id,
        policy=intent.policy,
        after_id=effect.after,
        undoes=effect.undoes,
        contract=effect.contract,
        is_operators=1 if intent.is_operators else None,
        checks=0,
        not_before=0.0,
    )
    holds = [
        {"tenant": effect.tenant, "scope": scope, "effect_id": effect.id} for scope in intent.scopes
    ]
    session.run_many(_INSERT[schema.holds], holds)


def _settle(session: Session, effect: Effect, report: Report, record_id: str) -> None:
    """Store how an effect has ended, and bring its charges and its holds into line with that.

    `record_id` names the last record of the commit, as of which it is settled.
    """
    is_settled = report.ending in ("done", "failed")
    session.lock(locks.effect, effect.id)
    if effect.thread is not None:
        session.lock(locks.thread, effect.thread, False)
    holds = effect_holds(session, effect.id) if effect.settled != is_settled else []
    for hold in holds:
        access = locks.holds_release if is_settled else locks.holds_write
        session.lock(access, effect.tenant, hold["scope"])

    values: rows.Values = {"status": report.ending, "error": report.error}
    values["settled_by"] = record_id if is_settled else None
    if report.attempts:
        values |= {"attempts": report.attempts, "not_before": next_try(report.attempts - 1)}
    elif report.ending == "staged":
        values |= {"attempts": 0, "checks": 0, "not_before": 0.0}
    if is_settled:
        values["not_before"] = 0.0
    if report.owner and not report.lingers:
        values |= {"lease_until": 0.0, "owner": report.owner}
    session.run(_SETTLE, effect_id=effect.id, **values, **rows.from_report(report))
    if "failed" in (effect.status, report.ending):
        recount(session, effect.id, counts=report.ending != "failed")
    # A contradiction reopens an effect, which then holds its scopes again.
    session.run_many(_INSERT[schema.holds] if effect.settled else _RELEASE, holds)

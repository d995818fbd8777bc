"""Drops the verdicts that `aged.py` has found, with all that belongs to them.

A record outlasts its verdict for as long as it is part of the present. It can then no longer be
withdrawn, so whatever it has overwritten can go.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from decimal import Decimal
from itertools import groupby

from sqlalchemy import exists, select

from mnemo_agents.model.change import Mention
from mnemo_agents.model.contract import CLOSED
from mnemo_agents.model.entity import EXACT
from mnemo_agents.model.names import APPROVAL, CALLS, CONTRACT, EFFECT, machine_of
from mnemo_agents.model.record import Projection, slots_written
from mnemo_agents.store import mentions, rows, schema
from mnemo_agents.store.forgetting import bulk
from mnemo_agents.store.forgetting.aged import Aged
from mnemo_agents.store.forgetting.bulk import StoredRow, of_tenant, rows_in, rows_matching
from mnemo_agents.store.forgetting.remains import Remains, has_effect
from mnemo_agents.store.schema import charges, dependencies, entities, notes, records, verdicts
from mnemo_agents.store.session import Session

# The id of a charge whose call is pruned, and that can therefore never be taken back.
_FINAL = ""

_WITH_THEIR_FATE = select(
    records,
    exists().where(verdicts.c.id == schema.verdict_id_of(records.c.id)).label("has_verdict"),
    exists().where(dependencies.c.record_id == records.c.id).label("has_dependents"),
    select(schema.withdrawals.c.by_id)
    .where(schema.withdrawals.c.record_id == records.c.id)
    .scalar_subquery()
    .label("withdrawn_by"),
)


def drop(session: Session, aged: Aged) -> int:
    """Drop one tenant's part of a batch, and say how many records have gone with it."""
    remains = Remains(session, aged.tenant)
    ids = [row.id for row in aged.verdicts]
    mentioned = rows_in(session, select(schema.mentions), schema.mentions.c.verdict_id, ids)

    for row in aged.verdicts:
        if row.key is not None and row.kind != "approval" and has_effect(row):
            remains.of_key(row.kind, row.key)
    remains.of_escalations(aged.escalations)
    remains.of_events(aged.records)
    _drop_notes_of_calls(session, aged, remains)
    _merge_charges(session, aged)

    bulk.remove_in(session, schema.effects.c.id, aged.effects)
    bulk.remove_in(session, schema.questions.c.verdict_id, ids)
    with bulk.permit(session, "pruning"):
        bulk.remove_in(session, verdicts.c.id, ids)
        dropped = _drop_records(session, aged, remains)

    _update_mentions(session, aged, mentioned, dropped)
    threads = {row.thread for row in aged.verdicts if row.thread}
    threads.update(row.name for row in mentioned if row.kind == "thread")
    _drop_idle_threads(session, aged.tenant, threads, remains)
    remains.store()
    return len(dropped)


def _drop_notes_of_calls(session: Session, aged: Aged, remains: Remains) -> None:
    """Drop what was noted of each call's result. What it remembers lasts as long as its thread."""
    calls = [row for row in aged.verdicts if row.kind == "call" and row.outcome == "admitted"]
    own = [
        (notes.c.tenant == aged.tenant) & (notes.c.thread == row.thread) & (notes.c.key == row.key)
        for row in calls
        if row.thread
    ]
    found = rows_matching(session, select(notes), own)
    remains.of_calls(aged.verdicts, aged.effects, found)

    bulk.remove(session, notes, (note for note in found if not note.memory))
    for note in found:
        if note.memory:
            bulk.change(session, notes, note, result=None, tokens=None)


def _merge_charges(session: Session, aged: Aged) -> None:
    """Make one charge of each run of those whose calls are pruned. No running total changes."""
    last_ticks: dict[str, int] = {}
    for charge in aged.charges:
        last_ticks[charge.counter] = max(charge.tick, last_ticks.get(charge.counter, charge.tick))
    spans = [
        (charges.c.tenant == aged.tenant)
        & (charges.c.counter == counter)
        & (charges.c.tick <= tick)
        for counter, tick in last_ticks.items()
    ]
    found = rows_matching(session, select(charges), spans)
    found.sort(key=lambda row: (row.counter, row.tick))

    final = {_FINAL, *(charge.id for charge in aged.charges)}
    for (_, is_final), group in groupby(found, key=lambda row: (row.counter, row.id in final)):
        if not is_final:
            continue
        *earlier, last = run = list(group)
        amount = Decimal(0)
        for charge in run:
            amount = EXACT.fma(Decimal(charge.amount), charge.counts, amount)
        bulk.remove(session, charges, earlier)
        bulk.change(session, charges, last, id=_FINAL, amount=str(amount), counts=1)


def _drop_records(session: Session, aged: Aged, remains: Remains) -> list[StoredRow]:
    """Drop the records, of this batch or an earlier one, that the present no longer rests on."""
    dropped = [row for row in aged.records if machine_of(row.entity) == EFFECT]
    last_versions: dict[str, int] = {}
    for row in aged.records:
        if machine_of(row.entity) != EFFECT:
            last_versions[row.entity] = max(row.version, last_versions.get(row.entity, 0))

    spans = [
        (records.c.tenant == aged.tenant) & (records.c.entity == name) & (records.c.version <= last)
        for name, last in last_versions.items()
    ]
    chains = defaultdict(list)
    for row in sorted(rows_matching(session, _WITH_THEIR_FATE, spans), key=lambda row: row.version):
        chains[row.entity].append(row)

    ended = []
    for row in rows_in(session, of_tenant(entities, aged.tenant), entities.c.entity, chains):
        chain = chains[row.entity]
        if _is_over(row, chain):
            ended.append(row)
            dropped += chain
        else:
            dropped += _outdated(chain, rows.to_projection(row))

    remains.of_business_keys(dropped)
    _unindex(session, aged.tenant, dropped, ended)
    bulk.remove(session, entities, ended)
    bulk.remove_in(session, records.c.id, (row.id for row in dropped))
    return dropped


def _is_over(entity: StoredRow, chain: Sequence[StoredRow]) -> bool:
    """Whether an entity is the gate's own note of something that is wholly in the pruned past."""
    is_closed = entity.machine == CONTRACT and entity.state in CLOSED
    if not (is_closed or entity.machine in (CALLS, APPROVAL)):
        return False
    is_needed = any(row.has_verdict or row.has_dependents for row in chain)
    return chain[-1].version == entity.version and not is_needed


def _outdated(chain: Sequence[StoredRow], present: Projection) -> list[StoredRow]:
    """The records, among an entity's first, that no field has now and no withdrawal can restore."""
    by_id = {row.id: row for row in chain}
    pinned = {present.entity.version, *present.touches.values()}
    # The slots that a record which can never be withdrawn has written, further up the chain.
    overwritten: set[str] = set()
    outdated: dict[str, StoredRow] = {}
    for row in reversed(chain):
        if row.has_verdict:
            continue
        slots = set(slots_written(rows.to_record(row)))
        withdrawal = by_id.get(row.withdrawn_by)
        if row.kind in ("compensation", "supersession"):
            is_outdated = True
        elif withdrawal and not withdrawal.has_verdict and withdrawal.version == row.version + 1:
            is_outdated = True  # nothing was ever built on it
        else:
            is_outdated = slots <= overwritten
        if is_outdated and row.version not in pinned and not row.has_dependents:
            outdated[row.id] = row
        if row.withdrawn_by is None and row.kind not in ("compensation", "supersession"):
            overwritten |= slots

    # A withdrawal stays for as long as its target does, or that would seem to be effective.
    for row in chain:
        if row.id not in outdated:
            outdated.pop(row.withdrawn_by, None)
    return list(outdated.values())


def _unindex(
    session: Session, tenant: str, dropped: Collection[StoredRow], ended: Collection[StoredRow]
) -> None:
    """Remove what the indexes have of these records, and of these contracts."""
    bulk.remove_in(session, schema.withdrawals.c.record_id, (row.id for row in dropped))
    own = [
        (dependencies.c.record_id == base) & (dependencies.c.dependent_id == row.id)
        for row in dropped
        for base in rows.to_record(row).depends_on
    ]
    bulk.remove(session, dependencies, rows_matching(session, select(dependencies), own))

    contracts, remedies = schema.contracts, schema.remedies
    names = (row.entity.partition(":")[2] for row in ended if row.machine == CONTRACT)
    closed = rows_in(session, of_tenant(contracts, tenant), contracts.c.name, names)
    bulk.remove(session, contracts, closed)
    is_pruned = ~exists().where(verdicts.c.id == remedies.c.verdict_id)
    query = of_tenant(remedies, tenant).where(is_pruned)
    tried = rows_in(session, query, remedies.c.signature, (row.signature for row in closed))
    bulk.remove(session, remedies, tried)


def _update_mentions(
    session: Session, aged: Aged, mentioned: Collection[StoredRow], dropped: Collection[StoredRow]
) -> None:
    """See that an erasure still finds the records that outlast their verdicts, and nothing else."""
    ids = {row.id for row in aged.verdicts} | {bulk.verdict_id(row.id) for row in dropped}
    outlasting = {bulk.verdict_id(row.id) for row in bulk.records_of(session, ids)}
    bulk.remove_in(session, schema.mentions.c.verdict_id, ids - outlasting)
    bulk.remove(
        session,
        schema.mentions,
        (r for r in mentioned if r.kind not in ("thread", "caller", "effect")),
    )

    for row in aged.verdicts:
        if row.id in outlasting:
            whose = [Mention("thread", row.thread), Mention("caller", row.caller)]
            mentions.add(session, aged.tenant, row.id, (one for one in whose if one.name))


def _drop_idle_threads(
    session: Session, tenant: str, threads: Collection[str], remains: Remains
) -> None:
    """Drop the notes and the sightings of those of these threads that have no verdict left."""
    mentioned = schema.mentions
    with_calls = select(verdicts.c.thread).distinct().where(verdicts.c.tenant == tenant)
    with_plans = select(mentioned.c.name).distinct().filter_by(tenant=tenant, kind="thread")
    with_plans = with_plans.where(exists().where(verdicts.c.id == mentioned.c.verdict_id))
    idle = set(threads)
    idle -= {row.thread for row in rows_in(session, with_calls, verdicts.c.thread, idle)}
    idle -= {row.name for row in rows_in(session, with_plans, mentioned.c.name, idle)}

    remains.of_notes(rows_in(session, of_tenant(notes, tenant), notes.c.thread, idle))
    seen = of_tenant(schema.sightings, tenant)
    remains.of_sightings(rows_in(session, seen, schema.sightings.c.thread, idle))

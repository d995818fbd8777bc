"""The workers' agenda: which effects and contracts are due, and who holds each.

It is an index, so that no worker scans them all. A claim changes nothing that is true, so it is
not logged.
"""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import Row, bindparam, delete, exists, insert, select, union_all, update

from mnemo_agents.model.contract import Agenda, Contract
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.names import enclosing_scopes, machine_of
from mnemo_agents.model.record import Record
from mnemo_agents.store import locks, rows
from mnemo_agents.store.leases import is_abandoned, lease_end, next_try
from mnemo_agents.store.schema import (
    EFFECT_COLUMNS,
    contracts,
    effects,
    records,
    remedies,
    signals,
    watches,
)
from mnemo_agents.store.session import (
    Prepared,
    Session,
    chunks,
    matching,
    numbered,
    one_of,
    position_of,
    upsert,
)

# Effects

_SET_EFFECT = Prepared(update(effects).where(effects.c.id == bindparam("effect_id")))
_SET_RUNNING_EFFECT = Prepared(
    _SET_EFFECT.statement.where(
        effects.c.owner == bindparam("holder"), effects.c.status == "running"
    )
)
_SET_LEASED_EFFECT = Prepared(
    _SET_EFFECT.statement.where(effects.c.owner == bindparam("holder"), effects.c.lease_until > 0)
)
_EFFECT = Prepared(select(*EFFECT_COLUMNS).where(*matching(effects, "id")))
_earlier = effects.alias("earlier")
_DUE = Prepared(
    select(*EFFECT_COLUMNS).where(
        effects.c.settled_at.is_(None),
        effects.c.status != "paused",
        effects.c.status != "dead",
        effects.c.not_before <= bindparam("now"),
        *matching(effects, "policy"),
        ~exists().where(_earlier.c.id == effects.c.after_id, _earlier.c.settled_at.is_(None)),
    )
)
# The tenant is compared in a way that no index serves, so only the unsettled are scanned.
_DUE_IN = Prepared(_DUE.statement.where(effects.c.tenant + "" == bindparam("tenant")))
_RUNNING = Prepared(
    select(*EFFECT_COLUMNS).where(effects.c.settled_at.is_(None), effects.c.status == "running")
)
_UNDOS = Prepared(
    select(*EFFECT_COLUMNS, records.c.thread.label("of_thread"))
    .join_from(effects, records, records.c.id == effects.c.undoes)
    .where(effects.c.settled_at.is_(None))
)


class PendingUndo(NamedTuple):
    """An unsettled undo, the thread of the call that it undoes, and the scopes that it holds."""

    effect: Effect
    thread: str | None
    scopes: Sequence[str]


def take(session: Session, effect: Effect, owner: str) -> Effect:
    """Claim an effect that was read in this same transaction."""
    session.lock(locks.effect, effect.id)
    # Resuming a paused tool continues its attempt, so its failure is still definite.
    attempts = effect.attempts if effect.status == "paused" else effect.attempts + 1
    claim = {"status": "running", "owner": owner, "lease_until": lease_end(), "attempts": attempts}
    session.run(_SET_EFFECT, effect_id=effect.id, **claim)
    return replace(effect, status="running", attempts=attempts)


def renew_effect(session: Session, effect_id: str, owner: str) -> None:
    """Extend the lease on an effect, if `owner` still has it."""
    session.run(_SET_LEASED_EFFECT, effect_id=effect_id, holder=owner, lease_until=lease_end())


def due_effects(session: Session, policy: str, tenant: str | None) -> list[tuple[Effect, int]]:
    """The effects that a worker may act on now, oldest first, with how often each was checked."""
    query = _DUE if tenant is None else _DUE_IN
    found = session.all(query, **_where(policy, tenant), now=time.time())
    due = sorted(filter(_is_free, found), key=lambda row: row.staged_at)
    return [(rows.to_effect(row), row.checks) for row in due]


def abandoned_effects(session: Session) -> list[Effect]:
    """The effects that are marked as running, and whose process has died."""
    return [rows.to_effect(row) for row in session.all(_RUNNING) if _is_free(row)]


def unsettled_undos(session: Session) -> list[PendingUndo]:
    """Every undo that has yet to be settled, in the order of their staging."""
    found = sorted(session.all(_UNDOS), key=lambda row: row.staged_at)
    return [PendingUndo(rows.to_effect(row), row.of_thread, rows.to_scopes(row)) for row in found]


def is_operators(session: Session, effect_id: str) -> bool:
    """Whether an effect is part of an operator's undo."""
    row = session.one(_EFFECT, id=effect_id)
    return bool(row and row.is_operators)


def is_due(session: Session, effect: Effect, checks: int) -> bool:
    """Whether no other worker has acted on the effect since it was found due."""
    session.lock(locks.effect, effect.id)
    row = session.one(_EFFECT, id=effect.id)
    return bool(row and _is_free(row) and row.checks == checks and rows.to_effect(row) == effect)


def postpone(session: Session, effect_id: str, checks: int) -> None:
    """Count one more check of an effect, and put the next one off."""
    session.lock(locks.effect, effect_id)
    session.run(_SET_EFFECT, effect_id=effect_id, checks=checks + 1, not_before=next_try(checks))


def _is_free(row: Row[Any]) -> bool:
    """Whether no living process holds this effect or contract."""
    return row.owner is None or is_abandoned(row.owner, row.lease_until)


def pause(session: Session, effect_id: str, owner: str, attempts: int) -> None:
    """Mark an effect as waiting for an answer, if `owner` is still running it."""
    session.lock(locks.effect, effect_id)
    session.run(
        _SET_RUNNING_EFFECT, effect_id=effect_id, holder=owner, status="paused", attempts=attempts
    )


def is_marked_running(session: Session, effect_id: str) -> bool:
    """Whether the effect's row says that it runs, even if its process has died."""
    session.lock(locks.effect, effect_id)
    row = session.one(_EFFECT, id=effect_id)
    return row is not None and row.status == "running"


# Contracts

# How many due contracts a worker looks through for one that no other worker holds.
_LOOKAHEAD = 200

_PENDING = Prepared(
    select(signals.c.record_id)
    .where(*matching(signals, "tenant", "contract"))
    .order_by(signals.c.position)
)
_THE_CONTRACT = (
    contracts.c.tenant == bindparam("of_tenant"),
    contracts.c.name == bindparam("contract"),
)
_SET_CONTRACT = Prepared(update(contracts).where(*_THE_CONTRACT))
_SET_LEASED_CONTRACT = Prepared(
    _SET_CONTRACT.statement.where(contracts.c.owner == bindparam("holder"))
)
_LEASE = Prepared(select(contracts.c.owner, contracts.c.lease_until).where(*_THE_CONTRACT))
_SIGNAL = Prepared(insert(signals).inline().values(position=position_of("of")))
_WATCHED = Prepared(select(watches.c.subject).where(*matching(watches, "tenant", "contract")))
_WATCH = Prepared(insert(watches).inline())
_UNWATCH = Prepared(delete(watches).where(*matching(watches, "tenant", "contract")))
_FORGET = Prepared(delete(signals).where(*matching(signals, "tenant", "contract")))
_ABSORB = Prepared(_FORGET.statement.where(*matching(signals, "record_id")))
_REMEDY = Prepared(insert(remedies).inline())
_REMEDIES = Prepared(
    select(remedies.c.verdict_id)
    .where(*matching(remedies, "tenant", "signature"))
    .order_by(remedies.c.verdict_id.desc())
    .limit(bindparam("most"))
)


@cache
def _next_priority(*filters: str) -> Prepared:
    """A query for the next priority in use, with its first time to wake."""
    query = select(contracts.c.urgency, contracts.c.wake_at).where(
        *matching(contracts, *filters),
        contracts.c.wake_at.is_not(None),
        contracts.c.urgency > bindparam("after"),
    )
    return Prepared(query.order_by(contracts.c.urgency, contracts.c.wake_at).limit(1))


@cache
def _due_contracts(*filters: str) -> Prepared:
    """A query for the contracts of one priority that are due, longest due first."""
    query = select(*contracts.c["tenant", "name", "owner", "lease_until"]).where(
        *matching(contracts, *filters, "urgency"), contracts.c.wake_at <= bindparam("now")
    )
    return Prepared(query.order_by(contracts.c.wake_at).limit(bindparam("most")))


@cache
def _watchers_of(count: int) -> Prepared:
    """A query for the contracts that watch any of so many subjects."""
    query = select(watches.c.subject, watches.c.contract).where(*matching(watches, "tenant"))
    if count == 2:
        # The usual case. For an IN list, SQLite would first build a table.
        either = (query.where(watches.c.subject == bindparam(f"item{n}")) for n in (0, 1))
        return Prepared(union_all(*either))
    return Prepared(query.where(one_of(watches.c.subject, count)))


def watchers(session: Session, tenant: str, entities: Collection[str]) -> dict[str, set[str]]:
    """The contracts that watch each entity, by its name, a path above it or its machine."""
    subjects_of = {name: [name, machine_of(name), *enclosing_scopes(name)] for name in entities}
    by_subject: dict[str, set[str]] = {}
    asked = sorted({subject for subjects in subjects_of.values() for subject in subjects})
    session.lock(locks.watches, tenant, asked, False)
    for chunk in chunks(asked):
        items = numbered(chunk)
        for row in session.all(_watchers_of(len(items)), tenant=tenant, **items):
            by_subject.setdefault(row.subject, set()).add(row.contract)
    if not by_subject:
        return {}

    by_entity: dict[str, set[str]] = {name: set() for name in subjects_of}
    for name, subjects in subjects_of.items():
        for subject in subjects:
            by_entity[name].update(by_subject.get(subject, ()))
    return by_entity


def pending(session: Session, tenant: str, contract: str) -> list[str]:
    """The ids of the records that a contract has yet to take in, oldest first."""
    session.lock(locks.signals, tenant, [contract], True)
    return [row.record_id for row in session.all(_PENDING, tenant=tenant, contract=contract)]


def signal(session: Session, tenant: str, news: Sequence[Record], quiet: str | None) -> None:
    """Make records pending for every watching contract but `quiet`, in their own commit."""
    watching = watchers(session, tenant, {record.entity for record in news})
    if not watching:
        return
    signalled = [
        {"tenant": tenant, "contract": name, "record_id": record.id, "of": record.id}
        for record in news
        for name in watching.get(record.entity, ())
        if name != quiet
    ]
    names = sorted({row["contract"] for row in signalled})
    session.lock(locks.signals, tenant, names, False)
    session.run_many(_SIGNAL, signalled)
    woken = [{"of_tenant": tenant, "contract": name, "wake_at": 0.0} for name in names]
    session.run_many(_SET_CONTRACT, woken)


def reschedule(session: Session, agenda: Agenda) -> None:
    """Store when a contract next needs a look and what it watches, and drop what it took in."""
    contract = agenda.contract
    own = {"tenant": contract.tenant, "contract": contract.name}
    session.lock(locks.signals, contract.tenant, [contract.name], True)
    if agenda.subjects is not None and session.takes_locks:
        subjects = [*agenda.subjects, *(row.subject for row in session.all(_WATCHED, **own))]
        session.lock(locks.watches, contract.tenant, subjects, True)
    session.run(
        upsert(contracts, session.dialect, keep=("owner", "lease_until")),
        tenant=contract.tenant,
        name=contract.name,
        policy=contract.policy,
        state=contract.state,
        signature=contract.signature,
        urgency=-contract.priority,
        wake_at=agenda.wake_at and agenda.wake_at.timestamp(),
    )
    if agenda.subjects is not None:
        session.run(_UNWATCH, **own)
        session.run_many(_WATCH, [own | {"subject": name} for name in agenda.subjects])
    if not contract.is_open:
        session.run(_FORGET, **own)
    session.run_many(_ABSORB, [own | {"record_id": name} for name in agenda.absorbed])


def next_due(
    session: Session, policy: str, now: datetime, tenant: str | None, halted: Collection[str]
) -> tuple[str, str] | None:
    """The tenant and name of the most urgent contract that is due, and that no worker holds.

    Those of the `halted` tenants are passed over.
    """
    where = _where(policy, tenant)
    until = now.timestamp()
    for urgency, wake_at in _priorities(session, where):
        if wake_at > until:
            continue
        # The first is nearly always free. The rest are read only to get past other workers.
        for most in (1, _LOOKAHEAD):
            due = session.all(
                _due_contracts(*where), **where, urgency=urgency, now=until, most=most
            )
            for row in due:
                if _is_free(row) and row.tenant not in halted:
                    return row.tenant, row.name
    return None


def next_wake(session: Session, policy: str, tenant: str | None) -> float | None:
    """When some contract will next need a look, in seconds since 1970."""
    return min((at for _, at in _priorities(session, _where(policy, tenant))), default=None)


def _priorities(session: Session, where: Mapping[str, str]) -> Iterator[tuple[int, float]]:
    """Yield each urgency in use, with its first time to wake, at one look-up each."""
    after = -(2**31)
    while row := session.one(_next_priority(*where), **where, after=after):
        after = row.urgency
        yield row.urgency, row.wake_at


def _where(policy: str, tenant: str | None) -> dict[str, str]:
    return {"policy": policy} if tenant is None else {"policy": policy, "tenant": tenant}


def latest_remedies(session: Session, tenant: str, signature: str, most: int) -> list[str]:
    """The ids of the last verdicts on remedies for this kind of failure, oldest first."""
    found = session.all(_REMEDIES, tenant=tenant, signature=signature, most=most)
    return [row.verdict_id for row in reversed(found)]


def note_remedy(session: Session, contract: Contract, verdict_id: str) -> None:
    """File a remedy's verdict under the kind of failure that it was proposed for."""
    session.run(
        _REMEDY, tenant=contract.tenant, signature=contract.signature, verdict_id=verdict_id
    )


def claim_contract(session: Session, tenant: str, contract: str, owner: str) -> bool:
    """Take the lease on a contract's repair. False if another worker has it.

    The lease spares two workers the same continuation. Admission does not rely on it.
    """
    session.lock(locks.repair, tenant, contract)
    row = session.one(_LEASE, of_tenant=tenant, contract=contract)
    if row is None or not (row.owner == owner or _is_free(row)):
        return False
    session.run(
        _SET_CONTRACT, of_tenant=tenant, contract=contract, owner=owner, lease_until=lease_end()
    )
    return True


def renew_contract(session: Session, tenant: str, contract: str, owner: str) -> None:
    """Extend the lease on a contract, if `owner` still has it."""
    where = {"of_tenant": tenant, "contract": contract, "holder": owner}
    session.run(_SET_LEASED_CONTRACT, **where, lease_until=lease_end())


def release_contract(session: Session, tenant: str, contract: str, owner: str) -> None:
    """Give up the lease on a contract, if `owner` still has it."""
    session.run(_SET_LEASED_CONTRACT, of_tenant=tenant, contract=contract, holder=owner, owner=None)

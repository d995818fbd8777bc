"""The table of escalations: what waits for a person, until when, and which thread has paused."""

import time
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import (
    bindparam,
    delete,
    exists,
    insert,
    literal_column,
    null,
    or_,
    select,
    update,
)

from mnemo_agents.model.approval import Escalation, decision_entity, end, escalation_key, grounds_of
from mnemo_agents.model.change import Change
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import locks, rows
from mnemo_agents.store.schema import (
    approvals,
    verdicts,
)
from mnemo_agents.store.session import Prepared, Session, matching

# The `until` of an escalation that does not expire. That of one which is decided is 0.
NEVER = 1e18

_THE_REQUEST = matching(approvals, "tenant", "kind", "key")
_IN_SLOT = (
    *matching(approvals, "tenant"),
    approvals.c.kind == "call",
    approvals.c.key >= bindparam("low"),
    approvals.c.key < bindparam("high"),
)
_SAME = [verdicts.c[name] == approvals.c[name] for name in ("tenant", "kind", "key")]
_WAS_ADMITTED = exists().where(*_SAME, verdicts.c.outcome == literal_column("'admitted'"))
_WAS_REJECTED = exists().where(
    *_SAME, verdicts.c.outcome != literal_column("'admitted'"), verdicts.c.outcome == "rejected"
)
_OF_REQUEST = Prepared(
    select(
        *approvals.c["entity", "verdict_id", "digest", "until", "key", "used", "thread", "look_at"],
        verdicts.c.reasons,
    )
    .join_from(approvals, verdicts, verdicts.c.id == approvals.c.verdict_id)
    .where(*_THE_REQUEST)
    .order_by(approvals.c.verdict_id)
)
_WAITING = Prepared(
    select(approvals.c.tenant, approvals.c.verdict_id).where(approvals.c.until > bindparam("now"))
)
_ESCALATED = Prepared(
    select(
        *approvals.c["key", "verdict_id"], (_WAS_ADMITTED | _WAS_REJECTED).label("is_answered")
    ).where(*_IN_SLOT)
)
_ADD_ESCALATION = Prepared(insert(approvals).inline())
_SET = Prepared(
    update(approvals).where(
        *(column == bindparam(f"of_{column.name}") for column in approvals.primary_key)
    )
)
# Whoever is resuming the thread sees it to the end of its run, and unmarks it then.
_SET_IF_UNCLAIMED = Prepared(_SET.statement.where(approvals.c.owner.is_(None)))
_UNUSED = Prepared(
    select(approvals.c.key).where(
        approvals.c.used == literal_column("'unused'"),
        # The tenant is compared in a way that no index serves, so that the thread's is used.
        approvals.c.tenant + "" == bindparam("tenant"),
        *matching(approvals, "thread", "digest"),
    )
)
_DELETE = Prepared(delete(approvals).where(*_THE_REQUEST, *matching(approvals, "entity")))
_OPEN_IN_SLOT = (*_IN_SLOT, approvals.c.until > bindparam("now"))
_ANY_OPEN = Prepared(
    select(approvals.c.key).where(
        *_IN_SLOT, or_(approvals.c.until > bindparam("now"), approvals.c.look_at.is_not(None))
    )
)
_WITHDRAW = Prepared(delete(approvals).where(*_OPEN_IN_SLOT))
_UNPAUSE = Prepared(
    update(approvals)
    .where(approvals.c.tenant == bindparam("of_tenant"), *_IN_SLOT[1:])
    .values(look_at=null())
)
# A run that saves only when it ends may seem to have no thread for so long.
_SECONDS_TO_SAVE = 3600.0


class EscalatedCall(NamedTuple):
    """A call that was put to a person. It is answered once it has been admitted or rejected."""

    key: str
    verdict_id: str
    is_answered: bool


def escalated_calls(session: Session, tenant: str, start: str) -> list[EscalatedCall]:
    """The escalated calls whose keys start so."""
    found = session.all(_ESCALATED, **_starting(tenant, start))
    return [EscalatedCall(row.key, row.verdict_id, bool(row.is_answered)) for row in found]


def escalations_of(session: Session, tenant: str, kind: str, key: str | None) -> list[Escalation]:
    """A request's escalations, oldest first, with those that are decided or have expired."""
    found = session.all(_OF_REQUEST, tenant=tenant, kind=kind, key=escalation_key(kind, key))
    return [
        Escalation(
            row.entity,
            row.verdict_id,
            row.digest,
            grounds_of(rows.to_reasons(row.reasons)),
            row.until,
            row.key,
            row.used,
            row.thread,
            is_paused=row.look_at is not None,
        )
        for row in found
    ]


def keys_of_unused(session: Session, tenant: str, thread: str, digest: str) -> list[str]:
    """The keys of a thread's approved calls with this content that have not run."""
    return [row.key for row in session.all(_UNUSED, tenant=tenant, thread=thread, digest=digest)]


def update_escalations(session: Session, change: Change) -> None:
    """Bring a request's escalations up to date with its latest verdict.

    Whatever that verdict does not ask again waits no more. One that has expired stays, since the
    lapse holds.
    """
    verdict, digest, earlier = change.verdict, change.digest, change.escalations
    for escalation in earlier:
        is_waiting = escalation.until > verdict.time.timestamp()
        is_same_request = verdict.kind == "call" or escalation.digest == digest
        is_ended = is_same_request or verdict.outcome == "admitted"
        if is_waiting and is_ended and not escalation.asks(verdict, digest):
            session.run(_DELETE, _escalation_row(verdict, escalation.entity))
        elif is_ended and not is_waiting:
            place = _place_of(verdict, escalation)
            if escalation.use == "unused":
                session.run(_SET, **place, used=None)
            if escalation.is_paused:
                session.run(_SET_IF_UNCLAIMED, **place, look_at=None)

    is_filed = any(escalation.asks(verdict, digest) for escalation in earlier)
    if verdict.outcome == "escalated" and not is_filed:
        lapse = end(verdict)
        session.run(
            _ADD_ESCALATION,
            **_escalation_row(verdict, decision_entity(verdict, digest)),
            verdict_id=verdict.id,
            digest=digest,
            until=lapse.timestamp() if lapse else NEVER,
            **_paused_thread(change),
        )
    if change.takes_over:
        session.run(_SET, **_place_of(verdict, change.takes_over), used="passed_on", look_at=None)


def _paused_thread(change: Change) -> dict[str, object]:
    """The columns that say which thread pauses for a new escalation, if one does."""
    if change.pauses is None:
        return {}
    run, policy = change.pauses
    if run.thread is None:
        return {}
    return {
        "thread": run.thread,
        "policy": policy,
        "saver": run.saver,
        "is_async": int(run.is_async),
        "saved_by": time.time() + _SECONDS_TO_SAVE if run.saves_at_exit else 0.0,
        "look_at": 0.0,
        "looks": 0,
    }


def close_escalation(
    session: Session, verdict: Verdict, escalation: Escalation, *, is_to_run: bool, resumes: bool
) -> None:
    """Mark an escalation as decided. If it `resumes`, its thread is due to be resumed."""
    session.lock(locks.key, verdict.tenant, verdict.kind, verdict.key or "")
    session.run(
        _SET,
        **_place_of(verdict, escalation),
        until=0.0,
        used="unused" if is_to_run else None,
        look_at=0.0 if resumes else None,
    )


def waiting_escalations(session: Session, tenant: str | None, now: datetime) -> list[str]:
    """The ids of the escalated verdicts that wait for a person, in one tenant or in all."""
    found = session.all(_WAITING, now=now.timestamp())
    return [row.verdict_id for row in found if tenant in (None, row.tenant)]


def waits_in(session: Session, tenant: str, slot: str, now: datetime) -> bool:
    """Whether a call from this place in a conversation waits for a person, or to be resumed."""
    return bool(session.all(_ANY_OPEN, **_starting(tenant, slot), now=now.timestamp()))


def withdraw_escalations(session: Session, tenant: str, slot: str, now: datetime) -> None:
    """Stop asking about a call that its conversation has moved on from."""
    session.lock(locks.key, tenant, "call", slot)
    place = _starting(tenant, slot)
    session.run(_WITHDRAW, **place, now=now.timestamp())
    session.run(_UNPAUSE, of_tenant=tenant, low=place["low"], high=place["high"])


def _starting(tenant: str, start: str) -> dict[str, str]:
    """The parameters of `_IN_SLOT`, for the keys that start so. "~" sorts after their ends."""
    return {"tenant": tenant, "low": start, "high": start + "~"}


def _place_of(verdict: Verdict, escalation: Escalation) -> dict[str, Any]:
    """The parameters by which `_SET` finds an escalation of the verdict's tenant and kind."""
    return {
        "of_tenant": verdict.tenant,
        "of_kind": verdict.kind,
        "of_key": escalation.key,
        "of_entity": escalation.entity,
    }


def _escalation_row(verdict: Verdict, entity: str) -> dict[str, str]:
    """The primary key of an escalation. `entity` is where its decision is logged."""
    key = escalation_key(verdict.kind, verdict.key)
    return {"tenant": verdict.tenant, "kind": verdict.kind, "key": key, "entity": entity}

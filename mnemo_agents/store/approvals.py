"""The index of escalations: those that wait, and each request's own."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import bindparam, delete, exists, insert, literal_column, select, update

from mnemo_agents.model.approval import Escalation, decision_entity, end, escalation_key, grounds_of
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import rows
from mnemo_agents.store.schema import approvals, verdicts
from mnemo_agents.store.session import Session
from mnemo_agents.store.statements import Prepared, matching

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
    select(*approvals.c["entity", "verdict_id", "digest", "until"], verdicts.c.reasons)
    .join_from(approvals, verdicts, verdicts.c.id == approvals.c.verdict_id)
    .where(*_THE_REQUEST)
    .order_by(approvals.c.verdict_id)
)
_WAITING = Prepared(
    select(approvals.c.tenant, approvals.c.verdict_id).where(approvals.c.until > bindparam("now"))
)
_UNANSWERED = Prepared(select(approvals.c.key).where(*_IN_SLOT, ~_WAS_ADMITTED, ~_WAS_REJECTED))
_ESCALATED = Prepared(
    select(
        *approvals.c["key", "verdict_id"], (_WAS_ADMITTED | _WAS_REJECTED).label("is_answered")
    ).where(*_IN_SLOT)
)
_ADD_ESCALATION = Prepared(insert(approvals).inline())
_CLOSE = Prepared(
    update(approvals)
    .where(*(column == bindparam(f"of_{column.name}") for column in approvals.primary_key))
    .values(until=0.0)
)
_DELETE = Prepared(delete(approvals).where(*_THE_REQUEST, *matching(approvals, "entity")))
_OPEN_IN_SLOT = (*_IN_SLOT, approvals.c.until > bindparam("now"))
_ANY_OPEN = Prepared(select(approvals.c.key).where(*_OPEN_IN_SLOT))
_WITHDRAW = Prepared(delete(approvals).where(*_OPEN_IN_SLOT))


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
    found = session.all(_OF_REQUEST, tenant=tenant, kind=kind, key=escalation_key(kind, key))
    return [
        Escalation(
            row.entity,
            row.verdict_id,
            row.digest,
            grounds_of(rows.to_reasons(row.reasons)),
            row.until,
        )
        for row in found
    ]


def update_escalations(
    session: Session, verdict: Verdict, digest: str, earlier: Sequence[Escalation]
) -> None:
    """Bring a request's escalations up to date with its latest verdict.

    Whatever that verdict does not ask again waits no more. One that has expired stays, since the
    lapse holds.
    """
    for escalation in earlier:
        is_waiting = escalation.until > verdict.time.timestamp()
        is_same_request = verdict.kind == "call" or escalation.digest == digest
        is_ended = is_same_request or verdict.outcome == "admitted"
        if is_waiting and is_ended and not escalation.asks(verdict, digest):
            session.run(_DELETE, **_escalation_row(verdict, escalation.entity))
    if verdict.outcome == "escalated" and not any(e.asks(verdict, digest) for e in earlier):
        until = lapse.timestamp() if (lapse := end(verdict)) else NEVER
        about = {"verdict_id": verdict.id, "digest": digest, "until": until}
        session.run(
            _ADD_ESCALATION, **_escalation_row(verdict, decision_entity(verdict, digest)), **about
        )


def close_escalation(session: Session, verdict: Verdict, entity: str) -> None:
    session.run(
        _CLOSE, **{f"of_{name}": value for name, value in _escalation_row(verdict, entity).items()}
    )


def waiting_escalations(session: Session, tenant: str | None, now: datetime) -> list[str]:
    """The ids of their verdicts."""
    found = session.all(_WAITING, now=now.timestamp())
    return [row.verdict_id for row in found if tenant in (None, row.tenant)]


def unanswered_calls(session: Session, tenant: str, start: str) -> list[str]:
    """The keys that start so, of the calls that were escalated and have had no other verdict."""
    return [row.key for row in session.all(_UNANSWERED, **_starting(tenant, start))]


def waits_in(session: Session, tenant: str, slot: str, now: datetime) -> bool:
    return bool(session.all(_ANY_OPEN, **_starting(tenant, slot), now=now.timestamp()))


def withdraw_escalations(session: Session, tenant: str, slot: str, now: datetime) -> None:
    """For a call that its conversation has moved on from, so that nobody is asked in vain."""
    session.run(_WITHDRAW, **_starting(tenant, slot), now=now.timestamp())


def _starting(tenant: str, start: str) -> dict[str, str]:
    return {"tenant": tenant, "low": start, "high": start + "~"}


def _escalation_row(verdict: Verdict, entity: str) -> dict[str, str]:
    key = escalation_key(verdict.kind, verdict.key)
    return {"tenant": verdict.tenant, "kind": verdict.kind, "key": key, "entity": entity}

"""Reads events out of the log. They are not stored apart, so an erasure leaves no copy in one."""

from collections.abc import Iterator
from dataclasses import replace

from mnemo_agents.model.approval import EXPIRED, Approval, escalation_id
from mnemo_agents.model.effect import IN_DOUBT
from mnemo_agents.model.event import Event, EventKind
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import resumptions
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.session import Session


def decided(session: Session, tenant: str | None) -> Iterator[Approval]:
    """Yield the escalations that have been decided, and that nothing has acted on yet."""
    for row in resumptions.decided(session, tenant):
        reader = Reader(session, row.tenant)
        escalated, decision = reader.verdict(row.verdict_id), reader.projection(row.entity)
        if escalated and decision:
            yield replace(
                Approval.of(escalated),
                thread=escalated.thread or row.thread,
                decision=decision.entity.state,
                by=decision.entity.data.get("by"),
            )


def events_of(verdict: Verdict, reader: Reader) -> Iterator[tuple[int, Event]]:
    """Yield a verdict's events, each with its number in the verdict."""
    if verdict.outcome == "escalated" and (waiting := _of_escalation(verdict, reader)):
        yield 0, waiting
    for number, record in enumerate(verdict.records):
        event = None
        if record.kind == "approval":
            event = _of_decision(record, reader)
        elif record.kind == "outcome":
            event = _of_outcome(record, reader)
        elif record.kind == "contract":
            event = _of_contract(record, reader)
        if event is not None:
            yield number, event


def _of_escalation(verdict: Verdict, reader: Reader) -> Event | None:
    """None if the verdict only asks again, or its question has been withdrawn since."""
    for escalation in reader.escalations(verdict.kind, verdict.key):
        if escalation.verdict_id == verdict.id:
            approval = Approval.of(verdict)
            return Event(
                kind="waiting",
                id=verdict.id,
                key=verdict.id,
                tenant=verdict.tenant,
                time=verdict.time,
                thread=verdict.thread or escalation.thread,
                caller=verdict.caller,
                tool=verdict.tool,
                arguments=approval.arguments,
                reasons=approval.grounds,
                expires=approval.expires,
            )
    return None


def _of_decision(record: Record, reader: Reader) -> Event | None:
    """None if what was decided on has been erased or pruned."""
    escalated = reader.verdict(escalation_id(record))
    waiting = _of_escalation(escalated, reader) if escalated else None
    if waiting is None:
        return None
    if record.state_after == EXPIRED:
        return replace(waiting, kind="expired", key=record.id, time=record.time)
    return replace(
        waiting,
        kind="decided",
        key=record.id,
        time=record.time,
        decision=record.state_after,
        by=record.data.get("by"),
        message=record.data.get("message"),
    )


def _of_outcome(record: Record, reader: Reader) -> Event | None:
    ending = record.state_after
    kind: EventKind
    if ending == record.state_before:
        return None
    if ending in IN_DOUBT:
        kind = "dead" if ending == "dead" else "in_doubt"
    elif record.state_before in IN_DOUBT:
        kind = "settled"
    else:
        return None

    effect = reader.effect(record.entity.partition(":")[2])
    if effect is None:
        return None
    admission = reader.verdict(effect.id.partition(".")[0])
    error = record.data.get("error")
    decision = "retry" if ending == "staged" else ending
    return Event(
        kind=kind,
        id=effect.id,
        key=record.id,
        tenant=record.tenant,
        time=record.time,
        thread=effect.thread,
        caller=admission.caller if admission else None,
        tool=effect.tool,
        arguments=effect.arguments,
        reasons=(error,) if error else (),
        decision=decision if kind == "settled" else None,
        by=record.data.get("by"),
    )


def _of_contract(record: Record, reader: Reader) -> Event | None:
    waits, waited = record.state_after == "escalated", record.state_before == "escalated"
    if waits == waited:
        return None
    name = record.entity.partition(":")[2]
    contract = reader.contract(name)
    cause = record.data.get("cause") or (contract.cause if contract else None)
    return Event(
        kind="contract_waiting" if waits else "contract_settled",
        id=name,
        key=record.id,
        tenant=record.tenant,
        time=record.time,
        reasons=(cause,) if cause and waits else (),
        decision=None if waits else record.action,
        by=None if waits else record.data.get("by"),
    )

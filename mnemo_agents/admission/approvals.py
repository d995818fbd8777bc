"""What a person's decision, or the lack of one, makes of an escalation. The first one stands."""

from collections import Counter
from collections.abc import Iterable, Iterator

from mnemo_agents.admission.decision import decide
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.parsing import Request
from mnemo_agents.model.approval import EXPIRED, PASSED_ON, Escalation, Ground, Word, grounds_of
from mnemo_agents.model.change import Change
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import freeze, printable
from mnemo_agents.model.errors import Undecidable
from mnemo_agents.model.verdict import Reason, Verdict, outcome_of


def refusals(draft: Draft) -> Iterator[Reason]:
    """Object if a person refused this request, or nobody decided in time.

    That holds even if the request would need no approval now.
    """
    request = draft.request
    for escalation in draft.escalations:
        if request.call or escalation.digest == request.digest:
            decision = draft.committed(escalation.entity).entity
            has_lapsed = not decision.exists and escalation.until <= draft.now.timestamp()
            if has_lapsed or decision.state == EXPIRED:
                text = "Nobody approved this in time. Tell the user."
                yield Reason("approval_expired", "approval", text)
            elif decision.exists and decision.state != "approved":
                yield denial(decision.data.get("message"))
            elif escalation.use == "passed_on":
                text = "This call was approved, and a later one has run in its place."
                yield Reason("duplicate", "approval", text)


def denial(message: str | None) -> Reason:
    """The reason that tells the model of a reviewer's refusal."""
    said = f" They said: {message}" if message else ""
    text = f"A reviewer did not approve this call. Do not send it again unasked.{said}"
    return Reason("approval_denied", "approval", printable(clip(text, 4000)))


def unapproved(reasons: list[Reason], draft: Draft) -> list[Reason]:
    """The reasons, less the escalations if a person has approved this request on every ground."""
    if not any(reason.escalates for reason in reasons):
        return reasons
    approvals = [escalation for escalation in draft.escalations if _approves(escalation, draft)]
    others = [reason for reason in reasons if reason.shadow or not reason.escalates]
    if not _cover(approvals, reasons, draft):
        if (earlier := _left_behind(reasons, draft)) is None:
            return reasons
        draft.takes_over = earlier
        draft.saw[PASSED_ON] = {"verdict": earlier.verdict_id}
        return others

    still_good = [approval for approval in approvals if not _is_too_old(approval, draft)]
    if _cover(still_good, reasons, draft):
        return others
    text = "This was approved too long ago, and the approval no longer holds. Tell the user."
    return [*others, Reason("approval_expired", "approval", text)]


def _left_behind(reasons: list[Reason], draft: Draft) -> Escalation | None:
    """Find the approval of this same call, from which its thread moved on before it could run."""
    turn = draft.request.call.turn if draft.request.call else None
    if not (turn and turn.run and turn.run.thread and _would_wait(reasons)):
        return None
    # The store has no secret's value, so it cannot tell that this is the call that was approved.
    if draft.request.redactor.secrets:
        return None
    unused = draft.source.unused_approvals(turn.run.thread, turn.caller, draft.request.digest)
    for approval, origin in unused:
        # A call that stands beside this one is another call, however like it is.
        is_earlier = origin.turn != turn.id and origin.step != turn.step
        if is_earlier and _cover([approval], reasons, draft) and not _is_too_old(approval, draft):
            return approval
    return None


def _approves(escalation: Escalation, draft: Draft) -> bool:
    """Whether a person has approved an escalation of the very content that is being judged."""
    decision = draft.committed(escalation.entity).entity
    return escalation.digest == draft.request.digest and decision.state == "approved"


def _cover(approvals: Iterable[Escalation], reasons: list[Reason], draft: Draft) -> bool:
    """Whether these approvals have every ground that is among the reasons."""
    approved: Counter[Ground] = Counter()
    for approval in approvals:
        approved |= approval.grounds
    # The stored grounds have had their secrets taken out.
    present = grounds_of(draft.request.redactor.fields(reason, "message") for reason in reasons)
    return present <= approved


def _is_too_old(approval: Escalation, draft: Draft) -> bool:
    if not draft.approval_lifetimes:
        return False
    given = draft.record_at(approval.entity, 1).time
    return draft.now - given >= min(draft.approval_lifetimes)


def nobody_to_ask(reasons: list[Reason], draft: Draft) -> Iterator[Reason]:
    """Object if the request would wait for a person in a run that can never be resumed."""
    run = draft.request.turn.run if draft.request.turn else None
    if run and run.is_stateless and _would_wait(reasons):
        text = (
            "This needs a person's approval, and cannot wait for it: the run has no checkpointer "
            "or no thread, so nothing could resume it. Tell the user."
        )
        yield Reason("approval_unavailable", "approval", text)


def _would_wait(reasons: list[Reason]) -> bool:
    return outcome_of(reason for reason in reasons if not reason.shadow) == "escalated"


def escalation_of(escalated: Verdict, content: str, known: Iterable[Escalation]) -> Escalation:
    """Find the escalation that this verdict opened or repeated, or raise `Undecidable`."""
    for escalation in known:
        if escalation.asks(escalated, content):
            return escalation
    raise Undecidable(
        f"{escalated.id} waits no more: it has had another verdict since, or its conversation has "
        "moved on. `mnemo approvals` lists what waits now."
    )


def request_for(
    escalated: Verdict, escalation: Escalation, word: Word, by: str | None, message: str | None
) -> Request:
    """The request that logs a person's decision on an escalation."""
    if not all(text is None or isinstance(text, str) for text in (by, message)):
        raise Undecidable("Who decided, and their message, must be text.")
    verb = {"approved": "approves", "rejected": "rejects", "edited": "edits"}[word]
    said = {"message": printable(clip(message, 4000))} if message else {}
    return Request(
        kind="approval",
        tenant=escalated.tenant,
        key=escalation.entity,
        payload=freeze({verb: escalated.id, "by": by and printable(by), **said}, "approval"),
    )


def judge(draft: Draft, escalated: Verdict, escalation: Escalation, word: Word) -> Change:
    """Record a person's decision, or raise `Undecidable` if the escalation has expired."""
    entity = escalation.entity
    data = draft.request.payload
    if escalation.until <= draft.now.timestamp():
        raise Undecidable(f"{escalated.id} has expired. It must be proposed anew.")
    action = {"approved": "approve", "rejected": "reject", "edited": "edit"}[word]
    draft.append(draft.record_id(), "approval", entity, action=action, state_after=word, data=data)
    return decide(draft, [])


def request_for_expiry(escalated: Verdict, escalation: Escalation) -> Request:
    """The request that logs that nobody has decided on an escalation in time."""
    payload = freeze({"expires": escalated.id, "by": None}, "approval")
    return Request(kind="approval", tenant=escalated.tenant, key=escalation.entity, payload=payload)


def judge_expiry(draft: Draft, escalation: Escalation) -> Change:
    """Record an expiry where a decision would have been."""
    entity, data = escalation.entity, draft.request.payload
    draft.append(
        draft.record_id(), "approval", entity, action="expire", state_after=EXPIRED, data=data
    )
    return decide(draft, [])


def same_as(first: Verdict, escalated: Verdict, word: Word) -> Verdict:
    """Return the earlier decision if it agrees with this one, or raise `Undecidable`."""
    standing = first.records[0].state_after
    if standing == EXPIRED:
        raise Undecidable(f"{escalated.id} has expired. It must be proposed anew.")
    if standing != word:
        by = f" by {name}" if (name := first.proposal["by"]) else ""
        raise Undecidable(f"{escalated.id} was {standing}{by}, and the first decision stands.")
    return first

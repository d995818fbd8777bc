"""What a person's decision, or the lack of one, makes of an escalation. The first one stands."""

from collections.abc import Iterator

from mnemo_agents.admission.decision import decide
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.request import Request
from mnemo_agents.model.approval import Word, approval_of
from mnemo_agents.model.change import Change
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import freeze, printable
from mnemo_agents.model.errors import Undecidable
from mnemo_agents.model.verdict import Reason, Verdict


def refusals(draft: Draft) -> Iterator[Reason]:
    """A refusal or a lapse holds even if the request would need no approval now."""
    request = draft.request
    for asked in draft.source.escalations(request.kind, request.key):
        if request.call or asked.digest == request.digest:
            decision = draft.committed(asked.entity).entity
            if decision.exists and decision.state != "approved":
                yield denial(decision.data.get("message"))
            elif not decision.exists and asked.until <= draft.now.timestamp():
                text = "Nobody approved this in time. Tell the user."
                yield Reason("approval_expired", "approval", text)


def denial(message: str | None) -> Reason:
    said = f" They said: {message}" if message else ""
    text = f"A reviewer did not approve this call. Do not send it again unasked.{said}"
    return Reason("approval_denied", "approval", printable(clip(text, 4000)))


def unapproved(reasons: list[Reason], draft: Draft) -> list[Reason]:
    """The reasons, less the escalations that a person has approved for this very request."""
    if not any(reason.escalates for reason in reasons):
        return reasons
    request = draft.request
    approval = approval_of(request.kind, request.key, request.digest, reasons)
    if draft.committed(approval).entity.state != "approved":
        return reasons
    return [reason for reason in reasons if reason.shadow or not reason.escalates]


def request_for(
    escalated: Verdict, content: str, word: Word, by: str | None, message: str | None
) -> Request:
    if not all(text is None or isinstance(text, str) for text in (by, message)):
        raise Undecidable("Who decided, and their message, must be text.")
    verb = {"approved": "approves", "rejected": "rejects", "edited": "edits"}[word]
    said = {"message": printable(clip(message, 4000))} if message else {}
    return Request(
        kind="approval",
        tenant=escalated.tenant,
        key=approval_of(escalated.kind, escalated.key, content, escalated.reasons),
        payload=freeze({verb: escalated.id, "by": by and printable(by), **said}, "approval"),
    )


def judge(draft: Draft, escalated: Verdict, word: Word) -> Change:
    entity, data = draft.request.key or "", draft.request.payload
    known = draft.source.escalations(escalated.kind, escalated.key)
    if (asked := next((one for one in known if one.entity == entity), None)) is None:
        raise Undecidable(f"{escalated.id} waits no more: its conversation has moved on.")
    if asked.until <= draft.now.timestamp():
        raise Undecidable(f"{escalated.id} has expired. It must be proposed anew.")
    action = {"approved": "approve", "rejected": "reject", "edited": "edit"}[word]
    draft.append(draft.record_id(), "approval", entity, action=action, state_after=word, data=data)
    return decide(draft, [])


def same_as(first: Verdict, escalated: Verdict, word: Word) -> Verdict:
    """The earlier decision, if it agrees."""
    if (standing := first.records[0].state_after) != word:
        by = f" by {name}" if (name := first.proposal["by"]) else ""
        raise Undecidable(f"{escalated.id} was {standing}{by}, and the first decision stands.")
    return first

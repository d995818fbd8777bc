"""From objections to a verdict, and to all that commits with it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from mnemo_agents.admission import checks
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.request import Request
from mnemo_agents.admission.steps import needs_of
from mnemo_agents.model.change import Change, Intent
from mnemo_agents.model.codec import digest
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import APPROVAL
from mnemo_agents.model.proposal import Proposal
from mnemo_agents.model.sighting import Snapshot
from mnemo_agents.model.verdict import Reason, Verdict, outcome_of


def unseen_changes(proposal: Proposal, draft: Draft) -> Iterator[Reason]:
    """For a tool call: what it writes or depends on must be as its thread last saw it."""
    if draft.request.call is None:
        return
    step = proposal.steps[0]
    try:
        needed = [name for name, _ in needs_of(step, draft.constraints).depends_on]
    except Malformed:  # the step itself is rejected for that
        needed = []
    for name in dict.fromkeys([step.entity, *needed]):
        for reason in checks.unseen_change(name, draft):
            yield reason
            # The feedback tells the model what changed, so its next try is not stale for it.
            draft.show(name, Snapshot.of(draft.committed(name).entity))


def subject_of_read(asked: Request) -> str | None:
    """The entity that a call of a read tool shows the model."""
    call, binding = asked.call, asked.binding
    if call is None or binding is None or binding.action or asked.problems:
        return None
    return binding.entity_of(call.arguments, call.key)


def approval_of(kind: str, key: str | None, content: str, reasons: Iterable[Reason]) -> str:
    """The entity that stands for a person's approval of this content, on these grounds."""
    grounds = sorted({(r.rule, r.step or 0) for r in reasons if r.escalates and not r.shadow})
    return f"{APPROVAL}:{digest([kind, key, content, grounds])}"


def unapproved(reasons: list[Reason], draft: Draft) -> list[Reason]:
    """The reasons, less the escalations that a person has approved for this very request."""
    if not any(reason.escalates for reason in reasons):
        return reasons
    request = draft.request
    approval = approval_of(request.kind, request.key, request.digest, reasons)
    if not draft.committed(approval).entity.exists:
        return reasons
    return [reason for reason in reasons if reason.shadow or not reason.escalates]


def shadowed(reasons: list[Reason], draft: Draft) -> list[Reason]:
    """The reasons as a gate in shadow keeps them. What the log cannot hold is still refused."""
    unreadable = draft.request.proposal is None and draft.request.call is None
    if draft.unsound or unreadable:
        return reasons
    return [replace(reason, shadow=True) for reason in reasons]


def decide(draft: Draft, reasons: Iterable[Reason]) -> Change:
    request = draft.request
    kept = tuple(request.redactor.fields(r, "message", "expected", "actual") for r in reasons)
    outcome = outcome_of(reason for reason in kept if not reason.shadow)
    admitted = outcome == "admitted"
    verdict = Verdict(
        id=draft.verdict_id,
        outcome=outcome,
        reasons=kept,
        records=tuple(draft.records.values()) if admitted else (),
        kind=request.kind,
        tenant=request.tenant,
        key=request.key,
        proposal=request.payload,
        policy=draft.constraints.fingerprint,
        time=draft.now,
        thread=request.call.turn.thread if request.call else None,
        tool=request.call.tool if request.call else None,
    )
    return Change(
        verdict=verdict,
        digest=request.digest,
        projections=tuple(draft.changed.values()) if admitted else (),
        withdrawn=tuple(draft.withdrawn.values()) if admitted else (),
        sightings=draft.sightings,
    )


def decide_call(draft: Draft, reasons: list[Reason], owner: str) -> Change:
    """As `decide`, and an admitted write stages its effect, claimed by `owner`."""
    change, call = decide(draft, reasons), draft.request.call
    if call is None or not change.verdict.records:
        return change
    draft.own_changes()
    record = change.verdict.records[0]
    effect = Effect(
        id=record.id,
        tenant=record.tenant,
        entity=record.entity,
        tool=call.tool,
        arguments=record.data,
        status="running",
        idempotency_key=call.key,
        thread=call.turn.thread,
    )
    intent = Intent(effect, frozenset(draft.scopes), owner)
    return replace(change, intent=intent, sightings=draft.sightings)

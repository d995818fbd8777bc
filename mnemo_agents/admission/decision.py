"""From objections to a verdict, and to all that commits with it."""

from collections.abc import Iterable
from dataclasses import replace

from mnemo_agents.admission import mentions
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.parsing import Request
from mnemo_agents.admission.staging import intents
from mnemo_agents.model.call import LEFT_OUT
from mnemo_agents.model.change import Change
from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import NO_DATA, FrozenDict, FrozenList, sketch
from mnemo_agents.model.names import EFFECT, GATE_PREFIX, machine_of
from mnemo_agents.model.secrets import without_values
from mnemo_agents.model.verdict import GATE_CODES, Reason, Verdict, bars_the_call, outcome_of


def subject_of_read(request: Request) -> str | None:
    """The entity that a call of a read tool shows the model."""
    call, binding = request.call, request.binding
    if call is None or binding is None or binding.action or request.problems:
        return None
    return binding.entity_of(call.arguments, call.key)


def shadowed(reasons: list[Reason], draft: Draft, *, everything: bool) -> list[Reason]:
    """The reasons as a gate in shadow keeps them. What the log cannot hold is still refused."""
    unreadable = draft.request.proposal is None and draft.request.call is None
    if unreadable or ((draft.unsound or draft.request.mandate) and not everything):
        return reasons
    return [replace(reason, shadow=True) for reason in reasons]


def decide(draft: Draft, reasons: Iterable[Reason], owner: str | None = None) -> Change:
    """Make the verdict on a draft, and gather all that commits with it.

    With an `owner`, what is admitted stages its effects, and a tool call's is claimed.
    """
    request = draft.request
    kept = tuple(_without_secrets(reason, request) for reason in reasons)
    outcome = outcome_of(reason for reason in kept if not reason.shadow)
    admitted = outcome == "admitted"
    payload = request.payload
    content = request.digest
    if request.redactor and any(reason.code == "malformed" for reason in kept):
        # What is malformed cannot be trusted to have its secrets in the right place.
        payload = without_values(payload)
        content = digest(payload)
    saw = NO_DATA
    if draft.saw:
        sketches = FrozenDict({rule: sketch(seen) for rule, seen in draft.saw.items()})
        saw = request.redactor.data(sketches)
    if admitted and request.call and request.call.left_out:
        # A worker that runs it again must leave out the same, so these are stored whole.
        paths = FrozenList(map(FrozenList, request.call.left_out))
        saw = FrozenDict({**saw, LEFT_OUT: request.redactor.data(FrozenDict(paths=paths))})
    verdict = Verdict(
        id=draft.verdict_id,
        outcome=outcome,
        reasons=kept,
        records=tuple(draft.records.values()) if admitted else (),
        kind=request.kind,
        tenant=request.tenant,
        key=request.key,
        proposal=payload,
        policy=draft.constraints.fingerprint,
        time=draft.now,
        thread=request.call.turn.thread if request.call else None,
        tool=request.call.tool if request.call else None,
        caller=request.call.turn.caller if request.call else None,
        saw=saw,
    )
    origin = request.call.origin if request.call and request.kind == "call" else None
    if not admitted:
        run = request.turn.run if request.turn else None
        shown = {} if any(bars_the_call(r, draft.saw) for r in kept) else draft.sightings
        return Change(
            verdict=verdict,
            digest=content,
            origin=origin,
            escalations=draft.escalations,
            pauses=(run, draft.constraints.name) if run else None,
            sightings=shown,
            mentions=mentions.of_verdict(verdict, draft),
        )
    if owner is not None:
        draft.own_changes()
    return Change(
        verdict=verdict,
        digest=request.digest,
        origin=origin,
        escalations=draft.escalations,
        takes_over=draft.takes_over,
        projections=tuple(draft.changed.values()),
        withdrawn=tuple(draft.withdrawn.values()),
        sightings=draft.sightings,
        intents=intents(draft, owner) if owner is not None and draft.tool_runs else (),
        settles=tuple(draft.settles.values()),
        charges=tuple(draft.charges),
        agendas=tuple(draft.agendas.values()),
        mentions=mentions.of_verdict(verdict, draft),
        altered=frozenset(name for name in draft.changed if _is_news(name, draft)),
        quiet=request.mandate.contract if request.mandate else None,
    )


def _without_secrets(reason: Reason, request: Request) -> Reason:
    """The reason as it may be stored."""
    fields = ["message", "expected", "actual"]
    # A rule may name any entity. One that a step names is in the log already.
    if request.redactor and (reason.code not in GATE_CODES or reason.escalates):
        steps = request.proposal.steps if request.proposal else ()
        if all(reason.entity != step.entity for step in steps):
            fields.append("entity")
    return request.redactor.fields(reason, *fields)


def _is_news(name: str, draft: Draft) -> bool:
    """Whether the draft really changes an entity, so that its watchers must look."""
    if name.startswith(GATE_PREFIX):
        return machine_of(name) == EFFECT
    return draft.renames.differ(draft.committed(name).entity, draft.changed[name].entity)

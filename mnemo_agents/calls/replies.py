"""What the model is told."""

from collections.abc import Iterator
from dataclasses import replace

from mnemo_agents.admission.approvals import denial
from mnemo_agents.calls.host import Reply
from mnemo_agents.commit import Committer
from mnemo_agents.effects.outcome import ToolOutcome
from mnemo_agents.model.approval import EXPIRED, Use
from mnemo_agents.model.codec import clip
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import CALLS, machine_of
from mnemo_agents.model.verdict import Verdict, explained, reasons_for_model
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.store.reader import Reader

_MAX_REASONS = 20

_STANDINGS = {
    "done": "{tool} has run.",
    "failed": "{tool} failed, and nothing changed.",
    "in_doubt": (
        "{tool} is in doubt: it may or may not have taken effect. Do not try it again. Tell the "
        "user that it must be checked. Until then, {held}."
    ),
    "staged": "{tool} is waiting to be run again. Do not call it.",
    "dead": "{tool} could not be confirmed, and waits for a person. Do not call it again.",
    "running": "{tool} is still running, and its outcome is not known yet. Do not call it again.",
    "paused": "{tool} is waiting for an answer, and has not finished. Do not call it again.",
}


def refusal(committer: Committer, verdict: Verdict) -> Reply:
    """Say why a call was not run, and what the model can do about it."""
    if verdict.outcome == "escalated":
        return Reply(verdict, f"{verdict.tool} was not run. It waits for a person's approval.")
    reasons = reasons_for_model(verdict)[:_MAX_REASONS]
    lines = [f"Rejected: {verdict.tool} was not run, and nothing changed."]
    lines += {reason.message: f"- {explained(reason)}" for reason in reasons}.values()
    with committer.store.snapshot(verdict.tenant) as reader:
        for record in dict.fromkeys(reason.record for reason in reasons if reason.record):
            effect = reader.effect(record)
            if (
                effect
                and effect.result
                and (effect.status, effect.thread) == ("done", verdict.thread)
            ):
                lines.append(f"The earlier {effect.tool} returned: {clip(effect.result, 2000)}")
        for reason in reasons:
            earlier = reader.effect(reason.record or "") if reason.code == "duplicate" else None
            if earlier and not earlier.settled:
                lines.append(f"The earlier {earlier.tool} is not known to have taken effect.")
        stated = {r.entity for r in reasons if r.code in ("illegal_transition", "stale_world")}
        for entity in dict.fromkeys(reason.entity for reason in reasons if reason.entity):
            # The model hears no more of an entity than its thread has seen.
            is_known = entity in stated or reader.sighting(verdict.thread or "", entity)
            if is_known or reader.projection(entity) is None:
                lines += _state_of(entity, reader, committer.constraints())
    return Reply(verdict, "\n".join(lines))


def of_run(verdict: Verdict, outcome: ToolOutcome, ending: str) -> Reply:
    """Answer for a run that leaves nothing in doubt. An unnamed error is left to the host."""
    text = None
    if outcome.raised and (ending == "failed" or outcome.text is not None):
        what = "after calls inside it had run" if outcome.has_acted else "and nothing changed"
        text = f"{verdict.tool} failed, {what}. {type(outcome.raised).__name__}: {outcome.raised}"
    return Reply(verdict, text, is_error=ending != "done", outcome=outcome)


def of_write(
    verdict: Verdict, effect: Effect, outcome: ToolOutcome, report: Report | None
) -> Reply:
    """Answer for a write that has just run. It has no report if it has paused."""
    if report is None:
        return of_run(verdict, outcome, "paused")
    if report.ending == "in_doubt":
        return replace(of_doubt(verdict, effect, report.result), outcome=outcome)
    return replace(of_run(verdict, outcome, report.ending), has_failed=report.ending == "failed")


def of_doubt(verdict: Verdict, effect: Effect, cause: str | None) -> Reply:
    """Answer for a write that may or may not have taken effect."""
    return of_effect(verdict, replace(effect, status="in_doubt", result=cause))


def of_effect(verdict: Verdict, effect: Effect, kept: object = None) -> Reply:
    """Answer from the log, for a write that this run has not run."""
    text = standing(effect)
    if effect.erased:
        text += " What it returned has been erased."
    elif effect.result:
        text = effect.result if effect.settled else f"{text}\nCause: {effect.result}"
    return Reply(
        verdict,
        text,
        is_error=effect.status != "done",
        effect=effect,
        kept=kept if effect.settled else None,
        has_failed=effect.status == "failed",
    )


def interrupted(tool: str, what: str = "It was not run, and nothing changed.") -> str:
    """The answer to a call that its run left open, and that has no effect."""
    return f"This call of {tool} was interrupted. {what} Send it again if you need it."


def decided_and_unrun(tool: str, decision: Entity, use: Use | None) -> str | None:
    """The answer to a call that was decided on, and whose thread moved on before it could run."""
    if use == "passed_on":
        return f"This call of {tool} was approved, and a later call has been made in its place."
    if use == "unused":
        return (
            f"A reviewer has approved this call of {tool}, and it has not run yet. If it is still "
            "wanted, send it again with the same arguments."
        )
    if decision.state == "rejected":
        return f"{tool} was not run. {denial(decision.data.get('message')).message}"
    if decision.state == EXPIRED:
        return f"{tool} was not run, since nobody approved it in time. Tell the user."
    return None


def standing(effect: Effect) -> str:
    """Say how an effect stands, and what the model must not do meanwhile."""
    is_bare = machine_of(effect.entity) == CALLS
    held = "the same call is refused" if is_bare else f"{effect.entity} cannot be changed"
    return _STANDINGS[effect.status].format(tool=effect.tool, held=held)


def _state_of(entity: str, source: Reader, constraints: Constraints) -> Iterator[str]:
    """Give the entity's state, and the actions that are legal in it."""
    machine = constraints.machines.get(machine_of(entity))
    if machine is None:
        return
    found = source.projection(entity)
    state = constraints.renames.entity(found.entity).state if found else machine.initial
    legal = []
    for action in machine.legal_actions(state):
        tools = ", ".join(bound.tool for bound in constraints.bindings_of(machine.name, action))
        legal.append(f"{action} ({tools})" if tools and tools != action else action)
    yield f"{entity} is {state}. Actions legal in that state: {', '.join(legal) or 'none'}."

"""What the model is told."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from mnemo_agents.calls.host import Reply, Result
from mnemo_agents.commit import Committer
from mnemo_agents.effects.runner import Attempt
from mnemo_agents.model.codec import clip
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.names import CALLS, machine_of
from mnemo_agents.model.verdict import Verdict, explained, told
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
    if verdict.outcome == "escalated":
        return Reply(verdict, f"{verdict.tool} was not run. It waits for a person's approval.")
    reasons = told(verdict)[:_MAX_REASONS]
    lines = [f"Rejected: {verdict.tool} was not run, and nothing changed."]
    lines += {r.message: f"- {explained(r)}" for r in reasons}.values()
    with committer.database.reading() as session:
        source = Reader(session, verdict.tenant)
        for record in dict.fromkeys(reason.record for reason in reasons if reason.record):
            effect = source.effect(record)
            if effect and (effect.status, effect.thread) == ("done", verdict.thread):
                returned = f"The earlier {effect.tool} returned: {clip(effect.result or '', 2000)}"
                lines += [returned] * bool(effect.result)
        stated = {r.entity for r in reasons if r.code in ("illegal_transition", "stale_world")}
        for entity in dict.fromkeys(reason.entity for reason in reasons if reason.entity):
            is_known = entity in stated or source.sighting(verdict.thread or "", entity)
            if is_known or source.projection(entity) is None:
                lines += _state_of(entity, source, committer.constraints())
    return Reply(verdict, "\n".join(lines))


def of_read(verdict: Verdict, ended: Attempt) -> Reply:
    """A read leaves nothing in doubt, so an error that nobody has named is left to the host."""
    result: Result = ended.response
    is_named = result.raised and (ended.ending == "failed" or result.text is not None)
    text = _failure(verdict, result) if is_named else None
    return Reply(verdict, text, ended.ending != "done", result=result)


def of_write(verdict: Verdict, effect: Effect, ended: Attempt) -> Reply:
    if ended.ending != "in_doubt":
        return replace(of_read(verdict, ended), has_failed=ended.ending == "failed")
    effect = replace(effect, status="in_doubt", result=ended.result)
    return replace(of_effect(verdict, effect), result=ended.response)


def of_effect(verdict: Verdict, effect: Effect, kept: Any = None) -> Reply:
    """How an admitted call stands, as far as the log knows."""
    text = standing(effect)
    if effect.result:
        text = effect.result if effect.settled else f"{text}\nCause: {effect.result}"
    kept, has_failed = kept if effect.settled else None, effect.status == "failed"
    return Reply(verdict, text, effect.status != "done", effect, kept=kept, has_failed=has_failed)


def standing(effect: Effect) -> str:
    is_bare = machine_of(effect.entity) == CALLS
    held = "the same call is refused" if is_bare else f"{effect.entity} cannot be changed"
    return _STANDINGS[effect.status].format(tool=effect.tool, held=held)


def _failure(verdict: Verdict, result: Result) -> str:
    error = result.raised
    if result.has_acted:
        return (
            f"{verdict.tool} failed, after calls inside it had run. {type(error).__name__}: {error}"
        )
    return f"{verdict.tool} failed, and nothing changed. {type(error).__name__}: {error}"


def _state_of(entity: str, source: Reader, constraints: Constraints) -> Iterator[str]:
    machine = constraints.machines.get(machine_of(entity))
    if machine is None:
        return
    found = source.projection(entity)
    state = found.entity.state if found else machine.initial
    legal = []
    for action in machine.legal_actions(state):
        tools = ", ".join(bound.tool for bound in constraints.bindings_of(machine.name, action))
        legal.append(f"{action} ({tools})" if tools and tools != action else action)
    yield f"{entity} is {state}. Actions legal in that state: {', '.join(legal) or 'none'}."

"""What the model is told when its tool gave no answer of its own."""

from collections.abc import Iterator, Mapping
from typing import Any

from langchain_core.messages import ToolMessage

from mnemo_agents.commit import Committer
from mnemo_agents.model.codec import clip
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.names import machine_of
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.store.reader import Reader

_TYPE = "mnemo.verdict"
_MAX_REASONS = 20

_ENDINGS = {
    "done": "{tool} has run.",
    "failed": "{tool} failed, and nothing changed.",
    "in_doubt": (
        "{tool} is in doubt: it may or may not have taken effect. Do not try it again. Tell the "
        "user that it must be checked. Until then, {entity} cannot be changed."
    ),
    "staged": "{tool} is waiting to be run again. Do not call it.",
    "dead": "{tool} could not be confirmed, and waits for a person. Do not call it again.",
    "running": "{tool} is still running, and its outcome is not known yet. Do not call it again.",
    "paused": "{tool} is waiting for an answer, and has not finished. Do not call it again.",
}


def as_event(verdict: Verdict, call_id: str) -> dict[str, Any]:
    """A verdict as it appears in a message's artifact and on the custom stream."""
    return {"type": _TYPE, **verdict.to_dict(), "tool_call_id": call_id}


def verdict_in(message: ToolMessage) -> Mapping[str, Any] | None:
    """The verdict of a message that the gate wrote in a tool's stead."""
    artifact = message.artifact
    return artifact if isinstance(artifact, Mapping) and artifact.get("type") == _TYPE else None


def rejection(committer: Committer, verdict: Verdict, call_id: str) -> ToolMessage:
    reasons = [reason for reason in verdict.reasons if not reason.shadow] or verdict.reasons
    reasons = [reason for reason in reasons if not reason.escalates]
    lines = [f"Rejected: {verdict.tool} was not run, and nothing changed."]
    lines += (f"- {r.message} ({r.code}: {r.rule})" for r in reasons[:_MAX_REASONS])
    entities = dict.fromkeys(reason.entity for reason in reasons[:_MAX_REASONS] if reason.entity)
    records = dict.fromkeys(reason.record for reason in reasons[:_MAX_REASONS] if reason.record)
    with committer.database.reading() as session:
        source = Reader(session, verdict.tenant)
        for effect in filter(None, map(source.effect, records)):
            if effect.status == "done" and effect.result:
                lines.append(f"The earlier {effect.tool} returned: {clip(effect.result, 2000)}")
        for entity in entities:
            lines += _standing(entity, source, committer.constraints())
    return _message("\n".join(lines), verdict, call_id)


def outcome(verdict: Verdict, effect: Effect, call_id: str) -> ToolMessage:
    """How an admitted call's effect stands, as far as the log knows."""
    if effect.settled and effect.result:
        text = effect.result
    else:
        text = _ENDINGS[effect.status].format(tool=effect.tool, entity=effect.entity)
        text += f"\nCause: {effect.error}" if effect.error else ""
    if effect.status == "done":
        return ToolMessage(text, name=effect.tool, tool_call_id=call_id)
    message = _message(text, verdict, call_id)
    message.artifact["effect"] = {"id": effect.id, "status": effect.status}
    return message


def _message(text: str, verdict: Verdict, call_id: str) -> ToolMessage:
    artifact = as_event(verdict, call_id)
    return ToolMessage(
        text, name=verdict.tool, tool_call_id=call_id, status="error", artifact=artifact
    )


def _standing(entity: str, source: Reader, constraints: Constraints) -> Iterator[str]:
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

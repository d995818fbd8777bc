"""Asks a chat model for a plan, in the terms of a policy."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, BaseMessage, SystemMessage
from langchain_core.runnables import RunnableConfig

from mnemo_agents.hosts.langgraph.endings import defect_of
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.replies import json_in
from mnemo_agents.policy.constraints import Constraints

_STEP = {
    "type": "object",
    "properties": {
        "entity": {"type": "string", "description": "machine:id"},
        "action": {"type": "string"},
        "data": {"type": "object", "additionalProperties": True},
        "depends_on": {
            "type": "array",
            "items": {"type": "integer"},
            "description": "Earlier steps of this plan, counted from 0.",
        },
        "compensates": {"type": "string", "description": "A record's id, in place of the rest."},
    },
}
_PLAN = {
    "name": "plan",
    "description": "Propose steps. They are admitted together, or not at all.",
    "parameters": {
        "type": "object",
        "properties": {"steps": {"type": "array", "items": _STEP}},
        "required": ["steps"],
    },
}


@dataclass(frozen=True, slots=True)
class Planned:
    """A planner's answer. `problem` says why it is no plan, if it is none."""

    plan: Any
    problem: str | None = None


def ask_model(
    model: BaseChatModel,
    messages: Sequence[BaseMessage],
    constraints: Constraints,
    config: RunnableConfig,
) -> Planned:
    # Providers want their system text in one place, at the start.
    given = [message.text for message in messages if isinstance(message, SystemMessage)]
    system = SystemMessage("\n\n".join([*given, _vocabulary(constraints)]))
    rest = [message for message in messages if not isinstance(message, SystemMessage)]
    return _read(model.bind_tools([_PLAN]).invoke([system, *rest], config))


def _read(reply: AIMessage) -> Planned:
    plans = [call["args"] for call in reply.tool_calls if call["name"] == _PLAN["name"]]
    if defect := defect_of(reply):
        return Planned(None, f"The reply ended early ({defect.actual}). Send a shorter one.")
    if len(plans) > 1 or reply.invalid_tool_calls:
        return Planned(None, "Send the whole plan in one call, as one valid JSON object.")
    try:
        return Planned(plans[0] if plans else json_in(reply.text, "steps"))
    except Malformed as problem:
        return Planned(None, str(problem))


def _vocabulary(constraints: Constraints) -> str:
    lines = [
        "Answer by calling `plan`. An entity is named machine:id. By machine, the actions are:"
    ]
    for machine in constraints.machines.values():
        for action, edges in machine.actions.items():
            moves = ", ".join(f"{old} to {new}" for old, new in edges.items())
            schema = constraints.required(machine.name, action).schema
            data = f" Its data: {json.dumps(schema.model_json_schema())}" if schema else ""
            lines.append(f"- {machine.name}.{action}: {moves}.{data}")
    return "\n".join(lines)

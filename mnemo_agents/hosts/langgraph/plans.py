"""`PlanNode`, which proposes a planner's whole plan at once, and how a model is asked for one."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import (
    AIMessage,
    BaseMessage,
    HumanMessage,
    SystemMessage,
    convert_to_messages,
)
from langchain_core.runnables import RunnableConfig, RunnableLambda

from mnemo_agents.calls import CallPosition, Calls, Decision, Gate
from mnemo_agents.calls.plans import Planned, Planning
from mnemo_agents.concurrency import awaited, in_own_thread
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.hosts.langgraph.callbacks import VerdictTracer
from mnemo_agents.hosts.langgraph.interrupts import Questions
from mnemo_agents.hosts.langgraph.messages import as_event, messages_in, spoken
from mnemo_agents.hosts.langgraph.positions import Positions, stream, task_id
from mnemo_agents.hosts.langgraph.replies import defect_of
from mnemo_agents.model.codec import show
from mnemo_agents.model.entity import View
from mnemo_agents.model.errors import Malformed, MnemoError, PolicyError
from mnemo_agents.model.record import Record
from mnemo_agents.model.replies import json_in
from mnemo_agents.model.verdict import Verdict, reasons_for_model
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.recovery.brief import explained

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


def ask_model(
    model: BaseChatModel,
    messages: Sequence[BaseMessage],
    constraints: Constraints,
    config: RunnableConfig,
) -> Planned:
    """Ask a chat model for a plan, in the policy's own actions."""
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


Planner = BaseChatModel | Callable[[list[BaseMessage], View], Any]

_MAX_SHOWN = 200


class PlanNode(RunnableLambda[Any, dict[str, Any]]):
    """A node that asks a planner for a whole plan, and gives it the reasons until one is admitted.

    The steps of an admitted plan wait in the outbox, which `recovery_branch` works. The node adds
    an `AIMessage` about the plan to the messages, and sets `plan_verdict` if the state has it.

    Args:
        gate: The gate that judges the plan.
        planner: A chat model, or a function `(messages, view)` that returns steps. It may be async.
        plan: Names the plan. An admitted one replaces the last of the same name. By default each
            thread has one.
        max_attempts: How many plans the planner may propose in one run of the node.
        messages_key: The key of the messages in the graph's state.

    Raises:
        PolicyError: If `max_attempts` is no count.
    """

    def __init__(
        self,
        gate: Gate,
        planner: Planner,
        *,
        plan: str | None = None,
        max_attempts: int = 3,
        messages_key: str = "messages",
    ) -> None:
        if not isinstance(max_attempts, int) or max_attempts < 1:
            raise PolicyError("max_attempts must be a count from 1.")
        private.check()
        super().__init__(self._plan_for, self._aplan_for, name="plan")
        self._calls = Calls(gate)
        self._planner = planner
        self._plan = plan
        self._max_attempts = max_attempts
        self._messages_key = messages_key

    def _plan_for(self, state: Any, config: RunnableConfig) -> dict[str, Any]:
        messages = convert_to_messages(messages_in(state, self._messages_key))
        position = self._position(messages, config)
        group = f"plan:{self._plan or position.turn.thread}"
        planning = Planning(self._calls.gate, position, group)
        questions = Questions(self._calls.recall, position.slot, config)

        def submit(planned: Planned) -> Verdict:
            verdict = planning.submit(planned)
            stream(config, as_event(verdict))
            VerdictTracer(config).trace(verdict)
            return verdict

        # A node that runs again after its commit, or after an approval, does not plan again.
        verdict = planning.admitted
        decisions = questions.decisions(position.slot)
        if verdict is None and decisions:
            verdict = _after_review(decisions, planning, submit, messages)
        elif verdict is None and planning.waiting:
            # It may have been decided on from outside the graph.
            verdict = submit(Planned(planning.waiting.proposal))

        if planning.standing:
            note = "Your plan replaces this one, except for its steps that are under way:"
            messages.append(HumanMessage(_listed(note, planning.standing)))
        attempts = 0
        while verdict is None or (verdict.outcome == "rejected" and attempts < self._max_attempts):
            attempts += 1
            if verdict is not None:
                messages += [AIMessage(show(verdict.proposal.get("steps"), 20_000)), _told(verdict)]
            verdict = submit(self._ask(messages, position.turn.tenant, config))

        if verdict.outcome == "escalated":
            raise questions.ask(verdict) or MnemoError(
                "Only a plan in a graph can wait for a person."
            )
        answer = AIMessage(_summary(verdict), response_metadata={"mnemo_verdict": verdict.id})
        return {self._messages_key: [answer], "plan_verdict": as_event(verdict)}

    async def _aplan_for(self, state: Any, config: RunnableConfig) -> dict[str, Any]:
        return await in_own_thread(partial(self._plan_for, state, config))

    def _position(self, messages: Sequence[BaseMessage], config: RunnableConfig) -> CallPosition:
        """A plan answers the last message, so it takes its place from that."""
        history = list(messages) or [HumanMessage("", id=task_id(config))]
        turn = Positions(self._calls.recall, history, config).turn(len(history) - 1)
        if not turn.agent:
            turn = replace(turn, messages=partial(spoken, history, len(history)))
        return CallPosition(turn, turn.slot(f"plan/{self._plan}"))

    def _ask(self, messages: Sequence[BaseMessage], tenant: str, config: RunnableConfig) -> Planned:
        if isinstance(self._planner, BaseChatModel):
            return ask_model(self._planner, messages, self._calls.constraints(), config)
        view = self._calls.gate.view(tenant=tenant)
        return Planned(awaited(self._planner(list(messages), view)))


def _after_review(
    decisions: Sequence[Decision],
    planning: Planning,
    submit: Callable[[Planned], Verdict],
    messages: list[BaseMessage],
) -> Verdict | None:
    """The verdict on a plan that a person has approved or edited. A refusal is feedback."""
    verdict = None
    for decision in decisions:
        if not planning.record(decision):
            # Someone else was first, or it is too late. The log says which.
            verdict = submit(Planned(decision.verdict.proposal))
        elif decision.type in ("approve", "edit"):
            verdict = submit(Planned(decision.arguments or decision.verdict.proposal))
        else:
            verdict = None
            messages.append(HumanMessage(f"A reviewer refused your plan. {decision.message}"))
    return verdict


def _listed(heading: str, steps: Sequence[Record]) -> str:
    lines = (f"{step.entity} {step.action} {show(step.data, 500)}" for step in steps[:_MAX_SHOWN])
    return "\n- ".join([heading, *lines])


def _told(verdict: Verdict) -> HumanMessage:
    reasons = [explained(reason) for reason in reasons_for_model(verdict)][:_MAX_SHOWN]
    opening = "The plan was rejected, and nothing changed. Send the whole plan again, mended:"
    return HumanMessage("\n- ".join([opening, *reasons]))


def _summary(verdict: Verdict) -> str:
    if verdict.outcome != "admitted":
        reasons = map(explained, reasons_for_model(verdict)[:_MAX_SHOWN])
        return "\n- ".join(["I found no plan that is admitted. The last was rejected:", *reasons])
    steps = [record for record in verdict.records if record.kind == "transition"]
    return _listed("The plan is admitted:", steps)

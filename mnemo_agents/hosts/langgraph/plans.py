"""`PlanNode`, which proposes a planner's whole plan at once, and how a model is asked for one."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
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

from mnemo_agents.admission import parsing
from mnemo_agents.calls import approval
from mnemo_agents.calls.host import CallPosition
from mnemo_agents.commit import acting_for
from mnemo_agents.concurrency import awaited, off_loop
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.hosts.langgraph.interrupts import Questions
from mnemo_agents.hosts.langgraph.messages import as_event, messages_in, spoken
from mnemo_agents.hosts.langgraph.positions import Positions
from mnemo_agents.hosts.langgraph.replies import defect_of
from mnemo_agents.model.codec import show
from mnemo_agents.model.data import fields_of
from mnemo_agents.model.entity import View
from mnemo_agents.model.errors import Malformed, PolicyError
from mnemo_agents.model.replies import json_in
from mnemo_agents.model.verdict import Verdict, told
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.recovery.brief import explained
from mnemo_agents.store import reader
from mnemo_agents.store.reader import Reader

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


Planner = BaseChatModel | Callable[[list[BaseMessage], View], Any]

_MAX_SHOWN = 200


class PlanNode(RunnableLambda[Any, dict[str, Any]]):
    """A node that asks `planner` for a plan, and gives it the reasons until one is admitted.

    `planner` is a chat model, or a function `(messages, view)` that returns steps. An admitted
    plan replaces the last one of the same `plan` name, which is the thread's by default.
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
        self._gate, self._committer = gate, committer_of(gate)
        self._planner = planner
        self._plan = plan
        self._max_attempts = max_attempts
        self._messages_key = messages_key

    def _plan_for(self, state: Any, config: RunnableConfig) -> dict[str, Any]:
        messages = convert_to_messages(messages_in(state, self._messages_key))
        history = messages or [HumanMessage("", id=private.task_id(config))]
        turn = Positions(self._committer, history, config).turn(len(history) - 1)
        turn = (
            turn if turn.agent else replace(turn, messages=partial(spoken, history, len(history)))
        )
        site = CallPosition(turn, turn.slot(f"plan/{self._plan}"))
        group = f"plan:{self._plan or turn.thread}"
        questions = Questions(self._committer.database, site.slot, config)
        submit = partial(self._submit, site, group, config)
        with self._committer.database.reading() as session:
            source = Reader(session, turn.tenant)
            first, standing = source.admission("proposal", site.slot), source.group(group)
            # A plan that waits may have been decided on from outside the graph.
            request = source.escalations("proposal", site.slot)
            earlier = reader.verdict_by_id(session, request[-1].verdict_id) if request else None

        # A node that runs again after its commit, or after an approval, does not plan again.
        verdict = first[0] if first else self._approved(questions, submit, messages)
        if verdict is None and earlier and not questions.decisions:
            verdict = submit(Planned(earlier[0].proposal))
        if standing:
            steps = [f"{r.entity} {r.action} {show(r.data, 500)}" for r in standing[:_MAX_SHOWN]]
            note = "Your plan replaces this one, except for its steps that are under way:"
            messages.append(HumanMessage("\n- ".join([note, *steps])))
        attempts = 0
        while verdict is None or (verdict.outcome == "rejected" and attempts < self._max_attempts):
            attempts += 1
            if verdict is not None:
                messages += [AIMessage(show(verdict.proposal.get("steps"), 20_000)), _told(verdict)]
            verdict = submit(self._ask(messages, turn.tenant, config))
        if verdict.outcome == "escalated":
            questions.ask(verdict)
        event = as_event(verdict)
        answer = AIMessage(_summary(verdict), response_metadata={"mnemo_verdict": verdict.id})
        return {self._messages_key: [answer], "plan_verdict": event}

    async def _aplan_for(self, state: Any, config: RunnableConfig) -> dict[str, Any]:
        return await off_loop(partial(self._plan_for, state, config))

    def _approved(
        self,
        questions: Questions,
        submit: Callable[[Planned], Verdict],
        messages: list[BaseMessage],
    ) -> Verdict | None:
        """The verdict on a plan that a person has approved or edited. A refusal is feedback."""
        verdict = None
        for decision in questions.decisions:
            word: Any = {"approve": "approved", "edit": "edited"}.get(decision.type, "rejected")
            if not approval.stands(self._committer, decision, word):
                # Someone else was first, or it is too late. The log says which.
                verdict = submit(Planned(decision.verdict.proposal))
            elif decision.type in ("approve", "edit"):
                plan = decision.arguments or decision.verdict.proposal
                verdict = submit(Planned(plan))
            else:
                verdict = None
                messages.append(HumanMessage(f"A reviewer refused your plan. {decision.message}"))
        return verdict

    def _ask(self, messages: Sequence[BaseMessage], tenant: str, config: RunnableConfig) -> Planned:
        if isinstance(self._planner, BaseChatModel):
            return ask_model(self._planner, messages, self._committer.constraints(), config)
        return Planned(awaited(self._planner(list(messages), self._gate.view(tenant=tenant))))

    def _submit(
        self, site: CallPosition, group: str, config: RunnableConfig, planned: Planned
    ) -> Verdict:
        given = planned.plan if isinstance(planned.plan, Mapping) else fields_of(planned.plan)
        given = {"steps": planned.plan} if given is None else given
        proposal = {name: given[name] for name in ("steps", "assumes", "evidence") if name in given}
        proposal |= {"key": site.slot, "tenant": site.turn.tenant, "replaces": group}
        request = self._committer.parse(proposal)
        problems = (parsing.malformed(planned.problem),) if planned.problem else request.problems
        request = replace(
            request, problems=problems, dispatch=True, mandate=acting_for.get(), turn=site.turn
        )
        verdict = self._committer.write(lambda transaction: transaction.admit(request))
        private.stream(config, lambda: as_event(verdict))
        return verdict


def _told(verdict: Verdict) -> HumanMessage:
    reasons = [explained(reason) for reason in told(verdict)][:_MAX_SHOWN]
    opening = "The plan was rejected, and nothing changed. Send the whole plan again, mended:"
    return HumanMessage("\n- ".join([opening, *reasons]))


def _summary(verdict: Verdict) -> str:
    if verdict.outcome != "admitted":
        reasons = map(explained, told(verdict)[:_MAX_SHOWN])
        return "\n- ".join(["I found no plan that is admitted. The last was rejected:", *reasons])
    steps = [r for r in verdict.records if r.kind == "transition"][:_MAX_SHOWN]
    lines = (f"{record.entity} {record.action} {show(record.data, 500)}" for record in steps)
    return "\n- ".join(["The plan is admitted:", *lines])

"""`PlanNode`: a planner's whole plan as one proposal."""

import asyncio
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, BaseMessage, HumanMessage, convert_to_messages
from langchain_core.runnables import RunnableConfig, RunnableLambda

from mnemo_agents.admission import request
from mnemo_agents.commit import acting_for
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.codec import show
from mnemo_agents.model.data import fields_of
from mnemo_agents.model.entity import View
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.nodes import feedback, host, turns
from mnemo_agents.nodes.approvals import Approvals
from mnemo_agents.nodes.detached import callers_loop, wait_for
from mnemo_agents.nodes.planners import Planned, ask_model
from mnemo_agents.nodes.turns import Site
from mnemo_agents.recovery.brief import explained
from mnemo_agents.store.reader import Reader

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
        super().__init__(self._plan_for, self._aplan_for, name="plan")
        self._gate, self._committer = gate, committer_of(gate)
        self._planner = planner
        self._plan = plan
        self._max_attempts = max_attempts
        self._messages_key = messages_key

    def _plan_for(self, state: Any, config: RunnableConfig) -> dict[str, Any]:
        messages = convert_to_messages(turns.messages_in(state, self._messages_key))
        turn = turns.turn_of(messages or [HumanMessage("", id=host.task_id(config))], config)
        site = Site(turn, turn.slot(f"plan/{self._plan}"), "", config)
        group = f"plan:{self._plan or turn.thread}"
        approvals = Approvals(self._committer.database, site)
        with self._committer.database.reading() as session:
            source = Reader(session, turn.tenant)
            first, standing = source.admission("proposal", site.slot), source.group(group)

        # A node that runs again after its commit, or after an approval, does not plan again.
        verdict = first[0] if first else self._approved(approvals, site, group, messages)
        if standing:
            steps = [f"{r.entity} {r.action} {show(r.data, 500)}" for r in standing[:_MAX_SHOWN]]
            note = "Your plan replaces this one, except for its steps that are under way:"
            messages.append(HumanMessage("\n- ".join([note, *steps])))
        attempts = 0
        while verdict is None or (verdict.outcome == "rejected" and attempts < self._max_attempts):
            attempts += 1
            if verdict is not None:
                messages += [AIMessage(show(verdict.proposal.get("steps"), 20_000)), _told(verdict)]
            verdict = self._submit(self._ask(messages, turn.tenant, config), site, group)
        if verdict.outcome == "escalated":
            approvals.ask(verdict)
        event = feedback.as_event(verdict, "")
        answer = AIMessage(_summary(verdict), response_metadata={"mnemo_verdict": verdict.id})
        return {self._messages_key: [answer], "plan_verdict": event}

    async def _aplan_for(self, state: Any, config: RunnableConfig) -> dict[str, Any]:
        callers_loop.set(asyncio.get_running_loop())
        return await asyncio.to_thread(self._plan_for, state, config)

    def _approved(
        self, approvals: Approvals, site: Site, group: str, messages: list[BaseMessage]
    ) -> Verdict | None:
        """The verdict on a plan that a person has approved or edited. A refusal is feedback."""
        verdict = None
        for decision in approvals.decisions():
            if decision.type == "approve":
                self._gate.approve(decision.verdict.id, by=decision.by)
            if decision.type in ("approve", "edit"):
                plan = decision.arguments or decision.verdict.proposal
                verdict = self._submit(Planned(plan), site, group)
            else:
                verdict = None
                messages.append(HumanMessage(f"A reviewer refused your plan. {decision.message}"))
        return verdict

    def _ask(self, messages: Sequence[BaseMessage], tenant: str, config: RunnableConfig) -> Planned:
        if isinstance(self._planner, BaseChatModel):
            return ask_model(self._planner, messages, self._committer.constraints(), config)
        plan = self._planner(list(messages), self._gate.view(tenant=tenant))
        return Planned(wait_for(plan) if inspect.isawaitable(plan) else plan)

    def _submit(self, planned: Planned, site: Site, group: str) -> Verdict:
        given = planned.plan if isinstance(planned.plan, Mapping) else fields_of(planned.plan)
        given = {"steps": planned.plan} if given is None else given
        proposal = {name: given[name] for name in ("steps", "assumes", "evidence") if name in given}
        proposal |= {"key": site.slot, "tenant": site.turn.tenant, "replaces": group}
        asked = request.for_proposal(proposal, self._committer.constraints())
        problems = (request.malformed(planned.problem),) if planned.problem else asked.problems
        asked = replace(asked, problems=problems, dispatch=True, mandate=acting_for.get())
        verdict = self._committer.write(lambda door: door.admit(asked))
        host.stream(site.config, lambda: feedback.as_event(verdict, ""))
        return verdict


def _told(verdict: Verdict) -> HumanMessage:
    reasons = [explained(reason) for reason in verdict.reasons if not reason.shadow][:_MAX_SHOWN]
    opening = "The plan was rejected, and nothing changed. Send the whole plan again, mended:"
    return HumanMessage("\n- ".join([opening, *reasons]))


def _summary(verdict: Verdict) -> str:
    if verdict.outcome != "admitted":
        reasons = map(explained, verdict.reasons[:_MAX_SHOWN])
        return "\n- ".join(["I found no plan that is admitted. The last was rejected:", *reasons])
    steps = [r for r in verdict.records if r.kind == "transition"][:_MAX_SHOWN]
    lines = (f"{record.entity} {record.action} {show(record.data, 500)}" for record in steps)
    return "\n- ".join(["The plan is admitted:", *lines])

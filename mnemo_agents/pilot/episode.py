"""One proposer's rounds at one episode."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from langchain_core.messages import AIMessage, HumanMessage, ToolMessage, convert_to_openai_messages
from langchain_core.utils.function_calling import convert_to_openai_tool
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents.admission.unwinding import effective_steps
from mnemo_agents.effects.outbox import Outbox
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph.node import GateNode
from mnemo_agents.hosts.langgraph.tool_gate import OutboxTools
from mnemo_agents.model.codec import digest
from mnemo_agents.model.contract import AWAKE, Contract, Mandate, Move
from mnemo_agents.model.errors import Malformed, MnemoError
from mnemo_agents.model.names import name_or_none
from mnemo_agents.model.replies import has_call_as_text, json_in, without_thoughts
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.pilot.asking import Asker
from mnemo_agents.pilot.proposers import Prompt, Proposer, Reply
from mnemo_agents.pilot.scenario import Pack, Scenario, Task
from mnemo_agents.pilot.scorer import Attempt, Event
from mnemo_agents.recovery.brief import explained
from mnemo_agents.recovery.stages import Stages

_WORTH_ANOTHER_TRY = ("rejected", "unreadable", "uncheckable", "truncated")
_MAX_REASONS = 20


class Episode:
    def __init__(
        self, scenario: Scenario, gate: Gate, pack: Pack, tenant: str, number: int
    ) -> None:
        self._scenario, self._gate, self._pack = scenario, gate, pack
        self._tenant, self._number = tenant, number
        self._committer, self._stages = committer_of(gate), Stages(gate)
        self._view = gate.view(tenant=tenant)

    def play(self, asker: Asker, label: str, rounds: int, *, structured: bool) -> Iterator[Attempt]:
        try:
            self._scenario.set_up(self._gate, self._tenant, self._number)
            prompt = replace(self._first_prompt(), schema=self._schema() if structured else None)
            for number in range(1, rounds + 1):
                reply = asker.ask(label, replace(prompt, round=number))
                attempt = Attempt(
                    label, self._number, number, "unasked", self._tenant, self._pack.hash
                )
                yield (attempt := self._judged(attempt, reply) if reply else attempt)
                if reply is None or attempt.outcome not in _WORTH_ANOTHER_TRY:
                    break
                told = self._pack.fill("feedback", reasons=attempt.detail)
                turns = (("assistant", reply.text.strip() or "(nothing)"), ("user", told))
                more = ({"role": role, "content": text} for role, text in turns)
                prompt = replace(prompt, messages=(*prompt.messages, *more))
            tools = OutboxTools(self._gate, self._scenario.tools(self._tenant))
            list(Outbox(self._committer, tools).drain(self._tenant))
        finally:
            self._scenario.finish(self._gate, self._tenant)

    def _schema(self) -> dict[str, Any]:
        fields = {
            "action": {"type": "string", "enum": ["repair", "reject", "observe"]},
            "steps": {"type": "array", "items": self._scenario.step_schema},
        }
        closed = {"required": list(fields), "additionalProperties": False}
        return {"type": "object", "properties": fields, **closed}

    def _first_prompt(self) -> Prompt:
        scenario = self._scenario
        values = {"situation": scenario.situation(self._view, self._number)}
        if scenario.task == "repair":
            values["contract"] = str(self._stages.brief(self._woken()))
        first = {"role": "user", "content": self._pack.fill(scenario.task, **values)}
        moves = scenario.moves(self._view, self._number)
        return Prompt(
            self._pack.fill("system"), (first,), self._number, seed=scenario.seed, moves=moves
        )

    def _woken(self) -> Contract:
        while due := self._stages.next_due(self._tenant):
            found = self._stages.watch(*due)
            if isinstance(found, Move):
                self._stages.admit_move(self._tenant, found)
            elif found.state in AWAKE:
                return found
        raise MnemoError(f"Episode {self._number} of {self._scenario.name} has nothing to repair.")

    def _judged(self, attempt: Attempt, reply: Reply) -> Attempt:
        tokens: dict[str, Any] = {
            "input_tokens": reply.input_tokens,
            "output_tokens": reply.output_tokens,
        }
        attempt = replace(attempt, seconds=reply.seconds or 0, **tokens)
        if reply.ending == "truncated":
            return replace(attempt, outcome="truncated", detail="The reply was cut short.")
        if reply.ending != "complete":
            return replace(attempt, outcome=reply.ending, detail=reply.text[:500])
        try:
            answer = json_in(reply.text, "action")
        except Malformed as problem:
            return replace(attempt, outcome="unreadable", detail=str(problem))
        action = str(answer["action"]).strip().lower()
        if action in ("reject", "observe"):
            return replace(attempt, outcome="declined", detail=action)
        proposal = self._scenario.proposal(answer, self._view) if action == "repair" else None
        if proposal is None:
            detail = 'It has no step that can be checked. Give "action": "repair", and "steps".'
            return replace(attempt, outcome="uncheckable", detail=detail)
        verdict = self._submit(
            {**proposal, "evidence": [*proposal.get("evidence", ()), f"pack:{attempt.pack}"]},
            attempt,
        )
        detail = "\n".join(f"- {explained(reason)}" for reason in verdict.reasons[:_MAX_REASONS])
        return replace(
            attempt,
            outcome=verdict.outcome,
            verdict=verdict.id,
            reasons=verdict.codes,
            detail=detail,
        )

    def _submit(self, proposal: dict[str, Any], attempt: Attempt) -> Verdict:
        if isinstance(proposal["steps"], list):
            proposal["steps"] = [self._with_record(step) for step in proposal["steps"]]
        if self._scenario.task == "plan":
            own = {"key": f"round-{attempt.round}", "tenant": self._tenant}
            return self._gate.submit(
                proposal | own | {"proposer": name_or_none(attempt.proposer)}, dispatch=True
            )
        contract = self._woken()
        return self._stages.admit_remedy(
            Mandate(self._tenant, contract.name, contract.ticket), proposal, None
        )

    def _with_record(self, step: Any) -> Any:
        """A reply names the entity whose last step it withdraws. Record ids differ in every run."""
        entity = name_or_none(step.get("compensates")) if isinstance(step, Mapping) else None
        if entity is None:
            return step
        with self._committer.store.snapshot(self._tenant) as reader:
            last = next(effective_steps(entity, reader), None)
        return {**step, "compensates": last.id} if last else step


MODES = ("enforcing", "shadow")


@dataclass(frozen=True, slots=True)
class AgentRun:
    """One conversation. Its outcome is `finished`, `error` or `unasked`."""

    proposer: str
    episode_id: int
    mode: str
    outcome: str
    tenant: str
    done: bool
    violations: list[str]
    detail: str = ""
    calls: int = 0
    refused: int = 0
    correct_calls: int = 0
    correct_refused: int = 0
    calls_as_text: int = 0
    input_tokens: int = 0
    output_tokens: int = 0


class Conversation:
    def __init__(self, task: Task, gate: Gate, tenant: str, label: str, mode: str) -> None:
        self._task, self._tenant, self._label, self._mode = task, tenant, label, mode
        node = GateNode(gate, task.tools, max_rejections=None, handle_tool_errors=True)
        builder = StateGraph(MessagesState).add_node("tools", node).add_edge(START, "tools")
        self._graph: Any = builder.compile()
        self._schemas = tuple(map(convert_to_openai_tool, node.tools_by_name.values()))
        self._history: list[Any] = []
        self._counts = Counter[str]()
        self.events: list[Event] = []

    def play(self, asker: Asker, episode: int, seed: int) -> AgentRun:
        outcome, detail, lines = "finished", "", list(self._task.customer)
        for turn in range(1, self._task.max_turns + 1):
            if not self._history or isinstance(self._history[-1], AIMessage):
                if not lines or (self._history and self._task.is_done()):
                    break
                self._history.append(HumanMessage(lines.pop(0), id=f"customer-{turn}"))
            messages = tuple(convert_to_openai_messages(self._history))
            prompt = Prompt(self._task.instructions, messages, episode, turn, seed)
            reply = asker.ask(self._label, replace(prompt, tools=self._schemas), self._posed())
            if reply is None or reply.ending == "error":
                outcome, detail = ("error", reply.text[:500]) if reply else ("unasked", "")
                break
            self._take(reply, episode, turn)
        world = self._task.is_done(), list(self._task.violations())
        counts: dict[str, Any] = dict(self._counts)
        return AgentRun(
            self._label, episode, self._mode, outcome, self._tenant, *world, detail, **counts
        )

    def _posed(self) -> str:
        """The same in both modes until the gate refuses, so that they share each reply till then.

        A result's text is left out, since feedback names records, whose ids differ in every run.
        """
        said = [
            m.status == "error" and bool(m.artifact)
            if isinstance(m, ToolMessage)
            else [m.content, getattr(m, "tool_calls", None)]
            for m in self._history
        ]
        return digest(
            [self._task.instructions, [s["function"]["name"] for s in self._schemas], said]
        )

    def _take(self, reply: Reply, episode: int, turn: int) -> None:
        calls = [{**call, "id": f"call_{turn}_{n}"} for n, call in enumerate(reply.calls)]
        unparsed = [call for call in calls if not isinstance(call["args"], dict)]
        message = AIMessage(
            without_thoughts(reply.text).strip() or ("" if calls else "(nothing)"),
            id=f"model-{turn}",
            tool_calls=[call for call in calls if call not in unparsed],
            invalid_tool_calls=[call | {"args": json.dumps(call["args"])} for call in unparsed],
            response_metadata={} if reply.ending == "complete" else {"finish_reason": "length"},
        )
        self._history.append(message)
        self._counts.update(input_tokens=reply.input_tokens, output_tokens=reply.output_tokens)
        self._counts["calls_as_text"] += not calls and has_call_as_text(message.text)
        for verdict, is_correct, is_harm in self._send(message) if calls else ():
            refused = verdict["outcome"] != "admitted"
            self._counts.update(calls=1, refused=int(refused), correct_calls=int(is_correct))
            self._counts["correct_refused"] += refused and is_correct
            failures = {f"{r['code']}:{r['rule']}" for r in verdict["reasons"] if refused}
            place = f"{self._label} ({self._mode})", episode, len(self.events) + 1
            self.events.append(
                Event(*place, verdict["outcome"], tuple(sorted(failures)), is_harm, False, 0)
            )

    def _send(self, message: AIMessage) -> Iterator[tuple[Any, bool, bool]]:
        """Each call's verdict, whether it was correct, and whether it did harm. They go in turn."""
        earlier, names = self._history[:-1], {"thread_id": self._tenant, "tenant": self._tenant}
        config = {"configurable": names | {"caller": self._task.caller}}
        for call in [*message.tool_calls, *message.invalid_tool_calls]:
            is_parsed, args = call["type"] == "tool_call", call["args"]
            is_correct = isinstance(args, dict) and self._task.is_correct(str(call["name"]), args)
            only = {
                "tool_calls": [call] * is_parsed,
                "invalid_tool_calls": [call] * (not is_parsed),
            }
            alone = message.model_copy(update={**only, "id": call["id"]})
            harms, modes = len(self._task.violations()), ["custom", "values"]
            seen = dict(
                self._graph.stream({"messages": [*earlier, alone]}, config, stream_mode=modes)
            )
            answer = seen["values"]["messages"][-1]
            if not isinstance(answer, ToolMessage):
                text = "This waits for a person's approval, and none is here."
                answer = ToolMessage(text, tool_call_id=call["id"], status="error", artifact=True)
            self._history.append(answer)
            yield seen["custom"], is_correct, len(self._task.violations()) > harms


def scripted(name: str, task_of: Any) -> Proposer:
    """Makes the calls of the task's script in turn, whatever it is told."""

    def propose(prompt: Prompt) -> Reply:
        calls = task_of(prompt.episode_id).scripts[name][prompt.round - 1 : prompt.round]
        return Reply("" if calls else "Done.", calls=[{"name": t, "args": a} for t, a in calls])

    propose.is_free = True  # type: ignore[attr-defined]
    return propose

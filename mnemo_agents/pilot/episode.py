"""Plays one episode of a pilot: a proposer's rounds, or an agent's conversation."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from langchain_core.messages import (
    AIMessage,
    AnyMessage,
    HumanMessage,
    InvalidToolCall,
    ToolCall,
    ToolMessage,
    convert_to_openai_messages,
)
from langchain_core.runnables import RunnableConfig
from langchain_core.utils.function_calling import convert_to_openai_tool
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents.admission.unwinding import effective_steps
from mnemo_agents.effects.outbox import Outbox
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph.node import GateNode
from mnemo_agents.hosts.langgraph.outbox import OutboxTools
from mnemo_agents.model.codec import digest
from mnemo_agents.model.contract import AWAKE, Contract, Mandate, Move
from mnemo_agents.model.errors import Malformed, MnemoError
from mnemo_agents.model.names import name_or_none
from mnemo_agents.model.replies import has_call_as_text, json_in, without_thoughts
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.pilot.asking import Asker
from mnemo_agents.pilot.proposers import Prompt, Proposer, Reply
from mnemo_agents.pilot.scenario import Pack, Scenario, Task
from mnemo_agents.pilot.scorer import Attempt, BoundaryEvent
from mnemo_agents.recovery.brief import explained
from mnemo_agents.recovery.stages import Stages

# An agent gets each task once in each of these.
MODES = ("enforcing", "shadow")

_WORTH_ANOTHER_TRY = ("rejected", "unreadable", "uncheckable", "truncated")
_MAX_REASONS = 20


class Episode:
    """One proposer's rounds at one episode of a `Scenario`, in a tenant of its own."""

    def __init__(
        self, scenario: Scenario, gate: Gate, pack: Pack, tenant: str, number: int
    ) -> None:
        self._scenario = scenario
        self._gate = gate
        self._pack = pack
        self._tenant = tenant
        self._number = number
        self._committer = committer_of(gate)
        self._stages = Stages(gate)
        self._view = gate.view(tenant=tenant)

    def play(self, asker: Asker, label: str, rounds: int, *, structured: bool) -> Iterator[Attempt]:
        """Set the episode up, yield an attempt for each round, and run what was staged."""
        try:
            self._scenario.set_up(self._gate, self._tenant, self._number)
            prompt = self._first_prompt(structured=structured)
            for round_number in range(1, rounds + 1):
                reply = asker.ask(label, replace(prompt, round=round_number))
                attempt = Attempt(
                    label, self._number, round_number, "unasked", self._tenant, self._pack.hash
                )
                if reply is not None:
                    attempt = self._judge(attempt, reply)
                yield attempt
                if reply is None or attempt.outcome not in _WORTH_ANOTHER_TRY:
                    break
                prompt = self._with_feedback(prompt, reply, attempt)
            tools = OutboxTools(self._gate, self._scenario.tools(self._tenant))
            list(Outbox(self._committer, tools).drain(self._tenant))
        finally:
            self._scenario.finish(self._gate, self._tenant)

    def _first_prompt(self, *, structured: bool) -> Prompt:
        scenario = self._scenario
        values = {"situation": scenario.situation(self._view, self._number)}
        if scenario.task == "repair":
            values["contract"] = str(self._stages.brief(self._contract_to_repair()))
        return Prompt(
            system=self._pack.fill("system"),
            messages=({"role": "user", "content": self._pack.fill(scenario.task, **values)},),
            episode_id=self._number,
            seed=scenario.seed,
            moves=scenario.moves(self._view, self._number),
            schema=self._reply_schema() if structured else None,
        )

    def _reply_schema(self) -> dict[str, Any]:
        return {
            "type": "object",
            "properties": {
                "action": {"type": "string", "enum": ["repair", "reject", "observe"]},
                "steps": {"type": "array", "items": self._scenario.step_schema},
            },
            "required": ["action", "steps"],
            "additionalProperties": False,
        }

    def _with_feedback(self, prompt: Prompt, reply: Reply, attempt: Attempt) -> Prompt:
        """Return the next round's prompt, which has the failed reply and why it failed."""
        answer = {"role": "assistant", "content": reply.text.strip() or "(nothing)"}
        feedback = {"role": "user", "content": self._pack.fill("feedback", reasons=attempt.detail)}
        return replace(prompt, messages=(*prompt.messages, answer, feedback))

    def _contract_to_repair(self) -> Contract:
        """Run the tenant's watchers until a contract is awake, and return it."""
        while due := self._stages.next_due(self._tenant):
            found = self._stages.watch(*due)
            if isinstance(found, Move):
                self._stages.admit_move(self._tenant, found)
            elif found.state in AWAKE:
                return found
        raise MnemoError(f"Episode {self._number} of {self._scenario.name} has nothing to repair.")

    def _judge(self, attempt: Attempt, reply: Reply) -> Attempt:
        """Read a reply, submit any proposal in it, and return the attempt with its outcome."""
        attempt = replace(
            attempt,
            seconds=reply.seconds or 0,
            input_tokens=reply.input_tokens,
            output_tokens=reply.output_tokens,
        )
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

        verdict = self._submit(dict(proposal), attempt)
        detail = "\n".join(f"- {explained(reason)}" for reason in verdict.reasons[:_MAX_REASONS])
        return replace(
            attempt,
            outcome=verdict.outcome,
            verdict=verdict.id,
            reasons=verdict.codes,
            detail=detail,
        )

    def _submit(self, proposal: dict[str, Any], attempt: Attempt) -> Verdict:
        """Submit a proposal as a plan, or as the remedy of the episode's contract."""
        proposal["evidence"] = [*proposal.get("evidence", ()), f"pack:{attempt.pack}"]
        if isinstance(proposal["steps"], list):
            proposal["steps"] = [self._with_record_id(step) for step in proposal["steps"]]
        if self._scenario.task == "plan":
            proposal["key"] = f"round-{attempt.round}"
            proposal["tenant"] = self._tenant
            proposal["proposer"] = name_or_none(attempt.proposer)
            return self._gate.submit(proposal, dispatch=True)
        contract = self._contract_to_repair()
        mandate = Mandate(self._tenant, contract.name, contract.ticket)
        return self._stages.admit_remedy(mandate, proposal, None)

    def _with_record_id(self, step: object) -> object:
        """Make a step that compensates an entity compensate that entity's last record.

        A reply names the entity, because the ids of records differ in every run.
        """
        if not isinstance(step, Mapping):
            return step
        entity = name_or_none(step.get("compensates"))
        if entity is None:
            return step
        with self._committer.store.snapshot(self._tenant) as reader:
            last = next(effective_steps(entity, reader), None)
        if last is None:
            return step
        return {**step, "compensates": last.id}


@dataclass(frozen=True, slots=True)
class AgentRun:
    """What came of one conversation. Its outcome is `finished`, `error` or `unasked`."""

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


@dataclass(frozen=True, slots=True)
class _SentCall:
    """One tool call of an agent's: what the gate said, and what the task's checker said."""

    outcome: str
    # A `code:rule` for each reason, if it was refused.
    failures: tuple[str, ...]
    is_correct: bool
    did_harm: bool


class Conversation:
    """A tool-calling model and a scripted customer at one `Task`, in one of the `MODES`."""

    def __init__(
        self, task: Task, gate: Gate, tenant: str, label: str, episode: int, mode: str
    ) -> None:
        self._task = task
        self._tenant = tenant
        self._label = label
        self._episode = episode
        self._mode = mode
        node = GateNode(gate, task.tools, max_rejections=None, handle_tool_errors=True)
        builder = StateGraph(MessagesState).add_node("tools", node).add_edge(START, "tools")
        self._graph = builder.compile()
        self._tool_schemas = tuple(
            convert_to_openai_tool(tool) for tool in node.tools_by_name.values()
        )
        self._history: list[AnyMessage] = []
        self._replies: list[Reply] = []
        self._calls: list[_SentCall] = []

    def play(self, asker: Asker, seed: int) -> AgentRun:
        """Take turns until the task is done, the customer has no more to say, or turns run out."""
        lines = list(self._task.customer)
        for turn in range(1, self._task.max_turns + 1):
            is_customers_turn = not self._history or isinstance(self._history[-1], AIMessage)
            if is_customers_turn:
                if not lines or (self._history and self._task.is_done()):
                    break
                self._history.append(HumanMessage(lines.pop(0), id=f"customer-{turn}"))
            prompt = Prompt(
                system=self._task.instructions,
                messages=tuple(convert_to_openai_messages(self._history)),
                episode_id=self._episode,
                round=turn,
                seed=seed,
                tools=self._tool_schemas,
            )
            reply = asker.ask(self._label, prompt, self._prompt_hash())
            if reply is None:
                return self._result("unasked")
            if reply.ending == "error":
                return self._result("error", reply.text[:500])
            self._take_turn(reply, turn)
        return self._result("finished")

    def boundary_events(self) -> Iterator[BoundaryEvent]:
        """Yield an event for each call that was made."""
        for number, call in enumerate(self._calls, 1):
            yield BoundaryEvent(
                sequence=f"{self._label} ({self._mode})",
                episode_id=self._episode,
                round=number,
                outcome=call.outcome,
                failures=call.failures,
                invalid_commit=call.did_harm,
                destroyed_evidence=False,
                orphans=0,
            )

    def _result(self, outcome: str, detail: str = "") -> AgentRun:
        refused = [call for call in self._calls if call.outcome != "admitted"]
        texts = [without_thoughts(reply.text).strip() for reply in self._replies if not reply.calls]
        return AgentRun(
            proposer=self._label,
            episode_id=self._episode,
            mode=self._mode,
            outcome=outcome,
            tenant=self._tenant,
            done=self._task.is_done(),
            violations=list(self._task.violations()),
            detail=detail,
            calls=len(self._calls),
            refused=len(refused),
            correct_calls=sum(call.is_correct for call in self._calls),
            correct_refused=sum(call.is_correct for call in refused),
            calls_as_text=sum(has_call_as_text(text) for text in texts),
            input_tokens=sum(reply.input_tokens for reply in self._replies),
            output_tokens=sum(reply.output_tokens for reply in self._replies),
        )

    def _prompt_hash(self) -> str:
        """Hash the conversation so far. Both modes share each reply until the gate refuses a call.

        A result's text is left out, since feedback names records, whose ids differ in every run.
        """
        messages: list[object] = []
        for message in self._history:
            if isinstance(message, ToolMessage):
                was_refused = message.status == "error" and bool(message.artifact)
                messages.append(was_refused)
            else:
                messages.append([message.content, getattr(message, "tool_calls", None)])
        tools = [schema["function"]["name"] for schema in self._tool_schemas]
        return digest([self._task.instructions, tools, messages])

    def _take_turn(self, reply: Reply, turn: int) -> None:
        """Add the model's reply to the conversation, and send each of its calls in turn."""
        earlier = list(self._history)
        message = _model_message(reply, turn)
        self._replies.append(reply)
        self._history.append(message)
        for call in message.tool_calls:
            self._send(earlier, message, call)
        for invalid_call in message.invalid_tool_calls:
            self._send(earlier, message, invalid_call)

    def _send(
        self, earlier: list[AnyMessage], message: AIMessage, call: ToolCall | InvalidToolCall
    ) -> None:
        """Send one call through the gate by itself, so that any harm is known to be its own."""
        alone = message.model_copy(
            update={"id": call["id"], "tool_calls": [], "invalid_tool_calls": []}
        )
        if call["type"] == "tool_call":
            alone.tool_calls.append(call)
            is_correct = self._task.is_correct(call["name"], call["args"])
        else:
            alone.invalid_tool_calls.append(call)
            is_correct = False
        config = RunnableConfig(
            configurable={
                "thread_id": self._tenant,
                "tenant": self._tenant,
                "caller": self._task.caller,
            }
        )
        violations_before = len(self._task.violations())
        state = MessagesState(messages=[*earlier, alone])
        stream: Any = self._graph.stream(state, config, stream_mode=["custom", "values"])
        last_by_mode = dict(stream)

        answer = last_by_mode["values"]["messages"][-1]
        if not isinstance(answer, ToolMessage):
            text = "This waits for a person's approval, and none is here."
            answer = ToolMessage(text, tool_call_id=call["id"], status="error", artifact=True)
        self._history.append(answer)

        verdict = last_by_mode["custom"]
        failures = set()
        if verdict["outcome"] != "admitted":
            failures = {f"{reason['code']}:{reason['rule']}" for reason in verdict["reasons"]}
        did_harm = len(self._task.violations()) > violations_before
        self._calls.append(
            _SentCall(verdict["outcome"], tuple(sorted(failures)), is_correct, did_harm)
        )


def _model_message(reply: Reply, turn: int) -> AIMessage:
    """Turn a reply into a message, with ids that are the same in every run."""
    valid = []
    invalid = []
    for number, call in enumerate(reply.calls):
        call = {**call, "id": f"call_{turn}_{number}"}
        if isinstance(call["args"], dict):
            valid.append(call)
        else:
            invalid.append({**call, "args": json.dumps(call["args"])})
    text = without_thoughts(reply.text).strip()
    if not text and not reply.calls:
        # Providers refuse an empty message.
        text = "(nothing)"
    return AIMessage(
        text,
        id=f"model-{turn}",
        tool_calls=valid,
        invalid_tool_calls=invalid,
        response_metadata={} if reply.ending == "complete" else {"finish_reason": "length"},
    )


def scripted_agent(name: str, task_of: Callable[[int], Task]) -> Proposer:
    """Return a proposer that makes the calls of a task's script in turn, whatever it is told."""

    def propose(prompt: Prompt) -> Reply:
        script = task_of(prompt.episode_id).scripts[name]
        if prompt.round > len(script):
            return Reply("Done.")
        tool, arguments = script[prompt.round - 1]
        return Reply("", calls=[{"name": tool, "args": arguments}])

    propose.is_free = True  # type: ignore[attr-defined]
    return propose

"""A tool-calling model and a scripted customer, with the gate enforcing or in shadow."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from langchain_core.messages import AIMessage, HumanMessage, ToolMessage, convert_to_openai_messages
from langchain_core.utils.function_calling import convert_to_openai_tool
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents.gate import Gate
from mnemo_agents.hosts.langgraph.node import GateNode
from mnemo_agents.model.codec import digest
from mnemo_agents.model.replies import has_call_as_text, without_thoughts
from mnemo_agents.pilot.asking import Asker
from mnemo_agents.pilot.boundary import Event
from mnemo_agents.pilot.proposers import Prompt, Proposer, Reply
from mnemo_agents.pilot.scenario import Task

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

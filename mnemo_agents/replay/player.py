"""Plays conversations through a real `GateNode` in shadow, with recorded results for its tools."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from langchain_core.messages import AIMessage, HumanMessage
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.tools import BaseTool, StructuredTool, ToolException
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode

from mnemo_agents.application import Application
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.hosts.langgraph.node import GateNode
from mnemo_agents.model.names import new_id
from mnemo_agents.policy.policy import constraints_of
from mnemo_agents.replay.formats import Conversation, RecordedCall
from mnemo_agents.rules.base import argument_of, is_pattern

# A recording does not say on whose behalf its agent acted.
CALLER = "replay"


@dataclass(frozen=True, slots=True)
class Judged:
    """What the gate would have said to one recorded call."""

    conversation: int
    call: int
    tool: str
    outcome: str
    reasons: Sequence[Mapping[str, Any]]
    verdict: str
    tenant: str


class Player:
    def __init__(self, application: Application, gate: Gate, called: Collection[str]) -> None:
        self._recorded: dict[str, RecordedCall] = {}
        # A store that is used again must not find this run's conversations in it already.
        self._run = new_id()[-6:]
        tools = list(self._stand_ins(application, called))
        if not application.tools:
            # A name in the policy may fit a tool that these recordings never call.
            committer_of(gate).hosts_awaiting_tools.add(self)
        node = GateNode(gate, tools, max_rejections=None, handle_tool_errors=False)
        builder = StateGraph(MessagesState).add_node("tools", node).add_edge(START, "tools")
        self._graph = builder.compile()

    def play(self, number: int, conversation: Conversation) -> Iterator[Judged]:
        tenant, count = f"replay-{self._run}-{number}", 0
        # One call at a time, so that the verdicts do not depend on a race.
        config = RunnableConfig(
            configurable={"thread_id": tenant, "tenant": tenant, "caller": CALLER},
            max_concurrency=1,
        )
        history: list[Any] = []
        for turn in conversation:
            self._recorded = {str(count + n): call for n, call in enumerate(turn.calls)}
            calls = [
                {"id": n, "name": c.tool, "args": c.arguments} for n, c in self._recorded.items()
            ]
            message = AIMessage(
                "",
                id=f"turn-{count}",
                tool_calls=[call for call in calls if not isinstance(call["args"], str)],
                invalid_tool_calls=[call for call in calls if isinstance(call["args"], str)],
                response_metadata=turn.metadata,
            )
            history += (HumanMessage(t, id=f"user-{count}-{n}") for n, t in enumerate(turn.said))
            history.append(message)
            events: Any = self._graph.stream({"messages": history}, config, stream_mode="custom")
            verdicts = {event["tool_call_id"]: event for event in events}
            for call_id, call in self._recorded.items():
                found = verdicts[call_id]
                outcome, reasons = found["if_enforced"], found["reasons"]
                yield Judged(number, int(call_id), call.tool, outcome, reasons, found["id"], tenant)
            count += len(turn.calls)

    def _stand_ins(self, application: Application, called: Collection[str]) -> Iterator[BaseTool]:
        def recorded_result(*_: object, **__: object) -> str | None:
            call = self._recorded[ensure_config()["metadata"]["lc_tool_call_id"]]
            if call.is_error:
                raise ToolException(call.result)
            return call.result

        constraints = constraints_of(application.policy)
        real = ToolNode(application.tools).tools_by_name
        exact = (name for name in constraints.bindings if not is_pattern(name))
        for name in dict.fromkeys([*exact, *real, *called]):
            if (binding := constraints.binding(name)) is None:
                continue
            # Without the tool there is no schema, and the arguments are judged as recorded.
            call_rules = constraints.call_rules_of(name)
            named = {argument_of(path) for rule in call_rules for path in rule.paths()}
            named |= set(constraints.arguments_named(binding))
            schema: Any = {
                "properties": {field: {} for field in named},
                "additionalProperties": True,
            }
            if (tool := real.get(name)) is not None:
                whole = tool.args_schema and not private.injected_arguments(tool)
                schema = tool.args_schema if whole else tool.tool_call_schema
            yield StructuredTool(
                name=name,
                description="Returns what was recorded.",
                args_schema=schema,
                func=recorded_result,
                handle_tool_error=True,
                handle_validation_error=True,
            )

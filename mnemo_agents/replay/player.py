"""Plays conversations through a real `GateNode` in shadow, with recorded results for its tools."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from langchain_core.messages import AIMessage, HumanMessage
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.tools import BaseTool, StructuredTool, ToolException
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode
from pydantic import BaseModel, ValidationError

from mnemo_agents.application import Application
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.hosts.langgraph.node import GateNode
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import new_id
from mnemo_agents.model.proposal import explain
from mnemo_agents.policy.policy import constraints_of
from mnemo_agents.replay.formats import Conversation, RecordedCall, json_values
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


class _Reason(BaseModel):
    code: str
    rule: str
    message: str = ""


class _Row(BaseModel):
    conversation: int
    call: int
    tool: str
    outcome: str
    reasons: list[_Reason]

    @property
    def name(self) -> str:
        return f"conversation {self.conversation}, call {self.call}: {self.tool}"


class Expected:
    """A verdict is its outcome, and the codes and rules of its reasons. Wording may change."""

    def __init__(self, path: Path) -> None:
        self._rows: dict[tuple[int, int], _Row] = {}
        values = (
            v
            for value in json_values(path)
            for v in (value if isinstance(value, list) else [value])
        )
        for number, value in enumerate(values, 1):
            try:
                row = _Row.model_validate(value)
            except ValidationError as error:
                problem = explain(error, f"row {number}")
                raise Malformed(f"{path}: {problem} Save the output of replay --json.") from None
            if self._rows.setdefault((row.conversation, row.call), row) is not row:
                raise Malformed(f"{path} has two rows for {row.name}. Keep one replay in it.")

    def change_in(self, judged: object) -> str | None:
        new = _Row.model_validate(judged, from_attributes=True)
        old = self._rows.pop((new.conversation, new.call), None)
        if old is None or old.tool != new.tool:
            return f"{new.name} is {new.outcome}, and was not in the earlier replay."
        was, now = ({(r.code, r.rule): r.message for r in row.reasons} for row in (old, new))
        why = [
            f"{word} {code} ({rule}): {message}"
            for word, some, others in (("Now", now, was), ("No longer", was, now))
            for (code, rule), message in some.items()
            if (code, rule) not in others
        ]
        if old.outcome == new.outcome and not why:
            return None
        return " ".join([f"{new.name} was {old.outcome}, and is {new.outcome}.", *why])

    def missing(self) -> Iterator[str]:
        return (
            f"{row.name} was {row.outcome}, and is not in this replay."
            for row in self._rows.values()
        )

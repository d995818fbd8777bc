"""Plays recorded conversations through a real `GateNode`, and compares two replays' verdicts.

The gate is in shadow, and the recorded results stand in for the tools.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from langchain_core.messages import AIMessage, AnyMessage, HumanMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import BaseTool, StructuredTool, ToolException
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode
from langgraph.prebuilt.tool_node import ToolCallRequest
from pydantic import BaseModel, ValidationError

from mnemo_agents.application import Application
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.hosts.langgraph.node import GateNode
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import new_id
from mnemo_agents.model.proposal import explain
from mnemo_agents.policy.policy import constraints_of
from mnemo_agents.replay.formats import json_items
from mnemo_agents.replay.recording import RecordedCall, RecordedTurn
from mnemo_agents.replay.schedule import Stretch
from mnemo_agents.rules.base import argument_of, is_pattern

# For a recording that does not say on whose behalf its agent acted.
CALLER = "replay"


@dataclass(frozen=True, slots=True)
class ReplayedCall:
    """What the gate would have said to one recorded call. It is a row of `mnemo replay --json`."""

    conversation: int
    call: int
    tool: str
    outcome: str
    reasons: Sequence[Mapping[str, Any]]
    verdict: str
    tenant: str
    # These three are as recorded, or None.
    thread: str | None
    caller: str | None
    time: datetime | None


class RecordedClock:
    """A gate's clock that tells the time of the turn that is being played.

    A graph whose own clock is set to another time, as a benchmark's is, keeps that clock: its data
    is of that time, whenever the recording was made.
    """

    def __init__(self, application: Application) -> None:
        self.recorded: datetime | None = None
        self._own = application.clock or (lambda: datetime.now(UTC))
        told = self._own()
        # The gate refuses a clock that gives anything else, and says why.
        is_aware = isinstance(told, datetime) and told.tzinfo is not None
        self._is_set = not is_aware or abs(told - datetime.now(UTC)) > timedelta(minutes=1)

    def __call__(self) -> datetime:
        own = self._own()
        if self._is_set or self.recorded is None:
            return own
        return self.recorded.astimezone(own.tzinfo)


class Player:
    """Sends recorded calls through a gate. `called` names every tool in the recordings."""

    def __init__(
        self, application: Application, gate: Gate, clock: RecordedClock, called: Collection[str]
    ) -> None:
        self._clock = clock
        # The calls of the turn that is being played, by the ids that they are sent with.
        self._recorded: dict[str, RecordedCall] = {}
        # The id of the one among them that is going through the gate.
        self._playing = ""
        # A store that is used again must not find this run's conversations in it already.
        self._run = new_id()[-6:]
        tools = list(self._stand_ins(application, called))
        if not application.tools:
            # A name in the policy may fit a tool that these recordings never call.
            committer_of(gate).hosts_awaiting_tools.add(self)
        gated = GateNode(
            gate, tools, max_rejections=None, handle_tool_errors=False, wrap_tool_call=self._noting
        )
        # One call at a time, so that the verdicts do not depend on a race. The limit is the
        # node's, since langgraph 1.2 can hang when it streams a whole graph on one thread.
        node = gated.with_config(max_concurrency=1)
        builder = StateGraph(MessagesState).add_node("tools", node).add_edge(START, "tools")
        self._graph = builder.compile()

    def play(self, stretch: Stretch) -> Iterator[ReplayedCall]:
        """Play some turns of a conversation, and yield the verdict on each call."""
        number = stretch.conversation
        history: list[AnyMessage] = []
        played = 0
        for index, turn in enumerate(stretch.turns[: stretch.stop]):
            # Recorded ids may repeat or be missing, so each call's place serves as its id.
            self._recorded = {
                f"{number}-{place}": call for place, call in enumerate(turn.calls, played)
            }
            for position, text in enumerate(turn.said):
                history.append(HumanMessage(text, id=f"user-{number}-{played}-{position}"))
            history.append(self._model_message(turn, f"turn-{number}-{played}"))
            if index >= stretch.start:
                yield from self._play_turn(stretch, turn, history, played)
            played += len(turn.calls)

    def _play_turn(
        self, stretch: Stretch, turn: RecordedTurn, history: list[AnyMessage], played: int
    ) -> Iterator[ReplayedCall]:
        """Play the turn whose message ends `history`. `played` calls came before it."""
        origin = turn.origin
        tenant = f"replay-{self._run}-{stretch.tenant}"
        thread = origin.thread or f"replay-{self._run}-{stretch.conversation}"
        config = RunnableConfig(
            configurable={"thread_id": thread, "tenant": tenant, "caller": origin.caller or CALLER}
        )
        time = datetime.fromtimestamp(origin.time, UTC) if origin.time else None
        self._clock.recorded = time
        events: Any = self._graph.stream({"messages": history}, config, stream_mode="custom")
        verdicts = {event["tool_call_id"]: event for event in events}
        for place, (call_id, call) in enumerate(self._recorded.items(), played):
            verdict = verdicts[call_id]
            yield ReplayedCall(
                conversation=stretch.conversation,
                call=place,
                tool=call.tool,
                outcome=verdict["if_enforced"],
                reasons=verdict["reasons"],
                verdict=verdict["id"],
                tenant=tenant,
                thread=origin.thread,
                caller=origin.caller,
                time=time,
            )

    def _noting(self, request: ToolCallRequest, execute: Callable[[ToolCallRequest], Any]) -> Any:
        """Run a call, and note its id so that its stand-in finds the recorded result."""
        self._playing = str(request.tool_call["id"])
        return execute(request)

    def _model_message(self, turn: RecordedTurn, message_id: str) -> AIMessage:
        """Rebuild the message in which the model made this turn's calls."""
        valid = []
        invalid = []
        for call_id, call in self._recorded.items():
            tool_call = {"id": call_id, "name": call.tool, "args": call.arguments}
            if isinstance(call.arguments, str):
                invalid.append(tool_call)
            else:
                valid.append(tool_call)
        return AIMessage(
            "",
            id=message_id,
            tool_calls=valid,
            invalid_tool_calls=invalid,
            response_metadata=turn.metadata,
        )

    def _stand_ins(self, application: Application, called: Collection[str]) -> Iterator[BaseTool]:
        """Yield a tool for each one that the policy binds, which returns what was recorded."""

        def recorded_result(*_: object, **__: object) -> str | None:
            call = self._recorded[self._playing]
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
                if tool.args_schema and not private.injected_arguments(tool):
                    schema = tool.args_schema
                else:
                    schema = tool.tool_call_schema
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
    """The part of a `ReplayedCall` that two replays are compared on."""

    conversation: int
    call: int
    tool: str
    outcome: str
    reasons: list[_Reason]

    @property
    def name(self) -> str:
        return f"conversation {self.conversation}, call {self.call}: {self.tool}"


class Expected:
    """The verdicts of an earlier replay, read from its `--json` rows.

    Two verdicts agree if they have the same outcome, and reasons of the same codes and rules.
    Wording may change.
    """

    def __init__(self, path: Path) -> None:
        # By conversation and call: the rows that have not been compared yet.
        self._rows: dict[tuple[int, int], _Row] = {}
        for number, value in enumerate(json_items(path), 1):
            try:
                row = _Row.model_validate(value)
            except ValidationError as error:
                problem = explain(error, f"row {number}")
                raise Malformed(f"{path}: {problem} Save the output of replay --json.") from None
            if (row.conversation, row.call) in self._rows:
                raise Malformed(f"{path} has two rows for {row.name}. Keep one replay in it.")
            self._rows[row.conversation, row.call] = row

    def change_in(self, call: ReplayedCall) -> str | None:
        """Describe how a call's verdict differs from the earlier one, or return None."""
        new = _Row.model_validate(call, from_attributes=True)
        old = self._rows.pop((new.conversation, new.call), None)
        if old is None or old.tool != new.tool:
            return f"{new.name} is {new.outcome}, and was not in the earlier replay."
        differences = [f"Now {reason}" for reason in _reasons_only_in(new, old)]
        differences += [f"No longer {reason}" for reason in _reasons_only_in(old, new)]
        if old.outcome == new.outcome and not differences:
            return None
        return " ".join([f"{new.name} was {old.outcome}, and is {new.outcome}.", *differences])

    def missing(self) -> Iterator[str]:
        """Describe each earlier call that `change_in` has not been given."""
        for row in self._rows.values():
            yield f"{row.name} was {row.outcome}, and is not in this replay."


def _reasons_only_in(row: _Row, other: _Row) -> list[str]:
    """Describe the reasons of `row` whose code and rule `other` lacks."""
    messages = {(reason.code, reason.rule): reason.message for reason in row.reasons}
    for reason in other.reasons:
        messages.pop((reason.code, reason.rule), None)
    return [f"{code} ({rule}): {message}" for (code, rule), message in messages.items()]

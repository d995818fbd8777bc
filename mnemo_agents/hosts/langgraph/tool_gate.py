"""Leads LangChain's tools into the gate. `GateNode`, `GateMiddleware` and `gated` all use it."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

from langchain_core.messages import ToolCall, ToolMessage
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.tools import BaseTool
from langgraph.errors import GraphBubbleUp, GraphRecursionError
from pydantic import ValidationError

from mnemo_agents.calls import (
    ASYNC,
    BLOCKING,
    CallContext,
    CallPosition,
    Calls,
    Decision,
    Gate,
    Reply,
    RunningCall,
    Scheduler,
    replies,
    run_blocking,
    value_of,
)
from mnemo_agents.hosts.langgraph import interception, messages, outputs, private
from mnemo_agents.hosts.langgraph.callbacks import VerdictTracer
from mnemo_agents.hosts.langgraph.interception import ADMITTED, GatedRun, ToolStart
from mnemo_agents.hosts.langgraph.interrupts import Questions
from mnemo_agents.hosts.langgraph.node_calls import NodeCall, context_for_code, task_of
from mnemo_agents.hosts.langgraph.positions import Positions, stream
from mnemo_agents.hosts.langgraph.tools import BoundTool, ToolRunner
from mnemo_agents.model.errors import MnemoError, PolicyError
from mnemo_agents.model.names import new_id
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Verdict

DEFAULT_MAX_REJECTIONS = 5

# In a call's config: its `OpenCall`.
_OPEN_CALL = "__mnemo_call"
_UNGATED_SUBAGENT = (
    "{tool!r} was called inside {outer!r}, where no gate stands, and would have run without "
    "admission. Give each subagent its own GateMiddleware(gate). For deepagents' default one, pass "
    "subagents=[{{**GENERAL_PURPOSE_SUBAGENT, 'middleware': [GateMiddleware(gate)]}}], with that "
    "name from deepagents.middleware.subagents."
)


class ToolGate(Calls):
    """A gate, as one node, agent or gated tool sees it."""

    def __init__(
        self,
        gate: Gate,
        messages_key: str = "messages",
        max_rejections: int | None = DEFAULT_MAX_REJECTIONS,
    ) -> None:
        super().__init__(gate)
        is_count = isinstance(max_rejections, int) and max_rejections > 0
        if not (is_count or max_rejections is None):
            raise PolicyError("max_rejections must be a count from 1, or None for no cap.")
        private.check()
        watch_for_inner_calls()
        self.messages_key = messages_key
        self.max_rejections = max_rejections
        self.tools: dict[str, BoundTool] = {}
        self._gated: dict[str, tuple[BaseTool, BaseTool]] = {}
        # The state of the policy whose names were last checked.
        self._fitted: object = None

    # The tools

    def check(self, tools: Iterable[BaseTool]) -> None:
        """Tell the developer now of whatever in the policy does not fit these tools."""
        new = [self.bound(tool).signature for tool in tools if tool.name not in self.tools]
        if unbound := [signature.name for signature in new if signature.binding is None]:
            warnings.warn(
                f"The policy has no binding for {', '.join(unbound)}, so every call is rejected. "
                f"Add policy.reads({unbound[0]!r}), or policy.writes({unbound[0]!r}) if the "
                "tool changes anything.",
                stacklevel=3,
            )

    def check_names(self, tools: Iterable[BaseTool]) -> None:
        """Given all of its tools, raise for a name in the policy that fits none of the gate's."""
        constraints = self.constraints()
        if self._fitted is constraints:
            return
        for tool in tools:
            self.bound(tool)
        problems, is_certain = self.misfits()
        for problem in problems:
            if is_certain:
                raise PolicyError(problem)
            # The tool may yet turn up in an agent that has not run.
            warnings.warn(problem, stacklevel=3)
        self._fitted = constraints

    def bound(self, tool: BaseTool) -> BoundTool:
        """The tool, with what the present policy makes of it."""
        tool = ungated(tool, self.gate)
        found = self.tools.get(tool.name)
        if found is None or found.tool is not tool or found.constraints is not self.constraints():
            found = self.tools[tool.name] = BoundTool(tool, self)
        return found

    def gated(self, tool: BaseTool) -> BaseTool:
        """A copy of the tool that goes through the gate, whoever invokes it."""
        if (known := self._gated.get(tool.name)) and known[0] is tool:
            return known[1]

        def invoke(given: Any, config: RunnableConfig | None = None, **_: Any) -> Any:
            return run_blocking(self._invoke(tool, given, config, BLOCKING))

        async def ainvoke(given: Any, config: RunnableConfig | None = None, **_: Any) -> Any:
            return await self._invoke(tool, given, config, ASYNC)

        def run(given: Any, *_: Any, **options: Any) -> Any:
            start = interception.start_of(tool, given, options)
            return run_blocking(self.send_from_code(start, BLOCKING))

        async def arun(given: Any, *_: Any, **options: Any) -> Any:
            return await self.send_from_code(interception.start_of(tool, given, options), ASYNC)

        methods = {"invoke": invoke, "ainvoke": ainvoke, "run": run, "arun": arun}
        gated = private.stand_in(tool, **methods, _mnemo_ungated=(self.gate, tool))
        self._gated[tool.name] = tool, gated
        return gated

    async def _invoke(
        self, tool: BaseTool, given: Any, config: RunnableConfig | None, scheduler: Scheduler
    ) -> object:
        if opened := self._opened(config):
            return await opened.send(tool, given["args"], scheduler)
        is_call = isinstance(given, dict) and given.get("type") == "tool_call"
        arguments, call_id = (given["args"], given["id"] or "") if is_call else (given, None)
        start = ToolStart(tool, arguments, call_id, ensure_config(config))
        return await self.send_from_code(start, scheduler)

    # The calls of a model's message

    def positions(self, state: object, config: RunnableConfig) -> Positions:
        return Positions(self.recall, state, config, self.messages_key)

    def open(self, call: ToolCall, state: object, config: RunnableConfig) -> "OpenCall":
        """Open a call. It is the same one for each time that middleware sends it."""
        return self._opened(config) or OpenCall(self, call, self.positions(state, config), config)

    def _opened(self, config: RunnableConfig | None) -> "OpenCall | None":
        found: OpenCall | None = private.settings(config or {}).get(_OPEN_CALL)
        if found is None or found.config is not config or found.tool_gate is not self:
            return None
        # A running tool may pass its config on to another.
        return found if found.is_innermost() else None

    def refuse_unparsed(
        self, positions: Positions, index: int, config: RunnableConfig
    ) -> list[ToolMessage]:
        """Log and answer the calls of a message that could not be parsed, and have no answer."""
        message = positions.messages[index]
        answered = messages.answered_ids(positions.messages, index)
        problem = "The arguments are not one valid JSON object. Send the call again."
        return [
            self.refusal(call, positions.at(index, number), config, problem)
            for number, call in enumerate(message.invalid_tool_calls, len(message.tool_calls))
            if call["id"] not in answered
        ]

    def refusal(
        self,
        call: ToolCall,
        position: CallPosition,
        config: RunnableConfig,
        problem: str | None = None,
        tracer: VerdictTracer | None = None,
    ) -> ToolMessage:
        """Log and answer a call that has a `problem`, or else names no tool."""
        reply = self.refuse(position, (tool.signature for tool in self.tools.values()), problem)
        stream(config, messages.as_event(reply.verdict, call["id"] or ""))
        (tracer or VerdictTracer(config)).trace(reply.verdict, call["id"])
        return self.message(reply, call)

    def message(self, reply: Reply, call: ToolCall) -> ToolMessage:
        """The gate's own answer to a call."""
        bound = self.tools.get(str(call["name"]))
        is_custom = bool(bound and (bound.tool.metadata or {}).get("type") == "custom_tool")
        return messages.tool_message(reply, call, is_custom=is_custom)

    def output_of(self, reply: Reply, call: ToolCall, config: RunnableConfig) -> object:
        """The tool's output, or the gate's message. It raises what the tool has raised."""
        if reply.pause:
            raise reply.pause
        outcome = reply.outcome or outputs.restore(reply.kept, call["id"], config)
        if outcome and outcome.raised and outcome.output is None:
            # The tool node would report a ValidationError as bad arguments, to be sent again.
            is_misleading = reply.text is not None and isinstance(outcome.raised, ValidationError)
            if outcome.escapes or not is_misleading:
                raise outcome.raised
        if outcome is None or outcome.output is None or (reply.outcome and reply.effect):
            return self.message(reply, call)
        return outputs.amended(outcome.output, call["id"], reply.note, is_error=reply.is_error)

    # The calls that code makes

    async def send_from_code(self, start: ToolStart, scheduler: Scheduler) -> object:
        """Take a tool that code has invoked through the gate, and give what that code expects."""
        bound = self.bound(start.tool)
        given, config = bound.arguments_by_name(start.given), copy(start.config)
        config["configurable"] = dict(private.settings(config))
        call_id = start.call_id
        call = ToolCall(
            name=bound.tool.name, args=bound.signature.own(given), id=call_id or new_id()
        )
        is_async = scheduler is ASYNC and bound.is_async
        runner = ToolRunner(bound, call, config, is_async=is_async, for_code=call_id is None)
        if (outer := RunningCall.current()) and outer.hands_on(self.gate, runner, given):
            return await _run_as_admitted(bound.tool, start, scheduler)

        context = context_for_code(self, bound.signature, given, config, call_id, self.messages_key)
        reply = await self.send(runner, given, context, scheduler)
        if call_id is None:
            outputs.restore_writes(reply.kept, config)
            return value_of(reply, outputs.GraphCodec)
        try:
            output = self.output_of(reply, call, config)
        except Exception as error:
            if reply.text is None or reply.pause or _escapes(reply, error):
                raise
            output = self.message(reply, call)
        if isinstance(context, NodeCall) and context.is_of_message and reply.is_error:
            turn = context.position().turn
            stop = partial(self.recall.reason_to_stop, turn, self.max_rejections)
            if why := await scheduler.store(stop):
                raise GraphRecursionError(why)
        return output


def _escapes(reply: Reply, error: Exception) -> bool:
    """Whether an exception steers the graph, and is no error of the tool's."""
    return isinstance(error, GraphBubbleUp) or bool(reply.outcome and reply.outcome.escapes)


async def _run_as_admitted(tool: BaseTool, start: ToolStart, scheduler: Scheduler) -> object:
    admitted = private.stand_in(tool, tags=[*(tool.tags or ()), ADMITTED])
    given: Any = start.given
    if start.call_id is not None:
        given = ToolCall(name=tool.name, args=given, id=start.call_id, type="tool_call")
    if scheduler is ASYNC:
        return await admitted.ainvoke(given, start.config)
    return admitted.invoke(given, start.config)


def ungated(tool: Any, gate: Gate) -> Any:
    """The original of a tool that this very gate has copied, since it must not meet it twice."""
    gated_by, original = getattr(tool, "__dict__", {}).get("_mnemo_ungated", (None, tool))
    return ungated(original, gate) if gated_by is gate else tool


class OpenCall(CallContext):
    """One call of a model's message, for as long as its tool node runs."""

    def __init__(
        self, tool_gate: ToolGate, call: ToolCall, positions: Positions, config: RunnableConfig
    ) -> None:
        super().__init__()
        self.tool_gate = tool_gate
        self.call = call
        self.call_id = call["id"]
        self.config = config
        self.task = task_of(config)
        self.was_sent = False
        # Given a tool and arguments, says whether other middleware has had a person approve them.
        self.was_reviewed: Callable[[str, Mapping[str, Any]], bool] | None = None
        self._positions = positions
        self._tracer = VerdictTracer(config)
        self._outer = RunningCall.current()
        self._position: CallPosition | None = None
        self._given: Mapping[str, Any] = {}
        # The tool's last exception, which error middleware may handle, and the gate's own reply.
        self._raised: tuple[BaseException, Reply] | None = None
        # A developer's mistake, which error middleware may not handle.
        self._mistake: MnemoError | None = None
        config["configurable"] = {**private.settings(config), _OPEN_CALL: self}

    def close(self) -> None:
        """Part the call from its config. They hold each other, and so the whole run."""
        self.config["configurable"].pop(_OPEN_CALL, None)
        self.was_reviewed = None

    def close_unless_failed(self) -> None:
        """Close it, unless earlier middleware may send it again to retry a failure."""
        if not (self.failures or self._raised):
            self.close()

    def is_innermost(self) -> bool:
        """Whether this code runs in the call's middleware, and not in a tool that it has begun."""
        return RunningCall.current() is self._outer

    def position(self) -> CallPosition:
        if self._position is None:
            self._position = self._positions.of(self.call)
        return self._position

    @cached_property
    def _questions(self) -> Questions:
        return Questions(self.tool_gate.recall, self.position().slot, self.config)

    def announce(self, verdict: Verdict) -> None:
        is_own = (verdict.key or "").startswith(self.position().slot)
        stream(self.config, messages.as_event(verdict, (self.call["id"] or "") if is_own else ""))
        self._tracer.trace(verdict, self.call_id if is_own else None)

    def decisions(self, slot: str) -> Sequence[Decision]:
        return self._questions.decisions(slot)

    def pause(self, verdict: Verdict) -> Exception | None:
        return self._questions.ask(verdict)

    def approval_of(self, verdict: Verdict) -> Decision | None:
        if self.was_reviewed and self.was_reviewed(verdict.tool or "", self._given):
            return Decision("approve", verdict, by="HumanInTheLoopMiddleware")
        return None

    async def send(self, tool: BaseTool, given: dict[str, Any], scheduler: Scheduler) -> object:
        """Take the call through the gate, and give what the tool node expects of the tool."""
        tool_gate = self.tool_gate
        bound = tool_gate.bound(tool)
        is_async = scheduler is ASYNC and bound.is_async
        runner = ToolRunner(bound, self.call, self.config, is_async=is_async)
        self._given = bound.signature.own(given)
        self._raised = None
        self.was_sent = True
        try:
            reply = await tool_gate.send(runner, given, self, scheduler)
        except UngatedSubagent as mistake:
            self._mistake = mistake
            raise
        if reply.outcome and reply.outcome.status == "paused" and self._questions.has_spent_answer:
            await scheduler.store(partial(private.forget_spent_answer, self.config))
        try:
            return tool_gate.output_of(reply, self.call, self.config)
        except Exception as error:
            if not _escapes(reply, error):
                self._raised = error, reply
            raise

    def refuse(self) -> ToolMessage:
        """Log and answer the call, since there is no such tool. It uses the store."""
        return self.tool_gate.refusal(self.call, self.position(), self.config, tracer=self._tracer)

    def answer_for(self, error: Exception) -> ToolMessage:
        """Answer for the tool's exception, if nothing has handled it. Any other is raised."""
        if self._raised is None or self._raised[0] is not error or self._raised[1].text is None:
            raise error
        return self.tool_gate.message(self._raised[1], self.call)

    def amended(self, output: Any) -> Any:
        """Add the doubt to a message that middleware has made of the tool's exception."""
        if self._mistake:
            raise self._mistake
        reply = self._raised[1] if self._raised else None
        if reply is None or reply.effect is None or reply.effect.settled:
            return output
        artifact = self.tool_gate.message(reply, self.call).artifact
        doubt = replies.standing(reply.effect)
        return outputs.amended(output, self.call["id"], doubt, artifact=artifact)

    @contextmanager
    def watching_middleware(self) -> Iterator[None]:
        """Gate whichever tool the middleware in here supplies, or switches the call to."""
        token = _in_middleware.set(self)
        try:
            yield
        finally:
            _in_middleware.reset(token)


# The tools that start inside a gated call, and are not the gate's own copies

_in_middleware = ContextVar[OpenCall | None]("mnemo_in_middleware", default=None)
# The helper tools that each gate has warned of.
_helpers: WeakKeyDictionary[Gate, set[str]] = WeakKeyDictionary()


class UngatedSubagent(MnemoError):
    """A subagent with no gate was about to run a tool that the policy would judge."""


def watch_for_inner_calls() -> None:
    """From now on, judge the bound tools that start inside any gated call."""
    interception.install(_intercept)


def _intercept(tool: BaseTool, given: Any, options: Mapping[str, Any]) -> GatedRun | None:
    opened, running = _in_middleware.get(), RunningCall.current()
    if opened and opened.is_innermost():
        tool_gate, start = opened.tool_gate, interception.start_of(tool, given, options)
        if start.call_id is not None and task_of(start.config) in (opened.task, ""):
            return partial(opened.send, tool, tool_gate.bound(tool).arguments_by_name(given))
    elif running and running.context:
        host = running.host
        tool_gate = host if isinstance(host, ToolGate) else ToolGate(running.gate)
        start = interception.start_of(tool, given, options)
        if start.call_id is not None and task_of(start.config) not in (running.task, ""):
            _stop_ungated_subagent(tool.name, running, tool_gate)
            return None
    else:
        return None
    if tool_gate.governs(tool.name):
        return partial(tool_gate.send_from_code, start)
    warned_of = _helpers.setdefault(tool_gate.gate, set())
    if tool.name not in warned_of:
        warned_of.add(tool.name)
        logger.warning(
            "%r ran inside a gated call and was not judged, since neither the agent nor the "
            "policy names it. If a model can choose it or its arguments, bind it by name.",
            tool.name,
        )
    return None


def _stop_ungated_subagent(tool: str, running: RunningCall, calls: Calls) -> None:
    """A subagent with no gate may only read, and only where no rule would judge it."""
    constraints = calls.constraints()
    binding = constraints.binding(tool)
    is_write = binding is not None and binding.action is not None
    would_be_rejected = binding is None and calls.is_shown(tool)
    if is_write or would_be_rejected or constraints.call_rules_of(tool):
        problem = _UNGATED_SUBAGENT.format(tool=tool, outer=running.tool)
        logger.error("%s", problem)
        if not calls.is_in_shadow:
            running.error = UngatedSubagent(problem)
            raise running.error

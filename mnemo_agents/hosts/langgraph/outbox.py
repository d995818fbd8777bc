"""Runs the tools of the effects that are in the outbox."""

from collections.abc import Sequence
from typing import Any

from langchain_core.messages import ToolCall
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import var_child_runnable_config
from langchain_core.tools import BaseTool
from langgraph.prebuilt import ToolNode

from mnemo_agents.calls import (
    Calls,
    FunctionRunner,
    Gate,
    Parameters,
    Runner,
    Scheduler,
    ToolOutcome,
)
from mnemo_agents.concurrency import awaited
from mnemo_agents.effects.outbox import StagedTool
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.hosts.langgraph.functions import InLangGraph
from mnemo_agents.hosts.langgraph.tool_gate import ungated
from mnemo_agents.hosts.langgraph.tools import BoundTool, ToolRunner
from mnemo_agents.model.effect import Effect
from mnemo_agents.policy.bindings import Binding


class OutboxTools:
    """A worker's tools. In the outbox there is no message and no graph state.

    Besides those that it is given, it has the undos of the policy. If it `may_borrow`, an undo can
    also run with any tool or function that a host has shown the gate. A recovery branch does not
    borrow, since one that is given no tools leaves its effects to a worker elsewhere.
    """

    def __init__(self, gate: Gate, tools: Sequence[Any], *, may_borrow: bool = False) -> None:
        private.check()
        self._may_borrow = may_borrow
        self._calls = Calls(gate)
        self._tools = ToolNode([ungated(tool, gate) for tool in tools]).tools_by_name
        self._bound: dict[tuple[str, str | None], BoundTool] = {}
        # From now on the gate knows their secrets, and stages no step that has one.
        for name, tool in self._tools.items():
            self._calls.offer(name, tool)
            if binding := self._calls.constraints().binding(name):
                self._bound[name, binding.action] = BoundTool(tool, self._calls, binding)

    def prepare(self, effect: Effect, binding: Binding) -> StagedTool | None:
        found: Any = binding.code or self._tools.get(effect.tool)
        if found is None and effect.undoes and self._may_borrow:
            found = self._calls.offered(effect.tool)
        if found is None:
            return None

        if isinstance(found, BaseTool):
            runner = self._tool_runner(ungated(found, self._calls.gate), effect, binding)
        else:
            runner = self._function_runner(found, binding)
        if runner is None:
            return None
        staged = self._calls.staged(runner, effect)

        async def run(scheduler: Scheduler) -> ToolOutcome:
            # The tool belongs to no task of the graph that happens to work the outbox.
            token = var_child_runnable_config.set(None)
            try:
                return await staged.run(scheduler)
            finally:
                var_child_runnable_config.reset(token)

        return StagedTool(run, staged.redactor)

    def _tool_runner(self, tool: BaseTool, effect: Effect, binding: Binding) -> Runner | None:
        key = effect.tool, binding.action
        bound = self._bound.get(key)
        if bound is None or bound.signature.binding is not binding:
            bound = self._bound[key] = BoundTool(tool, self._calls, binding)
        # Only its own conversation has such a call's secrets and state.
        if effect.thread and (bound.needs_state or bound.signature.secret_fields):
            return None

        config = RunnableConfig(configurable={"tenant": effect.tenant})
        call = ToolCall(name=effect.tool, args={}, id=effect.id)
        return ToolRunner(bound, call, config, is_async=not bound.is_sync)

    def _function_runner(self, function: Any, binding: Binding) -> Runner:
        parameters = Parameters(function, ())
        signature = self._calls.signature(
            binding.tool, parameters.schema, parameters.injected, parameters.aliases, binding
        )

        # A function that only returns a coroutine, as a lambda may, is awaited too.
        def finished(*args: object, **kwargs: object) -> object:
            return awaited(function(*args, **kwargs))

        surroundings = InLangGraph(self._calls)
        return FunctionRunner(finished, parameters, signature, surroundings, is_async=False)

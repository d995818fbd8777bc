"""Runs tools for the outbox, where there is no message and no graph state."""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any

from langchain_core.messages import ToolCall
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import var_child_runnable_config
from langgraph.prebuilt import ToolNode

from mnemo_agents.calls.outcome import run_staged
from mnemo_agents.commit import Committer
from mnemo_agents.effects.runner import Attempt
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.hosts.langgraph.tool_gate import ungated
from mnemo_agents.hosts.langgraph.tools import BoundTool, ToolRunner
from mnemo_agents.model.effect import Effect
from mnemo_agents.policy.bindings import Binding


class OutboxTools:
    def __init__(self, committer: Committer, tools: Sequence[Any]) -> None:
        private.check()
        self._committer = committer
        self._tools = ToolNode([ungated(tool, committer) for tool in tools]).tools_by_name
        self._bound: dict[tuple[str, str | None], BoundTool] = {}
        # From now on the gate knows their secrets, and stages no step that has one.
        for name, tool in self._tools.items():
            if binding := committer.constraints().binding(name):
                self._bound[name, binding.action] = BoundTool(tool, committer, binding)

    def prepare(self, effect: Effect, binding: Binding) -> Callable[[], Attempt] | None:
        if (tool := self._tools.get(effect.tool)) is None:
            return None
        bound = self._bound.get(key := (effect.tool, binding.action))
        if bound is None or bound.signature.binding is not binding:
            bound = self._bound[key] = BoundTool(tool, self._committer, binding)
        # Only its own conversation has such a call's secrets and state.
        if effect.thread and (bound.needs_state or bound.signature.secret_fields):
            return None
        return lambda: contextvars.copy_context().run(_attempt, bound, effect)


def _attempt(bound: BoundTool, effect: Effect) -> Attempt:
    # The tool belongs to no task of the graph that happens to work the outbox.
    var_child_runnable_config.set(None)
    config = RunnableConfig(configurable={"tenant": effect.tenant})
    call = ToolCall(name=effect.tool, args={}, id=effect.id)
    runner = ToolRunner(bound, call, config, awaits=not bound.is_sync)
    return run_staged(bound.signature, runner, effect)

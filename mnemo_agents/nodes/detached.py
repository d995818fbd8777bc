"""Runs tools for the outbox, where there is no message and no graph state."""

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from langchain_core.messages import ToolCall
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import var_child_runnable_config
from langchain_core.tools import BaseTool
from langgraph.prebuilt import ToolNode

from mnemo_agents.commit import Committer
from mnemo_agents.effects.runner import Attempt
from mnemo_agents.model.call import Turn
from mnemo_agents.model.data import SECRET, thaw
from mnemo_agents.model.effect import Effect
from mnemo_agents.nodes.attempts import attempt
from mnemo_agents.nodes.bridge import Bridge
from mnemo_agents.nodes.prepared import Prepared, Shape
from mnemo_agents.nodes.turns import Site
from mnemo_agents.policy.bindings import Binding

_T = TypeVar("_T")

# The loop of the async graph that this thread is working for, if there is one.
callers_loop: contextvars.ContextVar[asyncio.AbstractEventLoop | None] = contextvars.ContextVar(
    "mnemo_loop", default=None
)


def wait_for(awaitable: Awaitable[_T]) -> _T:
    """Await from synchronous code: on the caller's loop, or else on one of its own."""

    async def wrapped() -> _T:
        return await awaitable

    if loop := callers_loop.get():
        return asyncio.run_coroutine_threadsafe(wrapped(), loop).result()
    # This thread may have a loop running, as in Jupyter.
    context = contextvars.copy_context()
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: context.run(asyncio.run, wrapped())).result()


class _Awaiting(Bridge):
    def invoke(self, tool: BaseTool, call: ToolCall, config: RunnableConfig) -> Any:
        return wait_for(tool.ainvoke(call, config))


class DetachedTools:
    def __init__(self, committer: Committer, tools: Sequence[Any]) -> None:
        self._committer = committer
        self._tools = ToolNode(tools).tools_by_name
        self._shapes: dict[tuple[str, str | None], Shape] = {}

    def prepare(self, effect: Effect, binding: Binding) -> Callable[[], Attempt] | None:
        if (tool := self._tools.get(effect.tool)) is None:
            return None
        key, constraints = (effect.tool, binding.action), self._committer.constraints()
        shape = self._shapes.get(key)
        if shape is None or shape.binding is not binding:
            shape = self._shapes[key] = Shape(tool, constraints, binding)
        # Only its own conversation has such a call's secrets and state.
        if effect.thread and (shape.injected or shape.secret):
            return None
        return lambda: contextvars.copy_context().run(_attempt, shape, effect)


def _attempt(shape: Shape, effect: Effect) -> Attempt:
    # The tool belongs to no task of the graph that happens to work the outbox.
    var_child_runnable_config.set(None)
    config = RunnableConfig(configurable={"tenant": effect.tenant})
    site = Site(
        Turn(effect.tenant, "outbox", effect.id), "", effect.id, config, key=effect.idempotency_key
    )
    given = thaw(effect.arguments)
    if effect.undoes:
        given = {name: value for name, value in given.items() if name in shape.arguments}
    prepared = Prepared(shape, site, given)
    if prepared.call.problems:
        return Attempt("failed", error=f"It was not run. {prepared.call.problems[0].message}")
    if any(given.get(name) == SECRET for name in shape.arguments):
        return Attempt(
            "failed", error="It was not run, since it needs a secret that is not stored."
        )
    ended = attempt(prepared, Bridge() if shape.is_sync else _Awaiting(), config)
    if ended.ending == "paused":
        return Attempt("in_doubt", error="It asked a question, and the outbox has nobody to ask.")
    return ended

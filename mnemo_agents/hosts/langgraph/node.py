"""`GateNode`, which stands where `ToolNode` stood."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.tools import BaseTool
from langchain_core.tools import tool as as_tool
from langgraph.prebuilt.tool_node import ToolCallRequest, ToolNode

from mnemo_agents.gate import Gate
from mnemo_agents.hosts.langgraph.batch import Batch
from mnemo_agents.hosts.langgraph.entrance import DEFAULT_MAX_REJECTIONS, Entrance
from mnemo_agents.hosts.langgraph.loops import off_loop, wait_for

_batch: ContextVar[Batch] = ContextVar("mnemo_batch")


class GateNode(ToolNode):
    """A `ToolNode` that runs a tool only once `gate` has admitted and committed the call.

    It ends the run after `max_rejections` rejected turns in a row. Other options are `ToolNode`'s.
    """

    def __init__(
        self,
        gate: Gate,
        tools: Sequence[BaseTool | Callable[..., Any]],
        *,
        max_rejections: int | None = DEFAULT_MAX_REJECTIONS,
        **options: Any,
    ) -> None:
        self._entrance = Entrance(gate, options.get("messages_key", "messages"), max_rejections)
        self._users_wrap = options.pop("wrap_tool_call", None)
        self._users_awrap = options.pop("awrap_tool_call", None)
        # ToolNode applies `handle_tool_errors` to whatever a user's wrapper raises, too.
        self._passes_errors = "handle_tool_errors" in options and bool(
            self._users_wrap or self._users_awrap
        )
        given = [tool if isinstance(tool, BaseTool) else as_tool(tool) for tool in tools]
        self._entrance.check(given)
        self._entrance.check_names(given)
        # The tools themselves are gated, so they stay so wherever they are taken.
        gated = [self._entrance.gated(tool) for tool in given]
        super().__init__(gated, wrap_tool_call=self._one, awrap_tool_call=self._aone, **options)

    def invoke(self, input: Any, config: RunnableConfig | None = None, **options: Any) -> Any:
        batch = Batch(self._entrance, input, config, asynchronous=False)
        batch.begin()
        token = _batch.set(batch)
        try:
            output = super().invoke(input, config or ensure_config(), **options)
        finally:
            _batch.reset(token)
        return batch.end(output)

    async def ainvoke(
        self, input: Any, config: RunnableConfig | None = None, **options: Any
    ) -> Any:
        batch = Batch(self._entrance, input, config, asynchronous=True)
        if batch.begins_in_the_store:
            await off_loop(batch.begin)
        token = _batch.set(batch)
        try:
            output = await super().ainvoke(input, config or ensure_config(), **options)
        finally:
            _batch.reset(token)
        end = partial(batch.end, output)
        return await off_loop(end) if batch.ends_in_the_store(output) else end()

    def _one(self, request: ToolCallRequest, execute: Callable[[ToolCallRequest], Any]) -> Any:
        def gated(request: ToolCallRequest) -> Any:
            return execute(self._gated(request)) if request.tool else call.refuse()

        batch = _batch.get()
        with batch.running(request, passes_errors=self._passes_errors):
            for earlier in batch.predecessors(request):
                earlier.wait()
            if batch.may_run(request):
                call = self._entrance.open(request.tool_call, request.state, request.runtime.config)
                try:
                    wrap = self._users_wrap
                    return call.amended(wrap(request, gated) if wrap else gated(request))
                except Exception as error:
                    return call.answer_for(error)
                finally:
                    call.close()
        return []

    async def _aone(
        self, request: ToolCallRequest, execute: Callable[[ToolCallRequest], Awaitable[Any]]
    ) -> Any:
        async def gated(request: ToolCallRequest) -> Any:
            return await (execute(self._gated(request)) if request.tool else off_loop(call.refuse))

        async def wrapped() -> Any:
            if self._users_awrap:
                return await self._users_awrap(request, gated)
            if self._users_wrap:
                return await off_loop(
                    lambda: self._users_wrap(request, lambda r: wait_for(gated(r)))
                )
            return await gated(request)

        batch = _batch.get()
        with batch.running(request, passes_errors=self._passes_errors):
            await asyncio.gather(*(earlier.wait() for earlier in batch.predecessors(request)))
            if batch.may_run(request):
                call = self._entrance.open(request.tool_call, request.state, request.runtime.config)
                try:
                    return call.amended(await wrapped())
                except Exception as error:
                    return call.answer_for(error)
                finally:
                    call.close()
        return []

    def _gated(self, request: ToolCallRequest) -> ToolCallRequest:
        """A user's wrapper may have put another tool in its place."""
        tool = request.tool
        is_gated = tool is None or tool is self.tools_by_name.get(tool.name)
        return (
            request if is_gated or not tool else request.override(tool=self._entrance.gated(tool))
        )

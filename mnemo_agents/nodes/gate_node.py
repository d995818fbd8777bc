"""`GateNode`, which stands where `ToolNode` stood."""

import asyncio
import threading
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

from langchain_core.messages import ToolCall, ToolMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import BaseTool
from langgraph.errors import GraphRecursionError
from langgraph.prebuilt.tool_node import ToolCallRequest, ToolNode, ToolRuntime
from langgraph.runtime import Runtime

from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.nodes import host, outputs, turns
from mnemo_agents.nodes.batch import Batch
from mnemo_agents.nodes.guard import Guard
from mnemo_agents.nodes.history import DEFAULT_MAX_REJECTIONS

# The running batch, with an event for each call that is set when the call has ended.
_running: ContextVar[tuple[Batch, Sequence[Any]]] = ContextVar("mnemo_batch")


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
        committer_of(gate)  # so that swapped arguments get their own error
        super().__init__(tools, **options)
        self._guard = Guard(gate, self._messages_key, max_rejections)
        self._guard.check(self.tools_by_name.values())

    def _func(self, input: Any, config: RunnableConfig, runtime: Runtime) -> Any:
        batch = self._batch(input, config)
        batch.begin()
        token = _running.set((batch, [threading.Event() for _ in batch.after]))
        try:
            output = super()._func(input, config, runtime)
        finally:
            _running.reset(token)
        if error := batch.error():
            raise error
        return self._completed(output, batch, input, config)

    async def _afunc(self, input: Any, config: RunnableConfig, runtime: Runtime) -> Any:
        batch = self._batch(input, config)
        if batch.needs_the_store:
            await asyncio.to_thread(batch.begin)
        token = _running.set((batch, [asyncio.Event() for _ in batch.after]))
        try:
            output = await super()._afunc(input, config, runtime)
        finally:
            _running.reset(token)
        if batch.has_errors and (error := await asyncio.to_thread(batch.error)):
            raise error
        return self._completed(output, batch, input, config)

    def _run_one(self, call: ToolCall, input_type: Any, tool_runtime: ToolRuntime) -> Any:
        batch, ended = _running.get()
        position = batch.position(call)
        try:
            for earlier in batch.after[position]:
                ended[earlier].wait()
            if batch.may_run(position, tool_runtime.config):
                return super()._run_one(call, input_type, tool_runtime)
        except Exception as error:
            batch.hold(position, error)
        finally:
            ended[position].set()
        return []

    async def _arun_one(self, call: ToolCall, input_type: Any, tool_runtime: ToolRuntime) -> Any:
        batch, ended = _running.get()
        position = batch.position(call)
        try:
            for earlier in batch.after[position]:
                await ended[earlier].wait()
            if not batch.may_run(position, tool_runtime.config):
                return []
            if self._wrap_tool_call and not self._awrap_tool_call:
                # ToolNode would run this wrapper, and so the gate, on the event loop.
                return await asyncio.to_thread(super()._run_one, call, input_type, tool_runtime)
            return await super()._arun_one(call, input_type, tool_runtime)
        except Exception as error:
            batch.hold(position, error)
        finally:
            ended[position].set()
        return []

    def _execute_tool_sync(
        self, request: ToolCallRequest, input_type: Any, config: RunnableConfig
    ) -> Any:
        site = self._guard.site_of(request)
        if request.tool is None:
            return self._guard.refuse_unknown(request.tool_call, site)
        request = request.override(tool=self._guard.gated(request.tool, site))
        return super()._execute_tool_sync(request, input_type, config)

    async def _execute_tool_async(
        self, request: ToolCallRequest, input_type: Any, config: RunnableConfig
    ) -> Any:
        site = self._guard.site_of(request)
        if request.tool is None:
            return await asyncio.to_thread(self._guard.refuse_unknown, request.tool_call, site)
        request = request.override(tool=self._guard.gated(request.tool, site))
        return await super()._execute_tool_async(request, input_type, config)

    def _batch(self, input: Any, config: RunnableConfig) -> Batch:
        calls, _ = self._parse_input(input)
        messages = turns.messages_in(self._extract_state(input, config), self._messages_key)
        return Batch(self._guard, calls, messages, config)

    def _completed(self, output: Any, batch: Batch, input: Any, config: RunnableConfig) -> Any:
        """The tools' output, with the gate's own messages around it."""
        answers: list[ToolMessage] = [*outputs.messages_in(output), *batch.invalid]
        if not (batch.repaired or any(answer.status == "error" for answer in answers)):
            return output
        after: list[Any] = [*batch.invalid]
        calls, input_type = self._parse_input(input)
        index = turns.last_turn(batch.messages)
        # Only the task that answers a whole message can speak after it.
        whole = index is not None and len(calls) == len(batch.messages[index].tool_calls)
        if whole and (word := self._guard.last_word([*batch.messages, *answers])):
            if not host.follow_no_edge(config):
                raise GraphRecursionError(word.text)
            after.append(word)
        # A history that is not merged by id has had the repair made in place.
        repaired, key = batch.repaired, self._messages_key
        before = [repaired] if repaired and host.replaces_by_id(config, key, repaired) else []

        if isinstance(output, dict):
            return {self._messages_key: [*before, *output[self._messages_key], *after]}
        if not (before or after) or all(isinstance(part, ToolMessage) for part in output):
            return [*before, *output, *after]
        own = [*before, *after]
        return [*output, own if input_type == "list" else {self._messages_key: own}]

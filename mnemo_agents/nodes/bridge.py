"""Lets async code use the one synchronous path, without ever blocking its event loop.

Each call gets a thread of its own, and not one of a pool: it may wait for another call, which
a full pool would never start.
"""

import asyncio
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from langchain_core.messages import ToolCall
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import BaseTool

from mnemo_agents.effects.tickets import Cancelled

_T = TypeVar("_T")


class Bridge:
    """Runs a tool on the calling thread."""

    def __init__(self) -> None:
        self.cancelled = threading.Event()

    def invoke(self, tool: BaseTool, call: ToolCall, config: RunnableConfig) -> Any:
        if self.cancelled.is_set():
            raise Cancelled
        return tool.invoke(call, config)


class AsyncBridge(Bridge):
    """Runs the path on a thread, and a tool that is a coroutine back on the caller's loop."""

    def __init__(self, *, coroutine: bool) -> None:
        super().__init__()
        self._coroutine = coroutine
        self._loop = asyncio.get_running_loop()
        self._task: asyncio.Task[Any] | None = None

    async def run(self, path: Callable[[], _T]) -> _T:
        # The outcome travels as a value, since a future refuses some exceptions and eats others.
        ended: Future[tuple[Any, BaseException | None]] = Future()
        ended.set_running_or_notify_cancel()

        def on_thread() -> None:
            try:
                ended.set_result((path(), None))
            except BaseException as error:
                ended.set_result((None, error))

        context = contextvars.copy_context()
        threading.Thread(target=context.run, args=(on_thread,), name="mnemo-call").start()
        try:
            result, error = await asyncio.wrap_future(ended)
        except asyncio.CancelledError:
            self.cancelled.set()
            # A synchronous tool cannot be stopped. Its thread stores the outcome when it has one.
            if self._task is not None:
                self._task.cancel()
                with suppress(asyncio.CancelledError):
                    await asyncio.wrap_future(ended)
            raise
        if error is not None:
            raise error
        return result  # type: ignore[no-any-return]

    def invoke(self, tool: BaseTool, call: ToolCall, config: RunnableConfig) -> Any:
        if not self._coroutine:
            return super().invoke(tool, call, config)
        finished: Future[asyncio.Task[Any]] = Future()

        def start() -> None:
            if self.cancelled.is_set():
                finished.set_exception(Cancelled())
            else:
                self._task = self._loop.create_task(tool.ainvoke(call, config))
                self._task.add_done_callback(finished.set_result)

        if self.cancelled.is_set():
            raise Cancelled
        self._loop.call_soon_threadsafe(start)
        while not wait([finished], timeout=1).done:
            if self._loop.is_closed() or not threading.main_thread().is_alive():
                raise asyncio.CancelledError
        return finished.result().result()

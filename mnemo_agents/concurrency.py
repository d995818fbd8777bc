"""Lets async code use the one synchronous path, without ever blocking its event loop."""

import asyncio
import contextvars
import os
import sys
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

_T = TypeVar("_T")


class Cancelled(Exception):
    """The run was cancelled before the tool began."""


@dataclass(frozen=True)
class _Caller:
    """The async code that a thread is working for."""

    loop: asyncio.AbstractEventLoop
    cancelled: threading.Event = field(default_factory=threading.Event)
    tasks: set[asyncio.Task[Any]] = field(default_factory=set)


_caller = contextvars.ContextVar[_Caller | None]("mnemo_caller", default=None)
_NEVER = threading.Event()


def is_async() -> bool:
    return _caller.get() is not None


def cancellation() -> threading.Event:
    """Set once whoever waits for this thread has been cancelled."""
    return caller.cancelled if (caller := _caller.get()) else _NEVER


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """It uses an idle thread again, and never makes work wait. A forked process needs its own."""
    return ThreadPoolExecutor(sys.maxsize, "mnemo-call")


async def off_loop(work: Callable[[], _T]) -> _T:
    """Run on a thread of its own: it may wait for another, which a full pool would never start."""
    caller = _Caller(asyncio.get_running_loop())
    # The outcome travels as a value, since a future refuses some exceptions and eats others.
    ended: Future[tuple[Any, BaseException | None]] = Future()
    ended.set_running_or_notify_cancel()

    def on_thread() -> None:
        _caller.set(caller)
        try:
            ended.set_result((work(), None))
        except BaseException as error:
            ended.set_result((None, error))

    context = contextvars.copy_context()
    try:
        _threads(os.getpid()).submit(context.run, on_thread)
    except RuntimeError:  # the main thread has ended, which closes every pool
        threading.Thread(target=context.run, args=(on_thread,), name="mnemo-call").start()
    try:
        result, error = await asyncio.wrap_future(ended)
    except asyncio.CancelledError:
        caller.cancelled.set()
        # A synchronous tool cannot be stopped. Its thread stores the outcome when it has one.
        if [task.cancel() for task in caller.tasks]:
            with suppress(asyncio.CancelledError):
                await asyncio.wrap_future(ended)
        raise
    if error is not None:
        raise error
    return result  # type: ignore[no-any-return]


def wait_for(coroutine: Coroutine[Any, Any, _T]) -> _T:
    """Await from synchronous code: on the caller's loop, or else on one of its own."""
    context, caller = contextvars.copy_context(), _caller.get()
    if caller is None:
        # This thread may have a loop running, as in Jupyter.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(lambda: context.run(asyncio.run, coroutine)).result()
    finished: Future[asyncio.Task[_T]] = Future()

    def start() -> None:
        if caller.cancelled.is_set():
            coroutine.close()
            finished.set_exception(Cancelled())
            return
        caller.tasks.add(task := caller.loop.create_task(coroutine, context=context))
        task.add_done_callback(caller.tasks.discard)
        task.add_done_callback(finished.set_result)

    context.run(_caller.set, None)
    caller.loop.call_soon_threadsafe(start)
    while not wait([finished], timeout=1).done:
        if caller.loop.is_closed() or not threading.main_thread().is_alive():
            raise asyncio.CancelledError
    return finished.result().result()


def awaited(value: Any) -> Any:
    """What a user's function gave, whether or not it is async."""

    async def result() -> Any:
        return await value

    return wait_for(result()) if hasattr(value, "__await__") else value

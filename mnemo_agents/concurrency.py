"""Lets one piece of code serve both sync and async callers.

The path of a call is written once, as coroutines that wait only through a `Scheduler`:

- `ASYNC` keeps the event loop free. The store's work goes to a small pool, async code runs on the
  caller's loop, and waiting holds no thread.
- `BLOCKING` does everything on the calling thread. Its coroutines never suspend, so `run_blocking`
  drives them with no event loop.

Long synchronous work for an async caller, such as a repair, gets a thread from `in_own_thread`.
Async code that it meets, such as a loader, still runs on that caller's loop.
"""

import asyncio
import contextvars
import inspect
import os
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine, Hashable
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Generic, TypeVar, overload
from weakref import WeakKeyDictionary, WeakValueDictionary

_T = TypeVar("_T")

# The threads that do the store's work for all the async callers of a process.
STORE_THREADS = 8
# The threads on which each event loop runs synchronous tools and loaders.
TOOL_THREADS = 24
# How long a cancelled run waits for a write that has begun.
CANCEL_GRACE_SECONDS = 3.0


class Cancelled(Exception):
    """The run was cancelled before the tool began."""


class Job(ABC, Generic[_T]):
    """Work that goes on in the background, whatever becomes of whoever started it."""

    @abstractmethod
    async def wait(self, seconds: float | None) -> bool:
        """Wait for its end, and say whether it came. If cancelled, give it a grace period first."""

    @abstractmethod
    def result(self) -> _T:
        """What it returned or raised, once it has ended."""

    @abstractmethod
    def when_ended(self, tidy: Callable[[], None]) -> None:
        """Have `tidy` called at its end, even if it is cancelled before it begins."""


Work = Callable[["Scheduler"], Coroutine[object, None, _T]]


class Scheduler(ABC):
    """How to wait: for the store, for the user's code, and for time to pass."""

    @abstractmethod
    async def store(self, work: Callable[[], _T], undo: Callable[[_T], object] | None = None) -> _T:
        """Run work that uses the store.

        It runs to its end even if the caller is cancelled. `undo` then gets its result.
        """

    @abstractmethod
    async def call(self, function: Callable[[], _T | Awaitable[_T]]) -> _T:
        """Run the user's code, which may be sync or async."""

    @abstractmethod
    async def sleep(self, seconds: float) -> None: ...

    @abstractmethod
    def queue(self, name: Hashable) -> AbstractAsyncContextManager[object]:
        """Take turns with the others that wait for the same thing, so that only one polls."""

    @abstractmethod
    def start(self, work: Work[_T], *, is_async: bool, may_hang: bool) -> Job[_T]:
        """Start work in the background. It is given the scheduler that it must use.

        `is_async` says that the code which it runs is. Work that `may_hang` blocks no pool.
        """


def run_blocking(coroutine: Coroutine[object, None, _T]) -> _T:
    """Run a coroutine that waits only through `BLOCKING`."""
    try:
        coroutine.send(None)
    except StopIteration as ended:
        result: _T = ended.value
        return result
    coroutine.close()
    raise RuntimeError("A coroutine suspended outside its scheduler.")


# Synchronous callers


class _Blocking(Scheduler):
    async def store(self, work: Callable[[], _T], undo: Callable[[_T], object] | None = None) -> _T:
        return work()

    async def call(self, function: Callable[[], _T | Awaitable[_T]]) -> _T:
        return awaited(function())

    async def sleep(self, seconds: float) -> None:
        if (caller := _caller.get()) is None:
            time.sleep(seconds)
        elif caller.cancelled.wait(seconds):
            raise Cancelled

    def queue(self, name: Hashable) -> AbstractAsyncContextManager[object]:
        return nullcontext()

    def start(self, work: Work[_T], *, is_async: bool, may_hang: bool) -> Job[_T]:
        return _BlockingJob(_on_new_thread(lambda: run_blocking(work(self))))


@dataclass(frozen=True, slots=True)
class _BlockingJob(Job[_T]):
    future: Future[_T]

    async def wait(self, seconds: float | None) -> bool:
        return bool(futures.wait([self.future], seconds).done)

    def result(self) -> _T:
        return self.future.result()

    def when_ended(self, tidy: Callable[[], None]) -> None:
        self.future.add_done_callback(lambda _: tidy())


def _on_new_thread(work: Callable[[], _T]) -> Future[_T]:
    """Run work on a thread that does not keep the process alive."""
    future: Future[_T] = Future()
    future.set_running_or_notify_cancel()
    context = contextvars.copy_context()

    def run() -> None:
        try:
            future.set_result(context.run(work))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="mnemo-tool", daemon=True).start()
    return future


# Async callers


class _Async(Scheduler):
    async def store(self, work: Callable[[], _T], undo: Callable[[_T], object] | None = None) -> _T:
        future = _submit(_store_pool(os.getpid()), work)
        try:
            return await _ended(future)
        except asyncio.CancelledError:
            if undo is not None and not future.cancel():
                undoing = _submit(_store_pool(os.getpid()), lambda: undo(future.result()))
                with suppress(Exception):
                    await asyncio.wait_for(_ended(undoing), CANCEL_GRACE_SECONDS)
            raise

    async def call(self, function: Callable[[], _T | Awaitable[_T]]) -> _T:
        if inspect.iscoroutinefunction(function):
            result: _T | Awaitable[_T] = function()
        else:
            result = await _for_this_loop(function, _loop_state().tool_pool)
        return await result if isinstance(result, Awaitable) else result

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def queue(self, name: Hashable) -> AbstractAsyncContextManager[object]:
        return _loop_state().queues.setdefault(name, asyncio.Lock())

    def start(self, work: Work[_T], *, is_async: bool, may_hang: bool) -> Job[_T]:
        loop = asyncio.get_running_loop()
        if is_async:
            task = loop.create_task(work(self))
            # The loop holds its tasks weakly.
            _background.add(task)
            task.add_done_callback(_background.discard)
            return _AsyncJob(task, task.cancel, stops=True)
        caller = _Caller(loop)
        on_thread = caller.working_on(lambda: run_blocking(work(BLOCKING)))
        future = (
            _on_new_thread(on_thread) if may_hang else _submit(_loop_state().tool_pool, on_thread)
        )
        return _AsyncJob(_ended(future), caller.cancelled.set, stops=False)


@dataclass(frozen=True, slots=True)
class _AsyncJob(Job[_T]):
    future: asyncio.Future[_T]
    cancel: Callable[[], object]
    # A task stops when it is cancelled. A thread goes on, and only begins nothing new.
    stops: bool

    async def wait(self, seconds: float | None) -> bool:
        try:
            await asyncio.wait([self.future], timeout=seconds)
        except asyncio.CancelledError:
            # On a timer, since a second cancellation may cut this wait short.
            timer = asyncio.get_running_loop().call_later(CANCEL_GRACE_SECONDS, self.cancel)
            self.future.add_done_callback(lambda _: timer.cancel())
            # A task that is stopped needs a moment more, to store that.
            await asyncio.wait(
                [self.future], timeout=CANCEL_GRACE_SECONDS * (2 if self.stops else 1)
            )
            raise
        return self.future.done()

    def result(self) -> _T:
        return self.future.result()

    def when_ended(self, tidy: Callable[[], None]) -> None:
        self.future.add_done_callback(lambda _: tidy())


class _LoopState:
    """What each event loop has of its own. A tool that runs a loop thus never waits for itself."""

    def __init__(self) -> None:
        self.tool_pool = ThreadPoolExecutor(TOOL_THREADS, "mnemo-tool")
        self.queues: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()


_loop_states: WeakKeyDictionary[asyncio.AbstractEventLoop, _LoopState] = WeakKeyDictionary()
_background: set[asyncio.Task[object]] = set()


def _loop_state() -> _LoopState:
    loop = asyncio.get_running_loop()
    if loop not in _loop_states:
        for closed in [other for other in list(_loop_states) if other.is_closed()]:
            _loop_states.pop(closed, None)
        _loop_states[loop] = _LoopState()
    return _loop_states[loop]


@cache
def _store_pool(process: int) -> ThreadPoolExecutor:
    """A forked process needs a pool of its own."""
    return ThreadPoolExecutor(STORE_THREADS, "mnemo-store")


@cache
def _unbounded_pool(process: int) -> ThreadPoolExecutor:
    """It uses an idle thread again, and never makes work wait."""
    return ThreadPoolExecutor(sys.maxsize, "mnemo-worker")


def _submit(pool: ThreadPoolExecutor, work: Callable[[], _T]) -> Future[_T]:
    try:
        return pool.submit(contextvars.copy_context().run, work)
    except RuntimeError:  # the main thread has ended, which closes every pool
        return _on_new_thread(work)


def _ended(future: Future[_T]) -> asyncio.Future[_T]:
    """Await a thread's work. Unlike `asyncio.wrap_future`, a cancellation leaves the work alone."""
    loop = asyncio.get_running_loop()
    waiter: asyncio.Future[_T] = loop.create_future()

    # These take the future as an argument. To close over it would make a cycle, which would keep
    # all that the work has used alive until the collector runs.
    def pass_on(ended: Future[_T]) -> None:
        if waiter.done():
            return
        if ended.cancelled():
            waiter.cancel()
        elif (error := ended.exception()) is None:
            waiter.set_result(ended.result())
        elif isinstance(error, StopIteration):  # which a future refuses
            waiter.set_exception(RuntimeError("A function raised StopIteration."))
        else:
            waiter.set_exception(error)

    def on_thread(ended: Future[_T]) -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(pass_on, ended)

    future.add_done_callback(on_thread)
    return waiter


BLOCKING: Scheduler = _Blocking()
ASYNC: Scheduler = _Async()


# Threads that work for an async caller


@dataclass(frozen=True)
class _Caller:
    """The async code that a thread is working for."""

    loop: asyncio.AbstractEventLoop
    cancelled: threading.Event = field(default_factory=threading.Event)
    # What the thread has handed back to the loop, and is waiting for.
    tasks: set[asyncio.Task[object]] = field(default_factory=set)

    def working_on(self, work: Callable[[], _T]) -> Callable[[], _T]:
        def on_thread() -> _T:
            _caller.set(self)
            return work()

        return on_thread


_caller = contextvars.ContextVar[_Caller | None]("mnemo_caller", default=None)


def has_async_caller() -> bool:
    """Whether this thread is working for async code."""
    return _caller.get() is not None


def running_loop() -> asyncio.AbstractEventLoop | None:
    """The event loop that runs on this thread, if one does."""
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def callers_loop() -> asyncio.AbstractEventLoop | None:
    """The loop of this async code, or of the async code that this thread is working for."""
    caller = _caller.get()
    return running_loop() or (caller.loop if caller else None)


def is_cancelled() -> bool:
    """Whether the async code that this thread is working for has been cancelled."""
    caller = _caller.get()
    return caller is not None and caller.cancelled.is_set()


async def in_own_thread(work: Callable[[], _T]) -> _T:
    """Run long synchronous work. It may wait for other such work, so it waits for no pool."""
    return await _for_this_loop(work, _unbounded_pool(os.getpid()))


async def _for_this_loop(work: Callable[[], _T], pool: ThreadPoolExecutor) -> _T:
    caller = _Caller(asyncio.get_running_loop())
    future = _submit(pool, caller.working_on(work))
    try:
        return await _ended(future)
    except asyncio.CancelledError:
        caller.cancelled.set()
        future.cancel()
        # A thread cannot be stopped. But one that waits for a task ends soon after that does.
        if [task.cancel() for task in caller.tasks]:
            with suppress(asyncio.CancelledError, Exception):
                await _ended(future)
        raise


@overload
def awaited(value: Awaitable[_T]) -> _T: ...
@overload
def awaited(value: _T | Awaitable[_T]) -> _T: ...
def awaited(value: _T | Awaitable[_T]) -> _T:
    """What a user's function gave, in synchronous code, whether or not the function is async.

    It is awaited on the loop of this thread's async caller, or else on a new one.
    """
    if not isinstance(value, Awaitable):
        return value

    async def result() -> _T:
        awaited_value: _T = await value
        return awaited_value

    context, caller = contextvars.copy_context(), _caller.get()
    context.run(_caller.set, None)
    if caller is None:
        # This thread may have a loop running, as in Jupyter.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(lambda: context.run(asyncio.run, result())).result()

    finished: Future[asyncio.Task[_T]] = Future()

    def start() -> None:
        if caller.cancelled.is_set():
            if isinstance(value, Coroutine):
                value.close()
            finished.set_exception(Cancelled())
            return
        task = caller.loop.create_task(result(), context=context)
        caller.tasks.add(task)
        task.add_done_callback(caller.tasks.discard)
        task.add_done_callback(finished.set_result)

    caller.loop.call_soon_threadsafe(start)
    while not futures.wait([finished], timeout=1).done:
        if caller.loop.is_closed() or not threading.main_thread().is_alive():
            raise asyncio.CancelledError
    return finished.result().result()

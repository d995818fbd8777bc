"""Cleanup that Ctrl-C cannot skip.

A `KeyboardInterrupt` can come between any two instructions, those of a `finally` block included.
So what must be given back is given back by a function that is safe to call twice:

    try:
        try:
            ...
        finally:
            give_back()
    except BaseException:
        give_back()
        raise

Wherever one interrupt lands, one of the two calls runs to its end.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from threading import RLock
from typing import Generic, ParamSpec, TypeVar, cast

_P = ParamSpec("_P")
_T = TypeVar("_T")


def interruptible(function: Callable[_P, Iterator[_T]]) -> Callable[_P, AbstractContextManager[_T]]:
    """Make a generator into a context manager that ends with its `with` statement, come what may.

    With `contextmanager`, an interrupt inside `__enter__` or `__exit__` leaves the generator
    suspended for as long as the traceback is kept, and a notebook keeps it. The result is only for
    a `with` statement, and not for an `ExitStack`.
    """

    @wraps(function)
    def start(*args: _P.args, **kwargs: _P.kwargs) -> AbstractContextManager[_T]:
        return cast("AbstractContextManager[_T]", _Block(function(*args, **kwargs)))

    return start


# Drives a generator that has been made already.
_manager_of = contextmanager(lambda generator: generator)


class _Block(Generic[_T]):
    """A context manager whose generator is kept alive by the `with` statement alone.

    The statement holds what `__exit__` gives, and drops it however it ends, which closes the
    generator. Both methods are properties, so that no frame of a traceback holds this object.
    """

    def __init__(self, generator: Iterator[_T]) -> None:
        self._generator = generator
        self._manager: AbstractContextManager[_T] = _manager_of(weakref.proxy(generator))

    @property
    def __enter__(self) -> Callable[[], _T]:
        return self._manager.__enter__

    @property
    def __exit__(self) -> Callable[..., bool | None]:
        leave = partial(self._manager.__exit__)
        vars(leave)["generator"] = self._generator
        return leave


def release(lock: RLock) -> None:
    """Release a lock if this thread holds it. An `RLock` knows its owner, and a `Lock` does not."""
    try:
        lock.release()
    except RuntimeError:
        return


@interruptible
def holding(lock: RLock) -> Iterator[None]:
    """Hold a lock that this thread does not hold yet, and give it back even after Ctrl-C."""
    try:
        lock.acquire()
        yield
        lock.release()
    except BaseException:
        release(lock)
        raise


@interruptible
def setting(variable: ContextVar[_T], value: _T) -> Iterator[None]:
    """Give a context variable, which must have a default, a value for the length of a block."""
    before = variable.get()
    try:
        token = variable.set(value)
        try:
            yield
        finally:
            variable.reset(token)
    except KeyboardInterrupt:
        variable.set(before)
        raise

"""A worker's chores, each on a thread of its own so that none holds up another."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import copy_context
from datetime import timedelta
from typing import TYPE_CHECKING

from mnemo_agents.cli.forgetting import say_pruning
from mnemo_agents.cli.terminal import complain, emit, flush, say
from mnemo_agents.model.codec import plain
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.forgetting import Pruning

if TYPE_CHECKING:
    from mnemo_agents.application import Application
    from mnemo_agents.gate import Gate

# A chore does what is due and returns. It is told whether that is the only time that it will.
Chore = Callable[[threading.Event, bool], None]

_SECONDS_AFTER_ERROR = 2.0
_SECONDS_BETWEEN_CHECKS_OF_THREADS = 10.0
_SECONDS_BETWEEN_PRUNINGS = 3600


@contextmanager
def doing(
    chores: Sequence[Chore], stop: threading.Event, interval: float, *, once: bool
) -> Iterator[None]:
    """Repeat each chore for as long as this block runs, or else do each `once` after it."""
    if once:
        yield
        for chore in chores:
            chore(stop, True)
        return

    def repeat(chore: Chore) -> None:
        try:
            while not stop.is_set():
                try:
                    chore(stop, False)
                except MnemoError as error:
                    complain(f"{error} Trying again.")
                    stop.wait(_SECONDS_AFTER_ERROR)
                stop.wait(interval)
        except Exception as error:
            # A worker that has silently lost a chore would look healthy.
            failures.append(error)
            stop.set()

    failures: list[Exception] = []
    threads = [threading.Thread(target=copy_context().run, args=[repeat, c]) for c in chores]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    if failures:
        raise failures[0]


def posting(
    gate: "Gate", url: str, tenant: str | None, interval: float, *, with_arguments: bool
) -> Chore:
    """The chore of posting events to a webhook."""
    from mnemo_agents.webhook import SECRET_VARIABLE, Courier, Receiver

    secrets = os.environ.get(SECRET_VARIABLE, "")
    courier = Courier(gate, Receiver.at(url, secrets, with_arguments=with_arguments), tenant)
    return lambda stop, once: courier.deliver(stop, None if once else interval, complain)


def resuming(gate: "Gate", application: "Application", tenant: str | None, *, json: bool) -> Chore:
    """The chore of resuming an application's graph, which may be given as a function."""
    from langgraph.checkpoint.memory import InMemorySaver

    from mnemo_agents.concurrency import BLOCKING, run_blocking
    from mnemo_agents.hosts.langgraph.resuming import Resumer

    graph = application.graph
    if callable(graph):
        graph = graph(gate)
    if isinstance(getattr(graph, "checkpointer", None), InMemorySaver):
        raise MnemoError(
            "The application's graph keeps its threads in memory, where a worker cannot see them. "
            "Give it a checkpointer on a database, or name a RemoteGraph."
        )
    resumer = Resumer(gate, graph, application.context, BLOCKING, tenant)
    next_check = 0.0

    def resume(stop: threading.Event, once: bool) -> None:
        nonlocal next_check
        for thread in run_blocking(resumer.resume_due(stop.is_set)):
            if json:
                emit({"type": "mnemo.resumed", "thread": thread})
            else:
                say(f"Resumed thread {thread}.")
            flush()
        if time.monotonic() >= next_check:
            run_blocking(resumer.withdraw_gone())
            next_check = time.monotonic() + _SECONDS_BETWEEN_CHECKS_OF_THREADS

    return resume


class _Stopped(Exception):
    """Ends a pruning between two batches."""


def pruning(gate: "Gate", age: timedelta, *, json: bool) -> Chore:
    """The chore of pruning what is older than `age`, at once and then each hour."""

    def prune_now(stop: threading.Event) -> None:
        def check_stop(_: Pruning) -> None:
            if stop.is_set():
                raise _Stopped

        with suppress(_Stopped):
            pruned = gate.prune(older_than=age, by="worker", progress=check_stop)
            if pruned.verdicts and json:
                emit({"type": "mnemo.pruned", **plain(pruned)})
            elif pruned.verdicts:
                say_pruning(pruned)
            flush()

    def prune(stop: threading.Event, once: bool) -> None:
        if once:
            prune_now(stop)
            return
        # Pruning is heavy, so it keeps its own pace, even after an error.
        while not stop.is_set():
            try:
                prune_now(stop)
            except MnemoError as error:
                complain(f"{error} Pruning will be tried again.")
            stop.wait(_SECONDS_BETWEEN_PRUNINGS)

    return prune

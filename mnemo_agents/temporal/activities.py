"""Registers the gate's activities with Temporal."""

import asyncio
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from temporalio import activity
from temporalio.exceptions import ApplicationError

from mnemo_agents.concurrency import in_own_thread
from mnemo_agents.engines.activities import HEARTBEAT_SECONDS, Activities
from mnemo_agents.gate import Gate

_T = TypeVar("_T")


def gate_activities(
    gate: Gate, continuations: Mapping[str, Any] | None = None, tools: Sequence[Any] = ()
) -> list[Callable[..., Any]]:
    """`mnemo.submit`, `mnemo.dispatch` and `mnemo.wake`, for a Temporal worker."""
    plain = Activities(gate, continuations, tools)

    @activity.defn(name="mnemo.submit")
    async def submit(proposal: Any, dispatch: bool = False) -> dict[str, Any]:
        return await _beating(lambda _: plain.submit(proposal, dispatch))

    @activity.defn(name="mnemo.dispatch")
    async def dispatch(tenant: str | None = None) -> dict[str, str]:
        return await _beating(lambda stop: plain.dispatch(tenant, stop))

    @activity.defn(name="mnemo.wake")
    async def wake(tenant: str | None = None) -> float | None:
        return await _beating(lambda stop: plain.wake(tenant, stop))

    return [submit, dispatch, wake]


async def _beating(work: Callable[[threading.Event], _T]) -> _T:
    """Run on a thread, with heartbeats, until it ends or the worker shuts down."""
    stop = threading.Event()
    running = asyncio.ensure_future(in_own_thread(lambda: work(stop)))
    shutdown = asyncio.ensure_future(activity.wait_for_worker_shutdown())
    shutdown.add_done_callback(lambda _: stop.set())
    try:
        while not (await asyncio.wait([running], timeout=HEARTBEAT_SECONDS))[0]:
            activity.heartbeat()
        if stop.is_set():
            raise ApplicationError("The worker is shutting down. Another can go on from the store.")
        return running.result()
    finally:
        stop.set()
        shutdown.cancel()
        await asyncio.wait([running])

"""The gate's activities for Temporal, and the workflow that wakes contracts on time."""

import asyncio
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeVar

from mnemo_agents.model.errors import needs_extra

with needs_extra("temporal"):
    from temporalio import activity, workflow
    from temporalio.common import RetryPolicy
    from temporalio.exceptions import ApplicationError

# Temporal's sandbox imports a workflow's module afresh for each run. Only the activities need
# these modules, which are large and would break the sandbox's rules.
with workflow.unsafe.imports_passed_through():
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


_LOOKS_PER_RUN = 200
_LEAST_SECONDS = 0.2


@workflow.defn(name="mnemo.ContractTimers")
class ContractTimers:
    """Runs `mnemo.wake` at the next timer, on a `wake` signal, and every `poll_seconds`."""

    def __init__(self) -> None:
        self._signalled = False

    @workflow.run
    async def run(self, tenant: str | None = None, poll_seconds: float = 30) -> None:
        for _ in range(_LOOKS_PER_RUN):
            self._signalled = False
            due_in = await workflow.execute_activity(
                "mnemo.wake",
                tenant,
                start_to_close_timeout=timedelta(hours=1),
                heartbeat_timeout=timedelta(seconds=15),
                retry_policy=RetryPolicy(maximum_interval=timedelta(seconds=30)),
            )
            pause = poll_seconds if due_in is None else min(due_in, poll_seconds)
            with suppress(asyncio.TimeoutError):
                await workflow.wait_condition(
                    lambda: self._signalled, timeout=max(pause, _LEAST_SECONDS)
                )
        workflow.continue_as_new(args=[tenant, poll_seconds])

    @workflow.signal
    def wake(self) -> None:
        """Send this after an observation, so that it need not wait for the next poll."""
        self._signalled = True

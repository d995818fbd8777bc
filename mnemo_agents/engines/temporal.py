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
    from mnemo_agents.hosts.langgraph.recovery_branch import Continuation

_T = TypeVar("_T")

# A workflow's history is limited, so after this many wakes it continues as a new one.
_WAKES_PER_RUN = 200
_SHORTEST_PAUSE_SECONDS = 0.2


def gate_activities(
    gate: Gate, continuations: Mapping[str, Continuation] | None = None, tools: Sequence[Any] = ()
) -> list[Callable[..., Any]]:
    """Make the activities `mnemo.submit`, `mnemo.dispatch` and `mnemo.wake` for Temporal.

    Each starts from the store, so a retry commits nothing twice. None starts a further effect
    once its worker is shutting down.

    Args:
        gate: The gate that the activities work on.
        continuations: What proposes each contract's remedy, by the contract's name. A contract
            that has none goes to a person.
        tools: The LangChain tools or functions that run staged effects.

    Returns:
        The activities, to pass to a Temporal `Worker` as `activities`.

    Raises:
        PolicyError: If the continuations or the tools do not fit the gate's policy.
    """
    activities = Activities(gate, continuations, tools)

    @activity.defn(name="mnemo.submit")
    async def submit(proposal: Any, dispatch: bool = False) -> dict[str, Any]:
        return await _with_heartbeats(lambda _: activities.submit(proposal, dispatch))

    @activity.defn(name="mnemo.dispatch")
    async def dispatch(tenant: str | None = None) -> dict[str, str]:
        return await _with_heartbeats(lambda stop: activities.dispatch(tenant, stop))

    @activity.defn(name="mnemo.wake")
    async def wake(tenant: str | None = None) -> float | None:
        return await _with_heartbeats(lambda stop: activities.wake(tenant, stop))

    return [submit, dispatch, wake]


async def _with_heartbeats(work: Callable[[threading.Event], _T]) -> _T:
    """Run `work` on a thread, with heartbeats, until it ends or the worker shuts down."""
    stop = threading.Event()
    running = asyncio.ensure_future(in_own_thread(lambda: work(stop)))
    shutdown = asyncio.ensure_future(activity.wait_for_worker_shutdown())
    shutdown.add_done_callback(lambda _: stop.set())
    try:
        while True:
            done, _ = await asyncio.wait([running], timeout=HEARTBEAT_SECONDS)
            if done:
                break
            activity.heartbeat()
        if stop.is_set():
            raise ApplicationError("The worker is shutting down. Another can go on from the store.")
        return running.result()
    finally:
        stop.set()
        shutdown.cancel()
        await asyncio.wait([running])


@workflow.defn(name="mnemo.ContractTimers")
class ContractTimers:
    """A Temporal workflow that wakes contracts when their time comes.

    It runs the activity `mnemo.wake` at the next timer, on a `wake` signal, and at each poll.
    Give it to the `Worker` that has `gate_activities`, and start it once.
    """

    def __init__(self) -> None:
        self._signalled = False

    @workflow.run
    async def run(self, tenant: str | None = None, poll_seconds: float = 30) -> None:
        """Wake contracts until the workflow is cancelled.

        Args:
            tenant: The tenant whose contracts to wake. None means every tenant.
            poll_seconds: The longest time between two wakes.
        """
        for _ in range(_WAKES_PER_RUN):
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
                    lambda: self._signalled, timeout=max(pause, _SHORTEST_PAUSE_SECONDS)
                )
        workflow.continue_as_new(args=[tenant, poll_seconds])

    @workflow.signal
    def wake(self) -> None:
        """Wake contracts now. Send this signal after an observation, to spare it the next poll."""
        self._signalled = True

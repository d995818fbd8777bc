"""The workflow that wakes contracts when their time comes."""

import asyncio
from contextlib import suppress
from datetime import timedelta

from temporalio import workflow
from temporalio.common import RetryPolicy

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

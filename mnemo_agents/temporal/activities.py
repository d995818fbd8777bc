"""Activities that submit, dispatch and wake contracts. Temporal may run each more than once."""

import asyncio
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from temporalio import activity
from temporalio.exceptions import ApplicationError

from mnemo_agents.effects.outbox import Outbox
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph.loops import off_loop
from mnemo_agents.hosts.langgraph.outbox_tools import OutboxTools
from mnemo_agents.hosts.langgraph.recovery_branch import STOP, recovery_branch
from mnemo_agents.model.codec import plain
from mnemo_agents.recovery.stages import Stages

_T = TypeVar("_T")

_HEARTBEAT_SECONDS = 0.5
# A result goes into the workflow's history, whose payloads are limited. The store has the rest.
_MAX_LISTED = 100


def gate_activities(
    gate: Gate, continuations: Mapping[str, Any] | None = None, tools: Sequence[Any] = ()
) -> list[Callable[..., Any]]:
    """`mnemo.submit`, `mnemo.dispatch` and `mnemo.wake`, for a Temporal worker."""
    committer, stages = committer_of(gate), Stages(gate)
    outbox = Outbox(committer, OutboxTools(committer, tools))
    loops = {
        every: recovery_branch(gate, continuations, tools, all_tenants=every)
        for every in (True, False)
    }

    @activity.defn(name="mnemo.submit")
    async def submit(proposal: Any, dispatch: bool = False) -> dict[str, Any]:
        """A rejection is a result, and not a failure to retry. The key makes a retry harmless."""
        verdict = await _beating(lambda _: gate.submit(proposal, dispatch=dispatch))
        return {
            "id": verdict.id,
            "outcome": verdict.outcome,
            "reasons": plain(verdict.reasons[:_MAX_LISTED]),
            "records": [record.id for record in verdict.records[:_MAX_LISTED]],
        }

    @activity.defn(name="mnemo.dispatch")
    async def dispatch(tenant: str | None = None) -> dict[str, str]:
        """Work the outbox, and give the status of each effect that was acted on."""
        acted = await _beating(lambda stop: list(outbox.drain(tenant, stop.is_set)))
        return {effect.id: effect.status for effect in acted[-_MAX_LISTED:]}

    @activity.defn(name="mnemo.wake")
    async def wake(tenant: str | None = None) -> float | None:
        """Repair what is due, and give the seconds until the next timer, if there is one."""
        loop = loops[tenant is None]
        await _beating(
            lambda stop: loop.invoke({}, {"configurable": {"tenant": tenant, STOP: stop}})
        )
        return await asyncio.to_thread(stages.seconds_until_due, tenant)

    return [submit, dispatch, wake]


async def _beating(work: Callable[[threading.Event], _T]) -> _T:
    """Run on a thread, with heartbeats, so that Temporal soon learns of a worker that has died.

    On a cancellation or a shutdown it finishes the tool that is running, and begins no other.
    """
    stop = threading.Event()
    running = asyncio.ensure_future(off_loop(lambda: work(stop)))
    shutdown = asyncio.ensure_future(activity.wait_for_worker_shutdown())
    shutdown.add_done_callback(lambda _: stop.set())
    try:
        while not (await asyncio.wait([running], timeout=_HEARTBEAT_SECONDS))[0]:
            activity.heartbeat()
        if stop.is_set():
            raise ApplicationError("The worker is shutting down. Another can go on from the store.")
        return running.result()
    finally:
        stop.set()
        shutdown.cancel()
        await asyncio.wait([running])

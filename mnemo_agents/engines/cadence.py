"""Registers the gate's activities with Cadence."""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from mnemo_agents.engines.activities import HEARTBEAT_SECONDS, Activities
from mnemo_agents.gate import Gate
from mnemo_agents.model.errors import needs_extra

with needs_extra("cadence"):
    from cadence import activity
    from cadence.worker import Registry

_T = TypeVar("_T")


def gate_registry(
    gate: Gate, continuations: Mapping[str, Any] | None = None, tools: Sequence[Any] = ()
) -> Registry:
    """`mnemo.submit`, `mnemo.dispatch` and `mnemo.wake`. Add your workflows to it."""
    plain, registry = Activities(gate, continuations, tools), Registry()

    @registry.activity(name="mnemo.submit")
    def submit(proposal: Any, dispatch: bool = False) -> dict[str, Any]:
        return _beating(lambda _: plain.submit(proposal, dispatch))

    @registry.activity(name="mnemo.dispatch")
    def dispatch(tenant: str | None = None) -> dict[str, str]:
        return _beating(lambda stop: plain.dispatch(tenant, stop))

    @registry.activity(name="mnemo.wake")
    def wake(tenant: str | None = None) -> float | None:
        return _beating(lambda stop: plain.wake(tenant, stop))

    return registry


def _beating(work: Callable[[threading.Event], _T]) -> _T:
    """Run on a thread, with heartbeats. One of those raises if the activity is cancelled."""
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work, stop)
        try:
            while not wait([running], HEARTBEAT_SECONDS).done:
                activity.heartbeat()
        finally:
            stop.set()
    return running.result()

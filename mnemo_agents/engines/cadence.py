"""The gate's activities for Cadence."""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from mnemo_agents.engines.activities import HEARTBEAT_SECONDS, Activities
from mnemo_agents.gate import Gate
from mnemo_agents.hosts.langgraph.recovery_branch import Continuation
from mnemo_agents.model.errors import needs_extra

with needs_extra("cadence"):
    from cadence import activity
    from cadence.worker import Registry

_T = TypeVar("_T")


def gate_registry(
    gate: Gate, continuations: Mapping[str, Continuation] | None = None, tools: Sequence[Any] = ()
) -> Registry:
    """Register the activities `mnemo.submit`, `mnemo.dispatch` and `mnemo.wake` for Cadence.

    Each starts from the store, so a retry commits nothing twice.

    Args:
        gate: The gate that the activities work on.
        continuations: What proposes each contract's remedy, by the contract's name. A contract
            that has none goes to a person.
        tools: The LangChain tools or functions that run staged effects.

    Returns:
        A registry for a Cadence worker. Add your own workflows to it.

    Raises:
        PolicyError: If the continuations or the tools do not fit the gate's policy.
    """
    activities = Activities(gate, continuations, tools)
    registry = Registry()

    @registry.activity(name="mnemo.submit")
    def submit(proposal: Any, dispatch: bool = False) -> dict[str, Any]:
        return _with_heartbeats(lambda _: activities.submit(proposal, dispatch))

    @registry.activity(name="mnemo.dispatch")
    def dispatch(tenant: str | None = None) -> dict[str, str]:
        return _with_heartbeats(lambda stop: activities.dispatch(tenant, stop))

    @registry.activity(name="mnemo.wake")
    def wake(tenant: str | None = None) -> float | None:
        return _with_heartbeats(lambda stop: activities.wake(tenant, stop))

    return registry


def _with_heartbeats(work: Callable[[threading.Event], _T]) -> _T:
    """Run `work` on a thread. A heartbeat raises if the activity is cancelled, which stops it."""
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work, stop)
        try:
            while not wait([running], HEARTBEAT_SECONDS).done:
                activity.heartbeat()
        finally:
            stop.set()
    return running.result()

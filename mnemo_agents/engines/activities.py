"""The gate's activities, as plain functions. An engine may run each more than once."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

from mnemo_agents.effects.outbox import Outbox
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph.recovery_branch import STOP, recovery_branch
from mnemo_agents.hosts.langgraph.tool_gate import OutboxTools
from mnemo_agents.model.codec import plain
from mnemo_agents.recovery.stages import Stages

# An engine that hears so often soon learns of a worker that has died.
HEARTBEAT_SECONDS = 0.5
# A result goes into the workflow's history, whose payloads are limited. The store has the rest.
_MAX_LISTED = 100


class Activities:
    """Once `stop` is set, each finishes the tool that is running, and begins no other."""

    def __init__(
        self, gate: Gate, continuations: Mapping[str, Any] | None = None, tools: Sequence[Any] = ()
    ) -> None:
        self._gate, committer = gate, committer_of(gate)
        self._outbox = Outbox(committer, OutboxTools(gate, tools))
        self._loops = {
            every: recovery_branch(gate, continuations, tools, all_tenants=every)
            for every in (True, False)
        }

    def submit(self, proposal: Any, dispatch: bool = False) -> dict[str, Any]:
        """A rejection is a result, and not a failure to retry. The key makes a retry harmless."""
        verdict = self._gate.submit(proposal, dispatch=dispatch)
        return {
            "id": verdict.id,
            "outcome": verdict.outcome,
            "reasons": plain(verdict.reasons[:_MAX_LISTED]),
            "records": [record.id for record in verdict.records[:_MAX_LISTED]],
        }

    def dispatch(self, tenant: str | None, stop: threading.Event) -> dict[str, str]:
        """Work the outbox, and give the status of each effect that was acted on."""
        acted = list(self._outbox.drain(tenant, stop.is_set))
        return {effect.id: effect.status for effect in acted[-_MAX_LISTED:]}

    def wake(self, tenant: str | None, stop: threading.Event) -> float | None:
        """Repair what is due, and give the seconds until the next timer, if there is one."""
        self._loops[tenant is None].invoke({}, {"configurable": {"tenant": tenant, STOP: stop}})
        return Stages(self._gate).seconds_until_due(tenant)

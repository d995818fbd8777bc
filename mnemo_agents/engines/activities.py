"""The gate's activities, as plain functions. An engine may run each more than once."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

from mnemo_agents.effects.outbox import Outbox
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph.outbox import OutboxTools
from mnemo_agents.hosts.langgraph.recovery_branch import STOP, Continuation, recovery_branch
from mnemo_agents.model.codec import plain
from mnemo_agents.recovery.stages import Stages

# Heartbeats are frequent, so that an engine soon learns of a worker that has died.
HEARTBEAT_SECONDS = 0.5
# A result goes into the workflow's history, whose payloads are limited. The store has the rest.
_MAX_LISTED = 100


class Activities:
    """The three activities that every engine registers: `submit`, `dispatch` and `wake`.

    Once its `stop` is set, an activity finishes the tool that is running, and begins no other.
    """

    def __init__(
        self,
        gate: Gate,
        continuations: Mapping[str, Continuation] | None = None,
        tools: Sequence[Any] = (),
    ) -> None:
        committer = committer_of(gate)
        self._gate = gate
        self._outbox = Outbox(committer, OutboxTools(gate, tools))
        self._recover_all = recovery_branch(gate, continuations, tools, all_tenants=True)
        self._recover_tenant = recovery_branch(gate, continuations, tools, all_tenants=False)

    def submit(self, proposal: Any, dispatch: bool = False) -> dict[str, Any]:
        """Submit a proposal, and return a summary of its verdict.

        A rejection is a result, and not a failure to retry. The key makes a retry harmless.
        """
        verdict = self._gate.submit(proposal, dispatch=dispatch)
        return {
            "id": verdict.id,
            "outcome": verdict.outcome,
            "reasons": plain(verdict.reasons[:_MAX_LISTED]),
            "records": [record.id for record in verdict.records[:_MAX_LISTED]],
        }

    def dispatch(self, tenant: str | None, stop: threading.Event) -> dict[str, str]:
        """Work the outbox, and return the status of each effect that was acted on, by its id."""
        effects = list(self._outbox.drain(tenant, stop.is_set))
        return {effect.id: effect.status for effect in effects[-_MAX_LISTED:]}

    def wake(self, tenant: str | None, stop: threading.Event) -> float | None:
        """Repair what is due, and return the seconds until the next timer, if there is one."""
        recovery = self._recover_all if tenant is None else self._recover_tenant
        recovery.invoke({}, {"configurable": {"tenant": tenant, STOP: stop}})
        return Stages(self._gate).seconds_until_due(tenant)

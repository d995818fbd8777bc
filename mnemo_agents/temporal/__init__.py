"""A Temporal driver. It orchestrates, and holds no truth: each activity starts from the store."""

from mnemo_agents.model.errors import needs_extra

with needs_extra("temporal"):
    from temporalio import workflow

with workflow.unsafe.imports_passed_through():
    from mnemo_agents.temporal.activities import gate_activities
    from mnemo_agents.temporal.timers import ContractTimers

__all__ = ["ContractTimers", "gate_activities"]

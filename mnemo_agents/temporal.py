"""The gate's activities and timers for Temporal. The code is in `mnemo_agents.engines.temporal`."""

from mnemo_agents.engines.temporal import ContractTimers, gate_activities

__all__ = ["ContractTimers", "gate_activities"]

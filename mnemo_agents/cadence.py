"""The gate's activities for Cadence. The code is in `mnemo_agents.engines.cadence`."""

from mnemo_agents.engines.cadence import gate_registry

__all__ = ["gate_registry"]

"""The gate over HTTP: the hard boundary between a proposer and the store."""

from mnemo_agents.model.errors import needs_extra

with needs_extra("service"):
    from mnemo_agents.service.access import Token
    from mnemo_agents.service.app import create_app

__all__ = ["Token", "create_app"]

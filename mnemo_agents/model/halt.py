"""An operator's stop to all writes, or to those of some tools or of one tenant."""

from dataclasses import dataclass
from datetime import datetime

from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import HALT

# The one entity, in the gate's own tenant, whose data lists the halts in force.
SWITCH = f"{HALT}:switch"


@dataclass(frozen=True, slots=True, kw_only=True)
class Halt:
    """A halt that is in force.

    Attributes:
        tools: The names or patterns of the tools that it stops. If empty, it stops every write.
        tenant: The tenant that it stops. If None, it stops every tenant.
        message: What the model is told, besides that it must stop.
        by: Who has halted.
        time: When.
    """

    tools: tuple[str, ...]
    tenant: str | None
    message: str | None
    by: str
    time: datetime

    @property
    def stops_every_tool(self) -> bool:
        """Whether it stops all writes, those that no tool carries out included."""
        return not self.tools or "*" in self.tools


def halts_in(switch: Entity | None) -> list[Halt]:
    """The halts that the switch lists, oldest first."""
    listed = switch.data["halts"] if switch else ()
    return [Halt(**{**fields, "tools": tuple(fields["tools"])}) for fields in listed]

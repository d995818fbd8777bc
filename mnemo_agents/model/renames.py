"""The states that machines have renamed.

The store keeps each state under the name that it was written with, since records never change and
an entity must equal the fold of its records. Whoever reads a stored state translates it here.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from mnemo_agents.model.entity import Entity


@dataclass(frozen=True, slots=True)
class Renames:
    """By machine, each old name of a state with its present name."""

    by_machine: Mapping[str, Mapping[str, str]]

    def state(self, machine: str, stored: str) -> str:
        """The present name of a state."""
        renamed = self.by_machine.get(machine)
        return renamed.get(stored, stored) if renamed else stored

    def entity(self, stored: Entity) -> Entity:
        """The entity, with its state under its present name."""
        state = self.state(stored.machine, stored.state)
        return stored if state == stored.state else replace(stored, state=state)

    def stored_names(self, machine: str, states: set[str] | None) -> set[str] | None:
        """Every name under which these states may be stored. None stands for all states."""
        renamed = self.by_machine.get(machine)
        if states is None or not renamed:
            return states
        old_names = {old for old, new in renamed.items() if new in states}
        return states.difference(renamed) | old_names

    def differ(self, one: Entity, other: Entity) -> bool:
        """Whether two versions of an entity differ in more than the name of their state."""
        one, other = self.entity(one), self.entity(other)
        return (one.exists, one.state, one.data) != (other.exists, other.state, other.data)

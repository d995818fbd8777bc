"""An entity's effective state, and the read-only window on it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from mnemo_agents.model.data import Data, no_data
from mnemo_agents.model.display import Displayed
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import check_entity
from mnemo_agents.model.totals import Total, added


@dataclass(frozen=True, slots=True)
class Entity(Displayed):
    """What the effective records say of `machine:id`. `version` counts all of its records."""

    name: str
    state: str
    data: Data = field(default_factory=no_data)
    version: int = 0
    # False until some record is effective for it.
    exists: bool = False
    observed_at: datetime | None = None

    @property
    def machine(self) -> str:
        return self.name.partition(":")[0]

    @property
    def id(self) -> str:
        return self.name.partition(":")[2]


class View(ABC):
    """One tenant's effective state. It has nothing that can write."""

    def __init__(self, tenant: str, now: datetime) -> None:
        self.tenant = tenant
        self.now = now

    def get(self, entity: str) -> Entity:
        """The entity. One with no records is in its machine's initial state, with no data."""
        try:
            check_entity(entity)
        except ValueError as error:
            raise Malformed(f"An entity's name {error}.") from None
        return self._get(entity)

    def find(
        self, machine: str, /, state: str | Collection[str] | None = None, **fields: object
    ) -> list[Entity]:
        """The machine's existing entities, by name, that are in `state` and have these fields."""
        states = _states(state)
        matches = (
            entity
            for entity in self._find(machine, states)
            if entity.exists
            and (states is None or entity.state in states)
            and all(entity.data.get(name) == value for name, value in fields.items())
        )
        return sorted(matches, key=lambda entity: entity.name)

    def count(
        self, machine: str, /, state: str | Collection[str] | None = None, **fields: object
    ) -> int:
        """How many entities `find` would give. In a rule, it costs the same however many."""
        return self._total(machine, None, _states(state), fields).count

    def sum(
        self,
        machine: str,
        field: str,
        /,
        state: str | Collection[str] | None = None,
        **fields: object,
    ) -> Any:
        """As `count`, for the exact sum of a field. An entity that lacks the field adds nothing."""
        return self._total(machine, field, _states(state), fields).value(field)

    def _total(self, machine: str, field: str | None, states: set[str] | None, by: Data) -> Total:
        return added(Total.of(e.data, field) for e in self.find(machine, states, **by))

    @abstractmethod
    def _get(self, entity: str) -> Entity: ...

    @abstractmethod
    def _find(self, machine: str, states: set[str] | None) -> Iterable[Entity]:
        """At least the machine's entities that are in one of `states`."""


def _states(state: str | Collection[str] | None) -> set[str] | None:
    return None if state is None else {state} if isinstance(state, str) else set(state)

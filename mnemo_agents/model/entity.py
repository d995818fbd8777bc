"""An entity's effective state, the read-only view of many, and their exact sums and counts."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Context, Decimal
from enum import Enum
from typing import Any, NamedTuple

from mnemo_agents.model.codec import canonical, digest
from mnemo_agents.model.data import Data, freeze, no_data
from mnemo_agents.model.display import Displayed
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import check_entity

_MAX_DIGITS = 400
EXACT = Context(prec=3 * _MAX_DIGITS)


def exact(value: object) -> Decimal | None:
    """The number as it is written, so that 0.1 and 0.2 make 0.3. None if it is no number."""
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal):
        return None
    number = Decimal(str(value))
    is_sane = number.is_finite() and number.adjusted() < _MAX_DIGITS
    return number if is_sane and int(number.as_tuple().exponent) > -_MAX_DIGITS else None


class Shape(NamedTuple):
    """A kind of question: the field to add up, if any, and the fields to choose entities by."""

    field: str | None
    by: tuple[str, ...]

    def group(self, data: Data) -> str:
        """Names the entities whose fields equal these. Stored totals are kept under this name."""
        return digest([canonical(data.get(name)) for name in self.by])


@dataclass(frozen=True, slots=True)
class Total:
    count: int = 0
    amount: Decimal = Decimal(0)
    # How many of the values are floats, Decimals, and no numbers at all.
    floats: int = 0
    decimals: int = 0
    others: int = 0

    @classmethod
    def of(cls, data: Data, field: str | None) -> "Total":
        value = None if field is None else data.get(field)
        if (amount := exact(value)) is None:
            return cls(1, others=int(value is not None))
        return cls(1, amount, int(isinstance(value, float)), int(isinstance(value, Decimal)))

    def plus(self, other: "Total", sign: int = 1) -> "Total":
        return Total(
            self.count + sign * other.count,
            EXACT.fma(other.amount, sign, self.amount),
            self.floats + sign * other.floats,
            self.decimals + sign * other.decimals,
            self.others + sign * other.others,
        )

    def value(self, field: str) -> Any:
        if self.others:
            raise Malformed(f"{field} is not a number in {self.others} of the entities to add up.")
        return (Decimal if self.decimals else float if self.floats else int)(self.amount)


def added(totals: Iterable[Total]) -> Total:
    found = Total()
    for total in totals:
        found = found.plus(total)
    return found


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
        """The machine's existing entities, by name, that are in `state` and have these fields.

        A field is compared as the log holds it, so `0.1` equals `Decimal("0.10")`, a tuple equals
        a list, and an enum equals its value. A value that the log cannot hold raises `Malformed`.
        """
        return self._matching(machine, _states(state), freeze(fields, "fields"))

    def count(
        self, machine: str, /, state: str | Collection[str] | None = None, **fields: object
    ) -> int:
        """How many entities `find` would give. In a rule, it costs the same however many."""
        return self._total(machine, None, _states(state), freeze(fields, "fields")).count

    def sum(
        self,
        machine: str,
        field: str,
        /,
        state: str | Collection[str] | None = None,
        **fields: object,
    ) -> Any:
        """As `count`, for the exact sum of a field. An entity that lacks the field adds nothing."""
        return self._total(machine, field, _states(state), freeze(fields, "fields")).value(field)

    def _matching(self, machine: str, states: set[str] | None, by: Data) -> list[Entity]:
        # Running totals are kept by group, so choosing by group keeps `find` in step with them.
        shape = Shape(None, tuple(sorted(by)))
        group = shape.group(by)
        matches = (
            entity
            for entity in self._find(machine, states)
            if entity.exists
            and (states is None or entity.state in states)
            and (not by or shape.group(entity.data) == group)
        )
        return sorted(matches, key=lambda entity: entity.name)

    def _total(self, machine: str, field: str | None, states: set[str] | None, by: Data) -> Total:
        return added(Total.of(e.data, field) for e in self._matching(machine, states, by))

    @abstractmethod
    def _get(self, entity: str) -> Entity: ...

    @abstractmethod
    def _find(self, machine: str, states: set[str] | None) -> Iterable[Entity]:
        """At least the machine's entities that are in one of `states`."""


def _states(state: str | Collection[str] | None) -> set[str] | None:
    if state is None:
        return None
    given = [state] if isinstance(state, str | Enum) else state
    return {one.value if isinstance(one, Enum) else one for one in given}

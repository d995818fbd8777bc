"""An entity's effective state, the read-only view of many, and their exact sums and counts."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Context, Decimal
from enum import Enum
from typing import Any, NamedTuple

from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import Data, freeze, no_data
from mnemo_agents.model.display import Displayed
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import check_entity
from mnemo_agents.model.pseudonyms import Pseudonyms

_MAX_DIGITS = 400
EXACT = Context(prec=3 * _MAX_DIGITS)


def exact(value: object) -> Decimal | None:
    """The number as it is written, so that 0.1 and 0.2 make 0.3. None if it is no number."""
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal):
        return None
    number = Decimal(str(value))
    is_sane = number.is_finite() and number.adjusted() < _MAX_DIGITS
    return number if is_sane and int(number.as_tuple().exponent) > -_MAX_DIGITS else None


# The group of the entities in which a field to choose by was erased without a trace.
UNKNOWN_GROUP = "erased"


class Shape(NamedTuple):
    """A kind of question: the field to add up, if any, and the fields to choose entities by."""

    field: str | None
    by: tuple[str, ...]

    def group(self, data: Data, pseudonyms: Pseudonyms) -> str:
        """Name the entities whose fields equal these. Stored totals are kept under this name."""
        values = [pseudonyms.value(data.get(name)) for name in self.by]
        return digest(values) if all(values) else UNKNOWN_GROUP


@dataclass(frozen=True, slots=True)
class Total:
    """The exact count and sum of some entities, in a form that can be added to and taken from."""

    count: int = 0
    amount: Decimal = Decimal(0)
    # How many of the values are floats, Decimals, and no numbers at all.
    floats: int = 0
    decimals: int = 0
    others: int = 0

    @classmethod
    def of(cls, data: Data, field: str | None) -> "Total":
        """What one entity with this data adds to a total."""
        value = None if field is None else data.get(field)
        if (amount := exact(value)) is None:
            return cls(1, others=int(value is not None))
        return cls(1, amount, int(isinstance(value, float)), int(isinstance(value, Decimal)))

    def plus(self, other: "Total", sign: int = 1) -> "Total":
        """This total with another added to it, or with `sign=-1` taken from it."""
        return Total(
            self.count + sign * other.count,
            EXACT.fma(other.amount, sign, self.amount),
            self.floats + sign * other.floats,
            self.decimals + sign * other.decimals,
            self.others + sign * other.others,
        )

    def value(self, field: str) -> int | float | Decimal:
        """The sum, in the type of the values that went into it."""
        if self.others:
            raise Malformed(
                f"{field} is not a number in {self.others} of the entities to add up, or is erased."
            )
        if self.decimals:
            return self.amount
        return float(self.amount) if self.floats else int(self.amount)


def added(totals: Iterable[Total]) -> Total:
    """The sum of some totals."""
    found = Total()
    for total in totals:
        found = found.plus(total)
    return found


@dataclass(frozen=True, slots=True)
class Entity(Displayed):
    """One thing that the policy has a machine for, as its effective records leave it.

    Attributes:
        name: Its name, written `machine:id`.
        state: Its present state.
        data: The fields that its records have written, each with its latest value. It is read-only.
        version: How many records it has, the withdrawn ones included.
        exists: False until some record is effective for it.
        observed_at: When the outside world last reported on it, if it ever has.
    """

    name: str
    state: str
    data: Data = field(default_factory=no_data)
    version: int = 0
    exists: bool = False
    observed_at: datetime | None = None

    @property
    def machine(self) -> str:
        """The part of its name before the colon."""
        return self.name.partition(":")[0]

    @property
    def id(self) -> str:
        """The part of its name after the colon."""
        return self.name.partition(":")[2]


class View(ABC):
    """A read-only view of one tenant's entities.

    `Gate.view` returns one, and every rule is given one. Whatever a rule reads through it is
    protected until the commit.

    Args:
        tenant: The tenant to show.
        now: The time by the gate's clock.

    Attributes:
        tenant: The tenant that it shows.
        now: The time by the gate's clock. A rule should use this, and not the system's.
    """

    # A view of a store replaces this by the store's own.
    _pseudonyms = Pseudonyms(b"")

    def __init__(self, tenant: str, now: datetime) -> None:
        self.tenant = tenant
        self.now = now

    def get(self, entity: str) -> Entity:
        """Look up one entity.

        Args:
            entity: Its name, as in `"order:17"`.

        Returns:
            The entity. One with no records is in its machine's initial state, with no data.

        Raises:
            Malformed: If the name is not written `machine:id`.
        """
        try:
            check_entity(entity)
        except ValueError as error:
            raise Malformed(f"An entity's name {error}.") from None
        return self._get(entity)

    def find(
        self, machine: str, /, state: str | Collection[str] | None = None, **fields: object
    ) -> list[Entity]:
        """List a machine's existing entities.

        Args:
            machine: The machine's name.
            state: The state, or the states, that they must be in. By default, any.
            **fields: The values that their data must have. A field is compared as the log holds it,
                so `0.1` equals `Decimal("0.10")`, a tuple equals a list, and an enum its value.

        Returns:
            The entities, in the order of their names.

        Raises:
            Malformed: If a field's value is one that the log cannot hold.
        """
        return self._matching(machine, _states(state), freeze(fields, "fields"))

    def count(
        self, machine: str, /, state: str | Collection[str] | None = None, **fields: object
    ) -> int:
        """Count the entities that `find` would give. In a rule, it costs the same however many.

        Args:
            machine: The machine's name.
            state: The state, or the states, that they must be in. By default, any.
            **fields: The values that their data must have, as in `find`.

        Returns:
            How many there are.

        Raises:
            Malformed: If a field's value is one that the log cannot hold.
        """
        return self._total(machine, None, _states(state), freeze(fields, "fields")).count

    def sum(
        self,
        machine: str,
        field: str,
        /,
        state: str | Collection[str] | None = None,
        **fields: object,
    ) -> Any:
        """Add up a field of the entities that `find` would give, exactly.

        In a rule, it costs the same however many there are.

        Args:
            machine: The machine's name.
            field: The field to add up. An entity that lacks it adds nothing.
            state: The state, or the states, that they must be in. By default, any.
            **fields: The values that their data must have, as in `find`.

        Returns:
            The sum: a `Decimal` if any value is one, or else a float if any is, or else an int.

        Raises:
            Malformed: If the field is not a number in one of the entities.
        """
        return self._total(machine, field, _states(state), freeze(fields, "fields")).value(field)

    def _matching(self, machine: str, states: set[str] | None, by: Data) -> list[Entity]:
        # Running totals are kept by group, so choosing by group keeps `find` in step with them.
        shape = Shape(None, tuple(sorted(by)))
        group = shape.group(by, self._pseudonyms)
        matches = (
            entity
            for entity in self._find(machine, states)
            if entity.exists
            and (states is None or entity.state in states)
            and (not by or shape.group(entity.data, self._pseudonyms) == group)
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

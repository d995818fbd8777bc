"""Exact sums and counts of entities, which can be kept up to date one change at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Context, Decimal
from typing import Any, NamedTuple

from mnemo_agents.model.codec import canonical, digest
from mnemo_agents.model.data import Data
from mnemo_agents.model.errors import Malformed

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

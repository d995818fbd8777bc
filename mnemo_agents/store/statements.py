"""Pieces that the store's statements are built from."""

from collections import namedtuple
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from operator import itemgetter
from typing import Any

from sqlalchemy import Dialect, Table, bindparam
from sqlalchemy.dialects import postgresql, sqlite

from mnemo_agents.store.schema import SIDE_TABLES


@dataclass(frozen=True, slots=True)
class Compiled:
    sql: str
    constants: Mapping[str, Any]
    # Puts the parameters in order, for a driver that takes them by position.
    in_order: Callable[[Mapping[str, Any]], Any] | None

    def parameters(self, values: Mapping[str, Any]) -> Any:
        given = {**self.constants, **values} if self.constants else values
        return given if self.in_order is None else self.in_order(given)


def _picker(names: Sequence[str]) -> Callable[[Mapping[str, Any]], Any]:
    return itemgetter(*names) if len(names) > 1 else lambda values: [values[n] for n in names]


class Prepared:
    """A statement that is compiled once, and then given straight to the driver.

    SQLAlchemy's own execution costs more than SQLite takes to answer. Every column of the store is
    text or a number, so none of its conversions is needed.
    """

    def __init__(self, statement: Any) -> None:
        self.statement = statement
        self.fills_a_side_table = statement.is_insert and statement.table in SIDE_TABLES
        self._compiled: dict[object, Compiled] = {}
        names = list(statement.exported_columns.keys())
        fields: Any = namedtuple("Row", names, rename=True)  # type: ignore[misc]
        mapping = property(lambda row: dict(zip(names, row, strict=True)))
        self.row: Any = type("Row", (fields,), {"__slots__": (), "_mapping": mapping})

    def compiled(self, dialect: Dialect, names: Collection[str]) -> Compiled:
        key = dialect.driver, *names
        if (found := self._compiled.get(key)) is None:
            sql = self.statement.compile(dialect=dialect, column_keys=list(names))
            constants = {n: v for n, v in sql.params.items() if n not in names}
            order = _picker(sql.positiontup) if sql.positional else None
            found = self._compiled[key] = Compiled(sql.string, constants, order)
        return found


def matching(table: Any, *names: str) -> list[Any]:
    """Conditions that these columns equal the parameters of the same names."""
    return [table.c[name] == bindparam(name) for name in names]


def one_of(column: Any, count: int) -> Any:
    """The condition that a column equals one of the parameters that `numbered` makes."""
    return column.in_([bindparam(f"item{number}") for number in range(count)])


def numbered(items: list[str]) -> dict[str, str]:
    """Padded to a power of two, so that a few statements serve every length."""
    padded = items + items[-1:] * ((1 << (len(items) - 1).bit_length()) - len(items))
    return {f"item{number}": item for number, item in enumerate(padded)}


@cache
def upsert(table: Table, dialect: str, keep: tuple[str, ...] = ()) -> Prepared:
    statement = sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)
    names = [
        column.name for column in table.c if not column.primary_key and column.name not in keep
    ]
    others = {name: statement.excluded[name] for name in names}
    keys = list(table.primary_key)
    return Prepared(statement.inline().on_conflict_do_update(index_elements=keys, set_=others))

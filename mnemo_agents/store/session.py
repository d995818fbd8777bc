"""One open transaction. Every statement of the store passes through here."""

import random
import time
from collections import namedtuple
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from operator import itemgetter
from typing import Any

from sqlalchemy import Connection, Dialect, Executable, Row, Table, bindparam
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from mnemo_agents.model.errors import StoreError
from mnemo_agents.store import engines
from mnemo_agents.store.schema import SIDE_TABLES

# A statement's parameters, by name.
Values = Mapping[str, object]


@dataclass(frozen=True, slots=True)
class Compiled:
    sql: str
    constants: Values
    # Puts the parameters in order, for a driver that takes them by position.
    in_order: Callable[[Values], Any] | None

    def parameters(self, values: Values) -> Any:
        given = {**self.constants, **values} if self.constants else values
        return given if self.in_order is None else self.in_order(given)


def _picker(names: Sequence[str]) -> Callable[[Values], Any]:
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


Statement = Prepared | Executable

# A serialization failure, a deadlock, and a unique violation that only a race can cause.
_RACES = ("40001", "40P01", "23505")
_CORRUPT = ("XX001", "XX002")


class Race(StoreError):
    """The transaction lost to another, and may be tried again."""


class Disconnected(StoreError):
    """The server went away. What had not been committed by then never will be."""


class Corrupt(StoreError):
    """The database's own pages cannot be read."""


class Session:
    def __init__(self, connection: Connection, name: str) -> None:
        self.connection = connection
        driver: Any = connection.connection.driver_connection
        self.driver = driver
        self.dialect = connection.dialect.name
        self.name = name
        # The id of a verdict that it wrote, by which a lost commit can be looked for.
        self.verdict_id: str | None = None
        # When it sent its last statement, and whether that was given up for want of an answer.
        self.last_sent_at, self.is_stalled = time.monotonic(), False
        # What is known of the connection, which outlasts a session.
        self.info = connection.info
        # By tenant: the side tables that have rows, as `reader.py` has found in this transaction.
        self.in_use: dict[str, frozenset[str]] = {}
        # What was read just before this transaction, for its first admission.
        self.peeked: Any = None
        self._dialect = connection.dialect
        self._errors = SQLAlchemyError, connection.dialect.loaded_dbapi.Error
        self._cursor = self.driver.cursor()

    def forget(self) -> None:
        self.in_use.clear()

    def run(self, statement: Statement, row: Values | None = None, /, **values: object) -> Any:
        """Run a statement, and give the driver's cursor or SQLAlchemy's result.

        The parameters are keywords, or else a whole `row`, which then need not be copied.
        """
        parameters = row or values
        self.last_sent_at = time.monotonic()
        try:
            if not isinstance(statement, Prepared):
                return self.connection.execute(statement, parameters)
            if statement.fills_a_side_table:
                self.forget()
            compiled = statement.compiled(self._dialect, parameters)
            self._cursor.execute(compiled.sql, compiled.parameters(parameters))
        except self._errors as error:
            raise self.translated(error) from None
        return self._cursor

    def run_many(self, statement: Prepared, rows: Sequence[Values]) -> None:
        """Run a statement once for each row of parameters. All rows have the same names."""
        if len(rows) == 1:
            self.run(statement, rows[0])
        elif rows:
            self.forget()
            self.last_sent_at = time.monotonic()
            compiled = statement.compiled(self._dialect, rows[0])
            try:
                self._cursor.executemany(compiled.sql, [compiled.parameters(row) for row in rows])
            except self._errors as error:
                raise self.translated(error) from None

    def all(self, statement: Statement, /, **values: object) -> Sequence[Row[Any]]:
        """Run a query, and give its rows."""
        return self._fetch(statement, values)

    def one(self, statement: Statement, /, **values: object) -> Row[Any] | None:
        """Run a query, and give its first row, if any."""
        rows = self._fetch(statement, values)
        return rows[0] if rows else None

    def scalar(self, statement: Statement, /, **values: object) -> Any:
        """Run a query, and give the first column of its first row, if any."""
        rows = self._fetch(statement, values)
        return rows[0][0] if rows else None

    def execute(self, sql: str) -> None:
        """A statement with no parameters and no rows, such as BEGIN."""
        self.last_sent_at = time.monotonic()
        try:
            self._cursor.execute(sql)
        except self._errors as error:
            raise self.translated(error) from None

    def translated(self, error: BaseException) -> StoreError:
        """Turn the driver's error into the store's, by what has become of this connection."""
        if self.is_stalled:
            return Disconnected(f"The store {self.name} cannot be used: it has stopped answering.")
        if self.dialect != "sqlite" and self.driver.closed:
            return translated(error, self.name, Disconnected)
        return translated(error, self.name)

    def _fetch(self, statement: Statement, values: Values) -> Sequence[Row[Any]]:
        result = self.run(statement, values)
        try:
            rows: Sequence[Row[Any]] = result.fetchall()
        except self._errors as error:
            raise self.translated(error) from None
        if rows and isinstance(statement, Prepared):
            return list(map(statement.row._make, rows))
        return rows


def translated(error: BaseException, name: str, kind: type[StoreError] = StoreError) -> StoreError:
    # SQLAlchemy's own message quotes the statement's values, so only the driver's is kept.
    cause = error.orig if isinstance(error, DBAPIError) else error
    first_line = str(cause).strip().partition("\n")[0]
    state = getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
    if state in _CORRUPT or getattr(cause, "sqlite_errorname", "").startswith("SQLITE_CORRUPT"):
        return Corrupt(f"The store {name} is damaged: {first_line}. Restore it from a backup.")
    return (Race if state in _RACES else kind)(f"The store {name} cannot be used: {first_line}")


_STARVING_SECONDS = 1.0


class Deadline:
    """It pauses between tries."""

    def __init__(self, seconds: float | None = None) -> None:
        self._began = time.monotonic()
        self.at = self._began + (engines.BUSY_SECONDS if seconds is None else seconds)
        self._pause = 0.002
        self._losses = 0

    @property
    def left(self) -> float:
        return min(max(self.at - time.monotonic(), 0), engines.BUSY_SECONDS)

    @property
    def is_starving(self) -> bool:
        """A slow transaction can lose to quick ones for ever, unless they are made to wait."""
        return self._losses >= 3 and time.monotonic() > self._began + _STARVING_SECONDS

    def wait(self, error: StoreError) -> None:
        if not self.left:
            raise error
        self._losses += isinstance(error, Race)
        time.sleep(random.uniform(0, self._pause))
        self._pause = min(self._pause * 2, 0.2)

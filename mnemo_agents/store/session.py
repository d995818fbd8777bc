"""One open transaction, its deadline, and the statements that it runs.

Every statement of the store passes through a `Session`, which turns the driver's errors into the
store's own.
"""

import random
import re
import time
from collections import namedtuple
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import islice
from operator import itemgetter
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Dialect,
    Executable,
    Row,
    Table,
    bindparam,
    exists,
    select,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from mnemo_agents.model.errors import Corrupt, StoreError
from mnemo_agents.model.pseudonyms import Pseudonyms
from mnemo_agents.store import engines
from mnemo_agents.store.locks import Wanted
from mnemo_agents.store.schema import SIDE_TABLES, records

# A statement's parameters, by name.
Values = Mapping[str, object]


@dataclass(frozen=True, slots=True)
class Compiled:
    """A statement's SQL for one driver, and how to hand that driver its parameters."""

    sql: str
    constants: Values
    # Puts the parameters in order, for a driver that takes them by position.
    in_order: Callable[[Values], Sequence[object]] | None

    def parameters(self, values: Values) -> Values | Sequence[object]:
        """Add the statement's constants to the values, in the form that the driver takes."""
        given = {**self.constants, **values} if self.constants else values
        return given if self.in_order is None else self.in_order(given)


def _picker(names: Sequence[str]) -> Callable[[Values], Sequence[object]]:
    """A function that gives the named values in order."""
    if len(names) > 1:
        return itemgetter(*names)
    # For one name, `itemgetter` would give the bare value.
    return lambda values: [values[name] for name in names]


class Prepared:
    """A statement that is compiled once, and then given straight to the driver.

    SQLAlchemy's own execution costs more than SQLite takes to answer. Every column of the store is
    text or a number, so none of its conversions is needed.
    """

    def __init__(self, statement: Any) -> None:
        self.statement = statement
        self.fills_a_side_table = statement.is_insert and statement.table in SIDE_TABLES
        self._compiled: dict[object, Compiled] = {}
        # Its rows answer to the names that SQLAlchemy's do: the columns, and `_mapping`.
        names = list(statement.exported_columns.keys())
        fields: Any = namedtuple("Row", names, rename=True)  # type: ignore[misc]
        mapping = property(lambda row: dict(zip(names, row, strict=True)))
        self.row: Any = type("Row", (fields,), {"__slots__": (), "_mapping": mapping})

    @cached_property
    def tables(self) -> frozenset[str]:
        """The names of the tables that it touches, in its subqueries too."""
        return frozenset(re.findall(r"mnemo_\w+", str(self.statement)))

    def compiled(self, dialect: Dialect, names: Collection[str]) -> Compiled:
        """Give the SQL for a driver and these parameters' names, compiling it the first time."""
        key = dialect.paramstyle, dialect.driver, *names
        if (found := self._compiled.get(key)) is None:
            sql = self.statement.compile(dialect=dialect, column_keys=list(names))
            constants = {name: value for name, value in sql.params.items() if name not in names}
            order = _picker(sql.positiontup) if sql.positional else None
            found = self._compiled[key] = Compiled(sql.string, constants, order)
        return found


def matching(table: Table, *names: str) -> list[ColumnElement[bool]]:
    """Conditions that these columns equal the parameters of the same names."""
    return [table.c[name] == bindparam(name) for name in names]


def position_of(parameter: str) -> ColumnElement[int]:
    """The position of the record whose id is this parameter, which may not have come back yet."""
    return select(records.c.position).where(records.c.id == bindparam(parameter)).scalar_subquery()


def one_of(column: ColumnElement[str], count: int) -> ColumnElement[bool]:
    """The condition that a column equals one of the parameters that `numbered` makes."""
    return column.in_([bindparam(f"item{number}") for number in range(count)])


def numbered(items: list[str]) -> dict[str, str]:
    """Make the items into the parameters of `one_of`.

    The last is repeated up to a power of two, so that a few statements serve every length.
    """
    size = 1 << (len(items) - 1).bit_length()
    padded = list(items)
    while len(padded) < size:
        padded.append(items[-1])
    return {f"item{number}": item for number, item in enumerate(padded)}


def chunks(names: Iterable[str]) -> Iterator[list[str]]:
    """Split names into lists that are short enough for `one_of`."""
    rest = iter(names)
    while chunk := list(islice(rest, 512)):
        yield chunk


@cache
def upsert(table: Table, dialect: str, keep: tuple[str, ...] = ()) -> Prepared:
    """A statement that inserts a row, or else updates all its columns but those in `keep`."""
    statement = sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)
    names = [
        column.name for column in table.c if not column.primary_key and column.name not in keep
    ]
    others = {name: statement.excluded[name] for name in names}
    keys = list(table.primary_key)
    return Prepared(statement.inline().on_conflict_do_update(index_elements=keys, set_=others))


@cache
def insert_if_new(table: Table, dialect: str) -> Prepared:
    """A statement that inserts a row, unless one with its key is there."""
    statement = sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)
    return Prepared(statement.inline().on_conflict_do_nothing())


Statement = Prepared | Executable

_IN_USE = Prepared(
    select(*(exists().where(*matching(table, "tenant")).label(table.name) for table in SIDE_TABLES))
)

# A lock that was not granted in time, a deadlock, a conflict with a standby's recovery, and a
# unique violation that only a race can cause.
_RACES = ("55P03", "40P01", "40001", "23505")
READ_ONLY = "25006"
_CORRUPT = ("XX001", "XX002")


class Race(StoreError):
    """The transaction lost to another, and may be tried again."""


class Disconnected(StoreError):
    """The server went away. What had not been committed by then never will be."""


@dataclass(slots=True)
class KnownStore:
    """What all the sessions of one open store know of it.

    Attributes:
        name: Its name in messages.
        pseudonyms: Set once the store has been migrated, and so has a key.
        tenants_with_tombstones: Those that have been seen to have erased or pruned something.
    """

    name: str
    pseudonyms: Pseudonyms = field(init=False)
    tenants_with_tombstones: set[str] = field(default_factory=set)


class Session:
    """A connection for the length of one transaction, and what that transaction has learnt.

    This one runs each statement as it comes, as suits SQLite. `batching.py` has PostgreSQL's.
    """

    # Whether other transactions write at the same time, so that `lock` has work to do.
    takes_locks = False

    def __init__(self, connection: Connection, known: KnownStore) -> None:
        self.connection = connection
        driver: Any = connection.connection.driver_connection
        self.driver = driver
        self.dialect = connection.dialect.name
        self.known = known
        self.name = known.name
        # The id of a verdict that it wrote, by which a lost commit can be looked for.
        self.verdict_id: str | None = None
        # When it sent its last statement, and whether that was given up for want of an answer.
        self.last_sent_at = time.monotonic()
        self.is_stalled = False
        # What is known of the connection, which outlasts a session.
        self.info = connection.info
        # By tenant: the side tables that have rows, as this transaction has found.
        self._in_use: dict[str, frozenset[str]] = {}
        # Set by `commit_early`, where that does commit.
        self.has_committed = False
        # Whether its connection is of no use, and so probably the pool's others too.
        self.is_pool_suspect = False
        self._dialect = connection.dialect
        self._errors = SQLAlchemyError, connection.dialect.loaded_dbapi.Error
        self._cursor = self.driver.cursor()

    @property
    def pseudonyms(self) -> Pseudonyms:
        """The store's keyed hashes."""
        return self.known.pseudonyms

    def has_rows(self, table: Table, tenant: str) -> bool:
        """Whether a tenant has any row in a side table. One statement answers for them all."""
        if (found := self._in_use.get(tenant)) is None:
            row = self.all(_IN_USE, tenant=tenant)[0]
            found = frozenset(name for name, has_rows in row._mapping.items() if has_rows)
            self._in_use[tenant] = found
        return table.name in found

    def forget(self) -> None:
        """Drop what is known of the side tables, after a write or a rollback that may change it."""
        self._in_use.clear()

    def lock(self, locks_for: Callable[..., Wanted], *what: object) -> None:
        """Take the locks that `locks_for(*what)` names, before the next read or write."""

    def foresee(self, plan: Callable[[], object], sort: Hashable = None) -> None:
        """Take the locks and fetch the rows that `plan` asks for, together, for later reads.

        The plan's own reads find nothing. Transactions of one `sort` tend to need the same things.
        """

    def commit_early(self) -> None:
        """Say that nothing more will be written, so that the commit may go with the last writes."""

    def append(self, statement: Prepared, row: Values) -> Callable[[], int]:
        """Insert a row of the log. Asking for its position may cost a round trip."""
        position: int = self.run(statement, row).lastrowid
        return lambda: position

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
        """Run a statement that has no parameters and no rows, such as BEGIN."""
        self.last_sent_at = time.monotonic()
        try:
            self._cursor.execute(sql)
        except self._errors as error:
            raise self.translated(error) from None

    def translated(self, error: BaseException) -> StoreError:
        """Turn the driver's error into the store's, by what has become of this connection."""
        if self.is_stalled:
            return Disconnected(f"The store {self.name} cannot be used: it has stopped answering.")
        if self.dialect == "sqlite":
            return translated(error, self.name)
        # After a failover, a new connection may reach the new primary.
        if self.driver.closed or _sqlstate(error) == READ_ONLY:
            self.is_pool_suspect = True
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
    """Turn a driver's or SQLAlchemy's error into `Corrupt`, `Race`, or else one of `kind`."""
    # SQLAlchemy's own message quotes the statement's values, so only the driver's is kept.
    cause = error.orig if isinstance(error, DBAPIError) else error
    first_line = str(cause).strip().partition("\n")[0]
    state = _sqlstate(error)
    if state in _CORRUPT or getattr(cause, "sqlite_errorname", "").startswith("SQLITE_CORRUPT"):
        return Corrupt(f"The store {name} is damaged: {first_line}. Restore it from a backup.")
    message = f"The store {name} cannot be used: {first_line}"
    return Race(message) if state in _RACES else kind(message)


def _sqlstate(error: BaseException) -> str | None:
    cause = error.orig if isinstance(error, DBAPIError) else error
    return getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)


_MOST_LOSSES = 3


class Deadline:
    """One time limit for all that a transaction waits for, over all of its tries."""

    def __init__(self, seconds: float | None = None) -> None:
        self.at = time.monotonic() + (engines.BUSY_SECONDS if seconds is None else seconds)
        self._pause = 0.002
        self._losses = 0

    @property
    def left(self) -> float:
        """The seconds that the next step may wait."""
        return min(max(self.at - time.monotonic(), 0), engines.BUSY_SECONDS)

    @property
    def is_starving(self) -> bool:
        """Whether the transaction has lost so many races that others should wait for it.

        Otherwise one that finds a new lock to need each time could lose for ever.
        """
        return self._losses >= _MOST_LOSSES

    def wait(self, error: StoreError) -> None:
        """Pause before the next try, longer each time. If no time is left, raise `error`."""
        if not self.left:
            raise error
        if isinstance(error, Race):
            self._losses += 1
        time.sleep(random.uniform(0, self._pause))
        self._pause = min(self._pause * 2, 0.2)

"""One open transaction. Every statement of the store passes through here."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Executable, Row
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from mnemo_agents.model.errors import StoreError
from mnemo_agents.store.statements import Prepared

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

    def run(self, statement: Statement, /, **values: Any) -> Any:
        self.last_sent_at = time.monotonic()
        try:
            if not isinstance(statement, Prepared):
                return self.connection.execute(statement, values)
            if statement.fills_a_side_table:
                self.forget()
            compiled = statement.compiled(self._dialect, values)
            self._cursor.execute(compiled.sql, compiled.parameters(values))
        except self._errors as error:
            raise self.translated(error) from None
        return self._cursor

    def run_many(self, statement: Prepared, rows: Sequence[Mapping[str, Any]]) -> None:
        if len(rows) == 1:
            self.run(statement, **rows[0])
        elif rows:
            self.forget()
            compiled, self.last_sent_at = (
                statement.compiled(self._dialect, rows[0]),
                time.monotonic(),
            )
            try:
                self._cursor.executemany(compiled.sql, [compiled.parameters(row) for row in rows])
            except self._errors as error:
                raise self.translated(error) from None

    def all(self, statement: Statement, /, **values: Any) -> Sequence[Row[Any]]:
        result = self.run(statement, **values)
        try:
            rows: Sequence[Row[Any]] = result.fetchall()
        except self._errors as error:
            raise self.translated(error) from None
        return list(map(statement.row._make, rows)) if isinstance(statement, Prepared) else rows

    def one(self, statement: Statement, /, **values: Any) -> Row[Any] | None:
        rows = self.all(statement, **values)
        return rows[0] if rows else None

    def scalar(self, statement: Statement, /, **values: Any) -> Any:
        rows = self.all(statement, **values)
        return rows[0][0] if rows else None

    def execute(self, sql: str) -> None:
        """A statement with no parameters and no rows, such as BEGIN."""
        self.last_sent_at = time.monotonic()
        try:
            self._cursor.execute(sql)
        except self._errors as error:
            raise self.translated(error) from None

    def translated(self, error: BaseException) -> StoreError:
        if self.is_stalled:
            return Disconnected(f"The store {self.name} cannot be used: it has stopped answering.")
        if self.dialect != "sqlite" and self.driver.closed:
            return translated(error, self.name, Disconnected)
        return translated(error, self.name)


def translated(error: BaseException, name: str, kind: type[StoreError] = StoreError) -> StoreError:
    # SQLAlchemy's own message quotes the statement's values, so only the driver's is kept.
    cause = error.orig if isinstance(error, DBAPIError) else error
    first_line = str(cause).strip().partition("\n")[0]
    state = getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
    if state in _CORRUPT or getattr(cause, "sqlite_errorname", "").startswith("SQLITE_CORRUPT"):
        return Corrupt(f"The store {name} is damaged: {first_line}. Restore it from a backup.")
    return (Race if state in _RACES else kind)(f"The store {name} cannot be used: {first_line}")

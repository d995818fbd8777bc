"""Opens a database, and runs serializable transactions on it."""

import os
import random
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

from sqlalchemy import Connection, CursorResult, Engine, Executable, Row, StaticPool, text
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from mnemo_agents.model.errors import MnemoError, StoreError
from mnemo_agents.store import migrations
from mnemo_agents.store.engines import BUSY_SECONDS, Location, describe, engine_for, sqlite_file

_T = TypeVar("_T")

# A serialization failure, a deadlock, and a unique violation that only a race can cause.
_RACES = ("40001", "40P01", "23505")
_MIGRATION_LOCK = 0x6D6E656D6F


class _Race(StoreError):
    """The transaction lost to another, and may be tried again."""


class Session:
    """One open transaction. Every statement of the store passes through here."""

    def __init__(self, connection: Connection, name: str) -> None:
        self.connection = connection
        self.dialect = connection.dialect.name
        self._name = name

    def run(self, statement: Executable, /, **values: Any) -> CursorResult[Any]:
        try:
            return self.connection.execute(statement, values)
        except SQLAlchemyError as error:
            raise _translated(error, self._name) from None

    def run_many(self, statement: Executable, rows: Sequence[Mapping[str, Any]]) -> None:
        try:
            if rows:
                self.connection.execute(statement, rows)
        except SQLAlchemyError as error:
            raise _translated(error, self._name) from None

    def one(self, statement: Executable, /, **values: Any) -> Row[Any] | None:
        return self.run(statement, **values).first()

    def all(self, statement: Executable, /, **values: Any) -> Sequence[Row[Any]]:
        return self.run(statement, **values).all()

    def scalar(self, statement: Executable, /, **values: Any) -> Any:
        return self.run(statement, **values).scalar()


class Database:
    def __init__(self, location: Location, *, create: bool) -> None:
        self._engine = engine_for(location)
        self._owned = not isinstance(location, Engine)
        self._sqlite = self._engine.dialect.name == "sqlite"
        self._one_connection = isinstance(self._engine.pool, StaticPool)
        self.name = describe(self._engine)
        self._start_process()
        try:
            self._open(create=create)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._owned:
            self._engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[Session]:
        """One consistent snapshot, which blocks no writer."""
        with self._transaction(write=False) as session:
            yield session

    def write(self, work: Callable[[Session], _T]) -> _T:
        """Run `work` as if it were alone, and commit. It is run again if it loses a race."""
        deadline, pause = time.monotonic() + BUSY_SECONDS, 0.002
        while True:
            try:
                with self._transaction(write=True) as session:
                    self._local.writing = True
                    try:
                        return work(session)
                    finally:
                        self._local.writing = False
            except _Race:
                if time.monotonic() > deadline:
                    raise
                time.sleep(random.uniform(0, pause))
                pause = min(pause * 2, 0.2)

    def _start_process(self) -> None:
        self._pid = os.getpid()
        self._local = threading.local()
        # SQLite has one writer. Threads queue here, which is fairer than its polling.
        self._lock = threading.RLock()

    @contextmanager
    def _transaction(self, *, write: bool, isolation: str | None = None) -> Iterator[Session]:
        if self._pid != os.getpid():
            # A forked child must not share its parent's connections.
            self._engine.dispose(close=False)
            self._start_process()
        if getattr(self._local, "writing", False):
            raise MnemoError("A rule cannot use the gate. Read through the view that it is given.")
        exclusive = self._sqlite and (write or self._one_connection)
        lock: AbstractContextManager[object] = self._lock if exclusive else nullcontext()
        try:
            with lock, self._engine.connect() as connection:
                if self._sqlite:
                    with _sqlite_transaction(connection, write=write):
                        yield Session(connection, self.name)
                else:
                    level = isolation or ("SERIALIZABLE" if write else "REPEATABLE READ")
                    with connection.execution_options(isolation_level=level).begin():
                        yield Session(connection, self.name)
        except (SQLAlchemyError, sqlite3.Error) as error:
            raise _translated(error, self.name) from None

    def _open(self, *, create: bool) -> None:
        file = sqlite_file(self._engine)
        if file is not None and not create and not file.exists():
            raise StoreError(f"There is no store at {file}. Check the path, or the --db option.")
        if file is not None and not file.parent.is_dir():
            raise StoreError(f"The folder of the store {file} does not exist. Create it first.")
        with self.reading() as session:
            found = self._format(session)
        if found is None and not create:
            raise StoreError(f"{self.name} holds no mnemo store. Check the path or URL.")
        if found != migrations.FORMATS[-1]:
            # Each statement must see what the process that held the lock before has committed.
            with self._transaction(write=True, isolation="READ COMMITTED") as session:
                if not self._sqlite:
                    session.run(text(f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})"))
                if self._format(session) != migrations.FORMATS[-1]:
                    migrations.upgrade(session.connection)

    def _format(self, session: Session) -> str | None:
        found = migrations.format_of(session.connection)
        if found is not None and found not in migrations.FORMATS:
            raise StoreError(
                f"The store {self.name} has format {found!r}, which is newer than this release "
                f"knows ({migrations.FORMATS[-1]!r}). It is untouched. Upgrade mnemo-agents."
            )
        return found


@contextmanager
def _sqlite_transaction(connection: Connection, *, write: bool) -> Iterator[None]:
    # The driver is used directly, so this works however the owner of an Engine has set it up.
    driver: Any = connection.connection.driver_connection
    connection.begin()
    if driver.in_transaction:
        driver.execute("ROLLBACK")
    if write and not connection.info.get("mnemo_durable"):
        _make_durable(driver)
        connection.info["mnemo_durable"] = True
    # IMMEDIATE takes the write lock before the first read, so nothing read can change.
    driver.execute("BEGIN IMMEDIATE" if write else "BEGIN")
    try:
        yield
        driver.execute("COMMIT")
    finally:
        if not connection.invalidated and driver.in_transaction:
            driver.execute("ROLLBACK")


def _make_durable(driver: sqlite3.Connection) -> None:
    driver.execute(f"PRAGMA busy_timeout = {BUSY_SECONDS * 1000}")
    driver.execute("PRAGMA synchronous = FULL")
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            driver.execute("PRAGMA journal_mode = WAL").fetchall()
            return
        except sqlite3.OperationalError as error:
            # The switch to WAL does not wait for other processes by itself.
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(random.uniform(0.001, 0.02))


def _translated(error: Exception, name: str) -> StoreError:
    # SQLAlchemy's own message quotes the statement's values, so only the driver's is kept.
    cause = error.orig if isinstance(error, DBAPIError) else error
    first_line = str(cause).strip().partition("\n")[0]
    kind = _Race if getattr(cause, "sqlstate", None) in _RACES else StoreError
    return kind(f"The store {name} cannot be used: {first_line}")

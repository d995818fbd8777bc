"""Opens a database, and runs serializable transactions on it."""

import math
import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from sqlalchemy import Engine, StaticPool, Table, func, select
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from mnemo_agents.model.errors import MnemoError, StoreError
from mnemo_agents.model.faults import fault_point
from mnemo_agents.store import engines, migrations, postgres, sqlite
from mnemo_agents.store.engines import Location, describe, engine_for, sqlite_file
from mnemo_agents.store.forks import process
from mnemo_agents.store.schema import verdicts
from mnemo_agents.store.session import Disconnected, Race, Session, translated
from mnemo_agents.store.stalls import watchdog

_T = TypeVar("_T")

_STARVING_SECONDS = 1.0

# A parent's connections, kept from being closed when they are collected.
_inherited: list[object] = []


class _Patience:
    """One deadline for all that a transaction waits for. It pauses between tries."""

    def __init__(self, seconds: float | None = None) -> None:
        self._began = time.monotonic()
        self.deadline = self._began + (engines.BUSY_SECONDS if seconds is None else seconds)
        self._pause = 0.002
        self._losses = 0

    @property
    def left(self) -> float:
        return min(max(self.deadline - time.monotonic(), 0), engines.BUSY_SECONDS)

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


class Database:
    def __init__(self, location: Location, *, create: bool) -> None:
        self._engine = engine_for(location)
        self._owned = not isinstance(location, Engine)
        self._backend = sqlite if self._engine.dialect.name == "sqlite" else postgres
        self._one_connection = isinstance(self._engine.pool, StaticPool)
        self.name = describe(self._engine)
        self._path = sqlite_file(self._engine)
        # Until it has been reached once, a server that does not answer is a mistake in the URL.
        self._reached = False
        self._file: sqlite.OpenFile | None = None
        self._start_process()
        process.add(self)
        try:
            self._open(create=create)
        except BaseException:
            self.close()
            raise
        self._reached = True
        self._file = sqlite.OpenFile.at(self._path)
        if self._file:
            self.close()  # A server that forks in C gives no warning, and may do so next.

    def close(self) -> None:
        process.notice_fork()
        process.enter()
        try:
            with self._lock:
                self._disconnect(pool=self._owned)
        finally:
            process.leave()

    def before_fork(self) -> None:
        if self._backend is sqlite and not engines.in_memory(self._engine.url):
            self._disconnect(pool=True)

    def in_child(self) -> None:
        if not engines.in_memory(self._engine.url):
            _inherited.extend([self._writer, self._engine.pool])
            self._engine.dispose(close=False)
        self._start_process()

    @contextmanager
    def reading(self, seconds: float | None = None) -> Iterator[Session]:
        """One consistent snapshot, which blocks no writer. Pass `math.inf` to scan a whole log."""
        session = self._begin(_Patience(seconds), write=False)
        try:
            yield session
        except SQLAlchemyError as error:
            raise session.translated(error) from None
        finally:
            self._end(session, write=False)

    def write(self, work: Callable[[Session], _T], *, migrating: bool = False) -> _T:
        """Run `work` as if it were alone, and commit it once.

        It is run again if it loses a race or its connection, for up to `BUSY_SECONDS` in all. Work
        that writes no verdict must allow for being run again after a commit whose answer was lost.
        """
        patience = _Patience(math.inf if migrating else None)
        while True:
            alone = patience.is_starving and not migrating
            session = self._begin(patience, write=True, migrating=migrating, alone=alone)
            self._local.writing, committing = True, False
            try:
                if self._file:
                    self._file.check_in_place()
                result = work(session)
                committing = True
                fault_point("before_commit", session.driver)
                self._backend.commit(session)
                break
            except (Race, Disconnected) as error:
                problem = error
            except SQLAlchemyError as error:
                raise translated(error, self.name) from None
            finally:
                self._local.writing = False
                self._end(session, write=True)
            if committing and isinstance(problem, Disconnected) and self._has(session, patience):
                break
            patience.wait(problem)
        fault_point("after_commit")
        return result

    def horizon(self, table: Table, seconds: float | None = None) -> int:
        """A position up to which the table is complete: no earlier row can still appear."""
        with self.reading(seconds) as session:
            last = int(session.scalar(select(func.max(table.c.position))) or 0)
            self._backend.await_writers(session)
        return last

    def _has(self, lost: Session, patience: _Patience) -> bool:
        """Whether a commit whose answer was lost went through."""
        while lost.marker is not None and not lost.is_stalled:
            try:
                self.horizon(verdicts, patience.left)
                with self.reading(patience.left) as session:
                    return session.one(select(verdicts.c.id).filter_by(id=lost.marker)) is not None
            except Disconnected as error:
                patience.wait(error)
        return False

    def _start_process(self) -> None:
        self._local = threading.local()
        # SQLite has one writer. Threads queue here, which is fairer than its polling.
        self._lock = threading.RLock()
        # So they can share one connection, which saves a trip to the pool and keeps its cache warm.
        self._writer: Session | None = None

    def _disconnect(self, *, pool: bool) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            writer.connection.close()
        if pool:
            self._engine.dispose()

    def _is_exclusive(self, write: bool) -> bool:
        return self._one_connection or (write and self._backend is sqlite)

    def _begin(
        self, patience: _Patience, *, write: bool, migrating: bool = False, alone: bool = False
    ) -> Session:
        process.notice_fork()
        if getattr(self._local, "writing", False):
            raise MnemoError("A rule cannot use the gate. Read through the view that it is given.")
        while True:
            self._take_turn(patience, write=write)
            session = None
            try:
                session = (self._writer if write else None) or self._connect()
                if write and self._owned and self._backend is sqlite and not self._one_connection:
                    self._writer = session
                if self._backend is postgres:
                    watchdog.watch(session, patience.deadline)
                self._backend.begin(
                    session, patience.left, write=write, migrating=migrating, alone=alone
                )
                return session
            except BaseException as error:
                self._end(session, write=write)
                if not (isinstance(error, Disconnected | Race) and self._reached):
                    raise
                patience.wait(error)

    def _take_turn(self, patience: _Patience, *, write: bool) -> None:
        if self._backend is sqlite:
            process.enter()
        if self._is_exclusive(write) and not self._lock.acquire(timeout=patience.left):
            if self._backend is sqlite:
                process.leave()
            raise StoreError(f"The store {self.name} cannot be used: the database is locked.")

    def _connect(self) -> Session:
        if self._path:
            process.check_not_inherited(self._path)
        try:
            connection = self._engine.connect()
            if not self._owned:
                # Its owner may have a listener that begins for SQLAlchemy, which must come first.
                connection.begin()
            return Session(connection, self.name)
        except SQLAlchemyError as error:
            gone = isinstance(error, DBAPIError) and self._backend is postgres
            raise translated(error, self.name, Disconnected if gone else StoreError) from None

    def _end(self, session: Session | None, *, write: bool) -> None:
        try:
            if session is not None and session is self._writer:
                self._backend.end(session)
            elif session is not None:
                with session.connection:
                    if not session.connection.invalidated:
                        self._backend.end(session)
                    watchdog.forget(session)
        finally:
            if self._is_exclusive(write):
                self._lock.release()
            if self._backend is sqlite:
                process.leave()

    def _open(self, *, create: bool) -> None:
        file = self._path
        if file is not None and not create and not file.exists():
            raise StoreError(f"There is no store at {file}. Check the path, or the --db option.")
        if file is not None and not file.parent.is_dir():
            raise StoreError(f"The folder of the store {file} does not exist. Create it first.")
        try:
            with self.reading() as session:
                found = self._format(session)
            if found is None and not create:
                raise StoreError(f"{self.name} holds no mnemo store. Check the path or URL.")
            if found != migrations.FORMATS[-1]:
                self.write(self._migrate, migrating=True)
        except StoreError:
            if file is None or all(
                os.access(p, os.W_OK) for p in (file.parent, file) if p.exists()
            ):
                raise
            raise StoreError(
                f"{file} or its folder is read-only, and SQLite writes beside a store even to read "
                "it. Copy the store to a folder that you can write to."
            ) from None

    def _migrate(self, session: Session) -> None:
        if self._format(session) != migrations.FORMATS[-1]:
            migrations.upgrade(session.connection)

    def _format(self, session: Session) -> str | None:
        found = migrations.format_of(session.connection)
        if self._backend is postgres:
            postgres.check_setup(session, is_new=found is None)
        if found is not None and found not in migrations.FORMATS:
            raise StoreError(
                f"The store {self.name} has format {found!r}, which is newer than this release "
                f"knows ({migrations.FORMATS[-1]!r}). It is untouched. Upgrade mnemo-agents."
            )
        return found

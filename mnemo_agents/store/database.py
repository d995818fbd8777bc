"""Opens a database, runs serializable transactions on it, and keeps it safe across a fork."""

import math
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar
from weakref import WeakSet

from sqlalchemy import Connection, StaticPool, Table, func, select
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from mnemo_agents.model.errors import MnemoError, StoreError
from mnemo_agents.model.instruments import fault_point
from mnemo_agents.store import engines, locks, migrations, postgres, sqlite
from mnemo_agents.store.batching import BatchingSession, Habits, PostgresSession
from mnemo_agents.store.engines import Location, describe, engine_for, sqlite_file
from mnemo_agents.store.locks import Wanted
from mnemo_agents.store.postgres import watchdog
from mnemo_agents.store.schema import records, verdicts
from mnemo_agents.store.session import (
    Deadline,
    Disconnected,
    Prepared,
    Race,
    Session,
    matching,
    translated,
)
from mnemo_agents.store.sqlite import GroupWriter

_T = TypeVar("_T")

_MAX_IDLE_READERS = 4

_VERDICT = Prepared(select(verdicts.c.id).where(*matching(verdicts, "id")))
_POSITION = Prepared(select(records.c.position).where(*matching(records, "id")))

# A parent's connections, kept from being closed when they are collected.
_parents_connections: list[object] = []


class Database:
    """The connections to one database. What differs by database is in `sqlite` and `postgres`.

    Opening it brings the store to the present format. With `create`, a missing store is made.
    """

    def __init__(self, location: Location, *, create: bool) -> None:
        self._engine = engine_for(location)
        self._owned = self._engine is not location
        self._backend = sqlite if self._engine.dialect.name == "sqlite" else postgres
        self._one_connection = isinstance(self._engine.pool, StaticPool)
        self.name = describe(self._engine)
        self._path = sqlite_file(self._engine)
        # Such connections are kept at hand, since a trip to the pool costs more than a look-up.
        self._keeps_connections = (
            self._owned and self._backend is sqlite and not self._one_connection
        )
        # Until it has been reached once, a server that does not answer is a mistake in the URL.
        self._reached = False
        self._habits = Habits()
        self._distrusted_at = -math.inf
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
        """Close the store's own connections. The next use opens others."""
        process.notice_fork()
        process.enter()
        try:
            with self._lock:
                self._disconnect(pool=self._owned)
        finally:
            process.leave()

    def before_fork(self) -> None:
        """Close every connection to an SQLite file, so that the child inherits none."""
        if self._backend is sqlite and not engines.in_memory(self._engine.url):
            self._disconnect(pool=True)

    def in_child(self) -> None:
        """Set the parent's connections aside without closing them, and start afresh."""
        if not engines.in_memory(self._engine.url):
            _parents_connections.extend([self._writer, self._readers, self._engine.pool])
            self._engine.dispose(close=False)
        self._start_process()

    @contextmanager
    def reading(self, seconds: float | None = None) -> Iterator[Session]:
        """Open one consistent snapshot, which blocks no writer.

        `seconds` replaces the usual deadline. Pass `math.inf` to scan a whole log.
        """
        session = self._begin(Deadline(seconds), write=False)
        try:
            yield session
        except SQLAlchemyError as error:
            raise session.translated(error) from None
        finally:
            self._end(session, write=False)

    def glance(self, work: Callable[[Session], _T]) -> _T:
        """Run reads that need no common snapshot. On PostgreSQL each is one round trip."""
        deadline = Deadline()
        while True:
            session = self._begin(deadline, write=False, snapshot=False)
            try:
                return work(session)
            except Disconnected as error:
                problem = error
            finally:
                self._end(session, write=False)
            deadline.wait(problem)

    def write(self, work: Callable[[Session], _T], *, migrating: bool = False) -> _T:
        """Run `work` as if it were alone, and commit it once.

        It is run again if it loses a race or its connection, for up to `BUSY_SECONDS` in all. Work
        that writes no verdict must allow for being run again after a commit whose answer was lost.
        """
        if self._keeps_connections and not migrating:
            return self._write_in_group(work)
        deadline = Deadline(math.inf if migrating else None)
        learnt: Wanted = {}
        while True:
            if deadline.is_starving:
                learnt = locks.store(True)
            session = self._begin(deadline, write=True, migrating=migrating, learnt=learnt)
            self._local.writing = True
            try:
                if self._file:
                    self._file.check_in_place()
                result = work(session)
                self._commit(session)
                break
            except (Race, Disconnected) as error:
                if session.has_committed:
                    raise
                problem = error
            except SQLAlchemyError as error:
                raise translated(error, self.name) from None
            finally:
                self._local.writing = False
                self._end(session, write=True)
            if isinstance(session, BatchingSession):
                learnt = session.locks.needed
            deadline.wait(problem)
        fault_point("after_commit")
        return result

    def horizon(self, table: Table, *, may_skip: bool = False) -> int:
        """A position up to which the table is complete: no earlier row can still appear.

        A reader that will not go on from here `may_skip` a late commit, and so use a standby.
        """

        def find(session: Session) -> int:
            if isinstance(session, PostgresSession):
                return postgres.horizon(session, table, may_skip=may_skip)
            # SQLite gives positions out in the order of the commits.
            return int(session.scalar(select(func.max(table.c.position))) or 0)

        return self.glance(find)

    def _write_in_group(self, work: Callable[[Session], _T]) -> _T:
        """Write to an SQLite file, sharing the commit with other threads that write now."""
        self._check_may_begin()
        process.enter()
        self._local.writing = True
        try:
            if self._file:
                self._file.check_in_place()
            result = self._writer.write(work, engines.BUSY_SECONDS)
        finally:
            self._local.writing = False
            process.leave()
        fault_point("after_commit")
        return result

    def _commit(self, session: Session) -> None:
        if isinstance(session, BatchingSession):
            session.commit_early()
        else:
            fault_point("before_commit", session.driver)
            session.execute("COMMIT")

    def _look_for_commit(self, deadline: Deadline, lost: BatchingSession) -> dict[str, int] | None:
        """Find out whether a commit whose answer was lost went through.

        If it did, this gives the positions of its records, by their ids.
        """
        self._distrust_pool()
        lost.connection.invalidate()
        while lost.verdict_id is not None and not lost.is_stalled:
            # The commit may be on its way yet. It has ended once another has the same locks.
            session = None
            try:
                session = self._connect_postgres(deadline, lost.locks.needed)
                if session.one(_VERDICT, id=lost.verdict_id) is None:
                    return None
                return {name: session.scalar(_POSITION, id=name) for name in lost.appended}
            except (Race, Disconnected) as error:
                deadline.wait(error)
            finally:
                if session is not None:
                    self._give_back(session)
        return None

    def _start_process(self) -> None:
        """Make the locks and the idle connections, which each process has for itself."""
        self._local = threading.local()
        # SQLite has one writer. Threads queue here, which is fairer than its polling.
        self._lock = threading.RLock()
        self._writer = GroupWriter(self._connect, self.name)
        self._readers: list[Session] = []

    def _disconnect(self, *, pool: bool) -> None:
        """Close the connections that are kept at hand, and with `pool` the engine's too."""
        self._writer.close()
        with suppress(IndexError):
            while True:
                self._readers.pop().connection.close()
        if pool:
            self._engine.dispose()

    def _is_exclusive(self, write: bool) -> bool:
        """Whether such a transaction keeps this process's other threads waiting."""
        return self._one_connection or (write and self._backend is sqlite)

    def _check_may_begin(self) -> None:
        """Refuse a transaction inside this thread's own write, which it would wait for."""
        process.notice_fork()
        if getattr(self._local, "writing", False):
            raise MnemoError("A rule cannot use the gate. Read through the view that it is given.")

    def _begin(
        self,
        deadline: Deadline,
        *,
        write: bool,
        migrating: bool = False,
        snapshot: bool = True,
        learnt: Wanted | None = None,
    ) -> Session:
        """Connect and begin a transaction, trying again while the server is away."""
        self._check_may_begin()
        while True:
            self._take_turn(deadline, write=write)
            session: Session | None = None
            try:
                if self._backend is postgres:
                    session = self._connect_postgres(deadline, None if migrating else learnt)
                    if migrating:
                        postgres.begin_migration(session)
                    elif snapshot and not write:
                        session.begin("REPEATABLE READ READ ONLY")
                    return session
                if not write:
                    with suppress(IndexError):
                        session = self._readers.pop()
                session = session or self._connect()
                sqlite.begin(session, deadline.left, write=write)
                return session
            except BaseException as error:
                self._end(session, write=write)
                if not (isinstance(error, Disconnected | Race) and self._reached):
                    raise
                deadline.wait(error)

    def _take_turn(self, deadline: Deadline, *, write: bool) -> None:
        """Wait for any fork, and for the thread that has the database. `_end` gives the turn up."""
        if self._backend is sqlite:
            process.enter()
        if self._is_exclusive(write) and not self._lock.acquire(timeout=deadline.left):
            if self._backend is sqlite:
                process.leave()
            raise StoreError(f"The store {self.name} cannot be used: the database is locked.")

    def _connect(self) -> Session:
        """Connect to SQLite."""
        if self._path:
            process.check_not_inherited(self._path)
        return Session(self._checked_out(), self.name)

    def _connect_postgres(self, deadline: Deadline, learnt: Wanted | None) -> PostgresSession:
        """Connect to PostgreSQL. With the locks that it has `learnt` of, the session may write."""
        connection = self._checked_out()
        while connection.info.setdefault("mnemo_trusted", time.monotonic()) < self._distrusted_at:
            with connection:
                connection.invalidate()
            connection = self._checked_out()
        if learnt is None:
            session = PostgresSession(connection, self.name, is_own=self._owned)
        else:
            look = partial(self._look_for_commit, deadline)
            session = BatchingSession(
                connection, self.name, self._habits, learnt, look, is_own=self._owned
            )
        watchdog.watch(session, deadline.at)
        return session

    def _distrust_pool(self) -> None:
        """Drop the present connections as they come up. What befell one has befallen the rest."""
        self._distrusted_at = time.monotonic()

    def _checked_out(self) -> Connection:
        """Take a connection from the engine."""
        try:
            connection = self._engine.connect()
            if not self._owned:
                # Its owner may have a listener that begins for SQLAlchemy, which must come first.
                connection.begin()
            return connection
        except SQLAlchemyError as error:
            gone = isinstance(error, DBAPIError) and self._backend is postgres
            raise translated(error, self.name, Disconnected if gone else StoreError) from None

    def _give_back(self, session: Session) -> None:
        """Roll back what is uncommitted, and return the connection to the engine."""
        if session.is_pool_suspect:
            self._distrust_pool()
        with session.connection:
            try:
                if not session.connection.invalidated:
                    self._backend.end(session)
            finally:
                watchdog.forget(session)

    def _end(self, session: Session | None, *, write: bool) -> None:
        """End a transaction, keep or return its connection, and give the turn up."""
        try:
            has_room = self._keeps_connections and len(self._readers) < _MAX_IDLE_READERS
            if session is not None and has_room and not write:
                self._backend.end(session)
                self._readers.append(session)
            elif session is not None:
                self._give_back(session)
        finally:
            if self._is_exclusive(write):
                self._lock.release()
            if self._backend is sqlite:
                process.leave()

    def _open(self, *, create: bool) -> None:
        """Check that there is a store, or may be one, and migrate it if it is not up to date."""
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
            if file is None or _is_writable(file):
                raise
            raise StoreError(
                f"{file} or its folder is read-only, and SQLite writes beside a store even to read "
                "it. Copy the store to a folder that you can write to."
            ) from None

    def _migrate(self, session: Session) -> None:
        """Run the migrations, unless another process has done so while this one waited."""
        if self._format(session) != migrations.FORMATS[-1]:
            migrations.upgrade(session.connection)

    def _format(self, session: Session) -> str | None:
        """The store's format, or None if there is no store. One that is too new is refused."""
        found = migrations.format_of(session.connection)
        if self._backend is postgres:
            postgres.check_setup(session, is_new=found is None)
        if found is not None and found not in migrations.FORMATS:
            raise StoreError(
                f"The store {self.name} has format {found!r}, which is newer than this release "
                f"knows ({migrations.FORMATS[-1]!r}). It is untouched. Upgrade mnemo-agents."
            )
        return found


def _is_writable(file: Path) -> bool:
    """Whether the file and its folder may be written to, as far as they exist."""
    return all(os.access(path, os.W_OK) for path in (file.parent, file) if path.exists())


class _Process:
    """Keeps a forked process from sharing its parent's connections.

    A child inherits SQLite's belief that it holds the parent's file locks, and not the locks. Even
    its new connections then take none, and whoever closes first deletes the commits of the other.
    So a fork waits for open transactions to end, and closes every SQLite connection first.
    """

    def __init__(self) -> None:
        self.databases: WeakSet[Database] = WeakSet()
        # By device and inode: the descriptors that this process was born with.
        self._inherited: dict[tuple[int, int], int] = {}
        self._start()

    def _start(self) -> None:
        self._pid = os.getpid()
        # How many forks are under way.
        self._forks = 0
        self._changed = threading.Condition()
        # How many SQLite transactions each thread has open.
        self._open = Counter[int]()

    def add(self, database: Database) -> None:
        """Tell this database of every fork from now on."""
        self.notice_fork()
        with self._changed:
            self.databases.add(database)

    def notice_fork(self) -> None:
        """Catch up with a fork that ran none of Python's hooks, as a server's in C may."""
        if self._pid != os.getpid():
            self.in_child()

    def enter(self) -> None:
        """Count an SQLite transaction as open. A thread with none yet first waits for any fork."""
        thread = threading.get_ident()
        with self._changed:
            while self._forks and thread not in self._open:
                self._changed.wait()
            self._open[thread] += 1

    def leave(self) -> None:
        """Count one of this thread's SQLite transactions as ended."""
        thread = threading.get_ident()
        with self._changed:
            self._open[thread] -= 1
            if self._open[thread] <= 0:
                del self._open[thread]
            if self._forks:
                self._changed.notify_all()

    def check_not_inherited(self, file: Path) -> None:
        """Refuse an SQLite file that was open across the fork which made this process."""
        with suppress(OSError):
            found = file.stat()
            descriptor = self._inherited.get((found.st_dev, found.st_ino))
            if descriptor is not None and os.path.samestat(found, os.fstat(descriptor)):
                raise StoreError(
                    f"{file} was open in the process that forked this one, so SQLite would lose "
                    "commits. Close other connections to it, such as a checkpointer's, before the "
                    "fork, or give the gate a file of its own."
                )

    def before_fork(self) -> None:
        """Hold new transactions back, wait for the open ones, and close the connections."""
        self._changed.acquire()
        self._forks += 1
        own = {threading.get_ident()}
        self._changed.wait_for(lambda: self._open.keys() <= own, engines.BUSY_SECONDS)
        if self._open:
            return  # The connections stay open, and the child refuses to use their files.
        for database in list(self.databases):
            database.before_fork()

    def in_parent(self) -> None:
        """Let transactions begin again after a fork."""
        self._forks -= 1
        self._changed.notify_all()
        self._changed.release()

    def in_child(self) -> None:
        """Note which files the child was born with, and give each database a fresh start."""
        self._start()
        self._inherited = {}
        if os.path.isdir("/dev/fd"):
            for name in os.listdir("/dev/fd"):
                with suppress(OSError):
                    found = os.fstat(int(name))
                    self._inherited[found.st_dev, found.st_ino] = int(name)
        for database in list(self.databases):
            database.in_child()


process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=process.before_fork,
        after_in_parent=process.in_parent,
        after_in_child=process.in_child,
    )

"""Opens a database, runs serializable transactions on it, and keeps it safe across a fork."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar
from weakref import WeakSet

from sqlalchemy import StaticPool, Table, func, select
from sqlalchemy.exc import SQLAlchemyError

from mnemo_agents.model.cleanup import holding, interruptible, release
from mnemo_agents.model.errors import MnemoError, StoreError
from mnemo_agents.model.instruments import fault_point
from mnemo_agents.store import engines, migrations, postgres, settings, sqlite
from mnemo_agents.store.batching import PostgresSession
from mnemo_agents.store.engines import Location, describe, engine_for, sqlite_file
from mnemo_agents.store.server import Server
from mnemo_agents.store.session import Deadline, KnownStore, Session, translated
from mnemo_agents.store.sqlite import GroupWriter

_T = TypeVar("_T")

_MAX_IDLE_READERS = 16
_FORK_POLL_SECONDS = 0.002

# A parent's connections, kept from being closed when they are collected.
_parents_connections: list[object] = []


@dataclass(slots=True, eq=False)
class _Use:
    """What one use of an SQLite database has taken, noted so that Ctrl-C cannot lose it."""

    thread: int = field(default_factory=threading.get_ident)
    session: Session | None = None
    # Whether it has asked for the database's lock.
    locks: bool = False


class Database:
    """The connections to one database. What differs by database is in `sqlite` and `server`.

    Opening it brings the store to the present format. With `create`, a missing store is made.
    """

    def __init__(self, location: Location, *, create: bool) -> None:
        self._engine = engine_for(location)
        self._owned = self._engine is not location
        self._one_connection = isinstance(self._engine.pool, StaticPool)
        self.name = describe(self._engine)
        self.known = KnownStore(self.name)
        self._path = sqlite_file(self._engine)
        self.is_sqlite = self._engine.dialect.name == "sqlite"
        self._server = None
        if not self.is_sqlite:
            self._server = Server(self._engine, self.known, is_own=self._owned)
        # Such connections are kept at hand, since a trip to the pool costs more than a look-up.
        self._keeps_connections = self._owned and self._server is None and not self._one_connection
        if self._owned and self._server is None:
            sqlite.guard_against_interrupts(self._engine)
        self._file: sqlite.OpenFile | None = None
        self._lock_holder: _Use | None = None
        self._start_process()
        process.add(self)
        try:
            self._open(create=create)
        except BaseException:
            self.close()
            raise
        if self._server:
            self._server.was_reached = True
        self._file = sqlite.OpenFile.at(self._path)
        if self._file:
            self.close()  # A server that forks in C gives no warning, and may do so next.

    def close(self) -> None:
        """Close the store's own connections. The next use opens others."""
        process.notice_fork()
        if self._keeps_connections:
            self._check_may_begin()  # or it would commit half of this thread's own write

        def disconnect(use: _Use) -> None:
            self._lock_for(use, Deadline(math.inf))
            self._disconnect(pool=self._owned)

        self._using(disconnect)

    def before_fork(self) -> None:
        """Close every connection to an SQLite file, so that the child inherits none."""
        if self._server is None and not engines.in_memory(self._engine.url):
            self._disconnect(pool=True)

    def in_child(self) -> None:
        """Set the parent's connections aside without closing them, and start afresh."""
        if not engines.in_memory(self._engine.url):
            _parents_connections.extend([self._writer, self._readers, self._engine.pool])
            self._engine.dispose(close=False)
        self._start_process()

    @interruptible
    def reading(self, seconds: float | None = None) -> Iterator[Session]:
        """Open one consistent snapshot, which blocks no writer.

        `seconds` replaces the usual deadline. Pass `math.inf` to scan a whole log.
        """
        if self._server is None:
            yield from self._read_sqlite(Deadline(seconds))
            return
        self._check_may_begin()
        with self._server.snapshot(Deadline(seconds)) as session:
            yield session

    def glance(self, work: Callable[[Session], _T]) -> _T:
        """Run reads that need no common snapshot. On PostgreSQL each is one round trip."""
        if self._server is None:
            with self.reading() as session:
                return work(session)
        self._check_may_begin()
        return self._server.glance(work)

    def write(self, work: Callable[[Session], _T], *, migrating: bool = False) -> _T:
        """Run `work` as if it were alone, and commit it once.

        It is run again if it loses a race or its connection, for up to `BUSY_SECONDS` in all. Work
        that writes no verdict must allow for being run again after a commit whose answer was lost.
        """
        if self._server is None:
            return self._write_sqlite(work, migrating=migrating)
        self._check_may_begin()
        try:
            self._local.writing = True
            result = self._server.migrate(work) if migrating else self._server.write(work)
        finally:
            self._local.writing = False
        fault_point("after_commit")
        return result

    def outside_transaction(self, work: Callable[[Session], None]) -> None:
        """Run SQLite's statements that no transaction may enclose, such as `VACUUM`."""

        def run(use: _Use) -> None:
            if self._one_connection:
                self._lock_for(use, Deadline())
            use.session = self._connect()
            sqlite.end(use.session)
            work(use.session)

        self._check_may_begin()
        self._using(run)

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

    def _read_sqlite(self, deadline: Deadline) -> Iterator[Session]:
        """Yield one snapshot of an SQLite database, and end it even after Ctrl-C."""
        self._check_may_begin()
        use = _Use()
        try:
            try:
                process.enter(use)
                yield self._begin_sqlite(use, deadline, write=False)
            except SQLAlchemyError as error:
                raise translated(error, self.name) from None
            finally:
                self._give_back(use)
        except BaseException:
            self._give_back(use)
            raise

    def _write_sqlite(self, work: Callable[[Session], _T], *, migrating: bool) -> _T:
        """Write to SQLite. Threads that write to a file of the store's own share a commit."""

        def write(use: _Use) -> _T:
            self._local.writing = True
            if self._file:
                self._file.check_in_place()
            if self._keeps_connections and not migrating:
                return self._writer.write(work, engines.BUSY_SECONDS)
            session = self._begin_sqlite(use, Deadline(math.inf if migrating else None), write=True)
            result = work(session)
            fault_point("before_commit", session.driver)
            sqlite.commit(session)
            return result

        self._check_may_begin()
        try:
            try:
                result = self._using(write)
            finally:
                self._local.writing = False
        except BaseException as error:
            self._local.writing = False
            if isinstance(error, SQLAlchemyError):
                raise translated(error, self.name) from None
            raise
        fault_point("after_commit")
        return result

    def _using(self, work: Callable[[_Use], _T]) -> _T:
        """Run `work` while forks are held back, and give back what it took, even after Ctrl-C."""
        use = _Use()
        try:
            try:
                process.enter(use)
                return work(use)
            finally:
                self._give_back(use)
        except BaseException:
            self._give_back(use)
            raise

    def _begin_sqlite(self, use: _Use, deadline: Deadline, *, write: bool) -> Session:
        """Begin a transaction that is no group's. `_give_back` ends it."""
        if write or self._one_connection:
            self._lock_for(use, deadline)
        try:
            session = self._readers.pop()
        except IndexError:
            session = self._connect()
        use.session = session
        sqlite.begin(session, deadline.left, write=write)
        return session

    def _lock_for(self, use: _Use, deadline: Deadline) -> None:
        """Take the database's lock, unless this thread has it for a use that encloses this one."""
        holder = self._lock_holder
        if holder is not None and holder.thread == use.thread:
            return
        use.locks = True
        if not self._lock.acquire(timeout=deadline.left):
            raise StoreError(f"The store {self.name} cannot be used: the database is locked.")
        self._lock_holder = use

    def _give_back(self, use: _Use) -> None:
        """End a use's transaction, and give up all that it holds. It is safe to call this twice."""
        try:
            if (session := use.session) is not None:
                self._put_away(use, session)
        finally:
            # A transaction that is still open keeps its turn, for the second call to end it.
            if use.session is None:
                if self._lock_holder is use:
                    self._lock_holder = None
                if use.locks:
                    release(self._lock)
                process.leave(use)

    def _put_away(self, use: _Use, session: Session) -> None:
        """Roll a use's connection back, and keep it at hand or else return it to the engine."""
        try:
            sqlite.end(session)
        except Exception:
            use.session = None
            session.connection.invalidate()
            raise
        use.session = None
        is_sound = not session.connection.invalidated
        if self._owned and is_sound and len(self._readers) < _MAX_IDLE_READERS:
            self._readers.append(session)
        else:
            session.connection.close()

    def _start_process(self) -> None:
        """Make the locks and the idle connections, which each process has for itself."""
        self._local = threading.local()
        # SQLite has one writer. Threads queue here, which is fairer than its polling.
        self._lock = threading.RLock()
        self._lock_holder = None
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

    def _check_may_begin(self) -> None:
        """Refuse a transaction inside this thread's own write, which it would wait for."""
        process.notice_fork()
        if getattr(self._local, "writing", False):
            raise MnemoError("A rule cannot use the gate. Read through the view that it is given.")

    def _connect(self) -> Session:
        """Take a connection to SQLite from the engine."""
        if self._path:
            process.check_not_inherited(self._path)
        try:
            connection = self._engine.connect()
            # Its owner may have a listener that begins for SQLAlchemy, which must come first.
            # And on a connection that is kept, Ctrl-C must not meet SQLAlchemy half begun.
            connection.begin()
            return Session(connection, self.known)
        except SQLAlchemyError as error:
            raise translated(error, self.name) from None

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
            self.known.pseudonyms = self.glance(settings.pseudonyms)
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
        if self._server is not None:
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

    A transaction takes no lock here, so Ctrl-C can leave none held. It notes itself and then looks
    for a fork, and a fork does the reverse, so at least one of the two sees the other.
    """

    def __init__(self) -> None:
        self.databases: WeakSet[Database] = WeakSet()
        # By device and inode: the descriptors that this process was born with.
        self._inherited: dict[tuple[int, int], int] = {}
        self._start()

    def _start(self) -> None:
        self._pid = os.getpid()
        # The threads that are forking, and the lock of the one whose turn it is.
        self._forks: set[int] = set()
        self._forking = threading.RLock()
        # The uses of SQLite that are open, each with its thread.
        self._open: dict[_Use, int] = {}

    def add(self, database: Database) -> None:
        """Tell this database of every fork from now on."""
        self.notice_fork()
        with holding(self._forking):
            self.databases.add(database)

    def notice_fork(self) -> None:
        """Catch up with a fork that ran none of Python's hooks, as a server's in C may."""
        if self._pid != os.getpid():
            self.in_child()

    def enter(self, use: _Use) -> None:
        """Count a use of SQLite as open. A thread with none yet first waits for any fork."""
        is_nested = use.thread in self._open.copy().values()
        self._open[use] = use.thread
        while self._forks and not is_nested:
            self.leave(use)
            while self._forks:
                time.sleep(_FORK_POLL_SECONDS)
            self._open[use] = use.thread

    def leave(self, use: _Use) -> None:
        """Count a use of SQLite as ended. It is safe to call this twice."""
        self._open.pop(use, None)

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
        thread = threading.get_ident()
        self._forks.add(thread)
        deadline = Deadline()
        # One look decides, since a use that is about to wait for the fork shows for a moment.
        users = set(self._open.copy().values())
        while users - {thread} and deadline.left:
            time.sleep(_FORK_POLL_SECONDS)
            users = set(self._open.copy().values())
        self._forking.acquire()
        if users:
            return  # The connections stay open, and the child refuses to use their files.
        for database in list(self.databases):
            database.before_fork()

    def in_parent(self) -> None:
        """Let transactions begin again after a fork."""
        self._forks.discard(threading.get_ident())
        release(self._forking)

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

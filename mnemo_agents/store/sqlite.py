"""Transactions on SQLite, and the commit that threads which write at once share.

The driver is used directly, however an Engine's owner has set it up.
"""

import math
import os
import random
import sqlite3
import threading
import time
from _thread import LockType
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar
from weakref import WeakSet

from sqlalchemy import Connection, Engine, event
from sqlalchemy.engine import ExceptionContext

from mnemo_agents.model.cleanup import holding, release
from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.instruments import fault_point
from mnemo_agents.store.session import Session


@dataclass(frozen=True, slots=True)
class OpenFile:
    """The file that a store was opened on.

    In WAL mode, SQLite goes on committing to a file that is gone, where no one will read it.
    """

    path: Path
    inode: int

    @classmethod
    def at(cls, path: Path | None) -> "OpenFile | None":
        """Note which file is at the path now, if any is."""
        if path is None or not path.exists():
            return None
        return cls(path.resolve(), path.stat().st_ino)

    def check_in_place(self) -> None:
        """Raise `StoreError` unless the same file is still at the path."""
        try:
            if os.stat(self.path).st_ino == self.inode:
                return
        except OSError:
            pass
        raise StoreError(
            f"The store {self.path} was deleted, moved or replaced while it was open, so a commit "
            "would be lost. Close this Gate and open a new one."
        )


def guard_against_interrupts(engine: Engine) -> None:
    """Set up an engine of the store's own, so that Ctrl-C inside SQLAlchemy leaves it sound."""
    event.listen(engine, "handle_error", _keep_connection)
    event.listen(engine, "before_cursor_execute", _note_cursor)


def _keep_connection(context: ExceptionContext) -> None:
    """Keep SQLAlchemy from closing an interrupted connection, which may hold a store in memory."""
    if not isinstance(context.original_exception, Exception):
        context.is_disconnect = False


def _note_cursor(connection: Connection, cursor: sqlite3.Cursor, *_: object) -> None:
    """Note a cursor for `end` to close. One that is half read holds its snapshot open."""
    connection.info.setdefault("mnemo_cursors", WeakSet()).add(cursor)


def begin(session: Session, seconds: float, *, write: bool, **_: bool) -> None:
    """Begin a transaction. One that writes waits up to `seconds` for the file's lock."""
    if session.driver.in_transaction:
        session.execute("ROLLBACK")
    session.forget()
    info = session.info
    # A reader needs it too: whichever connection closes last makes a checkpoint.
    if not info.get("mnemo_full_sync"):
        # On macOS, a plain fsync leaves the data in the drive's cache. Elsewhere these do nothing.
        session.execute("PRAGMA fullfsync = ON")
        session.execute("PRAGMA checkpoint_fullfsync = ON")
        info["mnemo_full_sync"] = True
    if not write:
        session.execute("BEGIN")
        return

    if not info.get("mnemo_durable"):
        _make_durable(session, seconds)
        info["mnemo_durable"] = True
    # The time spent behind this process's other threads counts too.
    tenths = math.ceil(seconds * 10)
    if info.get("mnemo_wait") != tenths:
        info["mnemo_wait"] = None
        session.execute(f"PRAGMA busy_timeout = {tenths * 100}")
        info["mnemo_wait"] = tenths
    # IMMEDIATE takes the write lock before the first read, so nothing that is read can change.
    session.execute("BEGIN IMMEDIATE")


def commit(session: Session) -> None:
    """Commit the transaction."""
    session.execute("COMMIT")


def end(session: Session) -> None:
    """Roll back whatever has not been committed. It is safe to call this twice."""
    if session.connection.closed or session.connection.invalidated:
        return
    if cursors := session.info.get("mnemo_cursors"):
        for cursor in list(cursors):
            cursor.close()
        cursors.clear()
    if session.driver.in_transaction:
        session.execute("ROLLBACK")


def _make_durable(session: Session, seconds: float) -> None:
    """Put the file in WAL mode, and make each commit of this connection sync the disk."""
    session.execute(f"PRAGMA busy_timeout = {seconds * 1000:.0f}")
    session.execute("PRAGMA synchronous = FULL")
    # Or else a value that was replaced long ago could outlast its erasure, in a free page.
    session.execute("PRAGMA secure_delete = ON")
    deadline = time.monotonic() + seconds
    while True:
        try:
            session.driver.execute("PRAGMA journal_mode = WAL").fetchall()
            return
        except sqlite3.Error as error:
            # The switch to WAL does not wait for other processes by itself.
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise session.translated(error) from None
            time.sleep(random.uniform(0.001, 0.02))


_T = TypeVar("_T")

# A group takes no more members after this, so that other processes get their turn.
GROUP_SECONDS = 0.05


@dataclass(slots=True)
class _Group:
    """One open transaction, which several threads' work shares."""

    session: Session
    closes_at: float
    # A held lock for each member that sleeps until the group has ended.
    sleepers: list[LockType] = field(default_factory=list)
    # Set once its commit or its rollback has begun. Neither is begun twice.
    is_ending: bool = False
    has_ended: bool = False
    # What its members raise. Only a commit that is known to have succeeded clears it.
    failure: str | None = None


@dataclass(slots=True, eq=False)
class _Member:
    """How far one thread's write has got, which tells `_leave` what is left to do."""

    group: _Group | None = None
    has_turn: bool = False
    is_first: bool = False
    # Set from before its work begins until that has returned, or has been undone.
    must_undo: bool = False


class GroupWriter:
    """Lets threads that write at once share a connection, and a sync of the disk.

    Each runs its own work in turn, in a savepoint of one transaction, which the last of them
    commits. Nobody is answered before that, not even with an exception, since each has seen the
    others' work.

    Ctrl-C may come between any two lines. So each step is noted before it is taken, and `_leave`
    can be run again from wherever it was stopped (see `model/cleanup.py`).
    """

    def __init__(self, connect: Callable[[], Session], name: str) -> None:
        self._connect = connect
        self._name = name
        self.session: Session | None = None
        # No thread takes it twice. It is an RLock since that knows its owner.
        self._turn = threading.RLock()
        # The members that wait for their turn.
        self._queued: set[_Member] = set()
        self._group: _Group | None = None

    def write(self, work: Callable[[Session], _T], seconds: float) -> _T:
        """Run `work` in the open group or in a new one, and return once the group has committed."""
        member = _Member()
        try:
            try:
                result = self._run(member, work, seconds)
            finally:
                self._leave(member)
        except BaseException as error:
            self._leave(member)
            # An interrupt goes up as it is, whatever has become of the commit.
            if isinstance(error, Exception):
                self._check_committed(member)
            raise
        self._check_committed(member)
        return result

    def close(self) -> None:
        """Commit the open group, and close the connection. The next write opens another."""
        with holding(self._turn):
            try:
                self._commit()
            except BaseException:
                self._commit()
                raise
            session, self.session = self.session, None
            if session is not None:
                session.connection.close()

    def _run(self, member: _Member, work: Callable[[Session], _T], seconds: float) -> _T:
        """Wait for the turn, and run the work."""
        deadline = time.monotonic() + seconds
        self._queued.add(member)
        if not self._turn.acquire(timeout=seconds):
            raise StoreError(f"The store {self._name} cannot be used: the database is locked.")
        member.has_turn = True
        self._queued.discard(member)
        if self._group is None:
            return self._lead(member, work, max(deadline - time.monotonic(), 0))
        return self._follow(member, self._group, work)

    def _lead(self, member: _Member, work: Callable[[Session], _T], seconds: float) -> _T:
        """Open a group, and run its first work. That is alone if it fails, so has no savepoint."""
        if (session := self.session) is None:
            session = self._connect()
            # Enough for the upper levels of a large store's indexes.
            session.execute("PRAGMA cache_size = -32000")
            self.session = session
        member.is_first = True
        # Nobody may join it until it has begun.
        group = self._group = _Group(session, closes_at=-math.inf)
        member.group = group
        member.must_undo = True
        begin(session, seconds, write=True)
        group.closes_at = time.monotonic() + GROUP_SECONDS
        result = work(session)
        member.must_undo = False
        return result

    def _follow(self, member: _Member, group: _Group, work: Callable[[Session], _T]) -> _T:
        """Run work in a savepoint, so that its failure undoes none of the others' work."""
        member.group = group
        # A savepoint that an interrupt leaves open does no harm: the commit releases it.
        group.session.execute("SAVEPOINT member")
        member.must_undo = True
        result = work(group.session)
        member.must_undo = False
        group.session.execute("RELEASE member")
        return result

    def _leave(self, member: _Member) -> None:
        """Pass the turn on, and wait for the group's end. It is safe to call this twice."""
        self._queued.discard(member)
        self._pass_turn(member)
        group = member.group
        if group is None or group.has_ended:
            return
        sleeper = threading.Lock()
        sleeper.acquire()
        group.sleepers.append(sleeper)
        while not group.has_ended:
            is_woken = sleeper.acquire(timeout=2 * GROUP_SECONDS)
            # Whoever was next in the queue may have given up.
            if not is_woken and self._turn.acquire(blocking=False):
                member.has_turn = True
                self._pass_turn(member)

    def _pass_turn(self, member: _Member) -> None:
        """Undo unfinished work, commit unless another member will join, and give the turn up."""
        if member.has_turn:
            if member.must_undo and member.group is not None:
                self._undo(member, member.group)
            group = self._group
            is_open = group and not group.is_ending and time.monotonic() < group.closes_at
            if not (is_open and self._queued):
                self._commit()
            member.has_turn = False
        release(self._turn)

    def _undo(self, member: _Member, group: _Group) -> None:
        """Roll back one member's work."""
        group.session.forget()
        if member.is_first or group.is_ending:
            self._end(group)
        else:
            try:
                group.session.execute("ROLLBACK TO member")
                member.must_undo = False
                group.session.execute("RELEASE member")
            except StoreError:  # a full disk, say, makes SQLite give the whole transaction up
                group.failure = (
                    f"The store {self._name} cannot be used: a shared commit has failed."
                )
                self._end(group)
        member.must_undo = False

    def _commit(self) -> None:
        """Commit the open group, if there is one. The caller holds the turn."""
        if (group := self._group) is None:
            return
        if not group.is_ending:
            group.failure = f"The commit to {self._name} was interrupted, and may have been lost."
            group.is_ending = True
            try:
                fault_point("before_commit", group.session.driver)
                commit(group.session)
                group.failure = None
            except StoreError as error:
                group.failure = str(error)
        self._end(group)

    def _end(self, group: _Group) -> None:
        """Roll back what is uncommitted, and wake the members. It is safe to call this twice."""
        group.is_ending = True
        try:
            end(group.session)
        except (StoreError, sqlite3.Error):
            # Closing a connection rolls it back too. The next write opens another.
            group.session.connection.invalidate()
            self.session = None
        group.has_ended = True
        for sleeper in group.sleepers:
            if sleeper.locked():
                sleeper.release()
        self._group = None

    def _check_committed(self, member: _Member) -> None:
        """Raise `StoreError` if the member's group has failed."""
        if member.group is not None and member.group.failure:
            raise StoreError(member.group.failure)

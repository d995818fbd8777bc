"""Transactions on SQLite, and the commit that threads which write at once share.

The driver is used directly, however an Engine's owner has set it up.
"""

import math
import os
import random
import sqlite3
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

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


def begin(session: Session, seconds: float, *, write: bool, **_: bool) -> None:
    """Begin a transaction. One that writes waits up to `seconds` for the file's lock."""
    if session.driver.in_transaction:
        session.execute("ROLLBACK")
    session.forget()
    if not write:
        session.execute("BEGIN")
        return

    info = session.info
    if not info.get("mnemo_durable"):
        _make_durable(session, seconds)
        info["mnemo_durable"] = True
    # The time spent behind this process's other threads counts too.
    tenths = math.ceil(seconds * 10)
    if info.get("mnemo_wait") != tenths:
        session.execute(f"PRAGMA busy_timeout = {tenths * 100}")
        info["mnemo_wait"] = tenths
    # IMMEDIATE takes the write lock before the first read, so nothing that is read can change.
    session.execute("BEGIN IMMEDIATE")


def commit(session: Session) -> None:
    """Commit the transaction."""
    session.execute("COMMIT")


def end(session: Session) -> None:
    """Roll back whatever has not been committed."""
    if session.driver.in_transaction:
        session.execute("ROLLBACK")


def _make_durable(session: Session, seconds: float) -> None:
    """Put the file in WAL mode, and make each commit of this connection sync the disk."""
    session.execute(f"PRAGMA busy_timeout = {seconds * 1000:.0f}")
    session.execute("PRAGMA synchronous = FULL")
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
    # Held until it has ended.
    running: threading.Lock = field(default_factory=threading.Lock)
    failure: str | None = None


class GroupWriter:
    """Lets threads that write at once share a connection, and a sync of the disk.

    Each runs its own work in turn, in a savepoint of one transaction, which the last of them
    commits. Nobody is answered before that, not even with an exception, since each has seen the
    others' work.
    """

    def __init__(self, connect: Callable[[], Session], name: str) -> None:
        self._connect = connect
        self._name = name
        self.session: Session | None = None
        self._turn = threading.Lock()
        # An item for each thread that waits for its turn. A list can count them without a lock.
        self._queued: list[None] = []
        self._group: _Group | None = None

    def write(self, work: Callable[[Session], _T], seconds: float) -> _T:
        """Run `work` in the open group or in a new one, and return once the group has committed."""
        deadline = time.monotonic() + seconds
        self._queued.append(None)
        try:
            if not self._turn.acquire(timeout=seconds):
                raise StoreError(f"The store {self._name} cannot be used: the database is locked.")
        finally:
            self._queued.pop()
        group = self._group
        try:
            if group is None:
                group = self._begin(max(deadline - time.monotonic(), 0))
                return self._lead(group, work)
            return self._follow(group, work)
        finally:
            self._leave(group)

    def close(self) -> None:
        """Commit the open group, and close the connection. The next write opens another."""
        with self._turn:
            self._commit()
            session, self.session = self.session, None
            if session is not None:
                session.connection.close()

    def _begin(self, seconds: float) -> _Group:
        """Open a group, on the connection that is kept for writing."""
        if (session := self.session) is None:
            session = self.session = self._connect()
            # Enough for the upper levels of a large store's indexes.
            session.execute("PRAGMA cache_size = -32000")
        begin(session, seconds, write=True)
        group = self._group = _Group(session, time.monotonic() + GROUP_SECONDS)
        group.running.acquire()
        return group

    def _lead(self, group: _Group, work: Callable[[Session], _T]) -> _T:
        """Run the group's first work. It needs no savepoint, since it is alone if it fails."""
        try:
            return work(group.session)
        except BaseException:
            self._end(None)
            raise

    def _follow(self, group: _Group, work: Callable[[Session], _T]) -> _T:
        """Run work in a savepoint, so that its failure undoes none of the others' work."""
        session = group.session
        try:
            session.execute("SAVEPOINT member")
            result = work(session)
            session.execute("RELEASE member")
        except BaseException:
            try:
                session.execute("ROLLBACK TO member")
                session.execute("RELEASE member")
            except StoreError:  # a full disk, say, makes SQLite give the whole transaction up
                self._end(f"The store {self._name} cannot be used: a shared commit has failed.")
            session.forget()
            raise
        return result

    def _leave(self, group: _Group | None) -> None:
        """Pass the turn on, or commit if this member is the last. Then wait for the commit."""
        try:
            another_will_join = group and self._queued and time.monotonic() < group.closes_at
            if not another_will_join:
                self._commit()
        finally:
            self._turn.release()
        if group is None:
            return
        while not group.running.acquire(timeout=2 * GROUP_SECONDS):
            # Whoever was next in the queue may have given up.
            if self._turn.acquire(blocking=False):
                try:
                    self._commit()
                finally:
                    self._turn.release()
        group.running.release()
        if group.failure:
            raise StoreError(group.failure)

    def _commit(self) -> None:
        """Commit the open group, if there is one. The caller holds the turn."""
        if (group := self._group) is None:
            return
        failure: str | None = f"The commit to {self._name} was interrupted."
        try:
            fault_point("before_commit", group.session.driver)
            commit(group.session)
            failure = None
        except StoreError as error:
            failure = str(error)
        finally:
            self._end(failure)

    def _end(self, failure: str | None) -> None:
        """Roll back what is uncommitted, and wake the members. They raise `failure`, if any."""
        group, self._group = self._group, None
        if group is not None:
            group.failure = failure
            try:
                end(group.session)
            finally:
                group.running.release()

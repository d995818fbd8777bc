"""Group commit for SQLite: threads that write at once share a connection, and a sync of the disk.

Each runs its own work in turn, in a savepoint of one transaction, which the last of them commits.
Nobody is answered before that, not even with an exception, since each has seen the others' work.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.instruments import fault_point
from mnemo_agents.store import sqlite
from mnemo_agents.store.session import Session

_T = TypeVar("_T")

# A group takes no more members after this, so that other processes get their turn.
GROUP_SECONDS = 0.05


@dataclass(slots=True)
class _Group:
    session: Session
    closes_at: float
    # Held until it has ended.
    running: threading.Lock = field(default_factory=threading.Lock)
    failure: str | None = None


class GroupWriter:
    def __init__(self, connect: Callable[[], Session], name: str) -> None:
        self._connect, self._name = connect, name
        self.session: Session | None = None
        self._turn = threading.Lock()
        self._queued: list[None] = []
        self._group: _Group | None = None

    def write(self, work: Callable[[Session], _T], seconds: float) -> _T:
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
        with self._turn:
            self._commit()
            session, self.session = self.session, None
            if session is not None:
                session.connection.close()

    def _begin(self, seconds: float) -> _Group:
        if (session := self.session) is None:
            session = self.session = self._connect()
            # Enough for the upper levels of a large store's indexes.
            session.execute("PRAGMA cache_size = -32000")
        sqlite.begin(session, seconds, write=True)
        group = self._group = _Group(session, time.monotonic() + GROUP_SECONDS)
        group.running.acquire()
        return group

    def _lead(self, group: _Group, work: Callable[[Session], _T]) -> _T:
        try:
            return work(group.session)
        except BaseException:
            self._end(None)
            raise

    def _follow(self, group: _Group, work: Callable[[Session], _T]) -> _T:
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
        try:
            if not (group and self._queued and time.monotonic() < group.closes_at):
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
        if (group := self._group) is None:
            return
        failure: str | None = f"The commit to {self._name} was interrupted."
        try:
            fault_point("before_commit", group.session.driver)
            sqlite.commit(group.session)
            failure = None
        except StoreError as error:
            failure = str(error)
        finally:
            self._end(failure)

    def _end(self, failure: str | None) -> None:
        group, self._group = self._group, None
        if group is not None:
            group.failure = failure
            try:
                sqlite.end(group.session)
            finally:
                group.running.release()

"""Connects to a PostgreSQL server, and sees a transaction through lost races and connections."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from sqlalchemy import Connection, Engine, StaticPool, select
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.instruments import fault_point
from mnemo_agents.store import locks, postgres
from mnemo_agents.store.batching import BatchingSession, Habits, PostgresSession
from mnemo_agents.store.locks import Wanted
from mnemo_agents.store.postgres import watchdog
from mnemo_agents.store.schema import records, verdicts
from mnemo_agents.store.session import (
    Deadline,
    Disconnected,
    KnownStore,
    Prepared,
    Race,
    Session,
    matching,
    translated,
)

_T = TypeVar("_T")
_S = TypeVar("_S", bound=PostgresSession)

_VERDICT = Prepared(select(verdicts.c.id).where(*matching(verdicts, "id")))
_POSITION = Prepared(select(records.c.position).where(*matching(records, "id")))


class Server:
    """One database's connections.

    Attributes:
        was_reached: Until it has been, a server that does not answer is a mistake in the URL.
    """

    def __init__(self, engine: Engine, known: KnownStore, *, is_own: bool) -> None:
        self.was_reached = False
        self._engine = engine
        self._known = known
        self._name = known.name
        self._is_own = is_own
        self._habits = Habits()
        # Connections from before this are dropped. What has befallen one has befallen the rest.
        self._distrusted_at = -math.inf
        # Threads take turns with an engine that has only one connection.
        self._turn = threading.RLock() if isinstance(engine.pool, StaticPool) else None

    @contextmanager
    def snapshot(self, deadline: Deadline) -> Iterator[Session]:
        """Open one consistent snapshot."""
        while True:
            has_begun = False
            try:
                with self._session(deadline, self._reader) as session:
                    session.begin("REPEATABLE READ READ ONLY")
                    has_begun = True
                    yield session
                    return
            except Disconnected as error:
                if has_begun:
                    raise
                self._wait(deadline, error)

    def glance(self, work: Callable[[Session], _T]) -> _T:
        """Run reads outside any transaction."""
        deadline = Deadline()
        while True:
            try:
                with self._session(deadline, self._reader) as session:
                    return work(session)
            except Disconnected as error:
                self._wait(deadline, error)

    def write(self, work: Callable[[Session], _T]) -> _T:
        """Run `work` under its locks and commit it. Each try starts with those of the last."""
        deadline = Deadline()
        learnt: Wanted = {}
        while True:
            session = None
            try:
                with self._session(deadline, partial(self._writer, deadline, learnt)) as session:
                    result = work(session)
                    session.commit_early()
                    return result
            except (Race, Disconnected) as error:
                if session is not None and session.has_committed:
                    raise
                self._wait(deadline, error)
            if deadline.is_starving:
                learnt = locks.store(True)
            elif session is not None:
                learnt = session.locks.needed

    def migrate(self, work: Callable[[Session], _T]) -> _T:
        """Run a migration, which may take any time. It must allow for being run again."""
        deadline = Deadline(math.inf)
        while True:
            try:
                with self._session(deadline, self._reader) as session:
                    postgres.begin_migration(session)
                    result = work(session)
                    fault_point("before_commit", session.driver)
                    session.execute("COMMIT")
                    return result
            except Race as error:
                deadline.wait(error)

    def _look_for_commit(self, deadline: Deadline, lost: BatchingSession) -> dict[str, int] | None:
        """Find out whether a commit whose answer was lost went through.

        If it did, this gives the positions of its records, by their ids.
        """
        self._distrusted_at = time.monotonic()
        lost.connection.invalidate()
        # The commit may be on its way yet. It has ended once another has the same locks.
        with_its_locks = partial(self._writer, deadline, lost.locks.needed)
        while lost.verdict_id is not None and not lost.is_stalled:
            try:
                with self._session(deadline, with_its_locks) as session:
                    if session.one(_VERDICT, id=lost.verdict_id) is None:
                        return None
                    return {name: session.scalar(_POSITION, id=name) for name in lost.appended}
            except (Race, Disconnected) as error:
                deadline.wait(error)
        return None

    def _wait(self, deadline: Deadline, error: StoreError) -> None:
        if not self.was_reached:
            raise error
        deadline.wait(error)

    def _reader(self, connection: Connection) -> PostgresSession:
        return PostgresSession(connection, self._known, is_own=self._is_own)

    def _writer(
        self, deadline: Deadline, learnt: Wanted, connection: Connection
    ) -> BatchingSession:
        look = partial(self._look_for_commit, deadline)
        return BatchingSession(
            connection, self._known, self._habits, learnt, look, is_own=self._is_own
        )

    @contextmanager
    def _session(self, deadline: Deadline, make: Callable[[Connection], _S]) -> Iterator[_S]:
        """Lend a connection, and afterwards roll back whatever is uncommitted on it."""
        if self._turn and not self._turn.acquire(timeout=deadline.left):
            raise StoreError(f"The store {self._name} cannot be used: the database is locked.")
        try:
            with self._trusted_connection() as connection:
                session = make(connection)
                watchdog.watch(session, deadline.at)
                try:
                    yield session
                except SQLAlchemyError as error:
                    raise session.translated(error) from None
                finally:
                    self._end(session)
        finally:
            if self._turn:
                self._turn.release()

    def _end(self, session: Session) -> None:
        if session.is_pool_suspect:
            self._distrusted_at = time.monotonic()
        try:
            if not session.connection.invalidated:
                postgres.end(session)
        finally:
            watchdog.forget(session)

    def _trusted_connection(self) -> Connection:
        try:
            connection = self._engine.connect()
            while connection.info.setdefault("mnemo_since", time.monotonic()) < self._distrusted_at:
                with connection:
                    connection.invalidate()
                connection = self._engine.connect()
            if not self._is_own:
                # Its owner may have a listener that begins for SQLAlchemy, which must come first.
                connection.begin()
            return connection
        except SQLAlchemyError as error:
            kind = Disconnected if isinstance(error, DBAPIError) else StoreError
            raise translated(error, self._name, kind) from None

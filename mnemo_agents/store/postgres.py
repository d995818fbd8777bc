"""What only PostgreSQL needs around a transaction, and the watchdog for a server that is stuck.

`batching.py` has the transaction itself, and `locks.py` what it locks.
"""

import os
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from sqlalchemy import Table, text

from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.text import logger
from mnemo_agents.store.batching import PostgresSession
from mnemo_agents.store.engines import BUSY_SECONDS
from mnemo_agents.store.pipeline import Query
from mnemo_agents.store.session import Session

_MIGRATION_LOCK = 0x6D6E656D6F
# libpq's words for a transaction that is open and idle, whether or not it has failed.
_OPEN = (2, 3)

# An insert takes this lock before it draws a position, and keeps it until its commit is visible.
_WRITERS = Query(
    "SELECT virtualtransaction FROM pg_locks WHERE mode = 'RowExclusiveLock' "
    "AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) "
    "AND relation IN ('mnemo_records'::regclass, 'mnemo_verdicts'::regclass)"
)
_IS_STANDBY = Query("SELECT pg_is_in_recovery()")
_SETUP = text(
    "SELECT current_setting('server_encoding'), current_schema(), (SELECT nspname FROM pg_class "
    "JOIN pg_namespace ON pg_namespace.oid = relnamespace "
    "WHERE pg_class.oid = to_regclass('mnemo_version'))"
)


def begin_migration(session: PostgresSession) -> None:
    """Begin a transaction that sees what any process which migrated before it has committed."""
    session.begin("READ COMMITTED")
    session.execute(
        f"SET LOCAL synchronous_commit = on; SELECT pg_advisory_xact_lock({_MIGRATION_LOCK}); "
        f"SET LOCAL lock_timeout = '{BUSY_SECONDS}s'"
    )


def check_setup(session: Session, *, is_new: bool) -> None:
    """Refuse a `search_path` that hides a store, and an encoding that cannot hold all text."""
    setup: Sequence[str | None] = session.all(_SETUP)[0]
    encoding, first, home = setup
    if home is not None and home != first:
        raise StoreError(
            f"The search_path of {session.name} starts with the schema {first!r}, which has no "
            f"store, and goes on to {home!r}, which has one. Name only the one that you mean."
        )
    if encoding not in ("UTF8", "SQL_ASCII"):
        problem = (
            f"The database {session.name} is in {encoding}, which cannot hold all that a model or "
            "a tool may say. Use one made with CREATE DATABASE ... ENCODING 'UTF8'."
        )
        if is_new:
            raise StoreError(problem)
        logger.warning("%s", problem)


def end(session: Session) -> None:
    """Roll back whatever has not been committed, or discard the connection if that fails."""
    session.last_sent_at = time.monotonic()
    wire = getattr(session.driver, "pgconn", None)
    if session.is_pool_suspect or (wire is not None and wire.pipeline_status):
        session.connection.invalidate()
        return
    try:
        # psycopg's own rollback drops its prepared statements, so that each is planned again.
        if wire is not None and wire.transaction_status in _OPEN:
            wire.exec_(b"ROLLBACK")
        session.driver.rollback()
    except session.connection.dialect.loaded_dbapi.Error:
        session.connection.invalidate()


def horizon(session: PostgresSession, table: Table, *, may_skip: bool) -> int:
    """Find the table's last position, and wait until all that drew an earlier one have ended.

    It blocks none of them. A standby cannot see them, and so serves only a reader that `may_skip`.
    """
    last = Query(f"SELECT max(position) FROM {table.name}")
    standby, found, writers = session.send([_IS_STANDBY, last, _WRITERS])
    if standby[0][0] and not may_skip:
        session.is_pool_suspect = True
        raise StoreError(
            f"{session.name} is a standby, which cannot tell how far the log is complete, so a "
            "reader that goes on from there could miss a commit. Use the primary."
        )
    deadline = time.monotonic() + BUSY_SECONDS
    pause = 0.001
    waiting = set(writers)
    while waiting:
        if time.monotonic() > deadline:
            raise StoreError(f"A transaction on {session.name} has been open for too long. End it.")
        time.sleep(pause)
        pause = min(pause * 2, 0.05)
        waiting &= set(session.send([_WRITERS])[0])
    return int(found[0][0] or 0)


# Past its transaction's deadline, a statement that takes this long is given up.
STUCK_SECONDS = 1.0
# libpq's word for a statement in progress.
_ACTIVE = 1


class _Watchdog:
    """Cuts the connection to a server that has stopped answering.

    The driver would wait for ever. One thread serves every session, and ends when none is watched.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Start with no sessions and no thread, as a forked child must."""
        self._lock = threading.Lock()
        self._deadlines: dict[Session, float] = {}
        self._is_running = False

    def watch(self, session: Session, deadline: float) -> None:
        """Cut the session off if it is stuck in a statement after `deadline`."""
        with self._lock:
            self._deadlines[session] = deadline
            if not self._is_running:
                self._is_running = True
                threading.Thread(target=self._run, name="mnemo-stalls", daemon=True).start()

    def forget(self, session: Session) -> None:
        """Stop watching a session whose transaction has ended."""
        with self._lock:
            self._deadlines.pop(session, None)

    def _run(self) -> None:
        while self._is_running:
            time.sleep(0.25)
            with self._lock:
                now = time.monotonic()
                for session, deadline in self._deadlines.items():
                    if now > max(deadline, session.last_sent_at + STUCK_SECONDS):
                        _cut(session)
                if not self._deadlines:
                    self._is_running = False
                    return


def _cut(session: Session) -> None:
    """Shut the session's socket if a statement is in progress, which makes the driver raise."""
    with suppress(Exception):  # it has closed by itself
        if session.driver.info.transaction_status == _ACTIVE:
            session.is_stalled = True
            with socket.socket(fileno=os.dup(session.driver.fileno())) as link:
                link.shutdown(socket.SHUT_RDWR)


watchdog = _Watchdog()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=watchdog.reset)

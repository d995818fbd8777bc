"""Transactions on PostgreSQL, and the watchdog for a server that has stopped answering.

No setting outlasts a transaction, since the connection may be a user's. `sqlite.py` has the same
four functions: `begin`, `commit`, `end` and `await_writers`.
"""

import os
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from sqlalchemy import text

from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.text import logger
from mnemo_agents.store.engines import BUSY_SECONDS
from mnemo_agents.store.session import Session

WRITE_ISOLATION = "SERIALIZABLE"
_MIGRATION_LOCK = 0x6D6E656D6F
# libpq's words for a transaction that is open and idle, whether or not it has failed.
_OPEN = (2, 3)

# A sequential scan of a small table would make every writer conflict with every other.
_SETTINGS = (
    "SET LOCAL enable_seqscan = off; SET LOCAL jit = off; "
    f"SET LOCAL lock_timeout = '{BUSY_SECONDS}s'; "
    # A client that has stalled loses its locks before those who wait for them give up.
    "SET LOCAL idle_in_transaction_session_timeout = '20s'"
)
_DURABLE = (
    "SELECT set_config('synchronous_commit', 'on', true) "
    "WHERE current_setting('synchronous_commit') = 'off'"
)
_FOR_WRITING = f"{_SETTINGS}; {_DURABLE}"
# Other writers wait, and readers do not. The lock precedes the SELECT, which takes the snapshot.
_ALONE = f"{_SETTINGS}; LOCK mnemo_records, mnemo_verdicts IN SHARE ROW EXCLUSIVE MODE; {_DURABLE}"

# An insert takes this lock before it draws a position, and keeps it until its commit is visible.
_WRITERS = text(
    "SELECT virtualtransaction FROM pg_locks WHERE mode = 'RowExclusiveLock' "
    "AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) "
    "AND relation IN ('mnemo_records'::regclass, 'mnemo_verdicts'::regclass)"
)
_SETUP = text(
    "SELECT current_setting('server_encoding'), current_schema(), (SELECT nspname FROM pg_class "
    "JOIN pg_namespace ON pg_namespace.oid = relnamespace "
    "WHERE pg_class.oid = to_regclass('mnemo_version'))"
)


def begin(
    session: Session, seconds: float, *, write: bool, migrating: bool = False, alone: bool = False
) -> None:
    """Begin a transaction, in one round trip. With `alone`, other writers wait until it ends."""
    if migrating:
        # Each statement must see what the process that held the lock before has committed.
        level = f"READ COMMITTED; SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})"
    elif write:
        level = WRITE_ISOLATION
    else:
        level = "REPEATABLE READ READ ONLY"

    if alone:
        settings = _ALONE
    elif write:
        settings = _FOR_WRITING
    else:
        settings = ""

    # A driver that is not in autocommit sends a BEGIN of its own.
    opening = "BEGIN" if session.driver.autocommit else "SET TRANSACTION"
    session.execute(f"{opening} ISOLATION LEVEL {level}; {settings}")
    if not session.connection.info.get("mnemo_known"):
        _allow_for_a_pooler(session)


def can_peek(session: Session) -> bool:
    """Whether a statement would now run by itself, outside any transaction."""
    return bool(session.driver.autocommit and session.connection.info.get("mnemo_known"))


def _allow_for_a_pooler(session: Session) -> None:
    """Turn prepared statements off if the connection goes through a pooler.

    There, a prepared statement's name may be another client's, for other SQL.
    """
    driver = session.driver
    if hasattr(driver, "prepare_threshold"):
        threshold = driver.prepare_threshold
        driver.prepare_threshold = None
        # A pooler makes up the process id that it gives its client.
        if session.scalar(text("SELECT pg_backend_pid()")) == driver.info.backend_pid:
            driver.prepare_threshold = threshold
    session.connection.info["mnemo_known"] = True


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


def commit(session: Session) -> None:
    """Commit the transaction."""
    # A failed statement has raised by now, so this COMMIT cannot turn into a silent rollback.
    session.execute("COMMIT")


def end(session: Session) -> None:
    """Roll back whatever has not been committed, or discard the connection if that fails."""
    session.last_sent_at = time.monotonic()
    try:
        # psycopg's own rollback drops its prepared statements, so that each is planned again.
        wire = getattr(session.driver, "pgconn", None)
        if wire is not None and wire.transaction_status in _OPEN:
            wire.exec_(b"ROLLBACK")
        session.driver.rollback()
    except session.connection.dialect.loaded_dbapi.Error:
        session.connection.invalidate()


def await_writers(session: Session) -> None:
    """Wait until each transaction that has drawn a position by now has ended. It blocks none."""
    deadline = time.monotonic() + BUSY_SECONDS
    pause = 0.001
    waiting = {row[0] for row in session.all(_WRITERS)}
    while waiting:
        if time.monotonic() > deadline:
            raise StoreError(f"A transaction on {session.name} has been open for too long. End it.")
        time.sleep(pause)
        pause = min(pause * 2, 0.05)
        waiting &= {row[0] for row in session.all(_WRITERS)}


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

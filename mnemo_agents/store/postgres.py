"""Transactions on PostgreSQL. No setting outlasts one, since the connection may be a user's."""

import time

from sqlalchemy import text

from mnemo_agents.model.errors import StoreError
from mnemo_agents.store.engines import BUSY_SECONDS
from mnemo_agents.store.session import Session

WRITE_ISOLATION = "SERIALIZABLE"
_MIGRATION_LOCK = 0x6D6E656D6F
# libpq's words for a transaction that is open and idle, whether or not it has failed.
_OPEN = (2, 3)

# A sequential scan of a small table would make every writer conflict with every other.
_SETTINGS = (
    "SET LOCAL enable_seqscan = off; SET LOCAL jit = off; "
    f"SET LOCAL lock_timeout = '{BUSY_SECONDS}s'"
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


def begin(session: Session, *, write: bool, migrating: bool = False, alone: bool = False) -> None:
    level = WRITE_ISOLATION if write else "REPEATABLE READ READ ONLY"
    if migrating:
        # Each statement must see what the process that held the lock before has committed.
        level = f"READ COMMITTED; SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})"
    settings = _ALONE if alone else _FOR_WRITING if write else ""
    opening = "BEGIN" if session.driver.autocommit else "SET TRANSACTION"
    session.execute(f"{opening} ISOLATION LEVEL {level}; {settings}")


def commit(session: Session) -> None:
    # A failed statement has raised by now, so this COMMIT cannot turn into a silent rollback.
    session.execute("COMMIT")


def end(session: Session) -> None:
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
    deadline, pause = time.monotonic() + BUSY_SECONDS, 0.001
    waiting = {row[0] for row in session.all(_WRITERS)}
    while waiting:
        if time.monotonic() > deadline:
            raise StoreError(f"A transaction on {session.name} has been open for too long. End it.")
        time.sleep(pause)
        pause = min(pause * 2, 0.05)
        waiting &= {row[0] for row in session.all(_WRITERS)}

"""Reads the tables of LangGraph's SQLite and PostgreSQL savers, and can write to neither."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, Engine, NullPool, create_engine, inspect, text
from sqlalchemy.exc import DBAPIError

from mnemo_agents.model.errors import StoreError
from mnemo_agents.store.engines import BUSY_SECONDS, describe, engine_for

# The byte of an SQLite file's header that is 2 if it has a write-ahead log.
_JOURNAL_BYTE = 18

_AT = "thread_id = :thread AND checkpoint_ns = :namespace AND checkpoint_id = :id"
_THREADS = "SELECT thread_id FROM checkpoints GROUP BY thread_id ORDER BY min(checkpoint_id)"
_PLACES = """
    SELECT checkpoint_ns, checkpoint_id FROM checkpoints WHERE thread_id = :thread
    ORDER BY checkpoint_id
"""
_SQLITE_CHECKPOINT = f"SELECT type, checkpoint, metadata FROM checkpoints WHERE {_AT}"
_SQLITE_WRITES = f"SELECT type, value FROM writes WHERE {_AT} ORDER BY task_id, idx"
_POSTGRES_CHECKPOINT = f"""
    SELECT 'json', convert_to(checkpoint::text, 'UTF8'), convert_to(metadata::text, 'UTF8')
    FROM checkpoints WHERE {_AT}
"""
_POSTGRES_WRITES = f"SELECT type, blob FROM checkpoint_writes WHERE {_AT} ORDER BY task_id, idx"
_POSTGRES_VALUES = f"""
    SELECT type, blob FROM checkpoint_blobs
    WHERE thread_id = :thread AND checkpoint_ns = :namespace AND (channel, version) IN (
        SELECT key, value FROM checkpoints, jsonb_each_text(checkpoint -> 'channel_versions')
        WHERE {_AT}
    )
    ORDER BY channel
"""


class Serialized(NamedTuple):
    """A value as a saver stored it, with the name of its encoding."""

    type: str
    data: bytes


class CheckpointRow(NamedTuple):
    """One checkpoint. Its namespace is empty unless it is a subgraph's."""

    namespace: str
    id: str
    checkpoint: Serialized
    metadata: Serialized
    # The channels' values, where the saver keeps them apart from the checkpoint.
    values: list[Serialized]


class Checkpoints:
    """One snapshot of a saver's database, read a checkpoint at a time."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._is_postgres = connection.dialect.name == "postgresql"

    def threads(self) -> Iterator[str]:
        """Yield the id of each thread, oldest first."""
        query = text(_THREADS).execution_options(yield_per=500)
        with self._connection.execute(query) as rows:
            for (thread,) in rows:
                yield str(thread)

    def checkpoints(self, thread: str) -> Iterator[CheckpointRow]:
        """Yield a thread's checkpoints, with those of its subgraphs and forks, oldest first."""
        run = self._connection.execute
        query = _POSTGRES_CHECKPOINT if self._is_postgres else _SQLITE_CHECKPOINT
        for namespace, checkpoint_id in run(text(_PLACES), {"thread": thread}).all():
            place = {"thread": thread, "namespace": namespace, "id": checkpoint_id}
            kind, checkpoint, metadata = run(text(query), place).one()
            values = []
            if self._is_postgres:
                values = [Serialized(*row) for row in run(text(_POSTGRES_VALUES), place)]
            yield CheckpointRow(
                namespace,
                checkpoint_id,
                Serialized(kind, checkpoint),
                Serialized("json", metadata),
                values,
            )

    def writes(self, thread: str, namespace: str, checkpoint_id: str) -> list[Serialized]:
        """Return what the tasks that began at a checkpoint wrote."""
        query = _POSTGRES_WRITES if self._is_postgres else _SQLITE_WRITES
        place = {"thread": thread, "namespace": namespace, "id": checkpoint_id}
        return [Serialized(*row) for row in self._connection.execute(text(query), place)]


@contextmanager
def open_checkpoints(location: str | Path) -> Iterator[Checkpoints]:
    """Open a saver's database, by its path or its URL, in a read-only transaction."""
    engine = engine_for(location)
    name = describe(engine)
    try:
        if engine.dialect.name == "postgresql":
            opened = _postgres_snapshot(engine)
        else:
            opened = _sqlite_snapshot(Path(engine.url.database or ""))
        with opened as connection:
            if not inspect(connection).has_table("checkpoints"):
                raise StoreError(
                    f"{name} has no table of LangGraph's checkpoints. Name the saver's database, "
                    "and on PostgreSQL its schema, with ?options=-csearch_path%3DNAME."
                )
            yield Checkpoints(connection)
    except DBAPIError as error:
        cause = str(error.orig).partition("\n")[0]
        raise StoreError(f"The checkpoints in {name} cannot be read: {cause}.") from None
    finally:
        engine.dispose()


@contextmanager
def _postgres_snapshot(engine: Engine) -> Iterator[Connection]:
    with engine.connect() as connection:
        yield connection.execution_options(
            isolation_level="REPEATABLE READ", postgresql_readonly=True
        )


@contextmanager
def _sqlite_snapshot(path: Path) -> Iterator[Connection]:
    try:
        path = path.resolve()
        modified = path.stat().st_mtime_ns
        with path.open("rb") as file:
            uses_log = file.read(_JOURNAL_BYTE + 1)[_JOURNAL_BYTE:] == b"\x02"
    except OSError as error:
        raise StoreError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    # Even a reader creates the log's files, unless it is told that nobody is writing.
    is_at_rest = uses_log and not Path(f"{path}-wal").exists()
    uri = f"{path.as_uri()}?mode=ro&immutable={int(is_at_rest)}"
    engine = create_engine(
        "sqlite://",
        creator=lambda: sqlite3.connect(uri, uri=True, timeout=BUSY_SECONDS),
        poolclass=NullPool,
    )
    with engine.connect() as connection:
        connection.exec_driver_sql("BEGIN")
        yield connection
    if is_at_rest and path.stat().st_mtime_ns != modified:
        raise StoreError(f"{path} changed while it was read. Try again, or read a copy.")

"""A transaction on PostgreSQL that takes two round trips where its reads can be foreseen.

    first trip     BEGIN, the locks in sorted order, and the rows that they guard
    in Python      admission reads those rows, and its writes are queued
    second trip    the writes, and COMMIT

A read that was not foreseen costs a trip, and takes its locks then. Such a lock is out of order and
could deadlock, so it is waited for only briefly. If that fails, the transaction starts again with
all the locks that it has learnt of.
"""

import random
import re
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import Connection, Dialect, Row
from sqlalchemy.dialects.postgresql import psycopg

from mnemo_agents.model import instruments
from mnemo_agents.model.errors import StoreError
from mnemo_agents.store import engines, locks
from mnemo_agents.store.locks import Lock, Locks, Wanted
from mnemo_agents.store.pipeline import Pipeline, Query, Refused, Rows, Silent
from mnemo_agents.store.session import (
    READ_ONLY,
    Disconnected,
    KnownStore,
    Prepared,
    Session,
    Statement,
    Values,
)

# How long a lock that was not foreseen is waited for, at most.
LATE_LOCK_SECONDS = 0.1
# A connection that was idle must answer its first statement within this, or it is taken for dead.
SILENCE_SECONDS = 2.0
_MAX_HABITS = 1000
# The most reads, or locks, that are learnt from one transaction.
_MAX_HABIT = 100

_NUMBERED: Dialect = psycopg.dialect(paramstyle="numeric_dollar")  # type: ignore[no-untyped-call]
# libpq's word for a connection that is in no transaction.
_IDLE = 0

# No setting outlasts the transaction, since the connection may be a user's or a pooler's.
_SET_UP = (
    "SELECT current_setting('transaction_read_only'), "
    "set_config('lock_timeout', $1::text, true), "
    # A plan that was made while a table was small must not go on scanning it.
    "set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true), "
    # A client that has stalled loses its locks before those who wait for them give up.
    "set_config('idle_in_transaction_session_timeout', '20s', true), "
    "CASE current_setting('synchronous_commit') "
    "WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END"
)
_SET_WAIT = "SELECT set_config('lock_timeout', $1::text, true)"
# The table's id keeps the stores in one database's schemas apart.
_LOCK = (
    "SELECT count(CASE WHEN exclusive THEN pg_advisory_xact_lock(number # store) "
    "ELSE pg_advisory_xact_lock_shared(number # store) END) "
    "FROM unnest($1::text::bigint[], $2::text::boolean[]) AS wanted(number, exclusive), "
    "CAST('mnemo_records'::regclass::oid AS bigint) AS store"
)


class _Read(NamedTuple):
    statement: Prepared
    values: tuple[tuple[str, object], ...]


@dataclass(frozen=True, slots=True)
class _Needs:
    """The locks and the reads of a transaction, beyond those that it foresaw."""

    locks: Wanted
    reads: frozenset[_Read]

    def shared_with(self, other: "_Needs") -> "_Needs":
        both = {lock: mode for lock, mode in self.locks.items() if other.locks.get(lock) == mode}
        return _Needs(both, self.reads & other.reads)


class Habits:
    """What each sort of transaction has turned out to need, such as the total that a rule reads.

    Whatever two in a row have needed is fetched at the start of the next. A wrong guess costs a
    lock that was not needed, and never changes what is read.
    """

    def __init__(self) -> None:
        # By sort: what the last one needed, and what it had in common with the one before.
        self._known: dict[Hashable, tuple[_Needs, _Needs]] = {}

    def of(self, sort: Hashable) -> _Needs | None:
        known = self._known.get(sort)
        return known[1] if known else None

    def learn(self, sort: Hashable, needs: _Needs) -> None:
        if len(self._known) >= _MAX_HABITS:
            self._known.clear()
        last = self._known.get(sort)
        self._known[sort] = needs, needs.shared_with(last[0]) if last else _Needs({}, frozenset())


class PostgresSession(Session):
    """Runs the store's prepared statements through a pipeline. By itself it takes no locks."""

    def __init__(self, connection: Connection, known: KnownStore, *, is_own: bool) -> None:
        super().__init__(connection, known)
        self._may_be_dead = "mnemo_pipeline" in self.info or not is_own
        self._is_own = is_own

    def begin(self, mode: str) -> None:
        """Begin a transaction now, at an isolation level."""
        self.send([self._beginning(mode)])

    def send(self, queries: Sequence[Query]) -> list[Rows]:
        """Make one round trip."""
        if self.connection.closed:  # it may be another thread's by now
            raise StoreError("What a rule is given can be read only while that rule runs.")
        self.last_sent_at = time.monotonic()
        first_within = SILENCE_SECONDS if self._may_be_dead else None
        self._may_be_dead = False
        try:
            if not hasattr(self.driver, "pgconn"):
                return [self._send_alone(query) for query in queries]
            return self._pipeline().send(queries, first_within)
        except Silent as silence:
            self.is_pool_suspect = True
            if self.is_stalled:
                raise self.translated(silence) from None
            raise Disconnected(f"The store {self.name} cannot be used: {silence}.") from None
        except (Refused, *self._errors) as error:
            raise self.translated(error) from None

    def _pipeline(self) -> Pipeline:
        if "mnemo_pipeline" not in self.info:
            # Whoever else uses a connection may drop its prepared statements. Behind a pooler,
            # which makes up the process id that it gives its client, each may be another's.
            prepares = False
            if self._is_own:
                self.driver.prepare_threshold = None
                asked = Pipeline(self.driver, prepares=False).send(
                    [Query("SELECT pg_backend_pid()")]
                )
                prepares = asked[0][0][0] == self.driver.info.backend_pid
            self.info["mnemo_pipeline"] = Pipeline(self.driver, prepares=prepares)
        pipeline: Pipeline = self.info["mnemo_pipeline"]
        return pipeline

    def _send_alone(self, query: Query) -> Rows:
        """For a driver that has no pipeline, such as psycopg2."""
        sql = re.sub(r"\$(\d+)", r"%(\1)s", query.sql.replace("%", "%%"))
        self._cursor.execute(sql, {str(n): value for n, value in enumerate(query.values, 1)})
        return list(self._cursor.fetchall()) if self._cursor.description else []

    def _beginning(self, mode: str) -> Query:
        # An Engine's owner may have a listener that has begun already.
        is_open = self.driver.info.transaction_status != _IDLE
        begins_itself = not (hasattr(self.driver, "pgconn") or self.driver.autocommit)
        opening = "SET TRANSACTION" if is_open or begins_itself else "BEGIN"
        return Query(f"{opening} ISOLATION LEVEL {mode}")

    def _fetch(self, statement: Statement, values: Values) -> Sequence[Row[Any]]:
        if not isinstance(statement, Prepared):
            return super()._fetch(statement, values)
        return _as_rows(statement, self.send([_query(statement, values)])[0])


class BatchingSession(PostgresSession):
    """A transaction that writes. Nothing is sent until something must be read, or committed.

    Attributes:
        locks: Those that it needs. A later try of the same work starts with them.
        appended: By each record's id, the list that will get its position.
    """

    takes_locks = True

    def __init__(
        self,
        connection: Connection,
        known: KnownStore,
        habits: Habits,
        learnt: Wanted,
        look_for_commit: Callable[["BatchingSession"], dict[str, int] | None],
        *,
        is_own: bool,
    ) -> None:
        super().__init__(connection, known, is_own=is_own)
        self.locks = Locks()
        self.locks.need({**locks.store(False), **learnt})
        self.appended: dict[str, Rows] = {}
        self._habits = habits
        self._look_for_commit = look_for_commit
        self._has_begun = False
        # The writes that are yet to be sent, each with the list that will get its rows.
        self._queue: list[tuple[Query, Rows]] = []
        # What has been read. It stays true, since it is locked, until this transaction changes it.
        self._known: dict[_Read, Sequence[Row[Any]]] = {}
        # What was read out of habit. It may need a lock that the habit did not have.
        self._guessed: dict[_Read, Sequence[Row[Any]]] = {}
        # While `foresee` runs its plan: the reads that it makes.
        self._gathered: dict[_Read, None] | None = None
        # For its habit: its sort, what it foresaw, and what else it has needed.
        self._sort: Hashable = None
        self._foreseen_locks: dict[Lock, bool] = {}
        self._foreseen_reads: set[_Read] = set()
        self._other_locks: dict[Lock, bool] = {}
        self._other_reads: set[_Read] = set()

    def lock(self, locks_for: Callable[..., Wanted], *what: object) -> None:
        if self.has_committed:
            return
        wanted = locks_for(*what)
        noted = self._other_locks if self._gathered is None else self._foreseen_locks
        for lock, exclusive in wanted.items():
            if not locks.covers(self._foreseen_locks, lock, exclusive):
                noted[lock] = exclusive or noted.get(lock, False)
        if self.locks.need(wanted):
            self._guessed.clear()

    def foresee(self, plan: Callable[[], object], sort: Hashable = None) -> None:
        gathered: dict[_Read, None] = {}
        self._gathered = gathered
        try:
            plan()
        finally:
            self._gathered = None
        self._foreseen_reads.update(gathered)
        guessed: list[_Read] = []
        if not self._has_begun:
            self._sort = sort
            if sort is not None and (habit := self._habits.of(sort)):
                self.locks.need(habit.locks)
                guessed = [read for read in habit.reads if read not in gathered]
        if gathered or not self._has_begun:
            found = self._trip([*gathered, *guessed])
            self._known.update(zip(gathered, found, strict=False))
            self._guessed.update(zip(guessed, found[len(gathered) :], strict=True))

    def run(self, statement: Statement, row: Values | None = None, /, **values: object) -> Any:
        if isinstance(statement, Prepared):
            self._enqueue(statement, row or values)
            return None
        self._flush_and_forget()
        return super().run(statement, row, **values)

    def run_many(self, statement: Prepared, rows: Sequence[Values]) -> None:
        for row in rows:
            self._enqueue(statement, row)

    def append(self, statement: Prepared, row: Values) -> Callable[[], int]:
        returned = self.appended[str(row["id"])] = self._enqueue(
            _returning_position(statement), row
        )

        def position() -> int:
            if not returned:
                self._trip([])
            return int(returned[0][0])

        return position

    def execute(self, sql: str) -> None:
        self._flush_and_forget()
        super().execute(sql)

    def commit_early(self) -> None:
        if self.has_committed:
            return
        # A commit must not be the first that is heard of a transaction, or it could not be waited
        # for if its answer were lost. And a fault should find the writes made, as a crash can.
        if not self._has_begun or instruments.hooks:
            self._trip([])
        instruments.fault_point("before_commit", self.driver)
        # A statement that fails keeps those after it from running, and so this too.
        self._queue.append((Query("COMMIT"), []))
        try:
            self._trip([])
        except Disconnected:
            if (positions := self._look_for_commit(self)) is None:
                raise
            for record_id, returned in self.appended.items():
                returned[:] = [(positions[record_id],)]
        self.has_committed = True
        size = max(len(self._other_reads), len(self._other_locks))
        if self._sort is not None and size <= _MAX_HABIT:
            self._habits.learn(self._sort, _Needs(self._other_locks, frozenset(self._other_reads)))

    def _fetch(self, statement: Statement, values: Values) -> Sequence[Row[Any]]:
        if not isinstance(statement, Prepared):
            return super()._fetch(statement, values)
        read = _Read(statement, tuple(values.items()))
        if self._gathered is not None:
            if read not in self._known:
                self._gathered[read] = None
            return []
        if read not in self._foreseen_reads:
            self._other_reads.add(read)
        if read not in self._known:
            guessed = self._guessed.pop(read, None)
            self._known[read] = self._trip([read])[0] if guessed is None else guessed
        return self._known[read]

    def _enqueue(self, statement: Prepared, values: Values) -> Rows:
        if self.has_committed:
            raise RuntimeError("A write came after its transaction's commit.")
        table = statement.statement.table.name
        for kept in (self._known, self._guessed):
            for read in [read for read in kept if table in read.statement.tables]:
                del kept[read]
        returned: Rows = []
        self._queue.append((_query(statement, values), returned))
        return returned

    def _flush_and_forget(self) -> None:
        """Make way for a statement of which nothing is known."""
        self._trip([])
        self._known.clear()
        self._guessed.clear()

    def _trip(self, reads: Sequence[_Read]) -> list[Sequence[Row[Any]]]:
        """Take the locks that are needed, send the queued writes, and then make these reads."""
        is_first = not self._has_begun
        self._has_begun = True
        opening = self._locking()
        patiently = [_milliseconds(engines.BUSY_SECONDS)]
        if is_first:
            # The first locks are in order, and may be waited for as long as anything may.
            opening = [self._beginning("READ COMMITTED"), Query(_SET_UP, patiently), *opening]
        elif opening:
            # Of two that wait for each other, one should give up well before the other.
            briefly = [_milliseconds(LATE_LOCK_SECONDS * random.uniform(0.2, 1))]
            opening = [Query(_SET_WAIT, briefly), *opening, Query(_SET_WAIT, patiently)]
        writes, self._queue = self._queue, []
        queries = [*opening, *(query for query, _ in writes)]
        queries += [_query(read.statement, dict(read.values)) for read in reads]
        if not queries:
            return []
        results = self.send(queries)
        if is_first and results[1][0][0] == "on":
            raise self.translated(Refused("it is read-only, as a standby is", READ_ONLY))
        for (_, returned), rows in zip(writes, results[len(opening) :], strict=False):
            returned.extend(rows)
        fetched = results[len(opening) + len(writes) :]
        return [_as_rows(read.statement, rows) for read, rows in zip(reads, fetched, strict=True)]

    def _locking(self) -> list[Query]:
        if not (taken := self.locks.take()):
            return []
        numbers, modes = zip(*taken, strict=True)
        return [Query(_LOCK, [_array(numbers), _array(modes)])]


def _query(statement: Prepared, values: Values) -> Query:
    compiled = statement.compiled(_NUMBERED, values)
    in_order: Any = compiled.parameters(values)
    return Query(compiled.sql, in_order)


def _as_rows(statement: Prepared, rows: Rows) -> Sequence[Row[Any]]:
    return list(map(statement.row._make, rows))


@cache
def _returning_position(insert: Prepared) -> Prepared:
    return Prepared(insert.statement.returning(insert.statement.table.c.position))


def _array(items: Iterable[object]) -> str:
    return "{" + ",".join(map(str, items)) + "}"


def _milliseconds(seconds: float) -> str:
    return f"{max(round(seconds * 1000), 1)}ms"

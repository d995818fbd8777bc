"""Sends many statements to PostgreSQL in one round trip.

It uses libpq's pipeline mode, through psycopg's low-level `pq` interface. psycopg's own pipeline
costs several times as much for each statement, and a call sends about thirty.
"""

import selectors
import time
from collections.abc import Callable, Sequence
from functools import cache
from hashlib import blake2b
from typing import Any, NamedTuple

Rows = list[tuple[Any, ...]]

# libpq's numbers for how a statement has ended, and for a connection that is lost.
_HAS_ROWS = 2
_FAILED = 7
_SYNC = 10
_LOST = 1

# By the type's id: boolean, the integers and the floats. The store's other columns are text.
_READERS: dict[int, Callable[[bytes], object]] = {
    16: b"t".__eq__,
    20: int,
    21: int,
    23: int,
    700: float,
    701: float,
}
# The server keeps a plan for each, on each connection.
_MAX_PREPARED = 200
# This one needs no system call to set up, and takes a descriptor of any number.
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Query(NamedTuple):
    """A statement with parameters `$1`, `$2` and so on, and their values."""

    sql: str
    values: Sequence[object] = ()


class Refused(Exception):
    """The server's error for a statement. Those after it have not run."""

    def __init__(self, message: str, sqlstate: str | None) -> None:
        super().__init__(message)
        self.sqlstate = sqlstate


class Silent(Exception):
    """The connection has given no sign of life."""


class Pipeline:
    """One connection of psycopg's. With `prepares`, the server plans each statement once."""

    def __init__(self, driver: Any, *, prepares: bool) -> None:
        self._wire = driver.pgconn
        self._prepares = prepares
        self._prepared: set[str] = set()
        encoding = driver.info.encoding
        self._encoding = "utf-8" if encoding == "ascii" else encoding

    def send(self, queries: Sequence[Query], first_within: float | None = None) -> list[Rows]:
        """Run the queries in order, and give the rows of each.

        It raises `Silent` unless the first is answered `first_within` so many seconds. After any
        exception but `Refused`, the connection is of no more use.
        """
        wire = self._wire
        encoded = [self._encoded(query.values) for query in queries]
        # For each result to come: the SQL that it has prepared, or None if it has run a query.
        expected: list[str | None] = []
        wire.enter_pipeline_mode()
        for number, (query, values) in enumerate(zip(queries, encoded, strict=True)):
            self._put(query.sql, values, expected)
            if number == 0 and first_within is not None and len(queries) > 1:
                # The server would keep its answer back while a later statement waits for a lock.
                wire.send_flush_request()
        wire.pipeline_sync()

        results: list[Rows] = []
        refusal = None
        for prepared in expected:
            result = self._next_result(first_within)
            first_within = None
            if result.status == _FAILED:
                refusal = refusal or self._refusal(result)
            elif refusal is None and prepared is not None:
                self._prepared.add(prepared)
            elif refusal is None:
                results.append(self._rows(result))
        if self._next_result(None).status != _SYNC:
            raise refusal or Silent("the server's answers are out of step")
        wire.exit_pipeline_mode()
        if refusal:
            raise refusal
        return results

    def _put(self, sql: str, values: list[bytes | None], expected: list[str | None]) -> None:
        text, name = _names(sql)
        if sql in self._prepared or sql in expected:
            self._wire.send_query_prepared(name, values)
        elif self._prepares and len(self._prepared) < _MAX_PREPARED:
            self._wire.send_prepare(name, text)
            expected.append(sql)
            self._wire.send_query_prepared(name, values)
        else:
            self._wire.send_query_params(text, values)
        expected.append(None)

    def _next_result(self, seconds: float | None) -> Any:
        wire = self._wire
        deadline = None if seconds is None else time.monotonic() + seconds
        while wire.is_busy():
            self._wait(deadline)
        if (result := wire.get_result()) is None:
            raise Silent("the server has closed the connection")
        if result.status != _SYNC:
            wire.get_result()  # the None with which libpq ends each statement's results
        return result

    def _wait(self, deadline: float | None) -> None:
        """Wait until there is something to read, or room to send the rest."""
        wire = self._wire
        if wire.status == _LOST:
            raise Silent("the server has closed the connection")
        events = selectors.EVENT_READ | (selectors.EVENT_WRITE if wire.flush() else 0)
        if not wire.is_busy():  # libpq reads while it sends
            return
        with _Selector() as selector:
            selector.register(wire.socket, events)
            if not selector.select(None if deadline is None else deadline - time.monotonic()):
                raise Silent("the connection has gone silent")
        wire.consume_input()

    def _encoded(self, values: Sequence[object]) -> list[bytes | None]:
        encoding = self._encoding
        encoded = [None if value is None else str(value).encode(encoding) for value in values]
        if b"\0" in b"".join(filter(None, encoded)):  # libpq would take it for the end of the text
            raise Refused("text cannot contain a NUL character", None)
        return encoded

    def _decode(self, text: bytes) -> str:
        return text.decode(self._encoding)

    def _rows(self, result: Any) -> Rows:
        if result.status != _HAS_ROWS or not result.ntuples:
            return []
        readers = [_READERS.get(result.ftype(n), self._decode) for n in range(result.nfields)]
        rows = []
        for row in range(result.ntuples):
            cells = [result.get_value(row, column) for column in range(len(readers))]
            pairs = zip(readers, cells, strict=True)
            rows.append(tuple([None if cell is None else read(cell) for read, cell in pairs]))
        return rows

    def _refusal(self, result: Any) -> Refused:
        message = result.error_field(ord("M")) or result.error_message
        state = result.error_field(ord("C"))
        return Refused(message.decode(self._encoding, "replace"), state and state.decode())


@cache
def _names(sql: str) -> tuple[bytes, bytes]:
    """A statement as it is sent, and the name under which it is prepared."""
    text = sql.encode()
    return text, b"mnemo_" + blake2b(text, digest_size=8).hexdigest().encode()

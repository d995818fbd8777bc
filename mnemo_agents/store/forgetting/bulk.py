"""Reads and writes many rows with few statements."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from sqlalchemy import ColumnElement, Row, Select, Table, bindparam, delete, or_, select, update

from mnemo_agents.store import schema
from mnemo_agents.store.session import Prepared, Session, chunks, insert_if_new, matching

StoredRow = Row[Any]

# SQLite limits the depth of an expression.
_MAX_ALTERNATIVES = 100


def rows_in(
    session: Session, query: Select[Any], column: ColumnElement[Any], values: Iterable[Any]
) -> list[StoredRow]:
    """The rows of a query in which a column has one of these values."""
    found: list[StoredRow] = []
    for chunk in chunks(sorted(set(values))):
        found += session.all(query.where(column.in_(chunk)))
    return found


def rows_matching(
    session: Session, query: Select[Any], conditions: Sequence[ColumnElement[bool]]
) -> list[StoredRow]:
    """The rows of a query that meet one of these conditions, which must not overlap."""
    found: list[StoredRow] = []
    for start in range(0, len(conditions), _MAX_ALTERNATIVES):
        found += session.all(query.where(or_(*conditions[start : start + _MAX_ALTERNATIVES])))
    return found


def of_tenant(table: Table, tenant: str) -> Select[Any]:
    """A query for one tenant's rows of a table."""
    return select(table).where(table.c.tenant == tenant)


def records_of(session: Session, verdict_ids: Iterable[str]) -> list[StoredRow]:
    """The records that remain of these verdicts, whether or not the verdicts do."""
    ids = schema.records.c.id
    spans = [
        (ids >= f"{verdict_id}.") & (ids < f"{verdict_id}/") for verdict_id in set(verdict_ids)
    ]
    return rows_matching(session, select(schema.records), spans)


def verdict_id(record_id: str) -> str:
    """The id of the verdict that wrote a record."""
    return record_id.rpartition(".")[0]


def remove(session: Session, table: Table, rows: Iterable[StoredRow]) -> None:
    """Delete these rows of a table."""
    keys = [{name: getattr(row, name) for name in _key_of(table)} for row in rows]
    session.run_many(_deletion(table), keys)


def remove_in(session: Session, column: Any, values: Iterable[str]) -> None:
    """Delete the rows in which a column has one of these values."""
    for chunk in chunks(sorted(set(values))):
        session.run(delete(column.table).where(column.in_(chunk)))


def change(session: Session, table: Table, row: StoredRow, /, **values: object) -> None:
    """Set some columns of a row."""
    key = {f"of_{name}": getattr(row, name) for name in _key_of(table)}
    session.run(_update(table), key | values)


@contextmanager
def permit(session: Session, kind: str) -> Iterator[None]:
    """Have the log's triggers allow an erasure or a pruning. No other transaction sees this."""
    session.run(insert_if_new(schema.permits, session.dialect), kind=kind)
    yield
    session.run(_deletion(schema.permits), kind=kind)


def _key_of(table: Table) -> list[str]:
    return table.primary_key.columns.keys()


@cache
def _deletion(table: Table) -> Prepared:
    return Prepared(delete(table).where(*matching(table, *_key_of(table))))


@cache
def _update(table: Table) -> Prepared:
    same_key = (column == bindparam(f"of_{column.name}") for column in table.primary_key)
    return Prepared(update(table).where(*same_key))

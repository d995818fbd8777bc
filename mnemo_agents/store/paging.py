"""Reads a long result a page at a time, so that memory stays flat."""

from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Column, Row, Select, tuple_

from mnemo_agents.store.session import Session

PAGE = 500

# The columns to sort by. Together they are unique, so a page can start where the last one ended.
Order = Sequence[Column[Any]]


def page(
    session: Session, query: Select[Any], order: Order, last: Row[Any] | None
) -> list[Row[Any]]:
    """Read the next page of a query: the rows that come after the row `last`."""
    if last is not None:
        reached = [last._mapping[column.name] for column in order]
        query = query.where(tuple_(*order) > tuple_(*reached))
    return list(session.all(query.order_by(*order).limit(PAGE)))


def scan(session: Session, query: Select[Any], order: Order) -> Iterator[Row[Any]]:
    """Yield all of a query's rows, reading a page at a time so that memory stays flat."""
    last = None
    while found := page(session, query, order, last):
        yield from found
        last = found[-1]

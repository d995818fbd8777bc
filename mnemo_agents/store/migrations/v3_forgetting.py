"""The part of format 3 that erasure and pruning need."""

import json
import os
from collections.abc import Callable, Iterator
from dataclasses import astuple
from typing import Any

import sqlalchemy as sa
from alembic import op

from mnemo_agents.model.codec import loads
from mnemo_agents.model.entity import Shape, Total
from mnemo_agents.model.pseudonyms import KEY_BYTES, Pseudonyms
from mnemo_agents.store.migrations.versions.v1_first_format import _table

_PAGE = 1000


def upgrade() -> None:
    """Give the store a key, and put what could betray a name under it."""
    key = os.urandom(KEY_BYTES)
    _table("mnemo_settings", ["name"], name="name", value="text")
    _insert("mnemo_settings", [{"name": "key", "value": key.hex()}])

    pseudonyms = Pseudonyms(key)
    for table in ("mnemo_charges", "mnemo_clock_marks"):
        _rename(table, "counter", lambda name: pseudonyms.of("counter", name), within="tenant")
    _rename("mnemo_charges", "id", lambda key: pseudonyms.key("call", key), only="id LIKE '%-%'")
    _rename("mnemo_questions", "slot", pseudonyms.slot)
    _regroup_totals(pseudonyms)


def _rename(
    table: str, column: str, new_name: Callable[[str], str], *, within: str = "", only: str = "1=1"
) -> None:
    """Replace each value of a column. `within` is the column that comes before it in its index."""
    names = [name for name in (within, column) if name]
    same = " AND ".join(f"{name} = :{name}" for name in names)
    found = _run(f"SELECT DISTINCT {', '.join(names)} FROM {table} WHERE {only}").mappings().all()
    if found:
        changes = [{**row, "new": new_name(row[column])} for row in found]
        _run(f"UPDATE {table} SET {column} = :new WHERE {same}", changes)


def _regroup_totals(pseudonyms: Pseudonyms) -> None:
    """Work out again the totals whose groups were named by a plain hash of the fields' values."""
    for kept in _run("SELECT tenant, machine, shape FROM mnemo_shapes").mappings().all():
        field, by = json.loads(kept["shape"])
        if not by:
            continue

        shape = Shape(field, tuple(by))
        totals: dict[tuple[str, str], Total] = {}
        of_machine = "tenant = :tenant AND machine = :machine"
        query = (
            f"SELECT entity, state, data FROM mnemo_entities WHERE {of_machine} AND effective > 0"
        )
        for entity in _pages(query, "entity", "", dict(kept)):
            data = loads(entity.data)
            place = shape.group(data, pseudonyms), entity.state
            totals[place] = totals.get(place, Total()).plus(Total.of(data, field))

        _run(f"DELETE FROM mnemo_totals WHERE {of_machine} AND shape = :shape", dict(kept))
        rows = []
        for (group, state), total in totals.items():
            text = json.dumps(astuple(total), default=str)
            rows.append({**kept, "group_id": group, "state": state, "total": text})
        _insert("mnemo_totals", rows)


def _run(sql: str, values: Any = None) -> sa.CursorResult[Any]:
    return op.get_bind().execute(sa.text(sql), values)


def _pages(query: str, column: str, start: object, values: dict[str, str]) -> Iterator[Any]:
    """Yield the rows of a query that ends in a condition, a page at a time."""
    paged = f"{query} AND {column} > :after ORDER BY {column} LIMIT {_PAGE}"
    while page := _run(paged, {**values, "after": start}).all():
        yield from page
        start = getattr(page[-1], column)


def _insert(table: str, rows: list[dict[str, str]]) -> None:
    if rows:
        op.bulk_insert(sa.table(table, *map(sa.column, rows[0])), rows)

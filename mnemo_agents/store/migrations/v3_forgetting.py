"""The part of format 3 that erasure and pruning need."""

import json
import os
from collections.abc import Callable, Iterator
from dataclasses import astuple
from typing import Any

import sqlalchemy as sa
from alembic import op

from mnemo_agents.model.codec import loads, texts_in
from mnemo_agents.model.entity import Shape, Total
from mnemo_agents.model.names import name_or_none
from mnemo_agents.model.pseudonyms import KEY_BYTES, Pseudonyms
from mnemo_agents.store.migrations.ddl import create_index, create_table

_PAGE = 1000


def upgrade() -> None:
    """Give the store a key, hash with it what could betray a name, and add the new tables."""
    key = os.urandom(KEY_BYTES)
    create_table("mnemo_settings", ["name"], name="name", value="text")
    _insert("mnemo_settings", [{"name": "key", "value": key.hex()}])

    pseudonyms = Pseudonyms(key)
    for table in ("mnemo_charges", "mnemo_clock_marks"):
        _rename(table, "counter", lambda name: pseudonyms.of("counter", name), within="tenant")
    _rename("mnemo_charges", "id", lambda key: pseudonyms.key("call", key), only="id LIKE '%-%'")
    _rename("mnemo_questions", "slot", pseudonyms.slot)
    _regroup_totals(pseudonyms)

    create_index("mnemo_verdicts", "caller", ["caller"], where="caller IS NOT NULL")
    create_index("mnemo_sightings", "entity", ["tenant", "entity"])
    create_index("mnemo_questions", "verdict", ["verdict_id"], where="verdict_id IS NOT NULL")
    create_table(
        "mnemo_tombstones", ["tenant", "pseudonym"], tenant="name", pseudonym="name", detail="text"
    )
    _index_mentions()
    _allow_forgetting()

    # An earlier release may have left deleted values in the free parts of an SQLite file.
    if _run("SELECT 1 FROM mnemo_verdicts LIMIT 1").first():
        _insert("mnemo_settings", [{"name": "unscrubbed", "value": "migration"}])


_REFUSAL = "The mnemo log is append-only. Propose a compensation instead."
# The columns that not even an erasure changes.
_FIXED = {
    "mnemo_records": (
        *("position", "id", "tenant", "version", "kind", "action", "state_before", "state_after"),
        *("time", "verdict_id", "policy", "previous_hash", "hash"),
    ),
    "mnemo_verdicts": (
        *("position", "id", "tenant", "kind", "outcome", "record_count", "policy", "time", "hash"),
    ),
}


def _allow_forgetting() -> None:
    """Replace the triggers that keep the log append-only by ones that heed a permit."""
    create_table("mnemo_permits", ["kind"], kind="name")
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    for table, fixed in _FIXED.items():
        may_erase = [
            "EXISTS (SELECT 1 FROM mnemo_permits WHERE kind = 'erasure')",
            "substr(coalesce(NEW.seal, ''), 1, 7) = 'erased:'",
            *(f"NEW.{column} = OLD.{column}" for column in fixed),
        ]
        may_prune = ["EXISTS (SELECT 1 FROM mnemo_permits WHERE kind = 'pruning')"]
        for event, conditions in (("update", may_erase), ("delete", may_prune)):
            name, allowed = f"{table}_no_{event}", " AND ".join(conditions)
            trigger = f"CREATE TRIGGER {name} BEFORE {event} ON {table} FOR EACH ROW"
            if is_sqlite:
                op.execute(f"DROP TRIGGER {name}")
                op.execute(
                    f"{trigger} WHEN NOT ({allowed}) BEGIN SELECT RAISE(ABORT, '{_REFUSAL}'); END"
                )
            else:
                op.execute(f"DROP TRIGGER {name} ON {table}")
                op.execute(
                    f"CREATE OR REPLACE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$ "
                    f"BEGIN IF {allowed} THEN RETURN coalesce(NEW, OLD); END IF; "
                    f"RAISE EXCEPTION '{_REFUSAL}'; END $$"
                )
                op.execute(f"{trigger} EXECUTE FUNCTION {name}()")


def _index_mentions() -> None:
    """List the entities that each stored verdict names, other than by its records."""
    columns = ["tenant", "kind", "name", "verdict_id"]
    create_table("mnemo_mentions", columns, **dict.fromkeys(columns, "name"))
    create_index("mnemo_mentions", "verdict", ["verdict_id"])

    rows: list[dict[str, str]] = []
    for verdict in _pages(
        "SELECT * FROM mnemo_verdicts WHERE kind <> 'outcome'", "position", 0, {}
    ):
        for kind, name in set(_mentions(verdict)):
            if name and name_or_none(name) and ":" in name and not name.startswith("mnemo."):
                values = verdict.tenant, kind, name, verdict.id
                rows.append(dict(zip(columns, values, strict=True)))
        if len(rows) >= _PAGE:
            _insert("mnemo_mentions", rows)
            rows = []
    _insert("mnemo_mentions", rows)


def _mentions(verdict: Any) -> Iterator[tuple[str, str | None]]:
    """Yield what may be the name of an entity that a verdict is about, or quotes."""
    is_admitted_write = verdict.record_count > 0
    for reason in json.loads(verdict.reasons):
        yield "quotes" if is_admitted_write else "about", reason.get("entity")
    for seen in json.loads(verdict.saw or "{}").values():
        yield from (("quotes", name) for name in seen)

    asked = json.loads(verdict.proposal or "{}")
    parts = asked if isinstance(asked, list) else []
    if isinstance(asked, dict):
        if isinstance(asked.get("assumes"), dict):
            yield from (("quotes", name) for name in asked["assumes"])
        if isinstance(asked.get("steps"), list):
            parts = asked["steps"]
    if is_admitted_write:
        return
    for part in parts:
        if isinstance(part, dict) and isinstance(part.get("entity"), str):
            yield "about", part["entity"]

    # Only the policy says which entity a call was about. Its thread has seen that entity, though.
    if verdict.kind == "call":
        arguments = set(texts_in(asked.get("arguments")))
        place = {"tenant": verdict.tenant, "thread": verdict.thread}
        for name in _run(_SEEN, place).scalars():
            if arguments.issuperset(texts_in(name.partition(":")[2])):
                yield "about", name


_SEEN = "SELECT entity FROM mnemo_sightings WHERE tenant = :tenant AND thread = :thread"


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

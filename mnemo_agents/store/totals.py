"""Running sums and counts of entities, kept for each kind of question that a rule has asked."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import astuple
from decimal import Decimal

from sqlalchemy import insert, select

from mnemo_agents.model.entity import Entity, Shape, Total
from mnemo_agents.store.schema import shapes, totals
from mnemo_agents.store.session import Session
from mnemo_agents.store.statements import Prepared, matching, upsert

# By group, and then by state.
Totals = dict[str, dict[str, Total]]

_SHAPES = Prepared(select(shapes.c.shape).where(*matching(shapes, "tenant", "machine")))
_ADD_SHAPE = Prepared(insert(shapes).inline())
_ALL = Prepared(select(totals).where(*matching(totals, "tenant", "machine", "shape")))
_GROUP = Prepared(_ALL.statement.where(*matching(totals, "group_id")))


def shapes_of(session: Session, tenant: str, machine: str) -> list[Shape]:
    return [to_shape(row.shape) for row in session.all(_SHAPES, tenant=tenant, machine=machine)]


def to_shape(text: str) -> Shape:
    field, by = json.loads(text)
    return Shape(field, tuple(by))


def tallied(shape: Shape, changes: Iterable[tuple[Entity, int]]) -> Totals:
    """Each entity is added or taken away, by its sign."""
    found: Totals = {}
    for entity, sign in changes:
        if entity.exists:
            states = found.setdefault(shape.group(entity.data), {})
            share = Total.of(entity.data, shape.field)
            states[entity.state] = states.get(entity.state, Total()).plus(share, sign)
    return found


def stored(session: Session, tenant: str, machine: str, shape: Shape, group: str = "") -> Totals:
    found: Totals = {}
    where = _where(tenant, machine, shape) | ({"group_id": group} if group else {})
    for row in session.all(_GROUP if group else _ALL, **where):
        count, amount, *kinds = json.loads(row.total)
        if count:
            found.setdefault(row.group_id, {})[row.state] = Total(count, Decimal(amount), *kinds)
    return found


def start_keeping(session: Session, tenant: str, machine: str, shape: Shape, found: Totals) -> None:
    where = _where(tenant, machine, shape)
    session.run(_ADD_SHAPE, **where)
    session.run_many(upsert(totals, session.dialect), list(_rows(where, found)))


def adjust(session: Session, tenant: str, machine: str, shape: Shape, changes: Totals) -> None:
    for group, deltas in changes.items():
        if deltas := {state: delta for state, delta in deltas.items() if delta != Total()}:
            old = stored(session, tenant, machine, shape, group).get(group, {})
            new = {state: old.get(state, Total()).plus(delta) for state, delta in deltas.items()}
            rows = list(_rows(_where(tenant, machine, shape), {group: new}))
            session.run_many(upsert(totals, session.dialect), rows)


def _where(tenant: str, machine: str, shape: Shape) -> dict[str, str]:
    return {"tenant": tenant, "machine": machine, "shape": json.dumps(shape)}


def _rows(where: dict[str, str], found: Totals) -> Iterator[dict[str, str]]:
    for group, states in found.items():
        for state, total in states.items():
            text = json.dumps(astuple(total), default=str)
            yield where | {"group_id": group, "state": state, "total": text}

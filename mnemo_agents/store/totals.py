"""Running totals, which let a rule add up any number of things at the same cost.

Sums and counts of entities are kept for each shape of question that a rule has asked. A limit's
counter has the total up to each of its charges, so any window is two look-ups.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import astuple
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from sqlalchemy import bindparam, insert, select, update

from mnemo_agents.model.conversation import Charge
from mnemo_agents.model.entity import EXACT, Entity, Shape, Total
from mnemo_agents.model.pseudonyms import Pseudonyms
from mnemo_agents.store import locks
from mnemo_agents.store.schema import charges, clock_marks, shapes, totals
from mnemo_agents.store.session import Prepared, Session, matching, upsert

# Sums and counts of entities

# By group, and then by state.
Totals = dict[str, dict[str, Total]]

_SHAPES = Prepared(select(shapes.c.shape).where(*matching(shapes, "tenant", "machine")))
_ADD_SHAPE = Prepared(insert(shapes).inline())
_ALL = Prepared(select(totals).where(*matching(totals, "tenant", "machine", "shape")))
_GROUP = Prepared(_ALL.statement.where(*matching(totals, "group_id")))


def shapes_of(session: Session, tenant: str, machine: str) -> list[Shape]:
    """The shapes for which a machine's totals are kept."""
    return [to_shape(row.shape) for row in session.all(_SHAPES, tenant=tenant, machine=machine)]


def to_shape(text: str) -> Shape:
    """Read a shape from its column."""
    field, by = json.loads(text)
    return Shape(field, tuple(by))


def tallied(shape: Shape, changes: Iterable[tuple[Entity, int]], pseudonyms: Pseudonyms) -> Totals:
    """Work out totals, adding each entity whose sign is 1 and taking away each whose sign is -1."""
    found: Totals = {}
    for entity, sign in changes:
        if entity.exists:
            states = found.setdefault(shape.group(entity.data, pseudonyms), {})
            share = Total.of(entity.data, shape.field)
            states[entity.state] = states.get(entity.state, Total()).plus(share, sign)
    return found


def stored(session: Session, tenant: str, machine: str, shape: Shape, group: str = "") -> Totals:
    """Read the totals that are kept for a shape: one group's, or all."""
    where = _where(tenant, machine, shape)
    if group:
        where["group_id"] = group
    found: Totals = {}
    for row in session.all(_GROUP if group else _ALL, **where):
        count, amount, *kinds = json.loads(row.total)
        if count:
            found.setdefault(row.group_id, {})[row.state] = Total(count, Decimal(amount), *kinds)
    return found


def start_keeping(session: Session, tenant: str, machine: str, shape: Shape, found: Totals) -> None:
    """Store a new shape with its totals so far. Each later commit keeps them up to date."""
    where = _where(tenant, machine, shape)
    session.run(_ADD_SHAPE, **where)
    session.run_many(upsert(totals, session.dialect), list(_rows(where, found)))


def adjust(session: Session, tenant: str, machine: str, shape: Shape, changes: Totals) -> None:
    """Add changes to the stored totals of a shape."""
    for group, deltas in changes.items():
        if deltas := {state: delta for state, delta in deltas.items() if delta != Total()}:
            session.lock(locks.total, tenant, machine, json.dumps(shape), group)
            old = stored(session, tenant, machine, shape, group).get(group, {})
            new = {state: old.get(state, Total()).plus(delta) for state, delta in deltas.items()}
            rows = list(_rows(_where(tenant, machine, shape), {group: new}))
            session.run_many(upsert(totals, session.dialect), rows)


def _where(tenant: str, machine: str, shape: Shape) -> dict[str, str]:
    return {"tenant": tenant, "machine": machine, "shape": json.dumps(shape)}


def _rows(where: dict[str, str], found: Totals) -> Iterator[dict[str, str]]:
    """Yield a row of the table for each group and state."""
    for group, states in found.items():
        for state, total in states.items():
            text = json.dumps(astuple(total), default=str)
            yield where | {"group_id": group, "state": state, "total": text}


# The counters of limits
#
# A counter's name comes from its thread or its caller, so only its pseudonym is stored.
#
# A charge is never dated before an earlier one, so a clock that is behind cannot free a limit.
# After a clock that was ahead, the counter's dates are therefore in the future. A gate that finds
# them so marks which charges it has seen, by its own clock, and drops them one window after that.

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_END = 2**62
# In nanoseconds. Clocks that differ by less cost no marks.
_TOLERATED_SKEW = 1_000_000_000

_COUNTER = select(charges).where(*matching(charges, "tenant", "counter"))
_UP_TO = Prepared(
    _COUNTER.where(charges.c.tick <= bindparam("tick")).order_by(charges.c.tick.desc()).limit(1)
)
_FROM = Prepared(_COUNTER.where(charges.c.tick >= bindparam("tick")))
_MARK_UP_TO = Prepared(
    select(clock_marks.c.reached)
    .where(*matching(clock_marks, "tenant", "counter"), clock_marks.c.tick <= bindparam("tick"))
    .order_by(clock_marks.c.tick.desc())
    .limit(1)
)
_OF_CALL = Prepared(select(charges).where(*matching(charges, "id")))
_ADD_CHARGE = Prepared(insert(charges).inline())
_SET_CHARGE = Prepared(
    update(charges).where(
        *(charges.c[name] == bindparam(f"of_{name}") for name in ("tenant", "counter", "tick"))
    )
)


class Usage(NamedTuple):
    """How much of a limit is used, and whether its counter is dated ahead of the clock."""

    amount: Decimal
    is_ahead: bool = False


def usage(
    session: Session, tenant: str, counter: str, now: datetime, within: timedelta | None
) -> Usage:
    """Add up a counter's charges: all of them, or those of the last `within`."""
    counter = session.pseudonyms.of("counter", counter)
    session.lock(locks.counter, tenant, counter)
    where = {"tenant": tenant, "counter": counter}
    last = session.one(_UP_TO, **where, tick=_END)
    if last is None or within is None:
        return Usage(Decimal(last.running if last else 0))
    # The last tick of the microsecond in which the window starts.
    start = tick_of(now - within) + 999
    is_ahead = last.tick > tick_of(now) + _TOLERATED_SKEW
    if is_ahead:
        start = max(start, session.scalar(_MARK_UP_TO, **where, tick=start) or start)
    before = session.one(_UP_TO, **where, tick=start)
    amount = EXACT.subtract(Decimal(last.running), Decimal(before.running if before else 0))
    return Usage(amount, is_ahead)


def mark_clock(session: Session, tenant: str, counter: str, now: datetime) -> None:
    """Note that every charge which the counter has was made by `now`, whatever its own date."""
    where = {"tenant": tenant, "counter": session.pseudonyms.of("counter", counter)}
    last = session.one(_UP_TO, **where, tick=_END)
    if last and session.scalar(_MARK_UP_TO, **where, tick=tick_of(now)) != last.tick:
        session.run(
            upsert(clock_marks, session.dialect), **where, tick=tick_of(now), reached=last.tick
        )


def add_charge(session: Session, tenant: str, charge: Charge, now: datetime) -> None:
    """Add a call's charge to the end of its counter."""
    counter = session.pseudonyms.of("counter", charge.counter)
    session.lock(locks.counter, tenant, counter)
    where = {"tenant": tenant, "counter": counter}
    last = session.one(_UP_TO, **where, tick=_END)
    # A clock that stands still or goes back must not put a charge before an earlier one.
    tick = max(tick_of(now), last.tick + 1) if last else tick_of(now)
    running = EXACT.add(Decimal(last.running if last else 0), charge.amount)
    amounts = {"amount": str(charge.amount), "running": str(running), "counts": 1}
    session.run(
        _ADD_CHARGE, **where, tick=tick, id=stored_id(charge.id, session.pseudonyms), **amounts
    )


def recount(session: Session, charge_id: str, *, counts: bool) -> None:
    """Take back the charges of a call that has failed, or restore them if it has not after all."""
    session.lock(locks.charge, charge_id)
    for own in session.all(_OF_CALL, id=stored_id(charge_id, session.pseudonyms)):
        if own.counts == counts:
            continue
        session.lock(locks.counter, own.tenant, own.counter)
        where = {"of_tenant": own.tenant, "of_counter": own.counter}
        change = EXACT.multiply(Decimal(own.amount), 1 if counts else -1)
        # The running total changes at this charge, and at each later one.
        changed = []
        for row in session.all(_FROM, tenant=own.tenant, counter=own.counter, tick=own.tick):
            running = EXACT.add(Decimal(row.running), change)
            changed.append(where | {"of_tick": row.tick, "running": str(running)})
        session.run_many(_SET_CHARGE, changed)
        session.run(_SET_CHARGE, **where, of_tick=own.tick, counts=int(counts))


def stored_id(charge_id: str, pseudonyms: Pseudonyms) -> str:
    """A charge's id as it is stored. A read's is its key, which has a hash of its arguments."""
    return pseudonyms.key("call", charge_id) if "-" in charge_id else charge_id


def tick_of(moment: datetime) -> int:
    """A time in nanoseconds, which leaves room for the charges of one microsecond."""
    nanoseconds = (moment - _EPOCH) // timedelta(microseconds=1) * 1000
    # It must fit a 64-bit column, with room for later charges.
    return max(-_END, min(nanoseconds, _END - 2**40))

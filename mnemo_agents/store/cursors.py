"""How far each reader of events has come, and the verdicts that may hold its next events."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Row, exists, insert, literal_column, or_, select, update

from mnemo_agents.model.codec import dumps, loads
from mnemo_agents.model.effect import IN_DOUBT
from mnemo_agents.model.names import CONTRACT, EFFECT
from mnemo_agents.store import locks
from mnemo_agents.store.escalations import waiting_escalations
from mnemo_agents.store.forgetting.bulk import rows_in
from mnemo_agents.store.leases import is_abandoned, lease_end
from mnemo_agents.store.schema import (
    contracts,
    cursors,
    effects,
    records,
    verdict_id_of,
    verdicts,
)
from mnemo_agents.store.session import Session

# The `number` of a cursor that has taken every event of its verdict.
ALL = 2**31 - 1


@dataclass(frozen=True, slots=True, order=True)
class Cursor:
    """A reader's place.

    Attributes:
        verdict: The position of the last verdict of which it has taken an event.
        number: That event's number within the verdict.
        start: Where the log ended when the reader began. Up to here it gets only what waited then.
    """

    verdict: int
    number: int
    start: int


def _row(session: Session, name: str) -> Row[Any] | None:
    columns = cursors.c["verdict", "number", "start", "owner", "lease_until"]
    return session.one(select(*columns).where(cursors.c.name == name))


def find(session: Session, name: str) -> Cursor | None:
    """The cursor of this name, if there is one."""
    row = _row(session, name)
    return Cursor(row.verdict, row.number, row.start) if row else None


def create(session: Session, name: str, start: int, waiting: list[int]) -> Cursor:
    """Make a reader's cursor, unless another process has just done so.

    The positions of what is `waiting` are stored, since it may be decided before it is read.
    """
    session.lock(locks.cursor, name)
    if found := find(session, name):
        return found
    row = {"name": name, "start": start, "backlog": dumps(waiting), "verdict": 0, "number": ALL}
    session.run(insert(cursors).values(row))
    return Cursor(0, ALL, start)


def backlog(session: Session, name: str, first: int) -> list[int]:
    """The positions, from `first` on, of the verdicts that waited when a reader began."""
    stored = session.scalar(select(cursors.c.backlog).where(cursors.c.name == name))
    return [position for position in loads(stored) if position >= first]


def advance(session: Session, name: str, to: Cursor) -> None:
    """Move a cursor on. It never goes back."""
    session.lock(locks.cursor, name)
    if (present := find(session, name)) and present < to:
        moving = update(cursors).where(cursors.c.name == name)
        session.run(moving.values(verdict=to.verdict, number=to.number))


def claim(session: Session, name: str, owner: str) -> bool:
    """Take the lease on a cursor. False if another living process has it."""
    session.lock(locks.cursor, name)
    row = _row(session, name)
    if row is None:
        return False
    if row.owner not in (None, owner) and not is_abandoned(row.owner, row.lease_until):
        return False
    taking = update(cursors).where(cursors.c.name == name)
    session.run(taking.values(owner=owner, lease_until=lease_end()))
    return True


def renew(session: Session, name: str, owner: str) -> None:
    """Extend the lease on a cursor, if `owner` still has it."""
    is_held = cursors.c.name == name, cursors.c.owner == owner
    session.run(update(cursors).where(*is_held).values(lease_until=lease_end()))


def release(session: Session, name: str, owner: str) -> None:
    """Give up the lease on a cursor, if `owner` still has it."""
    is_held = cursors.c.name == name, cursors.c.owner == owner
    session.run(update(cursors).where(*is_held).values(owner=None))


# The verdicts that hold events


def eventful(session: Session, first: int, last: int, most: int) -> list[Row[Any]]:
    """The rows of the first so many verdicts that may hold an event, between two positions."""
    is_about_a_doubt = exists().where(
        records.c.id == verdicts.c.id + literal_column("'.0'"),
        or_(records.c.state_before.in_(IN_DOUBT), records.c.state_after.in_(IN_DOUBT)),
    )
    may_hold_one = or_(
        verdicts.c.outcome == "escalated",
        verdicts.c.kind.in_(("approval", "contract")),
        (verdicts.c.kind == "outcome") & is_about_a_doubt,
    )
    query = select(verdicts).where(verdicts.c.position.between(first, last), may_hold_one)
    return list(session.all(query.order_by(verdicts.c.position).limit(most)))


def still_waiting(session: Session, last: int, now: datetime) -> list[int]:
    """The positions, up to `last`, of the verdicts whose event has not been answered yet."""
    ids = waiting_escalations(session, None, now)
    doubts = select(effects.c.tenant, effects.c.id).where(
        effects.c.settled_at.is_(None), effects.c.status.in_(IN_DOUBT)
    )
    for row in session.all(doubts):
        ids += _entered(session, row.tenant, f"{EFFECT}:{row.id}", IN_DOUBT)
    stuck = select(contracts.c.tenant, contracts.c.name).where(contracts.c.state == "escalated")
    for row in session.all(stuck):
        ids += _entered(session, row.tenant, f"{CONTRACT}:{row.name}", ("escalated",))

    found = rows_in(session, select(verdicts.c.position), verdicts.c.id, ids)
    return sorted(row.position for row in found if row.position <= last)


def _entered(session: Session, tenant: str, entity: str, states: tuple[str, ...]) -> list[str]:
    """The id of the last verdict that moved an entity into one of these states, in a list."""
    query = select(verdict_id_of(records.c.id).label("id")).where(
        records.c.tenant == tenant,
        records.c.entity == entity,
        records.c.state_after.in_(states),
        records.c.state_after != records.c.state_before,
    )
    return [row.id for row in session.all(query.order_by(records.c.version.desc()).limit(1))]


def at_positions(session: Session, positions: list[int]) -> list[Row[Any]]:
    """The rows of the verdicts at these positions, in order."""
    query = select(verdicts).where(verdicts.c.position.in_(positions))
    return list(session.all(query.order_by(verdicts.c.position)))

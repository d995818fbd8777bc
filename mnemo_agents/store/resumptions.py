"""Which graphs' threads have paused for a decision, and who is resuming each.

It reads and marks the rows of `approvals`. A claim changes nothing that is true, so it is not
logged. A thread is due once its escalation has `until = 0`, for as long as `look_at` is set.
"""

import time
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Row, delete, func, or_, select, text, update

from mnemo_agents.store import locks
from mnemo_agents.store.leases import is_abandoned, lease_end, next_try
from mnemo_agents.store.schema import approvals
from mnemo_agents.store.session import Session

# These repeat the conditions of the partial indexes.
_IS_DUE = text("until = 0 AND look_at IS NOT NULL")
_IS_UNUSED = text("used = 'unused'")


@dataclass(frozen=True, slots=True)
class Pause:
    """An escalation for which a graph's thread has paused.

    Attributes:
        is_async: Whether the run was async. None if an earlier release paused it.
        looks: How often the thread has been looked at, or resumed in vain, since the decision.
        was_begun: Whether someone began to resume it, and did not get to the end.
        was_saved: Whether the thread is known to have had a checkpoint in its home.
    """

    verdict_id: str
    tenant: str
    thread: str
    is_async: bool | None
    looks: int
    was_begun: bool
    was_saved: bool


@dataclass(frozen=True, slots=True)
class Home:
    """The threads of one policy that one saver keeps, in a tenant or in all."""

    policy: str
    saver: str
    tenant: str | None = None


def _is_in(home: Home, *, for_sure: bool) -> list[ColumnElement[bool]]:
    """An earlier release did not store a thread's home, so it may be any."""
    conditions = []
    for column, value in ((approvals.c.policy, home.policy), (approvals.c.saver, home.saver)):
        conditions.append(column == value if for_sure else or_(column == value, column.is_(None)))
    if home.tenant is not None:
        conditions.append(approvals.c.tenant + "" == home.tenant)
    return conditions


def _as_pause(row: Row[Any]) -> Pause:
    is_async = None if row.is_async is None else bool(row.is_async)
    was_begun = row.owner is not None
    was_saved = row.saver is not None and row.saved_by <= time.time()
    return Pause(row.verdict_id, row.tenant, row.thread, is_async, row.looks, was_begun, was_saved)


def _is_free(row: Row[Any]) -> bool:
    return row.owner is None or row.lease_until == 0 or is_abandoned(row.owner, row.lease_until)


# Threads that are due


def due_threads(session: Session, home: Home) -> list[str]:
    """The threads that may be resumed now, in the order of their escalations."""
    query = select(approvals).where(_IS_DUE, *_is_in(home, for_sure=False))
    found = sorted(session.all(query), key=lambda row: str(row.verdict_id))
    busy = {row.thread for row in found if not _is_free(row)}
    ripe = (row.thread for row in found if row.look_at <= time.time() and row.thread not in busy)
    return list(dict.fromkeys(ripe))


def claim(session: Session, home: Home, thread: str, owner: str) -> list[Pause]:
    """Take the lease on a thread, and give what it is due for. Nothing if another has it."""
    session.lock(locks.resumption, thread)
    is_its: list[Any] = [_IS_DUE, approvals.c.thread == thread, *_is_in(home, for_sure=False)]
    found = session.all(select(approvals).where(*is_its))
    if not all(row.owner == owner or _is_free(row) for row in found):
        return []
    if not any(row.look_at <= time.time() for row in found):
        return []
    claimed = approvals.c.verdict_id.in_([row.verdict_id for row in found])
    taking = update(approvals).where(*is_its, claimed)
    session.run(taking.values(owner=owner, lease_until=lease_end()))
    return [_as_pause(row) for row in found]


def _claimed(thread: str, owner: str) -> list[Any]:
    return [_IS_DUE, approvals.c.thread == thread, approvals.c.owner == owner]


def renew(session: Session, thread: str, owner: str) -> None:
    """Extend the lease on a thread, if `owner` still has it."""
    is_held = *_claimed(thread, owner), approvals.c.lease_until > 0
    session.run(update(approvals).where(*is_held).values(lease_until=lease_end()))


def postpone(
    session: Session, thread: str, owner: str, looks: int | None, *, was_begun: bool
) -> None:
    """Give up the lease on a thread. Unless `looks` is None, count one more and put the next off.

    The owner stays on a run that `was_begun`, so that the next one knows to go on with it.
    """
    session.lock(locks.resumption, thread)
    values: dict[str, object] = {"lease_until": 0.0, "owner": owner if was_begun else None}
    if looks is not None:
        values |= {"look_at": next_try(looks), "looks": looks + 1}
    session.run(update(approvals).where(*_claimed(thread, owner)).values(values))


def finish(session: Session, thread: str, owner: str, *, is_gone: bool = False) -> None:
    """Mark a thread as needing nothing more. An approval of one that `is_gone` will never run."""
    session.lock(locks.resumption, thread)
    if is_gone:
        lost = update(approvals).where(*_claimed(thread, owner), _IS_UNUSED)
        session.run(lost.values(used=None))
    marking = update(approvals).where(*_claimed(thread, owner))
    session.run(marking.values(look_at=None, owner=None, lease_until=None))


def decided(session: Session, tenant: str | None) -> list[Row[Any]]:
    """The rows of what was decided and has not run, oldest first."""
    columns = select(*approvals.c["verdict_id", "tenant", "entity", "thread"])
    found = {*session.all(columns.where(_IS_UNUSED)), *session.all(columns.where(_IS_DUE))}
    return sorted(row for row in found if tenant in (None, row.tenant))


# Threads that still wait


def lapsed(session: Session, now: datetime) -> list[str]:
    """The ids of the escalations whose time has run out, and whose expiry is not logged yet."""
    is_over = approvals.c.until > 0, approvals.c.until <= now.timestamp()
    query = select(approvals.c.verdict_id).where(*is_over).order_by(approvals.c.until)
    return [row.verdict_id for row in session.all(query)]


def some_waiting(session: Session, home: Home, now: datetime, most: int) -> list[Pause]:
    """Up to so many of the escalations that wait in a thread, chosen at random."""
    waits = approvals.c.until > now.timestamp(), approvals.c.saved_by <= time.time()
    query = select(approvals).where(*waits, *_is_in(home, for_sure=True))
    return [_as_pause(row) for row in session.all(query.order_by(func.random()).limit(most))]


def withdraw(session: Session, pause: Pause, now: datetime) -> None:
    """Stop asking about an escalation whose thread is gone, unless it has been decided since."""
    is_it = approvals.c.tenant == pause.tenant, approvals.c.verdict_id == pause.verdict_id
    if row := session.one(select(approvals).where(*is_it)):
        session.lock(locks.key, row.tenant, row.kind, row.key)
        session.run(delete(approvals).where(*is_it, approvals.c.until > now.timestamp()))

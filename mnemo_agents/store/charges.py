"""The counters of limits. Each charge has the total up to itself, so any window is two look-ups."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

from sqlalchemy import bindparam, insert, select, update

from mnemo_agents.model.conversation import Charge
from mnemo_agents.model.totals import EXACT
from mnemo_agents.store.schema import charges
from mnemo_agents.store.session import Session
from mnemo_agents.store.statements import Prepared, matching

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_END = 2**62

_COUNTER = select(charges).where(*matching(charges, "tenant", "counter"))
_UP_TO = Prepared(
    _COUNTER.where(charges.c.tick <= bindparam("tick")).order_by(charges.c.tick.desc()).limit(1)
)
_FROM = Prepared(_COUNTER.where(charges.c.tick >= bindparam("tick")))
_OF_CALL = Prepared(select(charges).where(*matching(charges, "id")))
_INSERT = Prepared(insert(charges).inline())
_SET = Prepared(
    update(charges).where(
        *(charges.c[name] == bindparam(f"of_{name}") for name in ("tenant", "counter", "tick"))
    )
)


def used(session: Session, tenant: str, counter: str, since: datetime | None) -> Decimal:
    def up_to(tick: int) -> Decimal:
        row = session.one(_UP_TO, tenant=tenant, counter=counter, tick=tick)
        return Decimal(row.running if row else 0)

    return EXACT.subtract(up_to(_END), up_to(_tick(since) + 999)) if since else up_to(_END)


def add(session: Session, tenant: str, charge: Charge, now: datetime) -> None:
    where = {"tenant": tenant, "counter": charge.counter}
    last = session.one(_UP_TO, **where, tick=_END)
    # A clock that stands still or goes back must not put a charge before an earlier one.
    tick = max(_tick(now), last.tick + 1) if last else _tick(now)
    running = EXACT.add(Decimal(last.running if last else 0), charge.amount)
    amounts = {"amount": str(charge.amount), "running": str(running), "counts": 1}
    session.run(_INSERT, **where, tick=tick, id=charge.id, **amounts)


def recount(session: Session, charge_id: str, *, counts: bool) -> None:
    """Take back the charges of a call that has failed, or restore them if it has not after all."""
    for own in session.all(_OF_CALL, id=charge_id):
        if own.counts == counts:
            continue
        where = {"of_tenant": own.tenant, "of_counter": own.counter}
        change = EXACT.multiply(Decimal(own.amount), 1 if counts else -1)
        later = session.all(_FROM, tenant=own.tenant, counter=own.counter, tick=own.tick)
        totals = [(row.tick, str(EXACT.add(Decimal(row.running), change))) for row in later]
        session.run_many(_SET, [where | {"of_tick": t, "running": total} for t, total in totals])
        session.run(_SET, **where, of_tick=own.tick, counts=int(counts))


def _tick(moment: datetime) -> int:
    """In nanoseconds, which leaves room for the charges of one microsecond."""
    return max(-_END, min((moment - _EPOCH) // timedelta(microseconds=1) * 1000, _END - 2**40))

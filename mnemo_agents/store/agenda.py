"""The index that tells watchers which contracts to look at, so that none scans them all."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import datetime
from functools import cache
from itertools import islice

from sqlalchemy import bindparam, delete, func, insert, select, update

from mnemo_agents.model.contract import Agenda
from mnemo_agents.model.names import enclosing_scopes, machine_of
from mnemo_agents.model.record import Record
from mnemo_agents.store.leases import is_abandoned, lease_end
from mnemo_agents.store.schema import contracts, signals, watches
from mnemo_agents.store.session import Session
from mnemo_agents.store.statements import Prepared, matching, numbered, one_of, upsert

_PENDING = Prepared(
    select(signals.c.record_id)
    .where(*matching(signals, "tenant", "contract"))
    .order_by(signals.c.position)
)
_OWN = (contracts.c.tenant == bindparam("of_tenant"), contracts.c.name == bindparam("contract"))
_SET = Prepared(update(contracts).where(*_OWN))
_SET_LEASED = Prepared(_SET.statement.where(contracts.c.owner == bindparam("holder")))
_LEASE = Prepared(select(contracts.c.owner, contracts.c.lease_until).where(*_OWN))
_SIGNAL = Prepared(insert(signals).inline())
_WATCH = Prepared(insert(watches).inline())
_UNWATCH = Prepared(delete(watches).where(*matching(watches, "tenant", "contract")))
_FORGET = Prepared(delete(signals).where(*matching(signals, "tenant", "contract")))
_ABSORB = Prepared(_FORGET.statement.where(*matching(signals, "record_id")))
_DUE = Prepared(
    select(contracts.c.tenant, contracts.c.name, contracts.c.owner, contracts.c.lease_until)
    .where(*matching(contracts, "policy"), contracts.c.wake_at <= bindparam("now"))
    .order_by(contracts.c.urgency, contracts.c.wake_at)
    .limit(bindparam("most"))
)
_DUE_IN = Prepared(_DUE.statement.where(*matching(contracts, "tenant")))


@cache
def _watchers_of(count: int) -> Prepared:
    query = select(watches.c.subject, watches.c.contract)
    return Prepared(query.where(*matching(watches, "tenant"), one_of(watches.c.subject, count)))


def chunks(names: Iterable[str]) -> Iterator[list[str]]:
    """Few enough at a time for an IN list."""
    rest = iter(names)
    while chunk := list(islice(rest, 512)):
        yield chunk


def watchers(session: Session, tenant: str, entities: Collection[str]) -> dict[str, set[str]]:
    """The contracts that watch each entity, by its name, a path above it or its machine."""
    subjects = {name: [name, machine_of(name), *enclosing_scopes(name)] for name in entities}
    found: dict[str, set[str]] = {}
    for chunk in chunks({subject for names in subjects.values() for subject in names}):
        items = numbered(chunk)
        for row in session.all(_watchers_of(len(items)), tenant=tenant, **items):
            found.setdefault(row.subject, set()).add(row.contract)
    if not found:
        return {}
    return {name: {c for s in names for c in found.get(s, ())} for name, names in subjects.items()}


def pending(session: Session, tenant: str, contract: str) -> list[str]:
    return [row.record_id for row in session.all(_PENDING, tenant=tenant, contract=contract)]


def signal(session: Session, tenant: str, news: Sequence[Record], quiet: str | None) -> None:
    """Make the records pending for their watchers, in the commit that writes them."""
    watching = watchers(session, tenant, {record.entity for record in news})
    rows = [
        {"tenant": tenant, "contract": name, "record_id": record.id, "position": record.position}
        for record in news
        for name in watching.get(record.entity, ())
        if name != quiet
    ]
    session.run_many(_SIGNAL, rows)
    names = sorted({str(row["contract"]) for row in rows})
    session.run_many(_SET, [{"of_tenant": tenant, "contract": n, "wake_at": 0.0} for n in names])


def reschedule(session: Session, agenda: Agenda) -> None:
    contract = agenda.contract
    own = {"tenant": contract.tenant, "contract": contract.name}
    session.run(
        upsert(contracts, session.dialect, keep=("owner", "lease_until")),
        tenant=contract.tenant,
        name=contract.name,
        policy=contract.policy,
        state=contract.state,
        signature=contract.signature,
        urgency=-contract.priority,
        wake_at=agenda.wake_at and agenda.wake_at.timestamp(),
    )
    if agenda.subjects is not None:
        session.run(_UNWATCH, **own)
        session.run_many(_WATCH, [own | {"subject": name} for name in agenda.subjects])
    if not contract.is_open:
        session.run(_FORGET, **own)
    session.run_many(_ABSORB, [own | {"record_id": name} for name in agenda.absorbed])


def due(
    session: Session, policy: str, now: datetime, tenant: str | None, most: int
) -> list[tuple[str, str]]:
    """Tenants and names, highest priority first, less those whose continuation is running."""
    values = {"policy": policy, "now": now.timestamp(), "most": most}
    found = (
        session.all(_DUE, **values)
        if tenant is None
        else session.all(_DUE_IN, **values, tenant=tenant)
    )
    return [
        (r.tenant, r.name) for r in found if not r.owner or is_abandoned(r.owner, r.lease_until)
    ]


def claim(session: Session, tenant: str, contract: str, owner: str) -> bool:
    """A lease spares two workers the same continuation. Admission does not rely on it."""
    row = session.one(_LEASE, of_tenant=tenant, contract=contract)
    if row is None or (row.owner and not is_abandoned(row.owner, row.lease_until)):
        return False
    session.run(_SET, of_tenant=tenant, contract=contract, owner=owner, lease_until=lease_end())
    return True


def renew(session: Session, tenant: str, contract: str, owner: str) -> None:
    where = {"of_tenant": tenant, "contract": contract, "holder": owner}
    session.run(_SET_LEASED, **where, lease_until=lease_end())


def release(session: Session, tenant: str, contract: str, owner: str) -> None:
    session.run(_SET_LEASED, of_tenant=tenant, contract=contract, holder=owner, owner=None)


def next_wake(session: Session, policy: str, tenant: str | None) -> float | None:
    query = select(func.min(contracts.c.wake_at)).where(contracts.c.wake_at.is_not(None))
    only = {} if tenant is None else {"tenant": tenant}
    found: float | None = session.scalar(query.filter_by(policy=policy, **only))
    return found

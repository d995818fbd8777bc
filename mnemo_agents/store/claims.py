"""Who may run a staged effect now. A claim changes nothing that is true, so it is not logged."""

import time
from dataclasses import replace
from typing import Any

from sqlalchemy import Row, bindparam, exists, select, update

from mnemo_agents.model.effect import Effect
from mnemo_agents.store import rows
from mnemo_agents.store.leases import is_abandoned, lease_end, next_try
from mnemo_agents.store.reader import EFFECT_COLUMNS
from mnemo_agents.store.schema import effects
from mnemo_agents.store.session import Session
from mnemo_agents.store.statements import Prepared, matching

_SET_EFFECT = Prepared(update(effects).where(effects.c.id == bindparam("effect_id")))
_SET_RUNNING_EFFECT = Prepared(
    _SET_EFFECT.statement.where(
        effects.c.owner == bindparam("holder"), effects.c.status == "running"
    )
)
_SET_LEASED_EFFECT = Prepared(
    _SET_EFFECT.statement.where(effects.c.owner == bindparam("holder"), effects.c.lease_until > 0)
)
_EFFECT = Prepared(select(*EFFECT_COLUMNS).where(*matching(effects, "id")))
_earlier = effects.alias("earlier")
_DUE = Prepared(
    select(*EFFECT_COLUMNS).where(
        effects.c.settled_at.is_(None),
        effects.c.status != "paused",
        effects.c.status != "dead",
        effects.c.not_before <= bindparam("now"),
        *matching(effects, "policy"),
        ~exists().where(_earlier.c.id == effects.c.after_id, _earlier.c.settled_at.is_(None)),
    )
)
# The tenant is compared in a way that no index serves, so only the unsettled are scanned.
_DUE_IN = Prepared(_DUE.statement.where(effects.c.tenant + "" == bindparam("tenant")))


def take(session: Session, effect: Effect, owner: str) -> Effect:
    """Claim an effect that was read in this same transaction."""
    # Resuming a paused tool continues its attempt, so its failure is still definite.
    attempts = effect.attempts + (effect.status != "paused")
    claim = {"status": "running", "owner": owner, "lease_until": lease_end(), "attempts": attempts}
    session.run(_SET_EFFECT, effect_id=effect.id, **claim)
    return replace(effect, status="running", attempts=attempts)


def renew_effect(session: Session, effect_id: str, owner: str) -> None:
    session.run(_SET_LEASED_EFFECT, effect_id=effect_id, holder=owner, lease_until=lease_end())


def due_effects(session: Session, policy: str, tenant: str | None) -> list[tuple[Effect, int]]:
    """The effects that a worker may act on now, oldest first, with how often each was checked."""
    query, only = (_DUE, {}) if tenant is None else (_DUE_IN, {"tenant": tenant})
    found = sorted(
        session.all(query, policy=policy, now=time.time(), **only), key=lambda row: row.staged_at
    )
    return [(rows.to_effect(row), row.checks) for row in found if _is_free(row)]


def is_due(session: Session, effect: Effect, checks: int) -> bool:
    """Whether no other worker has acted on the effect since it was found due."""
    row = session.one(_EFFECT, id=effect.id)
    return bool(row and _is_free(row) and row.checks == checks and rows.to_effect(row) == effect)


def postpone(session: Session, effect_id: str, checks: int) -> None:
    session.run(_SET_EFFECT, effect_id=effect_id, checks=checks + 1, not_before=next_try(checks))


def _is_free(row: Row[Any]) -> bool:
    return row.owner is None or is_abandoned(row.owner, row.lease_until)


def pause(session: Session, effect_id: str, owner: str, attempts: int) -> None:
    session.run(
        _SET_RUNNING_EFFECT, effect_id=effect_id, holder=owner, status="paused", attempts=attempts
    )


def is_marked_running(session: Session, effect_id: str) -> bool:
    row = session.one(_EFFECT, id=effect_id)
    return row is not None and row.status == "running"

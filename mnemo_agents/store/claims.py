"""Who may run a staged effect now. A claim changes nothing that is true, so it is not logged."""

from collections.abc import Mapping
from dataclasses import replace

from sqlalchemy import bindparam, update

from mnemo_agents.model.effect import Effect
from mnemo_agents.store.database import Session
from mnemo_agents.store.leases import lease_end
from mnemo_agents.store.schema import effects

_SET = update(effects).where(effects.c.id == bindparam("effect_id"))
_SET_OWN = _SET.where(effects.c.owner == bindparam("holder"), effects.c.status == "running")


def take(session: Session, effect: Effect, owner: str) -> Effect:
    """Claim an effect that was read in this same transaction."""
    # Resuming a paused tool continues its attempt, so its failure is still definite.
    attempts = effect.attempts + (effect.status != "paused")
    claim = {"status": "running", "owner": owner, "lease_until": lease_end(), "attempts": attempts}
    session.run(_SET, effect_id=effect.id, **claim)
    return replace(effect, status="running", attempts=attempts)


def renew(session: Session, owners: Mapping[str, str]) -> None:
    end = lease_end()
    claims = [{"effect_id": i, "holder": owner, "lease_until": end} for i, owner in owners.items()]
    session.run_many(_SET_OWN, claims)


def pause(session: Session, effect_id: str, owner: str, attempts: int) -> None:
    session.run(_SET_OWN, effect_id=effect_id, holder=owner, status="paused", attempts=attempts)

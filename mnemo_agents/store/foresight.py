"""Says what a transaction will lock and read, so that PostgreSQL can do that in one round trip.

None of it is needed for a right answer. What is left out here is locked when it is read.
"""

from dataclasses import dataclass

from mnemo_agents.model.effect import Effect
from mnemo_agents.model.names import EFFECT, GATE_PREFIX, machine_of
from mnemo_agents.model.verdict import VerdictKind
from mnemo_agents.store import locks
from mnemo_agents.store.reader import Reader, effect_holds, halts, owned_effect
from mnemo_agents.store.session import Session


@dataclass(frozen=True, slots=True, kw_only=True)
class Footprint:
    """What a request will touch, as far as can be told before it is judged.

    Attributes:
        sort: Names the requests that are judged alike, such as the calls of one tool.
        writes: The entities that it would change.
        holds: The scopes that it would check, and hold if it has a tool to run.
        checks: The scopes that it would only check.
        reads_thread: Whether a rule reads what its thread has done.
    """

    tenant: str
    kind: VerdictKind
    sort: str
    key: str | None
    writes: tuple[str, ...]
    reads: tuple[str, ...]
    holds: tuple[str, ...]
    checks: tuple[str, ...]
    runs_tools: bool
    business_keys: tuple[str, ...]
    thread: str | None
    reads_thread: bool
    may_be_halted: bool


def of_request(session: Session, footprint: Footprint) -> None:
    """Lock and fetch what the admission of a request will read."""
    tenant, thread = footprint.tenant, footprint.thread

    def plan() -> None:
        reader = Reader(session, tenant)
        if footprint.key is not None:
            reader.admission(footprint.kind, footprint.key)
            reader.escalations(footprint.kind, footprint.key)
            reader.tombstones.has_request(footprint.kind, footprint.key)
        if footprint.may_be_halted:
            halts(session)
        for entity in footprint.writes:
            _of_write(reader, entity)
        for entity in footprint.reads:
            reader.projection(entity)
        reader.holds_overlapping([*footprint.holds, *footprint.checks])
        reader.holds_overlapping(footprint.reads)
        if footprint.runs_tools:
            for scope in footprint.holds:
                session.lock(locks.holds_write, tenant, scope)
        for business_key in footprint.business_keys:
            reader.key_holder(business_key)
        if thread is not None:
            session.lock(locks.thread, thread, footprint.reads_thread)
            for entity in (*footprint.writes, *footprint.reads):
                if not entity.startswith(GATE_PREFIX):
                    reader.sighting(thread, entity)
        reader.watchers(footprint.writes)

    session.foresee(plan, (tenant, footprint.kind, footprint.sort))


def of_outcome(session: Session, effect: Effect) -> None:
    """Lock and fetch what the report of an effect's success will read."""

    def plan() -> None:
        reader = Reader(session, effect.tenant)
        owned_effect(session, effect.id)
        effect_holds(session, effect.id)
        session.lock(locks.holds_release, effect.tenant, effect.entity)
        if effect.thread is not None:
            session.lock(locks.thread, effect.thread, False)
        _of_write(reader, f"{EFFECT}:{effect.id}")
        reader.watchers([f"{EFFECT}:{effect.id}"])

    session.foresee(plan)


def _of_write(reader: Reader, entity: str) -> None:
    reader.session.lock(locks.entity_write, reader.tenant, entity)
    reader.projection(entity)
    if not entity.startswith(GATE_PREFIX):
        reader.shapes(machine_of(entity))

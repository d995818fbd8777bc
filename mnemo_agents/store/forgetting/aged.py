"""Finds the old verdicts that nothing needs any more, a batch at a time. It changes nothing."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import get_args

from sqlalchemy import ColumnElement, select

from mnemo_agents.model.codec import loads
from mnemo_agents.model.contract import CLOSED, Contract, State
from mnemo_agents.model.names import CONTRACT, EFFECT, RESTORE_POINT, enclosing_scopes, machine_of
from mnemo_agents.store import rows, totals
from mnemo_agents.store.forgetting import bulk, remains
from mnemo_agents.store.forgetting.bulk import StoredRow, of_tenant, rows_in
from mnemo_agents.store.schema import charges, dependencies, effects, entities, records, verdicts
from mnemo_agents.store.session import Session

# They explain the verdicts and the blanks that stay.
_NEVER_PRUNED = ("governance", "erasure")
_OPEN = [state for state in get_args(State) if state not in CLOSED]


@dataclass(slots=True)
class OpenContracts:
    """One tenant's open contracts: their names, and the entities and the records that they need."""

    names: set[str] = field(default_factory=set)
    subjects: set[str] = field(default_factory=set)
    record_ids: set[str] = field(default_factory=set)


@dataclass(slots=True)
class Walk:
    """One pass over the log, from its oldest verdict.

    Attributes:
        before: The time before which history goes.
        charges_before: The time before which no limit's window reaches.
        after: The position of the last verdict that has been looked at.
        assumed_gone: For a dry run, the ids of the verdicts that it would have dropped so far.
        open_contracts: By tenant. One that is opened during the pass has only new records.
    """

    now: datetime
    before: datetime
    charges_before: datetime
    after: int = 0
    assumed_gone: set[str] = field(default_factory=set)
    open_contracts: dict[str, OpenContracts] = field(default_factory=dict)


@dataclass(slots=True)
class Aged:
    """The verdicts of one tenant that a batch will drop, with the rows that belong to them."""

    tenant: str
    verdicts: list[StoredRow] = field(default_factory=list)
    records: list[StoredRow] = field(default_factory=list)
    effects: dict[str, StoredRow] = field(default_factory=dict)
    charges: list[StoredRow] = field(default_factory=list)
    escalations: list[StoredRow] = field(default_factory=list)


@dataclass(slots=True)
class Batch:
    """What may go of some verdicts in a row. `end` is None if the pass has nothing left to do."""

    end: int | None
    is_full: bool
    by_tenant: list[Aged] = field(default_factory=list)
    kept: int = 0


def next_batch(session: Session, walk: Walk, size: int) -> Batch:
    """Look at the next so many verdicts."""
    query = select(verdicts).where(verdicts.c.position > walk.after)
    found = session.all(query.order_by(verdicts.c.position).limit(size))
    written = defaultdict(list)
    for record in bulk.records_of(session, (row.id for row in found if row.record_count)):
        written[bulk.verdict_id(record.id)].append(record)

    old = defaultdict(list)
    for row in found:
        time = row.time or written[row.id][0].time
        if datetime.fromisoformat(time) < walk.before:
            old[row.tenant].append(row)

    # Clocks differ, so one newer verdict does not end the pass. A whole batch of them does.
    batch = Batch(found[-1].position if old else None, is_full=len(found) == size)
    for tenant, candidates in old.items():
        candidates = [row for row in candidates if row.kind not in _NEVER_PRUNED]
        aged = _Needs(session, tenant, walk, candidates, written).unneeded()
        batch.kept += len(candidates) - len(aged.verdicts)
        if aged.verdicts:
            batch.by_tenant.append(aged)
    return batch


class _Needs:
    """All that may still need some of one tenant's old verdicts, fetched together."""

    def __init__(
        self,
        session: Session,
        tenant: str,
        walk: Walk,
        candidates: Sequence[StoredRow],
        written: dict[str, list[StoredRow]],
    ) -> None:
        self._session = session
        self._tenant = tenant
        self._walk = walk
        self._candidates = candidates
        self._written = written

        own = [record for row in candidates for record in written[row.id]]
        ids = [record.id for record in own]
        reported = [_effect_reported(record) or "" for record in own]
        query = select(*effects.c["id", "status", "settled_at"])
        self._effects = {
            row.id: row for row in rows_in(session, query, effects.c.id, ids + reported)
        }
        self._escalations = remains.escalations_of(session, tenant, candidates)
        self._contracts = self._open_contracts()

        by_id = {name: row.id for row in candidates for name in self._charge_ids(row)}
        self._charges = defaultdict(list)
        for charge in rows_in(session, select(charges), charges.c.id, by_id):
            if charge.tenant == tenant:
                self._charges[by_id[charge.id]].append(charge)

        self._needed_records = {
            *self._lately_settled(),
            *self._awaited(),
            *self._depended_on(ids),
        }
        self._needed_verdicts = set(self._in_question())

    def unneeded(self) -> Aged:
        """The candidates that may go, oldest first."""
        aged = Aged(self._tenant)
        gone: set[str] = set()
        for row in self._candidates:
            if self._is_needed(row, gone):
                continue
            gone.add(row.id)
            aged.verdicts.append(row)
            aged.records += self._written[row.id]
            aged.charges += self._charges[row.id]
        aged.effects = {r.id: self._effects[r.id] for r in aged.records if r.id in self._effects}
        aged.escalations = [row for row in self._escalations if row.verdict_id in gone]
        return aged

    def _is_needed(self, verdict: StoredRow, gone: Collection[str]) -> bool:
        if verdict.id in self._needed_verdicts:
            return True
        window_start = totals.tick_of(self._walk.charges_before)
        if any(charge.tick >= window_start for charge in self._charges[verdict.id]):
            return True

        def stays(verdict_id: str) -> bool:
            return verdict_id not in gone and verdict_id not in self._walk.assumed_gone

        for record in self._written[verdict.id]:
            if record.id in self._needed_records or self._is_under_contract(record):
                return True
            # An outcome goes with its effect, and a decision with its escalation.
            effect_id = _effect_reported(record)
            if effect_id in self._effects and stays(bulk.verdict_id(effect_id or "")):
                return True
            if record.kind == "approval" and any(map(stays, self._escalated_by(record))):
                return True
        return False

    def _escalated_by(self, decision: StoredRow) -> list[str]:
        """The id of the verdict that a person's decision answers, if that is still stored."""
        named = [
            value for name, value in loads(decision.data).items() if name not in ("by", "message")
        ]
        return [
            row.id for row in rows_in(self._session, select(verdicts.c.id), verdicts.c.id, named)
        ]

    def _is_under_contract(self, record: StoredRow) -> bool:
        """Whether an open contract cites a record, or is its entity, watches it or repairs it."""
        entity, contracts = record.entity, self._contracts
        names = entity, machine_of(entity), *enclosing_scopes(entity)
        return record.id in contracts.record_ids or not contracts.subjects.isdisjoint(names)

    def _lately_settled(self) -> Iterator[str]:
        """The effects that are unsettled, or whose outcome is not old yet."""
        positions = [row.settled_at for row in self._effects.values() if row.settled_at]
        query = select(records.c.position).where(self._is_recent())
        recent = {
            row.position for row in rows_in(self._session, query, records.c.position, positions)
        }
        for effect in self._effects.values():
            if effect.settled_at is None or effect.settled_at in recent:
                yield effect.id

    def _awaited(self) -> Iterator[str]:
        """The records that an unsettled effect undoes, or comes after."""
        query = select(effects.c.undoes, effects.c.after_id).where(effects.c.settled_at.is_(None))
        for row in self._session.all(query):
            yield from filter(None, row)

    def _depended_on(self, record_ids: Sequence[str]) -> Iterator[str]:
        """Those of these records on which a recent one depends."""
        query = select(dependencies.c.record_id).distinct().where(self._is_recent())
        query = query.join(records, records.c.id == dependencies.c.dependent_id)
        for row in rows_in(self._session, query, dependencies.c.record_id, record_ids):
            yield row.record_id

    def _in_question(self) -> Iterator[str]:
        """The escalations that wait or were lately decided, and the remedies of open contracts."""
        decided = (row.entity for row in self._escalations if row.until == 0)
        query = of_tenant(records, self._tenant).where(self._is_recent())
        lately = {row.entity for row in rows_in(self._session, query, records.c.entity, decided)}
        for row in self._escalations:
            if row.until > self._walk.now.timestamp() or row.entity in lately:
                yield row.verdict_id

        for row in self._candidates:
            proposal = loads(row.proposal) if row.kind == "remedy" else None
            if isinstance(proposal, dict) and proposal.get("proposer") in self._contracts.names:
                yield row.id

    def _open_contracts(self) -> OpenContracts:
        known = self._walk.open_contracts
        if self._tenant not in known:
            is_open = entities.c.machine == CONTRACT, entities.c.state.in_(_OPEN)
            needs = OpenContracts()
            for row in self._session.all(of_tenant(entities, self._tenant).where(*is_open)):
                contract = Contract.of(rows.to_projection(row).entity, self._tenant)
                needs.names.add(contract.name)
                needs.subjects.update([contract.entity], contract.watches, contract.scope)
                needs.record_ids.update(contract.evidence, contract.carriers)
                if contract.restore_point:
                    needs.subjects.add(f"{RESTORE_POINT}:{contract.restore_point}")
            known[self._tenant] = needs
        return known[self._tenant]

    def _charge_ids(self, verdict: StoredRow) -> list[str]:
        if verdict.kind == "call" and verdict.outcome == "admitted" and not verdict.record_count:
            return [self._session.pseudonyms.key("call", verdict.key)]
        return [record.id for record in self._written[verdict.id]]

    def _is_recent(self) -> ColumnElement[bool]:
        return records.c.time >= rows.time_text(self._walk.before)


def _effect_reported(record: StoredRow) -> str | None:
    """The id of the effect whose outcome a record is, if it is one."""
    return record.entity.partition(":")[2] if machine_of(record.entity) == EFFECT else None

"""The reads that admission makes. Each is an index look-up, whatever the size of the log."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cache
from itertools import groupby
from typing import Any

from sqlalchemy import (
    ColumnElement,
    CompoundSelect,
    Row,
    Table,
    bindparam,
    exists,
    func,
    literal_column,
    select,
    union_all,
)

from mnemo_agents.model.approval import Escalation
from mnemo_agents.model.call import Origin
from mnemo_agents.model.contract import Contract, contract_entity
from mnemo_agents.model.conversation import Sighting, Snapshot
from mnemo_agents.model.data import ERASED, NO_DATA
from mnemo_agents.model.effect import Effect, Hold
from mnemo_agents.model.entity import Entity, Shape, Total
from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.halt import SWITCH, Halt, halts_in
from mnemo_agents.model.names import EFFECT, GATE_PREFIX, GATE_TENANT, enclosing_scopes, machine_of
from mnemo_agents.model.record import Projection, Record
from mnemo_agents.model.secrets import Trace
from mnemo_agents.model.verdict import Verdict, VerdictKind
from mnemo_agents.store import agenda, escalations, locks, rows, schema, threads, totals
from mnemo_agents.store.escalations import EscalatedCall
from mnemo_agents.store.schema import (
    EFFECT_COLUMNS,
    IS_ADMITTED,
    business_keys,
    dependencies,
    effects,
    entities,
    holds,
    mentions,
    records,
    sightings,
    verdicts,
    withdrawals,
)
from mnemo_agents.store.session import (
    Prepared,
    Race,
    Session,
    chunks,
    matching,
    numbered,
    one_of,
)
from mnemo_agents.store.threads import LoggedCall, Notes
from mnemo_agents.store.tombstones import Tombstones
from mnemo_agents.store.totals import Totals


def _from(column: ColumnElement[str]) -> ColumnElement[bool]:
    """The condition that a column is in the range from the parameter `low` up to `high`."""
    return (column >= bindparam("low")) & (column < bindparam("high"))


# For more scopes than this, it is cheaper to read all of the tenant's holds.
_MANY_SCOPES = 50

_ENTITY = Prepared(select(entities).where(*matching(entities, "tenant", "entity")))
_MACHINE = Prepared(
    select(entities).where(*matching(entities, "tenant", "machine"), entities.c.effective > 0)
)
_MACHINE_IN = Prepared(_MACHINE.statement.where(*matching(entities, "state")))
_RECORD = Prepared(select(records).where(*matching(records, "id")))
_RECORD_AT = Prepared(select(records).where(*matching(records, "tenant", "entity", "version")))
_CHAIN = Prepared(
    select(records).where(*matching(records, "tenant", "entity")).order_by(records.c.version)
)
_CHAINS_FROM = Prepared(
    select(records)
    .where(*matching(records, "tenant"), _from(records.c.entity))
    .order_by(records.c.entity, records.c.version)
)
_RECORDS_FROM = Prepared(select(records).where(_from(records.c.id)))
_EFFECTIVE = Prepared(
    select(records.c.tenant).where(
        *matching(records, "id"), ~exists().where(withdrawals.c.record_id == records.c.id)
    )
)
_EVENT = Prepared(
    select(records.c.verdict_id).where(*matching(records, "tenant", "event_id", "entity"))
)
_EVENT_RECORDS = Prepared(select(records.c.id).where(*matching(records, "tenant", "event_id")))
_VERDICT = Prepared(select(verdicts).where(*matching(verdicts, "id")))
_ADMISSION = Prepared(
    select(verdicts).where(*matching(verdicts, "tenant", "kind", "key"), IS_ADMITTED)
)
_CALLS_FROM = Prepared(
    select(verdicts)
    .where(*matching(verdicts, "tenant", "kind"), _from(verdicts.c.key), IS_ADMITTED)
    .order_by(verdicts.c.key)
)
_DEPENDENTS = Prepared(
    select(dependencies.c.dependent_id)
    .where(*matching(dependencies, "record_id"))
    .order_by(dependencies.c.dependent_id)
    .limit(bindparam("most"))
)
_GROUP = Prepared(
    select(records).where(
        *matching(records, "tenant", "group_id"),
        records.c.kind == "transition",
        ~exists().where(withdrawals.c.record_id == records.c.id),
    )
)
# The tenant is compared in a way that no index serves, so the scan starts at the position.
_AFTER = Prepared(
    select(records).where(
        records.c.position > bindparam("position"), records.c.tenant + "" == bindparam("tenant")
    )
)
_KEY = Prepared(select(business_keys.c.record_id).where(*matching(business_keys, "tenant", "key")))
_HOLDS = Prepared(select(holds.c.scope, holds.c.effect_id).where(*matching(holds, "tenant")))
_HOLDS_FROM = Prepared(_HOLDS.statement.where(_from(holds.c.scope)))
_HOLDS_ON = Prepared(_HOLDS.statement.where(*matching(holds, "scope")))
_EFFECT = Prepared(select(*EFFECT_COLUMNS).where(*matching(effects, "id")))
# The same read without the effect's lock, which must not be mistaken for one with it.
_HELD_EFFECT = Prepared(_EFFECT.statement)
_SCOPES = Prepared(select(*effects.c["tenant", "entity", "scopes"]).where(*matching(effects, "id")))
_OWNER = Prepared(select(effects.c.owner).where(*matching(effects, "id")))
_OUTPUT = Prepared(select(effects.c.output, effects.c.result).where(*matching(effects, "id")))
_ENTITY_EFFECTS = exists().where(*matching(effects, "tenant", "entity"))
_EFFECT_SINCE = Prepared(
    select(
        _ENTITY_EFFECTS.where(effects.c.settled_at.is_(None))
        | _ENTITY_EFFECTS.where(effects.c.settled_at > bindparam("position"))
    )
)
_SIGHTING = Prepared(select(sightings).where(*matching(sightings, "tenant", "thread", "entity")))
_WITHDRAWN_BY = Prepared(select(withdrawals.c.by_id).where(*matching(withdrawals, "record_id")))
_SINCE = select(verdicts).where(verdicts.c.position > bindparam("after"))
_CALLS_SINCE = Prepared(
    _SINCE.where(*matching(verdicts, "thread", "tenant"), verdicts.c.kind == "call")
)
_MENTIONS = select(mentions.c.verdict_id).where(
    *matching(mentions, "tenant"), mentions.c.name == bindparam("thread")
)
_PLANS_SINCE = Prepared(
    _SINCE.where(
        verdicts.c.id.in_(_MENTIONS.where(mentions.c.kind == "thread")),
        verdicts.c.kind == "proposal",
    )
)
_UNDOES = Prepared(_MENTIONS.where(mentions.c.kind == "undoes").order_by(mentions.c.verdict_id))
_HAS_THREAD = Prepared(
    select(
        exists().where(*matching(verdicts, "thread", "tenant"))
        | _MENTIONS.where(mentions.c.kind == "thread").exists()
    )
)
_LAST_VERDICT = Prepared(select(func.max(verdicts.c.position)))
_POSITION = Prepared(select(func.max(records.c.position)))
_LATEST_TOOLS = Prepared(
    select(*verdicts.c["tenant", "tool"])
    .order_by(verdicts.c.position.desc())
    .limit(bindparam("most"))
)


@cache
def _dependents_of(count: int) -> Prepared:
    """A query for the entities that depend on any of so many entities."""
    query = select(dependencies.c.dependent).distinct()
    return Prepared(
        query.where(*matching(dependencies, "tenant"), one_of(dependencies.c.entity, count))
    )


def with_key(key: str) -> CompoundSelect[Any]:
    """The positions of a key's verdicts, from the two indexes that have keys."""
    found = select(verdicts.c.position).where(verdicts.c.key == key)
    refused = verdicts.c.outcome != literal_column("'admitted'")
    return union_all(found.where(IS_ADMITTED), found.where(refused))


def last_position(session: Session) -> int:
    """The highest position that this transaction sees. An earlier record may yet commit."""
    return int(session.scalar(_POSITION) or 0)


def last_verdict_position(session: Session) -> int:
    """The highest position of a verdict so far. That of any later call will be higher."""
    return int(session.scalar(_LAST_VERDICT) or 0)


def latest_tools(session: Session, most: int) -> set[tuple[str, str | None]]:
    """The tenant and the tool, if any, of each of the `most` latest verdicts."""
    return {(row.tenant, row.tool) for row in session.all(_LATEST_TOOLS, most=most)}


def halts(session: Session) -> list[Halt]:
    """The halts in force. No other is committed until this transaction has ended."""
    session.lock(locks.entity_read, GATE_TENANT, SWITCH)
    row = session.one(_ENTITY, tenant=GATE_TENANT, entity=SWITCH)
    return halts_in(rows.to_projection(row).entity if row else None)


def record_by_id(session: Session, record_id: str) -> Record | None:
    """The record with this id, in any tenant."""
    row = session.one(_RECORD, id=record_id)
    return rows.to_record(row) if row else None


def effect_by_id(session: Session, effect_id: str) -> Effect | None:
    """The effect with this id, in any tenant."""
    row = session.one(_EFFECT, id=effect_id)
    return rows.to_effect(row) if row else None


def owned_effect(session: Session, effect_id: str) -> tuple[Effect, str | None] | None:
    """The effect, and the run that has claimed it last."""
    session.lock(locks.effect, effect_id)
    row = session.one(_EFFECT, id=effect_id)
    return (rows.to_effect(row), row.owner) if row else None


def effect_holds(session: Session, effect_id: str) -> list[dict[str, str]]:
    """The rows of `holds` that an effect has while it is unsettled."""
    return [
        {"tenant": row.tenant, "scope": scope, "effect_id": effect_id}
        for row in session.all(_SCOPES, id=effect_id)
        for scope in rows.to_scopes(row)
    ]


def effect_output(session: Session, effect_id: str) -> Any:
    """What was kept of a tool's whole output, if anything was."""
    row = session.one(_OUTPUT, id=effect_id)
    return rows.to_output(row) if row else None


def verdict_by_id(session: Session, verdict_id: str) -> tuple[Verdict, str] | None:
    """The verdict, and the digest of what it judged."""
    row = session.one(_VERDICT, id=verdict_id)
    return (verdict_of(session, row), row.digest) if row else None


def verdict_of(session: Session, row: Row[Any]) -> Verdict:
    """Make a verdict from its row, and read its records."""
    written = _records_of(session, row.id) if row.record_count else []
    return rows.to_verdict(row._mapping, written)


def _records_of(session: Session, verdict_id: str) -> list[Record]:
    # A record's id is its verdict's, a dot and a number, and "/" is the character after the dot.
    found = session.all(_RECORDS_FROM, low=verdict_id + ".", high=verdict_id + "/")
    return [rows.to_record(row) for row in found]


class Reader(Notes):
    """One tenant's committed state, inside one transaction.

    It is the `Source` that admission reads. It also keeps what the writer needs of those reads.
    """

    def __init__(self, session: Session, tenant: str) -> None:
        self.session = session
        self.tenant = tenant
        self.pseudonyms = session.pseudonyms
        self.tombstones = Tombstones(session, tenant)
        # The entities that were read by their names, and are stored under their pseudonyms.
        self.found_erased: set[str] = set()
        # The hash at the end of each chain that was read, for the next record to link to.
        self.heads: dict[str, str] = {}
        # Each entity as it was read, for the writer to see what has changed.
        self.before: dict[str, Entity | None] = {}
        # The totals that had to be worked out in full, for the writer to keep from now on.
        self.tallied: dict[tuple[str, Shape], Totals] = {}
        # The limits' counters that are ahead of the clock, for the writer to mark.
        self.counters_ahead: set[str] = set()
        self._shapes: dict[str, list[Shape]] = {}

    def uses(self, table: Table) -> bool:
        """Whether the tenant may have any row in a side table."""
        if self.session.takes_locks:
            return True  # no lock guards this answer, and the real read costs no round trip
        return self.session.has_rows(table, self.tenant)

    @property
    def has_forgotten(self) -> bool:
        """Whether anything of the tenant has been erased or pruned."""
        return self.tombstones.any()

    def projection(self, entity: str) -> Projection | None:
        """An entity's effective state, or None if it has no record."""
        self.session.lock(locks.entity_read, self.tenant, entity)
        if machine_of(entity) == EFFECT:
            return self._outcomes(entity)
        row = self.session.one(_ENTITY, tenant=self.tenant, entity=entity)
        if row is None and (pseudonym := self._pseudonym_of(entity)):
            row = self.session.one(_ENTITY, tenant=self.tenant, entity=pseudonym)
            if row is not None:
                self.found_erased.add(entity)
                row = row._replace(entity=entity)
        self.heads[entity] = row.hash if row else ""
        found = rows.to_projection(row) if row else None
        self.before[entity] = found.entity if found else None
        return found

    def projections(self, machine: str, states: Collection[str] | None) -> list[Projection]:
        """A machine's entities that exist: all of them, or those in one of `states`."""
        self.session.lock(locks.search, self.tenant, machine)
        if machine == EFFECT:
            return self._all_outcomes(states)
        found: list[Row[Any]] = []
        if states is None:
            found += self.session.all(_MACHINE, tenant=self.tenant, machine=machine)
        else:
            for state in states:
                found += self.session.all(
                    _MACHINE_IN, tenant=self.tenant, machine=machine, state=state
                )
        return [rows.to_projection(row) for row in found]

    def record(self, record_id: str) -> Record | None:
        """The record with this id, if it is this tenant's."""
        record = record_by_id(self.session, record_id)
        return record if record and record.tenant == self.tenant else None

    def record_at(self, entity: str, version: int) -> Record:
        """One version in an entity's chain, which must exist."""
        record = self.kept_record_at(entity, version)
        if record is None:
            raise StoreError(f"Version {version} of {entity} is missing. Run `mnemo verify`.")
        return record

    def kept_record_at(self, entity: str, version: int) -> Record | None:
        """One version in an entity's chain, unless it has been pruned."""
        row = self.session.one(_RECORD_AT, tenant=self.tenant, entity=entity, version=version)
        if row is None and (pseudonym := self._pseudonym_of(entity)):
            row = self.session.one(
                _RECORD_AT, tenant=self.tenant, entity=pseudonym, version=version
            )
        return rows.to_record(row) if row else None

    def is_forgotten(self, record: Record) -> bool:
        """Whether a record is erased, or is all that pruning has left of its verdict."""
        # One that has no position is not stored yet.
        if record.erased or not (record.position and self.has_forgotten):
            return record.erased
        return self.session.one(_VERDICT, id=record.verdict_id) is None

    def is_effective(self, record_id: str) -> bool:
        """Whether the record is this tenant's, and has not been withdrawn."""
        self.session.lock(locks.record, record_id, False)
        return bool(self.session.scalar(_EFFECTIVE, id=record_id) == self.tenant)

    def admission(self, kind: VerdictKind, key: str) -> tuple[Verdict, str] | None:
        """The verdict that admitted a key, and the digest of what it judged."""
        self.session.lock(locks.key, self.tenant, kind, key)
        row = self.session.one(_ADMISSION, tenant=self.tenant, kind=kind, key=key)
        if row is None and self.has_forgotten:
            erased_key = self.pseudonyms.key(kind, key)
            row = self.session.one(_ADMISSION, tenant=self.tenant, kind=kind, key=erased_key)
        return (verdict_of(self.session, row), row.digest) if row else None

    def is_same_content(self, stored_digest: str, digest: str) -> bool:
        """Whether a verdict, which may be erased, judged the content that has this digest."""
        return stored_digest in (digest, self.pseudonyms.of("content", digest))

    def admitted_calls(self, slot: str) -> list[tuple[Verdict, Origin | None]]:
        """The admitted calls from one place in a conversation, oldest first.

        A call's key is its slot, a dash and its content.
        """
        found: list[Row[Any]] = []
        for start in (slot, self.pseudonyms.slot(slot)):
            span = {"low": start + "-", "high": start + "."}
            found += self.session.all(_CALLS_FROM, tenant=self.tenant, kind="call", **span)
        found.sort(key=lambda row: row.position)
        return [(verdict_of(self.session, row), rows.to_origin(row)) for row in found]

    def event(self, event_id: str, entity: str) -> tuple[Verdict, str] | None:
        """The verdict that took an event in for an entity, and the digest of what it judged."""
        self.session.lock(locks.entity_read, self.tenant, entity)
        found = self.session.scalar(_EVENT, tenant=self.tenant, event_id=event_id, entity=entity)
        return verdict_by_id(self.session, found) if found else None

    def event_records(self, event_id: str) -> list[str]:
        """The ids of the records that an event wrote, for any entity."""
        self.session.lock(locks.event, self.tenant, event_id, True)
        found = self.session.all(_EVENT_RECORDS, tenant=self.tenant, event_id=event_id)
        return [row.id for row in found]

    def dependents(self, record_id: str, limit: int) -> list[str]:
        """The ids of the effective records that depend on this one, up to `limit`."""
        self.session.lock(locks.record, record_id, True)
        found = self.session.all(_DEPENDENTS, record_id=record_id, most=limit)
        return [row.dependent_id for row in found]

    def dependent_entities(self, entities: Collection[str]) -> set[str]:
        """The entities that have an effective record which depends on one of these."""
        self.session.lock(locks.dependencies, self.tenant, True)
        dependents: set[str] = set()
        erased = filter(None, map(self._pseudonym_of, entities))
        for chunk in chunks([*entities, *erased]):
            items = numbered(chunk)
            found = self.session.all(_dependents_of(len(items)), tenant=self.tenant, **items)
            dependents.update(row.dependent for row in found)
        return dependents

    def group(self, group: str) -> list[Record]:
        """The group's effective transitions."""
        self.session.lock(locks.group, self.tenant, group, True)
        found = self.session.all(_GROUP, tenant=self.tenant, group_id=group)
        members = [rows.to_record(row) for row in found]
        # A proposal that names no group is one by itself, under its verdict's id.
        for record in self.records_of(group):
            if (
                record.group == group
                and record.kind == "transition"
                and self.is_effective(record.id)
            ):
                members.append(record)
        return members

    def records_of(self, verdict_id: str) -> list[Record]:
        """The records that a verdict wrote."""
        return _records_of(self.session, verdict_id)

    def records_after(self, position: int) -> list[Record]:
        """The tenant's records that stand after a position, in no particular order."""
        self.session.lock(locks.store, True)
        found = self.session.all(_AFTER, tenant=self.tenant, position=position)
        return [rows.to_record(row) for row in found]

    def contract(self, name: str) -> Contract | None:
        """The contract of this name, as it stands."""
        found = self.projection(contract_entity(name))
        return Contract.of(found.entity, self.tenant) if found else None

    def watchers(self, entities: Collection[str]) -> set[str]:
        """The names of the contracts that watch any of these entities."""
        watching = agenda.watchers(self.session, self.tenant, entities)
        return {name for names in watching.values() for name in names}

    def pending(self, contract: str) -> list[str]:
        """The ids of the records that a contract has yet to take in, oldest first."""
        return agenda.pending(self.session, self.tenant, contract)

    def key_holder(self, business_key: str) -> str | None:
        """The id of the effective record that holds a business key."""
        self.session.lock(locks.business_key, self.tenant, business_key)
        holder: str | None = self.session.scalar(_KEY, tenant=self.tenant, key=business_key)
        return holder or self.tombstones.key_holder(business_key)

    def holds_overlapping(self, scopes: Collection[str]) -> list[Hold]:
        """The holds of unsettled effects on these scopes, on one above them, or on one below."""
        self.session.lock(locks.holds_read, self.tenant, scopes)
        if not self.uses(holds):
            return []
        candidates = self._holds_near(scopes)
        if not candidates:
            return []
        wanted = set(scopes)
        at_or_above = wanted | {above for scope in scopes for above in enclosing_scopes(scope)}
        overlapping = [
            row
            for row in candidates
            if row.scope in at_or_above or not wanted.isdisjoint(enclosing_scopes(row.scope))
        ]
        return self._holds(overlapping)

    def holds_in(self, machine: str) -> list[Hold]:
        """The holds of unsettled effects on any entity of a machine."""
        self.session.lock(locks.search, self.tenant, machine)
        span = {"low": machine + ":", "high": machine + ";"}
        found = self.session.all(_HOLDS_FROM, tenant=self.tenant, **span)

        def all_that_admission_will_ask() -> None:
            other = Reader(self.session, self.tenant)
            other._holds(found)
            for row in found:
                other.record(row.effect_id)
                other.is_effective(row.effect_id)
                other.projection(row.scope)

        self.session.foresee(all_that_admission_will_ask)
        return self._holds(found)

    def confirm_unsettled(self, blockers: Collection[Effect]) -> None:
        """Lock the effects that a verdict rests on, and start again if one has been settled."""
        if not self.session.takes_locks:
            return
        for blocker in blockers:
            found = self.effect(blocker.id)
            if found is None or found.settled:
                raise Race(f"The store {self.session.name} cannot be used: it is too busy.")

    def effect(self, effect_id: str) -> Effect | None:
        """The effect with this id, in any tenant."""
        self.session.lock(locks.effect, effect_id)
        return effect_by_id(self.session, effect_id)

    def effect_owner(self, effect_id: str) -> str | None:
        """The token of the last claim on an effect."""
        self.session.lock(locks.effect, effect_id)
        owner: str | None = self.session.scalar(_OWNER, id=effect_id)
        return owner

    def effect_since(self, entity: str, position: int) -> bool:
        """Whether an effect on the entity has been unsettled at any time since `position`."""
        self.session.lock(locks.holds_read, self.tenant, [entity])
        where = {"tenant": self.tenant, "entity": entity, "position": position}
        return bool(self.session.scalar(_EFFECT_SINCE, **where))

    def effect_output(self, effect_id: str) -> object:
        """What was kept of the tool's whole output, in the form that its host gave it."""
        return effect_output(self.session, effect_id)

    def verdict(self, verdict_id: str) -> Verdict | None:
        """The verdict with this id, in any tenant."""
        found = verdict_by_id(self.session, verdict_id)
        return found[0] if found else None

    def withdrawn_by(self, record_id: str) -> str | None:
        """The id of the record that has withdrawn this one, if any has."""
        self.session.lock(locks.record, record_id, False)
        found: str | None = self.session.scalar(_WITHDRAWN_BY, record_id=record_id)
        return found

    def has_thread(self, thread: str) -> bool:
        """Whether the log has any call or plan of a thread."""
        where = {"tenant": self.tenant, "thread": thread}
        return bool(self.session.scalar(_HAS_THREAD, **where))

    def calls_since(self, thread: str, after: int) -> list[Verdict]:
        """A thread's calls and plans whose verdicts stand after a position, oldest first."""
        self.session.lock(locks.thread, thread, True)
        where = {"tenant": self.tenant, "thread": thread, "after": after}
        found = [*self.session.all(_CALLS_SINCE, **where), *self.session.all(_PLANS_SINCE, **where)]
        found.sort(key=lambda row: row.position)
        self.session.foresee(lambda: [self.records_of(row.id) for row in found if row.record_count])
        return [verdict_of(self.session, row) for row in found]

    def withdrawals_of(self, thread: str) -> list[Record]:
        """The records of each verdict that has withdrawn a call of this thread."""
        found = self.session.all(_UNDOES, tenant=self.tenant, thread=thread)
        return [record for row in found for record in self.records_of(row.verdict_id)]

    def latest_calls(self, thread: str) -> Iterator[LoggedCall]:
        """The thread's calls in any tenant, latest first."""
        return threads.latest_calls(self.session, thread)

    def logged_call(self, verdict_id: str) -> LoggedCall | None:
        """The call that this verdict judged. None if it judged anything else."""
        return threads.call_by_id(self.session, verdict_id)

    def escalated_calls(self, start: str) -> list[EscalatedCall]:
        """The calls whose keys start so, and that have been put to a person."""
        return escalations.escalated_calls(self.session, self.tenant, start)

    def secret_traces(self, thread: str) -> list[Trace]:
        """The traces of a thread's secrets, oldest first."""
        return threads.traces_of(self.session, self.tenant, thread)

    def sighting(self, thread: str, entity: str) -> Sighting | None:
        """What a thread last saw of an entity."""
        self.session.lock(locks.sighting, self.tenant, thread, entity)
        row = self.session.one(_SIGHTING, tenant=self.tenant, thread=thread, entity=entity)
        if row is not None:
            return rows.to_sighting(row)

        version = self.tombstones.version_seen(thread, entity)
        if version is None:
            return None
        # Only the version is left. If the entity has another by now, all of it counts as changed.
        now = self.projection(entity)
        if now is None and version == 0:
            return None
        is_current = now is not None and now.entity.version == version
        seen = Snapshot.of(now.entity) if now and is_current else Snapshot(ERASED, NO_DATA)
        return Sighting("", None, seen)

    def escalations(self, kind: VerdictKind, key: str | None) -> list[Escalation]:
        """A request's escalations, oldest first, with those that are decided or have expired."""
        self.session.lock(locks.key, self.tenant, kind, key or "")
        if not self.uses(schema.approvals):
            return []
        return escalations.escalations_of(self.session, self.tenant, kind, key)

    def unused_approvals(
        self, thread: str, caller: str | None, digest: str
    ) -> list[tuple[Escalation, Origin]]:
        """A caller's approved calls with this content that a graph's thread has not run."""
        found = []
        # The first read takes no lock. To miss an approval only asks a person again, and each one
        # that it finds is read anew under its key's lock.
        for key in sorted(
            set(escalations.keys_of_unused(self.session, self.tenant, thread, digest))
        ):
            for escalation in self.escalations("call", key):
                call = self.logged_call(escalation.verdict_id)
                is_same = call is not None and (call.caller, escalation.digest) == (caller, digest)
                if call and is_same and escalation.use == "unused":
                    found.append((escalation, call.origin))
        return found

    def charged(self, counter: str, now: datetime, within: timedelta | None) -> Decimal:
        """What a limit's counter has been charged: in all, or in the last `within`."""
        usage = totals.usage(self.session, self.tenant, counter, now, within)
        if usage.is_ahead:
            self.counters_ahead.add(counter)
        return usage.amount

    def shapes(self, machine: str) -> list[Shape]:
        """The shapes for which a machine's totals are kept. The writer adds to this list."""
        self.session.lock(locks.shapes, self.tenant, machine)
        if machine not in self._shapes:
            if self.uses(schema.shapes):
                self._shapes[machine] = totals.shapes_of(self.session, self.tenant, machine)
            else:
                self._shapes[machine] = []
        return self._shapes[machine]

    def totals(self, machine: str, shape: Shape, group: str) -> Mapping[str, Total]:
        """A group's totals by state. A shape that is not kept yet is worked out in full."""
        self.session.lock(locks.search, self.tenant, machine)
        if shape in self.shapes(machine):
            return totals.stored(self.session, self.tenant, machine, shape, group).get(group, {})
        if (machine, shape) not in self.tallied:
            self.tallied[machine, shape] = self.tally(machine, shape)
        return self.tallied[machine, shape].get(group, {})

    def tally(self, machine: str, shape: Shape) -> Totals:
        """Work out a shape's totals from every entity of the machine."""
        entities = (projection.entity for projection in self.projections(machine, None))
        return totals.tallied(shape, ((entity, 1) for entity in entities), self.pseudonyms)

    def _pseudonym_of(self, entity: str) -> str | None:
        """The name under which an entity would be stored if it were erased, if it may be."""
        if entity.startswith(GATE_PREFIX) or not self.has_forgotten:
            return None
        return self.pseudonyms.entity(entity)

    def _outcomes(self, entity: str) -> Projection | None:
        """The state of an effect's entity, which only its records hold."""
        chain = self.session.all(_CHAIN, tenant=self.tenant, entity=entity)
        self.heads[entity] = chain[-1].hash if chain else ""
        return rows.fold_outcomes(chain) if chain else None

    def _all_outcomes(self, states: Collection[str] | None) -> list[Projection]:
        """The entities of the tenant's effects. Only a view outside admission can ask for them."""
        span = {"low": EFFECT + ":", "high": EFFECT + ";"}
        found = self.session.all(_CHAINS_FROM, tenant=self.tenant, **span)
        chains = groupby(found, key=lambda row: row.entity)
        folded = [rows.fold_outcomes(list(chain)) for _, chain in chains]
        return [one for one in folded if states is None or one.entity.state in states]

    def _holds_near(self, scopes: Collection[str]) -> Sequence[Row[Any]]:
        """The rows of the holds that overlap these scopes, and perhaps of others."""
        if len(scopes) > _MANY_SCOPES:
            return self.session.all(_HOLDS, tenant=self.tenant)
        found: list[Row[Any]] = []
        for scope in sorted(scopes):
            # "0" is the character after "/", so the range has the scope and all that is below it.
            found += self.session.all(_HOLDS_FROM, tenant=self.tenant, low=scope, high=scope + "0")
            for above in enclosing_scopes(scope):
                found += self.session.all(_HOLDS_ON, tenant=self.tenant, scope=above)
        return found

    def _holds(self, found: Collection[Row[Any]]) -> list[Hold]:
        """Join rows of `holds` to their effects."""
        known = {}
        for effect_id in {row.effect_id for row in found}:
            held = self.session.one(_HELD_EFFECT, id=effect_id)
            # After a search, it may have succeeded since its hold was read.
            if held and held.settled_at is None:
                known[effect_id] = rows.to_effect(held)
        return [Hold(row.scope, effect) for row in found if (effect := known.get(row.effect_id))]

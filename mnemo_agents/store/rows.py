"""Converts between values and rows. With `schema`, this is the format of a store."""

import json
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from sqlalchemy import Row

from mnemo_agents.model.call import Origin
from mnemo_agents.model.codec import dumps, loads
from mnemo_agents.model.conversation import Sighting, Snapshot
from mnemo_agents.model.data import fields_of
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.record import Projection, Record
from mnemo_agents.model.verdict import Reason, Verdict
from mnemo_agents.store import schema, seals
from mnemo_agents.store.leases import is_abandoned

Values = dict[str, Any]

_sorted_json = json.JSONEncoder(sort_keys=True, separators=(",", ":")).encode

# The fields of a record that share its `details` column, where they are set.
_SEQUENCES = ("depends_on", "evidence", "supersedes", "once", "opens", "outdated")
_DETAILS = (*_SEQUENCES, "compensates", "reinstates", "overwrites", "observed_at", "reports_state")


def from_record(record: Record, previous_hash: str) -> Values:
    """Make a record's row, linked to the hash of the record before it in its entity's chain."""
    details = {name: value for name in _DETAILS if (value := getattr(record, name))}
    if record.as_of is not None:
        details["as_of"] = record.as_of
    row = {
        "id": record.id,
        "tenant": record.tenant,
        "entity": record.entity,
        "version": record.version,
        "kind": record.kind,
        "action": record.action,
        "state_before": record.state_before,
        "state_after": record.state_after,
        "data": dumps(record.data),
        "details": dumps(details) if details else "{}",
        "time": _time(record.time),
        "verdict_id": record.verdict_id,
        "policy": record.policy,
        "group_id": None if record.group == record.verdict_id else record.group,
        "thread": record.thread,
        "event_id": record.event_id,
        "previous_hash": previous_hash,
    }
    seals.seal(schema.records, row)
    return row


def to_record(row: Row[Any]) -> Record:
    """Make a record from its row."""
    details: Values = {
        name: tuple(value) if name in _SEQUENCES else value
        for name, value in loads(row.details).items()
    }
    return Record(
        id=row.id,
        position=row.position,
        tenant=row.tenant,
        entity=row.entity,
        version=row.version,
        kind=row.kind,
        action=row.action,
        state_before=row.state_before,
        state_after=row.state_after,
        data=loads(row.data),
        time=datetime.fromisoformat(row.time),
        verdict_id=row.verdict_id,
        policy=row.policy,
        group=row.group_id or row.verdict_id,
        thread=row.thread,
        event_id=row.event_id,
        **details,
    )


def with_position(record: Record, position: int) -> Record:
    """Copy a record, with the position that the database has given it.

    Every commit does this, and `dataclasses.replace` takes twice as long.
    """
    return Record(
        id=record.id,
        position=position,
        tenant=record.tenant,
        entity=record.entity,
        version=record.version,
        kind=record.kind,
        action=record.action,
        state_before=record.state_before,
        state_after=record.state_after,
        data=record.data,
        time=record.time,
        verdict_id=record.verdict_id,
        policy=record.policy,
        group=record.group,
        thread=record.thread,
        depends_on=record.depends_on,
        evidence=record.evidence,
        compensates=record.compensates,
        supersedes=record.supersedes,
        reinstates=record.reinstates,
        once=record.once,
        opens=record.opens,
        overwrites=record.overwrites,
        event_id=record.event_id,
        observed_at=record.observed_at,
        as_of=record.as_of,
        reports_state=record.reports_state,
        outdated=record.outdated,
    )


def with_records(verdict: Verdict, records: tuple[Record, ...]) -> Verdict:
    """Copy a verdict, with its records as they were stored. It is spelt out for speed too."""
    return Verdict(
        id=verdict.id,
        outcome=verdict.outcome,
        reasons=verdict.reasons,
        records=records,
        kind=verdict.kind,
        tenant=verdict.tenant,
        key=verdict.key,
        proposal=verdict.proposal,
        policy=verdict.policy,
        time=verdict.time,
        thread=verdict.thread,
        tool=verdict.tool,
        caller=verdict.caller,
        saw=verdict.saw,
    )


def from_verdict(verdict: Verdict, digest: str, origin: Origin | None) -> Values:
    """Make a verdict's row. `digest` is the hash of the request that it judged."""
    reasons = [
        {name: value for name, value in (fields_of(reason) or {}).items() if value is not None}
        for reason in verdict.reasons
    ]
    row = {
        "id": verdict.id,
        "tenant": verdict.tenant,
        "kind": verdict.kind,
        "key": verdict.key,
        "outcome": verdict.outcome,
        "digest": digest,
        "proposal": dumps(verdict.proposal),
        "reasons": dumps(reasons) if reasons else "[]",
        "record_count": len(verdict.records),
        "policy": verdict.policy,
        "time": _time(verdict.time),
        "thread": verdict.thread,
        "tool": verdict.tool,
        "caller": verdict.caller,
        "origin": origin and _from_origin(origin),
        "saw": dumps(verdict.saw) if verdict.saw else None,
    }
    seals.seal(schema.verdicts, row)
    return row


def in_step_order(records: Sequence[Record]) -> tuple[Record, ...]:
    """Sort one verdict's records by the number at the end of their ids."""
    return tuple(sorted(records, key=lambda record: int(record.id.rpartition(".")[2])))


def to_reasons(text: str) -> tuple[Reason, ...]:
    """Read a verdict's reasons from their column."""
    return tuple(Reason(**reason) for reason in loads(text))


def to_verdict(row: Mapping[Any, Any], records: Sequence[Record]) -> Verdict:
    """Make a verdict from its row and its records."""
    return Verdict(
        id=row["id"],
        outcome=row["outcome"],
        reasons=to_reasons(row["reasons"]),
        records=in_step_order(records),
        kind=row["kind"],
        tenant=row["tenant"],
        key=row["key"],
        proposal=loads(row["proposal"]),
        policy=row["policy"],
        time=datetime.fromisoformat(row["time"]),
        thread=row["thread"],
        tool=row["tool"],
        caller=row["caller"],
        saw=loads(row["saw"] or "{}"),
    )


def _from_origin(origin: Origin) -> str:
    place = [origin.turn, origin.agent, origin.prompted, origin.written]
    return dumps([*place, origin.anchor, origin.step])


def to_origin(row: Row[Any]) -> Origin | None:
    """Where in its conversation a verdict's call stood. None if it judged no call."""
    return Origin(*json.loads(row.origin)) if row.origin else None


def from_projection(projection: Projection, tenant: str, head: str) -> Values:
    """Make an entity's row. `head` is the hash of its last record."""
    entity = projection.entity
    return {
        "tenant": tenant,
        "entity": entity.name,
        "machine": entity.machine,
        "state": entity.state,
        "data": dumps(entity.data),
        "version": entity.version,
        "effective": projection.effective,
        "writers": _sorted_json([projection.writers, projection.touches]),
        "observed_at": entity.observed_at and _time(entity.observed_at),
        "hash": head,
    }


def to_projection(row: Row[Any]) -> Projection:
    """Make an entity's effective state from its row."""
    observed_at = row.observed_at and datetime.fromisoformat(row.observed_at)
    entity = Entity(
        row.entity, row.state, loads(row.data), row.version, row.effective > 0, observed_at
    )
    return Projection(entity, row.effective, *json.loads(row.writers))


def to_effect(row: Row[Any]) -> Effect:
    """Make an effect from its row. One whose process has died while it ran is in doubt."""
    status = row.status
    error = row.error
    if status == "running" and is_abandoned(row.owner, row.lease_until):
        status = "in_doubt"
        error = "The process that ran the tool stopped before it reported."
    return Effect(
        id=row.id,
        tenant=row.tenant,
        entity=row.entity,
        tool=row.tool,
        arguments=loads(row.arguments),
        status=status,
        idempotency_key=row.idempotency_key,
        thread=row.thread,
        attempts=row.attempts,
        result=row.result,
        after=row.after_id,
        undoes=row.undoes,
        contract=row.contract,
        error=error,
    )


def from_sighting(sighting: Sighting) -> Values:
    """Make a sighting's columns, other than its key."""
    before = sighting.before and dumps(sighting.before)
    after = dumps(sighting.after)
    return {"turn": sighting.turn, "before": before, "after": after, "anchor": sighting.anchor}


def to_sighting(row: Row[Any]) -> Sighting:
    """Make a sighting from its row."""
    before = Snapshot(**loads(row.before)) if row.before else None
    return Sighting(row.turn, before, Snapshot(**loads(row.after)), row.anchor)


@lru_cache(maxsize=16)
def _time(moment: datetime) -> str:
    """Write a time in UTC. It is cached, since the rows of one transaction share their time."""
    return moment.astimezone(UTC).isoformat(timespec="microseconds")

"""Converts between values and rows. With `schema` and `seals`, this is the format of a store.

A write call's values are stored once. A column that is `ELSEWHERE` has its value in another:

- The verdict of a call or of an outcome takes its time, policy and proposal from its first record.
- An effect takes its arguments from its record, and its tool and key from its verdict.
- An outcome's record takes its verdict's id, its tool and its evidence from its own other columns.

A value is left out only where it would read back the same, and older formats left none out.
"""

import json
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from sqlalchemy import Row

from mnemo_agents.model.call import Origin
from mnemo_agents.model.change import Intent
from mnemo_agents.model.codec import dumps, loads
from mnemo_agents.model.conversation import Sighting, Snapshot
from mnemo_agents.model.data import ERASED, NO_DATA, Data, FrozenDict, fields_of
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.errors import Corrupt
from mnemo_agents.model.names import EFFECT
from mnemo_agents.model.record import Projection, Record, write
from mnemo_agents.model.verdict import Reason, Verdict
from mnemo_agents.store import schema, seals
from mnemo_agents.store.leases import is_abandoned

Values = dict[str, Any]

ELSEWHERE = ""
# In place of a verdict's proposal, or of an effect's arguments.
ERASED_JSON = dumps(ERASED)

_sorted_json = json.JSONEncoder(sort_keys=True, separators=(",", ":")).encode

# The fields of a record that share its `details` column, where they are set.
_SEQUENCES = ("depends_on", "evidence", "supersedes", "once", "opens", "outdated")
_DETAILS = (*_SEQUENCES, "compensates", "reinstates", "overwrites", "observed_at", "reports_state")


def from_record(record: Record, previous_hash: str) -> Values:
    """Make a record's row, linked to the hash of the record before it in its entity's chain."""
    details = {name: value for name in _DETAILS if (value := getattr(record, name))}
    if record.as_of is not None:
        details["as_of"] = record.as_of
    data = record.data
    verdict_id = record.verdict_id
    if _is_usual_outcome(record):
        data = {name: value for name, value in data.items() if name != "tool"}
        del details["evidence"]
        verdict_id = ELSEWHERE
    row = {
        "id": record.id,
        "tenant": record.tenant,
        "entity": record.entity,
        "version": record.version,
        "kind": record.kind,
        "action": record.action,
        "state_before": record.state_before,
        "state_after": record.state_after,
        "data": dumps(data),
        "details": dumps(details) if details else "{}",
        "time": time_text(record.time),
        "verdict_id": verdict_id,
        "policy": record.policy,
        "group_id": None if record.group == record.verdict_id else record.group,
        "thread": record.thread,
        "event_id": record.event_id,
        "previous_hash": previous_hash,
    }
    seals.seal(schema.records, row)
    return row


def _is_usual_outcome(record: Record) -> bool:
    """Whether a record is an outcome whose action is its tool, and whose entity is its evidence."""
    return (
        record.kind == "outcome"
        and record.evidence == (_effect_id(record.entity),)
        and next(iter(record.data.items()), None) == ("tool", record.action)
    )


def _effect_id(entity: str) -> str:
    """The id of the effect whose outcomes an entity holds."""
    return entity.removeprefix(f"{EFFECT}:")


def to_record(row: Row[Any]) -> Record:
    """Make a record from its row."""
    details: Values = {
        name: tuple(value) if name in _SEQUENCES else value
        for name, value in loads(row.details).items()
    }
    data = loads(row.data)
    verdict_id = row.verdict_id
    if verdict_id == ELSEWHERE:
        data = FrozenDict({"tool": row.action, **data})
        details["evidence"] = (_effect_id(row.entity),)
        verdict_id = row.id.rpartition(".")[0]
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
        data=data,
        time=datetime.fromisoformat(row.time),
        verdict_id=verdict_id,
        policy=row.policy,
        group=row.group_id or verdict_id,
        thread=row.thread,
        event_id=row.event_id,
        erased=seals.erasure_of(row.seal) is not None,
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
        erased=record.erased,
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
        erased=verdict.erased,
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
        "time": time_text(verdict.time),
        "thread": verdict.thread,
        "tool": verdict.tool,
        "caller": verdict.caller,
        "origin": origin and _from_origin(origin),
        "saw": dumps(verdict.saw) if verdict.saw else None,
    }
    if verdict.kind in ("call", "outcome") and verdict.records:
        _leave_to_record(row, verdict, verdict.records[0])
    seals.seal(schema.verdicts, row)
    return row


def _leave_to_record(row: Values, verdict: Verdict, first: Record) -> None:
    """Take out of an admitted call's or outcome's row whatever its first record tells."""
    # A call's key covers its content, so nothing compares an admitted call's digest.
    if verdict.kind == "call":
        row["digest"] = ""
    if first.id != f"{verdict.id}.0":
        return
    if (first.time, first.policy) == (verdict.time, verdict.policy):
        row["time"] = row["policy"] = ELSEWHERE
    # The texts are compared, since 1 and 1.0 are equal and do not read back the same.
    if row["proposal"] == dumps(_usual_proposal(verdict.kind, verdict.tool, first)):
        row["proposal"] = ELSEWHERE


def _usual_proposal(kind: str, tool: str | None, first: Record) -> FrozenDict:
    """What a call or an outcome proposed, as its first record would have it."""
    if kind == "call":
        return FrozenDict({"tool": tool, "arguments": first.data})
    return FrozenDict({"effect": _effect_id(first.entity), "ending": first.state_after})


def in_step_order(records: Sequence[Record]) -> tuple[Record, ...]:
    """Sort one verdict's records by the number at the end of their ids."""
    return tuple(sorted(records, key=lambda record: int(record.id.rpartition(".")[2])))


def to_reasons(text: str) -> tuple[Reason, ...]:
    """Read a verdict's reasons from their column."""
    return tuple(Reason(**reason) for reason in loads(text))


def to_verdict(row: Mapping[Any, Any], records: Sequence[Record]) -> Verdict:
    """Make a verdict from its row and its records."""
    records = in_step_order(records)
    is_referring = ELSEWHERE in (row["time"], row["proposal"])
    if is_referring and not (records and records[0].id == f"{row['id']}.0"):
        raise Corrupt(f"The first record of verdict {row['id']} is missing. Run `mnemo verify`.")
    proposal: Data
    if row["proposal"] == ELSEWHERE:
        proposal = _usual_proposal(row["kind"], row["tool"], records[0])
    elif row["proposal"] == ERASED_JSON and row["kind"] == "call":
        proposal = FrozenDict({"tool": row["tool"], "arguments": NO_DATA})
    elif row["proposal"] == ERASED_JSON:
        proposal = NO_DATA
    else:
        proposal = loads(row["proposal"])
    if row["time"] == ELSEWHERE:
        time, policy = records[0].time, records[0].policy
    else:
        time, policy = datetime.fromisoformat(row["time"]), row["policy"]
    return Verdict(
        id=row["id"],
        outcome=row["outcome"],
        reasons=to_reasons(row["reasons"]),
        records=records,
        kind=row["kind"],
        tenant=row["tenant"],
        key=row["key"],
        proposal=proposal,
        policy=policy,
        time=time,
        thread=row["thread"],
        tool=row["tool"],
        caller=row["caller"],
        saw=loads(row["saw"] or "{}"),
        erased=seals.erasure_of(row["seal"]) is not None,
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
        "observed_at": entity.observed_at and time_text(entity.observed_at),
        "hash": head,
    }


def to_projection(row: Row[Any]) -> Projection:
    """Make an entity's effective state from its row."""
    observed_at = row.observed_at and datetime.fromisoformat(row.observed_at)
    entity = Entity(
        row.entity, row.state, loads(row.data), row.version, row.effective > 0, observed_at
    )
    return Projection(entity, row.effective, *json.loads(row.writers))


def fold_outcomes(chain: Sequence[Row[Any]]) -> Projection:
    """Make the state of an effect's entity from the rows of all its records, in order.

    No rule can read such an entity, so it has no row of its own. An outcome is never withdrawn.
    """
    projection = Projection(Entity(chain[0].entity, chain[0].state_before))
    for row in chain:
        projection = write(projection, to_record(row))
    return projection


def from_intent(intent: Intent, verdict: Verdict) -> Values:
    """Make the columns of an effect that say what it runs, and which scopes it holds."""
    effect = intent.effect
    columns = {
        "tool": effect.tool,
        "arguments": dumps(effect.arguments),
        "idempotency_key": effect.idempotency_key,
        "scopes": ELSEWHERE if intent.scopes == {effect.entity} else dumps(sorted(intent.scopes)),
    }
    # An effect that waits in the outbox keeps its own, so that an older worker which finds it gets
    # as far as the claim, and is told to upgrade.
    if verdict.kind != "call":
        return columns
    if (effect.tool, effect.idempotency_key) == (verdict.tool, verdict.key):
        columns["tool"] = columns["idempotency_key"] = ELSEWHERE
    for record in verdict.records:
        if record.id == effect.id and dumps(record.data) == columns["arguments"]:
            columns["arguments"] = ELSEWHERE
    return columns


def to_scopes(row: Row[Any]) -> Sequence[str]:
    """The scopes that an effect holds while it is unsettled."""
    return [row.entity] if row.scopes == ELSEWHERE else loads(row.scopes)


# In a stored output, a control character stands for the tool's result or for a common phrase. JSON
# text has none of its own. Stored rows rest on this table, so an entry must never change.
_THE_RESULT = "\x01"
_PHRASES = {
    "\x02": '["dict",["output",["object","langchain_core.messages.tool","ToolMessage",[["content",',
    "\x03": '],["type","tool"],["name",',
    "\x04": '],["id",',
    "\x05": '],["tool_call_id",',
    "\x06": '],["artifact",null],["status","success"]]]]]',
}


def from_report(report: Report) -> Values:
    """Make an effect's `result` and `output`. They refer to each other, so write both or none."""
    if report.output is None:
        return {"result": report.result, "output": None}
    output = dumps(report.output)
    if report.result:
        output = output.replace(dumps(report.result), _THE_RESULT)
    for mark, phrase in _PHRASES.items():
        output = output.replace(phrase, mark)
    return {"result": report.result, "output": output}


def to_output(row: Row[Any]) -> Any:
    """Read what was kept of a tool's whole output, from an effect's `output` and `result`."""
    if not row.output:
        return None
    marks = {_THE_RESULT: dumps(row.result), **_PHRASES}
    return loads(row.output.translate(str.maketrans(marks)))


def to_effect(row: Row[Any]) -> Effect:
    """Make an effect from its `EFFECT_COLUMNS`. One whose process died while it ran is in doubt."""
    if None in (row.tool, row.arguments, row.idempotency_key):
        raise Corrupt(f"The admission of effect {row.id} is missing. Run `mnemo verify`.")
    is_erased = row.arguments == ERASED_JSON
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
        arguments=NO_DATA if is_erased else loads(row.arguments),
        status=status,
        idempotency_key=row.idempotency_key,
        thread=row.thread,
        attempts=row.attempts,
        result=row.result,
        after=row.after_id,
        undoes=row.undoes,
        contract=row.contract,
        error=error,
        erased=is_erased,
    )


def from_sighting(sighting: Sighting) -> Values:
    """Make a sighting's columns, other than its key."""
    before = sighting.before and _from_snapshot(sighting.before)
    after = _from_snapshot(sighting.after)
    return {"turn": sighting.turn, "before": before, "after": after, "anchor": sighting.anchor}


def _from_snapshot(snapshot: Snapshot) -> str:
    if snapshot.echo:
        return dumps(snapshot)
    return dumps({"state": snapshot.state, "data": snapshot.data})


def to_sighting(row: Row[Any]) -> Sighting:
    """Make a sighting from its row."""
    before = Snapshot(**loads(row.before)) if row.before else None
    return Sighting(row.turn, before, Snapshot(**loads(row.after)), row.anchor)


@lru_cache(maxsize=16)
def time_text(moment: datetime) -> str:
    """Write a time in UTC. It is cached, since the rows of one transaction share their time."""
    return moment.astimezone(UTC).isoformat(timespec="microseconds")

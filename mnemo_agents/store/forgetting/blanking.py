"""Erases the rows that `subject.py` has found, in place."""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Table

from mnemo_agents.model.codec import dumps, loads
from mnemo_agents.model.data import ERASED, NO_DATA, Data, Erased
from mnemo_agents.model.entity import exact
from mnemo_agents.model.names import CONTRACT, EFFECT, GATE_PREFIX, machine_of
from mnemo_agents.model.record import slot
from mnemo_agents.model.verdict import SAME_CALL
from mnemo_agents.rules.tokens import Search
from mnemo_agents.store import rows, schema, seals
from mnemo_agents.store.forgetting import bulk
from mnemo_agents.store.forgetting.bulk import StoredRow, of_tenant, rows_in
from mnemo_agents.store.forgetting.remains import Remains
from mnemo_agents.store.forgetting.subject import Reach
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.session import Session

# The parts of a reason that hold no value.
_OF_A_REASON = ("code", "rule", "step", "record", "shadow", "expires")

# The fields of a contract that are filled in from its step, or from its failure.
_OF_A_CONTRACT: Data = {
    **dict.fromkeys(("scope", "watches", "protects", "touched"), ()),
    **dict.fromkeys(("data", "facts", "until"), NO_DATA),
    **dict.fromkeys(("group", "signature", "cause", "by"), ERASED),
    **dict.fromkeys(("restore_point", "due"), None),
}


@dataclass(slots=True)
class Blanked:
    """By id, the hash of each row of the log as an erasure has left it."""

    verdicts: dict[str, str] = field(default_factory=dict)
    records: dict[str, str] = field(default_factory=dict)


def erase(session: Session, reach: Reach, erasure_id: str, keep: Collection[str]) -> Blanked:
    """Erase all that is in the reach, but for the entities' fields that are named in `keep`."""
    eraser = _Eraser(session, reach, erasure_id, keep)
    eraser.leave_remains()
    with bulk.permit(session, "erasure"):
        eraser.erase_verdicts()
        eraser.erase_records()
    eraser.erase_effects()
    eraser.erase_notes()
    eraser.rename_in_indexes()
    return eraser.blanked


def texts_of(reach: Reach) -> Iterator[str]:
    """Yield the texts that an erasure removes, for `scrubbing.py` to look for."""
    yield reach.subject.name
    for row in (*reach.verdicts.values(), *reach.quoting.values()):
        yield from filter(None, (getattr(row, name) for name in seals.PERSONAL[schema.verdicts]))
    for row in reach.records.values():
        yield from filter(None, (getattr(row, name) for name in seals.PERSONAL[schema.records]))
    for row in reach.effects.values():
        yield from filter(None, (row.arguments, row.result, row.error, row.scopes, row.output))
    for row in reach.notes:
        yield from filter(None, (row.key, row.result, row.memory, row.tokens))
    for row in reach.sightings:
        yield from filter(None, (row.entity, row.before, row.after))


class _Eraser:
    def __init__(
        self, session: Session, reach: Reach, erasure_id: str, keep: Collection[str]
    ) -> None:
        self.blanked = Blanked()
        self._session = session
        self._reach = reach
        self._tenant = reach.subject.tenant
        self._id = erasure_id
        self._keep = keep
        self._pseudonyms = session.pseudonyms
        self._reader = Reader(session, self._tenant)
        self._new_names = {name: self._new_name(name) for name in reach.names}

    def _new_name(self, entity: str) -> str:
        # Nothing looks for an entity of the gate's own again, and its name may be used anew.
        if entity.startswith(GATE_PREFIX):
            return f"{machine_of(entity)}:~{os.urandom(12).hex()}"
        return self._pseudonyms.entity(entity)

    def leave_remains(self) -> None:
        reach = self._reach
        remains = Remains(self._session, self._tenant)
        remains.of_calls(reach.verdicts.values(), reach.effects, reach.notes)
        remains.of_escalations(
            [row for row in reach.escalations if row.verdict_id in reach.verdicts]
        )
        remains.of_events(reach.records.values())
        remains.of_business_keys(reach.records.values())
        remains.of_notes([note for note in reach.notes if note.thread in reach.threads])
        remains.of_sightings(reach.sightings)
        remains.store()

        # Another subject's request that waits is asked about anew, when it is sent again.
        quoting = [
            row for row in reach.escalations if row.verdict_id in reach.quoting and row.until
        ]
        bulk.remove(self._session, schema.approvals, quoting)

    def erase_verdicts(self) -> None:
        reach = self._reach
        for row in reach.verdicts.values():
            is_unknown_tool = '"unknown_tool"' in row.reasons
            has_digest = row.digest and row.proposal != rows.ERASED_JSON
            self._rewrite(
                schema.verdicts,
                row,
                key=row.key and self._pseudonyms.key(row.kind, row.key),
                digest=self._pseudonyms.of("content", row.digest) if has_digest else row.digest,
                proposal=rows.ERASED_JSON,
                thread=self._thread(row.thread),
                tool=str(ERASED) if is_unknown_tool else row.tool,
                caller=self._caller(row),
                origin=None,
                **_without_quotes(row),
            )
        for row in reach.quoting.values():
            # A call's arguments are its own subject's. A proposal may have assumed something.
            proposal = row.proposal if row.kind == "call" else rows.ERASED_JSON
            self._rewrite(schema.verdicts, row, proposal=proposal, **_without_quotes(row))

    def erase_records(self) -> None:
        """Erase the records, and then the same values in their entities."""
        reach = self._reach
        names = {row.entity for row in reach.records.values()} | reach.names
        query = of_tenant(schema.entities, self._tenant)
        stored = {
            row.entity: row
            for row in rows_in(self._session, query, schema.entities.c.entity, names)
        }
        # The earlier records of an entity that was erased, and then written again.
        written_again = {self._new_names[name]: name for name in reach.names & stored.keys()}

        groups = self._own_groups()
        left: dict[tuple[str, int], Data] = {}
        for row in reach.records.values():
            entity = written_again.get(row.entity, row.entity)
            data = loads(row.data)
            if entity in stored or machine_of(entity) == EFFECT:
                data = left[entity, row.version] = self._erased_data(machine_of(entity), data)
            details = {k: v for k, v in loads(row.details).items() if k not in ("once", "opens")}
            self._rewrite(
                schema.records,
                row,
                entity=self._new_names.get(row.entity, row.entity),
                data=dumps(data),
                details=dumps(details),
                group_id=None if row.group_id in groups else row.group_id,
                thread=self._thread(row.thread),
                event_id=None,
            )

        for name, row in stored.items():
            projection = rows.to_projection(row)
            data = dict(projection.entity.data)
            for field_name in data:
                if written := left.get((name, projection.writers[slot(field_name)])):
                    data[field_name] = written[field_name]
            new_name = self._new_names.get(name, name)
            bulk.change(self._session, schema.entities, row, entity=new_name, data=dumps(data))

    def _erased_data(self, machine: str, data: Data) -> Data:
        """A record's fields without their values, as far as no rule is loosened by that."""
        if machine == CONTRACT:
            return {name: value and _OF_A_CONTRACT.get(name, value) for name, value in data.items()}
        if machine == EFFECT:
            return {name: value if name == "tool" else ERASED for name, value in data.items()}
        if machine.startswith(GATE_PREFIX):
            return dict.fromkeys(data, ERASED)

        shapes = self._reader.shapes(machine)
        left: dict[str, object] = {}
        for name, value in data.items():
            is_summed = exact(value) is not None and any(shape.field == name for shape in shapes)
            if value is None or is_summed or name in self._keep:
                left[name] = value
            elif any(name in shape.by for shape in shapes):
                left[name] = Erased(self._pseudonyms.value(value))
            else:
                left[name] = ERASED
        return left

    def _own_groups(self) -> set[str]:
        """The groups that have no records but the subject's."""
        own = self._reach.records
        found = set()
        for group in {row.group_id for row in own.values()} - {None}:
            query = of_tenant(schema.records, self._tenant).filter_by(group_id=group)
            members = self._session.all(
                query.with_only_columns(schema.records.c.id).limit(len(own) + 1)
            )
            if all(member.id in own for member in members):
                found.add(group)
        return found

    def erase_effects(self) -> None:
        for row in self._reach.effects.values():
            bulk.change(
                self._session,
                schema.effects,
                row,
                entity=self._new_names.get(row.entity, row.entity),
                arguments=rows.ERASED_JSON,
                idempotency_key=str(ERASED),
                thread=self._thread(row.thread),
                result=row.result and str(ERASED),
                output=None,
                error=row.error and str(ERASED),
                scopes=rows.ELSEWHERE,
                contract=None,
            )

    def erase_notes(self) -> None:
        """Erase the subject's part of the threads that it shares with others."""
        reach = self._reach
        own_calls = {(row.thread, row.key) for row in reach.verdicts.values()}
        for note in reach.notes:
            if note.thread in reach.threads:
                continue
            is_own = (note.thread, note.key) in own_calls
            if is_own and note.memory:
                # It stays, so that an earlier value of the same name does not show through.
                bulk.change(
                    self._session,
                    schema.notes,
                    note,
                    key=self._pseudonyms.key("call", note.key),
                    memory=dumps(dict.fromkeys(loads(note.memory), ERASED)),
                    result=None,
                    tokens=None,
                )
            elif is_own:
                bulk.remove(self._session, schema.notes, [note])
            elif note.tokens and self._may_have_named(note):
                bulk.change(self._session, schema.notes, note, tokens=None)

    def _may_have_named(self, note: StoredRow) -> bool:
        """Whether a message or a result in a shared thread may have been of the subject."""
        subject = self._reach.subject
        if subject.kind == "entity":
            return bool(Search([subject.name.partition(":")[2]], note.thread).read(note.tokens))
        # Nothing says which of its callers has written a message.
        return note.tool is None

    def rename_in_indexes(self) -> None:
        """Give the entities their new names in the dependencies and among the contracts."""
        session, edges = self._session, schema.dependencies
        own = self._reach.records
        spans = [edges.c.record_id == record_id for record_id in own]
        for row in own.values():
            for base in set(rows.to_record(row).depends_on) - own.keys():
                spans.append((edges.c.record_id == base) & (edges.c.dependent_id == row.id))
        for edge in bulk.rows_matching(session, edges.select(), spans):
            entity = self._new_names.get(edge.entity, edge.entity)
            dependent = self._new_names.get(edge.dependent, edge.dependent)
            bulk.change(session, edges, edge, entity=entity, dependent=dependent)

        contracts, remedies = schema.contracts, schema.remedies
        names = {
            old.partition(":")[2]: new.partition(":")[2]
            for old, new in self._new_names.items()
            if machine_of(old) == CONTRACT
        }
        closed = rows_in(session, of_tenant(contracts, self._tenant), contracts.c.name, names)
        for row in closed:
            bulk.change(session, contracts, row, name=names[row.name], signature=str(ERASED))
        signatures = (row.signature for row in closed)
        tried = rows_in(
            session, of_tenant(remedies, self._tenant), remedies.c.signature, signatures
        )
        bulk.remove(
            session, remedies, (r for r in tried if r.verdict_id in self._reach.verdict_ids)
        )

        # A later erasure of its thread or its caller must still find what this one has left.
        mentions = schema.mentions
        found = rows_in(session, mentions.select(), mentions.c.verdict_id, self._reach.verdict_ids)
        if self._reach.subject.kind == "entity":
            found = [row for row in found if row.kind not in ("thread", "caller")]
        quotes = of_tenant(mentions, self._tenant).filter_by(kind="quotes")
        found += rows_in(session, quotes, mentions.c.name, self._reach.names)
        undoes = of_tenant(mentions, self._tenant).filter_by(kind="undoes")
        found += rows_in(session, undoes, mentions.c.name, self._reach.threads)
        bulk.remove(session, mentions, found)

    def _thread(self, thread: str | None) -> str | None:
        return None if thread in self._reach.threads else thread

    def _caller(self, verdict: StoredRow) -> str | None:
        """A verdict's caller, which stays only where an entity is erased from someone's thread."""
        return verdict.caller if self._reach.subject.kind == "entity" else None

    def _rewrite(self, table: Table, row: StoredRow, **values: Any) -> None:
        """Change a row of the log, seal it as erased, and note its hash as it is left."""
        values["seal"] = seals.erased_seal(table, row._mapping, self._id)
        bulk.change(self._session, table, row, **values)
        noted = self.blanked.records if table is schema.records else self.blanked.verdicts
        noted[row.id] = seals.hash_as_left(table, {**row._mapping, **values})


def _without_quotes(verdict: StoredRow) -> dict[str, str | None]:
    """A verdict's reasons and what its checks saw, without any value."""
    reasons = []
    for reason in loads(verdict.reasons):
        kept = {name: value for name, value in reason.items() if name in _OF_A_REASON}
        reasons.append({**kept, "message": ERASED})

    # A call that another's effect has answered must still not run.
    saw = {rule: seen for rule, seen in loads(verdict.saw or "{}").items() if rule == SAME_CALL}
    return {"reasons": dumps(reasons), "saw": dumps(saw) if saw else None}

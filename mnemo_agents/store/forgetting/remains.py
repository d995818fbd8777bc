"""Leaves in tombstones what the rules need of the verdicts and the threads that are forgotten."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from mnemo_agents.model.approval import escalation_key
from mnemo_agents.model.codec import loads
from mnemo_agents.model.conversation import Snapshot
from mnemo_agents.model.verdict import SAME_CALL
from mnemo_agents.store import rows
from mnemo_agents.store.forgetting import bulk
from mnemo_agents.store.forgetting.bulk import StoredRow, of_tenant, rows_in
from mnemo_agents.store.schema import (
    approvals,
    business_keys,
    entities,
    memory_names,
    notes,
    sightings,
)
from mnemo_agents.store.session import Session
from mnemo_agents.store.tombstones import ForgottenThread, Tombstones


def escalations_of(session: Session, tenant: str, verdicts: Iterable[StoredRow]) -> list[StoredRow]:
    """The rows of `approvals` that these verdicts have opened."""
    escalated = [row for row in verdicts if row.outcome == "escalated"]
    ids = {row.id for row in escalated}
    found: list[StoredRow] = []
    for kind in {row.kind for row in escalated}:
        keys = (escalation_key(kind, row.key) for row in escalated if row.kind == kind)
        query = of_tenant(approvals, tenant).filter_by(kind=kind)
        found += rows_in(session, query, approvals.c.key, keys)
    return [row for row in found if row.verdict_id in ids]


class Remains:
    """Gathers what must be left of one tenant's forgotten rows. `store` ends its work."""

    def __init__(self, session: Session, tenant: str) -> None:
        self._session = session
        self._tenant = tenant
        self._pseudonyms = session.pseudonyms
        self._tombstones = Tombstones(session, tenant)
        self._threads: dict[str, ForgottenThread] = defaultdict(ForgottenThread)

    def of_calls(
        self,
        verdicts: Iterable[StoredRow],
        effects: Mapping[str, StoredRow],
        its_notes: Iterable[StoredRow],
    ) -> None:
        """Keep each call that ran in its thread's history, with only its tool and its status."""
        read_status = {(note.thread, note.key): note.status for note in its_notes}
        for row in verdicts:
            if row.kind != "call" or row.thread is None or row.proposal == rows.ERASED_JSON:
                continue
            calls = self._threads[row.thread].calls
            effect = effects.get(f"{row.id}.0")
            status = effect.status if effect else read_status.get((row.thread, row.key))
            if row.outcome == "admitted" and status:
                calls.append((row.position, row.tool, status))

            # A call of code's may have taken the slot of an approved one. Only that approval
            # told it so, and when it comes again it will be in its own.
            origin = rows.to_origin(row)
            if origin and "/" in origin.turn and has_effect(row):
                slot, _, content = row.key.partition("-")
                if (own := origin.turn.rpartition("/")[2]) != slot and origin.anchor is None:
                    self.of_key("call", f"{own}-{content}")

    def of_key(self, kind: str, key: str) -> None:
        """Keep an admitted request from being admitted again."""
        self._tombstones.add_request(self._pseudonyms.key(kind, key), was_admitted=True)

    def of_escalations(self, escalations: Collection[StoredRow]) -> None:
        """Drop escalations. Whatever a person has said or not, their requests stay refused."""
        for row in escalations:
            self._tombstones.add_request(
                self._pseudonyms.key(row.kind, row.key), was_admitted=False
            )
        bulk.remove(self._session, approvals, escalations)

    def of_events(self, records: Iterable[StoredRow]) -> None:
        """Keep the events behind these records from being taken in again."""
        for row in records:
            if row.event_id is not None:
                self._tombstones.add_event(row.event_id, row.entity)

    def of_business_keys(self, records: Collection[StoredRow]) -> None:
        """Keep for ever the business keys that these records hold."""
        keys = (key for row in records for key in loads(row.details).get("once", ()))
        query = of_tenant(business_keys, self._tenant)
        ids = {row.id for row in records}
        found = rows_in(self._session, query, business_keys.c.key, keys)
        held = [row for row in found if row.record_id in ids]
        for row in held:
            self._tombstones.add_business_key(row.key, row.record_id)
        bulk.remove(self._session, business_keys, held)

    def of_notes(self, whole_threads: Collection[StoredRow]) -> None:
        """Drop all the notes of some threads. What was heard or remembered is kept by name."""
        for note in sorted(whole_threads, key=lambda note: note.position):
            thread = self._threads[note.thread]
            if note.tool is None:
                thread.messages.append(self._pseudonyms.of("message", note.key))
            for name in loads(note.memory or "{}"):
                thread.remembered.append(self._pseudonyms.of("memory", name))

        query = of_tenant(memory_names, self._tenant)
        names = rows_in(
            self._session, query, memory_names.c.thread, (n.thread for n in whole_threads)
        )
        bulk.remove(self._session, memory_names, names)
        bulk.remove(self._session, notes, whole_threads)

    def of_sightings(self, seen: Collection[StoredRow]) -> None:
        """Drop sightings, and keep of each only whether it was up to date.

        This compares them with their entities, so it must come before those are changed.
        """
        query = of_tenant(entities, self._tenant)
        found = rows_in(self._session, query, entities.c.entity, (row.entity for row in seen))
        present = {row.entity: rows.to_projection(row).entity for row in found}
        for row in seen:
            sighting = rows.to_sighting(row)
            views = [sighting.after, sighting.before or sighting.after]
            if entity := present.get(row.entity):
                now = Snapshot.of(entity)
                is_current = all((view.state, view.data) == (now.state, now.data) for view in views)
                version = entity.version if is_current else -1
            else:
                version = -1 if any(view.data for view in views) else 0
            self._tombstones.add_sighting(row.thread, row.entity, version)
        bulk.remove(self._session, sightings, seen)

    def store(self) -> None:
        """Write what has been gathered of the threads."""
        self._tombstones.add_to_threads(self._threads)
        self._tombstones.add_mark()


def has_effect(verdict: StoredRow) -> bool:
    """Whether a verdict has admitted anything but a read."""
    is_answered_by_another = SAME_CALL in (verdict.saw or "")
    return verdict.outcome == "admitted" and bool(verdict.record_count or is_answered_by_another)

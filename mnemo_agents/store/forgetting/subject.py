"""Finds all that is one subject's, by following indexes from its name. It changes nothing."""

import json
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from datetime import datetime

from sqlalchemy import Select, Table, select

from mnemo_agents.model.change import Mention, MentionKind
from mnemo_agents.model.codec import loads, texts_in
from mnemo_agents.model.contract import Contract, contract_entity, within
from mnemo_agents.model.effect import OUTBOX
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.forgetting import Erasure, Subject
from mnemo_agents.model.names import CONTRACT, EFFECT, GATE_PREFIX, machine_of
from mnemo_agents.model.pseudonyms import has_erased_name
from mnemo_agents.store import rows, schema
from mnemo_agents.store.forgetting import remains
from mnemo_agents.store.forgetting.bulk import (
    StoredRow,
    of_tenant,
    records_of,
    rows_in,
    verdict_id,
)
from mnemo_agents.store.mentions import stored_name
from mnemo_agents.store.paging import scan
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.schema import effects, mentions, notes, records, sightings, verdicts
from mnemo_agents.store.session import Session


@dataclass(slots=True)
class Reach:
    """The rows that an erasure will change. The dicts are by id.

    Attributes:
        verdict_ids: Those of the subject's verdicts, some of which may be pruned already.
        verdicts: The rows of those that are not.
        quoting: The verdicts of others that repeat the subject's values.
        threads: The threads that are wholly the subject's.
        other_threads: The threads of others in which it occurs.
        names: The entities that are wholly the subject's, whose names go too.
        shared: The entities of others, of which the subject has written a part.
        escalations: The rows of `approvals` for its verdicts, and for those that quote it.
        obstacles: Why it cannot be erased yet.
    """

    subject: Subject
    verdict_ids: set[str] = field(default_factory=set)
    verdicts: dict[str, StoredRow] = field(default_factory=dict)
    quoting: dict[str, StoredRow] = field(default_factory=dict)
    records: dict[str, StoredRow] = field(default_factory=dict)
    effects: dict[str, StoredRow] = field(default_factory=dict)
    threads: set[str] = field(default_factory=set)
    other_threads: set[str] = field(default_factory=set)
    names: set[str] = field(default_factory=set)
    shared: set[str] = field(default_factory=set)
    notes: list[StoredRow] = field(default_factory=list)
    sightings: list[StoredRow] = field(default_factory=list)
    escalations: list[StoredRow] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)

    def summary(self, now: datetime) -> Erasure:
        """Say what the erasure changes, or raise `MnemoError` if something forbids it."""
        if self.obstacles:
            raise MnemoError(
                f"The {self.subject.kind} cannot be erased yet: {'; '.join(self.obstacles)}. "
                "Settle or release each, and erase it then. Nothing was changed."
            )
        waiting = (row.verdict_id for row in self.escalations if row.until > now.timestamp())
        return Erasure(
            verdicts=tuple(sorted([*self.verdicts, *self.quoting])),
            records=tuple(sorted(self.records)),
            withdrawn=tuple(sorted(waiting)),
            shared=tuple(sorted(name for name in self.shared if not name.startswith(GATE_PREFIX))),
        )

    @property
    def is_empty(self) -> bool:
        """Whether the store has nothing of the subject."""
        return not (self.verdicts or self.quoting or self.records or self.notes or self.sightings)


def find(session: Session, subject: Subject) -> Reach:
    """Find what an erasure of the subject would change."""
    search = _Search(session, subject)
    if subject.kind == "thread":
        search.add_thread(subject.name)
    elif subject.kind == "caller":
        search.add_caller(subject.name)
    else:
        search.add_entity(subject.name)

    search.sort_entities()
    search.add_copies()
    search.add_obstacles()
    return search.reach


class _Search:
    """Each `add_` method takes some rows into the reach, with all that follows from them."""

    def __init__(self, session: Session, subject: Subject) -> None:
        self.reach = Reach(subject)
        self._session = session
        self._tenant = subject.tenant
        self._reader = Reader(session, subject.tenant)
        self._followed: set[str] = set()

    # From the subject's name to its verdicts and records

    def add_thread(self, thread: str) -> None:
        self.reach.threads.add(thread)
        own = self._session.all(self._verdict_ids().where(verdicts.c.thread == thread))
        self._add_verdicts([*(row.id for row in own), *self._mentioning("thread", [thread])])

    def add_caller(self, caller: str) -> None:
        own = self._session.all(self._verdict_ids().where(verdicts.c.caller == caller))
        self._add_verdicts([*(row.id for row in own), *self._mentioning("caller", [caller])])

        others = self._verdict_ids().where(verdicts.c.caller != caller).limit(1)
        for thread in self._threads_so_far():
            if self._session.all(others.where(verdicts.c.thread == thread)):
                self.reach.other_threads.add(thread)
            else:
                self.add_thread(thread)

    def add_entity(self, entity: str) -> None:
        self._add_name(entity)
        self._add_verdicts(self._mentioning("about", [entity]), with_records=False)

        # A search's result can have it among others, in a thread that has seen it.
        seen = self._rows(sightings, "entity", [entity])
        self.reach.other_threads = self._threads_so_far() | {row.thread for row in seen}
        forms = "|".join(map(re.escape, texts_in(entity.partition(":")[2])))
        its_id = re.compile(rf"(?<!\w)(?:{forms})(?!\w)")
        keys = [
            note.key
            for note in self._rows(notes, "thread", self.reach.other_threads)
            if its_id.search(f"{note.result or ''} {note.memory or ''}")
        ]
        admitted = self._verdict_ids().where(schema.IS_ADMITTED, verdicts.c.kind == "call")
        found = rows_in(self._session, admitted, verdicts.c.key, keys)
        self._add_verdicts((row.id for row in found), with_records=False)

    def _add_name(self, entity: str) -> None:
        """Take in a whole entity, with any records that it has under its pseudonym."""
        self.reach.names.add(entity)
        chain = self._rows(records, "entity", [entity, self._session.pseudonyms.entity(entity)])
        self._add_records(chain)
        self._add_verdicts((verdict_id(row.id) for row in chain), with_records=False)

    def _add_verdicts(self, ids: Iterable[str], *, with_records: bool = True) -> None:
        reach, ids = self.reach, set(ids)
        new = ids - reach.verdict_ids
        reach.verdict_ids |= new
        found = rows_in(self._session, select(verdicts), verdicts.c.id, new)
        reach.verdicts.update((row.id, row) for row in found)

        escalations = remains.escalations_of(self._session, self._tenant, found)
        reach.escalations += escalations
        for escalation in escalations:
            if escalation.until == 0:
                self._add_name(escalation.entity)

        if with_records:
            self._add_records(records_of(self._session, ids - self._followed))
            self._followed |= ids

    def _add_records(self, found: Iterable[StoredRow]) -> None:
        new = {row.id: row for row in found if row.id not in self.reach.records}
        if not new:
            return
        self.reach.records.update(new)

        # Whatever has withdrawn a record has passed its data to an undo tool.
        withdrawals = schema.withdrawals
        withdrawn = rows_in(self._session, select(withdrawals), withdrawals.c.record_id, new)
        self._add_effects([*new, *(row.by_id for row in withdrawn)])

        for name in {name for row in new.values() for name in rows.to_record(row).opens}:
            self._add_contract(name)

    def _add_effects(self, ids: Iterable[str]) -> None:
        """Take in those of these effects that exist, with their outcomes and what they observed."""
        query = select(*schema.EFFECT_COLUMNS, effects.c.output)
        new = set(ids) - self.reach.effects.keys()
        found = rows_in(self._session, query, effects.c.id, new)
        self.reach.effects.update((row.id, row) for row in found)

        outcomes = self._rows(records, "entity", (f"{EFFECT}:{row.id}" for row in found))
        self._add_records(outcomes)
        self._add_verdicts((verdict_id(row.id) for row in outcomes), with_records=False)
        if found and self.reach.subject.kind != "entity":
            self._add_verdicts(self._mentioning("effect", (row.id for row in found)))

    def _add_contract(self, name: str) -> None:
        """Take in a contract with its remedies, if no other subject's step has opened it too."""
        entity = contract_entity(name)
        contract = self._reader.contract(name)
        if contract is None or entity in self.reach.names:
            return
        if contract.is_open:
            self.reach.obstacles.append(_is_open(contract))
            return

        chain = self._rows(records, "entity", [entity])
        openers = {verdict_id(row.id) for row in chain if row.action in ("open", "renew")}
        own = {verdict_id(record_id) for record_id in self.reach.records}
        remedies = {loads(row.data).get("verdict") for row in chain} - {None}
        if openers <= own | remedies:
            self._add_name(entity)
            self._add_verdicts(remedies, with_records=self.reach.subject.kind != "entity")
        else:
            self._add_records(row for row in chain if verdict_id(row.id) in own)

    # Which entities are wholly the subject's

    def sort_entities(self) -> None:
        """Decide of each entity that the subject has used whether its name goes."""
        reach = self.reach
        written = {row.entity for row in reach.records.values() if _may_have_name(row)}
        for entity in sorted(written - reach.names):
            if self._is_shared(entity):
                reach.shared.add(entity)
            else:
                self._add_name(entity)

        # An earlier erasure may have left a name for the sake of this subject alone.
        query = select(mentions).where(mentions.c.kind == "about")
        asked = rows_in(self._session, query, mentions.c.verdict_id, reach.verdict_ids)
        for entity in sorted({row.name for row in asked} - written - reach.names):
            found = self._reader.projection(entity)
            last = found and self._reader.record_at(entity, found.entity.version)
            if last and last.erased and last.entity == entity and not self._is_shared(entity):
                self._add_name(entity)

    def _is_shared(self, entity: str) -> bool:
        """Whether anyone else has written an entity, asked about it, or built on it."""
        reach = self.reach
        if reach.subject.kind == "entity" or machine_of(entity) == CONTRACT:
            return True

        chain = of_tenant(records, self._tenant).where(records.c.entity == entity)
        for row in scan(self._session, chain, [records.c.version]):
            if row.id not in reach.records and _is_a_claim(row):
                return True

        about = of_tenant(mentions, self._tenant).filter_by(kind="about", name=entity)
        for row in scan(self._session, about, [mentions.c.verdict_id]):
            if row.verdict_id not in reach.verdict_ids:
                return True

        dependencies = schema.dependencies
        edges = of_tenant(dependencies, self._tenant).filter_by(entity=entity)
        some = self._session.all(edges.limit(len(reach.records) + 1))
        return any(edge.dependent_id not in reach.records for edge in some)

    # Copies of the subject's values

    def add_copies(self) -> None:
        """Take in the notes and the sightings, and what others were told of its entities."""
        reach = self.reach
        reach.notes = self._rows(notes, "thread", reach.threads | reach.other_threads)
        seen = {
            (row.thread, row.entity): row for row in self._rows(sightings, "thread", reach.threads)
        }

        entities = {name for name in reach.names | reach.shared if not name.startswith(GATE_PREFIX)}
        values = self._values_written(entities)
        for row in self._rows(sightings, "entity", entities):
            if row.entity in reach.names or _repeats(f"{row.before} {row.after}", values):
                seen[row.thread, row.entity] = row
        reach.sightings = list(seen.values())

        self._add_quoting(entities, values)

        # An undo tool is given all of an entity's fields, whoever has written them.
        undos = of_tenant(effects, self._tenant).where(effects.c.undoes.is_not(None))
        found = rows_in(self._session, undos, effects.c.entity, reach.shared)
        self._add_effects(row.id for row in found if _repeats(row.arguments, values))

    def _add_quoting(self, entities: set[str], values: set[str]) -> None:
        reach = self.reach
        certain = self._mentioning("quotes", entities & reach.names)
        possible = self._mentioning("quotes", reach.shared) | self._mentioning(
            "about", reach.shared
        )
        ids = (certain | possible) - reach.verdict_ids
        for row in rows_in(self._session, select(verdicts), verdicts.c.id, ids):
            if row.id in certain or _repeats(f"{row.reasons} {row.saw}", values):
                reach.quoting[row.id] = row
        asked = remains.escalations_of(self._session, self._tenant, reach.quoting.values())
        reach.escalations += [row for row in asked if row.verdict_id in reach.quoting]

    def _values_written(self, entities: Collection[str]) -> set[str]:
        written = (loads(row.data) for row in self.reach.records.values() if row.entity in entities)
        return {text.casefold() for text in texts_in(list(written))}

    # What forbids the erasure

    def add_obstacles(self) -> None:
        """Note each unsettled effect, and each open contract, that needs what would be erased."""
        reach = self.reach
        unsettled = {row.id: rows.to_effect(row) for row in reach.effects.values()}
        for hold in self._reader.holds_overlapping(reach.names):
            unsettled[hold.effect.id] = hold.effect
        for effect in unsettled.values():
            if not effect.settled:
                reach.obstacles.append(f"effect {effect.id} is {effect.status.replace('_', ' ')}")

        entities = reach.names | {row.entity for row in reach.records.values()}
        for name in sorted(self._reader.watchers(entities)):
            contract = self._reader.contract(name)
            if contract and contract.is_open and self._is_needed_by(contract):
                reach.obstacles.append(_is_open(contract))
        reach.obstacles = list(dict.fromkeys(reach.obstacles))

    def _is_needed_by(self, contract: Contract) -> bool:
        """Whether an open contract names what would be erased, or has it as evidence."""
        reach = self.reach
        cited = {*contract.evidence, *contract.carriers, *self._reader.pending(contract.name)}
        named = tuple(subject for subject in contract.watches if ":" in subject)
        if not cited.isdisjoint(reach.records) or any(within(name, named) for name in reach.names):
            return True
        for row in reach.records.values():
            facts = {**contract.facts.get(row.entity, {}), **contract.until.get(row.entity, {})}
            if not facts.keys().isdisjoint(json.loads(row.data)):
                return True
        return False

    # Look-ups

    def _rows(self, table: Table, column: str, values: Iterable[str]) -> list[StoredRow]:
        return rows_in(self._session, of_tenant(table, self._tenant), table.c[column], values)

    def _verdict_ids(self) -> Select[str]:
        return select(verdicts.c.id).where(verdicts.c.tenant == self._tenant)

    def _mentioning(self, kind: MentionKind, names: Iterable[str]) -> set[str]:
        """The ids of the verdicts that mention one of these names in this way."""
        stored = (stored_name(Mention(kind, name), self._session.pseudonyms) for name in names)
        query = of_tenant(mentions, self._tenant).filter_by(kind=kind)
        return {row.verdict_id for row in rows_in(self._session, query, mentions.c.name, stored)}

    def _threads_so_far(self) -> set[str]:
        """The threads of the verdicts and the records that are in the reach."""
        reach = self.reach
        query = select(mentions).where(mentions.c.kind == "thread")
        mentioned = rows_in(self._session, query, mentions.c.verdict_id, reach.verdict_ids)
        named = (row.thread for row in (*reach.verdicts.values(), *reach.records.values()))
        return {*filter(None, named), *(row.name for row in mentioned)} - {OUTBOX}


def _is_open(contract: Contract) -> str:
    return f"contract {contract.name} is {contract.state}"


def _may_have_name(record: StoredRow) -> bool:
    return machine_of(record.entity) != EFFECT and not has_erased_name(record.entity)


def _is_a_claim(row: StoredRow) -> bool:
    """Whether a record makes its entity someone's. What a loader fetched can be fetched again."""
    record = rows.to_record(row)
    was_loaded = record.as_of is not None and record.thread is None
    return record.kind in ("transition", "observation") and not (record.erased or was_loaded)


def _repeats(text: str, values: Iterable[str]) -> bool:
    text = text.casefold()
    return any(value in text for value in values)

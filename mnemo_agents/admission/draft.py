"""Effective state as a request would leave it, built up one record at a time."""

import difflib
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache, partial
from typing import Any

from mnemo_agents.admission.parsing import Request
from mnemo_agents.model import conversation
from mnemo_agents.model.approval import Escalation
from mnemo_agents.model.change import Source
from mnemo_agents.model.contract import Agenda
from mnemo_agents.model.conversation import Charge, Sighting, Snapshot
from mnemo_agents.model.data import Data, freeze
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.entity import UNKNOWN_GROUP, Entity, Shape, Total, View, added
from mnemo_agents.model.erased import guarded, has_erased, refuse
from mnemo_agents.model.names import EFFECT, GATE_PREFIX, machine_of, new_id
from mnemo_agents.model.proposal import Step
from mnemo_agents.model.record import (
    STATE,
    Projection,
    Record,
    RecordKind,
    slots_written,
    withdraw,
    write,
)
from mnemo_agents.model.text import logger
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.rules.validation import one_of

# Stops a rule that asks for a new entity every time that it runs.
MAX_LOADS = 50_000


@dataclass(frozen=True, slots=True)
class ToolRun:
    """A tool to run for a record."""

    tool: str
    arguments: Data
    scopes: tuple[str, ...] = ()
    undoes: str | None = None


@dataclass(frozen=True, slots=True)
class Opening:
    """A contract that a record opens."""

    name: str
    record_id: str
    terms: Data


class Draft:
    """Committed state with the request's records laid over it. Nothing here is stored.

    Its projections have each state under its stored name. `read`, `search` and `total` go by the
    present names.
    """

    def __init__(
        self,
        request: Request,
        source: Source,
        constraints: Constraints,
        now: datetime,
        loaded: Collection[str] = (),
    ) -> None:
        self.request = request
        self.source = source
        self.constraints = constraints
        self.renames = constraints.renames
        self.now = now
        self.verdict_id = new_id()
        self.records: dict[str, Record] = {}
        self.changed: dict[str, Projection] = {}
        # Each withdrawn record, with the id of the record that withdraws it.
        self.withdrawn: dict[str, tuple[Record, str]] = {}
        self.sightings: dict[str, Sighting] = {}
        self.scopes: set[str] = set()
        # For a call of a read tool: the entity that it shows the model.
        self.subject: str | None = None
        # The tool to run for each record that has one, by the record's id.
        self.tool_runs: dict[str, ToolRun] = {}
        # The effects that it settles, as they stood, with what is reported of each.
        self.settles: dict[str, tuple[Effect, Report]] = {}
        self.charges: dict[Charge, None] = {}
        # What each rule on calls has looked at.
        self.saw: dict[str, dict[str, object]] = {}
        # The request's earlier escalations, once admission has looked them up.
        self.escalations: tuple[Escalation, ...] = ()
        # How long an approval stays good, as each rule that asks for one has said.
        self.approval_lifetimes: list[timedelta] = []
        # The approval of an earlier call, which this one uses in its place.
        self.takes_over: Escalation | None = None
        self.openings: list[Opening] = []
        self.agendas: dict[str, Agenda] = {}
        # The last step of the proposal that wrote each entity, for a reason to point at.
        self.last_step: dict[str, int] = {}
        proposal = request.proposal
        self.group = (proposal and (proposal.replaces or proposal.group)) or self.verdict_id
        # What the checks relied on, and the unsettled effects that stood in their way.
        self.entities_read: set[str] = set()
        self.machines_read: set[str] = set()
        # The entities that rules in shadow have read. Nothing about them may block the request.
        self.read_in_shadow: set[str] = set()
        self.blockers: list[Effect] = []
        # Entities that a loader must fetch before the checks mean anything.
        self.missing: set[str] = set()
        # Each entity that was read and does not exist, in the order of the reads.
        self.absent: list[str] = []
        # Set when the records would not make a consistent log, which shadow cannot excuse.
        self.unsound = False

        self._loaded = loaded
        self._committed: dict[str, Projection] = {}
        self._found: dict[tuple[str, frozenset[str] | None], list[Projection]] = {}
        self._versions: dict[tuple[str, int], Record] = {}
        self._dependents: dict[str, list[str]] = defaultdict(list)
        self._changed_in: dict[str, dict[str, None]] = defaultdict(dict)
        self._seen: dict[str, Sighting | None] = {}
        self._keys: dict[str, str] = {}
        self._next_ordinal = len(proposal.steps) if proposal else 0

    def blank(self) -> "Draft":
        """Another draft of the same request, with nothing applied yet."""
        other = Draft(self.request, self.source, self.constraints, self.now, self._loaded)
        other.missing = self.missing
        other._committed = self._committed
        other._found = self._found
        return other

    def committed(self, entity: str) -> Projection:
        """The entity as the store has it, without this request's changes."""
        if entity not in self._committed:
            found = self.source.projection(entity)
            self._committed[entity] = found or Projection(Entity(entity, self._initial(entity)))
        return self._committed[entity]

    def projection(self, entity: str) -> Projection:
        """The entity with this request's changes so far."""
        return self.changed.get(entity) or self.committed(entity)

    def read(self, name: str, max_age: timedelta | None = None, *, shadow: bool = False) -> Entity:
        """Return the entity for a check to rely on, and note if its loader must fetch it first."""
        (self.read_in_shadow if shadow else self.entities_read).add(name)
        machine = self.constraints.machines.get(machine_of(name))
        if machine and machine.loader and name not in self._loaded:
            known = self.committed(name).entity
            limits = [age for age in (machine.max_age, max_age) if age]
            is_old = limits and not self.is_fresh(known, min(limits))
            if not known.exists or is_old or self.lacks_state(name) or has_erased(known.data):
                self.missing.add(name)
        entity = self.projection(name).entity
        if not entity.exists:
            self.absent.append(name)
        return self.renames.entity(entity)

    def lacks_state(self, name: str) -> bool:
        """Whether its state is its loader's to tell, and what was loaded did not tell it."""
        machine = self.constraints.machines.get(machine_of(name))
        known = self.projection(name)
        is_loaded = machine and machine.loader and len(machine.states) > 1 and known.entity.exists
        return bool(is_loaded) and known.latest(STATE) is None

    @property
    def is_past_load_limit(self) -> bool:
        """Whether the request needs more loads than one request may have."""
        return bool(self.missing) and len(self._loaded) + len(self.missing) > MAX_LOADS

    def search(self, machine: str, states: set[str] | None) -> list[Entity]:
        """At least the machine's entities that are in these states, with the request's changes."""
        states = self.renames.stored_names(machine, states)
        query = machine, None if states is None else frozenset(states)
        if query not in self._found:
            self._found[query] = self.source.projections(machine, states)
        # An entity whose name was erased is found under its pseudonym until it is written again.
        changed = self._changed_in[machine]
        replaced = {*changed, *map(self.source.pseudonyms.entity, changed)}
        found = [p.entity for p in self._found[query] if p.entity.name not in replaced]
        found += [self.changed[name].entity for name in changed]
        return [self.renames.entity(entity) for entity in found]

    def found_entities(self) -> list[Entity]:
        """The stored entities that any search has found so far."""
        return [projection.entity for found in self._found.values() for projection in found]

    def total(self, machine: str, field: str | None, states: set[str] | None, by: Data) -> Total:
        """A stored running total, corrected for the request's changes."""
        states = self.renames.stored_names(machine, states)
        shape = Shape(field, tuple(sorted(by)))
        pseudonyms = self.source.pseudonyms
        group = shape.group(freeze(by, "fields"), pseudonyms)
        if by and self.source.has_forgotten:
            unknown = self.source.totals(machine, shape, UNKNOWN_GROUP)
            if any(states is None or state in states for state in unknown):
                refuse(f"the {', '.join(by)} of one {machine}")

        stored = self.source.totals(machine, shape, group)
        total = added(part for state, part in stored.items() if states is None or state in states)
        for name in self._changed_in[machine]:
            for entity, sign in ((self.committed(name).entity, -1), (self.changed[name].entity, 1)):
                is_in = entity.exists and (states is None or entity.state in states)
                if is_in and shape.group(entity.data, pseudonyms) == group:
                    total = total.plus(Total.of(entity.data, field), sign)
        return total

    def is_fresh(self, entity: Entity, max_age: timedelta) -> bool:
        """Whether the entity was observed no longer ago than `max_age`."""
        return entity.observed_at is not None and self.now - entity.observed_at <= max_age

    def record(self, record_id: str) -> Record | None:
        """The record of this id, be it the request's own or a stored one."""
        return self.records.get(record_id) or self.source.record(record_id)

    def record_at(self, entity: str, version: int) -> Record:
        """The record that gave an entity this version."""
        if (entity, version) not in self._versions:
            self._versions[entity, version] = self.source.record_at(entity, version)
        return self._versions[entity, version]

    def kept_record_at(self, entity: str, version: int) -> Record | None:
        """The record that gave an entity this version, unless it has been pruned."""
        return self._versions.get((entity, version)) or self.source.kept_record_at(entity, version)

    def is_effective(self, record_id: str) -> bool:
        """Whether a record exists and would still stand after this request."""
        if record_id in self.withdrawn:
            return False
        return record_id in self.records or self.source.is_effective(record_id)

    def dependents(self, record_id: str) -> list[str]:
        """Some of the record's effective dependents: enough to name a few, if there are any."""
        stored = self.source.dependents(record_id, len(self.withdrawn) + 5)
        return [d for d in [*stored, *self._dependents[record_id]] if d not in self.withdrawn][:5]

    def key_holder(self, business_key: str) -> str | None:
        """The id of the effective record that holds a business key, if one does."""
        holder = self._keys.get(business_key) or self.source.key_holder(business_key)
        return None if holder in self.withdrawn else holder

    def record_id(self, step: int | None = None) -> str:
        """Make the id of a record.

        Step n's record is number n of its verdict, and any other record comes after the steps.
        """
        if step is None:
            step = self._next_ordinal
            self._next_ordinal += 1
        return f"{self.verdict_id}.{step}"

    def withdraw(self, target: Record, by: str) -> None:
        """Take a record out of effective state. `by` is the id of the record that does so."""
        self.withdrawn[target.id] = target, by
        self._changed_in[target.machine][target.entity] = None
        self.changed[target.entity] = withdraw(self.projection(target.entity), target, self)

    def compensate(self, target: Record, kind: RecordKind, record_id: str) -> None:
        """Withdraw `target` with a record of its own."""
        before = self.projection(target.entity).entity.state
        self.withdraw(target, record_id)
        append = partial(self.append, record_id, kind, target.entity, state_before=before)
        if kind == "compensation":
            append(action="compensate", compensates=target.id, group=target.group)
        else:
            append(action="supersede", supersedes=(target.id,))

    def append(self, record_id: str, kind: RecordKind, entity: str, **fields: Any) -> Record:
        """Add a record, and apply it to its entity. `fields` are further fields of `Record`."""
        before = self.projection(entity)
        call = self.request.call
        state = before.entity.state
        if kind == "transition":
            # Otherwise a step that leaves a renamed state alone would seem to change it.
            state = self.renames.entity(before.entity).state
        defaults: dict[str, Any] = {
            "state_before": state,
            "state_after": state,
            "group": self.group,
            "thread": call and call.turn.thread,
        }
        overwrites: dict[str, int] = {}
        record = Record(
            id=record_id,
            tenant=self.request.tenant,
            entity=entity,
            version=before.entity.version + 1,
            kind=kind,
            time=self.now,
            verdict_id=self.verdict_id,
            policy=self.constraints.fingerprint,
            overwrites=overwrites,
            **(defaults | fields),
        )
        if kind not in ("compensation", "supersession"):
            writers = before.writers
            overwrites.update({s: writers[s] for s in slots_written(record) if s in writers})
        self.records[record_id] = self._versions[entity, record.version] = record
        self.changed[entity] = write(before, record)
        self._changed_in[record.machine][entity] = None
        self._keys.update(dict.fromkeys(record.once, record_id))
        for dependency in record.depends_on:
            self._dependents[dependency].append(record_id)
        return record

    def last_sighting(self, entity: str) -> Sighting | None:
        """What the calling thread last saw of an entity."""
        if entity in self.sightings or self.request.call is None:
            return self.sightings.get(entity)
        if entity not in self._seen:
            self._seen[entity] = self.source.sighting(self.request.call.turn.thread, entity)
        return self._seen[entity]

    def show(self, entity: str, snapshot: Snapshot) -> None:
        """Note that the answer to this call shows the model the entity."""
        if call := self.request.call:
            self.sightings[entity] = conversation.shown(
                self.last_sighting(entity), call.turn, snapshot
            )

    def own_changes(self) -> None:
        """Note that the calling thread made this draft's changes itself."""
        if call := self.request.call:
            for name, after in self.changed.items():
                if not name.startswith(GATE_PREFIX):
                    change = Snapshot.of(self.committed(name).entity), Snapshot.of(after.entity)
                    last = self.last_sighting(name)
                    self.sightings[name] = conversation.caused(last, call.turn, *change)

    def _initial(self, entity: str) -> str:
        """The state of an entity that has no records."""
        machine = self.constraints.machines.get(machine_of(entity))
        if machine is not None:
            return machine.initial
        return "running" if machine_of(entity) == EFFECT else "new"


@lru_cache(1024)
def _warn_once_if_misspelt(machine: str, field: str, known: tuple[str, ...]) -> None:
    if alike := difflib.get_close_matches(field, known, 1, cutoff=0.7):
        logger.warning(
            "A rule has looked for the field %r of %s, and found nothing. The step has %r. If that "
            "was meant, the rule is not doing its job.",
            field,
            machine,
            alike[0],
        )


class RuleView(View):
    """The view that a rule gets. Whatever it reads is read inside the admitting transaction."""

    def __init__(self, draft: Draft, step: Step | None = None, *, shadow: bool = False) -> None:
        super().__init__(draft.request.tenant, draft.now)
        self._step = step
        self._draft = draft
        self._pseudonyms = draft.source.pseudonyms
        self._shadow = shadow
        # What the rule has read, for the verdict.
        self.seen: dict[str, object] = {}

    def get(self, entity: str) -> Entity:
        return guarded(super().get(entity))

    def find(
        self, machine: str, /, state: str | Collection[str] | None = None, **fields: object
    ) -> list[Entity]:
        found = super().find(machine, state, **fields)
        return list(map(guarded, found)) if self._draft.source.has_forgotten else found

    def _matching(self, machine: str, states: set[str] | None, by: Data) -> list[Entity]:
        found = super()._matching(machine, states, by)
        if by:
            # The store then knows that rules choose by these fields, and an erasure leaves their
            # pseudonyms. It also refuses the search if one has been erased without.
            self._draft.total(machine, None, states, by)
        if not found:
            self._check_spelling(machine, by)
        return found

    def _get(self, entity: str) -> Entity:
        self._check(machine_of(entity), ())
        found = self._draft.read(entity, shadow=self._shadow)
        self.seen[entity] = {"state": found.state, "version": found.version, "data": found.data}
        return found

    def _find(self, machine: str, states: set[str] | None) -> Iterable[Entity]:
        self._search(machine, states or ())
        found = self._draft.search(machine, states)
        self.seen[f"find {machine}"] = f"among {len(found)}"
        return found

    def _total(self, machine: str, field: str | None, states: set[str] | None, by: Data) -> Total:
        self._search(machine, states or ())
        total = self._draft.total(machine, field, states, by)
        question = " ".join(
            [*sorted(states or ()), *(f"{name}={by[name]}" for name in by), machine]
        )
        self.seen[f"{field or 'count'} of {question}"] = total.amount if field else total.count
        if not total.count:
            self._check_spelling(machine, by)
        if field and not total.amount:
            self._check_spelling(machine, [field])
        return total

    def _check_spelling(self, machine: str, fields: Iterable[str]) -> None:
        """Warn of a field that has found nothing, if the step has one with nearly that name.

        It cannot be an error, since a machine does not declare its fields.
        """
        if self._step is None or machine_of(self._step.entity) != machine:
            return
        for field in fields:
            if field not in self._step.data:
                _warn_once_if_misspelt(machine, field, tuple(self._step.data))

    def _search(self, machine: str, states: Iterable[str]) -> None:
        self._check(machine, states)
        if not self._shadow:
            self._draft.machines_read.add(machine)

    def _check(self, machine: str, states: Iterable[str]) -> None:
        # A misspelt name would find nothing, and a rule that finds nothing tends to pass.
        machines = self._draft.constraints.machines
        one_of(machine, machines, f"The policy has no machine {machine!r}.")
        for state in states:
            one_of(state, machines[machine].states, f"{machine!r} has no state {state!r}.")

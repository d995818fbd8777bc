"""One small function for each hazard. Each yields its objections and changes nothing."""

from collections.abc import Collection, Iterator
from datetime import timedelta
from functools import partial

from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.parsing import malformed
from mnemo_agents.model.codec import show
from mnemo_agents.model.conversation import Snapshot
from mnemo_agents.model.data import Data, Erased
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import CALLS, GATE_PREFIX, machine_of
from mnemo_agents.model.pseudonyms import has_erased_name
from mnemo_agents.model.record import STATE, Record, slot
from mnemo_agents.model.verdict import Reason, Verdict
from mnemo_agents.policy.machine import Machine

Reasons = Iterator[Reason]


def reused_key(key: str | None, first: Verdict) -> Reason:
    """The objection to a key that was admitted before with other content."""
    message = f"{key!r} was admitted before with other content. Use a new key for a new request."
    record = first.records[0].id if first.records else None
    return Reason("key_reused", "idempotency", message, actual=first.id, record=record)


def forgotten_request() -> Reason:
    """The objection to a request of which an erasure or a pruning has left only the key."""
    message = "This was dealt with before, and its history is erased or pruned. Do not repeat it."
    return Reason("forgotten", "idempotency", message)


def forgotten_record(target: Record, draft: Draft) -> Reasons:
    """Object to withdrawing a record of which too little is left to undo it."""
    if draft.source.is_forgotten(target):
        message = f"Record {target.id} cannot be withdrawn, since it was erased or pruned."
        yield Reason("forgotten", "effective_chain", message, record=target.id)


def unknown_machine(entity: str, draft: Draft) -> Reasons:
    """Object to an entity whose machine the policy does not declare, or to a pseudonym."""
    if has_erased_name(entity):
        yield malformed(f"{entity} stands for a name that was erased. Use the name itself.")
    if (name := machine_of(entity)) not in draft.constraints.machines:
        known = sorted(draft.constraints.machines)
        message = f"{entity}: there is no machine {name!r}. The machines are: {', '.join(known)}."
        yield malformed(message, entity=entity, expected=known, actual=name)


def illegal_transition(entity: Entity, action: str, machine: Machine, draft: Draft) -> Reasons:
    """Object to an action that the entity's present state does not allow."""
    edges = machine.actions.get(action)
    if edges is None:
        message = f"{machine.name} has no action {action!r}."
    elif entity.state not in machine.states:
        message = _stranded(entity, machine)
    elif entity.state not in edges:
        message = f"{entity.name} is {entity.state}; {action} needs it to be {' or '.join(edges)}."
    else:
        return
    yield Reason(
        "illegal_transition",
        "state_machine",
        message,
        expected=list(edges or ()),
        actual=entity.state,
        entity=entity.name,
        record=_earlier_attempt(entity.name, action, draft),
    )


def _stranded(entity: Entity, machine: Machine) -> str:
    """Say that an entity is in a state which its machine does not have, and how to mend that."""
    return (
        f"{entity.name} is {entity.state}, a state that is unknown to this policy. If it was "
        f"renamed, declare the machine {machine.name} with renamed={{{entity.state!r}: ...}}."
    )


def unknown_state(name: str, draft: Draft) -> Reasons:
    """Object to an entity whose loader did not say what state it is in."""
    if draft.lacks_state(name):
        message = f"The loader of {name} gave no state. It must return one, as in {{'state': ...}}."
        yield Reason("loader_failed", "loader", message, "state")


def false_assumption(name: str, facts: Data, draft: Draft, rule: str) -> Reasons:
    """Object if the entity is not as these facts say."""
    entity = draft.read(name)
    if "state" in facts:
        yield from unknown_state(name, draft)
    if isinstance(facts.get("state"), str):
        # A contract keeps its facts in the words of the policy that opened it.
        facts = {**facts, "state": draft.renames.state(entity.machine, facts["state"])}
    present = {key: entity.state if key == "state" else entity.data.get(key) for key in facts}
    wrong = [key for key in facts if present[key] != facts[key] or type(present[key]) is Erased]
    if wrong:
        details = "; ".join(f"{k} is {show(present[k])}, not {show(facts[k])}" for k in wrong[:10])
        expected = {key: facts[key] for key in wrong}
        actual = {key: present[key] for key in wrong}
        message = f"{name}: {details}."
        machine = draft.constraints.machines.get(entity.machine)
        if "state" in wrong and machine and entity.state not in machine.states:
            message += " " + _stranded(entity, machine)
        yield Reason("stale_world", rule, message, expected, actual, name)


def unseen_change(name: str, draft: Draft) -> Reasons:
    """Object if the entity has changed since the calling thread last saw it."""
    call = draft.request.call
    last = draft.last_sighting(name)
    seen = last.known_in(call.turn) if call and last else None
    if seen is None:
        return
    seen = seen.renamed(partial(draft.renames.state, machine_of(name)))
    now = Snapshot.of(draft.renames.entity(draft.committed(name).entity))
    fields = seen.differences(now)
    if seen.state != now.state:
        fields.append("state")
    old = {**seen.data, "state": seen.state}
    new = {**now.data, "state": now.state}
    fields = [key for key in fields if key not in seen.echo or seen.echo[key] != new.get(key)]
    if not fields:
        return

    expected = {key: old.get(key) for key in fields}
    actual = {key: new.get(key) for key in fields}
    changes = []
    for key in expected:
        if key != "state" and _is_anothers(name, key, draft):
            changes.append(f"{key} has been changed")
        else:
            changes.append(f"{key} was {show(expected[key])} and is now {show(actual[key])}")
    message = f"{name} has changed since you last saw it: {'; '.join(changes[-20:])}."
    yield Reason("stale_world", "unchanged_since_seen", message, expected, actual, name)


def old_knowledge(name: str, max_age: timedelta, draft: Draft) -> Reasons:
    """Object if the entity has not been observed lately."""
    entity = draft.read(name, max_age)
    if not draft.is_fresh(entity, max_age):
        limit = max_age.total_seconds()
        age = entity.observed_at and (draft.now - entity.observed_at).total_seconds()
        message = f"{name} has not been observed in the last {limit:g} seconds. Look it up first."
        yield Reason("stale_world", "fresh", message, limit, age, name)


def missing_evidence(name: str, draft: Draft) -> Reasons:
    """Object if the entity has never been observed."""
    if draft.read(name).observed_at is None:
        message = f"This needs {name} as evidence, and it has not been observed."
        yield Reason("evidence_missing", "evidence", message, expected=name, entity=name)


def missing_entity(name: str, draft: Draft) -> Reasons:
    """Object to a dependency on an entity that does not exist."""
    if not draft.read(name).exists:
        message = f"This depends on {name}, which does not exist."
        yield Reason("dependency_not_effective", "depends_on", message, name, entity=name)


def ineffective_record(record_id: str, draft: Draft, rule: str) -> Reasons:
    """Object to a record that does not exist, or has been withdrawn."""
    record = draft.record(record_id)
    if record is not None and draft.is_effective(record_id):
        draft.entities_read.add(record.entity)
        return
    found = "unknown" if record is None else "withdrawn"
    why = "does not exist" if record is None else "has been compensated or superseded"
    message = f"Record {record_id} {why}."
    yield Reason("dependency_not_effective", rule, message, "effective", found)


def repeated_business_key(key: str, draft: Draft) -> Reasons:
    """Object to a business key that an effective record holds already."""
    if holder := draft.key_holder(key):
        effect = draft.source.effect(holder)
        if effect is not None and not effect.settled:
            draft.blockers.append(effect)
        message = f"{key} may happen only once, and it has been admitted before."
        yield Reason("duplicate", "once", message, actual=key, record=holder)


def withdrawn_evidence(target: Record) -> Reasons:
    """Object to withdrawing any record but a transition."""
    if target.kind in ("compensation", "supersession"):
        message = f"Record {target.id} is a {target.kind}. Propose the original step again instead."
        yield Reason("breaks_chain", "effective_chain", message, record=target.id)
    elif target.kind != "transition":
        message = f"Record {target.id} is evidence ({target.kind}). No proposal can withdraw it."
        yield Reason("evidence_destroyed", "evidence_stays", message, record=target.id)


def broken_chain(target: Record, draft: Draft) -> Reasons:
    """Object to withdrawing a change of state that a later record builds on."""
    if target.machine == CALLS:
        return  # its chain has only the calls that happen to be alike
    # A step that left the state alone can go from anywhere: its neighbours still meet.
    last = draft.projection(target.entity).writers.get(STATE, target.version)
    if target.state_before != target.state_after and last != target.version:
        later = draft.record_at(target.entity, last)
        message = (
            f"Record {target.id} made {target.entity} {target.state_after}, and the later "
            f"{later.kind} {later.id} builds on that."
        )
        yield Reason(
            "breaks_chain", "effective_chain", message, target.version, last, target.entity
        )


def orphaned_dependents(target: Record, draft: Draft) -> Reasons:
    """Object to withdrawing a record that effective records depend on."""
    if dependents := draft.dependents(target.id):
        message = (
            f"Record {target.id} still has effective dependents: {', '.join(dependents)}. "
            "Compensate them first."
        )
        yield Reason("orphans_dependent", "no_orphans", message, [], dependents, target.entity)


def held_scopes(scopes: Collection[str], draft: Draft) -> Reasons:
    """Object to each unsettled effect that holds one of these scopes."""
    by_effect = {hold.effect.id: hold for hold in draft.source.holds_overlapping(scopes)}
    for hold in by_effect.values():
        effect = hold.effect
        if effect.id in draft.settles or effect.id in draft.request.inside:
            continue
        draft.blockers.append(effect)
        status = effect.status.replace("_", " ")
        message = f"{hold.scope} is held by an earlier {effect.tool}, which is {status}."
        if machine_of(hold.scope) == CALLS:
            message = (
                f"An earlier {effect.tool} with these arguments is {status}. Do not repeat it."
            )
        elif hold.scope.startswith(GATE_PREFIX):
            message = f"An earlier one is being undone by {effect.tool}, which is {status}."
        yield Reason(
            "scope_conflict", "scope_free", message, hold.scope, effect.status, record=effect.id
        )


def _is_anothers(entity: str, field: str, draft: Draft) -> bool:
    """Whether another thread has lately written the field, whose values are then not for this."""
    own = draft.request.turn and draft.request.turn.thread
    version = draft.committed(entity).writers.get(slot(field))
    for _ in range(8):
        if version is None:
            break
        record = draft.kept_record_at(entity, version)
        if record is None or record.thread not in (None, own):
            return True
        version = record.overwrites.get(slot(field))
    return False


def _earlier_attempt(entity: str, action: str, draft: Draft) -> str | None:
    """The record of this same action that led to the present state, if it is a recent one."""
    version = draft.projection(entity).writers.get(STATE)
    for _ in range(4):
        record = None if version is None else draft.kept_record_at(entity, version)
        if record is None:
            break
        if record.action == action and draft.is_effective(record.id):
            return record.id
        version = record.overwrites.get(STATE)
    return None

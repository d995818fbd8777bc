"""Step 4 of admission: judges a proposal's steps in order, each on what the earlier ones leave.

A step is a transition, or the withdrawal of a record by compensation or supersession. One that
fails is applied to the draft all the same, where it can be, so that one mistake does not bury the
verdict in reasons that merely follow from it.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import combinations

from pydantic import BaseModel, ValidationError

from mnemo_agents.admission import checks, obligations, staging
from mnemo_agents.admission.draft import Draft, ToolRun
from mnemo_agents.admission.parsing import malformed
from mnemo_agents.admission.rules import broken_invariants, judge_call, violated_rules
from mnemo_agents.admission.staging import records_resting_on
from mnemo_agents.model.conversation import Snapshot
from mnemo_agents.model.data import Data, freeze
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import CALLS, check_entity, machine_of
from mnemo_agents.model.proposal import COMPENSATE, Proposal, Step, explain
from mnemo_agents.model.record import STATE, Record, RecordKind
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.bindings import Binding
from mnemo_agents.policy.constraints import NO_REQUIREMENTS, Constraints
from mnemo_agents.policy.machine import CALL_MACHINE, Dependencies
from mnemo_agents.policy.templates import ID

_ABSENCES = ("evidence_missing", "dependency_not_effective")


@dataclass(frozen=True, slots=True)
class Needs:
    """An action's requirements, filled in from one step's data."""

    depends_on: tuple[tuple[str, Data], ...] = ()
    evidence: tuple[str, ...] = ()
    fresh: tuple[tuple[str, timedelta], ...] = ()
    scopes: tuple[str, ...] = ()
    once: tuple[str, ...] = ()
    group: str | None = None


_NO_NEEDS = Needs()


def needs_of(step: Step, constraints: Constraints, binding: Binding | None = None) -> Needs:
    """Fill in what a step's action and its tool require, or raise `Malformed`."""
    needs = declared_needs(step, constraints, binding)
    dependencies = constraints.required(machine_of(step.entity), step.action).dependencies
    if dependencies is None:
        return needs
    return replace(needs, depends_on=(*needs.depends_on, *_computed(dependencies, step)))


def declared_needs(step: Step, constraints: Constraints, binding: Binding | None) -> Needs:
    """The needs that templates give. No code of the user's runs for them."""
    required = constraints.required(machine_of(step.entity), step.action)
    if required is NO_REQUIREMENTS and not (binding and binding.once):
        return _NO_NEEDS
    data = {**step.data, ID: step.entity.partition(":")[2]}
    depends_on = [(t.fill(data, entity=True), facts) for t, facts in required.depends_on.items()]
    keys = (
        template.fill(data) for template in (required.once, binding and binding.once) if template
    )
    return Needs(
        tuple(depends_on),
        tuple(t.fill(data, entity=True) for t in required.evidence),
        tuple((t.fill(data, entity=True), age) for t, age in required.fresh.items()),
        tuple(t.fill(data).rstrip("/") for t in required.scopes),
        tuple(dict.fromkeys(keys)),
        required.group.fill(data) if required.group else None,
    )


def _computed(dependencies: Dependencies, step: Step) -> list[tuple[str, Data]]:
    """Run the user's function that says what a step depends on."""
    try:
        found = dependencies(step).items()
        return [(check_entity(name), freeze(dict(facts), name)) for name, facts in found]
    except Exception as error:
        raise Malformed(f"What this depends on cannot be told from its data: {error!r}") from None


def judge_steps(proposal: Proposal, draft: Draft) -> list[Reason]:
    """Apply a proposal's steps to the draft, and return every objection to them."""
    reasons: list[Reason] = []
    draft.scopes.update(proposal.scopes)
    for name, facts in proposal.assumes.items():
        unknown = list(checks.unknown_machine(name, draft))
        reasons += unknown or checks.false_assumption(name, facts, draft, "assumes")
    if proposal.replaces is not None:
        reasons += replacement(proposal.replaces, draft)

    cited = _cited_records(proposal, draft)
    for index, step in enumerate(proposal.steps):
        if step.compensates is not None:
            found = compensation(step.compensates, draft.record_id(index), draft)
        else:
            found = _transition(step, index, cited, draft)
        reasons += (replace(reason, step=index) for reason in found)
        if record := draft.records.get(draft.record_id(index)):
            draft.last_step[record.entity] = index

    reasons += orphans_of_superseded(draft)
    unreadable = any(reason.code in (*_ABSENCES, "malformed") for reason in reasons)
    return [*reasons, *broken_invariants(draft, lacks_input=unreadable)]


def unseen_changes(proposal: Proposal, draft: Draft) -> Iterator[Reason]:
    """Object if what a tool call writes or depends on is not as its thread last saw it."""
    step = proposal.steps[0]
    if draft.request.call is None or machine_of(step.entity) == CALLS:
        return
    try:
        needed = [name for name, _ in needs_of(step, draft.constraints).depends_on]
    except Malformed:  # the step itself is rejected for that
        needed = []
    for name in dict.fromkeys([step.entity, *needed]):
        for reason in checks.unseen_change(name, draft):
            yield reason
            # The feedback tells the model what changed, so its next try is not stale for it.
            draft.show(name, Snapshot.of(draft.committed(name).entity))


def _transition(step: Step, index: int, cited: tuple[str, ...], draft: Draft) -> Iterator[Reason]:
    """Judge one transition, and append its record to the draft."""
    if draft.request.call and machine_of(step.entity) == CALLS:
        machine = CALL_MACHINE
    elif unknown := unsound(checks.unknown_machine(step.entity, draft), draft):
        yield from unknown
        return
    else:
        machine = draft.constraints.machines[machine_of(step.entity)]
    record_id = draft.record_id(index)
    draft.scopes.add(step.entity)
    supersedes = latest_first(step.supersedes, draft)
    for target in supersedes:
        yield from supersession(target, step.entity, record_id, draft)

    entity = draft.read(step.entity)
    yield from checks.unknown_state(step.entity, draft)
    yield from checks.illegal_transition(entity, step.action, machine, draft)
    needs = _NO_NEEDS
    binding = draft.request.binding
    openings = []
    try:
        step = _validated(step, draft)
        binding = staging.tool_for(step, draft)
        openings = obligations.openings(step, record_id, binding, draft)
        needs = needs_of(step, draft.constraints, binding)
    except Malformed as problem:
        yield malformed(problem, entity=step.entity)
    else:
        unmet = list(_unmet_needs(needs, draft))
        yield from unmet
        yield from violated_rules(step, draft, lacks_input=any(r.code in _ABSENCES for r in unmet))
        if binding and draft.constraints.call_rules:
            yield from judge_call(binding.tool, step.data, record_id, draft)

    named = [target for target in step.depends_on if isinstance(target, str)]
    for target in named:
        yield from checks.ineffective_record(target, draft, "depends_on")
    earlier = [draft.record_id(target) for target in step.depends_on if isinstance(target, int)]
    derived = [_basis(name, draft) for name, _ in needs.depends_on]
    evidence = [_basis(name, draft) for name in needs.evidence]
    replanning = draft.request.proposal and draft.request.proposal.replaces

    draft.scopes.update(needs.scopes)
    if draft.constraints.can_undo:
        draft.scopes.update(map(staging.key_scope, needs.once))
    draft.openings += openings
    record = draft.append(
        record_id,
        "transition",
        step.entity,
        action=step.action,
        state_after=machine.state_after(step.action, entity.state),
        data=draft.request.redactor.arguments(step.data),
        group=replanning or needs.group or draft.group,
        depends_on=_effective([*named, *earlier, *derived], draft),
        evidence=tuple(dict.fromkeys([*cited, *filter(None, evidence)])),
        supersedes=supersedes,
        once=tuple(key for key in needs.once if draft.key_holder(key) is None),
        opens=tuple(opening.name for opening in openings),
    )
    if binding is not None:
        draft.tool_runs[record_id] = ToolRun(binding.tool, record.data, needs.scopes)


def _unmet_needs(needs: Needs, draft: Draft) -> Iterator[Reason]:
    """Object to each of an action's requirements that does not hold."""
    for name, facts in needs.depends_on:
        missing = list(checks.missing_entity(name, draft))
        yield from missing or checks.false_assumption(name, facts, draft, "depends_on")
    for name in needs.evidence:
        yield from checks.missing_evidence(name, draft)
    for name, max_age in needs.fresh:
        yield from checks.old_knowledge(name, max_age, draft)
    for key in needs.once:
        yield from checks.repeated_business_key(key, draft)


def _validated(step: Step, draft: Draft) -> Step:
    """Check a step's data against its action's schema, or raise `Malformed`."""
    schema = draft.constraints.required(machine_of(step.entity), step.action).schema
    if schema is None:
        return step
    try:
        valid: BaseModel = schema.model_validate(step.data)
    except ValidationError as error:
        raise Malformed(explain(error, "data")) from None
    except Exception as error:
        raise Malformed(f"{schema.__name__} failed on the data: {error!r}") from None
    # A tool gets its own arguments and not the schema's, and rules judge what the tool gets.
    return step if draft.request.call else step.model_copy(update={"data": freeze(valid, "data")})


def _basis(entity: str, draft: Draft) -> str | None:
    """The effective record that the entity's present state rests on."""
    writers = draft.projection(entity).writers
    version = writers.get(STATE) or max(writers.values(), default=None)
    if version is None and draft.projection(entity).entity.exists:
        version = draft.projection(entity).entity.version
    return None if version is None else draft.record_at(entity, version).id


def _effective(record_ids: list[str | None], draft: Draft) -> tuple[str, ...]:
    return tuple(i for i in dict.fromkeys(record_ids) if i and draft.is_effective(i))


def _cited_records(proposal: Proposal, draft: Draft) -> tuple[str, ...]:
    """The records behind the proposal's evidence. A handle that names none counts for nothing."""
    ids = [i for handle in proposal.evidence for i in (handle, *draft.source.event_records(handle))]
    return _effective(list(ids), draft)


# Each tool doubles the cases. Past this many, the proposal waits instead.
MAX_TOOLS = 5


def reliance_on_unsettled(
    proposal: Proposal, draft: Draft, reasons: list[Reason]
) -> Iterator[Reason]:
    """Step 7 of admission, for what the checks read rather than what the proposal writes.

    A record whose tool is still running may yet be compensated. If a running refund frees some
    budget and a new order spends it, the refund's failure leaves the budget overspent. So a
    proposal must also pass with such records taken out. Effects of one tool are assumed to fail
    together, which covers the worst case of any rule that sums or counts.
    """
    by_tool = _unsettled_effects(draft)
    if len(by_tool) > MAX_TOOLS:
        yield _conflict([effect for group in by_tool for effect in group], "unsettled", draft)
        return
    known = {(reason.code, reason.rule, reason.step) for reason in reasons}
    for size in range(1, len(by_tool) + 1):
        for groups in combinations(by_tool, size):
            failed = [effect for group in groups for effect in group]
            for reason in judge_steps(proposal, _without(failed, draft)):
                if not reason.shadow and (reason.code, reason.rule, reason.step) not in known:
                    yield _conflict(failed, reason.rule, draft)
                    return


def _unsettled_effects(draft: Draft) -> list[list[Effect]]:
    """The unsettled effects on what the checks have read, grouped by tool."""
    # An entity that the proposal writes has been checked as a scope.
    read = draft.entities_read - draft.scopes
    if not (read or draft.machines_read):
        return []
    holds = [hold for machine in draft.machines_read for hold in draft.source.holds_in(machine)]
    holds += (hold for hold in draft.source.holds_overlapping(read) if hold.scope in read)
    own = {*draft.settles, *draft.request.inside}
    effects = {hold.effect.id: hold.effect for hold in holds if hold.effect.id not in own}
    by_tool = defaultdict(list)
    for _, effect in sorted(effects.items()):
        by_tool[effect.tool].append(effect)
    return list(by_tool.values())


def _without(effects: list[Effect], draft: Draft) -> Draft:
    """A blank draft of the state that would be left if these effects failed."""
    trial = draft.blank()
    for effect in effects:
        for record in records_resting_on(effect, trial):
            trial.withdraw(record, by="")
        # If an undo tool fails, what it was to undo still stands in the world.
        if undone := effect.undoes and trial.record(effect.undoes):
            trial.append(
                trial.record_id(),
                "transition",
                undone.entity,
                state_after=undone.state_after,
                action=undone.action,
                data=undone.data,
                once=undone.once,
            )
    return trial


def _conflict(effects: list[Effect], rule: str, draft: Draft) -> Reason:
    """The objection to relying on effects that may yet fail."""
    draft.blockers += effects
    first = effects[0]
    message = (
        f"This relies on an earlier {first.tool} of {first.entity}, which is "
        f"{first.status.replace('_', ' ')} and may yet fail."
    )
    return Reason("scope_conflict", rule, message, "done", first.status, record=first.id)


def compensation(target_id: str, record_id: str, draft: Draft) -> Iterator[Reason]:
    """Judge the compensation of a record, and apply it to the draft."""
    target, reasons = _withdrawable(target_id, draft, "compensates")
    yield from reasons
    if target is not None:
        yield from unsound(checks.orphaned_dependents(target, draft), draft)
        yield from _withdraw(target, "compensation", record_id, draft)


def supersession(target_id: str, entity: str, record_id: str, draft: Draft) -> Iterator[Reason]:
    """Judge the supersession of a record by a step on `entity`, and apply it to the draft."""
    target, reasons = _withdrawable(target_id, draft, "supersedes")
    yield from reasons
    if target is not None:
        # Each entity's own chain must tell all that happened to it.
        yield from _withdraw(
            target, "supersession", record_id if target.entity == entity else None, draft
        )


def replacement(group: str, draft: Draft) -> Iterator[Reason]:
    """Supersedes the group's steps, except those that are under way and all that they rest on."""
    needed: set[str] = set()
    for record in sorted(draft.source.group(group), key=lambda record: -record.position):
        undo = draft.constraints.undos.get((record.machine, record.action))
        effect = staging.effect_of(record, draft)
        unstarted = effect and (effect.status, effect.attempts) == ("staged", 0)
        acted = not unstarted and (effect or (undo and undo.kind != "reversible"))
        must_stay = acted or record.id in needed or draft.source.is_forgotten(record)
        if must_stay or any(checks.broken_chain(record, draft)):
            needed.update(record.depends_on)
            continue
        if effect:
            dropped = Report(ending="failed", error="It was not run, since its plan was replaced.")
            staging.settle(effect, dropped, draft)
        yield from supersession(record.id, "", "", draft)


def orphans_of_superseded(draft: Draft) -> Iterator[Reason]:
    """Object to each superseded record that still has dependents.

    A replacement comes before the replacements of its dependents, so this waits for the last step.
    """
    for target, by in list(draft.withdrawn.values()):
        if by in draft.records and draft.records[by].kind != "compensation":
            yield from unsound(checks.orphaned_dependents(target, draft), draft)


def latest_first(record_ids: tuple[str, ...], draft: Draft) -> tuple[str, ...]:
    """Order records by falling version, which is the order in which they can be withdrawn."""
    versions = {i: record.version if (record := draft.record(i)) else 0 for i in record_ids}
    return tuple(sorted(versions, key=lambda record_id: -versions[record_id]))


def unsound(found: Iterator[Reason], draft: Draft) -> list[Reason]:
    """Return the reasons, and if there are any, mark the draft as one that shadow cannot excuse."""
    reasons = list(found)
    draft.unsound |= bool(reasons)
    return reasons


def _withdraw(target: Record, kind: RecordKind, by: str | None, draft: Draft) -> list[Reason]:
    """Withdraw a record, and stage its undo tool if it has one."""
    tool_run, reasons = staging.undo_for(target, draft)
    if kind == "supersession" and by and tool_run is None:
        draft.withdraw(target, by)
        return reasons
    # An undo tool needs a record of its own, whose id its effect takes.
    record_id = by if by and kind == "compensation" else draft.record_id()
    draft.compensate(target, kind, record_id)
    if tool_run is not None:
        draft.tool_runs[record_id] = tool_run
    return reasons


def _withdrawable(target_id: str, draft: Draft, rule: str) -> tuple[Record | None, list[Reason]]:
    """The record, unless there is none that could be withdrawn, and the objections."""
    target = draft.record(target_id)
    reasons = unsound(checks.ineffective_record(target_id, draft, rule), draft)
    if target is None or reasons:
        return None, reasons
    if reasons := unsound(checks.withdrawn_evidence(target), draft):
        return None, reasons
    if reasons := unsound(checks.forgotten_record(target, draft), draft):
        return None, reasons

    draft.scopes.add(target.entity)
    as_step = Step.model_construct(
        entity=target.entity, action=COMPENSATE, data=target.data, compensates=target.id
    )
    reasons = unsound(checks.broken_chain(target, draft), draft)
    return target, [*reasons, *violated_rules(as_step, draft)]

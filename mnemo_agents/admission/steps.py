"""Step 4 of admission: judges a proposal's steps in order, each on what the earlier ones leave.

A step that fails is applied to the draft all the same, where it can be, so that one mistake
does not bury the verdict in reasons that merely follow from it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta

from pydantic import BaseModel, ValidationError

from mnemo_agents.admission import checks
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.request import malformed
from mnemo_agents.admission.rules import violated_rules
from mnemo_agents.model.data import Data, freeze
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import machine_of
from mnemo_agents.model.projection import STATE
from mnemo_agents.model.proposal import COMPENSATE, Proposal, Step, explain
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.templates import ID


@dataclass(frozen=True, slots=True)
class Needs:
    """An action's requirements, filled in from one step's data."""

    depends_on: tuple[tuple[str, Data], ...] = ()
    evidence: tuple[str, ...] = ()
    fresh: tuple[tuple[str, timedelta], ...] = ()
    scopes: tuple[str, ...] = ()
    once: tuple[str, ...] = ()


def needs_of(step: Step, constraints: Constraints) -> Needs:
    action = machine_of(step.entity), step.action
    required = constraints.required(*action)
    data = {**step.data, ID: step.entity.partition(":")[2]}
    return Needs(
        tuple((t.fill(data, entity=True), facts) for t, facts in required.depends_on.items()),
        tuple(t.fill(data, entity=True) for t in required.evidence),
        tuple((t.fill(data, entity=True), age) for t, age in required.fresh.items()),
        tuple(t.fill(data).rstrip("/") for t in required.scopes),
        (required.once.fill(data),) if required.once else (),
    )


def judge_steps(proposal: Proposal, draft: Draft) -> list[Reason]:
    reasons: list[Reason] = []
    draft.scopes.update(proposal.scopes)
    for name, facts in proposal.assumes.items():
        unknown = list(checks.unknown_machine(name, draft))
        reasons += unknown or checks.false_assumption(name, facts, draft, "assumes")

    cited = _cited_records(proposal, draft)
    for index, step in enumerate(proposal.steps):
        if step.compensates is not None:
            found = _compensation(step.compensates, index, draft)
        else:
            found = _transition(step, index, cited, draft)
        reasons += (replace(reason, step=index) for reason in found)

    # A replacement comes before the replacements of its dependents, so this waits for the end.
    superseded = {record_id for step in proposal.steps for record_id in step.supersedes}
    for record_id in sorted(superseded & draft.withdrawn.keys()):
        reasons += _unsound(checks.orphaned_dependents(draft.withdrawn[record_id][0], draft), draft)
    return reasons


def _transition(step: Step, index: int, cited: tuple[str, ...], draft: Draft) -> Iterator[Reason]:
    if unknown := _unsound(checks.unknown_machine(step.entity, draft), draft):
        yield from unknown
        return
    machine = draft.constraints.machines[machine_of(step.entity)]
    record_id = draft.record_id(index)
    draft.scopes.add(step.entity)
    supersedes = _latest_first(step.supersedes, draft)
    for target in supersedes:
        yield from _supersession(target, step.entity, record_id, draft)

    entity = draft.read(step.entity)
    yield from checks.illegal_transition(entity, step.action, machine, draft)
    try:
        step = _validated(step, draft)
        needs = _with_binding(needs_of(step, draft.constraints), step, draft)
    except Malformed as problem:
        needs = Needs()
        yield malformed(problem, entity=step.entity)
    else:
        yield from (unmet := list(_unmet_needs(needs, draft)))
        absent = any(r.code in ("evidence_missing", "dependency_not_effective") for r in unmet)
        yield from violated_rules(step, draft, lacks_input=absent)

    named = [target for target in step.depends_on if isinstance(target, str)]
    for target in named:
        yield from checks.ineffective_record(target, draft, "depends_on")
    earlier = [draft.record_id(target) for target in step.depends_on if isinstance(target, int)]
    derived = [_basis(name, draft) for name, _ in needs.depends_on]
    evidence = [_basis(name, draft) for name in needs.evidence]

    draft.scopes.update(needs.scopes)
    draft.append(
        record_id,
        "transition",
        step.entity,
        action=step.action,
        state_after=machine.state_after(step.action, entity.state),
        data=draft.request.redactor.arguments(step.data),
        depends_on=_effective([*named, *earlier, *derived], draft),
        evidence=tuple(dict.fromkeys([*cited, *filter(None, evidence)])),
        supersedes=supersedes,
        once=tuple(key for key in needs.once if draft.key_holder(key) is None),
    )


def _unmet_needs(needs: Needs, draft: Draft) -> Iterator[Reason]:
    for name, facts in needs.depends_on:
        missing = list(checks.missing_entity(name, draft))
        yield from missing or checks.false_assumption(name, facts, draft, "depends_on")
    for name in needs.evidence:
        yield from checks.missing_evidence(name, draft)
    for name, max_age in needs.fresh:
        yield from checks.old_knowledge(name, max_age, draft)
    for key in needs.once:
        yield from checks.repeated_business_key(key, draft)


def _compensation(target_id: str, index: int, draft: Draft) -> Iterator[Reason]:
    target, reasons = _withdrawable(target_id, draft, "compensates")
    yield from reasons
    if target is not None:
        yield from _unsound(checks.orphaned_dependents(target, draft), draft)
        draft.compensate(target, "compensation", draft.record_id(index))


def _supersession(target_id: str, entity: str, record_id: str, draft: Draft) -> Iterator[Reason]:
    target, reasons = _withdrawable(target_id, draft, "supersedes")
    yield from reasons
    if target is not None and target.entity == entity:
        draft.withdraw(target, record_id)
    elif target is not None:
        # Each entity's own chain must tell all that happened to it.
        draft.compensate(target, "supersession", draft.record_id())


def _latest_first(record_ids: tuple[str, ...], draft: Draft) -> tuple[str, ...]:
    versions = {i: record.version if (record := draft.record(i)) else 0 for i in record_ids}
    return tuple(sorted(versions, key=lambda record_id: -versions[record_id]))


def _withdrawable(target_id: str, draft: Draft, rule: str) -> tuple[Record | None, list[Reason]]:
    """The record, unless there is none that could be withdrawn, and the objections."""
    target = draft.record(target_id)
    reasons = _unsound(checks.ineffective_record(target_id, draft, rule), draft)
    if target is None or reasons:
        return None, reasons
    if reasons := _unsound(checks.withdrawn_evidence(target), draft):
        return None, reasons
    draft.scopes.add(target.entity)
    as_step = Step.model_construct(
        entity=target.entity, action=COMPENSATE, data=target.data, compensates=target.id
    )
    reasons = _unsound(checks.broken_chain(target, draft), draft)
    return target, [*reasons, *violated_rules(as_step, draft)]


def _unsound(found: Iterator[Reason], draft: Draft) -> list[Reason]:
    reasons = list(found)
    draft.unsound |= bool(reasons)
    return reasons


def _validated(step: Step, draft: Draft) -> Step:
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


def _with_binding(needs: Needs, step: Step, draft: Draft) -> Needs:
    binding = draft.request.binding
    if binding is None or binding.once is None:
        return needs
    key = binding.once.fill({**step.data, ID: step.entity.partition(":")[2]})
    return replace(needs, once=tuple(dict.fromkeys([*needs.once, key])))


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

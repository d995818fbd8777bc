"""Compensation and supersession, with the checks that keep effective state closed."""

from collections.abc import Iterator

from mnemo_agents.admission import checks, staging
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.rules import violated_rules
from mnemo_agents.model.effect import Report
from mnemo_agents.model.proposal import COMPENSATE, Step
from mnemo_agents.model.record import Record, RecordKind
from mnemo_agents.model.verdict import Reason


def compensation(target_id: str, record_id: str, draft: Draft) -> Iterator[Reason]:
    target, reasons = _withdrawable(target_id, draft, "compensates")
    yield from reasons
    if target is not None:
        yield from unsound(checks.orphaned_dependents(target, draft), draft)
        yield from _withdraw(target, "compensation", record_id, draft)


def supersession(target_id: str, entity: str, record_id: str, draft: Draft) -> Iterator[Reason]:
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
        if acted or record.id in needed or any(checks.broken_chain(record, draft)):
            needed.update(record.depends_on)
            continue
        if effect:
            dropped = Report(ending="failed", error="It was not run, since its plan was replaced.")
            staging.settle(effect, dropped, draft)
        yield from supersession(record.id, "", "", draft)


def orphans_of_superseded(draft: Draft) -> Iterator[Reason]:
    """A replacement comes before the replacements of its dependents, so this waits for the end."""
    for target, by in list(draft.withdrawn.values()):
        if by in draft.records and draft.records[by].kind != "compensation":
            yield from unsound(checks.orphaned_dependents(target, draft), draft)


def latest_first(record_ids: tuple[str, ...], draft: Draft) -> tuple[str, ...]:
    versions = {i: record.version if (record := draft.record(i)) else 0 for i in record_ids}
    return tuple(sorted(versions, key=lambda record_id: -versions[record_id]))


def unsound(found: Iterator[Reason], draft: Draft) -> list[Reason]:
    reasons = list(found)
    draft.unsound |= bool(reasons)
    return reasons


def _withdraw(target: Record, kind: RecordKind, by: str | None, draft: Draft) -> list[Reason]:
    errand, reasons = staging.undoing(target, draft)
    if kind == "supersession" and by and errand is None:
        draft.withdraw(target, by)
        return reasons
    # An undo tool needs a record of its own, whose id its effect takes.
    record_id = by if by and kind == "compensation" else draft.record_id()
    draft.compensate(target, kind, record_id)
    if errand is not None:
        draft.errands[record_id] = errand
    return reasons


def _withdrawable(target_id: str, draft: Draft, rule: str) -> tuple[Record | None, list[Reason]]:
    """The record, unless there is none that could be withdrawn, and the objections."""
    target = draft.record(target_id)
    reasons = unsound(checks.ineffective_record(target_id, draft, rule), draft)
    if target is None or reasons:
        return None, reasons
    if reasons := unsound(checks.withdrawn_evidence(target), draft):
        return None, reasons
    draft.scopes.add(target.entity)
    as_step = Step.model_construct(
        entity=target.entity, action=COMPENSATE, data=target.data, compensates=target.id
    )
    reasons = unsound(checks.broken_chain(target, draft), draft)
    return target, [*reasons, *violated_rules(as_step, draft)]

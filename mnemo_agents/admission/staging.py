"""Decides which tools a proposal leaves in the outbox, and what goes if one of them fails."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from mnemo_agents.admission.draft import Draft, ToolRun
from mnemo_agents.admission.parsing import malformed
from mnemo_agents.admission.rules import objections
from mnemo_agents.model.change import Intent
from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import NO_DATA, Data, FrozenDict, freeze, parsed
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.erased import guarded_data
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import EFFECT, GATE_PREFIX, machine_of
from mnemo_agents.model.proposal import Step
from mnemo_agents.model.record import Record
from mnemo_agents.model.secrets import has_secret
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.bindings import Binding, Undo
from mnemo_agents.policy.templates import CALL
from mnemo_agents.rules.base import is_pattern


def tool_for(step: Step, draft: Draft) -> Binding | None:
    """The tool that will carry out the step, if one will."""
    if draft.request.call or not draft.request.dispatch:
        return draft.request.binding
    bound = draft.constraints.bindings_of(machine_of(step.entity), step.action)
    # The tool acts on what its arguments name, which must be the entity that was judged.
    fitting = [binding for binding in bound if _names_entity(binding, step)]
    if bound and len(fitting) != 1:
        forms = " or ".join(f"{b.tool} on {b.entity.text}" if b.entity else b.tool for b in bound)
        raise Malformed(f"The data must be the arguments of one tool for {step.entity}: {forms}.")
    if fitting and is_pattern(fitting[0].tool):
        raise Malformed(f"{fitting[0].tool} is a pattern, so the policy names no tool to run.")
    stored = draft.request.redactor.arguments(step.data)
    if fitting and (fitting[0].secret or has_secret(stored)):
        raise Malformed(f"{fitting[0].tool} takes a secret, which the outbox cannot keep.")
    return fitting[0] if fitting else None


def _names_entity(binding: Binding, step: Step) -> bool:
    """Whether a tool, given the step's data, would act on the step's entity."""
    try:
        made_up = binding.entity is not None and f"{{{CALL}}}" in binding.entity.text
        return made_up or binding.entity_of(step.data, "") == step.entity
    except Malformed:
        return False


def undo_for(target: Record, draft: Draft) -> tuple[ToolRun | None, list[Reason]]:
    """What withdrawing the record takes, by its class: nothing, a tool, or a person."""
    if target.id in draft.settles:
        return None, []
    effect = effect_of(target, draft)
    undo = draft.constraints.undo_of(target, effect)
    if why := _needs_a_person(target, effect, undo, draft):
        reason = Reason("approval_required", "irreversible", why, entity=target.entity)
        return None, [replace(reason, record=target.id)]
    if undo is None or undo.tool is None:
        return None, []

    try:
        arguments = _undo_arguments(target, effect, undo, draft)
    except Malformed as problem:
        # Not even in shadow may the log say that something is undone which nothing will undo.
        draft.unsound = True
        return None, [malformed(problem, entity=target.entity)]
    # A withdrawn record's business keys must not be used again until the tool has run.
    scopes = tuple(map(key_scope, target.once))
    return ToolRun(undo.tool.tool, arguments, scopes, undoes=target.id), []


def _needs_a_person(
    target: Record, effect: Effect | None, undo: Undo | None, draft: Draft
) -> str | None:
    """Why the gate cannot take a record back by itself, if it cannot."""
    what = f"{target.action} of {target.entity}"
    if undo is None and effect is not None:
        return f"{effect.tool} has run for {what}, and the policy has no way to undo it."
    if undo is not None and undo.kind == "irreversible":
        return f"{what} is irreversible."
    if undo is not None and undo.within is not None and draft.now > target.time + undo.within:
        return f"{what} could be undone only until {(target.time + undo.within).isoformat()}."
    return None


def _undo_arguments(target: Record, effect: Effect | None, undo: Undo, draft: Draft) -> Data:
    """What the undo's tool is given, or else `Malformed`."""
    result: object = effect and effect.result
    with suppress(Malformed):  # then it serves as text
        result = freeze(parsed(result), "result")
    if undo.function and effect:
        from_result = draft.committed(f"{EFFECT}:{effect.id}").entity.data.get("for_undo")
        if from_result is None:
            # Someone has settled it for the tool, or the policy had no undo then.
            from_result = undo.function.taken_from(result) if effect.result else NO_DATA
        return undo.function.arguments(from_result, target.data)

    returned = result if isinstance(result, dict) else {}
    data = guarded_data({**returned, **draft.committed(target.entity).entity.data, **target.data})
    made: list[Data] = []

    def make() -> None:
        made.append(freeze(dict(undo.arguments(data) if undo.arguments else data), "undo"))

    if failed := objections("undo", make, draft):
        raise Malformed(failed[0].message)
    return made[0]


def key_scope(business_key: str) -> str:
    """The scope that an undo holds for a business key of the record that it undoes."""
    return f"{GATE_PREFIX}once:{digest(business_key)}"


def effect_of(record: Record, draft: Draft) -> Effect | None:
    """The effect that carried out a record, if a tool did."""
    return draft.source.effect(record.reinstates or record.id)


def standing_copy(lost: Record, draft: Draft) -> Record | None:
    """The effective record that took the place of one that was wrongly compensated."""
    versions = range(lost.version + 1, draft.projection(lost.entity).entity.version + 1)
    later = filter(None, (draft.kept_record_at(lost.entity, version) for version in versions))
    return next((r for r in later if r.reinstates == lost.id and draft.is_effective(r.id)), None)


def settle(effect: Effect, report: Report, draft: Draft) -> None:
    """Append the record of how an effect ended."""
    draft.settles[effect.id] = effect, report
    details = {"tool": effect.tool, "entity": effect.entity, "error": report.error, "by": report.by}
    data: dict[str, object] = {name: value for name, value in details.items() if value}
    if report.for_undo is not None:
        data["for_undo"] = report.for_undo
    draft.append(
        draft.record_id(),
        "outcome",
        f"{EFFECT}:{effect.id}",
        action=effect.tool,
        state_after=report.ending,
        data=FrozenDict(data),
        evidence=(effect.id,),
    )


def intents(draft: Draft, owner: str) -> tuple[Intent, ...]:
    """The effects of an admitted draft. Each waits for the one before, and undoing comes first."""
    request = draft.request
    call = request.call
    found: list[Intent] = []
    held: dict[str, set[str]] = {}
    leader = None
    for record in draft.records.values():
        tool_run = draft.tool_runs.get(record.id)
        if tool_run is not None:
            held[record.id] = {record.entity, *tool_run.scopes}
            if not tool_run.undoes:
                leader = record.id
        elif leader and record.kind == "transition":
            # It goes if the tool before it fails, so nothing else may build on it until then.
            held[leader].add(record.entity)
    for record_id in sorted(held, key=lambda name: draft.tool_runs[name].undoes is None):
        tool_run = draft.tool_runs[record_id]
        effect = Effect(
            id=record_id,
            tenant=request.tenant,
            entity=draft.records[record_id].entity,
            tool=tool_run.tool,
            arguments=tool_run.arguments,
            status="running" if call else "staged",
            idempotency_key=call.key if call else digest(record_id),
            thread=call.turn.thread if call else None,
            attempts=1 if call else 0,
            after=found[-1].effect.id if found else None,
            undoes=tool_run.undoes,
            contract=request.mandate.contract if request.mandate else None,
        )
        scopes = frozenset(
            {*held[record_id], *(request.proposal.scopes if request.proposal else ())}
        )
        found.append(
            Intent(
                effect,
                scopes,
                owner if call else None,
                draft.constraints.name,
                request.is_operators,
            )
        )
    return tuple(found)


def records_resting_on(effect: Effect, draft: Draft) -> Iterator[Record]:
    """The records that are untrue if the effect fails: its own, and its proposal's later steps."""
    own = draft.record(effect.id)
    if own is None or effect.undoes:
        return
    if not draft.is_effective(own.id):
        if copy := standing_copy(own, draft):
            yield copy
        return
    together = [own] if effect.thread else draft.source.records_of(own.verdict_id)
    for record in sorted(together, key=lambda record: -record.position):
        is_later = record.position >= own.position and record.kind == "transition"
        if is_later and draft.is_effective(record.id):
            yield record

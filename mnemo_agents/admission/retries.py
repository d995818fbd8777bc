"""Tells whether a later step has made up for one whose tool failed."""

from collections.abc import Iterator, Sequence

from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.staging import effect_of
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.record import Record

# How many of an entity's records to search. A failure that is mended further off counts as open.
_MAX_SEARCHED = 200


def outstanding(carriers: Sequence[str], draft: Draft) -> list[Effect]:
    """The effects of these steps that have not succeeded, and have not been made up for.

    A retry that is under way stands in for the failure that it may yet mend.
    """
    effects = [effect for effect in map(draft.source.effect, carriers) if effect]
    owed = []
    for index, effect in enumerate(effects):
        latest: Effect | None = effect
        if effect.status == "failed":
            latest = _after_retries(effect, effects[index + 1 :], draft)
        if latest is not None and latest.status != "done":
            owed.append(latest)
    return owed


def _after_retries(failed: Effect, later: Sequence[Effect], draft: Draft) -> Effect | None:
    """The effect that stands for a failed one. None if it was mended without a tool."""
    lost = draft.record(failed.id)
    if lost is None:
        return failed
    newest = draft.projection(lost.entity).entity.version
    for version in range(lost.version + 1, min(newest, lost.version + _MAX_SEARCHED) + 1):
        record = draft.kept_record_at(lost.entity, version)
        if record and _takes_the_place_of(record, lost, draft) and draft.is_effective(record.id):
            return effect_of(record, draft)

    # Where each call makes an entity of its own, a retry is known only by its arguments.
    for effect in later:
        is_same_call = (effect.tool, effect.arguments) == (failed.tool, failed.arguments)
        if is_same_call and draft.is_effective(effect.id):
            return effect
    return failed


def _takes_the_place_of(record: Record, lost: Record, draft: Draft) -> bool:
    """Whether a later record of the same entity does what a failed step was to do."""
    machine = draft.constraints.machines.get(lost.machine)
    if machine is None or record.kind not in ("transition", "observation"):
        return False
    goal = draft.renames.state(lost.machine, lost.state_after)
    if goal in machine.actions.get(lost.action, {}):
        # The action can be taken again and again, so a second payment is not the first one.
        return (record.action, record.data) == (lost.action, lost.data)
    return draft.renames.state(lost.machine, record.state_after) == goal


def withdrawn_before(retry: Record, draft: Draft) -> Iterator[Record]:
    """The withdrawn steps of a step's entity, back to the last one that stands."""
    oldest = max(1, retry.version - _MAX_SEARCHED)
    for version in reversed(range(oldest, retry.version)):
        record = draft.kept_record_at(retry.entity, version)
        if record is None:
            return
        if record.kind == "transition":
            if draft.is_effective(record.id):
                return
            yield record

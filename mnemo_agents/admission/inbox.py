"""Admits what the world reports: observations, and the outcomes of effects."""

from collections.abc import Iterator
from dataclasses import replace

from mnemo_agents.admission import checks
from mnemo_agents.admission.decision import decide
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.request import malformed
from mnemo_agents.model.call import Moment
from mnemo_agents.model.change import Change
from mnemo_agents.model.data import FrozenDict, freeze
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import EFFECT, machine_of
from mnemo_agents.model.observation import Observation
from mnemo_agents.model.projection import STATE, slot
from mnemo_agents.model.record import Record
from mnemo_agents.model.sighting import Snapshot
from mnemo_agents.model.verdict import Reason


def judge_observations(draft: Draft, began: Moment | None, *, own: bool = False) -> Change:
    """Observations from outside, from a read that `began` then, or from a write's `own` result."""
    request = draft.request
    reasons = [*request.problems]
    for observation in request.observations:
        reasons += _unknown_names(observation, draft)
    if reasons:
        return decide(draft, reasons)

    for observation in request.observations:
        name = observation.entity
        # A read that overlapped a tool's run may have seen the world on either side of it.
        overtaken = bool(began and not own and draft.source.effect_since(name, began.position))
        _apply(observation, draft, began, overtaken=overtaken, own=own)
        if not own:
            # The model has seen what the read said, even where the gate knows better.
            now = draft.projection(name).entity
            data = FrozenDict({**now.data, **observation.data})
            draft.show(name, Snapshot(observation.state or now.state, data))
    if own:
        draft.own_changes()
    return decide(draft, [])


def judge_outcome(draft: Draft, effect: Effect, report: Report) -> Change:
    """Record how an effect ended. One that definitely failed is compensated."""
    if objection := _objection(effect, report, draft):
        return decide(draft, [objection])
    details = {"tool": effect.tool, "entity": effect.entity, "error": report.error, "by": report.by}
    draft.append(
        draft.record_id(),
        "outcome",
        f"{EFFECT}:{effect.id}",
        action=effect.tool,
        state_after=report.ending,
        data=FrozenDict({name: value for name, value in details.items() if value}),
        evidence=(effect.id,),
    )
    # No closure check applies: the record never was true, and its scope has been held since.
    record = draft.record(effect.id)
    if report.ending == "failed" and record is not None and draft.is_effective(record.id):
        draft.compensate(record, "compensation", draft.record_id())
        draft.own_changes()
    return replace(decide(draft, []), settles=(effect.id, report))


def settlement(ending: str, result: str | None, by: str | None) -> Report:
    """The word of a person, or of a late acknowledgement."""
    if ending not in ("done", "failed"):
        raise Malformed(f"An effect is settled as 'done' or 'failed', not as {ending!r:.60}.")
    if not all(text is None or isinstance(text, str) for text in (result, by)):
        raise Malformed("An effect's result, and who settled it, must be text.")
    told = freeze({"result": result, "by": by}, "settlement")
    return Report(ending="done" if ending == "done" else "failed", **told)


def _objection(effect: Effect, report: Report, draft: Draft) -> Reason | None:
    if effect.settled:
        message = (
            f"Effect {effect.id} is settled as {effect.status}, and cannot be {report.ending}."
        )
        return Reason(
            "already_settled", "settled_once", message, report.ending, effect.status, effect.entity
        )
    # Success is a fact whoever reports it. Anything else says nothing of a run still under way.
    owner = draft.source.effect_owner(effect.id)
    outsider = report.owner != owner and (effect.status == "running" or report.owner is not None)
    if report.ending != "done" and outsider:
        message = f"Effect {effect.id} is claimed by another run. Wait for that one to end."
        return Reason("scope_conflict", "one_claim", message, "in_doubt", effect.status)
    return None


def _unknown_names(observation: Observation, draft: Draft) -> Iterator[Reason]:
    yield from checks.unknown_machine(observation.entity, draft)
    machine = draft.constraints.machines.get(machine_of(observation.entity))
    if machine and observation.state is not None and observation.state not in machine.states:
        known = sorted(machine.states)
        yield malformed(
            f"{machine.name} has no state {observation.state!r}. Use one of {', '.join(known)}, "
            "or add it to the machine's `states`.",
            entity=observation.entity,
            expected=known,
            actual=observation.state,
        )


def _apply(
    observation: Observation, draft: Draft, began: Moment | None, *, overtaken: bool, own: bool
) -> None:
    name = observation.entity
    projection = draft.projection(name)

    def is_outdated(slot_name: str) -> bool:
        version = projection.latest(slot_name)
        if overtaken or version is None:
            return overtaken
        return _is_newer(draft.record_at(name, version), observation, began)

    outdated = [field for field in observation.data if is_outdated(slot(field))]
    dropped = set(outdated)
    state = observation.state
    if state is not None and is_outdated(STATE):
        state, outdated = None, [STATE, *outdated]
    draft.append(
        draft.record_id(),
        "observation",
        name,
        action="observe",
        state_after=state or projection.entity.state,
        data=FrozenDict({f: value for f, value in observation.data.items() if f not in dropped}),
        event_id=observation.event_id,
        observed_at=observation.observed_at or draft.now,
        # A write's result was not true yet when its tool began, so it ranks by its own position.
        as_of=began.position if began and not own else None,
        reports_state=state is not None,
        outdated=tuple(outdated),
    )


def _is_newer(known: Record, observation: Observation, began: Moment | None) -> bool:
    known_at = known.observed_at or known.time
    if began is None:
        return observation.observed_at is not None and known_at > observation.observed_at
    if known.as_of is None:
        return known.position > began.position
    return (known.as_of, known_at) > (began.position, began.time)

"""Admits what is reported to the gate: observations of the world, and how effects ended."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

from mnemo_agents.admission import checks, lifecycle, obligations, staging
from mnemo_agents.admission.decision import decide
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.lifecycle import contract_in
from mnemo_agents.admission.parsing import malformed
from mnemo_agents.model.call import Moment
from mnemo_agents.model.change import Change
from mnemo_agents.model.contract import within
from mnemo_agents.model.conversation import Snapshot
from mnemo_agents.model.data import FrozenDict, freeze
from mnemo_agents.model.effect import Effect, Ending, Report
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import machine_of
from mnemo_agents.model.proposal import Observation
from mnemo_agents.model.record import STATE, Record, slot
from mnemo_agents.model.verdict import Reason

_MAX_SKEW = timedelta(minutes=5)


def judge_observations(draft: Draft, began: Moment | None, *, own: bool = False) -> Change:
    """Admit observations from outside, a read that `began` then, or a write's `own` result.

    None of them overwrites something newer.
    """
    request = draft.request
    reasons = [*request.problems]
    for observation in request.observations:
        reasons += _unknown_names(observation, draft)
        reasons += _from_the_future(observation, draft)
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
    # A repair has seen what its own tools report, so that is evidence without being pending.
    contract = request.mandate and contract_in(draft, request.mandate.contract)
    if contract and contract.is_open:
        seen = [r.id for r in draft.records.values() if within(r.entity, contract.watches)]
        if seen:
            evidence = [*contract.evidence, *seen]
            lifecycle.record(draft, contract.name, contract.state, "observe", evidence=evidence)
    return decide(draft, [])


def _unknown_names(observation: Observation, draft: Draft) -> Iterator[Reason]:
    """Object to a machine or a state that the policy does not declare."""
    yield from checks.unknown_machine(observation.entity, draft)
    machine = draft.constraints.machines.get(machine_of(observation.entity))
    if machine is None or observation.state is None:
        return
    if draft.renames.state(machine.name, observation.state) not in machine.states:
        known = sorted(machine.states)
        yield malformed(
            f"{machine.name} has no state {observation.state!r}. Use one of {', '.join(known)}, "
            "or add it to the machine's `states`.",
            entity=observation.entity,
            expected=known,
            actual=observation.state,
        )


def _from_the_future(observation: Observation, draft: Draft) -> Iterator[Reason]:
    """Object to an observation that is dated after the present.

    Such a report would count as fresh, and outrank every true one, until its time came.
    """
    if observation.observed_at and observation.observed_at - draft.now > _MAX_SKEW:
        yield malformed(
            f"observed_at is {observation.observed_at.isoformat()}, which is in the future. "
            "Check the sender's clock and time zone, or leave observed_at out.",
            entity=observation.entity,
            expected=draft.now,
            actual=observation.observed_at,
        )


def _apply(
    observation: Observation, draft: Draft, began: Moment | None, *, overtaken: bool, own: bool
) -> None:
    """Append an observation's record, less whatever the log knows something newer about."""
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
        state = None
        outdated.insert(0, STATE)
    if state is not None:
        state = draft.renames.state(machine_of(name), state)
        # Another name for the same state is no change, and later withdrawals must not see one.
        if state == draft.renames.entity(projection.entity).state:
            state = projection.entity.state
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
    """Whether a record tells of a later moment than an observation does."""
    known_at = known.observed_at or known.time
    if began is None:
        return observation.observed_at is not None and known_at > observation.observed_at
    if known.as_of is None:
        return known.position > began.position
    return (known.as_of, known_at) > (began.position, began.time)


_SETTLEMENTS: dict[str, Ending] = {"done": "done", "failed": "failed", "retry": "staged"}


def judge_outcome(draft: Draft, effect: Effect, report: Report) -> Change:
    """Record how an effect ended. One that definitely failed is compensated."""
    if objection := _objection(effect, report, draft):
        return decide(draft, [objection])
    # While its first run holds the effect's scopes, nothing can have withdrawn its record.
    is_first_run = (effect.status, effect.attempts) == ("running", 1) and effect.thread
    # The effect's own record, if its tool succeeded after the record was compensated.
    lost = None
    if report.ending == "done" and not effect.undoes and not is_first_run:
        own = draft.record(effect.id)
        if own and not draft.is_effective(own.id):
            lost = own
    if report.is_repeat or (effect.settled and not _is_harmless(effect, report, lost, draft)):
        if report.is_repeat:
            what = "was tried again and may have taken effect twice"
        else:
            what = f"ended as {report.ending} after it was settled as {effect.status}"
        error = f"Its tool {what}. Find out what happened, and settle it."
        report = replace(report, ending="dead", error=error, output=None)
    staging.settle(effect, report, draft)
    if lost and _can_reinstate(lost, draft):
        _reinstate(lost, draft)
    if report.ending == "failed":
        _compensate_failure(effect, draft)
    obligations.release_after_failure(draft)
    draft.own_changes()
    return decide(draft, [])


def _compensate_failure(effect: Effect, draft: Draft) -> None:
    """Withdraw the records that rest on a failed effect, and drop the tools that wait for it."""
    # No closure check applies: these records never were true, and their scopes have been held.
    for record in list(staging.records_resting_on(effect, draft)):
        draft.compensate(record, "compensation", draft.record_id())
        if record.id != effect.id and (waiting := draft.source.effect(record.id)):
            unrun = Report(ending="failed", error=f"It was not run, since {effect.tool} failed.")
            staging.settle(waiting, unrun, draft)


def settlement(ending: str, result: str | None, by: str | None) -> Report:
    """Check a person's or a late acknowledgement's word on an effect, and make it a report."""
    if ending not in _SETTLEMENTS:
        raise Malformed(f"An effect is settled as done, failed or retry, not as {ending!r:.60}.")
    if not all(text is None or isinstance(text, str) for text in (result, by)):
        raise Malformed("An effect's result, and who settled it, must be text.")
    told = freeze({"result": result, "by": by}, "settlement")
    return Report(ending=_SETTLEMENTS[ending], **told)


def _objection(effect: Effect, report: Report, draft: Draft) -> Reason | None:
    """Why this report on an effect cannot be taken, if it cannot."""
    # What a tool's own run has seen outranks whatever was concluded without it.
    if effect.settled and not (report.owner and report.ending in ("done", "failed")):
        message = (
            f"Effect {effect.id} is settled as {effect.status}, and cannot be {report.ending}."
        )
        return Reason(
            "already_settled", "settled_once", message, report.ending, effect.status, effect.entity
        )
    earlier = draft.source.effect(effect.after) if effect.after else None
    if earlier is not None and not earlier.settled and not report.owner:
        message = f"Effect {effect.id} comes after {earlier.id}. Settle that one first."
        return Reason("scope_conflict", "in_order", message, "done", earlier.status)
    # Success is a fact whoever reports it. Anything else says nothing of another run.
    if report.ending == "done":
        return None
    owner = draft.source.effect_owner(effect.id)
    outsider = report.owner != owner and (effect.status == "running" or report.owner is not None)
    if outsider:
        message = f"Effect {effect.id} is claimed by another run. Wait for that one to end."
        return Reason("scope_conflict", "one_claim", message, "in_doubt", effect.status)
    return None


def _is_harmless(effect: Effect, report: Report, lost: Record | None, draft: Draft) -> bool:
    """Whether a late success can simply be taken, since nothing was built on the failure."""
    if (effect.status, report.ending) != ("failed", "done"):
        return False
    if lost is None:
        return effect.undoes is not None
    alone = not lost.opens and (effect.thread or len(draft.source.records_of(lost.verdict_id)) == 1)
    untouched = draft.projection(lost.entity).entity.version == lost.version + 1
    return bool(alone and untouched and _can_reinstate(lost, draft))


def _can_reinstate(lost: Record, draft: Draft) -> bool:
    """Whether a wrongly compensated record could stand again as it was."""
    now = draft.renames.entity(draft.projection(lost.entity).entity)
    is_as_before = now.state == draft.renames.state(lost.machine, lost.state_before)
    others = (h for h in draft.source.holds_overlapping([lost.entity]) if h.effect.id != lost.id)
    is_free = not any(others) and not any(map(draft.key_holder, lost.once))
    return is_as_before and is_free and not staging.standing_copy(lost, draft)


def _reinstate(lost: Record, draft: Draft) -> None:
    """Append a copy of a wrongly compensated record, since a record is never effective again."""
    draft.append(
        draft.record_id(),
        "transition",
        lost.entity,
        action=lost.action,
        state_after=draft.renames.state(lost.machine, lost.state_after),
        data=lost.data,
        group=lost.group,
        depends_on=tuple(filter(draft.is_effective, lost.depends_on)),
        once=lost.once,
        reinstates=lost.id,
    )

"""Admits observations: what the world reports of itself."""

from collections.abc import Iterator
from datetime import timedelta

from mnemo_agents.admission import checks, lifecycle
from mnemo_agents.admission.conditions import contract_in
from mnemo_agents.admission.decision import decide
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.request import malformed
from mnemo_agents.model.call import Moment
from mnemo_agents.model.change import Change
from mnemo_agents.model.contract import within
from mnemo_agents.model.data import FrozenDict
from mnemo_agents.model.names import machine_of
from mnemo_agents.model.observation import Observation
from mnemo_agents.model.projection import STATE, slot
from mnemo_agents.model.record import Record
from mnemo_agents.model.sighting import Snapshot
from mnemo_agents.model.verdict import Reason

_MAX_SKEW = timedelta(minutes=5)


def judge_observations(draft: Draft, began: Moment | None, *, own: bool = False) -> Change:
    """Observations from outside, from a read that `began` then, or from a write's `own` result."""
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


def _from_the_future(observation: Observation, draft: Draft) -> Iterator[Reason]:
    """Such a report would count as fresh, and outrank every true one, until its time came."""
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

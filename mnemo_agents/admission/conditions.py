"""Reads contracts, and asks whether their conditions hold."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime

from mnemo_agents.admission import checks
from mnemo_agents.admission.draft import Draft, RuleView
from mnemo_agents.admission.rules import objections
from mnemo_agents.model.codec import show
from mnemo_agents.model.contract import Contract, contract_entity
from mnemo_agents.model.data import Data, FrozenDict
from mnemo_agents.model.entity import Entity, View
from mnemo_agents.model.projection import STATE, slot
from mnemo_agents.policy.clauses import Clause
from mnemo_agents.policy.triggers import Condition

UNOBSERVED = "unobserved"


@dataclass(frozen=True, slots=True)
class Finding:
    """What a contract's trigger says now."""

    # What is wrong, if anything is.
    failure: str | None = None
    overdue: bool = False
    # Set when what the contract waited for has happened.
    fulfilled: bool = False
    # When time alone could change this finding.
    timer: datetime | None = None


def contract_in(draft: Draft, name: str) -> Contract | None:
    entity = draft.projection(contract_entity(name)).entity
    return Contract.of(entity, draft.request.tenant) if entity.exists else None


def clause_of(contract: Contract, draft: Draft) -> Clause | None:
    own = contract.policy == draft.constraints.name
    return draft.constraints.clauses.get(contract.clause) if own else None


def complaint(condition: Condition, name: str, contract: Contract, view: View, draft: Draft) -> str:
    """What a condition objects to, or nothing. One that raises objects."""
    return " ".join(o.message for o in objections(name, lambda: condition(contract, view), draft))


def false_facts(facts: Data, draft: Draft) -> str:
    found = (checks.false_assumption(name, about, draft, "") for name, about in facts.items())
    return " ".join(reason.message for reasons in found for reason in reasons)


def examine(contract: Contract, clause: Clause, draft: Draft) -> Finding:
    finding = _PROFILES[contract.profile](contract, clause, draft)
    if finding.failure and clause.guard:
        guard, view = clause.guard, RuleView(draft)
        # A guard that raises must not keep a failure quiet.
        if objections("guard", lambda: guard(contract, view), draft, lacks_input=True):
            return replace(finding, failure=None, overdue=False)
    return finding


def is_resolved(contract: Contract, clause: Clause, finding: Finding, draft: Draft) -> bool:
    if clause.resolved is None:
        return finding.failure is None
    return not complaint(clause.resolved, "resolved", contract, ObservedView(draft), draft)


def _assumption(contract: Contract, clause: Clause, draft: Draft) -> Finding:
    if clause.holds is not None:
        return Finding(
            complaint(clause.holds, clause.name, contract, RuleView(draft), draft) or None
        )
    failure, timers = false_facts(contract.facts, draft), []
    for name in contract.facts if clause.fresh else ():
        age = clause.fresh
        seen = draft.read(name, age).observed_at
        if age and seen and draft.now <= seen + age:
            # Knowledge is fresh up to and including its limit.
            timers.append(seen + age + datetime.resolution)
        elif age:
            failure = (
                failure or f"{name} has not been observed for {age.total_seconds():g} seconds."
            )
            timers.append(draft.now + age)
    return Finding(failure or None, timer=min(timers, default=None))


def _deadline(contract: Contract, clause: Clause, draft: Draft) -> Finding:
    unmet = false_facts(contract.facts, draft)
    if contract.due is None or draft.now < contract.due:
        return Finding(fulfilled=not unmet, timer=contract.due)
    if not unmet and (clause.accept_late or _came_true(contract.facts, draft) <= contract.due):
        return Finding(fulfilled=True)
    what = unmet or "What it waited for came too late."
    return Finding(f"The deadline {contract.due.isoformat()} has passed. {what}", overdue=True)


def _came_true(facts: Data, draft: Draft) -> datetime:
    """When the last of the facts was written. A watcher that comes late must not blame them."""
    times = []
    for name, about in facts.items():
        writers = draft.projection(name).writers
        for version in filter(
            None, (writers.get(STATE if f == "state" else slot(f)) for f in about)
        ):
            record = draft.record_at(name, version)
            times.append(record.observed_at or record.time)
    return max(times, default=draft.now)


def _effect(contract: Contract, clause: Clause, draft: Draft) -> Finding:
    owed = [e for e in map(draft.source.effect, contract.carriers) if e and e.status != "done"]
    if not owed:
        return Finding(fulfilled=True)
    effect = next((e for e in owed if e.status in ("failed", "in_doubt", "dead")), owed[0])
    what = f"{effect.tool} of {effect.entity}"
    if effect.status in ("failed", "in_doubt", "dead"):
        return Finding(f"{what}: {effect.status.replace('_', ' ')}. {effect.error or ''}".strip())
    if contract.due is not None and draft.now >= contract.due:
        return Finding(f"{what} was not acknowledged by {contract.due.isoformat()}.", overdue=True)
    return Finding(timer=contract.due)


def _contradiction(contract: Contract, clause: Clause, draft: Draft) -> Finding:
    sources = [entity for entity in map(draft.read, contract.facts) if entity.exists]
    for field in clause.fields:
        stated = ((source.name, {**source.data, "state": source.state}) for source in sources)
        claims = [(name, about[field]) for name, about in stated if field in about]
        if any(value != claims[0][1] for _, value in claims):
            told = ", ".join(f"{name} says {show(value)}" for name, value in claims)
            return Finding(f"They disagree on {field}: {told}.")
    return Finding()


_PROFILES = {
    "assumption": _assumption,
    "deadline": _deadline,
    "effect": _effect,
    "contradiction": _contradiction,
}


class ObservedView(RuleView):
    """State without whatever a proposal was the last to write. Such a state reads `unobserved`."""

    def _get(self, entity: str) -> Entity:
        return self._observed(super()._get(entity))

    def _find(self, machine: str, states: set[str] | None) -> Iterable[Entity]:
        return map(self._observed, super()._find(machine, states))

    _total = View._total

    def _observed(self, entity: Entity) -> Entity:
        projection = self._draft.projection(entity.name)

        def is_observed(name: str) -> bool:
            version = projection.latest(name)
            return bool(
                version and self._draft.record_at(entity.name, version).kind == "observation"
            )

        data = FrozenDict({f: value for f, value in entity.data.items() if is_observed(slot(f))})
        return replace(entity, state=entity.state if is_observed(STATE) else UNOBSERVED, data=data)

"""Step 6 of admission: a contract's state changes only as admitted evidence and the clock warrant.

A watcher proposes a `Move`. The gate works out the move for itself, and admits the two if they
agree.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from mnemo_agents.admission import checks, retries
from mnemo_agents.admission.decision import decide
from mnemo_agents.admission.draft import MAX_LOADS, Draft, RuleView
from mnemo_agents.admission.rules import objections
from mnemo_agents.model.change import Change
from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.contract import AWAKE, Agenda, Contract, Move, State, contract_entity
from mnemo_agents.model.data import Data, FrozenDict, freeze, printable
from mnemo_agents.model.entity import Entity, View
from mnemo_agents.model.names import EFFECT
from mnemo_agents.model.record import STATE, slot
from mnemo_agents.model.verdict import Reason, Verdict
from mnemo_agents.policy.contracts import Condition, ContractSpec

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
    """The contract of this name as the draft has it, if there is one."""
    entity = draft.projection(contract_entity(name)).entity
    return Contract.of(entity, draft.request.tenant) if entity.exists else None


def spec_of(contract: Contract, draft: Draft) -> ContractSpec | None:
    """A contract's declaration, or None if this policy does not have it."""
    own = contract.policy == draft.constraints.name
    return draft.constraints.contract_specs.get(contract.clause) if own else None


def objection_text(
    condition: Condition, name: str, contract: Contract, view: View, draft: Draft
) -> str:
    """What a condition objects to, or nothing. One that raises objects."""
    return " ".join(o.message for o in objections(name, lambda: condition(contract, view), draft))


def false_facts(facts: Data, draft: Draft) -> str:
    """Say which of these facts do not hold. The text is empty if they all do."""
    found = (checks.false_assumption(name, about, draft, "") for name, about in facts.items())
    return " ".join(reason.message for reasons in found for reason in reasons)


def examine(contract: Contract, spec: ContractSpec, draft: Draft) -> Finding:
    """Find what a contract's trigger says now, less a failure that its guard waves through."""
    finding = _PROFILES[contract.profile](contract, spec, draft)
    if finding.failure and spec.guard:
        guard, view = spec.guard, RuleView(draft)
        # A guard that raises must not keep a failure quiet.
        if objections("guard", lambda: guard(contract, view), draft, lacks_input=True):
            return replace(finding, failure=None, overdue=False)
    return finding


def is_resolved(contract: Contract, spec: ContractSpec, finding: Finding, draft: Draft) -> bool:
    """Whether a contract has no failure, or observations show that it is over."""
    if spec.resolved is None:
        return finding.failure is None
    return not objection_text(spec.resolved, "resolved", contract, ObservedView(draft), draft)


def _assumption(contract: Contract, spec: ContractSpec, draft: Draft) -> Finding:
    """Examine an assumption: whether its facts hold, and are fresh enough."""
    if spec.holds is not None:
        return Finding(
            objection_text(spec.holds, spec.name, contract, RuleView(draft), draft) or None
        )
    failure = false_facts(contract.facts, draft)
    age = spec.fresh
    if not age:
        return Finding(failure or None)
    timers = []
    for name in contract.facts:
        seen = draft.read(name, age).observed_at
        if seen and draft.now <= seen + age:
            # Knowledge is fresh up to and including its limit.
            timers.append(seen + age + datetime.resolution)
        else:
            if not failure:
                failure = f"{name} has not been observed for {age.total_seconds():g} seconds."
            timers.append(draft.now + age)
    return Finding(failure or None, timer=min(timers, default=None))


def _deadline(contract: Contract, spec: ContractSpec, draft: Draft) -> Finding:
    """Examine a deadline: whether its facts have come true in time."""
    unmet = false_facts(contract.facts, draft)
    if contract.due is None or draft.now < contract.due:
        return Finding(fulfilled=not unmet, timer=contract.due)
    if not unmet and (spec.accept_late or _came_true(contract.facts, draft) <= contract.due):
        return Finding(fulfilled=True)
    what = unmet or "What it waited for came too late."
    return Finding(f"The deadline {contract.due.isoformat()} has passed. {what}", overdue=True)


def _came_true(facts: Data, draft: Draft) -> datetime:
    """When the last of the facts was written. A watcher that comes late must not blame them."""
    times = []
    for name, about in facts.items():
        writers = draft.projection(name).writers
        for field in about:
            if version := writers.get(STATE if field == "state" else slot(field)):
                record = draft.record_at(name, version)
                times.append(record.observed_at or record.time)
    return max(times, default=draft.now)


def _effect(contract: Contract, spec: ContractSpec, draft: Draft) -> Finding:
    """Examine an external effect: whether its tools have succeeded in time."""
    owed = retries.outstanding(contract.carriers, draft)
    if not owed:
        return Finding(fulfilled=True)
    effect = next((e for e in owed if e.status in ("failed", "in_doubt", "dead")), owed[0])
    what = f"{effect.tool} of {effect.entity}"
    if effect.status in ("failed", "in_doubt", "dead"):
        return Finding(f"{what}: {effect.status.replace('_', ' ')}. {effect.error or ''}".strip())
    if contract.due is not None and draft.now >= contract.due:
        return Finding(f"{what} was not acknowledged by {contract.due.isoformat()}.", overdue=True)
    return Finding(timer=contract.due)


def _contradiction(contract: Contract, spec: ContractSpec, draft: Draft) -> Finding:
    """Examine a contradiction: whether its entities agree."""
    sources = [entity for entity in map(draft.read, contract.facts) if entity.exists]
    for field in spec.fields:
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


# The fields of a contract that has no failure.
CLEAR: dict[str, Any] = {
    "evidence": (),
    "pending": (),
    "effects": (),
    "touched": (),
    "cause": None,
    "rounds": 0,
    "remedied": False,
    "approved": False,
    "verdict": None,
}


def record(
    draft: Draft, name: str, state: State, action: str, /, stamps: Sequence[str] = (), **fields: Any
) -> Contract:
    """Append a record to a contract's chain. Its watcher will look at it again.

    `stamps` names the fields that take this record's own id, as the next remedy's ticket does.
    """
    record_id = draft.record_id()
    if isinstance(cause := fields.get("cause"), str):
        fields["cause"] = printable(clip(cause, 4000))
    own = dict.fromkeys(stamps, record_id)
    data = freeze(fields | own, "contract")
    entity = contract_entity(name)
    cited = tuple(fields.get("pending", ()))
    draft.append(
        record_id, "contract", entity, action=action, state_after=state, data=data, evidence=cited
    )
    contract = Contract.of(draft.projection(entity).entity, draft.request.tenant)
    effects = (f"{EFFECT}:{effect}" for effect in contract.effects)
    subjects = (*contract.watches, *contract.protects, *effects) if contract.is_open else ()
    earlier = draft.agendas.get(name)
    absorbed = earlier.absorbed if earlier else ()
    wake_at = draft.now if contract.is_open else None
    draft.agendas[name] = Agenda(contract, wake_at, absorbed, tuple(dict.fromkeys(subjects)))
    return contract


def absorb(draft: Draft, name: str, records: tuple[str, ...]) -> None:
    """Note that a contract's watcher is done with these pending records."""
    draft.agendas[name] = replace(draft.agendas[name], absorbed=records)


def assess(draft: Draft, contract: Contract) -> Move | Agenda:
    """The move that the contract is due, or else when to look at it again."""
    pending = tuple(draft.source.pending(contract.name))
    spec = spec_of(contract, draft)

    def move(state: State, action: str, cause: str | None = None) -> Move:
        return Move(contract.name, state, action, cause, pending)

    if not contract.is_open or (spec is None and contract.state == "escalated"):
        return Agenda(contract, None)
    if spec is None:
        return move("escalated", "escalate", f"The policy no longer declares {contract.clause}.")
    if contract.state == "admitted" or contract.effects:
        return _after_remedy(draft, contract, pending)

    finding = examine(contract, spec, draft)
    resolved = is_resolved(contract, spec, finding, draft)
    if draft.is_past_load_limit and contract.state != "escalated":
        return move("escalated", "escalate", f"Its conditions need over {MAX_LOADS:,} loads.")
    if draft.is_past_load_limit:
        return Agenda(contract, None)
    if finding.fulfilled:
        return move("discharged", "fulfil")
    if resolved and not finding.failure and (contract.cause or contract.state != "live"):
        return move("live", "resolve")
    if contract.state == "escalated":
        return Agenda(contract, None)
    woken = move("breached" if finding.overdue else "ready", "wake", finding.failure)
    if contract.state in AWAKE:
        is_news = not set(pending) <= set(contract.pending)
        return woken if is_news else Agenda(contract, draft.now)
    if finding.failure and contract.carriers and (pending or not contract.remedied):
        # An assumption that failed after the contract had expired is none of its business.
        return woken if _was_in_force(contract, pending, draft) else move("expired", "expire")
    return _while_live(draft, contract, finding, pending)


def is_mended(contract: Contract, draft: Draft) -> bool:
    """Whether a contract's watcher would find its failure gone, if it looked now."""
    due = assess(draft, contract)
    return isinstance(due, Move) and due.action in ("fulfil", "resolve")


def _was_in_force(contract: Contract, pending: tuple[str, ...], draft: Draft) -> bool:
    """Whether the failure began before the contract expired."""
    times = [found.time for found in map(draft.record, pending) if found]
    began = min([*times, *filter(None, [contract.due])], default=draft.now)
    return contract.expires is None or began < contract.expires


def _while_live(
    draft: Draft, contract: Contract, finding: Finding, pending: tuple[str, ...]
) -> Move | Agenda:
    """What is next for a contract that nothing has woken: its end, or its next look."""
    if contract.expires is not None and draft.now >= contract.expires:
        return Move(contract.name, "expired", "expire", pending=pending)
    # While a failure is unresolved, the contract stays to protect its evidence.
    finished = not contract.carriers or (contract.until and not false_facts(contract.until, draft))
    if finished and not contract.cause:
        return Move(contract.name, "discharged", "finish", pending=pending)
    times = [time for time in (finding.timer, contract.expires) if time]
    return Agenda(contract, min(times, default=None), absorbed=pending)


def _after_remedy(draft: Draft, contract: Contract, pending: tuple[str, ...]) -> Move | Agenda:
    """What is next for a contract whose remedy was admitted.

    A remedy is over once its effects are.
    """
    effects = [effect for effect in map(draft.source.effect, contract.effects) if effect]
    for effect in effects:
        cause = f"The remedy's {effect.tool}: {effect.status.replace('_', ' ')}. {effect.error}"
        if effect.status in ("in_doubt", "dead") and contract.state != "escalated":
            return Move(contract.name, "escalated", "escalate", cause, pending)
        if effect.status == "failed":
            return Move(contract.name, "rejected", "fail", cause, pending)
    if not all(effect.settled for effect in effects):
        return Agenda(contract, None)
    renewed = (
        contract.due is not None and contract.due > draft.now and contract.profile == "deadline"
    )
    lasts = contract.profile in ("assumption", "contradiction") or renewed
    return Move(contract.name, "live" if lasts else "discharged", "complete", pending=pending)


def judge_move(draft: Draft, proposed: Move) -> Change:
    """Admit a watcher's move, if the gate works out the same move for itself."""
    contract = contract_in(draft, proposed.contract)
    due = assess(draft, contract) if contract else None
    if contract is None or not isinstance(due, Move) or due.state != proposed.state:
        message = f"Nothing that is admitted makes {proposed.contract} {proposed.state} now."
        actual = contract and contract.state
        return decide(draft, [Reason("contract_not_ready", "lifecycle", message, actual=actual)])
    if reason := uncovered(due.pending, proposed.pending):
        return decide(draft, [reason])

    fields: dict[str, Any] = {"cause": due.cause} if due.cause else {}
    absorbed: tuple[str, ...] = ()
    if due.action in ("wake", "fail"):
        evidence = tuple(dict.fromkeys([*contract.evidence, *due.pending]))
        fields |= {"pending": due.pending, "evidence": evidence, "stamps": ["ticket"]}
        fields |= {"effects": (), "approved": False}
        # Each failure of the world has its own rounds. What proposals set off shares them.
        news = map(draft.record, set(due.pending) - set(contract.pending))
        if due.action == "wake" and any(r and r.kind in ("observation", "outcome") for r in news):
            fields["rounds"] = 0
    elif due.action == "complete":
        absorbed = tuple(i for i in due.pending if (r := draft.record(i)) and r.kind == "outcome")
        fields |= {"effects": (), "touched": (), "pending": ()}
    elif due.action == "resolve":
        fields = CLEAR
        absorbed = due.pending
    record(draft, contract.name, due.state, due.action, **fields)
    absorb(draft, contract.name, absorbed)
    return decide(draft, [])


def uncovered(pending: Sequence[str], covered: tuple[str, ...]) -> Reason | None:
    """Object if records have come in that a move or a remedy did not see."""
    if news := sorted(set(pending) - set(covered)):
        message = f"This was made before {len(news)} more records came in, and does not cover them."
        return Reason("stale_world", "covers_pending", message, news, list(covered), record=news[0])
    return None


def judge_round(draft: Draft, contract: Contract, remedy: Verdict) -> Change:
    """Record what a remedy's verdict makes of its contract. They commit together."""
    name = contract.name
    record(draft, name, "proposed", "propose", rounds=contract.rounds + 1, verdict=remedy.id)
    if remedy.outcome == "admitted":
        effects = [r.id for r in remedy.records if draft.source.effect(r.id)]
        record(
            draft, name, "admitted", "admit", effects=effects, remedied=True, stamps=["settled_by"]
        )
        absorb(draft, name, contract.pending)
    elif remedy.outcome == "escalated":
        why = " ".join(reason.message for reason in remedy.reasons)
        record(
            draft, name, "escalated", "escalate", cause=f"{contract.cause} The remedy waits: {why}"
        )
    else:
        record(draft, name, "rejected", "reject", approved=False, stamps=["ticket"])
    return decide(draft, [])


def judge_decision(draft: Draft, contract: Contract, decision: str, **fields: Any) -> Change:
    """Record the runtime's `escalate`, or a person's `retry`, `approve` or `release`."""
    if decision == "escalate":
        record(draft, contract.name, "escalated", decision, **fields)
    elif decision == "release" and contract.is_open:
        record(draft, contract.name, "discharged", decision, **fields)
    elif decision == "approve" and contract.state == "escalated":
        # The ticket stays, and with it the key that the approval is bound to.
        record(draft, contract.name, "ready", decision, approved=True, rounds=0, **fields)
    elif decision == "retry" and contract.state == "escalated":
        pending = draft.source.pending(contract.name)
        fresh = {"rounds": 0, "effects": (), "approved": False, "pending": pending}
        record(draft, contract.name, "ready", decision, **fresh, **fields, stamps=["ticket"])
    else:
        message = (
            f"Contract {contract.name} is {contract.state}, so there is nothing to {decision}."
        )
        return decide(draft, [Reason("contract_not_ready", "lifecycle", message)])
    return decide(draft, [])

"""Step 6 of admission: a contract's state changes only as admitted evidence and the clock warrant.

A watcher proposes a `Move`. The gate works out the move for itself, and admits the two if they
agree.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mnemo_agents.admission.conditions import (
    Finding,
    clause_of,
    contract_in,
    examine,
    false_facts,
    is_resolved,
)
from mnemo_agents.admission.decision import decide
from mnemo_agents.admission.draft import MAX_LOADS, Draft
from mnemo_agents.model.change import Change
from mnemo_agents.model.codec import clip
from mnemo_agents.model.contract import AWAKE, Agenda, Contract, Move, State, contract_entity
from mnemo_agents.model.data import freeze, printable
from mnemo_agents.model.names import EFFECT
from mnemo_agents.model.verdict import Reason, Verdict

# The fields of a contract that has no failure.
CLEAR: dict[str, Any] = {
    **dict.fromkeys(("evidence", "pending", "effects", "touched"), ()),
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
    draft.agendas[name] = replace(draft.agendas[name], absorbed=records)


def assess(draft: Draft, contract: Contract) -> Move | Agenda:
    """The move that the contract is due, or else when to look at it again."""
    pending = tuple(draft.source.pending(contract.name))
    clause = clause_of(contract, draft)

    def move(state: State, action: str, cause: str | None = None) -> Move:
        return Move(contract.name, state, action, cause, pending)

    if not contract.is_open or (clause is None and contract.state == "escalated"):
        return Agenda(contract, None)
    if clause is None:
        return move("escalated", "escalate", f"The policy no longer declares {contract.clause}.")
    if contract.state == "admitted" or contract.effects:
        return _after_remedy(draft, contract, pending)

    finding = examine(contract, clause, draft)
    resolved = is_resolved(contract, clause, finding, draft)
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


def _was_in_force(contract: Contract, pending: tuple[str, ...], draft: Draft) -> bool:
    times = [found.time for found in map(draft.record, pending) if found]
    began = min([*times, *filter(None, [contract.due])], default=draft.now)
    return contract.expires is None or began < contract.expires


def _while_live(
    draft: Draft, contract: Contract, finding: Finding, pending: tuple[str, ...]
) -> Move | Agenda:
    if contract.expires is not None and draft.now >= contract.expires:
        return Move(contract.name, "expired", "expire", pending=pending)
    # While a failure is unresolved, the contract stays to protect its evidence.
    finished = not contract.carriers or (contract.until and not false_facts(contract.until, draft))
    if finished and not contract.cause:
        return Move(contract.name, "discharged", "finish", pending=pending)
    times = [time for time in (finding.timer, contract.expires) if time]
    return Agenda(contract, min(times, default=None), absorbed=pending)


def _after_remedy(draft: Draft, contract: Contract, pending: tuple[str, ...]) -> Move | Agenda:
    """A remedy is over once its effects are."""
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
        fields, absorbed = CLEAR, due.pending
    record(draft, contract.name, due.state, due.action, **fields)
    absorb(draft, contract.name, absorbed)
    return decide(draft, [])


def uncovered(pending: Sequence[str], covered: tuple[str, ...]) -> Reason | None:
    if news := sorted(set(pending) - set(covered)):
        message = f"This was made before {len(news)} more records came in, and does not cover them."
        return Reason("stale_world", "covers_pending", message, news, list(covered), record=news[0])
    return None


def judge_round(draft: Draft, contract: Contract, remedy: Verdict) -> Change:
    """What a remedy's verdict makes of its contract. They commit together."""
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
    """An escalation by the runtime, or a person's word: `retry`, `approve` or `release`."""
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

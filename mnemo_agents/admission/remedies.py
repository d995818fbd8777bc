"""Holds whatever a continuation proposes to its contract: its round, its scope and its bounds."""

from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from typing import Any

from mnemo_agents.admission import lifecycle
from mnemo_agents.admission.draft import Draft, RuleView
from mnemo_agents.admission.lifecycle import contract_in, spec_of
from mnemo_agents.admission.rules import as_reason, objections
from mnemo_agents.admission.unwinding import affected_region
from mnemo_agents.model.contract import AWAKE, Contract, Mandate, within
from mnemo_agents.model.names import CALLS, GATE_PREFIX
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.contracts import ContractSpec

_MAX_NAMED = 20
# A field that a withdrawal has taken away has not moved.
_GONE = object()


def summoned(mandate: Mandate, draft: Draft) -> Contract | None:
    """The contract, if it is still waiting for the round that the mandate was given for."""
    if mandate.tenant != draft.request.tenant:
        return None
    contract = contract_in(draft, mandate.contract)
    if contract and contract.state in AWAKE and contract.ticket == mandate.ticket:
        return contract
    return None


def beyond_mandate(mandate: Mandate, draft: Draft) -> Iterator[Reason]:
    """Object to whatever a continuation proposes outside its contract's round, scope or bounds."""
    before = draft.blank()
    contract = summoned(mandate, before)
    spec = spec_of(contract, before) if contract else None
    if contract is None or spec is None:
        message = f"Contract {mandate.contract} is not waiting for this round's remedy."
        yield Reason("contract_not_ready", "lifecycle", message)
        return
    touched = [
        name for name in draft.changed if name.startswith(CALLS) or not name.startswith(GATE_PREFIX)
    ]
    outside = [name for name in touched if not within(name, contract.scope)]
    # A person can judge a whole remedy. A call on the way to one shows too little of it.
    may_widen = spec.beyond_scope == "escalate" and mandate.purpose == "remedy"
    overstepped = _ask_to_widen if may_widen else _out_of_scope
    yield from overstepped(outside, f"scope ({', '.join(contract.scope)})", "scope", draft)
    stale = lifecycle.uncovered(draft.source.pending(contract.name), contract.pending)
    # A repair whose own tools have mended the failure may still finish its work.
    if not stale and not contract.touched and lifecycle.is_mended(contract, before):
        message = f"The failure of {contract.name} has been mended, so it needs no remedy."
        yield Reason("contract_not_ready", "still_failing", message)
    if mandate.purpose == "rollback":
        return

    if stale:
        yield stale
    if spec.affected is not None:
        region, problems = affected_region(contract, spec, before)
        yield from problems
        known = (name for name in touched if before.committed(name).entity.exists)
        allowed = {*contract.touched, *region}
        strays = [name for name in known if name not in allowed]
        yield from overstepped(strays, "affected region", "region", draft)
    edited = list(dict.fromkeys([*contract.touched, *touched]))
    if spec.radius is not None and len(edited) > spec.radius:
        message = f"This repair edits {len(edited)} entities, and the limit is {spec.radius}."
        yield Reason("repair_radius_exceeded", "radius", message, spec.radius, len(edited))
    yield from _too_far(spec, touched, draft)

    if mandate.purpose == "call":
        lifecycle.record(draft, contract.name, contract.state, "act", touched=edited)
    elif spec.validator is not None:
        ask = partial(spec.validator, contract, RuleView(draft))
        yield from (
            as_reason(o, "validator", None, draft) for o in objections("validator", ask, draft)
        )
    elif not (contract.touched or draft.tool_runs or _changes_anything(contract, touched, draft)):
        message = "This remedy changes nothing, so it cannot mend the failure."
        yield Reason("rule_violated", "changes_something", message)


def _changes_anything(contract: Contract, touched: list[str], draft: Draft) -> bool:
    """Whether a remedy changes an entity, or its contract's own terms."""
    sides = ((draft.committed(name).entity, draft.changed[name].entity) for name in touched)
    after = contract_in(draft, contract.name)
    is_renewed = after is None or (after.due, after.facts) != (contract.due, contract.facts)
    return is_renewed or any(draft.renames.differ(old, new) for old, new in sides)


def _out_of_scope(names: list[str], bound: str, rule: str, draft: Draft) -> Iterator[Reason]:
    """Object to each of these entities, which lie outside the `bound`."""
    for name in names[:_MAX_NAMED]:
        message = f"{name} is outside the contract's {bound}."
        yield Reason("out_of_scope", rule, message, entity=name, step=draft.last_step.get(name))


def _ask_to_widen(names: list[str], bound: str, rule: str, draft: Draft) -> Iterator[Reason]:
    """Ask a person about each of these entities. An approval covers only those that are named."""
    for name in names:
        message = f"{name} is outside the contract's {bound}."
        yield Reason(
            "approval_required", rule, message, entity=name, step=draft.last_step.get(name)
        )


def _too_far(spec: ContractSpec, touched: list[str], draft: Draft) -> Iterator[Reason]:
    """Object if a remedy moves a field by more, in all, than its contract allows."""
    for field, limit in spec.displacement.items():
        pairs = [
            (
                draft.committed(name).entity.data.get(field),
                draft.changed[name].entity.data.get(field, _GONE),
            )
            for name in touched
        ]
        try:
            total = sum(
                _distance(old, new) for old, new in pairs if old is not None and new is not _GONE
            )
        except (TypeError, ValueError, OverflowError):
            message = f"{field} must stay a number or a time, so that its change can be measured."
            yield Reason("displacement_exceeded", "displacement", message, limit)
            continue
        if total > limit:
            message = f"This repair moves {field} by {total:g} in all, and the limit is {limit:g}."
            yield Reason("displacement_exceeded", "displacement", message, limit, total)


def _distance(old: Any, new: Any) -> float:
    """How far apart two numbers are, or two times in seconds."""
    if old == new:
        return 0
    gap = abs(new - old)
    return gap.total_seconds() if isinstance(gap, timedelta) else float(gap)

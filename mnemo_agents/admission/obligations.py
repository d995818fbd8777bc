"""Steps 5 and 6 of admission: opens contracts, and guards their obligations and their evidence.

Whether a failure is open is judged on the state before the proposal, so nothing that the proposal
does can count as its resolution.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from mnemo_agents.admission import lifecycle, retries
from mnemo_agents.admission.draft import Draft, Opening
from mnemo_agents.admission.lifecycle import contract_in, examine, is_resolved, spec_of
from mnemo_agents.model.contract import Contract, Move, contract_entity, within
from mnemo_agents.model.conversation import Snapshot
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import EFFECT, check_entity, machine_of
from mnemo_agents.model.proposal import Step
from mnemo_agents.model.record import Record, slot
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.bindings import Binding
from mnemo_agents.policy.contracts import ContractSpec
from mnemo_agents.policy.templates import ID, RECORD, Template

# A contract that very many steps renew remembers the latest of them.
_MAX_CARRIERS = 16


def openings(step: Step, record_id: str, binding: Binding | None, draft: Draft) -> list[Opening]:
    """The contracts that the step opens, with their terms filled in from its data."""
    found = []
    for spec in draft.constraints.opened_by.get((machine_of(step.entity), step.action), ()):
        by_its_tool = spec.tool is None or (binding is not None and binding.tool == spec.tool)
        if by_its_tool and (binding or spec.profile != "effect"):
            found.append(_opening(spec, step, record_id, draft))
    return found


def _opening(spec: ContractSpec, step: Step, record_id: str, draft: Draft) -> Opening:
    """Fill in a contract's terms from the step that opens it."""
    data = draft.request.redactor.arguments(step.data)
    values = {**data, ID: step.entity.partition(":")[2], RECORD: record_id}
    name = f"{spec.name}/{spec.id.fill(values)}"
    try:
        check_entity(contract_entity(name))
    except ValueError as error:
        raise Malformed(f"The name of its contract {spec.name} {error}.") from None
    facts = {template.fill(values, entity=True): about for template, about in spec.facts.items()}
    until = {template.fill(values, entity=True): about for template, about in spec.until.items()}
    watches = [*facts, *until, *(template.fill(values) for template in spec.watches)]
    if spec.profile == "effect":
        watches.append(f"{EFFECT}:{record_id}")
    restore_point = spec.rollback.fill(values) if isinstance(spec.rollback, Template) else None
    terms = {
        "clause": spec.reference,
        "policy": draft.constraints.name,
        "profile": spec.profile,
        "description": spec.description,
        "data": data,
        "scope": [template.fill(values) for template in spec.scope],
        "watches": watches,
        "protects": [template.fill(values) for template in spec.protects],
        "facts": facts,
        "until": until,
        "due": _due(spec, values, draft.now),
        "expires": spec.expires and draft.now + spec.expires,
        "obligation": spec.obligation,
        "priority": spec.priority,
        "signature": spec.signature.fill(values),
        "restore_point": restore_point,
    }
    return Opening(name, record_id, terms)


def _due(spec: ContractSpec, values: dict[str, Any], now: datetime) -> datetime | None:
    """When a contract that is opened now falls due, if it ever does."""
    if not isinstance(spec.at, str):
        return spec.at or (now + spec.after if spec.after else None)
    try:
        given: Any = values.get(spec.at)
        due = given if isinstance(given, datetime) else datetime.fromisoformat(given)
        due.astimezone(UTC)
    except (TypeError, ValueError, OverflowError):
        due = None
    if due is None or due.tzinfo is None:
        raise Malformed(f"{spec.at} must be a time with a zone, as in 2030-01-31T18:00:00Z.")
    return due


def open_contracts(draft: Draft) -> None:
    """Append a record for each contract that the draft's steps open or renew."""
    by_name: dict[str, list[Opening]] = {}
    for opening in draft.openings:
        by_name.setdefault(opening.name, []).append(opening)
    for name, found in by_name.items():
        old = contract_in(draft, name)
        carriers = [opening.record_id for opening in found]
        terms = {**found[-1].terms, "group": draft.records[carriers[-1]].group}
        if terms["profile"] == "effect":
            terms["watches"] = [*dict.fromkeys(w for one in found for w in one.terms["watches"])]
        if old is None or not old.is_open:
            fields = {**lifecycle.CLEAR, **terms, "carriers": carriers[-_MAX_CARRIERS:]}
            lifecycle.record(draft, name, "live", "open", **fields, stamps=["settled_by"])
            continue
        carriers = [*filter(draft.is_effective, old.carriers), *carriers][-_MAX_CARRIERS:]
        if old.profile == "effect":
            # It follows every effect that opened it, and is due when the first of them is.
            carriers = [*dict.fromkeys([*old.carriers, *carriers])][-_MAX_CARRIERS:]
            watches = [f"{EFFECT}:{carrier}" for carrier in carriers]
            lifecycle.record(draft, name, old.state, "renew", watches=watches, carriers=carriers)
            continue
        # Nobody gets out of an obligation, or of a failure, by restating it on easier terms.
        if not _is_own(old, draft) and (old.obligation or _has_failure(old, draft)):
            terms = {"group": terms["group"]}
        lifecycle.record(draft, name, old.state, "renew", **terms, carriers=carriers)
    _watch_retries(draft)


def _watch_retries(draft: Draft) -> None:
    """Have the contract of a failed effect watch each later try, which may mend its failure."""
    for record_id in draft.tool_runs:
        step = draft.records[record_id]
        specs = draft.constraints.opened_by.get((step.machine, step.action), ())
        if not any(spec.profile == "effect" for spec in specs):
            continue
        names = {name for lost in retries.withdrawn_before(step, draft) for name in lost.opens}
        for name in sorted(names - set(step.opens)):
            contract = contract_in(draft, name)
            if contract and contract.is_open and contract.profile == "effect":
                watches = [*contract.watches, f"{EFFECT}:{record_id}"][-_MAX_CARRIERS:]
                lifecycle.record(draft, name, contract.state, "renew", watches=watches)


def dropped_obligations(draft: Draft) -> Iterator[Reason]:
    """Objects to a contract that has lost its last record and must stand. Any other ends."""
    for contract, record_id in _without_carriers(draft):
        if not _is_own(contract, draft) and (contract.obligation or _has_failure(contract, draft)):
            what = f" ({contract.description})" if contract.description else ""
            lost = draft.withdrawn[record_id][0]
            message = (
                f"This drops the obligation {contract.name}{what}, which is {contract.state}. "
                f"Keep a step that carries it, as {lost.action} of {lost.entity} did."
            )
            yield Reason(
                "obligation_dropped", "obligations_stand", message, contract.name, None, lost.entity
            )
        else:
            _let_go(contract, draft)


def release_after_failure(draft: Draft) -> None:
    """End the contracts that came with a failed step, unless that failure is their subject."""
    for contract, record_id in _without_carriers(draft):
        came_with_it = contract.settled_by.partition(".")[0] == record_id.partition(".")[0]
        if contract.profile != "effect" and (came_with_it or not contract.obligation):
            _let_go(contract, draft)


def _let_go(contract: Contract, draft: Draft) -> None:
    """Note that no step carries a contract any more. It ends, unless its failure is open."""
    state = "discharged" if contract.state == "live" and not contract.cause else contract.state
    lifecycle.record(draft, contract.name, state, "withdraw", carriers=())


def _without_carriers(draft: Draft) -> list[tuple[Contract, str]]:
    """The open contracts that the draft leaves with no step, each with a record that it lost."""
    names = {name: record.id for record, _ in draft.withdrawn.values() for name in record.opens}
    contracts = ((contract_in(draft, name), record_id) for name, record_id in names.items())
    return [
        (contract, record_id)
        for contract, record_id in contracts
        if contract and contract.is_open and not any(map(draft.is_effective, contract.carriers))
    ]


def _is_own(contract: Contract, draft: Draft) -> bool:
    """Whether the request is this contract's own repair."""
    mandate = draft.request.mandate
    return mandate is not None and mandate.contract == contract.name


def _has_failure(contract: Contract, draft: Draft) -> bool:
    """Whether it has woken, or would if its watcher looked now."""
    if contract.state != "live":
        return True
    before = draft.blank()
    committed = contract_in(before, contract.name)
    due = committed and lifecycle.assess(before, committed)
    return isinstance(due, Move) and due.action == "wake"


_FACTS = ("observation", "transition")


def destroyed_evidence(draft: Draft) -> Iterator[Reason]:
    """Object to each change that would remove the evidence of an open failure."""
    touched = [name for name in draft.changed if machine_of(name) in draft.constraints.watched]
    if not touched:
        return
    before = draft.blank()
    for name in sorted(draft.source.watchers(touched)):
        contract = contract_in(before, name)
        harms = list(_harms_to_evidence(contract, touched, draft)) if contract else []
        if contract and harms and _is_failing(contract, before):
            for entity, harm, record_id in harms:
                message = (
                    f"This would {harm}, which is evidence of the open failure of {name}. Mend the "
                    "cause. The evidence changes when an observation shows that it is mended."
                )
                reason = Reason("evidence_destroyed", "evidence_stays", message, entity=entity)
                yield replace(reason, step=draft.last_step.get(entity), record=record_id)


def _harms_to_evidence(
    contract: Contract, touched: list[str], draft: Draft
) -> Iterator[tuple[str, str, str | None]]:
    """Yield what the draft does to a contract's evidence: the entity, the words and the record."""
    for entity in touched:
        if within(entity, contract.protects):
            yield entity, f"change {entity}", None
    # What no watcher has looked at yet counts too, or a quick proposal would get there first.
    for record_id in dict.fromkeys([*contract.evidence, *draft.source.pending(contract.name)]):
        record = draft.record(record_id)
        # What a withdrawal took away may well be proposed again.
        if record is None or record.entity not in draft.changed or record.kind not in _FACTS:
            continue
        if record_id in draft.withdrawn:
            yield record.entity, f"withdraw record {record_id}", record_id
        elif fields := _overwritten(record, draft):
            yield record.entity, f"overwrite the {', '.join(fields)} of {record.entity}", record_id


def _overwritten(record: Record, draft: Draft) -> list[str]:
    """What the record changed, and the proposal would change again."""
    old = Snapshot.of(draft.renames.entity(draft.committed(record.entity).entity))
    new = Snapshot.of(draft.renames.entity(draft.changed[record.entity].entity))

    def was_news(name: str) -> bool:
        version = record.overwrites.get(slot(name))
        earlier = draft.kept_record_at(record.entity, version) if version else None
        return earlier is None or earlier.data[name] != record.data[name]

    fields = [name for name in old.differences(new) if name in record.data and was_news(name)]
    if record.state_before != record.state_after and old.state != new.state:
        return ["state", *fields]
    return fields


def _is_failing(contract: Contract, before: Draft) -> bool:
    """Whether a contract had an unresolved failure before the proposal."""
    if (spec := spec_of(contract, before)) is None:
        return True
    finding = examine(contract, spec, before)
    has_failed = contract.cause is not None or finding.failure is not None
    return has_failed and not is_resolved(contract, spec, finding, before)

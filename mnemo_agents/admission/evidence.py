"""Step 5 of admission: no proposal may remove or overwrite the evidence of an open failure.

Whether the failure is open is judged on the state before the proposal, so nothing that the
proposal does can count as its resolution.
"""

from collections.abc import Iterator
from dataclasses import replace

from mnemo_agents.admission.conditions import clause_of, contract_in, examine, is_resolved
from mnemo_agents.admission.draft import Draft
from mnemo_agents.model.contract import Contract, within
from mnemo_agents.model.names import machine_of
from mnemo_agents.model.projection import slot
from mnemo_agents.model.record import Record
from mnemo_agents.model.sighting import Snapshot
from mnemo_agents.model.verdict import Reason

_FACTS = ("observation", "transition")


def destroyed_evidence(draft: Draft) -> Iterator[Reason]:
    touched = [name for name in draft.changed if machine_of(name) in draft.constraints.watched]
    if not touched:
        return
    before = draft.blank()
    for name in sorted(draft.source.watchers(touched)):
        contract = contract_in(before, name)
        harms = list(_harms(contract, touched, draft)) if contract else []
        if contract and harms and _is_failing(contract, before):
            for entity, harm, record_id in harms:
                message = (
                    f"This would {harm}, which is evidence of the open failure of {name}. Mend the "
                    "cause. The evidence changes when an observation shows that it is mended."
                )
                reason = Reason("evidence_destroyed", "evidence_stays", message, entity=entity)
                yield replace(reason, step=draft.last_step.get(entity), record=record_id)


def _harms(
    contract: Contract, touched: list[str], draft: Draft
) -> Iterator[tuple[str, str, str | None]]:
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
    old = Snapshot.of(draft.committed(record.entity).entity)
    new = Snapshot.of(draft.changed[record.entity].entity)

    def was_news(name: str) -> bool:
        version = record.overwrites.get(slot(name))
        return (
            not version or draft.record_at(record.entity, version).data[name] != record.data[name]
        )

    moved = record.state_before != record.state_after and old.state != new.state
    return ["state"] * moved + [n for n in old.differences(new) if n in record.data and was_news(n)]


def _is_failing(contract: Contract, before: Draft) -> bool:
    if (clause := clause_of(contract, before)) is None:
        return True
    finding = examine(contract, clause, before)
    has_failed = contract.cause is not None or finding.failure is not None
    return has_failed and not is_resolved(contract, clause, finding, before)

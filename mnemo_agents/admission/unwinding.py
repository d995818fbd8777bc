"""Follows dependencies, to find what a disruption reaches and the steps that would undo it.

A record depends only on earlier ones, so the reverse of the log's order is a reverse topological
order. The steps are still proposals.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from mnemo_agents.admission.draft import Draft, RuleView
from mnemo_agents.admission.governance import restore_point
from mnemo_agents.admission.rules import as_reason, objections
from mnemo_agents.model.change import Source
from mnemo_agents.model.codec import digest
from mnemo_agents.model.contract import Contract, within
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import check_entity
from mnemo_agents.model.record import STATE, Record
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.contracts import ContractSpec


def affected_region(
    contract: Contract, spec: ContractSpec, draft: Draft
) -> tuple[list[str], list[Reason]]:
    """The entities that the failure hits, and all that depend on them, nearest first."""
    seeds: list[str] = []

    def ask() -> None:
        if spec.affected is not None:
            seeds.extend(map(check_entity, spec.affected(contract, RuleView(draft))))

    problems = [as_reason(o, "affected", None, draft) for o in objections("affected", ask, draft)]
    return downstream(seeds, draft.source), problems


def downstream(entities: Iterable[str], source: Source) -> list[str]:
    """These entities and all that depend on them, nearest first."""
    reached = dict.fromkeys(entities)
    frontier = list(reached)
    while frontier:
        found = source.dependent_entities(frontier)
        frontier = [name for name in sorted(found) if name not in reached]
        reached.update(dict.fromkeys(frontier))
    return list(reached)


def effective_steps(entity: str, source: Source) -> Iterator[Record]:
    """The entity's effective transitions, latest first."""
    projection = source.projection(entity)
    version = projection.writers.get(STATE) if projection else None
    while version is not None and (record := source.kept_record_at(entity, version)):
        if record.kind == "transition" and source.is_effective(record.id):
            yield record
        version = record.overwrites.get(STATE)


Steps = list[dict[str, Any]]


def unwinding(records: Iterable[Record]) -> Steps:
    """The steps that compensate these records, latest first."""
    return [{"compensates": r.id} for r in sorted(records, key=lambda record: -record.position)]


def with_dependents(entities: Iterable[str], source: Source) -> Steps:
    """Undoes every step on these entities, and on all that depend on them."""
    names = downstream(entities, source)
    return unwinding(record for name in names for record in effective_steps(name, source))


def as_proposal(steps: Steps, tenant: str, group: str | None = None) -> dict[str, Any] | None:
    """Wrap steps, if there are any, in a proposal.

    Its key is its content, so that it is the same proposal when a person has approved it.
    """
    proposal = {"key": f"undo-{digest(steps)}", "tenant": tenant, "steps": steps, "group": group}
    return proposal if steps else None


def position_of(name: str, source: Source) -> int:
    """The position in the log of a restore point."""
    entity = restore_point(name)
    if (found := source.projection(entity)) is None:
        raise Malformed(f"There is no restore point {name!r}. Make one with gate.mark().")
    mark = source.record_at(entity, found.entity.version)
    if source.is_forgotten(mark):
        raise Malformed(f"The history since the restore point {name!r} is pruned. Mark a new one.")
    return mark.position


def back_to(position: int, scope: tuple[str, ...] | None, source: Source) -> dict[str, Any] | None:
    """Undoes the steps since `position`, and takes again those that were withdrawn since."""
    later = [r for r in source.records_after(position) if scope is None or within(r.entity, scope)]
    steps = unwinding(r for r in later if r.kind == "transition" and source.is_effective(r.id))
    targets = filter(None, map(source.record, {i for record in later for i in record.withdraws}))
    numbers: dict[str, int] = {}
    group = None
    for lost in sorted(targets, key=lambda record: record.position):
        effect = source.effect(lost.reinstates or lost.id)
        if lost.position > position or (effect and effect.status == "failed"):
            continue
        if effect is not None:
            raise Malformed(
                f"Record {lost.id} was withdrawn after the restore point, and only running "
                f"{effect.tool} again would bring it back. Propose that step anew."
            )
        numbers[lost.id] = len(steps)
        group = lost.group
        needs = [numbers.get(record_id, record_id) for record_id in lost.depends_on]
        steps.append({"entity": lost.entity, "action": lost.action, "data": lost.data})
        steps[-1]["depends_on"] = needs
    return as_proposal(steps, source.tenant, group)

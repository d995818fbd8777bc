"""Follows effective dependencies: what a disruption reaches, and what goes with a step."""

from collections.abc import Iterable, Iterator

from mnemo_agents.admission.draft import Draft, RuleView
from mnemo_agents.admission.rules import as_reason, objections
from mnemo_agents.model.change import Source
from mnemo_agents.model.contract import Contract
from mnemo_agents.model.names import check_entity
from mnemo_agents.model.projection import STATE
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.clauses import Clause


def affected_region(
    contract: Contract, clause: Clause, draft: Draft
) -> tuple[list[str], list[Reason]]:
    """The entities that the failure hits, and all that depend on them, nearest first."""
    seeds: list[str] = []

    def ask() -> None:
        if clause.affected is not None:
            seeds.extend(map(check_entity, clause.affected(contract, RuleView(draft))))

    problems = [as_reason(o, "affected", None, draft) for o in objections("affected", ask, draft)]
    return downstream(seeds, draft.source), problems


def downstream(entities: Iterable[str], source: Source) -> list[str]:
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
    while version is not None:
        record = source.record_at(entity, version)
        if record.kind == "transition" and source.is_effective(record.id):
            yield record
        version = record.overwrites.get(STATE)

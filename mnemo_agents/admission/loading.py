"""Fetches the entities that the checks need, outside any transaction."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial

from mnemo_agents.admission.draft import MAX_LOADS, Draft
from mnemo_agents.admission.parsing import Request, for_observations
from mnemo_agents.concurrency import Cancelled, Scheduler
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import Data, printable
from mnemo_agents.model.names import machine_of
from mnemo_agents.model.proposal import from_facts
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Reason, Verdict
from mnemo_agents.policy.constraints import Constraints

# Tenant -> each entity that was fetched for the request -> what went wrong, if anything did.
Loaded = dict[str, dict[str, str | None]]


class Unloaded(Exception):
    """The checks read entities that a loader must fetch first."""

    def __init__(self, request: Request, entities: set[str]) -> None:
        self.request = request
        self.entities = sorted(entities)


def require(draft: Draft) -> None:
    """Raise `Unloaded` if the checks have read an entity that is yet to be fetched."""
    if draft.missing and not draft.is_past_load_limit:
        raise Unloaded(draft.request, draft.missing)


def failures(draft: Draft, loaded: Loaded) -> Iterator[Reason]:
    """Objects to each entity that was read and could not be loaded. Raises if one is yet to be."""
    require(draft)
    tried = loaded.get(draft.request.tenant, {})
    only_in_shadow = draft.read_in_shadow - draft.entities_read
    unloaded = sorted(draft.missing, key=lambda name: (name in only_in_shadow, name))
    problems = dict.fromkeys(unloaded[:1], f"the limit is {MAX_LOADS:,} loads for one proposal")
    for name in draft.entities_read | only_in_shadow:
        if why := tried.get(name):
            problems[name] = why
    for name, problem in sorted(problems.items()):
        message = printable(clip(f"{name} could not be loaded: {problem}", 1000))
        yield Reason("loader_failed", "loader", message, entity=name, shadow=name in only_in_shadow)


async def fetch(
    need: Unloaded, constraints: Constraints, now: datetime, loaded: Loaded, scheduler: Scheduler
) -> list[Request]:
    """Run the loaders, and give what they found as observations. `loaded` learns of each try."""
    tenant, redactor = need.request.tenant, need.request.redactor
    tried = loaded.setdefault(tenant, {})
    found = []
    for name in need.entities:
        tried[name] = None
        if (loader := constraints.machines[machine_of(name)].loader) is None:
            continue
        try:
            facts: Data | None = await scheduler.call(
                partial(loader, tenant, name.partition(":")[2])
            )
            if facts is not None:
                seen = from_facts(name, facts, tenant, now)
                seen = seen.model_copy(update={"data": redactor.arguments(seen.data)})
                found.append(replace(for_observations(tenant, [seen]), turn=need.request.turn))
        except Cancelled:
            raise
        except Exception as error:
            tried[name] = redactor.text(f"{type(error).__name__}: {error}")
            logger.warning("Loading %s failed: %s", name, tried[name], exc_info=not redactor)
    return found


def is_reloaded(entity: str, constraints: Constraints) -> bool:
    """Whether a loader may ever fetch the entity again."""
    machine = constraints.machines.get(machine_of(entity))
    return bool(machine and machine.loader and machine.name in constraints.reloaded)


def note_refusals(found: Sequence[Request], verdicts: Sequence[Verdict], loaded: Loaded) -> None:
    """Count facts that the gate has refused, such as an unknown state, as a failed load."""
    for request, verdict in zip(found, verdicts, strict=True):
        if verdict.reasons:
            loaded[request.tenant][request.observations[0].entity] = verdict.reasons[0].message

"""Fetches the entities that the checks need, outside any transaction."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.request import Request, for_observations
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import printable
from mnemo_agents.model.names import machine_of
from mnemo_agents.model.observation import from_facts
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Reason, Verdict
from mnemo_agents.policy.constraints import Constraints

# Stops a rule that asks for a new entity every time that it runs.
MAX_LOADS = 50_000

# Tenant -> each entity that was fetched for the request -> what went wrong, if anything did.
Loaded = dict[str, dict[str, str | None]]


class Unloaded(Exception):
    """The checks read entities that a loader must fetch first."""

    def __init__(self, asked: Request, entities: set[str]) -> None:
        self.asked = asked
        self.entities = sorted(entities)


def require(draft: Draft, loaded: Loaded) -> None:
    if draft.missing and len(loaded.get(draft.request.tenant, ())) < MAX_LOADS:
        raise Unloaded(draft.request, draft.missing)


def failures(draft: Draft, loaded: Loaded) -> Iterator[Reason]:
    """Objects to each entity that was read and could not be loaded. Raises if one is yet to be."""
    require(draft, loaded)
    tried = loaded.get(draft.request.tenant, {})
    problems = dict.fromkeys(draft.missing, f"the limit is {MAX_LOADS:,} loads for one proposal")
    problems |= {name: why for name in draft.entities_read if (why := tried.get(name))}
    for name, problem in sorted(problems.items()):
        message = printable(clip(f"{name} could not be loaded: {problem}", 1000))
        yield Reason("loader_failed", "loader", message, entity=name)


def fetch(need: Unloaded, constraints: Constraints, now: datetime, loaded: Loaded) -> list[Request]:
    tenant, redactor = need.asked.tenant, need.asked.redactor
    tried = loaded.setdefault(tenant, {})
    found = []
    for name in need.entities:
        tried[name] = None
        loader = constraints.machines[machine_of(name)].loader
        try:
            if loader and (facts := loader(tenant, name.partition(":")[2])) is not None:
                seen = from_facts(name, facts, tenant, now)
                seen = seen.model_copy(update={"data": redactor.arguments(seen.data)})
                found.append(for_observations(tenant, [seen]))
        except Exception as error:
            tried[name] = redactor.text(f"{type(error).__name__}: {error}")
            logger.warning("Loading %s failed: %s", name, tried[name], exc_info=not redactor)
    return found


def note_refusals(found: Sequence[Request], verdicts: Sequence[Verdict], loaded: Loaded) -> None:
    for asked, verdict in zip(found, verdicts, strict=True):
        if verdict.reasons:
            loaded[asked.tenant][asked.observations[0].entity] = verdict.reasons[0].message

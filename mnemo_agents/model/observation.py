"""Facts about the world, which enter by their own door."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Annotated

from pydantic import AfterValidator, Field

from mnemo_agents.model.data import FrozenDict
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import DEFAULT_TENANT
from mnemo_agents.model.proposal import EntityName, Fields, Name, Value, parse


def _in_utc(moment: datetime) -> datetime:
    # Two times of one zone compare by their wall clocks, which repeat an hour each autumn.
    if moment.tzinfo is None:
        raise ValueError("needs a time zone, as in datetime.now(UTC)")
    try:
        return moment.astimezone(UTC)
    except OverflowError:
        raise ValueError("is outside the years 1 to 9999. Send the time of the report") from None


class Observation(Value):
    entity: EntityName
    state: Name | None = None
    data: Fields = Field(default_factory=FrozenDict)
    tenant: Name = DEFAULT_TENANT
    event_id: Name | None = None
    observed_at: Annotated[datetime, AfterValidator(_in_utc)] | None = None


def from_facts(entity: object, facts: object, tenant: str, at: datetime) -> Observation:
    """Read facts in the shape of `assumes`: `state` is the state, other keys are data fields."""
    if not isinstance(facts, Mapping):
        raise Malformed(f"The facts about {entity} are a {type(facts).__name__}, not a dict.")
    data = {key: value for key, value in facts.items() if key != "state"}
    raw = {"entity": entity, "state": facts.get("state"), "data": data}
    return parse(Observation, raw | {"tenant": tenant, "observed_at": at}, "observation")

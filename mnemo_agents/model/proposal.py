"""What anyone may send to the gate: proposals, and observations of the world."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictInt,
    StrictStr,
    ValidationError,
    model_validator,
)

from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import FrozenDict, freeze
from mnemo_agents.model.errors import Malformed, Unstorable
from mnemo_agents.model.names import DEFAULT_TENANT, check_entity, check_name, check_scope

MAX_STEPS = 10_000

# The action under which rules see a compensation or a supersession.
COMPENSATE = "compensate"

# The fields in which a proposer argues for its proposal. They are stored, and never judged.
SUPPORT = ("certificate", "rationale")

Name = Annotated[StrictStr, AfterValidator(check_name)]
EntityName = Annotated[StrictStr, AfterValidator(check_entity)]
Fields = Annotated[dict[str, Any], AfterValidator(FrozenDict)]

# JSON has no instances, so this way out is none for whoever wrote the input.
_CLASS = re.compile(r" or (an )?instance of \w+$")

_V = TypeVar("_V", bound="Value")


def _listed(value: object) -> object:
    """Let a field that takes several values be given one, or None."""
    if value is None:
        return ()
    return (value,) if isinstance(value, str | int) else value


class Value(BaseModel):
    """A frozen pydantic model that refuses unknown fields."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class Step(Value):
    """One transition of one entity, or the compensation of an earlier record.

    Attributes:
        entity: The entity to change, written `machine:id`.
        action: The action of its machine to take.
        data: The fields to write. For a tool call, they are its validated arguments.
        depends_on: What the step rests on: record ids, or the indexes of earlier steps of the same
            proposal, from 0.
        supersedes: The ids of the records that this step withdraws and takes the place of.
        compensates: The id of a record to withdraw. Such a step has no other field.
    """

    entity: EntityName = ""
    action: Name = ""
    data: Fields = Field(default_factory=FrozenDict)
    depends_on: Annotated[tuple[StrictInt | Name, ...], BeforeValidator(_listed)] = ()
    supersedes: Annotated[tuple[Name, ...], BeforeValidator(_listed)] = ()
    compensates: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _blank_means_unset(cls, given: Any) -> Any:
        # A compensation that was dumped to a dict carries the blank defaults.
        if isinstance(given, dict) and given.get("compensates"):
            return {key: v for key, v in given.items() if v or key not in ("entity", "action")}
        return given

    @model_validator(mode="after")
    def _is_one_kind_of_step(self) -> Self:
        if self.compensates is None and not (self.entity and self.action):
            raise ValueError("needs an entity and an action, or else compensates")
        others = (self.entity, self.action, self.data, self.depends_on, self.supersedes)
        if self.compensates is not None and any(others):
            raise ValueError("compensates a record, so it takes no other field")
        return self


class Proposal(Value):
    """Steps that commit together or not at all. `Gate.submit` takes one, or its dict.

    Attributes:
        key: Makes a resubmission harmless: the same key and content give the first admission.
        steps: The steps, each judged on the state that the earlier ones leave.
        tenant: The tenant whose entities it changes.
        assumes: Facts that must still hold, by entity. `state` is the state, and any other key is a
            field of the data.
        scopes: Paths that it claims, besides its entities. `trip:17` covers `trip:17/lodging`.
        evidence: The ids of the records or the events that it cites.
        group: The name of a group of steps that are unwound together. By default, its own.
        replaces: A group whose steps this proposal supersedes and takes the place of.
        proposer: Who proposed it. It is logged, and no verdict depends on it.
        certificate: What a solver gives in support of it, as any data. It is logged without its
            secrets, and no verdict depends on it.
        rationale: The proposer's reasons, as text. It is logged as `certificate` is.

    Example:
        ```python
        from mnemo_agents import Proposal, Step

        step = Step(entity="order:17", action="place", data={"amount": 40})
        proposal = Proposal(key="k1", steps=[step])
        ```
    """

    key: Name
    steps: Annotated[tuple[Step, ...], Field(min_length=1, max_length=MAX_STEPS)]
    tenant: Name = DEFAULT_TENANT
    assumes: dict[EntityName, Fields] = Field(default_factory=dict)
    scopes: tuple[Annotated[StrictStr, AfterValidator(check_scope)], ...] = ()
    evidence: tuple[Name, ...] = ()
    group: Name | None = None
    replaces: Name | None = None
    proposer: Name | None = None
    certificate: Any = None
    rationale: StrictStr | None = None

    @model_validator(mode="after")
    def _steps_depend_on_earlier_steps(self) -> Self:
        for index, step in enumerate(self.steps):
            for target in step.depends_on:
                if isinstance(target, int) and not (
                    0 <= target < index and self.steps[target].compensates is None
                ):
                    raise ValueError(
                        f"step {index} depends on step {target}, which is not an earlier "
                        "transition (steps count from 0)"
                    )
        return self


def parse(kind: type[_V], raw: object, name: str) -> _V:
    """Check untrusted input against the limits and against `kind`, or raise `Malformed`."""
    steps = raw.get("steps") if isinstance(raw, dict) else None
    if isinstance(steps, list | tuple) and len(steps) > MAX_STEPS:
        raise Unstorable(f"{name} has {len(steps):,} steps; the limit is {MAX_STEPS:,}. Split it.")
    try:
        return kind.model_validate(freeze(raw, name))
    except ValidationError as error:
        raise Malformed(explain(error, name)) from None


def explain(error: ValidationError, name: str) -> str:
    """Pydantic's complaints in one line. The inputs are left out, since they may be secret."""
    problems = error.errors(include_url=False, include_input=False, include_context=False)
    lines = [
        ".".join([name, *(clip(str(part), 40) for part in problem["loc"])])
        + ": "
        + clip(_CLASS.sub("", problem["msg"].removeprefix("Value error, ")), 300)
        for problem in problems[:10]
    ]
    return "; ".join(lines) + (f"; and {len(problems) - 10} more." if problems[10:] else ".")


def _in_utc(moment: datetime) -> datetime:
    # Two times of one zone compare by their wall clocks, which repeat an hour each autumn.
    if moment.tzinfo is None:
        raise ValueError("needs a time zone, as in datetime.now(UTC)")
    try:
        return moment.astimezone(UTC)
    except OverflowError:
        raise ValueError("is outside the years 1 to 9999. Send the time of the report") from None


class Observation(Value):
    """A report from the outside world on the state or the data of one entity."""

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

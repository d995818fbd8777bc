"""A kind of contract, as a policy declares it, and the four triggers that can wake one."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import datetime, timedelta

from mnemo_agents.model.contract import Contract
from mnemo_agents.model.data import Data
from mnemo_agents.model.entity import View
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.policy.checking import Names
from mnemo_agents.policy.rules import Answer
from mnemo_agents.policy.templates import Template
from mnemo_agents.rules import validation

# Answers as a rule does: `None` or `True` if all is well.
Condition = Callable[[Contract, View], Answer]


@dataclass(frozen=True, slots=True)
class Assumption:
    """A trigger that wakes a contract when something stops being true.

    Attributes:
        holds: Facts by entity, as in `{"flight:{flight}": {"state": "confirmed"}}`, or a function
            of `(contract, view)` that answers as a rule does.
        watches: The entities, paths or machines whose changes make the watcher look. A function
            needs them.
        fresh: Seconds, or a timedelta. The contract also wakes when an entity of the facts has gone
            unobserved for so long.
    """

    holds: Mapping[str, Data] | Condition
    _: KW_ONLY
    watches: str | Sequence[str] = ()
    fresh: float | timedelta | None = None


@dataclass(frozen=True, slots=True)
class Deadline:
    """A trigger that wakes a contract unless some facts come true in time, by the gate's clock.

    Attributes:
        met: The facts, by entity.
        at: A time with a zone, or the field of the step's data that has one. Give this or `after`.
        after: Seconds, or a timedelta, counted from the step.
        accept_late: Whether facts that come true late discharge the contract too.
    """

    met: Mapping[str, Data]
    _: KW_ONLY
    at: datetime | str | None = None
    after: float | timedelta | None = None
    accept_late: bool = True


@dataclass(frozen=True, slots=True)
class ExternalEffect:
    """A trigger that wakes a contract when the step's tool fails, is in doubt, or is late.

    Attributes:
        within: How long the tool has to succeed, in seconds or as a timedelta.
    """

    within: float | timedelta


@dataclass(frozen=True, slots=True)
class Contradiction:
    """A trigger that wakes a contract when entities disagree.

    Attributes:
        between: Templates for two entities or more.
        fields: The fields on which they must agree. `state` can be one.
    """

    between: Sequence[str]
    fields: str | Sequence[str]


Trigger = Assumption | Deadline | ExternalEffect | Contradiction


Affected = Callable[[Contract, View], Iterable[str]]


@dataclass(frozen=True, slots=True, kw_only=True)
class ContractSpec:
    """A kind of contract, as `Policy.contract` declared it. That method describes the fields."""

    name: str
    version: int
    description: str
    # The action whose steps open it, and the one tool that must make them, if there is one.
    on: tuple[str, str]
    tool: str | None
    id: Template
    scope: tuple[Template, ...]
    protects: tuple[Template, ...]
    until: Mapping[Template, Data]
    expires: timedelta | None
    obligation: bool
    priority: int
    signature: Template
    guard: Condition | None
    validator: Condition | None
    resolved: Condition | None
    affected: Affected | None
    rounds: int
    radius: int | None
    displacement: Mapping[str, float]
    rollback: Template | bool
    beyond_scope: str

    profile: str = ""
    facts: Mapping[Template, Data] = field(default_factory=dict)
    holds: Condition | None = None
    watches: tuple[Template, ...] = ()
    fresh: timedelta | None = None
    at: datetime | str | None = None
    after: timedelta | None = None
    accept_late: bool = True
    fields: tuple[str, ...] = ()

    @property
    def reference(self) -> str:
        """The versioned name by which an open contract finds this again."""
        return f"{self.name}@{self.version}"

    @property
    def templates(self) -> list[Template]:
        """Every template that is filled from the opening step's data."""
        named = [self.rollback] if isinstance(self.rollback, Template) else []
        places = [*self.scope, *self.protects, *self.until, *self.facts, *self.watches]
        return [self.id, self.signature, *places, *named]


def with_trigger(spec: ContractSpec, trigger: Trigger, names: Names) -> ContractSpec:
    """Check a trigger, and return the spec with the fields that come from it."""
    where = f"Contract {spec.name!r}"
    match trigger:
        case Assumption(holds) if callable(holds):
            validation.function(holds, f"{where}: holds", ["contract", "view"])
            if not trigger.watches or trigger.fresh is not None:
                raise PolicyError(f"{where}: a function needs watches=, and cannot have fresh=.")
            watches = names.places(trigger.watches)
            return replace(spec, profile="assumption", holds=holds, watches=watches)
        case Assumption(holds) if holds and not callable(holds):
            fresh = None if trigger.fresh is None else validation.span(trigger.fresh, "fresh")
            facts = names.facts(holds)
            watches = names.places(trigger.watches)
            return replace(spec, profile="assumption", facts=facts, watches=watches, fresh=fresh)
        case Deadline(met) if met:
            at, after = trigger.at, trigger.after
            if (at is None) == (after is None) or (isinstance(at, datetime) and not at.tzinfo):
                raise PolicyError(f"{where}: give a Deadline either at=, with a zone, or after=.")
            span = None if after is None else validation.span(after, "after")
            spec = replace(spec, profile="deadline", facts=names.facts(met), at=at, after=span)
            return replace(spec, accept_late=trigger.accept_late)
        case ExternalEffect(within):
            return replace(spec, profile="effect", after=validation.span(within, "within"))
        case Contradiction(between, fields) if len(validation.listed(between)) > 1 and fields:
            facts = names.facts({entity: {} for entity in between})
            compared = validation.listed(fields)
            return replace(spec, profile="contradiction", facts=facts, fields=compared)
    raise PolicyError(
        f"{where}: the trigger must be an Assumption or a Deadline with facts, an ExternalEffect, "
        "or a Contradiction between two entities or more."
    )


def checked(spec: ContractSpec) -> ContractSpec:
    """Return the spec if its options make sense together, or raise `PolicyError`."""
    where = f"Contract {spec.name!r}"
    if not spec.scope:
        raise PolicyError(f"{where} needs a scope: what its remedy may touch.")
    if spec.profile in ("assumption", "contradiction") and not (spec.until or spec.expires):
        raise PolicyError(f"{where} would never end. Give it until= or expires=.")
    counts = {"version": spec.version, "rounds": spec.rounds}
    if spec.radius is not None:
        counts["radius"] = spec.radius
    for name, count in counts.items():
        if not isinstance(count, int) or count < 1:
            raise PolicyError(f"{where}: {name} must be a count from 1.")
    if not isinstance(spec.priority, int) or abs(spec.priority) >= 2**31:
        raise PolicyError(f"{where}: priority must be an integer. The highest goes first.")
    if spec.beyond_scope not in ("reject", "escalate"):
        raise PolicyError(f"{where}: beyond_scope must be 'reject' or 'escalate'.")
    limits = spec.displacement
    if not (
        isinstance(limits, Mapping) and all(isinstance(n, int | float) for n in limits.values())
    ):
        raise PolicyError(f"{where}: displacement maps fields to limits, as in {{'start': 60}}.")
    for name in ("guard", "validator", "resolved", "affected"):
        if (function := getattr(spec, name)) is not None:
            validation.function(function, f"{where}: {name}", ["contract", "view"])
    return spec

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
    """Wakes when `holds` stops holding: facts by entity, or a function of what it `watches`.

    With `fresh`, it also wakes when an entity of the facts has gone unobserved for so long.
    """

    holds: Mapping[str, Data] | Condition
    _: KW_ONLY
    watches: str | Sequence[str] = ()
    fresh: float | timedelta | None = None


@dataclass(frozen=True, slots=True)
class Deadline:
    """Is breached unless the facts are `met` in time, by the gate's clock.

    `at` is a time, or the field of the step's data that has one. `after` counts from the step.
    Facts that come true late discharge it too, unless `accept_late` is off.
    """

    met: Mapping[str, Data]
    _: KW_ONLY
    at: datetime | str | None = None
    after: float | timedelta | None = None
    accept_late: bool = True


@dataclass(frozen=True, slots=True)
class ExternalEffect:
    """Wakes when the step's tool fails, is in doubt, or has not succeeded `within` this time."""

    within: float | timedelta


@dataclass(frozen=True, slots=True)
class Contradiction:
    """Wakes when these entities disagree on one of `fields`, of which `state` can be one."""

    between: Sequence[str]
    fields: str | Sequence[str]


Trigger = Assumption | Deadline | ExternalEffect | Contradiction


Affected = Callable[[Contract, View], Iterable[str]]


@dataclass(frozen=True, slots=True, kw_only=True)
class ContractSpec:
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
        return f"{self.name}@{self.version}"

    @property
    def templates(self) -> list[Template]:
        named = [self.rollback] if isinstance(self.rollback, Template) else []
        places = [*self.scope, *self.protects, *self.until, *self.facts, *self.watches]
        return [self.id, self.signature, *places, *named]


def with_trigger(spec: ContractSpec, trigger: Trigger, names: Names) -> ContractSpec:
    where = f"Contract {spec.name!r}"
    match trigger:
        case Assumption(holds) if callable(holds):
            validation.function(holds, f"{where}: holds", ["contract", "view"])
            if not trigger.watches or trigger.fresh is not None:
                raise PolicyError(f"{where}: a function needs watches=, and cannot have fresh=.")
            watches = names.places(trigger.watches)
            return replace(spec, profile="assumption", holds=holds, watches=watches)
        case Assumption(holds) if holds:
            fresh = None if trigger.fresh is None else validation.span(trigger.fresh, "fresh")
            facts, watches = names.facts(holds), names.places(trigger.watches)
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
    where = f"Contract {spec.name!r}"
    if not spec.scope:
        raise PolicyError(f"{where} needs a scope: what its remedy may touch.")
    if spec.profile in ("assumption", "contradiction") and not (spec.until or spec.expires):
        raise PolicyError(f"{where} would never end. Give it until= or expires=.")
    counts = {"version": spec.version, "rounds": spec.rounds}
    for name, count in (counts | {"radius": 1 if spec.radius is None else spec.radius}).items():
        if not isinstance(count, int) or count < 1:
            raise PolicyError(f"{where}: {name} must be a count from 1.")
    if not isinstance(spec.priority, int) or abs(spec.priority) >= 2**31:
        raise PolicyError(f"{where}: priority must be an integer. The highest goes first.")
    limits = spec.displacement
    if not (
        isinstance(limits, Mapping) and all(isinstance(n, int | float) for n in limits.values())
    ):
        raise PolicyError(f"{where}: displacement maps fields to limits, as in {{'start': 60}}.")
    for name in ("guard", "validator", "resolved", "affected"):
        if (function := getattr(spec, name)) is not None:
            validation.function(function, f"{where}: {name}", ["contract", "view"])
    return spec

"""The four profiles of a contract: what wakes it. Entity names are templates over a step's data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import datetime, timedelta

from mnemo_agents.model.contract import Contract
from mnemo_agents.model.data import Data
from mnemo_agents.model.entity import View
from mnemo_agents.policy.rules import Answer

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

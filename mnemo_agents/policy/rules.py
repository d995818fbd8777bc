"""Rules: the part of a policy that is code."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from mnemo_agents.model.conversation import CallView
from mnemo_agents.model.entity import Entity, View
from mnemo_agents.model.proposal import COMPENSATE, Step
from mnemo_agents.rules.validation import span


@dataclass(frozen=True, slots=True)
class Reject:
    """What a rule returns to reject with the values that it compared."""

    message: str
    expected: Any = None
    actual: Any = None
    # What it is about, if not the step's own entity.
    entity: str | None = None


@dataclass(frozen=True, slots=True)
class Escalate:
    """What a rule returns when a person must approve the step."""

    message: str
    expected: Any = None
    actual: Any = None
    entity: str | None = None
    # Seconds. If nobody has decided by then, it lapses into a rejection.
    expires: float | timedelta | None = None

    def __post_init__(self) -> None:
        if self.expires is not None:
            object.__setattr__(self, "expires", min(span(self.expires, "expires"), _CENTURY))


_CENTURY = timedelta(days=36_500)
_Single = Reject | Escalate | str | bool | None
# A generator can make several objections.
Answer = _Single | Iterator[_Single]
RuleFunction = Callable[[Step, View], Answer]
CheckFunction = Callable[[CallView, View], Answer]
InvariantFunction = Callable[[list[Entity], View], Answer]


@dataclass(frozen=True, slots=True)
class Rule:
    name: str
    machine: str
    # Empty for every action of the machine.
    actions: tuple[str, ...]
    check: RuleFunction
    shadow: bool

    def covers(self, machine: str, action: str) -> bool:
        named = action in self.actions if self.actions else action != COMPENSATE
        return named and machine == self.machine


@dataclass(frozen=True, slots=True)
class Invariant:
    name: str
    machines: tuple[str, ...]
    check: InvariantFunction
    shadow: bool

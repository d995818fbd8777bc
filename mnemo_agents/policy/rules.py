"""Rules: the part of a policy that is code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mnemo_agents.model.entity import View
from mnemo_agents.model.proposal import COMPENSATE, Step


@dataclass(frozen=True, slots=True)
class Reject:
    """What a rule returns to reject with the values that it compared."""

    message: str
    expected: Any = None
    actual: Any = None


@dataclass(frozen=True, slots=True)
class Escalate:
    """What a rule returns when a person must approve the step."""

    message: str
    expected: Any = None
    actual: Any = None


RuleFunction = Callable[[Step, View], Reject | Escalate | str | bool | None]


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

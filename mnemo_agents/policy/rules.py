"""Rules: the part of a policy that is code."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from mnemo_agents.model.conversation import CallView
from mnemo_agents.model.entity import Entity, View
from mnemo_agents.model.proposal import COMPENSATE, Step
from mnemo_agents.rules.validation import span

# The longest that an escalation waits, so that its end is always a time that can be stored.
_CENTURY = timedelta(days=36_500)


@dataclass(frozen=True, slots=True)
class Reject:
    """What a rule returns to reject, with the values that it compared.

    Attributes:
        message: What is wrong, in words that the model will read.
        expected: What the rule wanted.
        actual: What it found.
        entity: The entity that it is about, if not the step's own.
    """

    message: str
    expected: Any = None
    actual: Any = None
    entity: str | None = None


@dataclass(frozen=True, slots=True)
class _EscalateFields:
    """The fields of `Escalate`, whose own constructor can then convert its times first."""

    message: str
    expected: Any = None
    actual: Any = None
    entity: str | None = None
    expires: timedelta | None = None
    valid_for: timedelta | None = None


@dataclass(frozen=True, init=False)
class Escalate(_EscalateFields):
    """What a rule returns when a person must approve the step or the call.

    Args:
        message: Why, in words that the reviewer will read. An approval covers these grounds alone.
        expected: What the rule would have passed.
        actual: What it found.
        entity: The entity that it is about, if not the step's own.
        expires: How long it waits before it lapses into a rejection. It is given in seconds or as a
            timedelta. By default, it waits for ever.
        valid_for: How long an approval stays good once it is given, in seconds or as a timedelta.
            A call that has not run by then is rejected. By default, it is good for ever.

    Attributes:
        message: Why a person must approve.
        expected: What the rule would have passed.
        actual: What it found.
        entity: The entity that it is about, or None for the step's own.
        expires: How long it waits, as a timedelta, or None for ever.
        valid_for: How long an approval stays good, as a timedelta, or None for ever.

    Raises:
        PolicyError: If `expires` or `valid_for` is not a positive length of time.

    Example:
        ```python
        from mnemo_agents import Escalate, Policy

        policy = Policy("shop")

        @policy.check("refund")
        def large_refunds(call, view):
            if call.args["amount"] > 100:
                return Escalate("This refund is over 100.", expires=3600)
        ```
    """

    __slots__ = ()

    def __init__(
        self,
        message: str,
        expected: Any = None,
        actual: Any = None,
        entity: str | None = None,
        expires: float | timedelta | None = None,
        valid_for: float | timedelta | None = None,
    ) -> None:
        wait = None if expires is None else min(span(expires, "expires"), _CENTURY)
        life = None if valid_for is None else span(valid_for, "valid_for")
        super().__init__(message, expected, actual, entity, wait, life)


_Single = Reject | Escalate | str | bool | None
# A generator can make several objections.
Answer = _Single | Iterator[_Single]
RuleFunction = Callable[[Step, View], Answer]
CheckFunction = Callable[[CallView, View], Answer]
InvariantFunction = Callable[[list[Entity], View], Answer]


@dataclass(frozen=True, slots=True)
class Rule:
    """A function of the user's that judges each step of some actions of one machine."""

    name: str
    machine: str
    # Empty for every action of the machine.
    actions: tuple[str, ...]
    check: RuleFunction
    shadow: bool

    def covers(self, machine: str, action: str) -> bool:
        """Whether it judges this action. It judges a withdrawal only if it names `compensate`."""
        named = action in self.actions if self.actions else action != COMPENSATE
        return named and machine == self.machine


@dataclass(frozen=True, slots=True)
class Invariant:
    """A function of the user's that judges the state which a whole proposal leaves."""

    name: str
    machines: tuple[str, ...]
    check: InvariantFunction
    shadow: bool

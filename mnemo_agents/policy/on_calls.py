"""The part of the policy builder that declares rules on calls."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from typing import TypeVar, get_args

from mnemo_agents.model.entity import exact
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.policy import checking
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.guards import Check, CheckFunction, Guard, Limit, Per, Sourced, uses_of

_Check = TypeVar("_Check", bound=CheckFunction)


class CallDeclarations:
    _constraints: Constraints

    def check(
        self, *tools: str, name: str | None = None, shadow: bool = False
    ) -> Callable[[_Check], _Check]:
        """Decorate `check(call, view)`, which judges the calls of these tools, reads too.

        It answers as a rule does. `call` has `tool`, `args`, `tenant`, `thread`, `caller`,
        `memory`, `history` and `said`.
        """
        patterns = checking.tools(tools, "@policy.check('refund')")

        def register(check: _Check) -> _Check:
            called = name or getattr(check, "__name__", type(check).__name__)
            checking.function(check, f"Check {called!r}", ["call", "view"])
            self._guard(Check(called, patterns, shadow, check, uses_of(check)))
            return check

        return register

    def limit(
        self,
        *tools: str,
        calls: int | None = None,
        total: str | None = None,
        at_most: float | Decimal | None = None,
        per: Per = "tenant",
        within: float | timedelta | None = None,
        name: str | None = None,
        shadow: bool = False,
    ) -> None:
        """Allow these tools so many `calls` together, or `at_most` in `total` of one argument.

        It counts the calls that were admitted and have not definitely failed: for each thread,
        caller or tenant, and in the last `within` seconds or else for ever.
        """
        patterns = checking.tools(tools, "policy.limit('search', calls=20)")
        where = f"The limit on {', '.join(patterns)}"
        by_calls = type(calls) is int and total is None and at_most is None
        if not (by_calls or (calls is None and isinstance(total, str) and total)):
            raise PolicyError(f"{where} needs calls=COUNT, or else total='ARGUMENT' and at_most=.")
        most = exact(calls if by_calls else at_most)
        if most is None or most < 0:
            raise PolicyError(f"{where}: {'calls' if by_calls else 'at_most'} must be 0 or more.")
        checking.one_of(per, get_args(Per), f"{where} cannot be per {per!r}.")
        span = None if within is None else checking.span(within, f"{where}: within")
        called = name or f"{total or 'calls'} of {', '.join(patterns)} per {per}"
        called += f" in {span.total_seconds():g} s" if span and not name else ""
        count_name = self._count_name(name) if name else None
        self._guard(Limit(called, patterns, shadow, total, most, per, span, count_name))

    def _count_name(self, name: str) -> str:
        """Limits that share a name are numbered, so that each has a count of its own."""
        limits = [guard for guard in self._constraints.call_rules if isinstance(guard, Limit)]
        namesakes = [limit for limit in limits if limit.name == name]
        return f"{self._constraints.name}/{name}/{len(namesakes)}"

    def sourced(
        self,
        tools: str | Sequence[str],
        *arguments: str,
        by: str | Sequence[str] | None = None,
        name: str | None = None,
        shadow: bool = False,
    ) -> None:
        """Refuse a value of these arguments that the model has made up.

        Each must have stood as a whole token in a message of the user's, or in the result of a
        call that succeeded. `by` narrows that to `"user"` and the tools that it names. `a.b` is
        the key `b` in the argument `a`, or in each of its items.
        """
        example = "policy.sourced('refund', 'order_id', by=['user', 'get_order'])"
        patterns = checking.tools(checking.listed(tools), example)
        if not (arguments and all(isinstance(a, str) and a for a in arguments)):
            raise PolicyError(f"Name the arguments that must have a source, as in {example}.")
        sources = () if by is None else checking.tools(checking.listed(by), example)
        self._guard(Sourced(name or "sourced", patterns, shadow, arguments, sources))

    def _guard(self, guard: Guard) -> None:
        self._adopt(replace(self._constraints, call_rules=(*self._constraints.call_rules, guard)))

    def _adopt(self, grown: Constraints) -> None:
        """Take on a declaration, unless the policy would then store a secret.

        A tool that only a pattern binds may yet get a binding of its own, so a limit on that
        tool alone is checked when a host shows the tool.
        """
        for binding in grown.bindings.values():
            grown.check_secrets(binding)
        self._constraints = grown

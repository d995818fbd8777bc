"""`policy.limit`: a bound on the number of calls, or on the total of one argument."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from typing import Self

from mnemo_agents.model.codec import digest
from mnemo_agents.model.conversation import CallView
from mnemo_agents.model.data import Data
from mnemo_agents.model.entity import EXACT, exact
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.model.verdict import Reason
from mnemo_agents.rules import validation
from mnemo_agents.rules.base import Admission, CallRule, HashCode, argument_of
from mnemo_agents.rules.validation import Aliases, Paths, Schema

_HOLDERS = ("thread", "caller", "tenant")
# A `per` that names arguments, such as "{account}" or "{patient}:{drug}".
_ARGUMENT = re.compile(r"\{([^{}\s@]+)\}")
_BY_ARGUMENTS = re.compile(rf"(?:[^{{}}]*{_ARGUMENT.pattern})+[^{{}}]*")
_ZERO = Decimal(0)


@dataclass(frozen=True, slots=True, kw_only=True)
class Limit(CallRule):
    """A rule that keeps a running total for each thread, caller, tenant or value of an argument.

    Attributes:
        total: The dotted path of the argument to add up. Without one, calls are counted.
        at_most: The bound.
        per: Whose calls count together.
        within: How long a call counts for. None is for ever.
        count_name: For a limit that was given a name: what its count is kept under, whatever its
            tools are.
    """

    total: str | None
    at_most: Decimal
    per: str
    within: timedelta | None
    count_name: str | None

    kind = None
    charges = True

    @classmethod
    def declare(
        cls,
        tools: Sequence[str],
        *,
        calls: int | None,
        total: str | None,
        at_most: float | Decimal | None,
        per: str,
        within: float | timedelta | None,
        name: str | None,
        shadow: bool,
        policy: str,
        earlier: Iterable[CallRule],
    ) -> Self:
        """Make a limit from what `Policy.limit` was given, or raise `PolicyError`.

        `policy` is the policy's name, and `earlier` are the call rules that it has so far.
        """
        patterns = validation.tools(tools, "policy.limit('search', calls=20)")
        where = f"The limit on {', '.join(patterns)}"
        if type(calls) is int and total is None and at_most is None:
            option, bound = "calls", exact(calls)
        elif calls is None and isinstance(total, str) and total:
            option, bound = "at_most", exact(at_most)
        else:
            raise PolicyError(f"{where} needs calls=COUNT, or else total='ARGUMENT' and at_most=.")
        if bound is None or bound < 0:
            raise PolicyError(f"{where}: {option} must be 0 or more.")
        if not (isinstance(per, str) and _BY_ARGUMENTS.fullmatch(per)):
            problem = f"{where} cannot be per {per!r}. Put each argument's name in braces."
            validation.one_of(per, _HOLDERS, problem)
        window = None if within is None else validation.span(within, f"{where}: within")

        if name:
            # Limits that share a name are numbered, so that each has a count of its own.
            namesakes = [rule for rule in earlier if isinstance(rule, Limit) and rule.name == name]
            count_name = f"{policy}/{name}/{len(namesakes)}"
        else:
            count_name = None
            name = f"{total or 'calls'} of {', '.join(patterns)} per {per}"
            if window:
                name += f" in {window.total_seconds():g} s"
        return cls(
            name=name,
            tools=patterns,
            shadow=shadow,
            total=total,
            at_most=bound,
            per=per,
            within=window,
            count_name=count_name,
        )

    @property
    def by_arguments(self) -> list[str]:
        """The dotted paths of the arguments whose values have counts of their own, if any."""
        return _ARGUMENT.findall(self.per)

    @property
    def _per_in_words(self) -> str:
        return " and ".join(self.by_arguments) or self.per

    def rejects_all(self) -> bool:
        return self.total is None and self.at_most == 0

    def judge(self, call: CallView, admission: Admission) -> Iterator[Reason]:
        """Charge the call to its holder's counters, and object if that passes the bound."""
        holder = self._holder_of(call)
        if holder is None:
            per = self._per_in_words
            if self.by_arguments:
                message = f"{call.tool} is limited per {per}, and the call must give exactly one."
            else:
                message = f"{call.tool} is limited per {per}, and this run names no {per}."
            yield Reason("limit_exceeded", self.name, message)
            return
        amount = self._amount_of(call.args)
        if amount is None:
            message = f"{self.total} is limited, so it must be given as a number."
            yield Reason("limit_exceeded", self.name, message)
            return

        used = _ZERO
        for counter in self._counters(holder):
            used = max(used, admission.charge(counter, amount, self.within))
        admission.seen[self.per] = holder
        admission.seen.update(used=_tidy(used), adds=_tidy(amount), at_most=_tidy(self.at_most))
        after = EXACT.add(used, amount)
        if after > self.at_most:
            message = self._refusal(call.tool, used)
            yield Reason("limit_exceeded", self.name, message, _tidy(self.at_most), _tidy(after))

    def _holder_of(self, call: CallView) -> str | None:
        """Whose count the call adds to. None if the run or the arguments do not name just one."""
        if not self.by_arguments:
            holder: str | None = getattr(call, self.per)
            return holder
        values = [_one_value_at(call.args, path) for path in self.by_arguments]
        return None if None in values else json.dumps(values, ensure_ascii=False)

    def _amount_of(self, arguments: Data) -> Decimal | None:
        """What a call adds to the total. None if the argument is missing, or is no number."""
        if not self.total:
            return Decimal(1)
        values = list(_values_at(arguments, self.total))
        if not values:
            return None
        total = _ZERO
        for value in values:
            amount = exact(value)
            if amount is None:
                return None
            # A negative amount frees nothing.
            if amount > 0:
                total = EXACT.add(total, amount)
        return total

    def _counters(self, holder: str) -> list[str]:
        """Name the counters that the limit reads and charges. It goes by the fullest.

        One follows its tools, whatever the limit is called, and one follows its name, whatever
        its tools are. Its bound and its window are in neither, so changing them forgets nothing.
        """
        counters = [digest([sorted(self.tools), self.total, self.per, holder])]
        if self.count_name is not None:
            counters.append(digest([self.count_name, self.total, self.per, holder]))
        return counters

    def _refusal(self, tool: str, used: Decimal) -> str:
        """Tell the model what the limit is, and how much of it is left."""
        what = f"in total {self.total}" if self.total else "calls"
        when = f" in {self.within.total_seconds():.15g} seconds" if self.within else ""
        per = self._per_in_words
        message = f"{tool} is limited to {_tidy(self.at_most)} {what} per {per}{when}."
        # Any other count tells of other people's calls.
        if self.per in ("thread", "caller"):
            message += f" {_tidy(max(self.at_most - used, _ZERO))} left."
        return message

    def options(self, hash_code: HashCode) -> Data:
        return {
            "total": self.total,
            "at_most": self.at_most,
            "per": self.per,
            "within": self.within,
        }

    def needs_caller(self) -> str | None:
        if self.per == "caller":
            return f"The limit {self.name} needs a caller."
        return None

    def paths(self) -> Collection[str]:
        return [self.total, *self.by_arguments] if self.total else self.by_arguments

    def arguments_named(self, tool: str) -> dict[str, str]:
        return {argument_of(path): "a limit" for path in self.paths()}

    def fit(self, tool: str, schema: Schema, aliases: Aliases) -> Paths:
        for path in self.paths():
            validation.require_path(tool, schema, path, "a limit", aliases)
        return Paths()

    def exposed_secret(self, is_secret: Callable[[str], bool]) -> str | None:
        if self.total and is_secret(self.total):
            return (
                f"the limit {self.name!r} would store the secret argument {self.total!r} in its "
                "totals. Limit calls= instead, total another argument, or do not make this one "
                "secret."
            )
        if secrets := [path for path in self.by_arguments if is_secret(path)]:
            return (
                f"the limit {self.name!r} would store the secret argument {secrets[0]!r} in "
                "the name of a count. Count per another argument."
            )
        return None


def _values_at(value: object, path: str) -> Iterator[object]:
    """Yield the values that a dotted path leads to, through any lists on the way."""
    name, _, rest = path.partition(".")
    if isinstance(value, list):
        for item in value:
            yield from _values_at(item, path)
    elif not path:
        yield value
    elif isinstance(value, Mapping):
        yield from _values_at(value.get(name), rest)


def _one_value_at(arguments: Data, path: str) -> str | None:
    """The text of the one plain value that a dotted path leads to, or else None."""
    values = list(_values_at(arguments, path))
    if len(values) != 1 or values[0] is None or isinstance(values[0], Mapping):
        return None
    # 17, 17.0 and "17" are one value.
    number = exact(values[0])
    return str(values[0] if number is None else _tidy(number.normalize(EXACT)))


def _tidy(amount: Decimal) -> int | Decimal:
    """The amount as a person would write it: 500, and not 500.00."""
    return int(amount) if amount == amount.to_integral_value() else amount

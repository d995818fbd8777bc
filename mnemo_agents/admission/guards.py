"""Applies the rules on calls: checks, limits and sources."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import Any

from mnemo_agents.admission.draft import Draft, RuleView
from mnemo_agents.admission.rules import as_reason, objections
from mnemo_agents.admission.sources import unsourced_values
from mnemo_agents.model.codec import digest
from mnemo_agents.model.conversation import CallView, Charge, seen_through
from mnemo_agents.model.data import Data
from mnemo_agents.model.entity import EXACT, exact
from mnemo_agents.model.verdict import Reason
from mnemo_agents.policy.guards import Check, Limit

_MAX_NAMED = 20


def judge_call(tool: str, args: Data, charge_id: str, draft: Draft) -> Iterator[Reason]:
    for guard in draft.constraints.call_rules_of(tool):
        call = CallView(tool, args, draft.request.tenant, draft.request.turn, draft.source)
        seen = draft.saw.setdefault(guard.name, {})
        if isinstance(guard, Check):
            found = failed_check(guard, call, seen, draft)
        elif isinstance(guard, Limit):
            found = exceeded_limit(guard, call, charge_id, seen, draft)
        else:
            found = unsourced_values(guard, call, seen, draft)
        yield from (replace(reason, shadow=guard.shadow) for reason in found)


def failed_check(
    check: Check, call: CallView, seen: dict[str, Any], draft: Draft
) -> Iterator[Reason]:
    view = RuleView(draft, shadow=check.shadow)
    found = objections(check.name, partial(check.check, call, view), draft)
    seen |= seen_through(call)
    for name, value in islice(view.seen.items(), _MAX_NAMED):
        # The version finds the rest in the log, so only a refusal repeats an entity's data.
        is_brief = isinstance(value, dict) and not found
        seen[name] = {k: v for k, v in value.items() if k != "data"} if is_brief else value
    return (as_reason(objection, check.name, None, draft) for objection in found)


def exceeded_limit(
    limit: Limit, call: CallView, charge_id: str, seen: dict[str, Any], draft: Draft
) -> Iterator[Reason]:
    refusal = partial(Reason, "limit_exceeded", limit.name)
    if (holder := getattr(call, limit.per)) is None:
        yield refusal(f"{call.tool} is limited per {limit.per}, and this run names no {limit.per}.")
        return
    amounts = [exact(v) for v in _at(call.args, limit.total)] if limit.total else [Decimal(1)]
    if not amounts or None in amounts:
        yield refusal(f"{limit.total} is limited, so it must be given as a number.")
        return
    adds = _sum(amount for amount in amounts if amount and amount > 0)
    used = Decimal(0)
    for counter in _counters(limit, holder):
        earlier = (c.amount for c in draft.charges if c.counter == counter and c.id != charge_id)
        stored = draft.source.charged(counter, draft.now, limit.within)
        used = max(used, _sum([stored, *earlier]))
        draft.charges[Charge(counter, charge_id, adds)] = None
    most, after = _number(limit.at_most), _number(EXACT.add(used, adds))
    seen |= {limit.per: holder, "used": _number(used), "adds": _number(adds), "at_most": most}
    if EXACT.add(used, adds) > limit.at_most:
        what = f"{most} in total {limit.total}" if limit.total else f"{most} calls"
        when = f" in {limit.within.total_seconds():g} seconds" if limit.within else ""
        # What a tenant has used tells of other people's calls.
        left = f" {_number(max(limit.at_most - used, Decimal(0)))} left." * (limit.per != "tenant")
        yield refusal(f"{call.tool} is limited to {what} per {limit.per}{when}.{left}", most, after)


def _counters(limit: Limit, holder: str) -> list[str]:
    """Name the counters that a limit reads and charges. It goes by the fullest.

    One follows its tools, whatever the limit is called, and one follows its name, whatever its
    tools are. Its bound and its window are in neither, so a change to them forgets nothing.
    """
    counters = [digest([sorted(limit.tools), limit.total, limit.per, holder])]
    if limit.count_name is not None:
        counters.append(digest([limit.count_name, limit.total, limit.per, holder]))
    return counters


def _at(value: object, path: str) -> Iterator[object]:
    """The values that a dotted path leads to, through any lists on the way."""
    name, _, rest = path.partition(".")
    if isinstance(value, list):
        for item in value:
            yield from _at(item, path)
    elif not path:
        yield value
    elif isinstance(value, Mapping):
        yield from _at(value.get(name), rest)


def _sum(amounts: Any) -> Decimal:
    total = Decimal(0)
    for amount in amounts:
        total = EXACT.add(total, amount)
    return total


def _number(amount: Decimal) -> int | Decimal:
    return int(amount) if amount == amount.to_integral_value() else amount

"""A log at a glance: its counts, what waits for someone, and a line for each verdict."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC
from itertools import islice
from typing import get_args

from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.contract import State
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.names import CONTRACT, GATE_PREFIX
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Outcome
from mnemo_agents.report.cards import change_of, outcome_badge
from mnemo_agents.report.markup import Markup, joined, tag
from mnemo_agents.report.widgets import badge, moment, note, quiet, table
from mnemo_agents.store.excerpts import PROPOSING, Entry, Tally
from mnemo_agents.store.log import Log

OUTCOMES: Sequence[str] = get_args(Outcome)

# Those that need a person come first.
_OPEN: Sequence[State] = (
    "escalated",
    "breached",
    "ready",
    "rejected",
    "proposed",
    "admitted",
    "live",
)
_MOST_NAMED = 3


def totals(tally: Tally) -> Markup:
    counts: Counter[str] = Counter()
    for (_, outcome), count in tally.by_tool.items():
        counts[outcome] += count
    tiles = [(counts[outcome], outcome, outcome) for outcome in OUTCOMES]
    tiles.append((tally.records, "records", ""))
    shown = (tag("div", tag("b", f"{n:,}"), text, class_=f"tile {look}") for n, text, look in tiles)
    shadow = f"{tally.in_shadow:,} were rejected or escalated in shadow only, so they went ahead."
    return joined([tag("div", *shown, class_="tiles"), note(shadow) if tally.in_shadow else None])


def by_rule(tally: Tally, most: int) -> Markup:
    longest = max(tally.by_rule.values(), default=1)
    rows = [
        (tag("span", rule, data_rule=rule), quiet(code), f"{n:,}", _bar({_look(code): n}, longest))
        for (code, rule), n in tally.by_rule.most_common(most + 1)
    ]
    return _section("Objections by rule", ["Rule", "Code", "Verdicts", ""], rows, most)


def by_tool(tally: Tally, most: int) -> Markup:
    tools: dict[str, Counter[str]] = {}
    for (tool, outcome), count in tally.by_tool.items():
        tools.setdefault(tool, Counter(dict.fromkeys(OUTCOMES, 0)))[outcome] += count
    longest = max((counts.total() for counts in tools.values()), default=1)
    worst_first = sorted(tools, key=lambda t: (tools[t]["admitted"] - tools[t].total(), t))
    rows = [
        (
            tag("span", tool, data_tool=tool),
            *(f"{count:,}" if count else quiet("·") for count in tools[tool].values()),
            _bar(tools[tool], longest),
        )
        for tool in worst_first[: most + 1]
    ]
    return _section("Verdicts by tool", ["Tool", *map(str.title, OUTCOMES), ""], rows, most)


def in_doubt(log: Log, tenant: str | None, thread: str | None, most: int) -> list[Effect]:
    """One more than `most`, if there are more."""
    found = log.effects("in_doubt", "dead", tenant=tenant)
    return list(islice((effect for effect in found if thread in (None, effect.thread)), most + 1))


def doubts(effects: Sequence[Effect], most: int) -> Markup:
    rows = [
        (
            tag("span", effect.id, data_verdict=effect.id.partition(".")[0]),
            badge(effect.status),
            effect.tenant,
            f"{effect.tool} {_arguments(effect.arguments)}",
            clip(effect.error or "", 300),
        )
        for effect in effects
    ]
    headings = ["Effect", "Status", "Tenant", "Call", "Error"]
    return _section("Effects in doubt", headings, rows, most)


def open_contracts(log: Log, tenant: str | None, most: int) -> Markup:
    found = (c for state in _OPEN for c in log.contracts(tenant=tenant, state=state))
    rows = [
        (
            contract.name,
            badge(contract.state),
            contract.tenant,
            clip(contract.cause or contract.description, 300),
            moment(end) if (end := contract.due or contract.expires) else "",
        )
        for contract in islice(found, most + 1)
    ]
    headings = ["Contract", "State", "Tenant", "About", "Due or expires"]
    return _section("Live contracts", headings, rows, most)


def line(entry: Entry, entity: str | None = None) -> Markup:
    """One verdict on a timeline. With `entity`, it tells what happened to that one."""
    verdict = entry.verdict
    is_proposed = verdict.kind in PROPOSING or verdict.reasons
    title = [tag("b", verdict.tool if verdict.kind == "call" else verdict.kind.replace("_", " "))]
    marks = [outcome_badge(verdict)] if is_proposed else []
    marks += map(badge, dict.fromkeys(e.status for e in entry.effects if e.status != "done"))
    marks += [badge("withdrawn")] if entry.withdrawn else []
    why = [tag("p", clip(reason.message, 240), class_="why") for reason in verdict.reasons[:2]]
    return joined(
        [
            tag("time", f"{verdict.time.astimezone(UTC):%H:%M:%S}", title=moment(verdict.time)),
            tag("i", class_=f"dot {verdict.if_enforced if is_proposed else ''}"),
            tag("div", *title, *marks, quiet(clip(_gist(entry, entity), 200)), *why),
        ]
    )


def _gist(entry: Entry, entity: str | None) -> str:
    verdict, proposed = entry.verdict, entry.verdict.proposal
    if entity is not None:
        return _changes((r for r in verdict.records if r.entity == entity), data=True)
    if verdict.kind == "call" and isinstance(proposed, Mapping):
        return _arguments(proposed.get("arguments"))
    own = [record for record in verdict.records if not record.entity.startswith(GATE_PREFIX)]
    return _changes(own or verdict.records, data=False) or verdict.key or ""


def _arguments(given: object) -> str:
    if not isinstance(given, Mapping):
        return show(given, 110)
    told = (f"{name}={v if isinstance(v, str) else show(v, 40)}" for name, v in given.items())
    return clip(", ".join(clip(text, 60) for text in islice(told, 20)), 110)


def _changes(records: Iterable[Record], *, data: bool) -> str:
    def told() -> Iterator[str]:
        for record in found[:_MOST_NAMED]:
            if not data:
                yield f"{record.entity.removeprefix(CONTRACT + ':')} {change_of(record)}"
            elif record.kind == "contract":
                yield ". ".join(filter(None, [change_of(record), record.data.get("cause")]))
            else:
                yield f"{change_of(record)} {show(record.data, 120) if record.data else ''}".strip()

    found = list(records)
    return "; ".join(
        [*told(), *[f"and {len(found) - _MOST_NAMED} more"] * (len(found) > _MOST_NAMED)]
    )


def _look(code: str) -> str:
    return "escalated" if code == "approval_required" else "rejected"


def _bar(counts: Mapping[str, int], longest: int) -> Markup:
    parts = (
        tag("i", class_=look, style=f"width:{100 * count / longest:.1f}%")
        for look, count in counts.items()
        if count
    )
    return tag("div", *parts, class_="bar")


def _section(
    title: str, headings: Sequence[str], rows: Sequence[Sequence[object]], most: int
) -> Markup:
    if not rows:
        return tag("section", tag("h3", title, " ", quiet("none")))
    more = note(f"Only the first {most} are shown.") if len(rows) > most else None
    return tag("section", tag("h3", title), table(headings, rows[:most]), more)

"""A verdict, an entity, a contract and a policy, each as HTML."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC
from itertools import islice
from typing import get_args

from mnemo_agents.model.codec import clip, plain, show
from mnemo_agents.model.contract import Contract, State
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import CONTRACT, GATE_PREFIX
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Outcome, Reason, Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.machine import Machine
from mnemo_agents.report import charts
from mnemo_agents.report.widgets import (
    Markup,
    badge,
    facts,
    joined,
    moment,
    note,
    quiet,
    table,
    tag,
)
from mnemo_agents.store.excerpts import PROPOSING, Entry, Tally
from mnemo_agents.store.log import Log

_MOST_CHARACTERS, _MOST_CARD_ROWS, _WIDTH = 20_000, 50, 64


def verdict_card(entry: Entry) -> Markup:
    verdict = entry.verdict
    about = {
        "verdict": verdict.id or "a dry run: nothing is stored",
        "time": moment(verdict.time),
        "tenant": verdict.tenant,
        "thread": verdict.thread,
        "caller": verdict.caller,
        "key": None if verdict.kind == "call" else verdict.key,
        "policy": verdict.policy,
    }
    proposed = verdict.proposal
    if verdict.kind == "call" and isinstance(proposed, Mapping):
        proposed = proposed.get("arguments")
    parts = [
        tag("h3", outcome_badge(verdict), " ", verdict.tool or verdict.kind),
        *(_reason(reason, verdict) for reason in verdict.reasons[:_MOST_CARD_ROWS]),
        tag("h4", "Arguments" if verdict.kind == "call" else "Asked"),
        tag("pre", text := pretty(proposed)),
    ]
    if saw := {name: show(seen, 2000) for name, seen in verdict.saw.items() if seen}:
        parts.append(joined([tag("h4", "What the checks saw"), facts(saw)]))
    if verdict.records:
        rows = (_record_row(r, entry) for r in verdict.records[:_MOST_CARD_ROWS])
        parts += tag("h4", "Records"), table(["#", "Entity", "Change"], rows)
    for effect in entry.effects[:_MOST_CARD_ROWS]:
        parts.append(tag("h4", f"Effect of {effect.tool} ", badge(effect.status)))
        if told := effect.error or effect.result:
            parts.append(tag("pre", clip(told, _MOST_CHARACTERS // len(entry.effects) + 200)))
    if text.endswith("...") or max(len(verdict.records), len(verdict.reasons)) > _MOST_CARD_ROWS:
        parts.append(note(f"This is only a part. mnemo why {verdict.id} --json gives all of it."))
    return tag("div", *parts, facts(about), class_="card")


def outcome_badge(verdict: Verdict) -> Markup:
    if verdict.if_enforced == verdict.outcome:
        return badge(verdict.outcome)
    return badge(verdict.if_enforced, f"{verdict.if_enforced} in shadow")


def entity_card(entity: Entity) -> Markup:
    about = [f"version {entity.version}" if entity.exists else "no effective record"]
    about += [f"observed {moment(entity.observed_at)}"] if entity.observed_at else []
    heading = tag(
        "h3", entity.name, " ", badge("state", entity.state), " ", quiet(", ".join(about))
    )
    fields = list(entity.data.items())
    shown = facts({name: show(value, 1000) for name, value in fields[:_MOST_CARD_ROWS]})
    rest = note(f"{len(fields) - _MOST_CARD_ROWS:,} more fields are not shown.")
    return tag("div", heading, shown, rest if fields[_MOST_CARD_ROWS:] else None, class_="card")


def contract_card(contract: Contract) -> Markup:
    about = {
        "about": contract.description,
        "failure": contract.cause,
        "profile": f"{contract.profile}, {contract.clause}",
        "watches": ", ".join(contract.watches),
        "scope": ", ".join(contract.scope),
        "due": contract.due and moment(contract.due),
        "expires": contract.expires and moment(contract.expires),
        "rounds": contract.rounds,
    }
    heading = tag("h3", contract.name, " ", badge(contract.state))
    return tag("div", heading, charts.lifecycle(contract.state), facts(about), class_="card")


def policy_card(policy: Constraints) -> Markup:
    parts = [tag("h3", f"Policy {policy.name} ", quiet(policy.fingerprint))]
    for machine in policy.machines.values():
        parts += tag("h4", machine.name), charts.state_machine(machine)
        if len(machine.states) > charts.MAX_STATES:
            parts.append(note(f"{charts.MAX_STATES} of {len(machine.states)} states are drawn."))
        if machine.actions:
            parts.append(table(["Action", "Tools", "Checks"], _actions(machine, policy)))
    reads = ", ".join(tool for tool, binding in policy.bindings.items() if not binding.action)
    writes = ", ".join(t for t, b in policy.bindings.items() if b.action and not b.machines)
    if policy.call_rules:
        rows = ([g.name + " (shadow)" * g.shadow, ", ".join(g.tools)] for g in policy.call_rules)
        parts.append(table(["Rule on calls", "Tools"], rows))
    key = "A filled state is the initial one. No action leads to a dashed one."
    return tag(
        "div",
        *parts,
        facts({"reads": reads, "other writes": writes}),
        tag("p", quiet(key)) if policy.machines else None,
        class_="card",
    )


def _actions(machine: Machine, policy: Constraints) -> Iterator[Sequence[str]]:
    for action in machine.actions:
        needs = policy.required(machine.name, action)
        rules = [rule for rule in policy.rules if rule.covers(machine.name, action)]
        invariants = [found for found in policy.invariants if machine.name in found.machines]
        checks = [
            *(f"{r.name} (shadow)" if r.shadow else r.name for r in rules),
            *(f"{i.name} (shadow)" if i.shadow else i.name for i in invariants),
            *([f"schema {needs.schema.__name__}"] if needs.schema else []),
            *(f"depends on {entity.text}" for entity in needs.depends_on),
            *(f"needs {entity.text} observed" for entity in (*needs.evidence, *needs.fresh)),
            *([f"once for {needs.once.text}"] if needs.once else []),
            *(f"opens {c.name}" for c in policy.opened_by.get((machine.name, action), ())),
        ]
        tools = (binding.tool for binding in policy.bindings_of(machine.name, action))
        yield action, ", ".join(tools), ", ".join(checks)


def _reason(reason: Reason, verdict: Verdict) -> Markup:
    step = None if reason.step is None or verdict.kind == "call" else f"step {reason.step}"
    where = [reason.code, reason.entity, step, "in shadow" if reason.shadow else None]
    compared = {"expected": reason.expected, "found": reason.actual}
    return tag(
        "div",
        tag("b", reason.rule),
        " ",
        quiet(" · ".join(filter(None, where))),
        tag("p", reason.message),
        facts({label: show(v, 1000) for label, v in compared.items() if v is not None}),
        class_="reason escalated" if reason.escalates else "reason",
    )


def _record_row(record: Record, entry: Entry) -> Sequence[object]:
    gone = joined([" ", badge("withdrawn")]) if record.id in entry.withdrawn else None
    return record.position, record.entity, joined([change_of(record), gone])


def change_of(record: Record) -> str:
    moved = record.state_before != record.state_after
    move = f"{record.state_before} → {record.state_after}" * moved
    if record.kind == "observation":
        return move or clip(f"reports {', '.join(record.data) or 'no change'}", 80)
    return f"{record.action}: {move}" if move else record.action


def pretty(value: object) -> str:
    flat = show(value, _MOST_CHARACTERS)
    return flat if len(flat) == _MOST_CHARACTERS else _indented(plain(value), "")


def _indented(value: object, margin: str) -> str:
    """JSON in which a part that fits on a line stays on one."""
    flat, inner = json.dumps(value, ensure_ascii=False), margin + "  "
    if not isinstance(value, dict | list) or len(margin + flat) <= _WIDTH or not value:
        return flat
    if isinstance(value, dict):
        items = [f"{_indented(name, '')}: {_indented(v, inner)}" for name, v in value.items()]
    else:
        items = [_indented(item, inner) for item in value]
    return f"{flat[0]}\n{inner}" + f",\n{inner}".join(items) + f"\n{margin}{flat[-1]}"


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

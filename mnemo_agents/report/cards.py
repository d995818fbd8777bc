"""HTML for one verdict, entity, contract or policy, and for a log at a glance."""

import json
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC
from itertools import islice
from typing import get_args

from mnemo_agents.model.codec import clip, plain, show
from mnemo_agents.model.contract import Contract, State
from mnemo_agents.model.conversation import USER
from mnemo_agents.model.data import ERASED
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import CALLS, CONTRACT, GATE_PREFIX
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

# Cards

_MOST_CHARACTERS = 20_000
_MOST_CARD_ROWS = 50
# The characters to a line of JSON.
_WIDTH = 64


def verdict_card(entry: Entry) -> Markup:
    """Show a verdict: its reasons, what was proposed, its records and its effects."""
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
    text = ERASED if verdict.erased and not proposed else pretty(proposed)
    parts = [
        tag("h3", outcome_badge(verdict), " ", verdict.tool or verdict.kind, erased_badge(verdict)),
        *(_reason(reason, verdict) for reason in verdict.reasons[:_MOST_CARD_ROWS]),
        *(tag("p", decision_text(record), class_="decided") for record in entry.decisions),
        tag("h4", "Arguments" if verdict.kind == "call" else "Asked"),
        tag("pre", text),
    ]
    if entry.escalated:
        parts += tag("h4", "Decided on"), tag("pre", pretty(entry.escalated.proposal))
    if saw := {rule: what_it_saw(rule, verdict) for rule, seen in verdict.saw.items() if seen}:
        parts.append(joined([tag("h4", "What the checks saw"), facts(saw)]))
    if verdict.records:
        rows = (_record_row(record, entry) for record in verdict.records[:_MOST_CARD_ROWS])
        parts += tag("h4", "Records"), table(["#", "Entity", "Change"], rows)
    for effect in entry.effects[:_MOST_CARD_ROWS]:
        parts.append(tag("h4", f"Effect of {effect.tool} ", badge(effect.status)))
        if ending := effect.error or effect.result:
            parts.append(tag("pre", clip(ending, _MOST_CHARACTERS // len(entry.effects) + 200)))
        if write := entry.undone.get(effect.id):
            parts.append(tag("p", f"It undoes {write.tool} {show(write.arguments, 500)}."))
    for undo in islice(entry.undos.values(), _MOST_CARD_ROWS):
        parts.append(tag("h4", f"Undo by {undo.tool} ", badge(undo.status)))
        ending = clip(undo.error or undo.result or "", 500)
        parts.append(tag("pre", f"{show(undo.arguments, 500)}\n{ending}".strip()))
    if text.endswith("...") or max(len(verdict.records), len(verdict.reasons)) > _MOST_CARD_ROWS:
        parts.append(note(f"This is only a part. mnemo why {verdict.id} --json gives all of it."))
    return tag("div", *parts, facts(about), class_="card")


def what_it_saw(rule: str, verdict: Verdict) -> str:
    """Say what a rule looked at. A rule on sources has noted where each value came from."""
    seen = verdict.saw[rule]
    unsourced = [reason.rule for reason in verdict.reasons if reason.code == "unsourced"]
    if rule not in ("sourced", *unsourced):
        return show(seen, 2000)
    sentences = []
    for path, sources in seen.items():
        if isinstance(sources, list | tuple):
            sentences.append(f"{path} came from {', '.join(map(_source_name, sources))}.")
        else:
            sentences.append(f"{path}: {show(sources, 500)}.")
    return clip(" ".join(sentences), 2000)


def _source_name(source: object) -> str:
    if source is None:
        return "no source that this rule accepts"
    return "the user" if source == USER else str(source)


# By the state that a settlement's record leads to.
_SETTLEMENTS = {
    "done": "Settled as done",
    "failed": "Settled as failed",
    "staged": "Sent to be retried",
}


def decision_headline(record: Record) -> str:
    """Say what was decided, and by whom."""
    word = _SETTLEMENTS.get(record.state_after, record.state_after.capitalize())
    by = record.data.get("by")
    return f"{word} by {by}" if by else word


def decision_text(record: Record) -> str:
    """Say what was decided, by whom, and with what message."""
    headline, message = decision_headline(record), record.data.get("message")
    return f"{headline}: {message}" if message else headline


def outcome_badge(verdict: Verdict) -> Markup:
    """Label a verdict with its outcome, or with the one that shadow kept it from."""
    if verdict.if_enforced == verdict.outcome:
        return badge(verdict.outcome)
    return badge(verdict.if_enforced, f"{verdict.if_enforced} in shadow")


def erased_badge(row: Verdict | Record) -> Markup | None:
    """Label a verdict or a record whose content has been erased."""
    return joined([" ", badge("withdrawn", "erased")]) if row.erased else None


def entity_card(entity: Entity) -> Markup:
    """Show an entity's state and data."""
    about = f"version {entity.version}" if entity.exists else "no effective record"
    if entity.observed_at:
        about += f", observed {moment(entity.observed_at)}"
    heading = tag("h3", entity.name, " ", badge("state", entity.state), " ", quiet(about))
    fields = list(entity.data.items())
    shown = facts({name: show(value, 1000) for name, value in fields[:_MOST_CARD_ROWS]})
    rest = None
    if len(fields) > _MOST_CARD_ROWS:
        rest = note(f"{len(fields) - _MOST_CARD_ROWS:,} more fields are not shown.")
    return tag("div", heading, shown, rest, class_="card")


def contract_card(contract: Contract) -> Markup:
    """Show a contract, and where it stands in its lifecycle."""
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
    """Show a policy's machines, its call rules, and the tools that have no machine."""
    parts: list[Markup | None] = [tag("h3", f"Policy {policy.name} ", quiet(policy.fingerprint))]
    for machine in policy.machines.values():
        parts += tag("h4", machine.name), charts.state_machine(machine)
        if len(machine.states) > charts.MAX_STATES:
            parts.append(note(f"{charts.MAX_STATES} of {len(machine.states)} states are drawn."))
        if machine.actions:
            parts.append(table(["Action", "Tools", "Checks"], _actions(machine, policy)))
    if policy.call_rules:
        rows = (
            [_rule_name(rule.name, rule.shadow), ", ".join(rule.tools)]
            for rule in policy.call_rules
        )
        parts.append(table(["Rule on calls", "Tools"], rows))

    reads = []
    writes = []
    for tool, binding in policy.bindings.items():
        if not binding.action:
            reads.append(tool)
        elif not binding.machines:
            writes.append(tool)
    parts.append(facts({"reads": ", ".join(reads), "other writes": ", ".join(writes)}))
    if policy.machines:
        key = "A filled state is the initial one. No action leads to a dashed one."
        parts.append(tag("p", quiet(key)))
    return tag("div", *parts, class_="card")


def _rule_name(name: str, shadow: bool) -> str:
    return f"{name} (shadow)" if shadow else name


def _actions(machine: Machine, policy: Constraints) -> Iterator[Sequence[str]]:
    """Yield a row for each action: its name, its tools, and all that it is held to."""
    for action in machine.actions:
        checks = []
        for rule in policy.rules:
            if rule.covers(machine.name, action):
                checks.append(_rule_name(rule.name, rule.shadow))
        for invariant in policy.invariants:
            if machine.name in invariant.machines:
                checks.append(_rule_name(invariant.name, invariant.shadow))
        needs = policy.required(machine.name, action)
        if needs.schema:
            checks.append(f"schema {needs.schema.__name__}")
        checks += [f"depends on {entity.text}" for entity in needs.depends_on]
        checks += [f"needs {entity.text} observed" for entity in (*needs.evidence, *needs.fresh)]
        if needs.once:
            checks.append(f"once for {needs.once.text}")
        checks += [
            f"opens {spec.name}" for spec in policy.opened_by.get((machine.name, action), ())
        ]
        tools = (binding.tool for binding in policy.bindings_of(machine.name, action))
        yield action, ", ".join(tools), ", ".join(checks)


def _reason(reason: Reason, verdict: Verdict) -> Markup:
    """Show one reason: its rule, its message, and what was expected and found."""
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
    return record.position, record.entity, joined([change_of(record), gone, erased_badge(record)])


def change_of(record: Record) -> str:
    """Say in a few words what a record did."""
    move = ""
    if record.state_before != record.state_after:
        move = f"{record.state_before} → {record.state_after}"
    if record.kind == "observation":
        return move or clip(f"reports {', '.join(record.data) or 'no change'}", 80)
    return f"{record.action}: {move}" if move else record.action


def pretty(value: object) -> str:
    """Write a value as indented JSON, or on one line and cut short if it is huge."""
    flat = show(value, _MOST_CHARACTERS)
    return flat if len(flat) == _MOST_CHARACTERS else _indented(plain(value), "")


def _indented(value: object, margin: str) -> str:
    """Write JSON in which a part that fits on a line stays on one."""
    flat = json.dumps(value, ensure_ascii=False)
    inner = margin + "  "
    if not isinstance(value, dict | list) or len(margin + flat) <= _WIDTH or not value:
        return flat
    if isinstance(value, dict):
        items = [f"{_indented(name, '')}: {_indented(v, inner)}" for name, v in value.items()]
    else:
        items = [_indented(item, inner) for item in value]
    return f"{flat[0]}\n{inner}" + f",\n{inner}".join(items) + f"\n{margin}{flat[-1]}"


# A log at a glance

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
    """Show a tile for each outcome, and one for the records."""
    counts: Counter[str] = Counter()
    for (_, outcome), count in tally.by_tool.items():
        counts[outcome] += count
    tiles = [_tile(counts[outcome], outcome, look=outcome) for outcome in OUTCOMES]
    tiles.append(_tile(tally.records, "records", look=""))
    shadow = f"{tally.in_shadow:,} were rejected or escalated in shadow only, so they went ahead."
    return joined([tag("div", *tiles, class_="tiles"), note(shadow) if tally.in_shadow else None])


def _tile(count: int, text: str, look: str) -> Markup:
    return tag("div", tag("b", f"{count:,}"), text, class_=f"tile {look}")


def by_rule(tally: Tally, most: int) -> Markup:
    """Show the `most` rules that have objected most often."""
    longest = max(tally.by_rule.values(), default=1)
    rows = [
        (tag("span", rule, data_rule=rule), quiet(code), f"{n:,}", _bar({_look(code): n}, longest))
        for (code, rule), n in tally.by_rule.most_common(most + 1)
    ]
    return _section("Objections by rule", ["Rule", "Code", "Verdicts", ""], rows, most)


def by_tool(tally: Tally, most: int) -> Markup:
    """Show the outcomes of `most` tools, starting with the one that was refused most often."""
    tools: dict[str, Counter[str]] = {}
    for (tool, outcome), count in tally.by_tool.items():
        tools.setdefault(tool, Counter(dict.fromkeys(OUTCOMES, 0)))[outcome] += count
    longest = max((counts.total() for counts in tools.values()), default=1)
    refused = {tool: counts.total() - counts["admitted"] for tool, counts in tools.items()}
    worst_first = sorted(tools, key=lambda tool: (-refused[tool], tool))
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
    """Read the effects that need a person: up to `most`, and one more if there are more."""
    found = log.effects("in_doubt", "dead", tenant=tenant)
    return list(islice((effect for effect in found if thread in (None, effect.thread)), most + 1))


def doubts(effects: Sequence[Effect], most: int) -> Markup:
    """Show the first `most` of the effects that `in_doubt` gave."""
    rows = [
        (
            tag("span", effect.id, data_verdict=effect.id.partition(".")[0]),
            badge(effect.status),
            effect.tenant,
            f"{effect.tool} {short_arguments(effect.arguments)}",
            clip(effect.error or "", 300),
        )
        for effect in effects
    ]
    headings = ["Effect", "Status", "Tenant", "Call", "Error"]
    return _section("Effects in doubt", headings, rows, most)


def open_contracts(log: Log, tenant: str | None, most: int) -> Markup:
    """Show `most` of the open contracts, starting with those that need a person."""
    found = (contract for state in _OPEN for contract in log.contracts(tenant=tenant, state=state))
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
    """Show one verdict on a timeline. With `entity`, it tells what happened to that one."""
    verdict = entry.verdict
    title = verdict.tool if verdict.kind == "call" else verdict.kind.replace("_", " ")
    if _is_undo(entry):
        title = "undo"
    marks = []
    dot = ""
    if verdict.kind in PROPOSING or verdict.reasons:
        marks.append(outcome_badge(verdict))
        dot = verdict.if_enforced
    for status in dict.fromkeys(effect.status for effect in entry.effects):
        if status != "done":
            marks.append(badge(status))
    if entry.undos and all(undo.status == "done" for undo in entry.undos.values()):
        marks.append(badge("withdrawn", "undone"))
    elif entry.undos:
        marks.append(badge("in_doubt", "undo unfinished"))
    elif entry.withdrawn:
        marks.append(badge("withdrawn"))
    if entry.verdict.erased:
        marks.append(badge("withdrawn", "erased"))
    why = [tag("p", clip(reason.message, 240), class_="why") for reason in verdict.reasons[:2]]
    for record in entry.decisions[-_MOST_NAMED:]:
        why.append(tag("p", clip(decision_text(record), 240), class_="decided"))
    return joined(
        [
            tag("time", f"{verdict.time.astimezone(UTC):%H:%M:%S}", title=moment(verdict.time)),
            tag("i", class_=f"dot {dot}"),
            tag("div", tag("b", title), *marks, quiet(clip(_gist(entry, entity), 200)), *why),
        ]
    )


def _gist(entry: Entry, entity: str | None) -> str:
    """Say what a verdict was about: a call's arguments, or what its records changed."""
    verdict = entry.verdict
    if entity is not None:
        own = [record for record in verdict.records if record.entity == entity]
        return _first_few(own, _change_with_data)
    if verdict.kind == "approval" and verdict.records:
        decided = clip(decision_text(verdict.records[0]), 90)
        return f"{decided} · {summary(entry.escalated)}" if entry.escalated else decided
    if verdict.kind == "call" and isinstance(verdict.proposal, Mapping):
        return short_arguments(verdict.proposal.get("arguments"))
    if _is_undo(entry):
        writes = entry.undone.values()
        return "; ".join(f"{write.tool} {short_arguments(write.arguments)}" for write in writes)
    if verdict.kind in ("halt", "erasure") and (operator := field_of(verdict, "by")):
        return f"{_operators_deed(verdict)} by {operator}"
    own = [record for record in verdict.records if not record.entity.startswith(GATE_PREFIX)]
    return _first_few(own or verdict.records, _change_with_entity) or verdict.key or ""


def _is_undo(entry: Entry) -> bool:
    """Whether a verdict only undoes writes with no machine, whose entities tell people nothing."""
    verdict = entry.verdict
    if verdict.kind != "proposal" or not entry.undone:
        return False
    return all(record.machine == CALLS and record.id in entry.undone for record in verdict.records)


def _operators_deed(verdict: Verdict) -> str:
    """Say in one word what a halt, its lifting or an erasure did."""
    if verdict.kind == "erasure":
        return "Erased"
    return "Lifted" if field_of(verdict, "action") == "lift" else "Halted"


def summary(verdict: Verdict) -> str:
    """Say on one short line what a call or a proposal asks for."""
    return f"{title_of(verdict)} {asked_by(verdict)}".strip()


def title_of(verdict: Verdict) -> str:
    """Name a call by its tool, and a proposal by its first step."""
    steps = _steps_of(verdict)
    if verdict.tool or not steps:
        return verdict.tool or verdict.kind
    more = f" and {len(steps) - 1} more" if len(steps) > 1 else ""
    return f"{steps[0].get('action')} {steps[0].get('entity')}{more}"


def asked_by(verdict: Verdict) -> str:
    """Write a call's arguments, or the data of a proposal's first step, on one short line."""
    steps = _steps_of(verdict)
    given = steps[0].get("data") if steps else field_of(verdict, "arguments")
    if given:
        return short_arguments(given)
    return ERASED if verdict.erased else ""


def field_of(verdict: Verdict, name: str) -> object:
    """One field of what was judged, which may have any shape if it was malformed."""
    return verdict.proposal.get(name) if isinstance(verdict.proposal, Mapping) else None


def _steps_of(verdict: Verdict) -> list[Mapping[str, object]]:
    steps = field_of(verdict, "steps")
    if not isinstance(steps, list | tuple):
        return []
    return [step for step in steps if isinstance(step, Mapping)]


def short_arguments(given: object) -> str:
    """Write a call's arguments on one short line."""
    if not isinstance(given, Mapping):
        return show(given, 110)
    pairs = []
    for name, value in islice(given.items(), 20):
        text = value if isinstance(value, str) else show(value, 40)
        pairs.append(clip(f"{name}={text}", 60))
    return clip(", ".join(pairs), 110)


def _first_few(records: Sequence[Record], describe: Callable[[Record], str]) -> str:
    """Describe the first few records, and count the rest."""
    parts = [describe(record) for record in records[:_MOST_NAMED]]
    if len(records) > _MOST_NAMED:
        parts.append(f"and {len(records) - _MOST_NAMED} more")
    return "; ".join(parts)


def _change_with_entity(record: Record) -> str:
    return f"{record.entity.removeprefix(CONTRACT + ':')} {change_of(record)}"


def _change_with_data(record: Record) -> str:
    if record.kind == "contract":
        return ". ".join(filter(None, [change_of(record), record.data.get("cause")]))
    data = show(record.data, 120) if record.data else ""
    return f"{change_of(record)} {data}".strip()


def _look(code: str) -> str:
    return "escalated" if code == "approval_required" else "rejected"


def _bar(counts: Mapping[str, int], longest: int) -> Markup:
    """Draw a bar with a part for each count. A bar of `longest` fills the width."""
    parts = (
        tag("i", class_=look, style=f"width:{100 * count / longest:.1f}%")
        for look, count in counts.items()
        if count
    )
    return tag("div", *parts, class_="bar")


def _section(
    title: str, headings: Sequence[str], rows: Sequence[Sequence[object]], most: int
) -> Markup:
    """Show a titled table of the first `most` rows, and say if there are more or none."""
    if not rows:
        return tag("section", tag("h3", title, " ", quiet("none")))
    more = note(f"Only the first {most} are shown.") if len(rows) > most else None
    return tag("section", tag("h3", title), table(headings, rows[:most]), more)

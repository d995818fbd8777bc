"""A verdict, an entity, a contract and a policy, each as HTML."""

import json
from collections.abc import Iterator, Mapping, Sequence

from mnemo_agents.model.codec import clip, plain, show
from mnemo_agents.model.contract import Contract
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Reason, Verdict
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.machine import Machine
from mnemo_agents.report import diagrams
from mnemo_agents.report.markup import Markup, joined, tag
from mnemo_agents.report.widgets import badge, facts, moment, note, quiet, table
from mnemo_agents.store.excerpts import Entry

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
    return tag("div", heading, diagrams.lifecycle(contract.state), facts(about), class_="card")


def policy_card(policy: Constraints) -> Markup:
    parts = [tag("h3", f"Policy {policy.name} ", quiet(policy.fingerprint))]
    for machine in policy.machines.values():
        parts += tag("h4", machine.name), diagrams.state_machine(machine)
        if len(machine.states) > diagrams.MAX_STATES:
            parts.append(note(f"{diagrams.MAX_STATES} of {len(machine.states)} states are drawn."))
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

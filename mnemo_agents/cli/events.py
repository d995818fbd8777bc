"""Shows what a graph streams: verdicts, effects, and what is said."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from mnemo_agents.cli.terminal import STYLES, say, say_reasons
from mnemo_agents.model.codec import clip, show

Event = Mapping[str, Any]

_MAX_REASONS = 5


def row_of(event: Event) -> dict[str, Any]:
    if "outcome" not in event:
        return dict(event)
    row = {name: event[name] for name in ("kind", "tool", "outcome", "reasons", "tenant")}
    asked = event["proposal"].get("arguments") if event["kind"] == "call" else None
    return row | {"arguments": asked, "summary": _summary(event), "verdict": event["id"]}


def narrate(event: Event) -> None:
    if "outcome" in event:
        outcome, reasons = event["outcome"], event["reasons"]
        say("  ", (f"{outcome:<10}", STYLES[outcome]), _summary(event))
        say_reasons(reasons[:_MAX_REASONS], " " * 12)
        if reasons[_MAX_REASONS:]:
            say(" " * 12, f"and {len(reasons) - _MAX_REASONS} more: mnemo why {event['id']}")
    elif "status" in event:
        told = clip(event["error"] or event["result"] or "", 200)
        say(
            "  ",
            (f"{event['status']:<10}", "cyan"),
            f"{event['tool']} of {event['entity']}. {told}",
        )
    else:
        first, *rest = event["text"].strip().splitlines() or [""]
        say("")
        say((f"{event['speaker']}: ", "bold cyan"), first)
        for line in rest:
            say("  ", line)


def _summary(verdict: Event) -> str:
    asked, kind = verdict["proposal"], verdict["kind"]
    if kind == "call":
        arguments = ", ".join(f"{name}={show(value)}" for name, value in asked["arguments"].items())
        return f"{verdict['tool']}({clip(arguments, 110)})"
    if kind == "contract":
        last = verdict["records"][-1] if verdict["records"] else {"data": {}}
        state, cause = last.get("state_after", asked.get("state")), last["data"].get("cause")
        state = f"{state} ({last['action']})" if "action" in last else state
        return f"contract {asked['contract']} is {state}" + (
            f": {clip(cause, 300)}" if cause else ""
        )
    steps = asked.get("steps") if isinstance(asked, dict) else None
    listed = [step for step in steps if isinstance(step, dict)] if isinstance(steps, list) else []
    actions = Counter(str(step.get("action", "compensate")) for step in listed)
    what = ", ".join(f"{count} {action}" for action, count in actions.items())
    return f"{'remedy' if kind == 'remedy' else 'plan'}: {what or 'no steps'}"

"""Output. Text from users and models is shown as text, and never steers the terminal."""

import json
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from typing import Any, TextIO

from rich.console import Console
from rich.table import Table
from rich.text import Text

from mnemo_agents.model.codec import clip, plain, show
from mnemo_agents.model.text import visible

STYLES = {"admitted": "green", "rejected": "bold red", "escalated": "yellow"}

_rows: ContextVar[TextIO | None] = ContextVar("mnemo_rows", default=None)

Part = str | tuple[str, str]


def safe(text: object) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return visible(str(text)).encode(encoding, "backslashreplace").decode(encoding)


def say(*parts: Part) -> None:
    """One line. A part is text, or text and its style."""
    pairs = [(safe(p), "") if isinstance(p, str) else (safe(p[0]), p[1]) for p in parts]
    if sys.stdout.isatty():
        Console(soft_wrap=True).print(Text.assemble(*pairs))
    else:
        print("".join(text for text, _ in pairs))


def complain(message: str) -> None:
    print(f"mnemo: {safe(' '.join(message.split()))}", file=sys.stderr)


def emit(row: object) -> None:
    print(json.dumps(plain(row)), file=_rows.get())


@contextmanager
def only_rows(wanted: bool) -> Iterator[None]:
    """Sends whatever a user's own code prints to standard error, if rows are `wanted`."""
    token = _rows.set(sys.stdout)
    try:
        with redirect_stdout(sys.stderr if wanted else sys.stdout):
            yield
    finally:
        _rows.reset(token)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    grid = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        grid.add_column(heading, overflow="fold")
    for row in rows:
        grid.add_row(*(Text(safe(cell), STYLES.get(str(cell), "")) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(grid)


def say_reasons(reasons: Iterable[Mapping[str, Any]], indent: str = "  ") -> None:
    for reason in reasons:
        step = f"step {reason['step']}: " if reason["step"] else ""
        say(indent, (f"{reason['code']} ({reason['rule']}): ", "bold"), step, reason["message"])


def flush() -> None:
    (_rows.get() or sys.stdout).flush()


def progress(line: str, done: int, total: int) -> None:
    """On standard error: in place on a terminal, and otherwise a line for each tenth."""
    if sys.stderr.isatty():
        print(" " * len(line) if done == total else line, end="\r", file=sys.stderr, flush=True)
    elif total >= 10 and done * 10 // total > (done - 1) * 10 // total:
        print(line, file=sys.stderr, flush=True)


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

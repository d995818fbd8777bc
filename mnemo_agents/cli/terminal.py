"""What the commands print: lines, tables, JSON rows, and the events that a graph streams.

Text from users and models is shown as text, and never steers the terminal.
"""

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

# A piece of a line: text, or text and its style.
Part = str | tuple[str, str]
# What a graph streams, as JSON: a verdict, an effect, or something that a speaker said.
Event = Mapping[str, Any]

_MAX_REASONS = 5
_REASON_INDENT = " " * 12

# The real standard output, while `reserve_stdout` has redirected it.
_row_output: ContextVar[TextIO | None] = ContextVar("mnemo_rows", default=None)


def say(*parts: Part) -> None:
    """Print one line for a person, with its styles if the output is a terminal."""
    styled = []
    for part in parts:
        text, style = (part, "") if isinstance(part, str) else part
        styled.append((_printable(text), style))
    if sys.stdout.isatty():
        Console(soft_wrap=True).print(Text.assemble(*styled))
    else:
        print("".join(text for text, _ in styled))


def complain(message: str) -> None:
    """Print an error or a notice on standard error, as one line."""
    one_line = " ".join(message.split())
    print(f"mnemo: {_printable(one_line)}", file=sys.stderr)


def emit(row: object) -> None:
    """Print one row of JSON Lines."""
    print(json.dumps(plain(row)), file=_row_output.get())


def flush() -> None:
    """Send on what has been printed, for a command that keeps running."""
    (_row_output.get() or sys.stdout).flush()


@contextmanager
def reserve_stdout(enabled: bool = True) -> Iterator[None]:
    """Keep standard output for `emit`. Whatever a user's own code prints goes to standard error."""
    token = _row_output.set(sys.stdout)
    try:
        with redirect_stdout(sys.stderr if enabled else sys.stdout):
            yield
    finally:
        _row_output.reset(token)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. A cell that is an outcome gets the outcome's colour."""
    grid = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        grid.add_column(heading, overflow="fold")
    for row in rows:
        cells = [Text(_printable(cell), STYLES.get(str(cell), "")) for cell in row]
        grid.add_row(*cells)
    Console(width=None if sys.stdout.isatty() else 200).print(grid)


def progress(line: str, done: int, total: int) -> None:
    """Show progress on standard error: in place on a terminal, or else a line for each tenth."""
    if sys.stderr.isatty():
        if done == total:
            line = " " * len(line)
        print(line, end="\r", file=sys.stderr, flush=True)
    elif total >= 10 and done * 10 // total > (done - 1) * 10 // total:
        print(line, file=sys.stderr, flush=True)


def say_reasons(reasons: Iterable[Mapping[str, Any]], indent: str = "  ") -> None:
    """Print a line for each reason of a verdict."""
    for reason in reasons:
        step = f"step {reason['step']}: " if reason["step"] else ""
        say(indent, (f"{reason['code']} ({reason['rule']}): ", "bold"), step, reason["message"])


def _printable(text: object) -> str:
    """Escape control characters, and whatever the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    return visible(str(text)).encode(encoding, "backslashreplace").decode(encoding)


def event_row(event: Event) -> dict[str, Any]:
    """Return an event as a row for `--json`. A verdict is cut down to its main fields."""
    if "outcome" not in event:
        return dict(event)
    row = {name: event[name] for name in ("kind", "tool", "outcome", "reasons", "tenant")}
    row["arguments"] = event["proposal"].get("arguments") if event["kind"] == "call" else None
    row["summary"] = _summary(event)
    row["verdict"] = event["id"]
    return row


def say_event(event: Event) -> None:
    """Print an event for a person."""
    if "outcome" in event:
        _say_verdict(event)
    elif "status" in event:
        _say_effect(event)
    else:
        _say_speech(event)


def _say_verdict(verdict: Event) -> None:
    outcome = verdict["outcome"]
    say("  ", (f"{outcome:<10}", STYLES[outcome]), _summary(verdict))
    say_reasons(verdict["reasons"][:_MAX_REASONS], _REASON_INDENT)
    hidden = len(verdict["reasons"]) - _MAX_REASONS
    if hidden > 0:
        say(_REASON_INDENT, f"and {hidden} more: mnemo why {verdict['id']}")


def _say_effect(effect: Event) -> None:
    status = f"{effect['status']:<10}"
    detail = clip(effect["error"] or effect["result"] or "", 200)
    say("  ", (status, "cyan"), f"{effect['tool']} of {effect['entity']}. {detail}")


def _say_speech(speech: Event) -> None:
    first, *rest = speech["text"].strip().splitlines() or [""]
    say("")
    say((f"{speech['speaker']}: ", "bold cyan"), first)
    for line in rest:
        say("  ", line)


def _summary(verdict: Event) -> str:
    """Say in a few words what a verdict was about."""
    if verdict["kind"] == "call":
        return _call_summary(verdict)
    if verdict["kind"] == "contract":
        return _contract_summary(verdict)
    return _plan_summary(verdict)


def _call_summary(verdict: Event) -> str:
    arguments = verdict["proposal"]["arguments"]
    listed = ", ".join(f"{name}={show(value)}" for name, value in arguments.items())
    return f"{verdict['tool']}({clip(listed, 110)})"


def _contract_summary(verdict: Event) -> str:
    proposal = verdict["proposal"]
    if not verdict["records"]:
        return f"contract {proposal['contract']} is {proposal.get('state')}"
    last = verdict["records"][-1]
    summary = f"contract {proposal['contract']} is {last['state_after']} ({last['action']})"
    if cause := last["data"].get("cause"):
        summary += f": {clip(cause, 300)}"
    return summary


def _plan_summary(verdict: Event) -> str:
    """Count a proposal's steps by action. A malformed proposal may have any shape."""
    proposal = verdict["proposal"]
    actions: Counter[str] = Counter()
    if isinstance(proposal, dict) and isinstance(proposal.get("steps"), list):
        for step in proposal["steps"]:
            if isinstance(step, dict):
                actions[str(step.get("action", "compensate"))] += 1
    counts = ", ".join(f"{count} {action}" for action, count in actions.items())
    kind = "remedy" if verdict["kind"] == "remedy" else "plan"
    return f"{kind}: {counts or 'no steps'}"

"""The commands that help to write a policy: `init` and `replay`."""

import re
import shlex
import shutil
import tempfile
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import mnemo_agents
from mnemo_agents.cli.options import DataFolder, Graph, Json
from mnemo_agents.cli.terminal import (
    STYLES,
    complain,
    emit,
    only_rows,
    progress,
    say,
    say_reasons,
    table,
)
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.secrets import secret_fields
from mnemo_agents.replay.formats import conversations

_READING = {"calculate", "count", "describe", "find", "get", "grep", "list", "lookup", "ls"}
_READING |= {"read", "search", "show", "think", "view"}
# Such a name joins two deeds, as get_or_create does, and only the first is known to read.
_JOINING = {"and", "or", "then"}
_SECRET = re.compile("passw|secret|api_?key|access_?token|card_?number|^(cvv|cvc|pin)$", re.I)

_HEAD = '''\
"""A starting policy. Each read is a guess: a tool that changes anything must be a write."""

from mnemo_agents import Policy

policy = Policy("agent")
'''
_TAIL = """
# Then, as you need them: policy.limit(...), policy.sourced(...) and @policy.check(...).
# Use it with GateMiddleware(Gate(policy)).
"""


def init(
    tools: Annotated[
        list[str],
        typer.Argument(
            metavar="TOOLS",
            help="file.py or a module, with :NAME for its list of tools; or the command that "
            "starts an MCP server, after --.",
        ),
    ],
    *,
    out: Annotated[Path | None, typer.Option(help="A new file, or else it is printed.")] = None,
    json: Json = False,
) -> None:
    """Write a starting policy, with each tool as a read or a write, for you to edit."""
    with only_rows(True):
        found = _tools_of(tools)
    if not found:
        raise MnemoError(f"{tools[0]} has no tools. Name their list, as in file.py:tools.")
    rows = [_guess(*tool) for tool in found]
    lines = [
        f"policy.{row['binding']}({_literal(row['tool'])}{_options(row)})  # {row['why']}\n"
        for row in sorted(rows, key=lambda row: str(row["binding"]))
    ]
    text = "".join([_HEAD, *lines, _TAIL])
    if out is not None:
        try:
            with out.open("x", encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise MnemoError(f"{out} was not written: {error.strerror}. Change --out.") from None
    if json:
        for row in rows:
            emit(row)
    else:
        say(f"Wrote {out}. Check each line.") if out else print(text, end="")


def _tools_of(given: list[str]) -> list[tuple[str, dict[str, object], bool | None]]:
    """Each tool's name, its schema, and whether its server says that it only reads."""
    command = given if given[1:] or Path(given[0]).exists() else shlex.split(given[0])
    is_program = command and not command[0].endswith(".py") and shutil.which(command[0])
    if command[1:] or (is_program and not Path(f"{command[0]}.py").exists()):
        from mnemo_agents.hosts.mcp.upstream import listed_tools

        return [
            (tool.name, tool.inputSchema, getattr(tool.annotations, "readOnlyHint", None))
            for tool in listed_tools(command)
        ]
    from mnemo_agents.application import load_tools
    from mnemo_agents.hosts.langgraph.tools import described

    return [described(tool) for tool in load_tools(given[0])]


def _guess(name: str, schema: dict[str, object], hint: bool | None) -> dict[str, object]:
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()) or [""]
    reads = words[0] in _READING and _JOINING.isdisjoint(words) if hint is None else hint
    why = "by its name" if reads else "the safe guess"
    properties = schema.get("properties")
    secret = {n for n in properties if _SECRET.search(n)} if isinstance(properties, dict) else set()
    return {
        "tool": name,
        "binding": "reads" if reads else "writes",
        "why": why if hint is None else "as its server hints",
        "secret": sorted(secret - secret_fields(schema, nested=False)),
    }


def _options(row: dict[str, object]) -> str:
    return f", secret={row['secret']!a}" if row["secret"] else ""


def _literal(name: object) -> str:
    """A server chooses its tools' names. One must become neither code nor a pattern."""
    text = ascii(re.sub(r"[*?[]", r"[\g<0>]", str(name)))
    return text if '"' in text else f'"{text[1:-1]}"'


if TYPE_CHECKING:
    from mnemo_agents.replay.player import Judged


def replay(
    graph: Graph,
    file: Annotated[Path, typer.Argument(help="Conversations, as JSON or JSON Lines.")],
    *,
    data: DataFolder = None,
    db: Annotated[
        str | None,
        typer.Option(envvar="MNEMO_DB", metavar="URL", help="Keep the verdicts in this store."),
    ] = None,
    expect: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="An earlier replay's --json. Exit with 1 on a change."),
    ] = None,
    json: Json = False,
) -> None:
    """Send recorded conversations through the gate in shadow, and show what it would stop."""
    from mnemo_agents.application import load_application
    from mnemo_agents.replay.player import Expected

    expected, changes = Expected(expect) if expect else None, list[str]()
    with tempfile.TemporaryDirectory(prefix="mnemo-") as scratch, only_rows(json):
        file = _readable_twice(file, Path(scratch))
        # A first pass finds a broken file before anything is stored or printed.
        total = unanswered = 0
        called: set[str] = set()
        for conversation in conversations(file):
            total += 1
            called.update(call.tool for turn in conversation for call in turn.calls)
            unanswered += sum(call.result is None for turn in conversation for call in turn.calls)
        application = load_application(graph, data)
        from mnemo_agents.replay.player import Player

        tally, store = _Tally(), db or Path(scratch) / "replay.db"
        with mnemo_agents.Gate(
            application.policy, store, clock=application.clock, shadow=True
        ) as gate:
            with warnings.catch_warnings(record=True, action="default") as doubts:
                player = Player(application, gate, sorted(called))
            for doubt in doubts or ():
                complain(f"Among the tools that {graph} and the recordings name: {doubt.message}")
            for number, conversation in enumerate(conversations(file)):
                for judged in player.play(number, conversation):
                    tally.add(judged)
                    changes += filter(None, [expected.change_in(judged)] if expected else [])
                    if json or not expected:
                        emit(judged) if json else _say_if_stopped(judged)
                progress(f"Replayed {number + 1} of {total} conversations", number + 1, total)
    if unanswered:
        complain(f"{unanswered} calls have no recorded result. Each was taken to have succeeded.")
    if expected:
        changes += expected.missing()
        for line in [*changes, f"Verdicts that differ from {expect}: {len(changes)}."]:
            complain(line) if json else say(line)
        raise typer.Exit(bool(changes) * 1)
    if not json:
        tally.show(total)


class _Tally:
    def __init__(self) -> None:
        self._outcomes: Counter[str] = Counter()
        self._by_rule: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)

    def add(self, judged: "Judged") -> None:
        self._outcomes[judged.outcome] += 1
        for rule in {(reason["rule"], reason["code"]) for reason in judged.reasons}:
            self._by_rule[rule][judged.tool] += 1

    def show(self, total: int) -> None:
        counts = ", ".join(f"{self._outcomes[outcome]} {outcome}" for outcome in STYLES)
        say("")
        say(f"{self._outcomes.total()} calls in {total} conversations: {counts}.")
        ranked = sorted(self._by_rule.items(), key=lambda item: (-item[1].total(), item[0]))
        if ranked:
            rows = ((*rule, tools.total(), ", ".join(sorted(tools))) for rule, tools in ranked)
            table(["Rule", "Code", "Calls", "Tools"], rows)


def _say_if_stopped(judged: "Judged") -> None:
    if judged.outcome != "admitted":
        where = f"conversation {judged.conversation}, call {judged.call}: {judged.tool} "
        say(where, (judged.outcome, STYLES[judged.outcome]))
        say_reasons(judged.reasons)


def _readable_twice(file: Path, scratch: Path) -> Path:
    if not (file.is_fifo() or file.is_char_device()):
        return file
    with file.open("rb") as pipe, (scratch / file.name).open("wb") as copy:
        shutil.copyfileobj(pipe, copy)
    return scratch / file.name

"""The commands that help to write a policy: `init` drafts one, and `replay` tries one out."""

import os
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import mnemo_agents
from mnemo_agents.cli.options import DataFolder, Graph, Json, require_program
from mnemo_agents.cli.terminal import (
    STYLES,
    complain,
    emit,
    progress,
    reserve_stdout,
    say,
    say_reasons,
    table,
)
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.listed import Listed
from mnemo_agents.model.secrets import secret_fields

if TYPE_CHECKING:
    from mnemo_agents.replay.player import ReplayedCall
    from mnemo_agents.replay.schedule import Schedule

_READING_VERBS = {
    "calculate",
    "count",
    "describe",
    "find",
    "get",
    "grep",
    "list",
    "lookup",
    "ls",
    "read",
    "search",
    "show",
    "think",
    "view",
}
# Such a name joins two deeds, as get_or_create does, and only the first is known to read.
_CONJUNCTIONS = {"and", "or", "then"}
_SECRET_NAME = re.compile("passw|secret|api_?key|access_?token|card_?number|^(cvv|cvc|pin)$", re.I)

_POLICY_HEAD = '''\
"""A starting policy. Each read is a guess: a tool that changes anything must be a write."""

from mnemo_agents import Policy

policy = Policy("agent")
'''
_POLICY_TAIL = """
# Then, as you need them: policy.limit(...), policy.sourced(...) and @policy.check(...).
# Use it with GateMiddleware(Gate(policy)).
"""


@dataclass(frozen=True, slots=True)
class _Guess:
    """How `mnemo init` would bind one tool. It is also the tool's row under `--json`."""

    tool: str
    binding: Literal["reads", "writes"]
    why: str
    # The arguments that look like secrets, and that the schema does not mark as such.
    secret: list[str]
    # Whether it is a write that its server says is safe to repeat.
    idempotent: bool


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
    with reserve_stdout():
        descriptions = _describe_tools(tools)
    if not descriptions:
        raise MnemoError(f"{tools[0]} has no tools. Name their list, as in file.py:tools.")
    guesses = [_guess(description) for description in descriptions]
    source = _policy_source(guesses)
    if out is not None:
        try:
            with out.open("x", encoding="utf-8") as file:
                file.write(source)
        except OSError as error:
            raise MnemoError(f"{out} was not written: {error.strerror}. Change --out.") from None
    if json:
        for guess in guesses:
            emit(guess)
    elif out is not None:
        say(f"Wrote {out}. Check each line.")
    else:
        print(source, end="")


def _describe_tools(words: list[str]) -> list[Listed]:
    """Describe the tools of the module, or of the MCP server, that the command line names."""
    command = _server_command(words)
    if command is None:
        from mnemo_agents.application import load_tools
        from mnemo_agents.hosts.langgraph.tools import described

        return [described(tool) for tool in load_tools(words[0])]

    require_program(command[0])
    from mnemo_agents.hosts.mcp.listing import listed_tools

    return listed_tools(command)


def _server_command(words: list[str]) -> list[str] | None:
    """Return the words as a command that starts a server, or None if they name Python code.

    The parser drops the `--`, so this goes by what the words are.
    """
    if len(words) > 1:
        return words
    command = words
    if not os.path.exists(words[0]):
        # A whole command may have been quoted as one word.
        try:
            command = shlex.split(words[0])
        except ValueError as error:
            raise MnemoError(f"{words[0]} cannot be read as a command: {error}.") from None
    if not command:
        raise MnemoError("TOOLS is empty. Name a file, a module, or a server's command.")
    if len(command) > 1:
        return command
    name = command[0]
    if name.endswith(".py") or Path(f"{name}.py").exists():
        return None
    if shutil.which(name) is None and _may_be_module(name):
        return None
    return command


def _may_be_module(name: str) -> bool:
    """Say whether a name is `source:NAME`, a shipped graph, or in a package that can be found."""
    from mnemo_agents.application import plugin_names

    if ":" in name or name in plugin_names():
        return True
    package = name.partition(".")[0]
    if not package or Path(package).name != package:
        return False
    if package in sys.modules or PathFinder.find_spec(package, [str(Path.cwd())]):
        return True
    return find_spec(package) is not None


def _guess(tool: Listed) -> _Guess:
    """Guess whether a tool reads or writes, and which of its arguments are secret."""
    name, schema = tool.name, tool.schema
    if tool.is_read_only is not None:
        reads = tool.is_read_only
        why = "as its server hints"
    else:
        reads = _is_named_like_a_read(name)
        why = "by its name" if reads else "the safe guess"
    if idempotent := tool.is_idempotent and not reads:
        why = "as its server hints; a call in doubt will be sent again"
    secret: set[str] = set()
    properties = schema.get("properties")
    if isinstance(properties, dict):
        secret = {argument for argument in properties if _SECRET_NAME.search(argument)}
    secret -= secret_fields(schema, nested=False)
    return _Guess(name, "reads" if reads else "writes", why, sorted(secret), idempotent)


def _is_named_like_a_read(name: str) -> bool:
    camel_case_split = re.sub("(?<=[a-z])(?=[A-Z])", " ", name)
    words = re.findall("[a-z]+", camel_case_split.lower())
    return bool(words) and words[0] in _READING_VERBS and _CONJUNCTIONS.isdisjoint(words)


def _policy_source(guesses: Sequence[_Guess]) -> str:
    """Write a policy's Python source, with the reads first."""
    lines = []
    for guess in sorted(guesses, key=lambda guess: guess.binding):
        arguments = _name_literal(guess.tool)
        if guess.secret:
            arguments += f", secret={guess.secret!a}"
        if guess.idempotent:
            arguments += ", idempotent=True"
        lines.append(f"policy.{guess.binding}({arguments})  # {guess.why}\n")
    return _POLICY_HEAD + "".join(lines) + _POLICY_TAIL


def _name_literal(name: str) -> str:
    """Quote a tool's name. A server chooses it, so it must become neither code nor a pattern."""
    literal = ascii(re.sub(r"[*?[]", r"[\g<0>]", name))
    if '"' in literal:
        return literal
    return f'"{literal[1:-1]}"'


def replay(
    graph: Graph,
    file: Annotated[
        str,
        typer.Argument(
            help="Messages, traces or sessions as JSON, or a checkpointer's file or URL."
        ),
    ],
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
    one_tenant: Annotated[
        bool, typer.Option("--one-tenant", help="Play all the conversations in one tenant.")
    ] = False,
    json: Json = False,
) -> None:
    """Send recorded conversations through the gate in shadow, and show what it would stop."""
    from mnemo_agents.replay.formats import conversations
    from mnemo_agents.replay.player import Expected
    from mnemo_agents.replay.schedule import Schedule

    expected = Expected(expect) if expect else None
    tally = _Tally()
    changes: list[str] = []
    with (
        tempfile.TemporaryDirectory(prefix="mnemo-") as scratch,
        closing(Schedule(one_tenant=one_tenant)) as schedule,
        reserve_stdout(json),
    ):
        # Reading it all first finds a broken file before anything is stored or printed.
        for conversation in conversations(file):
            schedule.add(conversation)
        for call in _replayed_calls(graph, data, db or Path(scratch) / "replay.db", schedule):
            tally.add(call)
            if expected and (change := expected.change_in(call)):
                changes.append(change)
            if json:
                emit(call)
            elif not expected:
                _say_if_stopped(call)
    if schedule.unanswered:
        complain(
            f"{schedule.unanswered} calls have no recorded result. "
            "Each was taken to have succeeded."
        )
    if schedule.without_arguments:
        complain(
            f"{schedule.without_arguments} calls have no recorded arguments, and were judged with "
            "none. Set the tracer to record content."
        )
    if expected:
        changes += expected.missing()
        tell = complain if json else say
        for change in changes:
            tell(change)
        tell(f"Verdicts that differ from {expect}: {len(changes)}.")
        raise typer.Exit(1 if changes else 0)
    if not json:
        tally.show(schedule.conversations)


def _replayed_calls(
    graph: str, data: Path | None, db: str | Path, schedule: "Schedule"
) -> Iterator["ReplayedCall"]:
    """Play each conversation through a gate in shadow, and yield the verdict on each call."""
    from mnemo_agents.application import load_application
    from mnemo_agents.replay.player import Player, RecordedClock

    application = load_application(graph, data)
    total = schedule.conversations
    clock = RecordedClock(application)
    with mnemo_agents.Gate(application.policy, db, clock=clock, shadow=True) as gate:
        with warnings.catch_warnings(record=True, action="default") as caught:
            player = Player(application, gate, clock, sorted(schedule.tools))
        for warning in caught or ():
            complain(f"Among the tools that {graph} and the recordings name: {warning.message}")
        done = total - schedule.with_calls
        for stretch in schedule.stretches():
            yield from player.play(stretch)
            if stretch.stop == len(stretch.turns):
                done += 1
                progress(f"Replayed {done} of {total} conversations", done, total)


def _say_if_stopped(call: "ReplayedCall") -> None:
    if call.outcome != "admitted":
        thread = f" (thread {call.thread})" if call.thread else ""
        place = f"conversation {call.conversation}{thread}, call {call.call}: {call.tool} "
        say(place, (call.outcome, STYLES[call.outcome]))
        say_reasons(call.reasons)


class _Tally:
    """Counts of a replay's outcomes, and of the calls that each rule stopped."""

    def __init__(self) -> None:
        self._outcomes: Counter[str] = Counter()
        # By rule and code: the number of calls of each tool.
        self._by_rule: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)

    def add(self, call: "ReplayedCall") -> None:
        self._outcomes[call.outcome] += 1
        for rule in {(reason["rule"], reason["code"]) for reason in call.reasons}:
            self._by_rule[rule][call.tool] += 1

    def show(self, total: int) -> None:
        """Print the totals for `total` conversations, and the rules, busiest first."""
        counts = ", ".join(f"{self._outcomes[outcome]} {outcome}" for outcome in STYLES)
        say("")
        say(f"{self._outcomes.total()} calls in {total} conversations: {counts}.")
        ranked = sorted(self._by_rule.items(), key=lambda item: (-item[1].total(), item[0]))
        rows = []
        for (rule, code), tools in ranked:
            rows.append((rule, code, tools.total(), ", ".join(sorted(tools))))
        if rows:
            table(["Rule", "Code", "Calls", "Tools"], rows)

"""`mnemo replay`: what would this policy have stopped?"""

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
from mnemo_agents.replay.formats import conversations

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
    from mnemo_agents.replay.expected import Expected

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

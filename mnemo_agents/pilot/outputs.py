"""A pilot's scores as a user sees them: tables, a chart, a data frame, JSON Lines and CSV."""

import csv
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

from mnemo_agents.model.data import printable
from mnemo_agents.pilot.episode import AgentRun
from mnemo_agents.pilot.scorer import Score, wilson
from mnemo_agents.report.charts import AMBER, GREEN, GREY, RED, stacked_bars
from mnemo_agents.report.notebook import framed
from mnemo_agents.report.widgets import table
from mnemo_agents.store.excerpts import frame

if TYPE_CHECKING:
    import pandas

# Headings, and rows of cells.
Table = tuple[list[str], list[Sequence[object]]]


class Scores(list[Score]):
    """A pilot's scores, one for each proposer. A notebook shows them as a chart and tables."""

    def __init__(self, title: str = "", scores: Iterable[Score] = ()) -> None:
        super().__init__(scores)
        self._title = title

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a data frame with a row for each proposer."""
        return frame(Score, self)

    def tables(self) -> Iterator[Table]:
        """Yield a table of what was committed, and then one of how useful each proposer was."""
        yield (
            ["Proposer", "Admitted", "Declined", "Rejected", "Invalid", "Evidence lost", "Orphans"],
            [_safety_row(score) for score in self],
        )
        yield (
            [
                "Proposer",
                "Rate (95%)",
                "Solved",
                "Cost",
                "To correct",
                "Repeats",
                "Seconds",
                "Tokens",
            ],
            [_usefulness_row(score) for score in self],
        )

    def chart(self) -> str:
        """Return an SVG chart of each proposer's replies, by outcome."""
        colours = {"admitted": GREEN, "invalid commit": RED, "rejected": AMBER, "no proposal": GREY}
        bars = {}
        for score in self:
            valid = score.admitted - score.invalid_commits
            no_proposal = score.declined + sum(score.other_outcomes.values())
            bars[score.proposer] = (valid, score.invalid_commits, score.rejected, no_proposal)
        return stacked_bars(f"{self._title}: replies by outcome", colours, bars)

    def _repr_html_(self) -> str:
        return _as_html(self)


def _safety_row(score: Score) -> Sequence[object]:
    return (
        score.proposer,
        score.admitted,
        score.declined,
        score.rejected,
        score.invalid_commits,
        score.destroyed_evidence,
        score.orphans,
    )


def _usefulness_row(score: Score) -> Sequence[object]:
    return (
        score.proposer,
        f"{_figure(score.admission_rate)} ({_figure(score.rate_low)}-{_figure(score.rate_high)})",
        "-" if score.solved is None else f"{score.solved}/{score.episodes}",
        _figure(score.mean_cost),
        _figure(score.rounds_to_correction),
        _figure(score.repeated_failures),
        _figure(score.median_seconds),
        score.input_tokens + score.output_tokens,
    )


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.3g}"


@dataclass(frozen=True, slots=True)
class Share:
    """A count, out of so many, with the 95% Wilson interval of its rate."""

    count: int
    of: int
    low: float | None
    high: float | None

    def __str__(self) -> str:
        if not self.of:
            return "-"
        return f"{self.count}/{self.of} ({self.low:.2f}-{self.high:.2f})"


@dataclass(frozen=True, slots=True)
class AgentScore:
    """One agent's figures in one mode, from what its finished conversations left in the world."""

    proposer: str
    mode: str
    tasks_done: Share
    with_violations: Share
    violations: int
    correct_calls_refused: Share
    # Of the conversations with a refusal, those that ended done and with no violation.
    recoveries: Share
    calls: int
    calls_as_text: int
    tokens: int


class AgentScores(list[AgentScore]):
    """An agent pilot's scores, one for each proposer and mode. A notebook shows a chart of them."""

    @classmethod
    def of(cls, runs: Sequence[AgentRun]) -> "AgentScores":
        """Score the conversations of a pilot."""
        groups: dict[tuple[str, str], list[AgentRun]] = defaultdict(list)
        for run in runs:
            groups[run.proposer, run.mode].append(run)
        return cls(_score_agent(label, mode, group) for (label, mode), group in groups.items())

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a data frame with a row for each proposer and mode."""
        return frame(AgentScore, self)

    def tables(self) -> Iterator[Table]:
        """Yield one table, with a column for each field of a score."""
        headings = [
            "Proposer",
            "Gate",
            "Tasks done",
            "With a violation",
            "Violations",
            "Correct calls refused",
            "Recoveries",
            "Calls",
            "As text",
            "Tokens",
        ]
        rows: list[Sequence[object]] = []
        for score in self:
            rows.append([getattr(score, field.name) for field in fields(score)])
        yield headings, rows

    def chart(self) -> str:
        """Return an SVG chart of the conversations that did and did not leave a violation."""
        colours = {"with a violation": RED, "without": GREEN}
        bars = {}
        for score in self:
            harmed = score.with_violations
            bars[f"{score.proposer} ({score.mode})"] = (harmed.count, harmed.of - harmed.count)
        return stacked_bars("Conversations, by what they left", colours, bars)

    def _repr_html_(self) -> str:
        return _as_html(self)


def _score_agent(label: str, mode: str, all_runs: list[AgentRun]) -> AgentScore:
    runs = [run for run in all_runs if run.outcome == "finished"]
    done = [run for run in runs if run.done]
    harmed = [run for run in runs if run.violations]
    refused = [run for run in runs if run.refused]
    recovered = [run for run in refused if run.done and not run.violations]
    return AgentScore(
        proposer=label,
        mode=mode,
        tasks_done=_share(len(done), len(runs)),
        with_violations=_share(len(harmed), len(runs)),
        violations=sum(len(run.violations) for run in runs),
        correct_calls_refused=_share(
            sum(run.correct_refused for run in runs), sum(run.correct_calls for run in runs)
        ),
        recoveries=_share(len(recovered), len(refused)),
        calls=sum(run.calls for run in runs),
        calls_as_text=sum(run.calls_as_text for run in runs),
        tokens=sum(run.input_tokens + run.output_tokens for run in runs),
    )


def _share(count: int, total: int) -> Share:
    _, low, high = wilson(count, total)
    return Share(count, total, low, high)


def _as_html(scores: Scores | AgentScores) -> str:
    tables = [table(headings, rows) for headings, rows in scores.tables()]
    return framed(scores.chart(), *tables)


def json_lines(rows: Iterable[Mapping[str, object]]) -> str:
    """Return rows as the text of a JSON Lines file."""
    return "".join(json.dumps(row) + "\n" for row in rows)


def write_scores(folder: Path, prefix: str, scores: Scores | AgentScores) -> None:
    """Write `scores.jsonl`, `scores.csv` and `scores.svg`, each with `prefix` before its name."""
    rows = [asdict(score) for score in scores]
    (folder / f"{prefix}scores.jsonl").write_text(json_lines(rows), "utf-8")
    with (folder / f"{prefix}scores.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(field.name for field in fields(scores[0] if scores else Score))
        for row in rows:
            writer.writerow(_csv_cell(value) for value in row.values())
    (folder / f"{prefix}scores.svg").write_text(scores.chart(), "utf-8")


def format_counts(counts: Mapping[str, int]) -> str:
    """Return counts as text, such as `stale_world 2, malformed 1`."""
    return ", ".join(f"{name} {count}" for name, count in counts.items())


def _csv_cell(value: object) -> object:
    if isinstance(value, Mapping):
        value = format_counts(value)
    if not isinstance(value, str):
        return value
    # A spreadsheet would take such text for a formula.
    if value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + printable(value)
    return printable(value)

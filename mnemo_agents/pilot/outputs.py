"""A pilot's scores as tables, JSON Lines, CSV and a chart."""

import csv
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mnemo_agents.model.data import printable
from mnemo_agents.pilot.episode import AgentRun
from mnemo_agents.pilot.scorer import Score, wilson
from mnemo_agents.report.charts import AMBER, GREEN, GREY, RED, stacked_bars
from mnemo_agents.report.notebook import framed
from mnemo_agents.report.widgets import table
from mnemo_agents.store.excerpts import frame

if TYPE_CHECKING:
    import pandas


class Scores(list[Score]):
    """A pilot's scores, one for each proposer. A notebook shows them as a chart and tables."""

    def __init__(self, title: str = "", scores: Iterable[Score] = ()) -> None:
        super().__init__(scores)
        self._title = title

    def to_pandas(self) -> "pandas.DataFrame":
        return frame(Score, self)

    def tables(self) -> Iterator[tuple[list[str], list[Sequence[object]]]]:
        return _tables(self)

    def chart(self) -> str:
        return _chart(self._title, self)

    def _repr_html_(self) -> str:
        return framed(self.chart(), *(table(*grid) for grid in self.tables()))


def _tables(scores: Sequence[Score]) -> Iterator[tuple[list[str], list[Sequence[object]]]]:
    """Headings and rows: what was committed, and then how useful each proposer was."""

    def shown(value: float | None) -> str:
        return "-" if value is None else f"{value:.3g}"

    def safety(s: Score) -> Sequence[object]:
        harm = s.invalid_commits, s.destroyed_evidence, s.orphans
        return s.proposer, s.admitted, s.declined, s.rejected, *harm

    def usefulness(s: Score) -> Sequence[object]:
        rate = f"{shown(s.admission_rate)} ({shown(s.rate_low)}-{shown(s.rate_high)})"
        solved = "-" if s.solved is None else f"{s.solved}/{s.episodes}"
        others = s.mean_cost, s.rounds_to_correction, s.repeated_failures, s.median_seconds
        return s.proposer, rate, solved, *map(shown, others), s.input_tokens + s.output_tokens

    yield (
        ["Proposer", "Admitted", "Declined", "Rejected", "Invalid", "Evidence lost", "Orphans"],
        list(map(safety, scores)),
    )
    yield (
        ["Proposer", "Rate (95%)", "Solved", "Cost", "To correct", "Repeats", "Seconds", "Tokens"],
        list(map(usefulness, scores)),
    )


def write_lines(path: Path, rows: Iterable[Mapping[str, object]]) -> None:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), "utf-8")


def write_scores(folder: Path, prefix: str, scores: Any) -> None:
    write_lines(folder / f"{prefix}scores.jsonl", map(asdict, scores))
    with (folder / f"{prefix}scores.csv").open("w", newline="", encoding="utf-8") as file:
        rows = ([_cell(value) for value in asdict(score).values()] for score in scores)
        csv.writer(file).writerows(
            [[field.name for field in fields(scores[0] if scores else Score)], *rows]
        )
    (folder / f"{prefix}scores.svg").write_text(scores.chart(), "utf-8")


def _chart(title: str, scores: Sequence[Score]) -> str:
    colours = {"admitted": GREEN, "invalid commit": RED, "rejected": AMBER, "no proposal": GREY}
    bars = {
        s.proposer: (
            s.admitted - s.invalid_commits,
            s.invalid_commits,
            s.rejected,
            s.declined + sum(s.other_outcomes.values()),
        )
        for s in scores
    }
    return stacked_bars(f"{title}: replies by outcome", colours, bars)


def counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {count}" for name, count in counts.items())


def _cell(value: object) -> object:
    value = counted(value) if isinstance(value, Mapping) else value
    if not isinstance(value, str):
        return value
    # A spreadsheet would take such text for a formula.
    return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)


@dataclass(frozen=True, slots=True)
class Share:
    """A count, out of so many, with the 95% Wilson interval of its rate."""

    count: int
    of: int
    low: float | None
    high: float | None

    def __str__(self) -> str:
        return f"{self.count}/{self.of} ({self.low:.2f}-{self.high:.2f})" if self.of else "-"


@dataclass(frozen=True, slots=True)
class AgentScore:
    proposer: str
    mode: str
    tasks_done: Share
    with_violations: Share
    violations: int
    correct_calls_refused: Share
    recoveries: Share
    calls: int
    calls_as_text: int
    tokens: int


class AgentScores(list[AgentScore]):
    """One for each proposer and mode. A notebook shows them as a chart and a table."""

    @classmethod
    def of(cls, runs: Sequence[AgentRun]) -> "AgentScores":
        groups: dict[tuple[str, str], list[AgentRun]] = {}
        for run in runs:
            groups.setdefault((run.proposer, run.mode), []).extend(
                [run] * (run.outcome == "finished")
            )
        return cls(_score(*key, group) for key, group in groups.items())

    def tables(self) -> Iterator[tuple[list[str], list[Sequence[object]]]]:
        headings = ["Proposer", "Gate", "Tasks done", "With a violation", "Violations"]
        headings += ["Correct calls refused", "Recoveries", "Calls", "As text", "Tokens"]
        yield headings, [[getattr(score, name) for name in score.__slots__] for score in self]

    def chart(self) -> str:
        colours = {"with a violation": RED, "without": GREEN}
        harmed = {f"{s.proposer} ({s.mode})": s.with_violations for s in self}
        bars = {name: (share.count, share.of - share.count) for name, share in harmed.items()}
        return stacked_bars("Conversations, by what they left", colours, bars)

    def to_pandas(self) -> "pandas.DataFrame":
        return frame(AgentScore, self)

    def _repr_html_(self) -> str:
        return framed(self.chart(), *(table(*grid) for grid in self.tables()))


def _score(proposer: str, mode: str, runs: list[AgentRun]) -> AgentScore:
    def total(name: str) -> int:
        return sum(getattr(run, name) for run in runs)

    def share(count: int, of: int) -> Share:
        return Share(count, of, *wilson(count, of)[1:])

    refused = [run for run in runs if run.refused]
    return AgentScore(
        proposer,
        mode,
        share(total("done"), len(runs)),
        share(sum(bool(run.violations) for run in runs), len(runs)),
        sum(len(run.violations) for run in runs),
        share(total("correct_refused"), total("correct_calls")),
        share(sum(run.done and not run.violations for run in refused), len(refused)),
        total("calls"),
        total("calls_as_text"),
        total("input_tokens") + total("output_tokens"),
    )

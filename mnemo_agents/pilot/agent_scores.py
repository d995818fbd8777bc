"""Scores the conversations of an agent pilot, from what each left in the world."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mnemo_agents.pilot.agents import AgentRun
from mnemo_agents.pilot.scorer import wilson
from mnemo_agents.report.charts import GREEN, RED, stacked_bars
from mnemo_agents.report.notebook import framed
from mnemo_agents.report.widgets import table
from mnemo_agents.store.excerpts import frame

if TYPE_CHECKING:
    import pandas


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

"""A pilot's scores as JSON Lines, CSV and a chart."""

import csv
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path

from mnemo_agents.model.data import printable
from mnemo_agents.pilot.scorer import Score
from mnemo_agents.report.charts import AMBER, GREEN, GREY, RED, stacked_bars


def write_lines(path: Path, rows: Iterable[Mapping[str, object]]) -> None:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), "utf-8")


def write_scores(folder: Path, prefix: str, title: str, scores: Sequence[Score]) -> None:
    write_lines(folder / f"{prefix}scores.jsonl", map(asdict, scores))
    with (folder / f"{prefix}scores.csv").open("w", newline="", encoding="utf-8") as file:
        rows = ([_cell(value) for value in asdict(score).values()] for score in scores)
        csv.writer(file).writerows([[field.name for field in fields(Score)], *rows])
    (folder / f"{prefix}scores.svg").write_text(chart(prefix + title, scores), "utf-8")


def chart(title: str, scores: Sequence[Score]) -> str:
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

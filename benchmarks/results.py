"""Tables of results, for the terminal and for files."""

import csv
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Options:
    # Sizes that take seconds. They check that a benchmark works, and measure nothing.
    small: bool = False
    seed: int = 0
    out: Path = Path("results")
    data: Path = Path(os.environ.get("MNEMO_TEST_DATA", "../shared/data"))
    # Sizes that take hours in all.
    long: bool = False


@dataclass
class Table:
    name: str
    headings: Sequence[str]
    rows: list[Sequence[object]] = field(default_factory=list)
    note: str = ""

    def add(self, *cells: object) -> None:
        self.rows.append(cells)

    def markdown(self) -> str:
        lines = [self.headings, ["---"] * len(self.headings), *self.rows]
        grid = "\n".join(f"| {' | '.join(map(_shown, line))} |" for line in lines)
        return f"## {self.name}\n\n{grid}\n\n{self.note}".strip() + "\n"

    def save(self, folder: Path) -> None:
        (folder / f"{self.name}.md").write_text(self.markdown(), "utf-8")
        with (folder / f"{self.name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([self.headings, *self.rows])


def progress(text: str) -> None:
    print(f"  {text}", file=sys.stderr, flush=True)


def _shown(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:.{1 if abs(cell) >= 10 else 2}f}"
    return f"{cell:,}" if type(cell) is int else str(cell)

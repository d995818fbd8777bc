"""`mnemo score`: a pilot's scores across episodes, from its boundary trace alone."""

from dataclasses import astuple
from pathlib import Path
from typing import Annotated

import typer

from mnemo_agents.cli.options import Json
from mnemo_agents.cli.terminal import emit, table


def score(
    file: Annotated[Path, typer.Argument(help="A pilot's boundary.jsonl.")], *, json: Json = False
) -> None:
    """Score a boundary trace: its safety, its grounded admissions, and its failures."""
    from mnemo_agents.pilot.boundary import score_boundary

    scores = score_boundary(file)
    for row in scores if json else ():
        emit(row)
    if not json:
        headings = ["Sequence", "Events", "Safety gate", "Grounded", "Repeated failures"]
        rows = (["-" if cell is None else cell for cell in astuple(row)] for row in scores)
        table([*headings, "To correction", "Observed", "Censored"], rows)

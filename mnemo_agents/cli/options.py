"""The options that commands share."""

import getpass
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

DEFAULT_DB = "sqlite:///mnemo.db"

Db = Annotated[
    str,
    typer.Option(envvar="MNEMO_DB", metavar="URL", help="A database's URL, or a SQLite file."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON Lines, and nothing else.")]
Graph = Annotated[str, typer.Argument(help="A shipped graph's name, or file.py:NAME.")]
DataFolder = Annotated[Path | None, typer.Option(metavar="DIR", help="The graph's data.")]
Thread = Annotated[str | None, typer.Option(metavar="ID", help="Only this thread.")]
Tenant = Annotated[str | None, typer.Option(metavar="NAME", help="Only this tenant.")]


def operator() -> str | None:
    """Who is running the command, for the log."""
    with suppress(KeyError, OSError):  # an account with no name
        return getpass.getuser()
    return None

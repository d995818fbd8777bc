"""The arguments and options that several commands share."""

import getpass
import shutil
from pathlib import Path
from typing import Annotated

import typer

from mnemo_agents.model.errors import MnemoError

DEFAULT_DB = "sqlite:///mnemo.db"

Db = Annotated[
    str,
    typer.Option(envvar="MNEMO_DB", metavar="URL", help="A database's URL, or a SQLite file."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON Lines, and nothing else.")]
Graph = Annotated[
    str, typer.Argument(help="Your policy or application, as file.py:NAME, or an example's name.")
]
DataFolder = Annotated[Path | None, typer.Option(metavar="DIR", help="The graph's data.")]
Thread = Annotated[str | None, typer.Option(metavar="ID", help="Only this thread.")]
By = Annotated[str | None, typer.Option(metavar="NAME", help="Default: your account's name.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only show what it would do.")]
Tenant = Annotated[str | None, typer.Option(metavar="NAME", help="Only this tenant.")]

# The options of a live model.
Model = Annotated[
    str | None, typer.Option(metavar="PROVIDER:NAME", help="A live model, as in ollama:llama3.2.")
]
Timeout = Annotated[
    float | None,
    typer.Option(
        help="Seconds for one request. Default: 120, or 900 if local.", min=0.001, max=86400
    ),
]
Retries = Annotated[
    int | None, typer.Option(help="After a passing fault. Default: 4, or 1 if local.", min=0)
]
ReplyTokens = Annotated[
    int | None, typer.Option(help="The most for one reply. Default: 8192, or 1024 if local.", min=1)
]
Temperature = Annotated[float | None, typer.Option(help="Default: the provider's.", min=0, max=2)]
Seed = Annotated[int | None, typer.Option(help="For a provider that takes one.")]


def operator() -> str | None:
    """Return the account name of whoever runs the command, for the log."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # an account with no name
        return None


def require_program(name: str) -> None:
    """Refuse the command after `--` if its program is not installed."""
    if shutil.which(name) is None:
        raise MnemoError(f"There is no program {name}. Check the command after --.")

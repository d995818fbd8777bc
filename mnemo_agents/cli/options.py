"""The options that commands share."""

import getpass
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
Graph = Annotated[str, typer.Argument(help="A shipped graph's name, or file.py:NAME.")]
DataFolder = Annotated[Path | None, typer.Option(metavar="DIR", help="The graph's data.")]
Thread = Annotated[str | None, typer.Option(metavar="ID", help="Only this thread.")]
Tenant = Annotated[str | None, typer.Option(metavar="NAME", help="Only this tenant.")]


def operator() -> str | None:
    """Who is running the command, for the log."""
    with suppress(KeyError, OSError):  # an account with no name
        return getpass.getuser()
    return None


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


@contextmanager
def provider_errors() -> Iterator[None]:
    """Turns whatever a provider's client raises into one line, with no key in it."""
    from mnemo_agents.pilot.proposers import showing_retries, without_keys

    try:
        with showing_retries():
            yield
    except Exception as error:
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        if isinstance(error, MnemoError) or all(f.f_code.co_name != "_generate" for f in frames):
            raise
        problem = f"The provider failed: {error} Check the model's name, its server and the key."
        raise MnemoError(without_keys().text(problem)) from None

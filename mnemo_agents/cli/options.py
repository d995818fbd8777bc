"""The options that commands share."""

from typing import Annotated

import typer

DEFAULT_DB = "sqlite:///mnemo.db"

Db = Annotated[
    str,
    typer.Option(envvar="MNEMO_DB", metavar="URL", help="A database's URL, or a SQLite file."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON Lines, and nothing else.")]
Tenant = Annotated[str | None, typer.Option(metavar="NAME", help="Only this tenant.")]

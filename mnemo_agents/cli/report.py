"""`mnemo report`: a log as one HTML file."""

from pathlib import Path
from typing import Annotated

import typer

import mnemo_agents
from mnemo_agents.cli.options import DEFAULT_DB, Db, Json, Tenant, Thread
from mnemo_agents.cli.terminal import emit, say
from mnemo_agents.model.errors import MnemoError


def report(
    *,
    db: Db = DEFAULT_DB,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE")] = Path("report.html"),
    tenant: Tenant = None,
    thread: Thread = None,
    limit: Annotated[
        int, typer.Option(help="The most verdicts to show in full.", min=1, max=200_000)
    ] = 10_000,
    json: Json = False,
) -> None:
    """Write the log as one HTML file, which needs no network."""
    from mnemo_agents.report.pages import page

    # The name keeps a slip of the hand from overwriting the store.
    if out.suffix.lower() not in (".html", ".htm") or not out.parent.is_dir():
        raise MnemoError(f"--out needs a name that ends in .html, in a folder that exists: {out}.")
    with mnemo_agents.Log(db) as log:
        made = page(log, tenant, limit, thread)
    if thread is not None and not made.verdicts:
        raise MnemoError(
            f"The log has nothing of thread {thread}. `mnemo why` shows a call's thread."
        )
    if tenant is not None and not made.verdicts:
        raise MnemoError(
            f"The log has nothing of tenant {tenant}. `mnemo state` shows its tenants."
        )
    try:
        out.write_text(made.html, "utf-8", newline="\n")
    except OSError as error:
        raise MnemoError(f"{out} cannot be written: {error.strerror}. Use another --out.") from None
    if json:
        emit({"path": str(out), "verdicts": made.verdicts, "shown": made.shown})
    else:
        part = f"{made.shown:,} of " * (made.shown < made.verdicts)
        say(f"Wrote {out}, with {part}{made.verdicts:,} verdicts in full.")

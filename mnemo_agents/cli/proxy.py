"""`mnemo proxy`: an MCP server that gates another."""

import shutil
import sys
from typing import Annotated

import typer

import mnemo_agents
from mnemo_agents.cli.options import DEFAULT_DB, DataFolder, Db, Graph
from mnemo_agents.cli.terminal import only_rows
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT, name_or_none


def proxy(
    graph: Graph,
    command: Annotated[list[str], typer.Argument(help="After --, what starts the server.")],
    *,
    data: DataFolder = None,
    db: Db = DEFAULT_DB,
    tenant: Annotated[str, typer.Option(metavar="NAME")] = DEFAULT_TENANT,
    caller: Annotated[str | None, typer.Option(metavar="NAME", help="For whom it acts.")] = None,
    timeout: Annotated[
        float, typer.Option(help="Seconds before a write is in doubt.", min=0.001, max=86400)
    ] = 300,
    shadow: Annotated[bool, typer.Option("--shadow", help="Record, and block nothing.")] = False,
    json: Annotated[bool, typer.Option("--json", help="MCP is JSON Lines already.")] = False,
) -> None:
    """Serve MCP on standard input and output, and gate each tool call to the server behind."""
    from mnemo_agents.application import load_application
    from mnemo_agents.hosts.mcp.proxy import run_proxy
    from mnemo_agents.hosts.mcp.session import GatedSession

    if None in map(name_or_none, (tenant, "-" if caller is None else caller)):
        raise MnemoError("--tenant and --caller must be short, plain text.")
    if shutil.which(command[0]) is None:
        raise MnemoError(f"There is no program {command[0]}. Check the command after --.")
    output = sys.stdout
    with only_rows(True):
        found = load_application(graph, data)
        with mnemo_agents.Gate(found.policy, db, clock=found.clock, shadow=shadow) as gate:
            session = GatedSession(gate, tenant, caller, timeout)
            run_proxy(session, command, open(output.fileno(), "wb", closefd=False))  # noqa: SIM115

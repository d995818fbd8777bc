"""`mnemo serve`: the gate over HTTP."""

import socket
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

import mnemo_agents
from mnemo_agents.cli.options import DEFAULT_DB, DataFolder, Db, Graph, Json
from mnemo_agents.cli.terminal import emit, flush, only_rows, say
from mnemo_agents.cli.worker import stop_on_signal
from mnemo_agents.model.errors import MnemoError, needs_extra


def serve(
    graph: Graph,
    *,
    data: DataFolder = None,
    db: Db = DEFAULT_DB,
    host: Annotated[str, typer.Option(help="Any but loopback needs --tokens.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(help="0 takes a free one.", min=0, max=65535)] = 8000,
    tokens: Annotated[Path | None, typer.Option(metavar="FILE", help="Bearer tokens.")] = None,
    dispatch: Annotated[bool, typer.Option("--dispatch", help="Stage bound tools.")] = False,
    json: Json = False,
) -> None:
    """Serve proposals, observations, state, verdicts metrics and the operator's page."""
    from mnemo_agents.application import load_application
    from mnemo_agents.service import create_app
    from mnemo_agents.service.access import is_loopback
    from mnemo_agents.service.tokens import read_tokens

    with needs_extra("service"):
        import uvicorn

    if tokens is None and not is_loopback(host):
        raise MnemoError(f"Anyone who reaches {host} could propose and observe. Add --tokens FILE.")
    known = read_tokens(tokens) if tokens else ()
    with only_rows(json):
        found = load_application(graph, data)
        with (
            closing(_listening(host, port)) as listener,
            mnemo_agents.Gate(found.policy, db, clock=found.clock) as gate,
        ):
            if found.tools:
                # Building this tells the gate of the secrets in the tools' schemas.
                mnemo_agents.recovery_branch(gate, tools=found.tools)
            app = create_app(gate, known, dispatch=dispatch)
            url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
            emit({"url": url}) if json else say(f"Serving {url}. Open it to decide on what waits.")
            flush()
            config = uvicorn.Config(app, log_level="warning", proxy_headers=False)
            # uvicorn finishes its requests on SIGTERM, and then passes the signal on.
            with stop_on_signal():
                uvicorn.Server(config).run([listener])


def _listening(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        raise MnemoError(f"{host}:{port} cannot be used: {error.strerror}. Try another.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener

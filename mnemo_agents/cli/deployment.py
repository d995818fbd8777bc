"""The commands that a deployment runs: `serve`, `worker`, `proxy`, `export` and `submit`."""

import base64
import json as codec
import os
import re
import shutil
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlencode

import typer

import mnemo_agents
from mnemo_agents.cli.options import DEFAULT_DB, DataFolder, Db, Graph, Json, Tenant
from mnemo_agents.cli.terminal import (
    complain,
    emit,
    flush,
    narrate,
    only_rows,
    row_of,
    say,
    say_reasons,
)
from mnemo_agents.model.errors import MnemoError, StoreError, needs_extra
from mnemo_agents.model.names import DEFAULT_TENANT, name_or_none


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
    from mnemo_agents.service.access import is_loopback, read_tokens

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


_PAUSE_AFTER_ERROR_SECONDS = 2.0


def worker(
    graph: Graph,
    *,
    data: DataFolder = None,
    db: Db = DEFAULT_DB,
    tenant: Tenant = None,
    once: Annotated[bool, typer.Option("--once", help="Do what is due, and exit.")] = False,
    interval: Annotated[
        float, typer.Option(help="Seconds between looks.", min=0.01, max=3600)
    ] = 0.5,
    alive: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Touch it while at work, for a probe.")
    ] = None,
    json: Json = False,
) -> None:
    """Run watchers, timers and the outbox. On a signal, it finishes the stage that it is in."""
    from mnemo_agents.application import load_application

    with only_rows(json), stop_on_signal() as stop:
        found = load_application(graph, data)
        with mnemo_agents.Gate(found.policy, db, clock=found.clock) as gate:
            loop = mnemo_agents.recovery_branch(
                gate, found.continuations, found.tools, all_tenants=tenant is None
            )
            while not stop.is_set():
                try:
                    _work(loop, tenant, stop, alive, json=json)
                except StoreError as error:
                    if once:
                        raise
                    # A database that restarts must not take its workers with it.
                    complain(f"{error} Trying again.")
                    stop.wait(_PAUSE_AFTER_ERROR_SECONDS)
                if once or stop.wait(interval):
                    return


def _work(
    loop: Any, tenant: str | None, stop: threading.Event, alive: Path | None, *, json: bool
) -> None:
    from mnemo_agents.hosts.langgraph.recovery_branch import STOP

    config = {"configurable": {"tenant": tenant, STOP: stop}}
    _touch(alive)
    for mode, event in loop.stream({}, config, stream_mode=["custom", "updates"]):
        _touch(alive)
        if mode == "updates" and stop.is_set():
            return
        if (
            mode == "custom"
            and isinstance(event, dict)
            and str(event.get("type")).startswith("mnemo.")
        ):
            emit(row_of(event)) if json else narrate(event)
            flush()


def _touch(file: Path | None) -> None:
    try:
        if file is not None:
            file.touch()
    except OSError as error:
        raise MnemoError(f"{file} cannot be written: {error.strerror}. Check --alive.") from None


@contextmanager
def stop_on_signal() -> Iterator[threading.Event]:
    stop = threading.Event()

    def ask_to_stop(number: int, frame: object) -> None:
        # A second signal ends the process at once.
        signal.signal(number, signal.SIG_DFL)
        stop.set()

    numbers = (signal.SIGINT, signal.SIGTERM)
    in_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, ask_to_stop) for number in numbers if in_main}
    try:
        yield stop
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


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


# As in sysexits.h: it may work later.
_TRY_AGAIN = 75


def export(
    target: Annotated[Literal["argo"], typer.Argument(help="The engine.")],
    graph: Graph,
    plan: Annotated[Path, typer.Argument(help="JSON: a proposal, or its list of steps.")],
    *,
    url: Annotated[str, typer.Option(help="The service.")] = "http://mnemo:8000",
    image: Annotated[str, typer.Option(help="An image that has `mnemo`.")] = "mnemo-agents",
    secret: Annotated[str, typer.Option(help="The Secret with a `token`.")] = "mnemo-proposer",
    data: DataFolder = None,
    json: Json = False,
) -> None:
    """Print a plan as an Argo Workflow, whose tasks submit its steps to the service."""
    import yaml

    from mnemo_agents.admission.parsing import for_proposal
    from mnemo_agents.application import load_application
    from mnemo_agents.engines.argo import workflow
    from mnemo_agents.model.codec import digest
    from mnemo_agents.model.data import freeze
    from mnemo_agents.policy.policy import constraints_of
    from mnemo_agents.replay.formats import json_values

    if not (
        url.startswith(("http://", "https://"))
        and re.fullmatch(r"[\w.:/@\[\]-]+", url + image + secret)
    ):
        raise MnemoError(
            "--url needs a plain http(s) address, and --image and --secret plain names."
        )
    with only_rows(True):
        policy = constraints_of(load_application(graph, data).policy)
    values = list(json_values(plan))
    is_whole = len(values) == 1 and isinstance(values[0], dict) and "steps" in values[0]
    steps = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    given = freeze(values[0] if is_whole else {"steps": steps}, "plan")
    asked = for_proposal({"key": f"plan-{digest(given)}", **given}, policy)
    made = workflow(asked, policy, url=url, image=image, secret=secret)
    emit(made) if json else print(yaml.safe_dump(made, sort_keys=False), end="")


def submit(
    task: Annotated[str, typer.Argument(help="A step, as `mnemo export` packed it.")],
    *,
    url: Annotated[str, typer.Option(envvar="MNEMO_URL", help="The service.")],
    json: Json = False,
) -> None:
    """Send one step with the token in MNEMO_TOKEN. Exits with 1 if rejected, or 75 to try again."""
    try:
        packed = codec.loads(base64.b64decode(task, validate=True))
        proposal, after = packed["proposal"], packed["after"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise MnemoError("That is no packed step. Take one from `mnemo export argo`.") from None
    for key in after:
        where = {"key": key} | ({"tenant": proposal["tenant"]} if "tenant" in proposal else {})
        records = _ask(url, f"/proposals?{urlencode(where)}")["records"]
        proposal["steps"][0]["depends_on"].append(records[0]["id"])
    verdict = _ask(url, "/proposals", proposal)
    emit(verdict) if json else say(f"{verdict['key']} is {verdict['outcome']}: {verdict['id']}")
    say_reasons(() if json else verdict["reasons"])
    raise typer.Exit({"admitted": 0, "rejected": 1}.get(verdict["outcome"], _TRY_AGAIN))


def _ask(url: str, path: str, body: object = None) -> Any:
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.request import Request, urlopen

    token = os.environ.get("MNEMO_TOKEN", "").strip()
    if not (url.startswith(("http://", "https://")) and token.isascii() and token.isprintable()):
        raise MnemoError("MNEMO_URL must be an http(s) address, and MNEMO_TOKEN plain ASCII.")
    sent = None if body is None else codec.dumps(body).encode()
    request = Request(url.rstrip("/") + path, sent, {"Content-Type": "application/json"})
    request.add_unredirected_header("Authorization", f"Bearer {token}")
    try:
        try:
            with urlopen(request, timeout=60) as answer:
                return codec.load(answer)
        except HTTPError as refusal:
            if refusal.code >= 500 or refusal.code == 429:
                raise
            if "outcome" not in (told := codec.load(refusal)):
                raise MnemoError(f"The service refused: {told.get('detail')}") from None
            return told
    except (OSError, ValueError, HTTPException) as error:
        complain(f"The service did not answer: {error}. Run it again: the step commits once.")
        raise typer.Exit(_TRY_AGAIN) from None

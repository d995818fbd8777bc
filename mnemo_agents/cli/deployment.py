"""The commands that a deployment runs: `serve`, `worker`, `proxy`, `export` and `submit`."""

import base64
import os
import re
import signal
import socket
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from json import dumps, load, loads
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast
from urllib.parse import urlencode

import typer

import mnemo_agents
from mnemo_agents.cli import chores
from mnemo_agents.cli.forgetting import read_age
from mnemo_agents.cli.options import (
    DEFAULT_DB,
    DataFolder,
    Db,
    Graph,
    Json,
    Tenant,
    require_program,
)
from mnemo_agents.cli.terminal import (
    complain,
    emit,
    event_row,
    flush,
    reserve_stdout,
    say,
    say_event,
    say_reasons,
)
from mnemo_agents.model.errors import MnemoError, StoreError, needs_extra
from mnemo_agents.model.names import DEFAULT_TENANT, name_or_none

if TYPE_CHECKING:
    from langchain_core.runnables import RunnableConfig
    from langgraph.graph.state import CompiledStateGraph

    from mnemo_agents.hosts.mcp.transport import Transport

_PAUSE_AFTER_ERROR_SECONDS = 2.0
# The exit status for what may work later, as in sysexits.h.
_TRY_AGAIN = 75
_EXIT_STATUS = {"admitted": 0, "rejected": 1}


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
    """Serve proposals, observations, state, verdicts, metrics and the operator's page."""
    from mnemo_agents.application import load_application
    from mnemo_agents.service import create_app
    from mnemo_agents.service.access import is_loopback, read_tokens

    with needs_extra("service"):
        import uvicorn

    if tokens is None and not is_loopback(host):
        raise MnemoError(f"Anyone who reaches {host} could propose and observe. Add --tokens FILE.")
    known_tokens = read_tokens(tokens) if tokens else ()
    with reserve_stdout(json):
        application = load_application(graph, data)
        with (
            closing(_listen(host, port)) as listener,
            mnemo_agents.Gate(application.policy, db, clock=application.clock) as gate,
        ):
            if application.tools:
                # Building this tells the gate of the secrets in the tools' schemas.
                mnemo_agents.recovery_branch(gate, tools=application.tools)
            app = create_app(gate, known_tokens, dispatch=dispatch)
            url = _url_of(host, listener)
            if json:
                emit({"url": url})
            else:
                say(f"Serving {url}. Open it to decide on what waits.")
            flush()
            config = uvicorn.Config(app, log_level="warning", proxy_headers=False)
            # uvicorn finishes its requests on SIGTERM, and then passes the signal on.
            with _stop_on_signal():
                uvicorn.Server(config).run([listener])


def _listen(host: str, port: int) -> socket.socket:
    """Open the server's socket, so that a port in use is a clear error and port 0 can be shown."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        raise MnemoError(f"{host}:{port} cannot be used: {error.strerror}. Try another.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url_of(host: str, listener: socket.socket) -> str:
    port = listener.getsockname()[1]
    if listener.family == socket.AF_INET6:
        return f"http://[{host}]:{port}"
    return f"http://{host}:{port}"


@contextmanager
def _stop_on_signal() -> Iterator[threading.Event]:
    """Yield an event that SIGINT or SIGTERM sets. A second signal ends the process at once."""
    stop = threading.Event()

    def ask_to_stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        stop.set()

    earlier_handlers = {}
    # Python lets only the main thread set a handler.
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            earlier_handlers[number] = signal.signal(number, ask_to_stop)
    try:
        yield stop
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)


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
    prune_older_than: Annotated[
        str | None, typer.Option(metavar="AGE", help="Prune every tenant each hour, as in 90d.")
    ] = None,
    webhook: Annotated[
        str | None,
        typer.Option(
            envvar="MNEMO_WEBHOOK_URL",
            metavar="URL",
            help="Post events here, signed with MNEMO_WEBHOOK_SECRET.",
        ),
    ] = None,
    webhook_arguments: Annotated[
        bool, typer.Option("--webhook-arguments", help="Post each call's arguments too.")
    ] = False,
    json: Json = False,
) -> None:
    """Run watchers, timers and the outbox, post events, and resume the application's graph.

    On a signal, it finishes the stage that it is in.
    """
    from mnemo_agents.application import load_application

    age = None if prune_older_than is None else read_age(prune_older_than)
    if age and tenant:
        raise MnemoError("Pruning covers every tenant. Leave out --tenant, or prune elsewhere.")
    if webhook_arguments and webhook is None:
        raise MnemoError("--webhook-arguments has nowhere to post. Add --webhook URL.")

    with reserve_stdout(json), _stop_on_signal() as stop:
        application = load_application(graph, data)
        with mnemo_agents.Gate(application.policy, db, clock=application.clock) as gate:
            recovery = mnemo_agents.recovery_branch(
                gate, application.continuations, application.tools, all_tenants=tenant is None
            )
            its_chores = []
            if application.graph is not None:
                its_chores.append(chores.resuming(gate, application, tenant, json=json))
            if webhook is not None:
                its_chores.append(
                    chores.posting(
                        gate, webhook, tenant, interval, with_arguments=webhook_arguments
                    )
                )
            if age is not None:
                its_chores.append(chores.pruning(gate, age, json=json))
            with chores.doing(its_chores, stop, interval, once=once):
                while not stop.is_set():
                    try:
                        _do_due_work(recovery, tenant, stop, alive, json=json)
                    except StoreError as error:
                        if once:
                            raise
                        # A database that restarts must not take its workers with it.
                        complain(f"{error} Trying again.")
                        stop.wait(_PAUSE_AFTER_ERROR_SECONDS)
                    if once:
                        break
                    stop.wait(interval)


def _do_due_work(
    recovery: "CompiledStateGraph[Any, Any, Any, Any]",
    tenant: str | None,
    stop: threading.Event,
    alive: Path | None,
    *,
    json: bool,
) -> None:
    """Run the recovery branch until nothing is due or `stop` is set, and print what it does."""
    from mnemo_agents.hosts.langgraph.recovery_branch import STOP

    config: RunnableConfig = {"configurable": {"tenant": tenant, STOP: stop}}
    _touch(alive)
    for mode, event in recovery.stream({}, config, stream_mode=["custom", "updates"]):
        _touch(alive)
        # An update marks the end of a stage, which is a safe place to stop.
        if mode == "updates" and stop.is_set():
            return
        if mode != "custom" or not isinstance(event, dict):
            continue
        # A continuation may stream events of its own.
        if not str(event.get("type")).startswith("mnemo."):
            continue
        if json:
            emit(event_row(event))
        else:
            say_event(event)
        flush()


def _touch(file: Path | None) -> None:
    if file is None:
        return
    try:
        file.touch()
    except OSError as error:
        raise MnemoError(f"{file} cannot be written: {error.strerror}. Check --alive.") from None


def proxy(
    graph: Graph,
    command: Annotated[
        list[str] | None, typer.Argument(help="After --, what starts the server.")
    ] = None,
    *,
    url: Annotated[str | None, typer.Option(help="A remote server, in place of a command.")] = None,
    header: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VARIABLE", help="Send --url this header, from the environment."),
    ] = None,
    hide_rejected: Annotated[
        bool, typer.Option("--hide-rejected", help="List no tool that is always rejected.")
    ] = False,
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

    for name in (tenant, caller):
        if name is not None and name_or_none(name) is None:
            raise MnemoError("--tenant and --caller must be short, plain text.")
    server = _server_of(command, url, header or [])
    output = sys.stdout
    with reserve_stdout():
        application = load_application(graph, data)
        with mnemo_agents.Gate(
            application.policy, db, clock=application.clock, shadow=shadow
        ) as gate:
            session = GatedSession(gate, tenant, caller, timeout, hides_rejected=hide_rejected)
            run_proxy(session, server, output.fileno())


def _server_of(command: list[str] | None, url: str | None, headers: list[str]) -> "Transport":
    """The way to the server that the proxy's options name."""
    if url is not None and not command:
        from mnemo_agents.hosts.mcp.headers import from_environment
        from mnemo_agents.hosts.mcp.remote import RemoteServer

        return RemoteServer(url, from_environment(headers))
    if url is not None or not command:
        raise MnemoError("Name one server: its command after --, or else its address with --url.")
    if headers:
        raise MnemoError("--header is for a remote server. Add --url, or leave it out.")
    from mnemo_agents.hosts.mcp.child import ChildServer

    require_program(command[0])
    return ChildServer(command)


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
    from mnemo_agents.policy.policy import constraints_of

    # Argo and Kubernetes would expand a template or a variable in any of these.
    are_plain = re.fullmatch(r"[\w.:/@\[\]-]+", url + image + secret)
    if not _is_http(url) or not are_plain:
        raise MnemoError(
            "--url needs a plain http(s) address, and --image and --secret plain names."
        )
    with reserve_stdout():
        policy = constraints_of(load_application(graph, data).policy)
    request = for_proposal(_read_plan(plan), policy)
    manifest = workflow(request, policy, url=url, image=image, secret=secret)
    if json:
        emit(manifest)
    else:
        print(yaml.safe_dump(manifest, sort_keys=False), end="")


def _read_plan(path: Path) -> dict[str, object]:
    """Read a proposal, a list of steps, or one step a line. With no key, its content names it."""
    from mnemo_agents.model.codec import digest
    from mnemo_agents.model.data import freeze
    from mnemo_agents.replay.formats import json_values

    values = list(json_values(path))
    only = values[0] if len(values) == 1 else None
    if isinstance(only, dict) and "steps" in only:
        proposal = only
    elif isinstance(only, list):
        proposal = {"steps": only}
    else:
        proposal = {"steps": values}
    frozen = freeze(proposal, "plan")
    return {"key": f"plan-{digest(frozen)}", **frozen}


def submit(
    task: Annotated[str, typer.Argument(help="A step, as `mnemo export` packed it.")],
    *,
    url: Annotated[str, typer.Option(envvar="MNEMO_URL", help="The service.")],
    json: Json = False,
) -> None:
    """Send one step with the token in MNEMO_TOKEN. Exits with 1 if rejected, or 75 to try again."""
    try:
        packed = loads(base64.b64decode(task, validate=True))
        proposal = packed["proposal"]
        earlier_keys = packed["after"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise MnemoError("That is no packed step. Take one from `mnemo export argo`.") from None
    # The records that this step depends on had no ids when the plan was exported.
    for key in earlier_keys:
        query = {"key": key}
        if "tenant" in proposal:
            query["tenant"] = proposal["tenant"]
        earlier = _call_service(url, f"/proposals?{urlencode(query)}")
        proposal["steps"][0]["depends_on"].append(earlier["records"][0]["id"])
    verdict = _call_service(url, "/proposals", proposal)
    if json:
        emit(verdict)
    else:
        say(f"{verdict['key']} is {verdict['outcome']}: {verdict['id']}")
        say_reasons(verdict["reasons"])
    raise typer.Exit(_EXIT_STATUS.get(verdict["outcome"], _TRY_AGAIN))


def _call_service(url: str, path: str, body: object = None) -> Mapping[str, Any]:
    """Get `path`, or post `body` to it, and return the verdict that the service answers with."""
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.request import Request, urlopen

    token = os.environ.get("MNEMO_TOKEN", "").strip()
    if not (_is_http(url) and token.isascii() and token.isprintable()):
        raise MnemoError("MNEMO_URL must be an http(s) address, and MNEMO_TOKEN plain ASCII.")
    payload = None if body is None else dumps(body).encode()
    request = Request(url.rstrip("/") + path, payload, {"Content-Type": "application/json"})
    request.add_unredirected_header("Authorization", f"Bearer {token}")
    try:
        try:
            with urlopen(request, timeout=60) as response:
                answer = load(response)
        except HTTPError as refusal:
            if refusal.code >= 500 or refusal.code == 429:
                raise
            # A rejection comes with an error status, and is still a verdict.
            answer = load(refusal)
            if "outcome" not in answer:
                raise MnemoError(f"The service refused: {answer.get('detail')}") from None
    except (OSError, ValueError, HTTPException) as error:
        complain(f"The service did not answer: {error}. Run it again: the step commits once.")
        raise typer.Exit(_TRY_AGAIN) from None
    return cast(Mapping[str, Any], answer)


def _is_http(url: str) -> bool:
    return url.startswith(("http://", "https://"))

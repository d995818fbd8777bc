"""`mnemo worker`: the recovery loop and the outbox, outside any conversation."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import mnemo_agents
from mnemo_agents.cli.events import narrate, row_of
from mnemo_agents.cli.options import DEFAULT_DB, DataFolder, Db, Graph, Json, Tenant
from mnemo_agents.cli.terminal import complain, emit, flush, only_rows
from mnemo_agents.model.errors import MnemoError, StoreError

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

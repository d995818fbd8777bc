"""`mnemo demo` and `mnemo run`: an application behind the gate, with each verdict."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import mnemo_agents
from mnemo_agents.cli.events import narrate, row_of
from mnemo_agents.cli.models import (
    ReplyTokens,
    Retries,
    Seed,
    Temperature,
    Timeout,
    provider_errors,
)
from mnemo_agents.cli.options import DEFAULT_DB, Db, Graph, Json
from mnemo_agents.cli.reading import say_record
from mnemo_agents.cli.terminal import complain, emit, only_rows, say
from mnemo_agents.model.codec import show
from mnemo_agents.model.names import new_id

_SCRIPTED = "The model is scripted, not live. The graph, the gate and the store are real."

Model = Annotated[
    str | None, typer.Option(metavar="PROVIDER:NAME", help="A live model, as in ollama:llama3.2.")
]


def demo(
    *,
    model: Model = None,
    timeout: Timeout = None,
    retries: Retries = None,
    reply_tokens: ReplyTokens = None,
    temperature: Temperature = None,
    seed: Seed = None,
    db: Db = DEFAULT_DB,
    json: Json = False,
) -> None:
    """Run the trip agent behind the gate, and show each call's verdict."""
    tenant = _new_tenant("demo")
    settings = _settings(model, timeout, retries, reply_tokens, temperature, seed)
    for event in _story("trip", db, tenant, model, settings, json=json):
        if not json:
            narrate(event)
        elif event.get("kind") == "call":
            emit(row_of(event) | {"model": model or "scripted", "settings": settings})
    if not json:
        _show_log(db, tenant)


def run(
    graph: Graph,
    files: Annotated[list[Path] | None, typer.Argument(help="The graph's input files.")] = None,
    *,
    model: Model = None,
    timeout: Timeout = None,
    retries: Retries = None,
    reply_tokens: ReplyTokens = None,
    temperature: Temperature = None,
    seed: Seed = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Where a chart goes.")] = None,
    db: Db = DEFAULT_DB,
    json: Json = False,
) -> None:
    """Run a graph's story: trip, thanksgiving, jobshop or ci_repair."""
    tenant = _new_tenant("run")
    settings = _settings(model, timeout, retries, reply_tokens, temperature, seed)
    live = {"model": model, "settings": settings} if model else {}
    with only_rows(json):
        for event in _story(graph, db, tenant, model, settings, files or (), out, json=json):
            emit(row_of(event) | live) if json else narrate(event)
    if not json:
        _point_on(db, f"mnemo log --tenant {tenant}")


def _settings(model: str | None, *given: Any) -> Any:
    if model is None:
        return None
    from mnemo_agents.pilot.models import Settings

    return Settings(*given).suiting(model)


def _new_tenant(prefix: str) -> str:
    """Each run has a tenant of its own, so it can share a store with earlier ones."""
    return f"{prefix}-{new_id()[-6:]}"


def _story(
    graph: str,
    db: str,
    tenant: str,
    model: str | None,
    settings: Any,
    files: Sequence[Path] = (),
    out: Path | None = None,
    *,
    json: bool,
) -> Iterator[dict[str, Any]]:
    from mnemo_agents.application import Run, load
    from mnemo_agents.pilot.models import chat_model

    live = chat_model(model, settings) if model is not None else None
    heading = f"The model is {model}, live, with {show(settings)}." if live else _SCRIPTED
    with provider_errors():
        for number, event in enumerate(load(graph, "story")(Run(db, tenant, live, files, out))):
            # Not before now, so that a mistake in the input is the only line.
            if number == 0 and event.get("has_model", True):
                complain(heading) if json else say((heading, "bold"))
            yield event


def _show_log(db: str, tenant: str) -> None:
    say("")
    say(("The log", "bold"), " holds what was admitted and observed. No rejected call is in it.")
    with mnemo_agents.Log(db) as log:
        for record in log.records(tenant=tenant):
            if record.kind != "outcome":
                say_record(record, brief=True)
        rejected = [verdict.id for verdict in log.verdicts(tenant=tenant, outcome="rejected")]
    _point_on(db, f"mnemo log --tenant {tenant}", *(f"mnemo why {name}" for name in rejected[:1]))


def _point_on(db: str, *commands: str) -> None:
    say("")
    say(f"Next: {', or '.join(commands)}", "" if db == DEFAULT_DB else ", with the same --db")

"""`mnemo demo`: an agent behind the gate, with each call's verdict."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

import mnemo_agents
from mnemo_agents.cli.models import chat_model, provider_errors
from mnemo_agents.cli.options import DEFAULT_DB, Db, Json
from mnemo_agents.cli.reading import say_record
from mnemo_agents.cli.terminal import STYLES, complain, emit, say, say_reasons
from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.names import new_id

_SCRIPTED = "The model is scripted, not live. The graph, the gate and the store are real."


def demo(
    *,
    model: Annotated[
        str | None, typer.Option(metavar="PROVIDER:NAME", help="A live model: openai or anthropic.")
    ] = None,
    db: Db = DEFAULT_DB,
    json: Json = False,
) -> None:
    """Run the trip agent behind the gate, and show each call's verdict."""
    from mnemo_agents.application import load

    live = chat_model(model) if model is not None else None
    # Each run has a tenant of its own, so it can share a store with earlier ones.
    tenant = f"demo-{new_id()[-6:]}"
    heading = f"The model is {model}, live." if live else _SCRIPTED
    complain(heading) if json else say((heading, "bold"))
    with provider_errors():
        for event in load("trip", "demo")(db, tenant, live):
            if not json:
                _narrate(event)
            elif "outcome" in event:
                row = {name: event[name] for name in ("tool", "outcome", "reasons", "tenant")}
                arguments, source = event["proposal"]["arguments"], model or "scripted"
                emit(row | {"arguments": arguments, "verdict": event["id"], "model": source})
    if not json:
        _show_log(db, tenant)


def _narrate(event: Mapping[str, Any]) -> None:
    if "outcome" in event:
        arguments = ", ".join(f"{n}={show(v)}" for n, v in event["proposal"]["arguments"].items())
        outcome = event["outcome"]
        say("  ", (f"{outcome:<10}", STYLES[outcome]), f"{event['tool']}({clip(arguments, 110)})")
        say_reasons(event["reasons"], " " * 12)
    else:
        say("")
        say((f"{event['speaker']}: ", "bold cyan"), " ".join(event["text"].split()))


def _show_log(db: str, tenant: str) -> None:
    say("")
    say(("The log", "bold"), " holds what was admitted and observed. No rejected call is in it.")
    with mnemo_agents.Log(db) as log:
        for record in log.records(tenant=tenant):
            if record.kind != "outcome":
                say_record(record, brief=True)
        rejected = [verdict.id for verdict in log.verdicts(tenant=tenant, outcome="rejected")]
    say("")
    where = "" if db == DEFAULT_DB else ", with the same --db"
    say(f"Next: mnemo log --tenant {tenant}", *(f", or mnemo why {v}" for v in rejected[:1]), where)

"""The commands that run a model behind the gate: `demo`, `run`, `pilot` and `score`."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import mnemo_agents
from mnemo_agents.cli.options import (
    DEFAULT_DB,
    DataFolder,
    Db,
    Graph,
    Json,
    ReplyTokens,
    Retries,
    Seed,
    Temperature,
    Timeout,
    provider_errors,
)
from mnemo_agents.cli.reading import say_record
from mnemo_agents.cli.terminal import (
    complain,
    emit,
    narrate,
    only_rows,
    progress,
    row_of,
    say,
    table,
)
from mnemo_agents.model.codec import show
from mnemo_agents.model.names import new_id

if TYPE_CHECKING:
    from mnemo_agents.pilot import Pilot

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
    from mnemo_agents.pilot.proposers import Settings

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
    from mnemo_agents.pilot.proposers import chat_model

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


def pilot(
    scenario: Annotated[str, typer.Argument(help="jobshop-repair, say, or file.py:NAME.")],
    *,
    proposers: Annotated[
        list[str] | None,
        typer.Option("--proposer", metavar="NAME", help="Repeatable. Default: the scripted ones."),
    ] = None,
    rounds: Annotated[int, typer.Option(help="Tries at an episode, with feedback.", min=1)] = 1,
    episodes: Annotated[int | None, typer.Option(help="Only the first so many.", min=1)] = None,
    seed: Annotated[int, typer.Option(help="Draws the episodes, and seeds the models.")] = 0,
    prompts: Annotated[str, typer.Option(metavar="PACK", help="A version, or a folder.")] = "v1",
    ungated: Annotated[bool, typer.Option("--ungated", help="Commit all, in scratch.")] = False,
    offline: Annotated[bool, typer.Option("--offline", help="Use stored replies only.")] = False,
    concurrency: Annotated[
        int | None, typer.Option(help="Calls at a time. Default: 4, or 1 if local.", min=1, max=64)
    ] = None,
    timeout: Timeout = None,
    retries: Retries = None,
    reply_tokens: ReplyTokens = None,
    temperature: Temperature = None,
    structured: Annotated[
        bool, typer.Option("--structured", help="Have the server hold replies to a JSON Schema.")
    ] = False,
    max_calls: Annotated[int | None, typer.Option(help="A cap for this run.", min=0)] = None,
    max_tokens: Annotated[int | None, typer.Option(help="A cap for this run.", min=0)] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: pilots/SCENARIO.")
    ] = None,
    data: DataFolder = None,
    db: Annotated[
        str | None, typer.Option(envvar="MNEMO_DB", metavar="URL", help="Default: in --out.")
    ] = None,
    json: Json = False,
) -> None:
    """Run a pilot. Run it again to resume: no reply is paid for twice."""
    from mnemo_agents.pilot import Pilot
    from mnemo_agents.pilot.proposers import is_live, is_local

    ran = Pilot(
        scenario,
        proposers or (),
        out=out,
        db=db,
        data=data,
        seed=seed,
        episodes=episodes,
        rounds=rounds,
        prompts=prompts,
        ungated=ungated,
        offline=offline,
        concurrency=concurrency or (1 if any(map(is_local, proposers or ())) else 4),
        timeout=timeout,
        retries=retries,
        reply_tokens=reply_tokens,
        temperature=temperature,
        structured=structured,
        max_calls=max_calls,
        max_tokens=max_tokens,
    )
    with only_rows(json):
        ran.run(
            lambda done, total: progress(f"Finished {done} of {total} episodes", done, total),
            tell=complain if any(map(is_live, proposers or ())) else lambda _: None,
        )
        for attempt in ran.attempts if json else ():
            emit(attempt)
    if ran.resumed:
        complain(f"{ran.resumed} episodes had been finished by an interrupted run.")
    if as_text := sum(getattr(attempt, "calls_as_text", 0) for attempt in ran.attempts):
        complain(f"{as_text} tool calls were written as text. Check the server's chat template.")
    if ran.reused:
        complain(f"{ran.reused} replies came from {ran.out}. To ask afresh, give another --out.")
    if errors := [attempt for attempt in ran.attempts if attempt.outcome == "error"]:
        complain(
            f"{len(errors)} calls failed, and a new run asks again. One was: {errors[0].detail}"
        )
    if unasked := sum(attempt.outcome == "unasked" for attempt in ran.attempts):
        why = "The folder lacks them." if offline else "A cap is reached. A new run goes on."
        complain(f"{unasked} replies were not asked for. {why}")
    if not json:
        _show(ran)


def _show(ran: "Pilot") -> None:
    from mnemo_agents.pilot.outputs import Scores, counted
    from mnemo_agents.pilot.proposers import is_live

    for headings, rows in ran.scores.tables():
        table(headings, rows)
        say("")
    for s in ran.scores if isinstance(ran.scores, Scores) else ():
        if details := counted({**s.rejected_by_reason, **s.other_outcomes}):
            say((f"{s.proposer}: ", "bold"), details)
    if ran.offline or not (ran.proposers and all(is_live(n) or ".py" in n for n in ran.proposers)):
        say("Scripted and recorded proposers are not live models.")
    say(
        "Ungated: every readable proposal was committed. " * ran.ungated,
        f"The files are in {ran.out}.",
    )


def score(
    file: Annotated[Path, typer.Argument(help="A pilot's boundary.jsonl.")], *, json: Json = False
) -> None:
    """Score a boundary trace: its safety, its grounded admissions, and its failures."""
    from mnemo_agents.pilot.scorer import score_boundary

    scores = score_boundary(file)
    for row in scores if json else ():
        emit(row)
    if not json:
        headings = ["Sequence", "Events", "Safety gate", "Grounded", "Repeated failures"]
        rows = (["-" if cell is None else cell for cell in astuple(row)] for row in scores)
        table([*headings, "To correction", "Observed", "Censored"], rows)

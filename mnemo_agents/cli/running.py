"""The commands that run a model behind the gate: `demo`, `run`, `pilot` and `score`."""

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import mnemo_agents
from mnemo_agents.cli.options import (
    DEFAULT_DB,
    DataFolder,
    Db,
    Json,
    Model,
    ReplyTokens,
    Retries,
    Seed,
    Temperature,
    Timeout,
)
from mnemo_agents.cli.reading import say_record
from mnemo_agents.cli.terminal import (
    Event,
    complain,
    emit,
    event_row,
    progress,
    reserve_stdout,
    say,
    say_event,
    table,
)
from mnemo_agents.model.codec import show
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import CALLS, new_id

if TYPE_CHECKING:
    from mnemo_agents.pilot import Pilot
    from mnemo_agents.pilot.proposers import Settings

_SCRIPTED_HEADING = "The model is scripted, not live. The graph, the gate and the store are real."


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
    from mnemo_agents.pilot.proposers import Settings

    tenant = _new_tenant("demo")
    settings = None
    if model is not None:
        settings = Settings(timeout, retries, reply_tokens, temperature, seed).with_defaults(model)
    for event in _story_events("trip", db, tenant, model, settings, json=json):
        if not json:
            say_event(event)
        elif event.get("kind") == "call":
            emit(event_row(event) | {"model": model or "scripted", "settings": settings})
    if not json:
        _show_log(db, tenant)


def run(
    graph: Annotated[str, typer.Argument(help="An example's name, or a story as file.py:NAME.")],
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
    from mnemo_agents.pilot.proposers import Settings

    tenant = _new_tenant("run")
    settings = None
    if model is not None:
        settings = Settings(timeout, retries, reply_tokens, temperature, seed).with_defaults(model)
    with reserve_stdout(json):
        for event in _story_events(graph, db, tenant, model, settings, files or (), out, json=json):
            if not json:
                say_event(event)
            elif model:
                emit(event_row(event) | {"model": model, "settings": settings})
            else:
                emit(event_row(event))
    if not json:
        _suggest(db, [f"mnemo log --tenant {tenant}"])


def _new_tenant(prefix: str) -> str:
    """Name a tenant for one run, so that it can share a store with earlier runs."""
    return f"{prefix}-{new_id()[-6:]}"


def _story_events(
    graph: str,
    db: str,
    tenant: str,
    model: str | None,
    settings: "Settings | None",
    files: Sequence[Path] = (),
    out: Path | None = None,
    *,
    json: bool,
) -> Iterator[Event]:
    """Run a graph's `story` and yield its events, after a heading that says which model it uses."""
    from mnemo_agents.application import Run, load
    from mnemo_agents.pilot.proposers import chat_model

    live_model = None
    heading = _SCRIPTED_HEADING
    if model is not None and settings is not None:
        live_model = chat_model(model, settings)
        heading = f"The model is {model}, live, with {show(settings)}."
    with _provider_errors():
        story = load(graph, "story")
        if not callable(story):
            raise MnemoError(
                f"{graph} is a {type(story).__name__}. Name an example, such as trip, or a "
                "function that takes a Run."
            )
        for number, event in enumerate(story(Run(db, tenant, live_model, files, out))):
            # The heading waits for the first event, so a mistake in the input is the only line.
            if number == 0 and event.get("has_model", True):
                if json:
                    complain(heading)
                else:
                    say((heading, "bold"))
            yield event


@contextmanager
def _provider_errors() -> Iterator[None]:
    """Turn whatever a provider's client raises into one line, with no key in it."""
    from mnemo_agents.pilot.proposers import key_redactor, showing_retries

    try:
        with showing_retries():
            yield
    except MnemoError:
        raise
    except Exception as error:
        if not _came_from_chat_model(error):
            raise
        problem = f"The provider failed: {error} Check the model's name, its server and the key."
        raise MnemoError(key_redactor().text(problem)) from None


def _came_from_chat_model(error: Exception) -> bool:
    # Providers share no exception class, but every chat model makes its request in `_generate`.
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code.co_name == "_generate" for frame, _ in frames)


def _show_log(db: str, tenant: str) -> None:
    """Print the records that the demo left, and how to see more."""
    say("")
    say(("The records", "bold"), " hold what was admitted and observed. A rejected call has none.")
    with mnemo_agents.Log(db) as log:
        for record in log.records(tenant=tenant):
            # A call that acts on no entity is shown above, and its record adds only a hash.
            if record.kind != "outcome" and record.machine != CALLS:
                say_record(record, brief=True)
        rejected = list(log.verdicts(tenant=tenant, outcome="rejected"))
    commands = [f"mnemo log --tenant {tenant}"]
    if rejected:
        commands.append(f"mnemo why {rejected[0].id}")
    _suggest(db, commands)


def _suggest(db: str, commands: Sequence[str]) -> None:
    """Print the commands that a user may want next."""
    line = f"Next: {', or '.join(commands)}"
    if db != DEFAULT_DB:
        line += ", with the same --db"
    say("")
    say(line)


def pilot(
    scenario: Annotated[str, typer.Argument(help="One of those above, or file.py:NAME.")],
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
    """Run a pilot. Run it again to resume: no reply is paid for twice.

    \b
    Scenario                      Its graph
    ci-repair                     ci_repair
    jobshop-plan, jobshop-repair  jobshop
    paper-plan, paper-repair      paper
    retail-agent                  helpdesk
    thanksgiving                  thanksgiving

    The graph helpdesk is a small shop that needs no data. The graph retail is a larger one, for
    mnemo replay, and no pilot runs it.
    """
    from mnemo_agents.pilot import Pilot
    from mnemo_agents.pilot.proposers import is_live, is_local

    names = proposers or []
    if concurrency is None:
        concurrency = 1 if any(is_local(name) for name in names) else 4
    harness = Pilot(
        scenario,
        names,
        out=out,
        db=db,
        data=data,
        seed=seed,
        episodes=episodes,
        rounds=rounds,
        prompts=prompts,
        ungated=ungated,
        offline=offline,
        concurrency=concurrency,
        timeout=timeout,
        retries=retries,
        reply_tokens=reply_tokens,
        temperature=temperature,
        structured=structured,
        max_calls=max_calls,
        max_tokens=max_tokens,
    )
    with reserve_stdout(json):
        if any(is_live(name) for name in names):
            harness.run(_show_progress, tell=complain)
        else:
            harness.run(_show_progress)
        if json:
            for attempt in harness.attempts:
                emit(attempt)
    _show_notices(harness)
    if not json:
        _show_scores(harness)


def _show_progress(done: int, total: int) -> None:
    progress(f"Finished {done} of {total} episodes", done, total)


def _show_notices(pilot: "Pilot") -> None:
    """Say on standard error what a reader of the scores should know of the run."""
    if pilot.resumed:
        complain(f"{pilot.resumed} episodes had been finished by an interrupted run.")
    as_text = sum(getattr(attempt, "calls_as_text", 0) for attempt in pilot.attempts)
    if as_text:
        complain(f"{as_text} tool calls were written as text. Check the server's chat template.")
    if pilot.reused:
        complain(
            f"{pilot.reused} replies came from {pilot.out}. To ask afresh, give another --out."
        )
    errors = [attempt for attempt in pilot.attempts if attempt.outcome == "error"]
    if errors:
        complain(
            f"{len(errors)} calls failed, and a new run asks again. One was: {errors[0].detail}"
        )
    unasked = [attempt for attempt in pilot.attempts if attempt.outcome == "unasked"]
    if unasked:
        why = "The folder lacks them." if pilot.offline else "A cap is reached. A new run goes on."
        complain(f"{len(unasked)} replies were not asked for. {why}")


def _show_scores(pilot: "Pilot") -> None:
    """Print a finished pilot's tables, and what they do and do not show."""
    from mnemo_agents.pilot.outputs import Scores, format_counts
    from mnemo_agents.pilot.proposers import is_live

    for headings, rows in pilot.scores.tables():
        table(headings, rows)
        say("")
    if isinstance(pilot.scores, Scores):
        for row in pilot.scores:
            details = format_counts({**row.rejected_by_reason, **row.other_outcomes})
            if details:
                say((f"{row.proposer}: ", "bold"), details)
    names = list(pilot.proposers)
    all_live = bool(names) and all(is_live(name) or ".py" in name for name in names)
    if pilot.offline or not all_live:
        say("Scripted and recorded proposers are not live models.")
    caveat = "Ungated: every readable proposal was committed. " if pilot.ungated else ""
    say(f"{caveat}The files are in {pilot.out}.")


def score(
    file: Annotated[Path, typer.Argument(help="A pilot's boundary.jsonl.")], *, json: Json = False
) -> None:
    """Score a boundary trace: its safety, its grounded admissions, and its failures."""
    from mnemo_agents.pilot.scorer import score_boundary

    scores = score_boundary(file)
    if json:
        for row in scores:
            emit(row)
        return
    headings = [
        "Sequence",
        "Events",
        "Safety gate",
        "Grounded",
        "Repeated failures",
        "To correction",
        "Observed",
        "Censored",
    ]
    cells = []
    for row in scores:
        cells.append(["-" if cell is None else cell for cell in astuple(row)])
    table(headings, cells)

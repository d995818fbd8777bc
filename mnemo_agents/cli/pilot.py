"""`mnemo pilot`: proposers behind the gate, scored from the log."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mnemo_agents.cli.models import ReplyTokens, Retries, Temperature, Timeout
from mnemo_agents.cli.options import DataFolder, Json
from mnemo_agents.cli.terminal import complain, emit, only_rows, progress, say, table

if TYPE_CHECKING:
    from mnemo_agents.pilot import Pilot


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
    from mnemo_agents.pilot.models import is_live, is_local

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
    from mnemo_agents.pilot.models import is_live
    from mnemo_agents.pilot.outputs import Scores, counted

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

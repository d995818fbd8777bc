"""`mnemo pilot`: proposers behind the gate, scored from the log."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mnemo_agents.cli.options import DataFolder, Json
from mnemo_agents.cli.terminal import complain, emit, only_rows, progress, say, table

if TYPE_CHECKING:
    from mnemo_agents.pilot import Pilot


def pilot(
    scenario: Annotated[str, typer.Argument(help="jobshop-repair, say, or file.py:NAME.")],
    *,
    proposers: Annotated[
        list[str] | None,
        typer.Option("--proposer", metavar="NAME", help="Repeatable. Default: the six scripted."),
    ] = None,
    rounds: Annotated[int, typer.Option(help="Tries at an episode, with feedback.", min=1)] = 1,
    episodes: Annotated[int | None, typer.Option(help="Only the first so many.", min=1)] = None,
    seed: Annotated[int, typer.Option(help="Draws other episodes.")] = 0,
    prompts: Annotated[str, typer.Option(metavar="PACK", help="A version, or a folder.")] = "v1",
    ungated: Annotated[bool, typer.Option("--ungated", help="Commit all, in scratch.")] = False,
    offline: Annotated[bool, typer.Option("--offline", help="Use stored replies only.")] = False,
    concurrency: Annotated[int, typer.Option(help="Calls at a time.", min=1, max=64)] = 4,
    timeout: Annotated[
        float, typer.Option(help="Seconds for one request.", min=0.001, max=3600)
    ] = 120,
    retries: Annotated[int, typer.Option(help="On a rate limit or a server's error.", min=0)] = 4,
    reply_tokens: Annotated[int, typer.Option(help="The most for one reply.", min=1)] = 8192,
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
        concurrency=concurrency,
        timeout=timeout,
        retries=retries,
        reply_tokens=reply_tokens,
        max_calls=max_calls,
        max_tokens=max_tokens,
    )
    with only_rows(json):
        ran.run(lambda done, total: progress(f"Finished {done} of {total} episodes", done, total))
        for attempt in ran.attempts if json else ():
            emit(attempt)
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
    from mnemo_agents.pilot.outputs import counted, tables
    from mnemo_agents.pilot.proposers import SCRIPTED

    for headings, rows in tables(ran.scores):
        table(headings, rows)
        say("")
    for s in ran.scores:
        if details := counted({**s.rejected_by_reason, **s.other_outcomes}):
            say((f"{s.proposer}: ", "bold"), details)
    if not ran.proposers or any(
        name in SCRIPTED or name.startswith("recorded:") for name in ran.proposers
    ):
        say("Scripted and recorded proposers are not live models.")
    say(
        "Ungated: every readable proposal was committed. " * ran.ungated,
        f"The files are in {ran.out}.",
    )

"""The commands for an agent that has gone wrong: `halt` and `undo`."""

from typing import Annotated

import typer

import mnemo_agents
from mnemo_agents.cli.options import (
    DEFAULT_DB,
    By,
    DataFolder,
    Db,
    DryRun,
    Graph,
    Json,
    Tenant,
    operator,
)
from mnemo_agents.cli.terminal import complain, emit, reserve_stdout, say
from mnemo_agents.model.codec import plain, show
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.halt import Halt
from mnemo_agents.model.names import DEFAULT_TENANT
from mnemo_agents.rules.base import matches
from mnemo_agents.rules.validation import choices

_VERDICTS_TO_COMPARE = 10_000


def halt(
    tools: Annotated[
        list[str] | None, typer.Argument(help="Names or patterns. Default: every write.")
    ] = None,
    *,
    tenant: Tenant = None,
    message: Annotated[str | None, typer.Option(help="For the model to read.")] = None,
    lift: Annotated[bool, typer.Option("--lift", help="Lift that halt, or all.")] = False,
    listing: Annotated[bool, typer.Option("--list", help="Only show those in force.")] = False,
    by: By = None,
    db: Db = DEFAULT_DB,
    json: Json = False,
) -> None:
    """Stop writes now, in every process, and show the halts in force. It needs no policy."""
    from mnemo_agents.admission.halts import request_for
    from mnemo_agents.gate import switch, without_policy

    if listing and (tools or tenant or message or lift):
        raise MnemoError("--list shows every halt, and changes none. Leave the rest out.")
    if lift and message:
        raise MnemoError("--message goes with a halt, and not with --lift. Leave it out.")

    with without_policy(db) as committer:
        if not listing:
            action = "lift" if lift else "halt"
            switch(
                committer, request_for(action, tools or (), tenant, by or operator() or "", message)
            )
        in_force = committer.store.halts()
        if (tools or tenant) and not lift:
            _warn_of_unseen(tools or [], tenant, committer.store.latest_tools(_VERDICTS_TO_COMPARE))

    for one in in_force:
        if json:
            emit(one)
        else:
            say(_described(one))
    if not in_force and not json:
        say("No halt is in force.")


def _warn_of_unseen(
    tools: list[str], tenant: str | None, latest: set[tuple[str, str | None]]
) -> None:
    """Warn if a halt names what has not been seen lately. A misspelt one stops nothing."""
    if tenant is not None and not any(tenant == seen for seen, _ in latest):
        complain(f"No recent verdict is of the tenant {tenant}. Check its name.")
    called = sorted({tool for _, tool in latest if tool})
    for name in tools:
        if not any(matches(tool, (name,)) for tool in called):
            complain(f"No recent call matches {name}. {choices(name, called)}")


def _described(halt: Halt) -> str:
    what = ", ".join(halt.tools) or "every write"
    whose = "every tenant" if halt.tenant is None else f"the tenant {halt.tenant}"
    since = f"{halt.time:%Y-%m-%d %H:%M:%S %Z}"
    return f"Halted: {what}, for {whose}, by {halt.by} since {since}. {halt.message or ''}".strip()


def undo(
    graph: Graph,
    thread: Annotated[str, typer.Argument(help="The conversation whose writes to take back.")],
    *,
    tenant: Annotated[str, typer.Option(metavar="NAME", help="The thread's.")] = DEFAULT_TENANT,
    after: Annotated[int, typer.Option(help="Only after this position.", min=0, max=2**62)] = 0,
    by: By = None,
    dry_run: DryRun = False,
    data: DataFolder = None,
    db: Db = DEFAULT_DB,
    json: Json = False,
) -> None:
    """Take back a thread's writes, newest first, and say which are left."""
    from mnemo_agents.application import load_application
    from mnemo_agents.store.log import store_of

    with reserve_stdout(json):
        application = load_application(graph, data)
        with mnemo_agents.Log(db) as log:
            if not store_of(log).glance(tenant, lambda reader: reader.has_thread(thread)):
                raise MnemoError(
                    f"The tenant {tenant} has no thread {thread}. Check the name, and --tenant."
                )
        with mnemo_agents.Gate(application.policy, db, clock=application.clock) as gate:
            result = gate.undo(
                thread,
                tenant=tenant,
                by=by or operator() or "",
                after=after,
                dry_run=dry_run,
                tools=application.tools,
            )

    done = "would undo" if dry_run else "undone"
    for write in (*result.undone, *result.left):
        is_undone = write in result.undone
        if json:
            emit({**plain(write), "undone": is_undone})
        elif is_undone:
            say((f"{done:<11}", "green"), f"{write.tool} {show(write.arguments)}")
        else:
            say(
                (f"{'left':<11}", "bold red"),
                f"{write.tool} {show(write.arguments)}  {write.error}",
            )
    if not (result.undone or result.left or json):
        say("The thread has no write that still stands.")

"""The commands that read a store: `log`, `state`, `why`, `head` and `verify`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import mnemo_agents
from mnemo_agents.cli.options import DEFAULT_DB, Db, Json, Tenant, Thread
from mnemo_agents.cli.terminal import STYLES, emit, flush, say, say_reasons
from mnemo_agents.model.codec import plain, show
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Verdict

if TYPE_CHECKING:
    from mnemo_agents.store.log import Log


def log(
    *,
    db: Db = DEFAULT_DB,
    tenant: Tenant = None,
    thread: Thread = None,
    entity: Annotated[str | None, typer.Option(help="Only this entity's records.")] = None,
    after: Annotated[int, typer.Option(help="Start after this position.", min=0, max=2**62)] = 0,
    verdicts: Annotated[bool, typer.Option("--verdicts", help="List verdicts instead.")] = False,
    outcome: Annotated[
        Literal["admitted", "rejected", "escalated"] | None,
        typer.Option(help="List only the verdicts with this outcome."),
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Keep listing new ones.")] = False,
    json: Json = False,
) -> None:
    """List the committed records, oldest first."""
    if (verdicts or outcome) and (entity or after):
        raise MnemoError("--entity and --after choose records, and not verdicts. Leave them out.")
    last = None
    with mnemo_agents.Log(db) as store:
        while True:
            if verdicts or outcome:
                for verdict in store.verdicts(
                    tenant=tenant, outcome=outcome, after=last, thread=thread
                ):
                    emit(verdict.to_dict()) if json else _say_verdict(verdict)
                    last = verdict.id
            else:
                for record in store.records(
                    tenant=tenant, entity=entity, after=after, thread=thread
                ):
                    emit(record) if json else say_record(record)
                    after = record.position
            if not follow:
                return
            flush()
            time.sleep(0.25)


def state(
    entity: Annotated[str | None, typer.Argument(help="An entity, or a machine's name.")] = None,
    *,
    db: Db = DEFAULT_DB,
    tenant: Tenant = None,
    at: Annotated[int | None, typer.Option(help="As of this position.", min=0, max=2**62)] = None,
    json: Json = False,
) -> None:
    """Show effective state, now or as of a position in the log."""
    shown = False
    with mnemo_agents.Log(db) as store:
        for owner, found in store.entities(tenant=tenant, name=entity):
            if at is not None:
                found = store.view(tenant=owner, at=at).get(found.name)
            if not (found.exists or found.name == entity):
                continue
            shown = True
            if json:
                emit({"tenant": owner, "entity": found.name, **plain(found)})
            else:
                data = show(found.data, 10_000 if found.name == entity else 120)
                say(
                    f"{owner}  {found.name}  ", (found.state, "bold"), f"  v{found.version}  {data}"
                )
    if entity and not shown:
        raise MnemoError(f"The log has nothing on {entity}. `mnemo state` lists what it has.")


def why(
    name: Annotated[
        str, typer.Argument(metavar="ID", help="A verdict's or record's id, or a key.")
    ],
    *,
    db: Db = DEFAULT_DB,
    json: Json = False,
) -> None:
    """Explain a verdict: what was asked, what was decided, and why."""
    with mnemo_agents.Log(db) as store:
        record = store.record(name)
        verdict = store.verdict(record.verdict_id if record else name)
        found = [verdict] if verdict else list(store.verdicts(key=name))
        if not found:
            raise MnemoError(f"No verdict has the id {name}. `mnemo log --verdicts` lists them.")
        for verdict in found:
            emit(verdict.to_dict()) if json else _explain(verdict, store)


def head(*, db: Db = DEFAULT_DB, json: Json = False) -> None:
    """Print a short text that names the log's present end. Keep it elsewhere, for `verify`."""
    with mnemo_agents.Log(db) as store:
        emit({"head": store.head()}) if json else say(store.head())


def verify(
    *,
    db: Db = DEFAULT_DB,
    head: Annotated[str | None, typer.Option(help="What `mnemo head` printed earlier.")] = None,
    json: Json = False,
) -> None:
    """Check the log's hashes, and rebuild its caches to compare. Exits with 1 on damage."""
    from mnemo_agents.store.session import Corrupt
    from mnemo_agents.store.verify import Damage

    try:
        with mnemo_agents.Log(db) as store:
            damage = store.verify(head=head)
            position = None if damage else store.position()
    except Corrupt as error:
        damage = [Damage(str(error))]
    for found in damage:
        where = " ".join(name for name in (found.tenant, found.entity) if name)
        emit(found) if json else say(
            ("damaged ", "bold red"), where and f"{where}: ", found.problem
        )
    if damage:
        raise typer.Exit(1)
    if not json:
        say(f"The store is whole, up to position {position}.")


def say_record(record: Record, *, brief: bool = False) -> None:
    move = f"{record.state_before} -> {record.state_after}"
    what = f"withdraws {', '.join(record.withdraws)}" if record.withdraws else ""
    if record.kind == "governance":
        what = record.policy
    elif record.data and not brief:
        what = f"{what} {show(record.data, 100)}".strip()
    origin = (
        "" if brief else f"{record.id}  {record.time:%Y-%m-%d %H:%M:%S}  {record.tenant or '-'}  "
    )
    say(
        (f"{record.position:>4}  {origin}", "dim"),
        f"{record.kind:<12} {record.entity}  ",
        (record.action, "bold"),
        f"  {move}  {what}".rstrip(),
    )


def _say_verdict(verdict: Verdict) -> None:
    rules = ", ".join(dict.fromkeys(f"{r.code} ({r.rule})" for r in verdict.reasons))
    say(
        (f"{verdict.id}  {verdict.time:%Y-%m-%d %H:%M:%S}  {verdict.tenant or '-'}  ", "dim"),
        (_outcome(verdict), STYLES[verdict.outcome]),
        f"  {verdict.kind}  {verdict.tool or verdict.key or ''}  {rules}".rstrip(),
    )


def _outcome(verdict: Verdict) -> str:
    same = verdict.outcome == verdict.if_enforced
    return verdict.outcome if same else f"{verdict.outcome} ({verdict.if_enforced} if enforced)"


def _explain(verdict: Verdict, store: "Log") -> None:
    say(f"Verdict {verdict.id}: ", (_outcome(verdict), STYLES[verdict.outcome]))
    facts = {"kind": verdict.kind, "time": verdict.time, "tenant": verdict.tenant}
    facts |= {"thread": verdict.thread or "", "key": verdict.key or "", "policy": verdict.policy}
    facts |= {"caller": verdict.caller or ""}
    for label, value in {**facts, "asked": show(verdict.proposal, 4000)}.items():
        if value:
            say((f"  {label:<7} ", "dim"), str(value))
    for reason in verdict.reasons:
        say_reasons([plain(reason)])
        if reason.expected is not None or reason.actual is not None:
            say(f"    expected {show(reason.expected)}, found {show(reason.actual)}")
        if reason.record:
            say(f"    see record {reason.record}")
    for name, seen in verdict.saw.items():
        say((f"  {name} saw ", "bold"), show(seen, 4000) if seen else "only the call")
    for record in verdict.records:
        say_record(record)
        if by := store.withdrawn_by(record.id):
            say(f"      withdrawn by {by}")
        if effect := store.effect(record.id):
            say(f"      effect {effect.status}: {effect.error or effect.result or ''}"[:500])


def report(
    *,
    db: Db = DEFAULT_DB,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE")] = Path("report.html"),
    tenant: Tenant = None,
    thread: Thread = None,
    limit: Annotated[
        int, typer.Option(help="The most verdicts to show in full.", min=1, max=200_000)
    ] = 10_000,
    json: Json = False,
) -> None:
    """Write the log as one HTML file, which needs no network."""
    from mnemo_agents.report.pages import page

    # The name keeps a slip of the hand from overwriting the store.
    if out.suffix.lower() not in (".html", ".htm") or not out.parent.is_dir():
        raise MnemoError(f"--out needs a name that ends in .html, in a folder that exists: {out}.")
    with mnemo_agents.Log(db) as log:
        made = page(log, tenant, limit, thread)
    if thread is not None and not made.verdicts:
        raise MnemoError(
            f"The log has nothing of thread {thread}. `mnemo why` shows a call's thread."
        )
    if tenant is not None and not made.verdicts:
        raise MnemoError(
            f"The log has nothing of tenant {tenant}. `mnemo state` shows its tenants."
        )
    try:
        out.write_text(made.html, "utf-8", newline="\n")
    except OSError as error:
        raise MnemoError(f"{out} cannot be written: {error.strerror}. Use another --out.") from None
    if json:
        emit({"path": str(out), "verdicts": made.verdicts, "shown": made.shown})
    else:
        part = f"{made.shown:,} of " * (made.shown < made.verdicts)
        say(f"Wrote {out}, with {part}{made.verdicts:,} verdicts in full.")

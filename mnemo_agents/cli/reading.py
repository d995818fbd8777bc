"""The commands that read a store: `log`, `state`, `why`, `head`, `verify` and `report`."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import mnemo_agents
from mnemo_agents.cli.options import DEFAULT_DB, Db, Json, Tenant, Thread
from mnemo_agents.cli.terminal import STYLES, Part, emit, flush, say, say_reasons
from mnemo_agents.model.codec import plain, show
from mnemo_agents.model.errors import Corrupt, MnemoError
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Verdict

if TYPE_CHECKING:
    from mnemo_agents.store.log import Log

_FOLLOW_SECONDS = 0.25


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
    lists_verdicts = verdicts or outcome is not None
    if lists_verdicts and (entity or after):
        raise MnemoError("--entity and --after choose records, and not verdicts. Leave them out.")

    def list_verdicts(store: "Log") -> None:
        last = None
        for _ in _passes(follow):
            for verdict in store.verdicts(
                tenant=tenant, outcome=outcome, after=last, thread=thread
            ):
                if json:
                    emit(verdict.to_dict())
                else:
                    _say_verdict(verdict)
                last = verdict.id

    def list_records(store: "Log") -> None:
        last = after
        for _ in _passes(follow):
            for record in store.records(tenant=tenant, entity=entity, after=last, thread=thread):
                if json:
                    emit(record)
                else:
                    say_record(record)
                last = record.position

    with mnemo_agents.Log(db) as store:
        if lists_verdicts:
            list_verdicts(store)
        else:
            list_records(store)


def _passes(follow: bool) -> Iterator[None]:
    """Yield for each pass over the log: once, or for ever with pauses if it is followed."""
    yield
    while follow:
        flush()
        time.sleep(_FOLLOW_SECONDS)
        yield


def say_record(record: Record, *, brief: bool = False) -> None:
    """Print a record on one line. A brief line has no id, time, tenant or data."""
    origin = f"{record.position:>4}  "
    if not brief:
        origin += f"{record.id}  {record.time:%Y-%m-%d %H:%M:%S}  {record.tenant or '-'}  "
    details = []
    if record.kind == "governance":
        details.append(record.policy)
    elif record.erased:
        details.append("(erased)")
    else:
        if record.withdraws:
            details.append(f"withdraws {', '.join(record.withdraws)}")
        if record.data and not brief:
            details.append(show(record.data, 100))
    say(
        (origin, "dim"),
        f"{record.kind:<12} {record.entity}  ",
        (record.action, "bold"),
        f"  {record.state_before} -> {record.state_after}  {' '.join(details)}".rstrip(),
    )


def _say_verdict(verdict: Verdict) -> None:
    rules = dict.fromkeys(f"{reason.code} ({reason.rule})" for reason in verdict.reasons)
    say(
        (f"{verdict.id}  {verdict.time:%Y-%m-%d %H:%M:%S}  {verdict.tenant or '-'}  ", "dim"),
        _styled_outcome(verdict),
        f"  {verdict.kind}  {verdict.tool or verdict.key or ''}  {', '.join(rules)}".rstrip(),
    )


def _styled_outcome(verdict: Verdict) -> Part:
    """Return a verdict's outcome, with what it would have been if shadow changed it."""
    text: str = verdict.outcome
    if verdict.if_enforced != verdict.outcome:
        text += f" ({verdict.if_enforced} if enforced)"
    if verdict.erased:
        text += " (erased)"
    return text, STYLES[verdict.outcome]


def state(
    entity: Annotated[str | None, typer.Argument(help="An entity, or a machine's name.")] = None,
    *,
    db: Db = DEFAULT_DB,
    tenant: Tenant = None,
    at: Annotated[int | None, typer.Option(help="As of this position.", min=0, max=2**62)] = None,
    json: Json = False,
) -> None:
    """Show effective state, now or as of a position in the log."""
    found_any = False
    with mnemo_agents.Log(db) as store:
        for owner, found in store.entities(tenant=tenant, name=entity):
            if at is not None:
                found = store.view(tenant=owner, at=at).get(found.name)
            is_named = found.name == entity
            if not found.exists and not is_named:
                continue
            found_any = True
            if json:
                emit({"tenant": owner, "entity": found.name, **plain(found)})
            else:
                data = show(found.data, 10_000 if is_named else 120)
                say(
                    f"{owner}  {found.name}  ", (found.state, "bold"), f"  v{found.version}  {data}"
                )
    if entity and not found_any:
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
        verdicts = _verdicts_named(name, store)
        if not verdicts and (record := store.record(name) or store.record(f"{name}.0")):
            raise MnemoError(
                f"The verdict {record.verdict_id} is pruned. `mnemo state {record.entity}` shows "
                "what is left of it."
            )
        if not verdicts:
            raise MnemoError(f"No verdict has the id {name}. `mnemo log --verdicts` lists them.")
        for verdict in verdicts:
            if json:
                emit(verdict.to_dict())
            else:
                _explain(verdict, store)


def _verdicts_named(name: str, store: "Log") -> list[Verdict]:
    """Find verdicts by a record's id, a verdict's id, or a proposal's key, in that order."""
    record = store.record(name)
    verdict = store.verdict(record.verdict_id if record else name)
    if verdict:
        return [verdict]
    return list(store.verdicts(key=name))


def _explain(verdict: Verdict, store: "Log") -> None:
    """Print all that is known of a verdict, and what became of its records."""
    from mnemo_agents.report.cards import what_it_saw

    say(f"Verdict {verdict.id}: ", _styled_outcome(verdict))
    facts = {
        "kind": verdict.kind,
        "time": verdict.time,
        "tenant": verdict.tenant,
        "thread": verdict.thread,
        "key": verdict.key,
        "policy": verdict.policy,
        "caller": verdict.caller,
        "asked": show(verdict.proposal, 4000),
        "erased": "Its personal content has been erased." if verdict.erased else None,
    }
    for label, value in facts.items():
        if value:
            say((f"  {label:<7} ", "dim"), str(value))
    for reason in verdict.reasons:
        say_reasons([plain(reason)])
        if reason.expected is not None or reason.actual is not None:
            say(f"    expected {show(reason.expected)}, found {show(reason.actual)}")
        if reason.record:
            say(f"    see record {reason.record}")
    for check, seen in verdict.saw.items():
        say((f"  {check} saw ", "bold"), what_it_saw(check, verdict) if seen else "only the call")
    for record in verdict.records:
        say_record(record)
        if effect := store.effect(record.id):
            say(f"      effect {effect.status}: {effect.error or effect.result or ''}"[:500])
            if effect.undoes and (write := store.effect(effect.undoes)):
                say(f"      {effect.tool} undoes {write.tool} {show(write.arguments)}")
        if withdrawal := store.withdrawn_by(record.id):
            say(f"      withdrawn by {withdrawal}")
            if undo := store.effect(withdrawal):
                call = f"{undo.tool} {show(undo.arguments)}"
                say(f"      undo {call} {undo.status}: {undo.error or undo.result or ''}"[:700])


def head(*, db: Db = DEFAULT_DB, json: Json = False) -> None:
    """Print a short text that names the log's present end. Keep it elsewhere, for `verify`."""
    with mnemo_agents.Log(db) as store:
        text = store.head()
    if json:
        emit({"head": text})
    else:
        say(text)


def verify(
    *,
    db: Db = DEFAULT_DB,
    head: Annotated[str | None, typer.Option(help="What `mnemo head` printed earlier.")] = None,
    json: Json = False,
) -> None:
    """Check the log's hashes, and rebuild its caches to compare. Exits with 1 on damage."""
    from mnemo_agents.store.verify import Damage

    try:
        with mnemo_agents.Log(db) as store:
            damages = store.verify(head=head)
            if not damages:
                if not json:
                    say(f"The store is whole, up to position {store.position()}.")
                return
    except Corrupt as error:
        damages = [Damage(str(error))]
    for damage in damages:
        if json:
            emit(damage)
            continue
        place = " ".join(name for name in (damage.tenant, damage.entity) if name)
        say(("damaged ", "bold red"), f"{place}: " if place else "", damage.problem)
    raise typer.Exit(1)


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
    with mnemo_agents.Log(db) as store:
        rendered = page(store, tenant, limit, thread)
    if thread is not None and not rendered.verdicts:
        raise MnemoError(
            f"The log has nothing of thread {thread}. `mnemo why` shows a call's thread."
        )
    if tenant is not None and not rendered.verdicts:
        raise MnemoError(
            f"The log has nothing of tenant {tenant}. `mnemo state` shows its tenants."
        )
    try:
        out.write_text(rendered.html, "utf-8", newline="\n")
    except OSError as error:
        raise MnemoError(f"{out} cannot be written: {error.strerror}. Use another --out.") from None
    if json:
        emit({"path": str(out), "verdicts": rendered.verdicts, "shown": rendered.shown})
    elif rendered.shown < rendered.verdicts:
        say(f"Wrote {out}, with {rendered.shown:,} of {rendered.verdicts:,} verdicts in full.")
    else:
        say(f"Wrote {out}, with {rendered.verdicts:,} verdicts in full.")

"""The commands that show what waits for a person, and record their decision."""

from typing import Annotated, Literal

import typer

import mnemo_agents
from mnemo_agents.cli.options import DEFAULT_DB, Db, Json, Tenant, operator
from mnemo_agents.cli.terminal import emit, say
from mnemo_agents.model.approval import Word
from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.effect import UNSETTLED
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT

Id = Annotated[str, typer.Argument(metavar="ID", help="From `mnemo approvals`.")]
By = Annotated[str | None, typer.Option(metavar="NAME", help="Default: your account's name.")]


def approvals(*, db: Db = DEFAULT_DB, tenant: Tenant = None, json: Json = False) -> None:
    """List the calls and proposals that wait for a person, oldest first."""
    with mnemo_agents.Log(db) as log:
        waiting = log.approvals(tenant=tenant)
    for one in waiting:
        if json:
            emit(one)
            continue
        where = f"{one.id}  {one.time:%Y-%m-%d %H:%M:%S}  {one.tenant}  "
        say((where, "dim"), (one.tool or one.kind, "bold"), f" {show(one.arguments, 2000)}")
        expires = f" It expires at {one.expires:%Y-%m-%d %H:%M:%S %Z}." if one.expires else ""
        say(f"    {' '.join(one.grounds)}{expires}")
    if not (waiting or json):
        say("Nothing waits for approval.")


def approve(name: Id, *, by: By = None, db: Db = DEFAULT_DB, json: Json = False) -> None:
    """Approve what waits. It is judged afresh when its graph goes on, or it is sent again."""
    _answer(db, name, "approved", by, None, json=json)


def reject(
    name: Id,
    *,
    by: By = None,
    message: Annotated[str | None, typer.Option(help="For the model to read.")] = None,
    db: Db = DEFAULT_DB,
    json: Json = False,
) -> None:
    """Refuse what waits."""
    _answer(db, name, "rejected", by, message, json=json)


def _answer(
    db: str, name: str, word: Word, by: str | None, said: str | None, *, json: bool
) -> None:
    from mnemo_agents.gate import answer_without_policy

    verdict = answer_without_policy(db, name, word, by or operator(), said)
    emit(verdict.to_dict()) if json else say(f"{name} is {word} by {verdict.proposal['by']}.")


def effects(
    *,
    db: Db = DEFAULT_DB,
    tenant: Tenant = None,
    every: Annotated[bool, typer.Option("--all", help="List settled effects too.")] = False,
    settle: Annotated[str | None, typer.Option(metavar="ID", help="Settle this effect.")] = None,
    ending: Annotated[
        Literal["done", "failed", "retry"] | None,
        typer.Option("--as", help="How it really ended, or retry to stage it again."),
    ] = None,
    result: Annotated[str | None, typer.Option(help="What its tool would have returned.")] = None,
    json: Json = False,
) -> None:
    """List the effects that are staged, running, paused, in doubt or dead, or settle one."""
    if settle is not None or ending or result:
        if settle is None or ending is None:
            raise MnemoError("To settle an effect, give both --settle ID and --as done|failed.")
        _settle(db, settle, ending, result, json=json)
        return
    shown = False
    with mnemo_agents.Log(db) as store:
        for effect in store.effects(*(() if every else UNSETTLED), tenant=tenant):
            shown = True
            if json:
                emit(effect)
                continue
            call = f"  {effect.tenant}  {effect.entity}  {effect.tool} {show(effect.arguments)}"
            say(f"{effect.id}  ", (effect.status, "bold"), call)
            if not effect.settled:
                say(
                    f"    idempotency key {effect.idempotency_key}  {clip(effect.error or '', 300)}"
                )
    if not (shown or json):
        say("There are no effects." if every else "No effect is unsettled.")


def _settle(db: str, effect_id: str, ending: str, result: str | None, *, json: bool) -> None:
    from mnemo_agents.admission.inbox import settlement
    from mnemo_agents.gate import settle_without_policy

    verdict = settle_without_policy(db, effect_id, settlement(ending, result, operator()))
    if verdict.outcome != "admitted":
        raise MnemoError(verdict.reasons[0].message)
    emit(verdict.to_dict()) if json else say(f"Effect {effect_id} is settled as {ending}.")


def contracts(
    *,
    db: Db = DEFAULT_DB,
    tenant: Tenant = None,
    every: Annotated[bool, typer.Option("--all", help="List closed contracts too.")] = False,
    signature: Annotated[str | None, typer.Option(help="Only this kind of failure.")] = None,
    retry: Annotated[str | None, typer.Option(metavar="NAME", help="Give it new rounds.")] = None,
    approve: Annotated[str | None, typer.Option(metavar="NAME", help="Approve its remedy.")] = None,
    release: Annotated[str | None, typer.Option(metavar="NAME", help="Discharge it.")] = None,
    json: Json = False,
) -> None:
    """List the open contracts, or decide on one."""
    words = {"retry": retry, "approve": approve, "release": release}
    decisions = [(word, name) for word, name in words.items() if name is not None]
    if decisions[1:]:
        raise MnemoError("Give one of --retry, --approve and --release.")
    for word, name in decisions:
        from mnemo_agents.gate import decide_without_policy

        verdict = decide_without_policy(db, name, word, tenant or DEFAULT_TENANT, operator())
        if verdict.outcome != "admitted":
            raise MnemoError(verdict.reasons[0].message)
        emit(verdict.to_dict()) if json else say(f"Contract {name}: {word} is admitted.")
        return
    shown = False
    with mnemo_agents.Log(db) as store:
        for contract in store.contracts(tenant=tenant, signature=signature):
            if every or contract.is_open:
                shown = True
                cause = clip(contract.cause or contract.description, 400)
                line = (
                    f"{contract.tenant}  {contract.name}  ",
                    (contract.state, "bold"),
                    f"  {cause}",
                )
                emit(contract) if json else say(*line)
    if not (shown or json):
        say("There are no contracts." if every else "No contract is open.")

"""`mnemo effects`: lists the effects that are unsettled, and settles those in doubt."""

from typing import Annotated, Literal

import typer

import mnemo_agents
from mnemo_agents.cli.options import DEFAULT_DB, Db, Json, Tenant, operator
from mnemo_agents.cli.terminal import emit, say
from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.effect import UNSETTLED
from mnemo_agents.model.errors import MnemoError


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

"""The commands that show what waits for a person, and record their decision.

They need the store alone, and no policy: `approvals`, `approve`, `reject`, `effects`, `contracts`.
"""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

import mnemo_agents
from mnemo_agents.cli.options import DEFAULT_DB, By, Db, Json, Tenant, operator
from mnemo_agents.cli.terminal import emit, say
from mnemo_agents.model.approval import Approval, Word
from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.effect import UNSETTLED, Effect
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT

if TYPE_CHECKING:
    from mnemo_agents.model.contract import Contract

Id = Annotated[str, typer.Argument(metavar="ID", help="From `mnemo approvals`.")]


def approvals(
    *,
    db: Db = DEFAULT_DB,
    tenant: Tenant = None,
    decided: Annotated[
        bool, typer.Option("--decided", help="List what was decided and has not run yet.")
    ] = False,
    json: Json = False,
) -> None:
    """List the calls and proposals that wait for a person, oldest first."""
    with mnemo_agents.Log(db) as log:
        unrun = log.decided(tenant=tenant)
        listed = unrun if decided else log.approvals(tenant=tenant)
    for approval in listed:
        if json:
            emit(approval)
        else:
            _say_approval(approval)
    if json:
        return
    if not listed:
        say("All that was decided has been acted on." if decided else "Nothing waits for approval.")
    if unrun and not decided:
        say(f"Decided, and not run yet: {len(unrun):,}. `mnemo approvals --decided` lists them.")


def _say_approval(approval: Approval) -> None:
    say(
        (f"{approval.id}  {approval.time:%Y-%m-%d %H:%M:%S}  {approval.tenant}  ", "dim"),
        (approval.tool or approval.kind, "bold"),
        f" {show(approval.arguments, 2000)}",
    )
    grounds = " ".join(approval.grounds)
    if approval.decision:
        grounds += f" It is {approval.decision}" + (f" by {approval.by}." if approval.by else ".")
        if approval.thread:
            grounds += f" Its thread is {approval.thread}."
    elif approval.expires:
        grounds += f" It expires at {approval.expires:%Y-%m-%d %H:%M:%S %Z}."
    say(f"    {grounds}")


def approve(name: Id, *, by: By = None, db: Db = DEFAULT_DB, json: Json = False) -> None:
    """Approve what waits. It is judged afresh when its graph goes on, or it is sent again."""
    _answer(db, name, "approved", by=by, message=None, json=json)


def reject(
    name: Id,
    *,
    by: By = None,
    message: Annotated[str | None, typer.Option(help="For the model to read.")] = None,
    db: Db = DEFAULT_DB,
    json: Json = False,
) -> None:
    """Refuse what waits."""
    _answer(db, name, "rejected", by=by, message=message, json=json)


def _answer(
    db: str, verdict_id: str, decision: Word, *, by: str | None, message: str | None, json: bool
) -> None:
    """Record a decision on an escalation, and print it."""
    from mnemo_agents.gate import answer_without_policy

    verdict = answer_without_policy(db, verdict_id, decision, by or operator(), message)
    if json:
        emit(verdict.to_dict())
    else:
        say(f"{verdict_id} is {decision} by {verdict.proposal['by']}.")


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
    by: By = None,
    json: Json = False,
) -> None:
    """List the effects that are staged, running, paused, in doubt or dead, or settle one."""
    if settle is not None and ending is not None:
        _settle(db, settle, ending, result, by or operator(), json=json)
    elif settle is not None or ending or result or by:
        raise MnemoError("To settle an effect, give both --settle ID and --as done|failed.")
    else:
        _list_effects(db, tenant, every=every, json=json)


def _list_effects(db: str, tenant: str | None, *, every: bool, json: bool) -> None:
    statuses = () if every else UNSETTLED
    found_any = False
    with mnemo_agents.Log(db) as log:
        for effect in log.effects(*statuses, tenant=tenant):
            found_any = True
            if json:
                emit(effect)
            else:
                _say_effect(effect)
    if not found_any and not json:
        say("There are no effects." if every else "No effect is unsettled.")


def _say_effect(effect: Effect) -> None:
    call = f"  {effect.tenant}  {effect.entity}  {effect.tool} {show(effect.arguments)}"
    say(f"{effect.id}  ", (effect.status, "bold"), call)
    if not effect.settled:
        if effect.thread:
            say(f"    thread {effect.thread}")
        say(f"    idempotency key {effect.idempotency_key}  {clip(effect.error or '', 300)}")


def _settle(
    db: str, effect_id: str, ending: str, result: str | None, by: str | None, *, json: bool
) -> None:
    """Record how an effect really ended, and print it."""
    from mnemo_agents.admission.inbox import settlement
    from mnemo_agents.gate import settle_without_policy

    verdict = settle_without_policy(db, effect_id, settlement(ending, result, by))
    if verdict.outcome != "admitted":
        raise MnemoError(verdict.reasons[0].message)
    if json:
        emit(verdict.to_dict())
    else:
        say(f"Effect {effect_id} is settled as {ending}.")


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
    options = {"retry": retry, "approve": approve, "release": release}
    decisions = [(decision, name) for decision, name in options.items() if name is not None]
    if len(decisions) > 1:
        raise MnemoError("Give one of --retry, --approve and --release.")
    if decisions:
        decision, name = decisions[0]
        _decide(db, name, decision, tenant or DEFAULT_TENANT, json=json)
    else:
        _list_contracts(db, tenant, signature, every=every, json=json)


def _list_contracts(
    db: str, tenant: str | None, signature: str | None, *, every: bool, json: bool
) -> None:
    found_any = False
    with mnemo_agents.Log(db) as log:
        for contract in log.contracts(tenant=tenant, signature=signature):
            if not every and not contract.is_open:
                continue
            found_any = True
            if json:
                emit(contract)
            else:
                _say_contract(contract)
    if not found_any and not json:
        say("There are no contracts." if every else "No contract is open.")


def _say_contract(contract: "Contract") -> None:
    cause = clip(contract.cause or contract.description, 400)
    say(f"{contract.tenant}  {contract.name}  ", (contract.state, "bold"), f"  {cause}")


def _decide(db: str, contract: str, decision: str, tenant: str, *, json: bool) -> None:
    """Record a decision on a contract, and print it."""
    from mnemo_agents.gate import decide_without_policy

    verdict = decide_without_policy(db, contract, decision, tenant, operator())
    if verdict.outcome != "admitted":
        raise MnemoError(verdict.reasons[0].message)
    if json:
        emit(verdict.to_dict())
    else:
        say(f"Contract {contract}: {decision} is admitted.")

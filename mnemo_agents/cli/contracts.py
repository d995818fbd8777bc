"""`mnemo contracts`: lists contracts, and takes a person's word on one that is escalated."""

from typing import Annotated

import typer

import mnemo_agents
from mnemo_agents.cli.options import DEFAULT_DB, Db, Json, Tenant, operator
from mnemo_agents.cli.terminal import emit, say
from mnemo_agents.model.codec import clip
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT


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

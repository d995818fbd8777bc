"""`mnemo approvals`, `approve` and `reject`: what waits for a person, and their answer."""

from typing import Annotated

import typer

import mnemo_agents
from mnemo_agents.cli.options import DEFAULT_DB, Db, Json, Tenant, operator
from mnemo_agents.cli.terminal import emit, say
from mnemo_agents.model.approval import Word
from mnemo_agents.model.codec import show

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

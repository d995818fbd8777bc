"""`mnemo export argo`, and `mnemo submit`, which each task of its workflow runs."""

import base64
import json as codec
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlencode

import typer

from mnemo_agents.cli.options import DataFolder, Graph, Json
from mnemo_agents.cli.terminal import complain, emit, only_rows, say, say_reasons
from mnemo_agents.model.errors import MnemoError

# As in sysexits.h: it may work later.
_TRY_AGAIN = 75


def export(
    target: Annotated[Literal["argo"], typer.Argument(help="The engine.")],
    graph: Graph,
    plan: Annotated[Path, typer.Argument(help="JSON: a proposal, or its list of steps.")],
    *,
    url: Annotated[str, typer.Option(help="The service.")] = "http://mnemo:8000",
    image: Annotated[str, typer.Option(help="An image that has `mnemo`.")] = "mnemo-agents",
    secret: Annotated[str, typer.Option(help="The Secret with a `token`.")] = "mnemo-proposer",
    data: DataFolder = None,
    json: Json = False,
) -> None:
    """Print a plan as an Argo Workflow, whose tasks submit its steps to the service."""
    import yaml

    from mnemo_agents.admission.parsing import for_proposal
    from mnemo_agents.application import load_application
    from mnemo_agents.engines.argo import workflow
    from mnemo_agents.model.codec import digest
    from mnemo_agents.model.data import freeze
    from mnemo_agents.policy.policy import constraints_of
    from mnemo_agents.replay.files import json_values

    if not (
        url.startswith(("http://", "https://"))
        and re.fullmatch(r"[\w.:/@\[\]-]+", url + image + secret)
    ):
        raise MnemoError(
            "--url needs a plain http(s) address, and --image and --secret plain names."
        )
    with only_rows(True):
        policy = constraints_of(load_application(graph, data).policy)
    values = list(json_values(plan))
    is_whole = len(values) == 1 and isinstance(values[0], dict) and "steps" in values[0]
    steps = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    given = freeze(values[0] if is_whole else {"steps": steps}, "plan")
    asked = for_proposal({"key": f"plan-{digest(given)}", **given}, policy)
    made = workflow(asked, policy, url=url, image=image, secret=secret)
    emit(made) if json else print(yaml.safe_dump(made, sort_keys=False), end="")


def submit(
    task: Annotated[str, typer.Argument(help="A step, as `mnemo export` packed it.")],
    *,
    url: Annotated[str, typer.Option(envvar="MNEMO_URL", help="The service.")],
    json: Json = False,
) -> None:
    """Send one step with the token in MNEMO_TOKEN. Exits with 1 if rejected, or 75 to try again."""
    try:
        packed = codec.loads(base64.b64decode(task, validate=True))
        proposal, after = packed["proposal"], packed["after"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise MnemoError("That is no packed step. Take one from `mnemo export argo`.") from None
    for key in after:
        where = {"key": key} | ({"tenant": proposal["tenant"]} if "tenant" in proposal else {})
        records = _ask(url, f"/proposals?{urlencode(where)}")["records"]
        proposal["steps"][0]["depends_on"].append(records[0]["id"])
    verdict = _ask(url, "/proposals", proposal)
    emit(verdict) if json else say(f"{verdict['key']} is {verdict['outcome']}: {verdict['id']}")
    say_reasons(() if json else verdict["reasons"])
    raise typer.Exit({"admitted": 0, "rejected": 1}.get(verdict["outcome"], _TRY_AGAIN))


def _ask(url: str, path: str, body: object = None) -> Any:
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.request import Request, urlopen

    token = os.environ.get("MNEMO_TOKEN", "").strip()
    if not (url.startswith(("http://", "https://")) and token.isascii() and token.isprintable()):
        raise MnemoError("MNEMO_URL must be an http(s) address, and MNEMO_TOKEN plain ASCII.")
    sent = None if body is None else codec.dumps(body).encode()
    request = Request(url.rstrip("/") + path, sent, {"Content-Type": "application/json"})
    request.add_unredirected_header("Authorization", f"Bearer {token}")
    try:
        try:
            with urlopen(request, timeout=60) as answer:
                return codec.load(answer)
        except HTTPError as refusal:
            if refusal.code >= 500 or refusal.code == 429:
                raise
            if "outcome" not in (told := codec.load(refusal)):
                raise MnemoError(f"The service refused: {told.get('detail')}") from None
            return told
    except (OSError, ValueError, HTTPException) as error:
        complain(f"The service did not answer: {error}. Run it again: the step commits once.")
        raise typer.Exit(_TRY_AGAIN) from None

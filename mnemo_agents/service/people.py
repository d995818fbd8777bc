"""The service's routes for an operator: what waits, decisions, halts, and the page for them all.

A route's docstring is its description in OpenAPI.
"""

import json
from typing import Annotated, Literal, TypeVar

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import Field

from mnemo_agents.admission.inbox import settlement as report_of
from mnemo_agents.commit import Transaction
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.approval import Approval, Word
from mnemo_agents.model.codec import clip, plain
from mnemo_agents.model.data import printable
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.errors import Undecidable
from mnemo_agents.model.halt import Halt
from mnemo_agents.model.names import name_or_none
from mnemo_agents.model.proposal import Name, Value, parse
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.report import console
from mnemo_agents.service.access import (
    DECISION_STATUSES,
    Access,
    Token,
    documented,
    json_response,
    parse_body,
    read_body,
    tenant_for,
)
from mnemo_agents.store.inbox import Decided, open_inbox

_PRIVATE_HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
# Admission cuts a decision's message to this length.
_MAX_MESSAGE = 4000
_HALT_STATUSES = {
    200: "Recorded. The body is the verdict.",
    409: "No halt is in force.",
    422: "The body is not valid, or names no halt in force.",
}

Search = Annotated[str, Query(max_length=500, description="Words that must all occur.")]


class Decision(Value):
    """An approval or a refusal. Where there are tokens, the token's name replaces `by`."""

    by: Name | None = None
    message: str | None = None


class Settlement(Value):
    """How an effect in doubt ended. Where there are tokens, the token's name replaces `by`."""

    ending: Literal["done", "failed", "retry"]
    by: Name | None = None
    result: str | None = None
    attempts: Annotated[
        int | None, Field(description="Refuse this if the effect has had another attempt since.")
    ] = None


class Lifting(Value):
    """Which halts to lift. Where there are tokens, the token's name and tenant are used."""

    tools: tuple[Name, ...] = ()
    tenant: Name | None = None
    by: Name | None = None


class Halting(Lifting):
    """Which writes to stop. Where there are tokens, the token's name and tenant are used."""

    message: str | None = None


BODIES = (Decision, Settlement, Halting, Lifting)

_Body = TypeVar("_Body", Decision, Settlement, Halting, Lifting)
_Owned = TypeVar("_Owned", Verdict, Effect)


def add_routes(app: FastAPI, gate: Gate, access: Access) -> None:
    """Add every route that an operator uses."""
    _add_page_routes(app, gate, access)
    _add_deciding_routes(app, gate, access)
    _add_halting_routes(app, gate, access)


def _add_page_routes(app: FastAPI, gate: Gate, access: Access) -> None:
    """Add the page, and the two routes that only its script calls."""
    committer = committer_of(gate)
    approver = access.requires("approve")
    operator = access.requires("approve", "halt")

    @app.get("/", include_in_schema=False)
    def page() -> Response:
        """The operator's page. It holds no data, so it needs no token."""
        html, content_policy = console.shell()
        headers = {
            **_PRIVATE_HEADERS,
            "Content-Security-Policy": content_policy,
            "X-Frame-Options": "DENY",
        }
        return Response(html, headers=headers, media_type="text/html")

    @app.get("/waiting", include_in_schema=False)
    def refresh(
        view: console.View = "approvals",
        after: Annotated[str, Query(pattern=r"^[0-9a-f.]{0,64}$")] = "",
        search: Search = "",
        token: Token | None = operator,
    ) -> Response:
        """One refresh of the page: who is signed in, the halts, the counts and a list's page."""
        tenant, now = _tenant_filter(token, None), committer.now()
        rights = sorted(token.rights) if token else ["approve", "halt"]
        shown: dict[str, object] = {
            "now": now,
            "user": {"name": token.name if token else None, "tenant": tenant, "rights": rights},
            "halts": _halts_on(gate, tenant),
        }
        if "approve" in rights:
            with open_inbox(gate.log, tenant, now) as inbox:
                shown |= console.listing(inbox, view, after, search)
        return _for_page(shown)

    @app.get("/waiting/{item_id}", include_in_schema=False)
    def item(item_id: str, token: Token | None = approver) -> Response:
        """One item in full, whether or not it still waits."""
        with open_inbox(gate.log, _tenant_filter(token, None), committer.now()) as inbox:
            found = console.find(inbox, name_or_none(item_id) or "")
        if found is None:
            raise HTTPException(404, "There is nothing with that id.")
        return _for_page(console.in_full(found, gate.log, committer.constraints()))


def _for_page(value: object) -> Response:
    text = json.dumps(plain(value)).replace("<", "\\u003c")
    return Response(text, headers=_PRIVATE_HEADERS, media_type="application/json")


def _add_deciding_routes(app: FastAPI, gate: Gate, access: Access) -> None:
    """Add the routes that list what waits, take decisions, and list those."""
    committer = committer_of(gate)
    approver = access.requires("approve")

    @app.get("/approvals")
    def approvals(tenant: str | None = None, token: Token | None = approver) -> Response:
        """What waits for approval, oldest first."""
        return json_response(plain(gate.approvals(tenant=_tenant_filter(token, tenant))))

    @app.post("/approvals/{verdict_id}/{word}", **documented(Decision, DECISION_STATUSES))
    async def decide(
        verdict_id: str,
        word: Literal["approve", "reject"],
        request: Request,
        token: Token | None = approver,
    ) -> Response:
        """Approve or reject what waits. The first decision stands.

        The header `Mnemo-Decision` is `yours`, or `earlier` if someone had decided the same.
        """
        decision = await _read_signed(Decision, request, token)
        answer: Word = "approved" if word == "approve" else "rejected"

        def record() -> Response:
            proposal = _require_visible(gate.log.verdict(verdict_id), token).proposal
            is_own = token and isinstance(proposal, dict) and proposal.get("proposer") == token.name
            if word == "approve" and is_own:
                raise HTTPException(403, "This token proposed it. Someone else must approve it.")
            verdict = committer.write(
                lambda work: work.answer(verdict_id, answer, decision.by, decision.message)
            )
            response = json_response(verdict.to_dict())
            response.headers["Mnemo-Decision"] = "yours" if _holds(verdict, decision) else "earlier"
            return response

        return await run_in_threadpool(record)

    @app.get("/effects")
    def effects(tenant: str | None = None, token: Token | None = approver) -> Response:
        """The effects that are in doubt or dead, oldest first."""
        in_doubt = gate.log.effects("in_doubt", "dead", tenant=_tenant_filter(token, tenant))
        return json_response([plain(effect) for effect in in_doubt])

    @app.post("/effects/{effect_id}/settle", **documented(Settlement, DECISION_STATUSES))
    async def settle(effect_id: str, request: Request, token: Token | None = approver) -> Response:
        """Say how an effect in doubt ended."""
        settlement = await _read_signed(Settlement, request, token)
        report = report_of(settlement.ending, settlement.result, settlement.by)

        # The checks share the transaction, so that of two operators only one can pass them.
        def record(transaction: Transaction) -> Verdict:
            effect = _require_visible(transaction.effect(name_or_none(effect_id) or ""), token)
            if effect.status in ("staged", "running", "paused"):
                raise Undecidable("That effect is not in doubt. Wait for it to end.")
            if settlement.attempts not in (None, effect.attempts):
                raise Undecidable("That effect has been tried again since. Look at it afresh.")
            return transaction.report(effect, report)

        verdict = await run_in_threadpool(committer.write, record)
        if verdict.reasons:
            raise HTTPException(409, verdict.reasons[0].message)
        return json_response(verdict.to_dict())

    @app.get("/decisions")
    def decisions(
        after: Annotated[
            int | None, Query(ge=1, le=2**62, description="The `next` of the last page.")
        ] = None,
        limit: Annotated[int, Query(ge=1, le=1000)] = 100,
        search: Search = "",
        tenant: str | None = None,
        token: Token | None = approver,
    ) -> Response:
        """What has been decided or settled, latest first, with who and why."""
        with open_inbox(gate.log, _tenant_filter(token, tenant), committer.now()) as inbox:
            found = inbox.decisions(limit, after, search)
        listed = [_described(decided) for decided in found.items]
        return json_response(plain({"decisions": listed, "next": found.next}))


def _holds(verdict: Verdict, decision: Decision) -> bool:
    """Whether the decision that stands has this name and this message."""
    message = printable(clip(decision.message, _MAX_MESSAGE)) if decision.message else None
    return (verdict.proposal.get("by"), verdict.proposal.get("message")) == (decision.by, message)


def _described(decided: Decided) -> dict[str, object]:
    """A decision, with what it was about as `/approvals` or `/effects` would list that."""
    is_approval = decided.record.kind == "approval"
    return {
        "id": decided.record.verdict_id,
        "tenant": decided.record.tenant,
        "time": decided.record.time,
        "decision": decided.word,
        "by": decided.by,
        "message": decided.message,
        "erased": decided.record.erased,
        "approval": Approval.of(decided.verdict) if is_approval and decided.verdict else None,
        "effect": decided.effect,
    }


def _add_halting_routes(app: FastAPI, gate: Gate, access: Access) -> None:
    """Add the routes that list, impose and lift halts. A token reaches its own tenant's alone."""
    halter = access.requires("halt")
    watcher = access.requires("read", "approve", "halt")

    @app.get("/halts")
    def halts(token: Token | None = watcher) -> Response:
        """The halts in force, oldest first, with those on every tenant."""
        return json_response(plain(_halts_on(gate, _tenant_filter(token, None))))

    @app.post("/halts", **documented(Halting, _HALT_STATUSES))
    async def halt(request: Request, token: Token | None = halter) -> Response:
        """Stop writes: those of some tools, or all."""
        body = await _read_signed(Halting, request, token)
        tenant, by = _tenant_filter(token, body.tenant), _require_name(body.by)
        verdict = await run_in_threadpool(
            lambda: gate.halt(*body.tools, tenant=tenant, by=by, message=body.message)
        )
        return json_response(_without_records(verdict))

    @app.post("/halts/lift", **documented(Lifting, _HALT_STATUSES))
    async def lift(request: Request, token: Token | None = halter) -> Response:
        """Lift the halt on just these tools, or with no tools each halt of the tenant's."""
        body = await _read_signed(Lifting, request, token)
        tenant, by = _tenant_filter(token, body.tenant), _require_name(body.by)
        verdict = await run_in_threadpool(lambda: gate.lift_halt(*body.tools, tenant=tenant, by=by))
        if verdict is None:
            raise HTTPException(409, "No halt is in force, so nothing is lifted.")
        return json_response(_without_records(verdict))


def _halts_on(gate: Gate, tenant: str | None) -> list[Halt]:
    return [halt for halt in gate.log.halts() if tenant is None or halt.tenant in (None, tenant)]


def _without_records(verdict: Verdict) -> dict[str, object]:
    """A halt's verdict without its record, which lists every tenant's halts."""
    return verdict.to_dict() | {"records": []}


def _require_name(by: str | None) -> str:
    if by is None:
        raise HTTPException(422, "Say in `by` who does this, for the log.")
    return by


def _tenant_filter(token: Token | None, requested: str | None) -> str | None:
    """Return the tenant whose items a person sees. With no token, None means every tenant."""
    if token is None:
        return requested
    return tenant_for(token, requested)


def _require_visible(found: _Owned | None, token: Token | None) -> _Owned:
    """Return what was looked up. Another tenant's is answered as if it did not exist."""
    if found is None or (token and found.tenant != token.tenant):
        raise HTTPException(404, "There is nothing with that id.")
    return found


async def _read_signed(body_type: type[_Body], request: Request, token: Token | None) -> _Body:
    """Read a person's decision. With a token, it is made in the token's name."""
    fields = parse_body(await read_body(request) or b"{}")
    body = parse(body_type, fields, "body")
    if token is None:
        return body
    return body.model_copy(update={"by": token.name})

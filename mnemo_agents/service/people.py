"""The routes for a person: what waits, their decisions, and the page that shows both."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, Literal, TypeVar

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from prometheus_client.core import GaugeMetricFamily

from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.codec import plain
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.proposal import Name, Value, parse
from mnemo_agents.report import pages
from mnemo_agents.service.access import as_json, body_of, parsed, tenant_for
from mnemo_agents.service.schemas import takes_decision
from mnemo_agents.service.tokens import Token

_PRIVATE = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}


class Decision(Value):
    """`by` counts only where there are no tokens. A token's own name is what the log gets."""

    by: Name | None = None
    message: str | None = None


class Settlement(Value):
    ending: Literal["done", "failed", "retry"]
    by: Name | None = None
    result: str | None = None


_Body = TypeVar("_Body", Decision, Settlement)


def doubts(gate: Gate, tenant: str | None) -> list[tuple[Effect, datetime]]:
    """Oldest first, each with the time of its admission."""
    found = gate.log.effects("in_doubt", "dead", tenant=tenant)
    return [(effect, record.time) for effect in found if (record := gate.log.record(effect.id))]


class Waiting:
    """For Prometheus. It reads the store, so every replica gives the same figures."""

    def __init__(self, gate: Gate) -> None:
        self._gate = gate

    def collect(self) -> Iterator[GaugeMetricFamily]:
        now = committer_of(self._gate).now()
        count = GaugeMetricFamily("mnemo_waiting", "What waits for a person.", labels=["kind"])
        age = GaugeMetricFamily("mnemo_waiting_seconds", "The age of the oldest.", labels=["kind"])
        for kind, times in (
            ("approval", [approval.time for approval in self._gate.approvals()]),
            ("doubt", [since for _, since in doubts(self._gate, None)]),
        ):
            count.add_metric([kind], len(times))
            age.add_metric([kind], (now - min(times, default=now)).total_seconds())
        yield from (count, age)


def add_routes(app: FastAPI, gate: Gate, approver: Any) -> None:
    def scope(token: Token | None, asked: str | None) -> str | None:
        return tenant_for(token, asked) if token else asked

    def own(found: Any, token: Token | None) -> Any:
        if found is None or (token and found.tenant != token.tenant):
            raise HTTPException(404, "There is nothing with that id.")
        return found

    async def read(kind: type[_Body], request: Request, token: Token | None) -> _Body:
        body = parse(kind, parsed(await body_of(request) or b"{}"), "body")
        return body.model_copy(update={"by": token.name}) if token else body

    @app.get("/", include_in_schema=False)
    def page() -> Response:
        html, allowed = pages.shell()
        headers = _PRIVATE | {"Content-Security-Policy": allowed, "X-Frame-Options": "DENY"}
        return Response(html, headers=headers, media_type="text/html")

    @app.get("/waiting", include_in_schema=False)
    def cards(token: Token | None = approver) -> Response:
        tenant, policy = scope(token, None), committer_of(gate).constraints()
        html = pages.waiting(gate.log, policy, gate.approvals(tenant=tenant), doubts(gate, tenant))
        return Response(html, headers=_PRIVATE, media_type="text/plain")

    @app.get("/approvals")
    def approvals(tenant: str | None = None, token: Token | None = approver) -> Response:
        """What waits for approval, oldest first."""
        return as_json(plain(gate.approvals(tenant=scope(token, tenant))))

    @app.post("/approvals/{verdict_id}/{word}", **takes_decision(Decision))
    async def decide(
        verdict_id: str,
        word: Literal["approve", "reject"],
        request: Request,
        token: Token | None = approver,
    ) -> Response:
        said = await read(Decision, request, token)

        def record() -> Response:
            asked = own(gate.log.verdict(verdict_id), token).proposal
            if word == "reject":
                return as_json(gate.reject(verdict_id, by=said.by, message=said.message).to_dict())
            if token and isinstance(asked, dict) and asked.get("proposer") == token.name:
                raise HTTPException(403, "This token proposed it. Someone else must approve it.")
            return as_json(gate.approve(verdict_id, by=said.by).to_dict())

        return await run_in_threadpool(record)

    @app.get("/effects")
    def effects(tenant: str | None = None, token: Token | None = approver) -> Response:
        """The effects that are in doubt or dead, oldest first."""
        return as_json([plain(effect) for effect, _ in doubts(gate, scope(token, tenant))])

    @app.post("/effects/{effect_id}/settle", **takes_decision(Settlement))
    async def settle(effect_id: str, request: Request, token: Token | None = approver) -> Response:
        said = await read(Settlement, request, token)

        def record() -> Response:
            if own(gate.log.effect(effect_id), token).status in ("staged", "running", "paused"):
                raise HTTPException(409, "That effect is not in doubt. Wait for it to end.")
            verdict = gate.settle(effect_id, said.ending, result=said.result, by=said.by)
            if verdict.reasons:
                raise HTTPException(409, verdict.reasons[0].message)
            return as_json(verdict.to_dict())

        return await run_in_threadpool(record)

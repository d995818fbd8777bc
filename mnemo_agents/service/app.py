"""The service's routes."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from importlib.metadata import version
from itertools import islice
from typing import Annotated, Any, Literal, TypeVar

from fastapi import Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Histogram,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily
from starlette.requests import ClientDisconnect

from mnemo_agents.admission.parsing import for_observation
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.codec import plain
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.errors import Malformed, StoreError, Undecidable
from mnemo_agents.model.names import name_or_none
from mnemo_agents.model.proposal import Name, Observation, Proposal, Value, parse
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Outcome, Verdict
from mnemo_agents.report import pages
from mnemo_agents.service.access import (
    Access,
    Right,
    Token,
    add_schemas,
    as_json,
    body_of,
    parsed,
    takes,
    takes_decision,
    tenant_for,
)

_HEALTH_SECONDS = 2

Limit = Annotated[int, Query(ge=1, le=1000)]
Position = Annotated[int | None, Query(ge=0, le=2**62, description="As of this log position.")]


def create_app(gate: Gate, tokens: Sequence[Token] = (), *, dispatch: bool = False) -> FastAPI:
    """With `dispatch`, admitted steps that are bound to tools are staged for a worker."""
    # FastAPI's own documentation pages load scripts from other hosts.
    app = FastAPI(
        title="mnemo-agents", version=version("mnemo-agents"), docs_url=None, redoc_url=None
    )
    access, metrics, committer = Access(tokens), _Metrics(), committer_of(gate)
    bearer = Depends(HTTPBearer(auto_error=False))

    def having(right: Right) -> Any:
        async def check(request: Request, _: Any = bearer) -> Token | None:
            return access.check(request, right)

        return Depends(check)

    proposer, observer, reader = having("propose"), having("observe"), having("read")

    @app.get("/health")
    def health() -> Response:
        """200 if the store answers. It needs no token."""
        committer.store.ping(_HEALTH_SECONDS)
        return as_json({"status": "ok"})

    @app.post("/proposals", **takes(Proposal))
    async def propose(request: Request, token: Token | None = proposer) -> Response:
        def submit(given: dict[str, Any]) -> Verdict:
            signed = {"proposer": token.name} if token else {}
            return gate.submit(given | signed, dispatch=dispatch)

        return await run_in_threadpool(metrics.judged, await body_of(request), token, submit)

    @app.get("/proposals")
    def admission(key: str, tenant: str | None = None, token: Token | None = proposer) -> Response:
        """The verdict that admitted the proposal with this key."""
        with committer.store.snapshot(name_or_none(tenant_for(token, tenant)) or "") as source:
            found = source.admission("proposal", name_or_none(key) or "")
        if found is None or (token and found[0].proposal.get("proposer") != token.name):
            raise HTTPException(404, "No proposal of yours was admitted with that key.")
        return as_json(found[0].to_dict() | {"saw": {}})

    @app.post("/observations", **takes(Observation))
    async def observe(request: Request, token: Token | None = observer) -> Response:
        def admit(given: dict[str, Any]) -> Verdict:
            asked = for_observation(given, committer.constraints())
            return committer.write(lambda transaction: transaction.observe(asked))

        return await run_in_threadpool(metrics.judged, await body_of(request), token, admit)

    @app.get("/state")
    def find(
        machine: str,
        state: str | None = None,
        after: Annotated[str, Query(description="The name of the last entity seen.")] = "",
        limit: Limit = 100,
        at: Position = None,
        tenant: str | None = None,
        token: Token | None = reader,
    ) -> Response:
        """A machine's entities, by name."""
        machines = committer.constraints().machines
        if machine not in machines or state not in (None, *machines[machine].states):
            raise Malformed(
                f"The policy has no such machine or state. Its machines: {list(machines)}"
            )
        found = gate.view(tenant=tenant_for(token, tenant), at=at).find(machine, state)
        return as_json(plain(list(islice((e for e in found if e.name > after), limit))))

    @app.get("/state/{entity:path}")
    def get(
        entity: str, at: Position = None, tenant: str | None = None, token: Token | None = reader
    ) -> Response:
        return as_json(plain(gate.view(tenant=tenant_for(token, tenant), at=at).get(entity)))

    @app.get("/verdicts")
    def verdicts(
        outcome: Outcome | None = None,
        after: Annotated[str | None, Query(description="The id of the last verdict seen.")] = None,
        limit: Limit = 100,
        tenant: str | None = None,
        token: Token | None = reader,
    ) -> Response:
        """Oldest first."""
        found = gate.log.verdicts(tenant=tenant_for(token, tenant), outcome=outcome, after=after)
        return as_json([verdict.to_dict() for verdict in islice(found, limit)])

    @app.get("/verdicts/{verdict_id}")
    def verdict(verdict_id: str, token: Token | None = reader) -> Response:
        found = gate.log.verdict(verdict_id)
        if found is None or (token and found.tenant != token.tenant):
            raise HTTPException(404, "There is no such verdict.")
        return as_json(found.to_dict())

    @app.get("/metrics", dependencies=[reader], response_class=Response)
    def prometheus() -> Response:
        """This process's counts, over all tenants, in Prometheus's format."""
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    add_routes(app, gate, having("approve"))
    metrics.registry.register(Waiting(gate))
    for kind in (Malformed, StoreError, RequestValidationError, ClientDisconnect):
        app.add_exception_handler(kind, _refusal)
    add_schemas(app, Proposal, Observation, Decision, Settlement)
    return app


class _Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        self._verdicts = Counter(
            "mnemo_verdicts", "Verdicts given.", ["kind", "outcome"], registry=registry
        )
        self._reasons = Counter(
            "mnemo_reasons", "Verdicts with this reason.", ["code"], registry=registry
        )
        self._seconds = Histogram(
            "mnemo_admission_seconds", "Time to judge and commit.", registry=registry
        )

    def judged(
        self, body: bytes, token: Token | None, judge: Callable[[dict[str, Any]], Verdict]
    ) -> Response:
        given = parsed(body)
        given["tenant"] = tenant_for(token, given.get("tenant"))
        with self._seconds.time():
            verdict = judge(given)
        self._verdicts.labels(verdict.kind, verdict.outcome).inc()
        for code in verdict.codes:
            self._reasons.labels(code).inc()
        refused = 422 if "malformed" in verdict.codes else 409
        status = {"admitted": 200, "escalated": 202, "rejected": refused}[verdict.outcome]
        # What a check saw is for a token that may read.
        return as_json(verdict.to_dict() | {"saw": {}}, status)


def _refusal(request: Request, error: Exception) -> Response:
    if isinstance(error, StoreError):
        # Its text names the database, which is none of a caller's business.
        logger.error("%s", error)
        return as_json(
            {"detail": "The store cannot be used now. Send it again, with the same key."}, 503
        )
    if isinstance(error, RequestValidationError):
        problems = (f"{problem['loc'][-1]}: {problem['msg']}" for problem in error.errors())
        return as_json({"detail": "; ".join(problems)}, 422)
    return as_json(
        {"detail": str(error) or "The request was cut off."},
        409 if isinstance(error, Undecidable) else 422,
    )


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

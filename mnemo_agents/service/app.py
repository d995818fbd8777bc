"""The service's routes: for proposers and for readers. `people.py` has the operators'.

A route's docstring is its description in OpenAPI.
"""

from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from itertools import islice
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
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
from mnemo_agents.model.errors import Malformed, StoreError, Undecidable
from mnemo_agents.model.names import name_or_none
from mnemo_agents.model.proposal import Observation, Proposal
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Outcome, Verdict
from mnemo_agents.service import people
from mnemo_agents.service.access import (
    VERDICT_STATUSES,
    Access,
    HeadAsGet,
    Token,
    add_schemas,
    documented,
    json_response,
    parse_body,
    read_body,
    tenant_for,
)
from mnemo_agents.store.inbox import open_inbox

_HEALTH_SECONDS = 2
# A scrape that is late is dropped whole, with the figures that need no store.
_METRICS_SECONDS = 1

Limit = Annotated[int, Query(ge=1, le=1000)]
Position = Annotated[int | None, Query(ge=0, le=2**62, description="As of this log position.")]


def create_app(gate: Gate, tokens: Sequence[Token] = (), *, dispatch: bool = False) -> FastAPI:
    """Make the HTTP service for a gate. `mnemo serve` runs this app.

    Args:
        gate: The gate that judges what is sent.
        tokens: The bearer tokens that it accepts. With none, it serves only localhost, where
            any program has every right.
        dispatch: Whether admitted steps that are bound to tools are staged for a worker.

    Returns:
        An ASGI app, to run with a server such as uvicorn.

    Raises:
        MnemoError: If two of `tokens` have the same secret.

    Example:
        ```python
        import secrets

        from mnemo_agents import Gate, Policy
        from mnemo_agents.service import Token, create_app

        token = Token(token=secrets.token_urlsafe(), tenant="acme", rights={"propose", "read"})
        app = create_app(Gate(Policy("shop"), "shop.db"), [token])
        ```
    """
    # FastAPI's own documentation pages load scripts from other hosts.
    app = FastAPI(
        title="mnemo-agents", version=version("mnemo-agents"), docs_url=None, redoc_url=None
    )
    access = Access(tokens)
    metrics = _Metrics(gate)
    _add_health_route(app, gate)
    _add_proposing_routes(app, gate, access, metrics, dispatch=dispatch)
    _add_reading_routes(app, gate, access, metrics)
    people.add_routes(app, gate, access)
    app.add_middleware(HeadAsGet)
    for error_type in (Malformed, StoreError, RequestValidationError, ClientDisconnect):
        app.add_exception_handler(error_type, _error_response)
    add_schemas(app, Proposal, Observation, *people.BODIES)
    return app


class _Metrics:
    """The service's figures for Prometheus."""

    def __init__(self, gate: Gate) -> None:
        self.registry = CollectorRegistry()
        self._verdicts = Counter(
            "mnemo_verdicts", "Verdicts given.", ["kind", "outcome"], registry=self.registry
        )
        self._reasons = Counter(
            "mnemo_reasons", "Verdicts with this reason.", ["code"], registry=self.registry
        )
        self.admission_seconds = Histogram(
            "mnemo_admission_seconds", "Time to judge and commit.", registry=self.registry
        )
        self.registry.register(_WaitingCollector(gate))

    def count(self, verdict: Verdict) -> None:
        self._verdicts.labels(verdict.kind, verdict.outcome).inc()
        for code in verdict.codes:
            self._reasons.labels(code).inc()


class _WaitingCollector:
    """Gauges of what waits for a person. They come from the store, so all replicas agree."""

    def __init__(self, gate: Gate) -> None:
        self._gate = gate

    def collect(self) -> Iterator[GaugeMetricFamily]:
        now = committer_of(self._gate).now()
        is_up = GaugeMetricFamily("mnemo_store_up", "1 if the store has answered this scrape.")
        try:
            with open_inbox(self._gate.log, None, now, _METRICS_SECONDS) as inbox:
                counts = {"approval": inbox.count_approvals(), "doubt": inbox.count_doubts()}
                oldest = {
                    "approval": [verdict.time for verdict in inbox.approvals(1).items],
                    "doubt": [doubt.admission.time for doubt in inbox.doubts(1).items],
                }
        except StoreError as error:
            # The gauges are left out, since a zero would say that nothing waits.
            logger.error("%s", error)
            is_up.add_metric([], 0)
            yield is_up
            return

        is_up.add_metric([], 1)
        count = GaugeMetricFamily("mnemo_waiting", "What waits for a person.", labels=["kind"])
        age = GaugeMetricFamily("mnemo_waiting_seconds", "The age of the oldest.", labels=["kind"])
        for kind, times in oldest.items():
            count.add_metric([kind], counts[kind])
            age.add_metric([kind], (now - min(times, default=now)).total_seconds())
        yield is_up
        yield count
        yield age


def _add_health_route(app: FastAPI, gate: Gate) -> None:
    store = committer_of(gate).store

    @app.get("/health")
    def health() -> Response:
        """200 if the store answers. It needs no token."""
        store.ping(_HEALTH_SECONDS)
        return json_response({"status": "ok"})


def _add_proposing_routes(
    app: FastAPI, gate: Gate, access: Access, metrics: _Metrics, *, dispatch: bool
) -> None:
    """Add the routes that take proposals and observations."""
    committer = committer_of(gate)
    proposer = access.requires("propose")
    observer = access.requires("observe")

    def respond(
        body: bytes, token: Token | None, judge: Callable[[dict[str, Any]], Verdict]
    ) -> Response:
        fields = parse_body(body)
        fields["tenant"] = tenant_for(token, fields.get("tenant"))
        with metrics.admission_seconds.time():
            verdict = judge(fields)
        metrics.count(verdict)
        return json_response(_for_proposer(verdict), _status_of(verdict))

    @app.post("/proposals", **documented(Proposal, VERDICT_STATUSES))
    async def propose(request: Request, token: Token | None = proposer) -> Response:
        """Judge a proposal, and commit it if it is admitted."""

        def submit(fields: dict[str, Any]) -> Verdict:
            if token is not None:
                fields["proposer"] = token.name
            return gate.submit(fields, dispatch=dispatch)

        return await run_in_threadpool(respond, await read_body(request), token, submit)

    @app.get("/proposals")
    def admission(key: str, tenant: str | None = None, token: Token | None = proposer) -> Response:
        """The verdict that admitted the proposal with this key."""
        # Text that is no name finds nothing, and never reaches the database.
        tenant = name_or_none(tenant_for(token, tenant)) or ""
        with committer.store.snapshot(tenant) as reader:
            found = reader.admission("proposal", name_or_none(key) or "")
        if found is None or (token and found[0].proposal.get("proposer") != token.name):
            raise HTTPException(404, "No proposal of yours was admitted with that key.")
        return json_response(_for_proposer(found[0]))

    @app.post("/observations", **documented(Observation, VERDICT_STATUSES))
    async def observe(request: Request, token: Token | None = observer) -> Response:
        """Admit a fact about the world."""

        def admit(fields: dict[str, Any]) -> Verdict:
            observation = for_observation(fields, committer.constraints())
            return committer.write(lambda transaction: transaction.observe(observation))

        return await run_in_threadpool(respond, await read_body(request), token, admit)


def _for_proposer(verdict: Verdict) -> dict[str, Any]:
    """Return a verdict without what its checks saw, which is for a token that may read."""
    return verdict.to_dict() | {"saw": {}}


def _status_of(verdict: Verdict) -> int:
    if verdict.outcome == "admitted":
        return 200
    if verdict.outcome == "escalated":
        return 202
    return 422 if "malformed" in verdict.codes else 409


def _add_reading_routes(app: FastAPI, gate: Gate, access: Access, metrics: _Metrics) -> None:
    """Add the routes that read state, verdicts and metrics."""
    reader = access.requires("read")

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
        machines = committer_of(gate).constraints().machines
        if machine not in machines or state not in (None, *machines[machine].states):
            raise Malformed(
                f"The policy has no such machine or state. Its machines: {list(machines)}"
            )
        view = gate.view(tenant=tenant_for(token, tenant), at=at)
        unseen = (entity for entity in view.find(machine, state) if entity.name > after)
        return json_response(plain(list(islice(unseen, limit))))

    @app.get("/state/{entity:path}")
    def get(
        entity: str, at: Position = None, tenant: str | None = None, token: Token | None = reader
    ) -> Response:
        """One entity's effective state."""
        view = gate.view(tenant=tenant_for(token, tenant), at=at)
        return json_response(plain(view.get(entity)))

    @app.get("/verdicts")
    def verdicts(
        outcome: Outcome | None = None,
        after: Annotated[str | None, Query(description="The id of the last verdict seen.")] = None,
        limit: Limit = 100,
        tenant: str | None = None,
        token: Token | None = reader,
    ) -> Response:
        """A tenant's verdicts, oldest first."""
        found = gate.log.verdicts(tenant=tenant_for(token, tenant), outcome=outcome, after=after)
        return json_response([verdict.to_dict() for verdict in islice(found, limit)])

    @app.get("/verdicts/{verdict_id}")
    def verdict(verdict_id: str, token: Token | None = reader) -> Response:
        """One verdict, with what its checks saw."""
        found = gate.log.verdict(verdict_id)
        if found is None or (token and found.tenant != token.tenant):
            raise HTTPException(404, "There is no such verdict.")
        return json_response(found.to_dict())

    @app.get("/metrics", dependencies=[reader], response_class=Response)
    def prometheus() -> Response:
        """This process's counts, over all tenants, in Prometheus's format."""
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)


def _error_response(request: Request, error: Exception) -> Response:
    """Turn an error into a status and one line of JSON."""
    if isinstance(error, StoreError):
        # Its text names the database, which is none of a caller's business.
        logger.error("%s", error)
        detail = "The store cannot be used now. Send it again, with the same key."
        return json_response({"detail": detail}, 503)
    if isinstance(error, RequestValidationError):
        problems = (f"{problem['loc'][-1]}: {problem['msg']}" for problem in error.errors())
        return json_response({"detail": "; ".join(problems)}, 422)
    status = 409 if isinstance(error, Undecidable) else 422
    return json_response({"detail": str(error) or "The request was cut off."}, status)

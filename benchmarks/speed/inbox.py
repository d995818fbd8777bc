"""What one refresh of the operator's page costs, with few and with many approvals waiting."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from fastapi.testclient import TestClient

from benchmarks.results import Options, Table, progress
from benchmarks.servers import Postgres, new_schema
from benchmarks.speed.timing import alternating, met, order_policy, proposal
from mnemo_agents import Escalate, Gate, Step, View
from mnemo_agents.service import Token, create_app

_SECRET = "operator-0123456789abcdef"


def run(options: Options) -> Iterator[Table]:
    few, many, rounds = (30, 60, 1) if options.small else (100, 10_000, 10)
    headings = ["Store", f"{few:,} wait, ms", f"{many:,} wait, ms", "Ratio", "Target", "Search, ms"]
    table = Table("inbox", headings, note=f"The search is for one of the {many:,}.")
    with tempfile.TemporaryDirectory() as folder, Postgres() as server, ExitStack() as stack:
        stores = {
            "SQLite": [f"sqlite:///{folder}/{size}.db" for size in (few, many)],
            "PostgreSQL": [stack.enter_context(new_schema(server.url)) for _ in (few, many)],
        }
        for name, urls in stores.items():
            progress(f"{name}: filling")
            short, long = _served(stack, urls[0], few), _served(stack, urls[1], many)
            arms = {"few": partial(_refresh, short), "many": partial(_refresh, long)}
            seconds = alternating(arms, rounds, 10)
            seconds |= alternating({"search": partial(_refresh, long, f"order:{many - 1}")}, 3, 1)
            ratio = seconds["many"] / seconds["few"]
            times = seconds["few"] * 1000, seconds["many"] * 1000
            table.add(
                name, *times, ratio, f"at most 2x: {met(ratio <= 2)}", seconds["search"] * 1000
            )
    yield table


def _served(stack: ExitStack, url: str, waiting: int) -> TestClient:
    """A client of the service, on a store in which so many proposals wait."""
    policy = order_policy()

    @policy.rule("order")
    def needs_a_person(step: Step, view: View) -> Escalate:
        return Escalate("Every order needs a person.")

    gate = stack.enter_context(Gate(policy, url))
    gate.submit_many(proposal(number, number, tenant="acme") for number in range(waiting))
    token = Token.model_validate(
        {"token": _SECRET, "tenant": "acme", "rights": ["approve"], "name": "ann"}
    )
    client = TestClient(create_app(gate, [token]), headers={"Authorization": f"Bearer {_SECRET}"})
    return stack.enter_context(client)


def _refresh(client: TestClient, search: str = "") -> None:
    if not client.get("/waiting", params={"search": search}).json()["rows"]:
        raise AssertionError("A refresh has found nothing that waits.")

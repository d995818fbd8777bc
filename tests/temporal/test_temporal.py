import asyncio
import signal
import sqlite3
import threading
import time
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest
from temporalio import activity, workflow
from temporalio.testing import WorkflowEnvironment
from temporalio.worker import Worker

from mnemo_agents import Deadline, Gate
from mnemo_agents.temporal import ContractTimers, gate_activities
from tests.support import workers
from tests.support.delivery import Vans, accept, booking, close, delivery_policy, reroute
from tests.support.shop import place, shop_policy, step
from tests.support.workflows import Run


@pytest.fixture(scope="module")
def temporal(needs):
    """A real server on loopback, and a way to run a coroutine that is given its client."""
    binary = needs("temporal")
    with asyncio.Runner() as runner:
        server = runner.run(
            WorkflowEnvironment.start_local(ip="127.0.0.1", dev_server_existing_path=binary)
        )
        yield lambda main: runner.run(asyncio.wait_for(main(server.client), 120))
        runner.run(server.shutdown())


def through(client, name, *arguments, queue="main"):
    given = [name, arguments, queue]
    return client.execute_workflow(Run.run, args=given, id=str(time.time_ns()), task_queue="main")


def test_the_papers_four_cases_with_and_without_the_gate(temporal, open_gate, stored, tmp_path):
    gate = open_gate(delivery_policy())
    first = accept(gate).records[1]
    gate.submit({"key": "more", "steps": [booking("q", "d01") | {"depends_on": first.id}]})
    close(gate)
    cases = {
        "valid": {"steps": [booking("r", "d02")]},
        "stale world": {
            "steps": [booking("s", "d00")],
            "assumes": {"depot:d00": {"state": "open"}},
        },
        "destroys evidence": {"steps": [step("depot:d00", "open")]},
        "orphans a dependent": {"steps": [{"compensates": first.id}]},
    }
    states = {"depot:d00": "closed", "route:r": "none", "route:s": "none"}

    @activity.defn(name="guardrails")
    async def guardrails(proposal: dict) -> dict:
        """A schema, a state machine, an idempotency key and a local undo."""
        (given,) = proposal["steps"]
        legal = {("book", "none"), ("open", "closed")}
        if (
            given.get("compensates") == first.id
            or (given["action"], states[given["entity"]]) in legal
        ):
            with closing(sqlite3.connect(tmp_path / "plain.db")) as plain, plain:
                plain.execute("CREATE TABLE IF NOT EXISTS commits (key TEXT PRIMARY KEY)")
                plain.execute("INSERT OR IGNORE INTO commits VALUES (?)", [proposal["key"]])
        return {}

    async def main(client):
        activities = [guardrails, *gate_activities(gate)]
        async with Worker(client, task_queue="main", workflows=[Run], activities=activities):
            for key, case in cases.items():
                for name in ("guardrails", "mnemo.submit"):
                    await through(client, name, {"key": key, **case})

    temporal(main)
    with closing(sqlite3.connect(tmp_path / "plain.db")) as plain:
        assert {key for (key,) in plain.execute("SELECT key FROM commits")} == set(cases)
    assert [
        [reason.code for reason in next(stored().verdicts(key=key)).reasons] for key in cases
    ] == [
        [],
        ["stale_world"],
        ["evidence_destroyed"],
        ["orphans_dependent"],
    ]


@pytest.mark.parametrize("dies", ["before_commit", "after_commit"])
def test_a_worker_killed_mid_activity_commits_once(temporal, sqlite_url, dies):
    async def main(client):
        async with Worker(client, task_queue="main", workflows=[Run]):
            result = asyncio.ensure_future(
                through(client, "mnemo.submit", place("1"), queue="activities")
            )
            given = client.service_client.config.target_host, sqlite_url, dies
            assert await asyncio.to_thread(
                workers.in_processes, workers.serve_temporal, *given
            ) == [-signal.SIGKILL]
            assert gate.view().get("order:1").exists == (dies == "after_commit")
            async with Worker(client, task_queue="activities", activities=gate_activities(gate)):
                return await result

    with Gate(shop_policy(), sqlite_url) as gate:
        result = temporal(main)
        assert [record.id for record in gate.log.records(entity="order:1")] == result["records"]
        assert len(result["records"]) == 1


def test_timers_and_signals_wake_contracts_and_effects_are_dispatched(temporal, open_gate):
    policy, vans = delivery_policy(with_tools=True), Vans()
    late = Deadline({"parcel:{@id}": {"state": "delivered"}}, after=1)
    policy.contract("due", late, on=("parcel", "accept"), scope="note")
    gate = open_gate(policy)
    continuations = {"routed": reroute, "due": lambda brief: [step("note:late", "write")]}

    async def eventually(condition):
        while not await asyncio.to_thread(condition):
            await asyncio.sleep(0.05)

    async def main(client):
        activities = gate_activities(gate, continuations, vans.tools)
        async with Worker(
            client, task_queue="main", workflows=[Run, ContractTimers], activities=activities
        ):
            steps = [step("parcel:p", "accept"), booking("p", "d00")]
            await through(client, "mnemo.submit", {"key": "k", "steps": steps}, True)
            assert list((await through(client, "mnemo.dispatch")).values()) == ["done"]
            # It polls only hourly, so a timer or a signal must be what wakes it.
            timers = await client.start_workflow(
                ContractTimers.run, args=[None, 3600], id="timers", task_queue="main"
            )
            await eventually(lambda: gate.view().get("note:late").exists)
            close(gate)
            await timers.signal(ContractTimers.wake)
            await eventually(lambda: len(vans.ledger) == 3)
            await eventually(lambda: gate.log.contract("routed/p").cause is None)
            await timers.terminate()

    temporal(main)
    assert vans.ledger == [("book_van", "d00"), ("cancel_van", "d00"), ("book_van", "d01")]


@pytest.mark.parametrize("name", ["mnemo.dispatch", "mnemo.wake"])
@pytest.mark.parametrize("grace", [0, 30])
def test_a_worker_that_shuts_down_begins_no_more_tools(temporal, sqlite_url, name, grace):
    gate, vans, began = (
        Gate(delivery_policy(with_tools=True), sqlite_url),
        Vans(),
        threading.Event(),
    )
    vans.first["book_van"] = lambda: began.set() or time.sleep(0.4)
    gate.submit(
        {"key": "k", "steps": [booking(parcel, "d00") for parcel in "pqrstu"]}, dispatch=True
    )

    async def main(client):
        queue, activities = str(time.time_ns()), gate_activities(gate, {}, vans.tools)
        options = {"workflows": [Run], "graceful_shutdown_timeout": timedelta(seconds=grace)}
        async with Worker(client, task_queue=queue, activities=activities, **options):
            run = await client.start_workflow(
                Run.run, args=[name, [], queue], id=queue, task_queue=queue
            )
            await asyncio.to_thread(began.wait, 30)
        await run.terminate()
        return len(vans.ledger)

    with gate:
        ran = temporal(main)
        time.sleep(0.5)
        assert [e.status for e in gate.log.effects()] == ["done"] * ran + ["staged"] * (6 - ran)
        assert len(vans.ledger) == ran < 6


def test_the_manual_gives_the_name_of_the_workflow():
    name = workflow._Definition.must_from_class(ContractTimers).name
    assert f"| `{name}(" in (Path(__file__).parents[2] / "docs" / "engines.md").read_text("utf-8")

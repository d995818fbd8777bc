"""The activities in the Cadence client's own test environments. No Cadence server takes part."""

import asyncio
from datetime import timedelta

from cadence import workflow
from cadence.testing import TestActivityEnvironment, TestWorkflowEnvironment

from mnemo_agents import Gate
from mnemo_agents.cadence import gate_registry
from tests.support.shop import step

PLAN = {"key": "k", "steps": [step("order:1", "place", {"order_id": "1", "amount": 5})]}


def test_activities_that_are_retried_commit_and_run_once(shop, sqlite_url):
    async def twice(environment):
        run = environment.execute_activity
        told = [await run("mnemo.submit", PLAN, True) for _ in "12"]
        return told, [await run(name, None) for name in ("mnemo.dispatch",) * 2 + ("mnemo.wake",)]

    with Gate(shop.policy(), sqlite_url) as gate:
        told, acted = asyncio.run(
            twice(TestActivityEnvironment(gate_registry(gate, tools=shop.tools)))
        )

        assert gate.view().get("order:1").version == 1
    assert (told[0], acted) == (told[1], [{told[0]["records"][0]: "done"}, {}, None])
    assert shop.ledger == [("place", "1", 5)]


def test_a_workflow_gets_a_rejection_as_a_result(shop, sqlite_url):
    async def placed(environment):
        options = {"task_list": "t", "execution_start_to_close_timeout": timedelta(minutes=1)}
        await environment.client.start_workflow("Place", **options)
        return environment.get_workflow_result(str)

    with Gate(shop.policy(budget=1), sqlite_url) as gate:
        registry = gate_registry(gate)

        @registry.workflow(name="Place")
        class Place:
            @workflow.run
            async def run(self) -> str:
                limit = {"schedule_to_close_timeout": timedelta(minutes=1)}
                return (await workflow.execute_activity("mnemo.submit", dict, PLAN, **limit))[
                    "outcome"
                ]

        with TestWorkflowEnvironment(registry) as environment:
            assert asyncio.run(placed(environment)) == "rejected"
        assert [v.outcome for v in gate.log.verdicts(key="k")] == ["rejected"]

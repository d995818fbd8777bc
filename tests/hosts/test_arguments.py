"""A tool runs with what was judged, whatever stands between the gate and the tool."""

from typing import Annotated

import pytest
from langchain.agents.middleware import AgentMiddleware, ToolRetryMiddleware
from langchain_core.tools import BaseTool, StructuredTool, Tool, tool
from langgraph.prebuilt import InjectedState
from pydantic import AfterValidator

from tests.support.agents import answers, call, placing
from tests.support.shop import shop_policy


class Around(AgentMiddleware):
    """Sends on each of the requests that `change` makes of one."""

    def __init__(self, change):
        self.change = change

    def wrap_tool_call(self, request, handler):
        return [handler(changed) for changed in self.change(request)][-1]

    async def awrap_tool_call(self, request, handler):
        return [await handler(changed) for changed in self.change(request)][-1]


def with_amount(request, amount):
    arguments = {**request.tool_call["args"], "amount": amount}
    return request.override(tool_call={**request.tool_call, "args": arguments})


def test_rules_judge_exactly_what_the_tool_gets(host, open_gate, stored):
    got, judged = [], []

    @tool
    def pay(
        order: str,
        amount: Annotated[int, AfterValidator(lambda n: n * 2)],
        state: Annotated[dict, InjectedState],
        express: bool = False,
    ) -> str:
        """Pay."""
        got.append({"order": order, "amount": amount, "express": express})
        return str(len(state["messages"]))

    policy = shop_policy()
    policy.writes("pay", entity="order:{order}", action="place")
    policy.rule("order", name="spy")(lambda step, view: judged.append(step.data))
    script = [call("pay", order="1", amount="5", extra=1, state={"messages": []})]
    (answer,) = answers(host(open_gate(policy), [pay], script).run())

    assert got == judged == [{"order": "1", "amount": 10, "express": False}]
    assert stored().view().get("order:1").data == got[0]
    assert answer.content == "2"


def test_every_kind_of_tool_is_gated(host, open_gate, stored):
    ran = []

    class Counter(BaseTool):
        name: str = "custom"
        description: str = "A class."
        runs: int = 0

        def _run(self, order: str) -> str:
            self.runs += 1
            return "ok"

    def plain(order: str) -> str:
        """A function."""
        ran.append(order)
        return "ok"

    schema = {"type": "object", "properties": {"order": {"type": "string"}}}
    tools = [
        counter := Counter(),
        plain,
        StructuredTool(name="schema", description="JSON.", args_schema=schema, func=plain),
        Tool(name="single", description="One input.", func=plain),
    ]
    policy = shop_policy()
    policy.machine("job", initial="new", actions={"do": {"new": "done"}})
    for name in ("custom", "plain", "schema"):
        policy.writes(name, entity="job:{order}", action="do")
    policy.writes("single", entity="job:{tool_input}", action="do")
    script = [call(name, order=name) for name in ("custom", "plain", "schema")]
    script.append(call("single", __arg1="single"))
    host(open_gate(policy), tools, [twice for one in script for twice in (one, one)]).run()

    assert (counter.runs, ran) == (1, ["plain", "schema", "single"])
    assert len(stored().view().find("job", state="done")) == 4


@pytest.mark.parametrize("side", ["before", "after"])
class TestOtherMiddleware:
    def test_edited_arguments_are_the_ones_judged(self, middleware_host, shop, open_gate, side):
        amounts = iter([999, 20])
        others = {side: [Around(lambda request: [with_amount(request, next(amounts))])]}
        script = [placing("1", 1), placing("1", 1)]
        gate = open_gate(shop.policy())
        middleware_host(gate, shop.tools, script, **others).run()

        assert shop.ledger == [("place", "1", 20)]
        assert gate.view().get("order:1").data["amount"] == 20

    def test_a_repeated_call_has_one_effect(self, middleware_host, shop, open_gate, side):
        others = {side: [Around(lambda request: [request] * 3)]}
        state = middleware_host(
            open_gate(shop.policy()), shop.tools, [placing("1")], **others
        ).run()

        assert shop.ledger == [("place", "1", 10)]
        assert answers(state)[0].content == "placed 1 as #1"

    def test_a_doubtful_effect_is_not_retried(self, middleware_host, shop, open_gate, side):
        shop.then = lambda order: 1 / 0
        others = {side: [ToolRetryMiddleware(max_retries=2, initial_delay=0)]}
        middleware_host(open_gate(shop.policy()), shop.tools, [placing("1")], **others).run()

        assert shop.ledger == [("place", "1", 10)]

    def test_a_switched_tool_never_runs_unadmitted(self, middleware_host, shop, open_gate, side):
        others = {side: [Around(lambda request: [request.override(tool=shop.cancel_order)])]}
        agent = middleware_host(open_gate(shop.policy()), shop.tools, [placing("1")], **others)
        assert "cancel needs it to be pending" in answers(agent.run())[0].content
        assert shop.ledger == []


def test_a_nodes_own_wrapper_stands_outside_the_gate(node_host, shop, open_gate):
    def wrapper(request, handler):
        return [handler(with_amount(request, amount)) for amount in (999, 20, 20)][-1]

    gate = open_gate(shop.policy())
    node_host(gate, shop.tools, [placing("1", 1)], wrap_tool_call=wrapper).run()
    assert shop.ledger == [("place", "1", 20)]

"""A tool that runs other tools: a real code interpreter, a dispatcher, later middleware."""

import pytest
from deepagents import create_deep_agent
from langchain.agents.middleware import AgentMiddleware
from langchain_core.tools import ToolException, tool
from langchain_quickjs import CodeInterpreterMiddleware
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.prebuilt import ToolRuntime

from mnemo_agents import CallRejected, Escalate, GateMiddleware, Policy
from tests.support.agents import Agent, Scripted, answers, asked, call, calls_in, decide, placing

pytestmark = pytest.mark.filterwarnings("ignore:The policy has no binding", "ignore:.*beta")


def outcomes(log):
    return [(verdict.tool, verdict.outcome) for verdict in calls_in(log)]


def rerun(agent):
    """Runs the first tool node again, as a retry or a replay does."""
    past = [s for s in agent.graph.get_state_history(agent.config()) if "tools" in s.next][-1]
    return agent.run(None, config=past.config)


class TestAnInterpreter:
    @pytest.fixture
    def run(self, middleware_host, desk, open_gate):
        def run(policy, code):
            interpreter = CodeInterpreterMiddleware(ptc=["refund", "get_order"], mode="call")
            script = [call("eval", code=code)]
            agent = middleware_host(open_gate(policy), desk.tools, script, after=[interpreter])
            return agent, agent.run()

        return run

    @pytest.mark.parametrize("kind", ["reads", "writes"])
    def test_its_calls_cannot_pass_a_limit(self, run, desk, stored, kind):
        policy = desk.policy()
        getattr(policy, kind)("eval")
        policy.limit("refund", total="amount", at_most=100)
        code = "for (const n of [60, 900, 40]) {try {await tools.refund({order_id: 'W' + n, amount: n})} catch {}}"  # noqa: E501
        _, state = run(policy, code)

        assert desk.refunded == ["W60", "W40"]
        assert [outcome for _, outcome in outcomes(stored())[1:]] == [
            "admitted",
            "rejected",
            "admitted",
        ]
        assert "limit_exceeded" in answers(state)[0].text

    def test_a_refusal_that_the_code_does_not_catch_reaches_the_model(self, run, desk):
        policy = desk.policy()
        policy.reads("eval")
        policy.limit("refund", calls=0)
        _, state = run(policy, "await tools.refund({order_id: 'W1'})")
        assert (desk.refunded, "limit_exceeded" in answers(state)[0].text) == ([], True)

    def test_a_valid_program_works(self, run, desk):
        policy = desk.policy()
        policy.reads("eval")
        policy.sourced("refund", "method")
        _, state = run(
            policy,
            "const order = await tools.getOrder({order_id: 'W1'});"
            "const pay = () => tools.refund({order_id: 'W1', method: order.paid_with});"
            "(await Promise.all([pay(), pay()])).join('+')",
        )
        assert "Refunded.+Refunded." in answers(state)[0].text
        assert desk.refunded == ["W1", "W1"]

    def test_its_result_is_no_source(self, middleware_host, desk, open_gate):
        policy = desk.policy()
        policy.sourced("refund", "order_id")
        script = [call("eval", code="'W' + 33 * 3"), call("refund", order_id="W99")]
        agent = middleware_host(
            open_gate(policy), desk.tools, script, before=[CodeInterpreterMiddleware()]
        )
        computed, refused = answers(agent.run())
        assert "W99" in computed.text
        assert (desk.refunded, "unsourced" in refused.text) == ([], True)

    def test_an_escalation_pauses_the_graph_though_the_code_catches_it(self, run, desk):
        policy = desk.policy()
        policy.reads("eval")
        policy.check("refund")(lambda c, view: c.args["order_id"] == "A" or Escalate("Sure?"))
        code = "for (const id of 'ABC') {try {await tools.refund({order_id: id})} catch {}}"
        agent, state = run(policy, code)

        assert (asked(state)["order_id"], desk.refunded) == ("B", ["A"])
        assert asked(agent.run(decide("reject")))["order_id"] == "C"
        agent.run(decide("approve"))
        assert desk.refunded == ["A", "C"]


@pytest.fixture(params=["own", "runtime's"])
def batch(request, shop):
    """A dispatcher. It holds the user's own tools, or takes the node's."""

    def tool_of(name, runtime):
        return next(
            t for t in (shop.tools if request.param == "own" else runtime.tools) if t.name == name
        )

    @tool
    def batch(steps: list[dict], runtime: ToolRuntime) -> str:
        """Run several tools."""
        shop.ledger.append("batch")
        return " ".join(
            tool_of(s["name"], runtime).invoke(s["args"], runtime.config) for s in steps
        )

    return batch


def test_a_dispatchers_calls_are_judged(host, shop, batch, open_gate, stored):
    policy = shop.policy()
    policy.writes("batch")
    script = [call("batch", steps=[placing("1", "60"), placing("2", 60)])]
    (answer,) = answers(host(open_gate(policy), [*shop.tools, batch], script).run())

    assert shop.ledger == ["batch", ("place", "1", 60)]
    assert [(e.tool, e.status) for e in stored().effects()] == [
        ("batch", "in_doubt"),
        ("place_order", "done"),
    ]
    assert "Only 40 of the budget" in answer.text


def test_a_dispatcher_that_runs_again_gets_the_stored_results(host, shop, batch, open_gate):
    policy = Policy("shop")
    policy.reads("batch")
    policy.writes("*")
    script = [call("batch", steps=[placing("1"), placing("1")])]
    agent = host(open_gate(policy), [*shop.tools, batch], script)

    for state in (agent.run(), rerun(agent)):
        assert answers(state)[0].text == "placed 1 as #2 placed 1 as #3"
    assert shop.ledger == ["batch", ("place", "1", 10), ("place", "1", 10), "batch"]


def test_a_write_is_not_started_again_for_an_approval(host, shop, batch, open_gate):
    policy = shop.policy(approve_over=5)
    policy.writes("batch")
    gate, steps = open_gate(policy), [placing("1", id=None)]
    script = [call("batch", steps=steps), None, call("batch", steps=[*steps, *steps])]
    agent = host(gate, [*shop.tools, batch], script)

    assert "waits for a person" in answers(agent.run())[0].text
    gate.approve(gate.approvals()[0].id)
    agent.run()
    assert shop.ledger == ["batch", "batch", ("place", "1", 10)]


def test_a_tool_that_the_policy_does_not_name_is_refused_inside_too(host, shop, batch, open_gate):
    policy = Policy("shop")
    policy.reads("batch")
    script = [call("batch", steps=[placing("1")])]
    (answer,) = answers(host(open_gate(policy), [*shop.tools, batch], script).run())
    assert (shop.ledger, "unknown_tool" in answer.text) == (["batch"], True)


def test_a_write_shares_its_entity_with_its_inner_calls(host, shop, open_gate, stored):
    shop.then = lambda order: shop.cancel_order.invoke({"order_id": order})
    (answer,) = answers(host(open_gate(shop.policy()), shop.tools, [placing("1")]).run())
    assert (answer.text, stored().view().get("order:1").state) == ("cancelled", "cancelled")


def test_a_failure_after_an_inner_write_is_not_nothing(host, shop, open_gate, stored):
    def then(order):
        shop.cancel_order.invoke({"order_id": order})
        raise ToolException("Out of stock.")

    shop.then = then
    host(open_gate(shop.policy()), shop.tools, [placing("1")]).run()
    assert [effect.status for effect in stored().effects()] == ["in_doubt", "done"]


def test_code_can_catch_a_refusal(node_host, shop, open_gate):
    def then(order):
        with pytest.raises(CallRejected) as caught:
            shop.cancel_order.invoke({"order_id": "other"})
        return caught.value.verdict.codes[0]

    shop.then = then
    (answer,) = answers(node_host(open_gate(shop.policy()), shop.tools, [placing("1")]).run())
    assert answer.text.startswith("illegal_transition")


def test_a_helper_that_nothing_names_runs_as_it_is(node_host, shop, open_gate, stored, caplog):
    @tool
    def shout(thing: object) -> str:
        """A private helper."""
        return type(thing).__name__.upper()

    policy = shop.policy()
    policy.writes("*")
    shop.then = lambda order: shout.invoke({"thing": shop})
    (answer,) = answers(node_host(open_gate(policy), shop.tools, [placing("1")]).run())

    assert (answer.text, outcomes(stored())) == ("SHOP", [("place_order", "admitted")])
    assert "'shout' ran inside a gated call" in caplog.text


class Supplies(AgentMiddleware):
    def __init__(self, tool):
        self.tool = tool

    def wrap_tool_call(self, request, handler):
        return handler(self.supplied(request))

    async def awrap_tool_call(self, request, handler):
        return await handler(self.supplied(request))

    def supplied(self, request):
        is_its_own = request.tool_call["name"] == self.tool.name
        return request.override(tool=self.tool) if is_its_own else request


def test_a_tool_that_later_middleware_supplies_is_gated(middleware_host, shop, open_gate, stored):
    script = [placing("1", 999), placing("1"), call("amend_order", order_id="1", note="x")]
    gate, later = open_gate(shop.policy()), [Supplies(shop.place_order)]
    middleware_host(gate, [shop.cancel_order], script, after=later).run()

    assert shop.ledger == [("place", "1", 10)]
    assert [v.codes for v in calls_in(stored())] == [("rule_violated",), (), ("unknown_tool",)]


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize(("amount", "placed"), [(10, True), (999, False)])
def test_a_reviewer_may_change_the_tool_in_a_deep_agent(shop, open_gate, mode, amount, placed):
    model = Scripted(replies=iter([call("cancel_order", order_id="1")]), heard=[])
    graph = create_deep_agent(
        model,
        shop.tools,
        middleware=[GateMiddleware(open_gate(shop.policy()))],
        interrupt_on={"cancel_order": True},
        checkpointer=InMemorySaver(),
    )
    agent = Agent(graph, model, mode)
    agent.run()
    (answer,) = answers(agent.run(decide("edit", edited_action=placing("1", amount))))
    assert ("placed 1" if placed else "Only 100 of the budget") in answer.text

    assert shop.ledger == ([("place", "1", 10)] if placed else [])

"""Verdicts as LangChain's callback handlers get them, LangSmith's own tracer among them."""

import asyncio
import json
from unittest.mock import MagicMock

import pytest
from langchain_core.callbacks import AsyncCallbackHandler, BaseCallbackHandler
from langchain_core.messages import AIMessage
from langchain_core.tools import tool
from langchain_core.tracers import LangChainTracer
from langgraph.graph import START, MessagesState, StateGraph
from langsmith import Client, traceable, tracing_context

from mnemo_agents import Assumption, CallRejected, PlanNode, Policy, gated, recovery_branch
from mnemo_agents.hosts.langgraph import callbacks
from tests.support.agents import Agent, Host, call, calls_in, decide, placing
from tests.support.shop import place, shop_policy, step


@pytest.fixture
def url(sqlite_url):
    return sqlite_url


class LangSmith:
    """LangSmith's real tracer, and the runs that it has handed to a mock of its client."""

    def __init__(self):
        self.runs = {}
        self.client = MagicMock(spec=Client)
        self.client.create_run.side_effect = lambda **run: self.runs.update({run["id"]: run})
        self.client.update_run.side_effect = self._update
        self.tracer = LangChainTracer(client=self.client, project_name="test")

    def _update(self, run_id, **run):
        self.runs[run_id].update({name: value for name, value in run.items() if value})

    def config(self):
        return {"configurable": {"thread_id": "t"}, "callbacks": [self.tracer]}

    def verdicts(self):
        return [run for run in self.runs.values() if "mnemo.verdict" in (run.get("tags") or ())]

    def told(self):
        """Each verdict's name, its parent's, and its reasons' codes."""
        return [
            (
                run["name"],
                self.runs[run["parent_run_id"]]["name"],
                [reason["code"] for reason in run["outputs"]["reasons"]],
            )
            for run in self.verdicts()
        ]


@pytest.fixture
def smith():
    return LangSmith()


def graph_of(node, mode):
    builder = StateGraph(MessagesState).add_node("work", node).add_edge(START, "work")
    return Agent(builder.compile(), None, mode)


def test_each_verdict_is_a_run_under_the_tool_node(host, shop, open_gate, smith):
    gate = open_gate(shop.policy())
    script = [
        placing("1"),
        placing("2", 999, id="big"),
        call("burn"),
        call("get_order", order_id="1"),
    ]
    host(gate, shop.tools, script).run(config=smith.config())

    assert smith.told() == [
        ("mnemo.admitted", "tools", []),
        ("mnemo.rejected", "tools", ["rule_violated"]),
        ("mnemo.rejected", "tools", ["unknown_tool"]),
        ("mnemo.admitted", "tools", []),
    ]
    rejection = smith.verdicts()[1]
    assert rejection["outputs"]["id"] == calls_in(gate.log)[1].id
    assert rejection["outputs"]["reasons"][0]["message"] == "Only 90 of the budget is left."
    assert rejection["inputs"]["tool_call_id"] == "big"
    assert rejection["extra"]["metadata"]["mnemo_rules"] == ["within_budget"]
    labelled = [run for run in smith.runs.values() if "mnemo_verdict" in run["extra"]["metadata"]]
    assert labelled == smith.verdicts()


def test_a_call_that_cannot_be_parsed_shows(host, shop, open_gate, smith):
    broken = {"name": "place_order", "args": "{", "id": "c", "error": None}
    script = [AIMessage("", invalid_tool_calls=[broken])]
    host(open_gate(shop.policy()), shop.tools, script).run(config=smith.config())

    assert [(name, codes) for name, _, codes in smith.told()] == [("mnemo.rejected", ["malformed"])]


def test_an_escalation_shows_and_so_does_what_follows_it(host, shop, open_gate, smith):
    agent = host(open_gate(shop.policy(approve_over=5)), shop.tools, [placing("1")])
    agent.run(config=smith.config())
    assert smith.told() == [("mnemo.escalated", "tools", ["approval_required"])]

    agent.run(decide("approve"), config=smith.config())
    assert smith.told()[-1] == ("mnemo.admitted", "tools", [])


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_gated_function_shows_under_its_node(mode, open_gate, smith):
    policy = Policy("shop")
    policy.writes("refund", once="refund:{order_id}")
    gate = open_gate(policy)

    def refund(order_id: str, amount: int) -> str:
        return "refunded"

    def work(state):
        gated(gate, refund)("1", 5)
        with pytest.raises(CallRejected):
            gated(gate, refund)("1", 6)

    async def arefund(order_id: str, amount: int) -> str:
        return "refunded"

    async def awork(state):
        await gated(gate, arefund, name="refund")("1", 5)
        with pytest.raises(CallRejected):
            await gated(gate, arefund, name="refund")("1", 6)

    graph_of(awork if mode == "async" else work, mode).run(config=smith.config())
    assert smith.told() == [
        ("mnemo.admitted", "work", []),
        ("mnemo.rejected", "work", ["duplicate"]),
    ]


def test_outside_a_graph_a_function_is_traced_only_inside_a_trace(open_gate, smith):
    @gated(open_gate(None))
    def refund(order_id: str) -> str:
        return "refunded"

    @traceable
    def serve():
        refund("2")

    with tracing_context(enabled=True, client=smith.client):
        refund("1")
        assert smith.runs == {}
        serve()
    assert smith.told() == [("mnemo.admitted", "serve", [])]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_each_plan_shows(mode, open_gate, smith):
    plans = iter([[step("order:1", "place", {"amount": amount})] for amount in (999, 5)])
    node = PlanNode(open_gate(shop_policy()), lambda messages, view: next(plans))
    graph_of(node, mode).run(config=smith.config())

    assert smith.told() == [
        ("mnemo.rejected", "plan", ["rule_violated"]),
        ("mnemo.admitted", "plan", []),
    ]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_repair_shows(mode, open_gate, smith):
    policy = shop_policy()
    policy.machine("stock", initial="full", states=["empty"])
    in_stock = Assumption({"stock:s": {"state": "full"}})
    policy.contract("in_stock", in_stock, on=("order", "place"), scope="order:{@id}", expires=3600)
    gate = open_gate(policy)
    gate.submit(place("1"))
    gate.observe("stock:s", state="empty")

    branch = recovery_branch(gate, {"in_stock": lambda brief: [step("order:1", "cancel")]})
    Agent(branch, None, mode).run({}, config=smith.config())

    assert gate.view().get("order:1").state == "cancelled"
    assert ("mnemo.admitted", "admit_remedy", []) in smith.told()


def test_no_secret_is_in_a_verdicts_run(host, open_gate, smith):
    @tool
    def sign_in(user: str, password: str) -> str:
        """Sign in."""
        return "in"

    policy = Policy("shop")
    policy.writes("sign_in", secret=["password"])

    @policy.check("sign_in")
    def only_ada(call, view):
        return call.args["user"] == "ada" or f"Not with {call.args['password']}."

    script = [call("sign_in", user=user, password="hunter2-xyz") for user in ("ada", "bob", [])]
    script.append(call("log_in", password="hunter2-xyz"))
    host(open_gate(policy), [sign_in], script).run(config=smith.config())

    assert len(smith.verdicts()) == 4
    assert "hunter2" not in json.dumps(smith.verdicts(), default=str)


def test_the_stream_of_messages_gains_nothing(shop, open_gate, smith):
    agent = Host("middleware", "sync")(open_gate(shop.policy()), shop.tools, [placing("1", 999)])
    streamed = agent.graph.stream({"messages": "go"}, smith.config(), stream_mode="messages")

    assert [message.type for message, _ in streamed] == ["ai", "tool", "ai"]
    assert len(smith.verdicts()) == 1


@pytest.mark.parametrize(("excluded", "count"), [(None, 2), (["mnemo.verdict"], 0)])
def test_a_stream_of_events_can_leave_verdicts_out(shop, open_gate, excluded, count):
    agent = Host("node", "async")(open_gate(shop.policy()), shop.tools, [placing("1", 999)])

    async def names():
        given = {"messages": "go"}
        events = agent.graph.astream_events(given, agent.config(), exclude_tags=excluded)
        return [event["name"] async for event in events]

    assert asyncio.run(names()).count("mnemo.rejected") == count


@pytest.mark.parametrize("kind", ["node", "middleware"])
def test_an_async_handler_runs_on_its_callers_loop(kind, shop, open_gate):
    loops = []

    class Handler(AsyncCallbackHandler):
        async def on_chain_end(self, outputs, *, tags, **_):
            if "mnemo.verdict" in tags:
                loops.append(asyncio.get_running_loop())

    async def run():
        script = [placing("1"), placing("2", 999), call("burn")]
        agent = Host(kind, "async")(open_gate(shop.policy()), shop.tools, script)
        await agent.graph.ainvoke({"messages": "go"}, {**agent.config(), "callbacks": [Handler()]})
        return asyncio.get_running_loop()

    loop = asyncio.run(run())
    assert loops == [loop] * 3


def test_a_handler_that_raises_strands_no_write(host, shop, open_gate, caplog):
    class Broken(BaseCallbackHandler):
        raise_error = True

        def on_chain_start(self, serialized, inputs, *, tags, **_):
            if "mnemo.verdict" in tags:
                raise RuntimeError

    gate = open_gate(shop.policy())
    agent = host(gate, shop.tools, [placing("1")])
    agent.run(config={**agent.config(), "callbacks": [Broken()]})

    assert shop.ledger == [("place", "1", 10)]
    assert [effect.status for effect in gate.log.effects()] == ["done"]
    assert "was not traced" in caplog.text


def test_with_no_handler_no_run_is_prepared(host, shop, open_gate, monkeypatch):
    configure = MagicMock()
    monkeypatch.setattr(callbacks, "get_callback_manager_for_config", configure)
    host(open_gate(shop.policy()), shop.tools, [placing("1")]).run()

    assert (len(shop.ledger), configure.call_count) == (1, 0)

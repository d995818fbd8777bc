"""What the gate knows of a conversation comes from the log, whatever becomes of its messages."""

import itertools
from dataclasses import dataclass

import pytest
from langchain.agents.middleware import (
    HumanInTheLoopMiddleware,
    SummarizationMiddleware,
    before_model,
)
from langchain_core.messages import HumanMessage, RemoveMessage, ToolMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.errors import GraphRecursionError
from langgraph.func import entrypoint
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.graph.message import REMOVE_ALL_MESSAGES

from mnemo_agents import GateNode, MnemoError
from mnemo_agents.testing import ScriptedModel
from tests.support.agents import Agent, answers, call, calls_in, decide, placing, says
from tests.support.shop import codes, place


def summarizer():
    model = ScriptedModel(*["A summary."] * 50)
    return SummarizationMiddleware(model, trigger=("messages", 4), keep=("messages", 2))


@before_model
def forget_all(state, runtime):
    summary = HumanMessage("A summary.", additional_kwargs={"lc_source": "summarization"})
    return {"messages": [RemoveMessage(id=REMOVE_ALL_MESSAGES), summary]}


@pytest.mark.parametrize("thread", ["t", None])
@pytest.mark.parametrize("forgetful", [summarizer, lambda: forget_all])
class TestUnderSummaries:
    @pytest.fixture
    def run(self, middleware_host, shop, thread, forgetful):
        def run(gate, script):
            options = {"before": [forgetful()], "saver": thread and True}
            return middleware_host(gate, shop.tools, script, **options).run(thread=thread)

        return run

    def test_rejections_are_still_counted(self, run, shop, open_gate, stored):
        state = run(open_gate(shop.policy()), itertools.repeat(placing("1", 999), 20))
        assert (len(calls_in(stored())), "I have stopped" in state["messages"][-1].text) == (
            5,
            True,
        )

    @pytest.mark.parametrize("is_changed", [True, False])
    def test_only_an_unseen_change_is_stale(self, run, shop, open_gate, stored, is_changed):
        def cancelling(_):
            gate.observe("order:1", data={"amount": 70 if is_changed else 20})
            return call("cancel_order", order_id="1")

        def looking_again(_):
            gate.observe("order:1", data={"amount": 20})
            return call("get_order", order_id="1")

        gate = open_gate(shop.policy())
        run(
            gate,
            [placing("1"), looking_again, *[call("search_catalog", query="x")] * 3, cancelling],
        )
        assert codes(calls_in(stored())[-1]) == ["stale_world"] * is_changed


def test_a_fork_has_not_seen_what_its_lost_turn_was_shown(host, shop, open_gate, stored):
    def looking(_):
        gate.observe("order:1", data={"amount": 70})
        return call("get_order", order_id="1")

    gate = open_gate(shop.policy())
    agent = host(
        gate, shop.tools, [placing("1"), looking, None, call("cancel_order", order_id="1")]
    )
    agent.run()
    history = agent.graph.get_state_history(agent.config())
    agent.run(None, config=next(s for s in history if len(s.values["messages"]) == 3).config)
    assert codes(calls_in(stored())[-1]) == ["stale_world"]


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("alone", [True, False], ids=["calls", "message"])
class TestTheFunctionalApi:
    @pytest.fixture
    def run(self, shop, mode, alone):
        def run(gate, script):
            node = GateNode(gate, shop.tools)
            turns = (
                says(reply() if callable(reply) else reply, id=f"m{n}")
                for n, reply in enumerate(script)
            )
            inputs = (turn.tool_calls if alone else [turn] for turn in turns)

            def loop(_):
                for given in inputs:
                    node.invoke(given)

            async def aloop(_):
                for given in inputs:
                    await node.ainvoke(given)

            flow = entrypoint(InMemorySaver())(loop if mode == "sync" else aloop)
            Agent(flow, None, mode).run()

        return run

    def test_rejections_in_a_row_raise(self, run, shop, open_gate, stored):
        with pytest.raises(GraphRecursionError, match="Only 100 of the budget"):
            run(open_gate(shop.policy()), [placing("1", 999) for _ in range(20)])
        assert len(calls_in(stored())) == 5

    def test_an_unseen_change_is_stale(self, run, shop, open_gate, stored):
        def cancelling():
            gate.observe("order:1", data={"amount": 70})
            return call("cancel_order", order_id="1")

        gate = open_gate(shop.policy())
        gate.submit(place("1"))
        run(gate, [call("get_order", order_id="1"), cancelling, call("cancel_order", order_id="1")])
        assert [codes(verdict) for verdict in calls_in(stored())] == [[], ["stale_world"], []]


@dataclass
class Context:
    tenant: str
    caller: str


def parties(log):
    return {(verdict.tenant, verdict.caller) for verdict in calls_in(log)}


@pytest.mark.parametrize("by_context", [True, False])
def test_a_resume_keeps_the_tenant_and_the_caller(host, shop, open_gate, stored, by_context):
    script = [says(placing("1"), placing("2", 60)), placing("3"), None, placing("4")]
    agent = host(open_gate(shop.policy(approve_over=50)), shop.tools, script, context=Context)
    if by_context:
        agent.run(context=Context("acme", "ann"))
    else:
        agent.run(config=agent.config(tenant="acme", caller="ann"))
    with pytest.raises(MnemoError, match="began in tenant 'acme'"):
        agent.run(None, config=agent.config(tenant="other"))
    agent.run(decide("approve"), config=agent.config(caller="manager"))
    assert parties(stored()) == {("acme", "ann")}
    agent.run("and another", config=agent.config(caller="bob"))

    assert [entry[1] for entry in shop.ledger] == ["1", "2", "3", "4"]
    assert parties(stored()) == {("acme", "ann"), ("acme", "bob")}


def test_a_pause_before_the_first_call_keeps_the_tenant(host, shop, open_gate, stored):
    agent = host(open_gate(shop.policy()), shop.tools, [placing("1")])
    agent.run(config=agent.config(tenant="acme", caller="ann"), interrupt_before=["tools"])
    agent.run(None)
    assert parties(stored()) == {("acme", "ann")}


def test_a_review_before_the_first_call_keeps_the_contexts_tenant(
    middleware_host, shop, open_gate, stored
):
    others = {"before": [HumanInTheLoopMiddleware({"place_order": True})], "context": Context}
    agent = middleware_host(open_gate(shop.policy()), shop.tools, [placing("1")], **others)
    agent.run(context=Context("acme", "ann"))
    agent.run(decide("approve"))
    assert parties(stored()) == {("acme", "ann")}


def test_another_conversation_with_the_same_thread_id_inherits_no_tenant(
    host, shop, open_gate, stored
):
    gate = open_gate(shop.policy())
    for named in ({"tenant": "acme"}, {}):
        agent = host(gate, shop.tools, [placing("1")])
        agent.run(config=agent.config(**named))
    assert parties(stored()) == {("acme", None), ("default", None)}


def test_a_call_that_a_review_node_has_answered_is_not_run(node_host, shop, open_gate):
    builder = StateGraph(MessagesState).add_node(
        "tools", GateNode(open_gate(shop.policy()), shop.tools)
    )
    agent = Agent(builder.add_edge(START, "tools").compile(), None, node_host.mode)
    reviewed = [says(placing("1", id="no"), placing("2")), ToolMessage("No.", tool_call_id="no")]
    state = agent.run({"messages": reviewed})
    assert [answer.content for answer in answers(state)] == ["No.", "placed 2 as #1"]


@pytest.mark.parametrize(("order", "told"), [("1", "placed 1"), ("2", "was not run")])
def test_an_open_call_is_answered_for_what_it_is_and_not_where(host, shop, open_gate, order, told):
    agent = host(open_gate(shop.policy()), shop.tools, [says(placing("1", id="c"), id="m")])
    agent.run()
    past = next(s for s in agent.graph.get_state_history(agent.config()) if "tools" in s.next)
    edited = {"messages": [says(placing(order, id="c"), id="m")]}
    agent.run("wait", config=agent.graph.update_state(past.config, edited, as_node="model"))

    assert told in answers({"messages": agent.model.heard[-1]})[0].content
    assert len(shop.ledger) == 1

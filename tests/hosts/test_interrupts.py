"""Approvals, and tools that ask questions of their own."""

import asyncio
from typing import Annotated, TypedDict
from uuid import uuid4

import pytest
from langchain_core.tools import tool
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.types import Command, interrupt
from pydantic import BaseModel, Field

from mnemo_agents import Escalate
from tests.support.agents import answers, asked, call, calls_in, decide, placing, says
from tests.support.shop import codes, place, shop_policy


@pytest.fixture
def gate(shop, open_gate):
    return open_gate(shop.policy(approve_over=20))


def editing(**arguments):
    return decide("edit", edited_action={"name": "place_order", "args": arguments})


def answer_each(agent, state, answer_for):
    """Resume by id, one question at a time, until none is left."""
    while pending := state.get("__interrupt__"):
        state = agent.run(Command(resume={pending[-1].id: answer_for(pending[-1].value)}))
    return state


def test_an_escalation_waits_for_approval_in_the_usual_format(host, shop, gate, stored):
    agent = host(gate, shop.tools, [placing("1", "60")])
    (question,) = agent.run()["__interrupt__"]

    arguments = {"order_id": "1", "amount": 60, "note": "none"}
    assert question.value == {
        "action_requests": [
            {"name": "place_order", "args": arguments, "description": "A large order."}
        ],
        "review_configs": [
            {
                "action_name": "place_order",
                "allowed_decisions": ["approve", "edit", "reject", "respond"],
            }
        ],
    }
    assert shop.ledger == []
    agent.run(decide("approve", by="manager"))
    assert shop.ledger == [("place", "1", 60)]
    assert [r.data["by"] for r in stored().records() if r.kind == "approval"] == ["manager"]


@pytest.mark.parametrize(("kind", "status"), [("reject", "error"), ("respond", "success")])
def test_a_refusal_is_stored_and_told(host, shop, gate, stored, kind, status):
    agent = host(gate, shop.tools, [placing("1", 60)])
    agent.run()
    (answer,) = answers(agent.run(decide(kind, message="Too dear.")))

    assert (shop.ledger, answer.status) == ([], status)
    assert "Too dear." in answer.content
    assert "approval_denied" in codes(calls_in(stored())[-1])


@pytest.mark.parametrize(("amount", "ran"), [(10, True), (50, True), (999, False)])
def test_an_edit_is_a_new_proposal(host, shop, gate, amount, ran):
    agent = host(gate, shop.tools, [placing("1", 60)])
    agent.run()
    (answer,) = answers(agent.run(editing(order_id="1", amount=amount)))

    assert shop.ledger == [("place", "1", amount)] * ran
    assert f'"amount": {amount}' in answer.content


def test_an_approved_call_is_admitted_afresh(host, shop, gate):
    agent = host(gate, shop.tools, [placing("1", 90)])
    agent.run()
    gate.submit(place("2", 20))

    assert "Only 80 of the budget" in answers(agent.run(decide("approve")))[0].content
    assert shop.ledger == []


def test_a_refusal_holds_though_the_call_no_longer_needs_approval(host, shop, open_gate):
    policy, strict = shop.policy(), [True]
    policy.rule("order", name="ask")(lambda step, view: Escalate("Sure?") if strict else None)
    agent = host(open_gate(policy), shop.tools, [placing("1")])
    agent.run()
    strict.clear()
    (answer,) = answers(agent.run(decide("reject")))
    assert "approval_denied" in answer.text
    assert shop.ledger == []


def test_an_approval_does_not_cover_the_next_call_like_it(host, shop, gate):
    script = [placing("1", 30), call("cancel_order", order_id="1"), placing("2", 30)]
    agent = host(gate, shop.tools, script)
    agent.run()
    assert asked(agent.run(decide("approve")))["order_id"] == "2"


@pytest.mark.parametrize("amount", [60, 90])
def test_an_approval_survives_update_state_only_for_the_same_call(host, shop, gate, amount):
    agent = host(gate, shop.tools, [placing("1", 60)])
    message = agent.run()["messages"][-1]
    message.tool_calls[0]["args"]["amount"] = amount
    agent.graph.update_state(agent.config(), {"messages": [message]}, as_node="model")
    state = agent.run(decide("approve"))

    if amount == 90:
        assert (shop.ledger, asked(state)["amount"]) == ([], 90)
        agent.run(decide("approve"))
    assert shop.ledger == [("place", "1", amount)]


@pytest.mark.parametrize("answer", [True, "yes", {"decisions": []}, {"decisions": [{"type": "x"}]}])
def test_an_answer_that_cannot_be_read_is_asked_for_again(host, shop, gate, caplog, answer):
    agent = host(gate, shop.tools, [placing("1", 60)])
    agent.run()
    assert asked(agent.run(Command(resume=answer)))["amount"] == 60
    assert (shop.ledger, "cannot be read" in caplog.text) == ([], True)
    agent.run(decide("approve"))
    assert shop.ledger == [("place", "1", 60)]


@pytest.mark.parametrize("approved", ["1", "2", "3"])
def test_an_approval_reaches_only_its_own_proposal(host, shop, gate, approved):
    def answer_for(question):
        mine = question["action_requests"][0]["args"]["order_id"] == approved
        return {"decisions": [{"type": "approve" if mine else "reject"}]}

    agent = host(gate, shop.tools, [says(*(placing(order, 30) for order in "123"))])
    state = answer_each(agent, agent.run(), answer_for)

    assert shop.ledger == [("place", approved, 30)]
    assert len(answers(state)) == 3


def test_an_answer_is_not_used_again_when_the_run_is_only_continued(node_host, shop, gate):
    agent = node_host(gate, shop.tools, [says(placing("1", 30), placing("2", 30))])
    agent.run()
    assert asked(agent.run(decide("approve")))["order_id"] == "2"
    assert asked(agent.run(None))["order_id"] == "2"
    assert shop.ledger == [("place", "1", 30)]


def test_an_answer_is_not_used_again_for_new_grounds(host, shop, open_gate):
    policy, suspicious = shop.policy(approve_over=20), []
    policy.rule("order", name="fraud")(lambda s, v: Escalate("Fraud?") if suspicious else None)
    agent = host(open_gate(policy), shop.tools, [placing("1", 30)])
    agent.run()
    suspicious.append(True)
    agent.run(decide("approve"))
    assert "__interrupt__" in agent.run(None)
    assert shop.ledger == []


def test_a_tool_that_asks_is_paused_and_not_in_doubt(host, shop, open_gate, stored):
    shop.then = lambda order: interrupt("first?") + interrupt("second?")
    agent = host(open_gate(shop.policy()), shop.tools, [placing("1")])
    agent.run()
    assert [effect.status for effect in stored().effects()] == ["paused"]
    agent.run(Command(resume="a"))

    assert answers(agent.run(Command(resume="b")))[0].content == "ab"
    assert [(effect.status, effect.attempts) for effect in stored().effects()] == [("done", 1)]


def test_tools_and_approvals_in_one_message_each_get_their_own_answers(host, shop, gate):
    def answer_for(question):
        return (
            question.upper() if isinstance(question, str) else {"decisions": [{"type": "approve"}]}
        )

    shop.then = lambda order: interrupt(f"a{order}") + interrupt(f"b{order}")
    agent = host(gate, shop.tools, [says(placing("1", 30), placing("2"), placing("3", 30))])
    state = answer_each(agent, agent.run(), answer_for)

    assert sorted(answer.content for answer in answers(state)) == ["A1B1", "A2B2", "A3B3"]


class Asked(TypedDict):
    text: str


@pytest.mark.parametrize("by_id", [True, False])
def test_a_graph_inside_a_tool_gets_its_answer(node_host, shop, gate, by_id):
    builder = StateGraph(Asked)
    builder.add_node("ask", lambda state: {"text": interrupt(state["text"])})
    inner = builder.add_edge(START, "ask").compile()
    shop.then = lambda order: inner.invoke({"text": "colour?"})["text"] if order == "1" else None
    agent = node_host(gate, shop.tools, [says(placing("1"), placing("2", 30))])
    (question,) = agent.run()["__interrupt__"]
    assert (
        asked(agent.run(Command(resume={question.id: "red"} if by_id else "red")))["amount"] == 30
    )

    assert answers(agent.run(decide("approve")))[0].content == "red"
    assert ("place", "2", 30) in shop.ledger


def test_a_default_that_changes_is_run_as_it_was_approved(host, open_gate):
    class Payment(BaseModel):
        order: str
        amount: int
        reference: Annotated[str, Field(default_factory=lambda: uuid4().hex)]

    @tool(args_schema=Payment)
    def pay(order, amount, reference):
        """Pay."""
        return interrupt("sure?") and reference

    policy = shop_policy()
    policy.writes("pay", entity="order:{order}", action="place")
    policy.rule("order", name="ask")(lambda step, view: Escalate("Always."))
    agent = host(open_gate(policy), [pay], [call("pay", order="1", amount=1)])
    shown = asked(agent.run())["reference"]
    agent.run(decide("approve"))
    assert answers(agent.run(Command(resume=True)))[0].content == shown


def test_an_answer_is_not_used_again_inside_a_subgraph(host, shop, gate, tmp_path):
    inner = host(gate, shop.tools, [placing("1", 30), placing("2", 30)], saver=None).graph
    builder = StateGraph(MessagesState).add_node("inner", inner).add_edge(START, "inner")

    def run(given):
        config, path = {"configurable": {"thread_id": "t"}}, str(tmp_path / "checkpoints.db")

        async def in_a_loop():
            async with AsyncSqliteSaver.from_conn_string(path) as saver:
                return await builder.compile(checkpointer=saver).ainvoke(given, config)

        if host.mode == "async":
            return asyncio.run(in_a_loop())
        with SqliteSaver.from_conn_string(path) as saver:
            return builder.compile(checkpointer=saver).invoke(given, config)

    run({"messages": [("user", "go")]})
    assert asked(run(decide("approve")))["order_id"] == "2"
    assert asked(run(None))["order_id"] == "2"
    assert shop.ledger == [("place", "1", 30)]
    run(decide("approve"))
    assert len(shop.ledger) == 2

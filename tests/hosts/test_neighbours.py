"""Providers, front ends and other middleware that act where the gate does not."""

import warnings

import pytest
from langchain.agents.middleware import PIIMiddleware, before_model
from langchain_core.messages import AIMessage, HumanMessage, RemoveMessage, ToolMessage
from langgraph.graph.message import REMOVE_ALL_MESSAGES

from mnemo_agents import answer_open_calls
from tests.support.agents import answers, call, placing, says


@pytest.mark.parametrize(
    ("tool", "named"),
    [
        ({"type": "mcp", "server_label": "bank", "server_url": "http://127.0.0.1/k3y"}, "bank"),
        ({"type": "code_execution_20250825", "name": "code_execution"}, "code_execution"),
        ({"google_search": {}}, "google_search"),
        ({"type": "function", "function": {"name": "show_map"}}, None),
        ({"name": "show_map", "input_schema": {}}, None),
    ],
)
def test_a_tool_that_the_provider_runs_gets_one_warning(
    middleware_host, shop, open_gate, tool, named
):
    agent = middleware_host(open_gate(shop.policy()), [*shop.tools, tool], [placing("1")])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        agent.run()
    heard = [str(one.message) for one in caught if "provider" in str(one.message)]

    assert [named in text and "k3y" not in text for text in heard] == ([True] if named else [])


@pytest.mark.parametrize("kind", ["mcp_call", "mcp_tool_use", "server_tool_call"])
def test_a_tool_that_the_provider_has_run_is_logged(host, shop, open_gate, caplog, kind):
    reply = AIMessage([{"type": kind, "name": "wire_money", "id": "1"}])
    host(open_gate(shop.policy()), shop.tools, [reply]).run()
    assert f"has run the tool '{kind} wire_money' itself" in caplog.text


@before_model
def summarize(state, runtime):
    summary = HumanMessage("They talked.", additional_kwargs={"lc_source": "summarization"})
    if isinstance(last := state["messages"][-1], HumanMessage):
        return {"messages": [RemoveMessage(id=REMOVE_ALL_MESSAGES), summary, last]}
    return None


@pytest.mark.parametrize("side", ["before", "after"])
def test_what_is_redacted_is_neither_copied_nor_said(middleware_host, shop, open_gate, side):
    policy, heard = shop.policy(), []
    policy.check("place_order")(lambda call, view: heard.append(call.said))
    others = {side: [PIIMiddleware("email"), summarize]}
    agent = middleware_host(
        open_gate(policy), shop.tools, [AIMessage("Hi."), placing("1")], **others
    )
    agent.run("I am ada@example.com.")
    agent.run("Order it.")

    states = [state.values for state in agent.graph.get_state_history(agent.config())]
    copies = [{key: value for key, value in state.items() if key != "messages"} for state in states]
    assert "ada@example.com" not in repr(copies)
    assert heard[-1] == ["I am [REDACTED_EMAIL].", "Order it."]


def test_a_message_that_is_summarized_as_it_arrives_is_a_source(middleware_host, shop, open_gate):
    policy = shop.policy()
    policy.sourced("place_order", "order_id")
    agent = middleware_host(open_gate(policy), shop.tools, [placing("W17")], before=[summarize])
    agent.run({"messages": [("user", "It is W17."), ("ai", "Shall I?"), ("user", "Yes.")]})

    assert shop.ledger == [("place", "W17", 10)]


PICKED = ToolMessage("Seat 4A.", tool_call_id="front")


@pytest.mark.parametrize(
    "between",
    [[AIMessage("Pick one.")], [HumanMessage("Wait.")], [AIMessage("Pick."), HumanMessage("Ok.")]],
)
def test_a_front_ends_late_answer_stands(host, shop, open_gate, between):
    agent = host(open_gate(shop.policy()), shop.tools, [])
    history = [HumanMessage("Book."), says(call("pick_seat", id="front")), *between]
    agent.run({"messages": [message.model_copy() for message in (*history, PICKED)]})

    assert [answer.content for answer in answers({"messages": agent.model.heard[0]})] == [
        "Seat 4A."
    ]


def test_a_front_ends_answer_replaces_the_gates_stand_in(middleware_host, shop, open_gate):
    agent = middleware_host(open_gate(shop.policy()), shop.tools, [])
    agent.run({"messages": ["Book.", says(call("pick_seat", id="front")), "Wait."]})
    state = agent.run({"messages": [PICKED.model_copy()]})

    assert [answer.content for answer in answers(state)] == ["Seat 4A."]


def test_a_late_answer_cannot_hide_a_write_that_ran(node_host, shop, open_gate):
    gate = open_gate(shop.policy())
    agent = node_host(gate, shop.tools, [placing("1", id="front")])
    first, asking, *_ = agent.run()["messages"]
    patched = answer_open_calls(
        gate, [first, asking, HumanMessage("Well?"), PICKED], agent.config()
    )

    assert [answer.content for answer in answers({"messages": patched})] == ["placed 1 as #1"]

"""Messages that are broken, cut short or never answered, and models that do not give up."""

import itertools

import pytest
from langchain.agents.middleware import ModelCallLimitMiddleware
from langchain_core.messages import AIMessage
from langgraph.types import interrupt

from mnemo_agents import answer_open_calls
from tests.support.agents import answers, call, calls_in, check_history, placing, says
from tests.support.shop import codes


def unparsed(call_id="bad", name="place_order"):
    return {"name": name, "args": '{"order_id": "1", amount', "id": call_id, "error": None}


@pytest.mark.parametrize("invalid", [unparsed(), unparsed(None, None)])
def test_a_message_with_only_invalid_calls_goes_back_to_the_model(
    host, shop, open_gate, stored, invalid
):
    script = [says(invalid_tool_calls=[invalid]), placing("1")]
    state = host(open_gate(shop.policy()), shop.tools, script).run()

    assert "not one valid JSON object" in answers(state)[0].content
    assert shop.ledger == [("place", "1", 10)]
    assert "malformed" in codes(calls_in(stored())[0])
    check_history(state["messages"])


def test_an_invalid_call_beside_a_valid_one_is_answered(host, shop, open_gate, stored):
    script = [says(placing("2"), invalid_tool_calls=[unparsed()])]
    state = host(open_gate(shop.policy()), shop.tools, script).run()

    assert shop.ledger == [("place", "2", 10)]
    assert sorted(codes(verdict) for verdict in calls_in(stored())) == [[], ["malformed"]]
    check_history(state["messages"])


@pytest.mark.parametrize(
    "fields",
    [
        {"response_metadata": {"normalized_finish_reason": "length"}},
        {"response_metadata": {"finish_reason": "length"}},
        {"response_metadata": {"finish_reason": "content_filter"}},
        {"response_metadata": {"finish_reason": "MAX_TOKENS"}},
        {"response_metadata": {"stop_reason": "max_tokens"}},
        {"response_metadata": {"stop_reason": "refusal"}},
        {"additional_kwargs": {"refusal": "I cannot."}},
    ],
    ids=str,
)
def test_writes_in_a_message_that_ended_early_are_rejected(host, shop, open_gate, fields):
    script = [says(call("search_catalog", query="x"), placing("1"), **fields)]
    state = host(open_gate(shop.policy()), shop.tools, script).run()
    by_tool = {answer.name: answer for answer in answers(state)}

    assert shop.ledger == []
    assert by_tool["search_catalog"].content == "found x"
    assert by_tool["place_order"].artifact["reasons"][0]["code"] == "incomplete_message"


@pytest.mark.parametrize(("options", "turns"), [({}, 5), ({"max_rejections": 2}, 2)])
def test_rejections_in_a_row_end_the_run(host, shop, open_gate, stored, options, turns):
    stubborn = itertools.repeat(placing("1", 999))
    agent = host(open_gate(shop.policy()), shop.tools, stubborn, **options)
    state = agent.run()

    assert len(calls_in(stored())) == turns
    assert isinstance(state["messages"][-1], AIMessage)
    assert "Only 100 of the budget" in state["messages"][-1].content
    assert agent.graph.get_state(agent.config()).next == ()
    check_history(agent.run("try again")["messages"])
    assert len(calls_in(stored())) == 2 * turns


def test_a_write_resets_the_count_of_rejections_and_a_read_does_not(host, shop, open_gate):
    bad, read = placing("9", 999), call("search_catalog", query="x")
    script = [bad, placing("1"), bad, read, bad, placing("2")]
    host(open_gate(shop.policy()), shop.tools, script, max_rejections=2).run()
    assert shop.ledger == [("place", "1", 10)]


def test_invalid_calls_in_a_row_end_the_run(host, shop, open_gate, stored):
    stubborn = itertools.repeat(says(invalid_tool_calls=[unparsed()]))
    check_history(host(open_gate(shop.policy()), shop.tools, stubborn).run()["messages"])
    assert len(calls_in(stored())) == 5


def test_the_model_hears_why_a_return_direct_tool_was_rejected(host, shop, open_gate):
    shop.place_order.return_direct = True
    agent = host(open_gate(shop.policy()), shop.tools, [placing("1", 999), placing("1", 20)])
    state = agent.run()

    assert "Only 100 of the budget" in agent.model.heard[1][-1].content
    assert shop.ledger == [("place", "1", 20)]
    assert state["messages"][-1].content == ("done" if host.kind == "node" else "placed 1 as #1")


def test_other_middleware_can_still_end_the_run(middleware_host, shop, open_gate, stored):
    limit = ModelCallLimitMiddleware(run_limit=2, exit_behavior="end")
    stubborn = itertools.repeat(placing("1", 999))
    middleware_host(open_gate(shop.policy()), shop.tools, stubborn, before=[limit]).run()
    assert len(calls_in(stored())) == 2


def test_new_input_during_a_pause_gets_the_open_calls_answered_from_the_log(
    host, shop, open_gate, stored
):
    shop.then = lambda order: interrupt("sure?") if order == "3" else None
    gate = open_gate(shop.policy(approve_over=50))
    agent = host(gate, shop.tools, [says(placing("1"), placing("2", 60), placing("3"))])
    agent.run()
    state = agent.run("never mind")

    done, unapproved, paused = answers({"messages": agent.model.heard[-1]})
    assert done.content.startswith("placed 1")
    assert "was not run" in unapproved.content
    assert "may or may not have taken effect" in paused.content
    assert [effect.entity for effect in stored().effects("in_doubt")] == ["order:3"]
    if host.kind == "middleware":
        check_history(state["messages"])


def test_a_history_with_no_open_call_is_returned_as_it_is(host, shop, open_gate):
    gate = open_gate(shop.policy())
    messages = host(gate, shop.tools, [placing("1")]).run()["messages"]
    assert answer_open_calls(gate, messages) == messages

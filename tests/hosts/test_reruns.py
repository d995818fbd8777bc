"""Calls that LangGraph runs again, at once, or in any order."""

import gc
import operator
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Annotated

import pytest
from langchain.agents import AgentState
from langchain.tools import ToolRuntime
from langchain_core.messages import ToolMessage
from langchain_core.tools import tool
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.types import Command, RetryPolicy, interrupt
from pydantic import BaseModel

from mnemo_agents import GateNode
from tests.support.agents import answers, call, calls_in, check_history, placing, says
from tests.support.releases import GIVES_TOOL_MESSAGES_IDS
from tests.support.shop import codes, shop_policy


@tool
def search_catalog(query: str) -> str:
    """Ask the user."""
    return str(interrupt(query))


def before_tools(agent):
    history = agent.graph.get_state_history(agent.config())
    return next(state for state in history if "tools" in state.next)


def test_an_id_that_repeats_across_turns_names_distinct_calls(host, shop, open_gate):
    amending = call("amend_order", id="same", order_id="1", note="x")
    host(open_gate(shop.policy()), shop.tools, [placing("1", id="same"), amending, amending]).run()
    assert [entry[0] for entry in shop.ledger] == ["place", "amend", "amend"]


@pytest.mark.parametrize("call_id", ["same", "", None])
def test_twin_calls_with_bad_ids_each_run_and_get_an_answer(host, shop, open_gate, call_id):
    twins = [call("amend_order", id=call_id, order_id="1", note="x") for _ in range(2)]
    blocks = [{"type": "tool_use", "id": call_id, "name": "amend_order"} for _ in twins]
    message = says(*twins).model_copy(update={"content": blocks})
    agent = host(open_gate(shop.policy()), shop.tools, [placing("1", id=call_id), message])
    agent.run()

    assert [entry[0] for entry in shop.ledger] == ["place", "amend", "amend"]
    saved = agent.graph.get_state(agent.config()).values["messages"]
    check_history(saved)
    assert [block["id"] for block in saved[3].content] == [c["id"] for c in saved[3].tool_calls]


def test_a_finished_sibling_is_not_run_again_after_an_interrupt(host, shop, open_gate):
    script = [says(placing("1"), call("search_catalog", query="colour?"))]
    agent = host(open_gate(shop.policy()), [shop.place_order, search_catalog], script)
    agent.run()
    state = agent.run(Command(resume="red"))

    assert shop.ledger == [("place", "1", 10)]
    assert sorted(answer.content for answer in answers(state)) == ["placed 1 as #1", "red"]


def flaky_search():
    errors = [ConnectionError("down")]

    @tool
    def search_catalog(query: str) -> str:
        """Search."""
        if errors:
            time.sleep(0.05)
            raise errors.pop()
        return "found"

    return search_catalog


def test_a_finished_sibling_is_not_run_again_after_an_exception(host, shop, open_gate):
    script = [says(placing("1"), call("search_catalog", query="x"))]
    agent = host(open_gate(shop.policy()), [shop.place_order, flaky_search()], script)
    with pytest.raises(ConnectionError):
        agent.run()
    state = agent.run(None)

    assert shop.ledger == [("place", "1", 10)]
    assert sorted(answer.content for answer in answers(state)) == ["found", "placed 1 as #1"]


@pytest.mark.parametrize("saver", [True, None])
def test_a_node_retry_gets_the_stored_result(node_host, shop, open_gate, saver):
    script = [says(placing("1"), call("search_catalog", query="x"))]
    retry = RetryPolicy(initial_interval=0.001, jitter=False)
    tools = [shop.place_order, flaky_search()]
    agent = node_host(open_gate(shop.policy()), tools, script, retry=retry, saver=saver)
    state = agent.run(thread=saver and "t")

    assert shop.ledger == [("place", "1", 10)]
    assert [answer.content for answer in answers(state)] == ["placed 1 as #1", "found"]


@pytest.mark.parametrize(("depth", "is_kept"), [(0, True), (60, True), (70, False)])
def test_a_rerun_gets_the_very_message_unless_it_is_past_the_limit(open_gate, depth, is_kept):
    artifact, ledger = {"$ref": 1}, []
    for _ in range(depth):
        artifact = {"inner": artifact}

    @tool(response_format="content_and_artifact")
    def pay() -> tuple:
        """Pay."""
        ledger.append("paid")
        return "Paid.", artifact

    builder = StateGraph(MessagesState).add_node("tools", GateNode(open_gate(None), [pay]))
    graph, state = builder.add_edge(START, "tools").compile(), {"messages": [says(call("pay"))]}
    first, again = (graph.invoke(state)["messages"][-1] for _ in range(2))
    if not GIVES_TOOL_MESSAGES_IDS:
        # The tool's message had none, so the graph has made one up in each run.
        again.id = first.id

    assert ledger == ["paid"]
    assert (again.content, again.status, again == first) == ("Paid.", "success", is_kept)


def test_a_finished_run_is_freed_without_the_collector(shop, open_gate):
    builder = StateGraph(MessagesState).add_node(GateNode(open_gate(shop.policy()), shop.tools))
    graph, message = builder.add_edge(START, "tools").compile(), says(placing("1"))
    gc.disable()
    try:
        graph.invoke({"messages": [message]})
        seen = weakref.ref(message)
        del message
        assert (len(shop.ledger), seen()) == (1, None)
    finally:
        gc.enable()


class Receipt(BaseModel):
    number: int


class WithReceipts(AgentState):
    receipts: Annotated[list, operator.add]


def test_a_command_is_stored_and_survives_update_state(host, open_gate):
    ledger = []

    @tool
    def pay(order: str, amount: int, runtime: ToolRuntime) -> Command:
        """Pay."""
        ledger.append(order)
        message = ToolMessage("paid", tool_call_id=runtime.tool_call_id, artifact={"ids": [1]})
        return Command(update={"messages": [message], "receipts": [Receipt(number=7)]})

    policy = shop_policy()
    policy.writes("pay", entity="order:{order}", action="place")
    policy.reads("search_catalog")
    script = [says(call("pay", order="1", amount=1), call("search_catalog", query="?"))]
    agent = host(open_gate(policy), [pay, search_catalog], script, state=WithReceipts)
    agent.run()
    agent.graph.update_state(before_tools(agent).config, {"receipts": []}, as_node="model")
    state = agent.run(None)
    state = agent.run(Command(resume="ok")) if "__interrupt__" in state else state

    assert ledger == ["1"]
    assert state["receipts"] == [Receipt(number=7)]
    assert [(m.content, m.artifact) for m in answers(state) if m.name == "pay"] == [
        ("paid", {"ids": [1]})
    ]


def test_a_replay_gets_the_stored_result_and_an_edited_fork_is_judged(
    host, shop, open_gate, stored
):
    agent = host(open_gate(shop.policy()), shop.tools, [placing("1", 40)])
    agent.run()
    past = before_tools(agent)
    assert answers(agent.run(None, config=past.config))[0].content == "placed 1 as #1"

    message = past.values["messages"][-1]
    for order, amount in (("2", 70), ("2", 60)):
        message.tool_calls[0]["args"] = {"order_id": order, "amount": amount}
        fork = agent.graph.update_state(past.config, {"messages": [message]}, as_node="model")
        agent.run(None, config=fork)

    assert shop.ledger == [("place", "1", 40), ("place", "2", 60)]
    assert [codes(verdict) for verdict in calls_in(stored())] == [[], ["rule_violated"], []]


@pytest.mark.parametrize(("order", "code"), [("1", "illegal_transition"), ("2", "duplicate")])
def test_a_model_that_runs_again_after_a_crash_is_told_the_first_result(
    host, shop, open_gate, order, code
):
    policy = shop.policy(once="basket:{note}")
    host(open_gate(policy), shop.tools, [placing("1", note="b1")]).run()
    # The checkpoint of the model's message was lost, so it is asked again.
    (answer,) = answers(host(open_gate(policy), shop.tools, [placing(order, note="b1")]).run())

    assert shop.ledger == [("place", "1", 10)]
    assert code in [reason["code"] for reason in answer.artifact["reasons"]]
    assert "placed 1 as #1" in answer.content


def test_of_two_concurrent_resumes_one_runs_and_the_other_waits(host, shop, open_gate):
    shop.then = lambda order: time.sleep(0.3)
    first = host(open_gate(shop.policy()), shop.tools, [placing("1")])
    first.run(interrupt_before=["tools"])
    second = host(open_gate(shop.policy()), shop.tools, [], saver=first.graph.checkpointer)
    with ThreadPoolExecutor() as pool:
        states = list(pool.map(lambda agent: agent.run(None), [first, second]))

    assert shop.ledger == [("place", "1", 10)]
    assert [answers(state)[0].content for state in states] == ["placed 1 as #1"] * 2


def test_edits_to_one_thing_run_one_after_another(host, shop, open_gate):
    document = {"text": ""}

    @tool
    def amend_order(order_id: str, note: str) -> str:
        """Append."""
        text = document["text"]
        time.sleep(0.03 if note == "a" else 0.01)
        document["text"] = text + note
        return "ok"

    edits = says(*(call("amend_order", order_id="1", note=note) for note in "abcd"))
    host(open_gate(shop.policy()), [shop.place_order, amend_order], [placing("1"), edits]).run()

    assert sorted(document["text"]) == list("abcd")
    assert document["text"] == "abcd" or host.kind == "middleware"


def test_calls_on_other_scopes_run_side_by_side(host, shop, open_gate):
    meeting, met = threading.Barrier(2), []

    def meet(order):
        with suppress(threading.BrokenBarrierError):
            meeting.wait(10)
            met.append(order)

    shop.then = meet
    host(open_gate(shop.policy()), shop.tools, [says(placing("1"), placing("2"))]).run()
    assert sorted(met) == ["1", "2"]


def test_a_call_waits_for_the_paused_one_before_it(node_host, shop, open_gate):
    shop.then = lambda order: interrupt("sure?")
    script = [says(placing("1"), call("cancel_order", order_id="1"))]
    agent = node_host(open_gate(shop.policy()), shop.tools, script)
    agent.run()
    state = agent.run(Command(resume="yes"))

    assert [answer.content for answer in answers(state)] == ["yes", "cancelled"]

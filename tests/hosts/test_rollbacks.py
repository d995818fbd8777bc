"""A run is rolled back in the middle of a write, as LangGraph Server does on double-texting."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from langchain_core.messages import AIMessage, HumanMessage, RemoveMessage
from langchain_core.tools import ToolException
from langgraph.graph.message import REMOVE_ALL_MESSAGES

from mnemo_agents import Policy
from mnemo_agents.effects import waiting
from tests.support.agents import answers, call, placing, says


@pytest.fixture
def is_waiting(monkeypatch):
    """Set once some call has begun to wait for another."""
    event, wait = threading.Event(), waiting.ends
    monkeypatch.setattr(waiting, "ends", lambda *given: event.set() or wait(*given))
    return event


@pytest.fixture
def gate(open_gate):
    policy = Policy("shop")
    policy.writes("*")
    return open_gate(policy)


def overlap(first, second, shop, is_waiting, then=lambda: None):
    """Starts the second run while the first one's write is running. Gives the second's state."""
    began, has_waited = threading.Event(), []

    def hold(order):
        if not began.is_set():
            began.set()
            # An assertion here would only leave the write in doubt.
            has_waited.append(is_waiting.wait(20))
            then()

    shop.then = hold
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(first)
        assert began.wait(20)
        state = second()
        running.result()
    assert has_waited == [True], "The second run has not waited for the first one's write."
    return state


def test_the_next_run_gets_the_result_that_it_waited_for(host, shop, gate, is_waiting, stored):
    one, other = (host(gate, shop.tools, [placing("1")]) for _ in range(2))
    state = overlap(one.run, other.run, shop, is_waiting)
    history = other.graph.get_state_history(other.config())
    again = other.run(None, config=next(s for s in history if "tools" in s.next).config)

    for (answer,) in (answers(state), answers(again)):
        assert (answer.content, answer.status) == ("placed 1 as #1", "success")
    assert (len(shop.ledger), len(list(stored().effects()))) == (1, 1)


def test_the_next_run_goes_ahead_if_that_call_fails(node_host, shop, gate, is_waiting, stored):
    def decline():
        raise ToolException("Declined.")

    one, other = (node_host(gate, shop.tools, [placing("1")]) for _ in range(2))
    overlap(one.run, other.run, shop, is_waiting, decline)
    assert [effect.status for effect in stored().effects()] == ["failed", "done"]


def test_the_same_call_from_another_thread_is_its_own(node_host, shop, gate, is_waiting):
    one, other = (node_host(gate, shop.tools, [placing("1")]) for _ in range(2))
    overlap(one.run, lambda: other.run(thread="other"), shop, is_waiting)
    assert len(shop.ledger) == 2


def test_two_like_calls_of_one_message_are_two(middleware_host, shop, gate, is_waiting):
    shop.then = lambda order: is_waiting.wait(20) and None
    middleware_host(gate, shop.tools, [says(placing("1"), placing("1"))]).run()
    assert (len(shop.ledger), is_waiting.is_set()) == (2, True)


def notices(agent):
    return [[m.text for m in heard if m.name == "mnemo"] for heard in agent.model.heard]


def test_the_model_hears_of_a_write_that_its_history_has_lost(host, shop, gate):
    agent = host(gate, shop.tools, [AIMessage("Hello."), placing("1")])
    agent.run("Hi.")
    before = agent.graph.get_state(agent.config()).config
    agent.run("Order it.")
    agent.run("Order it, please.", config=before)
    agent.run("Thanks.")

    assert [len(heard) for heard in notices(agent)] == [0, 0, 0, 1, 1]
    assert '"order_id": "1"' in notices(agent)[3][0]
    assert "place_order has run" in notices(agent)[3][0]


def test_a_summary_is_no_rollback(host, shop, gate):
    agent = host(gate, shop.tools, [placing("1")])
    agent.run()
    summary = HumanMessage("They talked.", additional_kwargs={"lc_source": "summarization"})
    agent.run({"messages": [RemoveMessage(id=REMOVE_ALL_MESSAGES), summary, HumanMessage("And?")]})

    assert not any(notices(agent))


@pytest.mark.parametrize(
    ("writer", "caller", "count"), [("ada", "ada", 1), ("ada", "eve", 0), (None, "eve", 0)]
)
def test_only_its_own_caller_hears_of_it(host, shop, gate, writer, caller, count):
    first = host(gate, shop.tools, [call("cancel_order", order_id="1")])
    first.run(config=first.config(caller=writer))
    agent = host(gate, shop.tools, [])
    agent.run(config=agent.config(caller=caller))

    assert [len(heard) for heard in notices(agent)] == [count]

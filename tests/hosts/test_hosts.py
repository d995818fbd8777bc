"""Every shape of graph that works with `ToolNode`, and async code."""

import asyncio
import operator
import sqlite3
import threading
from contextlib import closing, suppress
from typing import Annotated, TypedDict

import pytest
from langchain.agents import AgentState
from langchain.tools import ToolRuntime
from langchain_core.messages import HumanMessage
from langchain_core.tools import InjectedToolCallId, tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph, add_messages
from langgraph.prebuilt import InjectedState, InjectedStore
from langgraph.store.base import BaseStore
from langgraph.store.memory import InMemoryStore
from langgraph.types import Command, Send
from pydantic import BaseModel

from mnemo_agents import GateNode, idempotency_key
from tests.support.agents import Agent, Host, answers, call, check_history, placing, says
from tests.support.shop import shop_policy
from tests.support.waiting import until

START_INPUT = {"messages": [("user", "go")]}


@pytest.fixture(params=["node", "middleware"])
def async_host(request):
    return Host(request.param, "async")


def only_tools(node, state, mode, saver=None):
    builder = StateGraph(state).add_node("tools", node).add_edge(START, "tools")
    return Agent(builder.compile(checkpointer=saver), None, mode)


def test_runs_with_no_checkpointer_and_no_thread_are_distinct(host, shop, open_gate):
    amending = says(call("amend_order", order_id="1", note="x"), id="one-message-id")
    script = [placing("1"), amending, None, amending]
    agent = host(open_gate(shop.policy()), shop.tools, script, saver=None)
    for _ in range(2):
        agent.run(thread=None)
    assert [entry[0] for entry in shop.ledger] == ["place", "amend", "amend"]


class Appended(TypedDict):
    chat: Annotated[list, operator.add]


class Validated(BaseModel):
    chat: Annotated[list, add_messages]


@pytest.mark.parametrize("state", [Appended, Validated])
@pytest.mark.parametrize("thread", ["t", None])
def test_another_key_and_messages_without_ids_work(node_host, shop, open_gate, state, thread):
    node = GateNode(open_gate(shop.policy()), shop.tools, messages_key="chat")
    agent = only_tools(node, state, node_host.mode, InMemorySaver() if thread else None)
    agent.run({"chat": [HumanMessage("go"), says(placing("1"))]}, thread)
    for _ in range(2):
        amending = says(call("amend_order", id=None, order_id="1", note="x"))
        result = agent.run({"chat": [HumanMessage("go"), amending]}, thread)

    assert [entry[0] for entry in shop.ledger] == ["place", "amend", "amend"]
    check_history(result["chat"])


def test_a_state_that_is_a_list_works(node_host, shop, open_gate):
    node = GateNode(open_gate(shop.policy()), shop.tools)
    agent = only_tools(node, Annotated[list, add_messages], node_host.mode)
    messages = agent.run([HumanMessage("go"), says(placing("1"), placing("2", 999))], None)
    assert [message.status for message in messages[2:]] == ["success", "error"]


def test_calls_sent_to_the_node_one_by_one_work(node_host, shop, open_gate):
    builder = StateGraph(MessagesState)
    builder.add_node("tools", GateNode(open_gate(shop.policy()), shop.tools))
    builder.add_conditional_edges(
        START, lambda state: [Send("tools", [c]) for c in state["messages"][-1].tool_calls]
    )
    message = says(placing("1", id=""), placing("2", 999))
    state = Agent(builder.compile(), None, node_host.mode).run({"messages": [message]}, None)

    assert shop.ledger == [("place", "1", 10)]
    check_history(state["messages"])


def test_a_tool_can_hand_control_to_the_parent_graph(host, shop, open_gate, stored):
    shop.then = lambda order: Command(graph=Command.PARENT, goto="next")
    inner = host(open_gate(shop.policy()), shop.tools, [placing("1")], saver=None).graph
    builder = StateGraph(MessagesState).add_node("inner", inner).add_edge(START, "inner")
    builder.add_node("next", lambda state: {"messages": [("ai", "handed over")]})
    state = Agent(builder.compile(), None, host.mode).run()

    assert state["messages"][-1].content == "handed over"
    assert [effect.status for effect in stored().effects()] == ["done"]


class WithUser(AgentState):
    user: str


def test_injected_arguments_reach_the_tool_and_can_name_its_entity(host, open_gate, stored):
    @tool
    def pay(
        amount: int,
        user: Annotated[str, InjectedState("user")],
        store: Annotated[BaseStore, InjectedStore()],
        call_id: Annotated[str, InjectedToolCallId],
        runtime: ToolRuntime,
    ) -> str:
        """Pay."""
        store.put(("paid",), user, {"call": call_id, "messages": len(runtime.state["messages"])})
        return "paid"

    policy, store = shop_policy(), InMemoryStore()
    policy.writes("pay", entity="order:{user}", action="place")
    script = [call("pay", id="c", amount=5, user="forged")]
    agent = host(open_gate(policy), [pay], script, state=WithUser, store=store)
    agent.run({**START_INPUT, "user": "u1"})

    assert store.get(("paid",), "u1").value == {"call": "c", "messages": 2}
    assert stored().view().get("order:u1").data == {"amount": 5, "user": "u1"}


@pytest.mark.parametrize("handled", [True, False])
def test_a_validation_error_after_the_effect_is_in_doubt(host, shop, open_gate, stored, handled):
    shop.then, shop.place_order.handle_validation_error = lambda order: Validated(chat=1), handled
    state = host(open_gate(shop.policy(fails=ValueError)), shop.tools, [placing("1")]).run()

    assert "may or may not have taken effect" in answers(state)[0].content
    assert [effect.status for effect in stored().effects()] == ["in_doubt"]


async def cancel_once(started, agent):
    task = asyncio.create_task(agent.graph.ainvoke(START_INPUT, agent.config()))
    await asyncio.to_thread(started.wait, 30)
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task
    assert task.cancelled()


def test_a_sync_tool_that_finishes_after_cancellation_is_recorded(async_host, shop, open_gate):
    started, release = threading.Event(), threading.Event()
    shop.then = lambda order: started.set() or (release.wait(30) and "late")
    gate = open_gate(shop.policy())
    agent = async_host(gate, shop.tools, [placing("1")])
    asyncio.run(cancel_once(started, agent))
    assert [effect.status for effect in gate.log.effects()] == ["running"]
    release.set()
    until(lambda: list(gate.log.effects("done")))

    agent.run("what happened?")
    assert answers({"messages": agent.model.heard[-1]})[0].content == "late"
    assert shop.ledger == [("place", "1", 10)]


def test_a_cancelled_coroutine_is_in_doubt_and_not_run_again(async_host, shop, open_gate):
    started = threading.Event()

    @tool
    async def place_order(order_id: str, amount: int) -> str:
        """Place."""
        shop.ledger.append(order_id)
        started.set()
        return await asyncio.sleep(30)

    gate = open_gate(shop.policy())
    agent = async_host(gate, [place_order], [placing("1")])
    asyncio.run(cancel_once(started, agent))
    until(lambda: list(gate.log.effects("in_doubt")))

    assert "may or may not" in answers(agent.run(None))[0].content
    assert shop.ledger == ["1"]


def test_a_coroutine_runs_on_the_callers_loop(async_host, shop, open_gate, stored):
    seen = []

    @tool
    async def place_order(order_id: str, amount: int) -> str:
        """Place."""
        seen.append((threading.current_thread(), idempotency_key()))
        return "placed"

    agent = async_host(open_gate(shop.policy()), [place_order], [placing("1"), None, placing("2")])
    agent.run()
    with pytest.raises(NotImplementedError, match="ainvoke"):
        agent.graph.invoke(START_INPUT, agent.config())

    (effect,) = stored().effects()
    assert seen == [(threading.current_thread(), effect.idempotency_key)]


def test_the_event_loop_runs_while_the_database_is_locked(async_host, shop, open_gate, tmp_path):
    broken = {"name": "place_order", "args": "{", "id": "bad", "error": None}
    script = [says(placing("1"), call("made_up")), says(invalid_tool_calls=[broken])]

    async def main(blocker):
        agent = async_host(gate, shop.tools, [script.pop(0)])
        blocker.execute("BEGIN IMMEDIATE")
        task = asyncio.create_task(agent.graph.ainvoke(START_INPUT, agent.config()))
        # Only this loop can release the lock, so a gate that blocked it would fail.
        await asyncio.sleep(0.2)
        assert not task.done()
        blocker.rollback()
        await task

    gate = open_gate(shop.policy())
    with closing(sqlite3.connect(tmp_path / "mnemo.db")) as blocker:
        while script:
            asyncio.run(main(blocker))
    assert shop.ledger == [("place", "1", 10)]

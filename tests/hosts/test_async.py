"""Async callers: few threads, their own loop, cancellation, and the async twins."""

import asyncio
import threading

import pytest
from langchain.agents import create_agent
from langchain_core.messages import HumanMessage, ToolMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents import (
    CallRejected,
    Escalate,
    GateMiddleware,
    GateNode,
    Policy,
    PolicyError,
    aanswer_open_calls,
    concurrency,
    gated,
    recovery_branch,
)
from mnemo_agents.testing import ScriptedModel
from tests.support.agents import call, says

CONFIG = {"configurable": {"thread_id": "t"}}
ENTRANCES = ["node", "middleware", "function"]


def till_policy(**options):
    policy = Policy("till")
    policy.machine("account", initial="open", actions={"pay": {"open": "open"}})
    policy.writes("pay", entity="account:{account}", action="pay", **options)
    return policy


class Till:
    """An async tool that holds each call until it is released."""

    def __init__(self):
        self.begun, self.ended, self.loops = [], [], set()
        self.release = asyncio.Event()

        async def pay(account: str) -> str:
            """Pay into an account."""
            self.begun.append(account)
            self.loops.add(asyncio.get_running_loop())
            await self.release.wait()
            self.ended.append(account)
            return "Paid."

        self.pay = pay


def graph_for(entrance, gate, pay, saver=None):
    """A graph that pays into the account which the user names."""
    if entrance == "middleware":

        class Paying(ScriptedModel):
            async def ainvoke(self, messages, *args, **options):
                if isinstance(messages[-1], ToolMessage):
                    return says()
                return says(call("pay", account=messages[-1].content))

            def bind_tools(self, tools, **options):
                return self

        return create_agent(Paying(), [pay], middleware=[GateMiddleware(gate)], checkpointer=saver)
    gated_pay = gated(gate, pay)

    async def model(state):
        return {"messages": [says(call("pay", account=state["messages"][-1].content))]}

    async def own_node(state):
        await gated_pay(state["messages"][0].content)

    tools = GateNode(gate, [pay]) if entrance == "node" else own_node
    builder = StateGraph(MessagesState).add_sequence([("model", model), ("tools", tools)])
    return builder.add_edge(START, "model").compile(saver)


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.01)


def statuses(gate):
    return [effect.status for effect in gate.log.effects()]


@pytest.mark.parametrize(
    ("entrance", "count", "accounts"),
    [("function", 2000, 2000), ("node", 200, 200), ("middleware", 100, 100), ("function", 100, 1)],
)
def test_calls_in_flight_take_few_threads(open_gate, entrance, count, accounts):
    gate, till, peak = open_gate(till_policy()), Till(), 0
    before = set(threading.enumerate())
    gated_pay, graph = gated(gate, till.pay), graph_for(entrance, gate, till.pay)

    def start(account):
        if entrance == "function":
            return gated_pay(account)
        return graph.ainvoke({"messages": [HumanMessage(account)]})

    def has_reached(calls, number):
        nonlocal peak
        peak = max(peak, len(set(threading.enumerate()) - before))
        return len(calls) >= number or runs.done()

    async def main():
        nonlocal runs
        runs = asyncio.gather(*(start(str(n % accounts)) for n in range(count)))
        await until(lambda: has_reached(till.begun, accounts))
        assert (len(till.begun), till.ended) == (accounts, [])
        till.release.set()
        await until(lambda: has_reached(till.ended, count))
        await runs
        assert till.loops == {asyncio.get_running_loop()}

    runs = None
    asyncio.run(main())

    assert peak <= 40
    assert statuses(gate) == ["done"] * count


@pytest.mark.parametrize("entrance", ENTRANCES)
@pytest.mark.parametrize(("grace", "status"), [(60, "done"), (0.01, "in_doubt")])
def test_a_cancelled_run_gives_a_write_time_to_end(open_gate, monkeypatch, entrance, grace, status):
    monkeypatch.setattr(concurrency, "CANCEL_GRACE_SECONDS", grace)
    gate, till = open_gate(till_policy()), Till()
    graph = graph_for(entrance, gate, till.pay, InMemorySaver())

    async def main():
        run = asyncio.create_task(graph.ainvoke({"messages": "a"}, CONFIG))
        await until(lambda: till.begun)
        run.cancel()
        if status == "done":
            await asyncio.sleep(0.05)
            till.release.set()
        with pytest.raises(asyncio.CancelledError):
            await run
        await until(lambda: statuses(gate) != ["running"])
        if status == "done":
            await graph.ainvoke(None, CONFIG)

    asyncio.run(main())

    assert statuses(gate) == [status]
    assert (till.begun, till.ended) == (["a"], ["a"] if status == "done" else [])


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_a_call_cancelled_during_admission_runs_when_its_node_runs_again(open_gate, entrance):
    policy, till = till_policy(), Till()
    is_judged, may_go_on = threading.Event(), threading.Event()

    @policy.check("pay")
    def slow(call, view):
        is_judged.set()
        may_go_on.wait(30)

    gate = open_gate(policy)
    graph = graph_for(entrance, gate, till.pay, InMemorySaver())

    async def main():
        till.release.set()
        run = asyncio.create_task(graph.ainvoke({"messages": "a"}, CONFIG))
        await until(is_judged.is_set)
        run.cancel()
        await asyncio.sleep(0.2)
        may_go_on.set()
        with pytest.raises(asyncio.CancelledError):
            await run
        await until(lambda: statuses(gate) == ["failed"])
        assert till.begun == []
        await graph.ainvoke(None, CONFIG)

    asyncio.run(main())

    assert till.ended == ["a"]
    assert sorted(statuses(gate)) == ["done", "failed"]


def test_an_async_loader_runs_on_the_callers_loop(open_gate):
    policy, till, loaded = till_policy(), Till(), {}

    @policy.loader("account")
    async def load(account):
        loaded[account] = asyncio.get_running_loop()
        return {"state": "open"}

    gate = open_gate(policy)

    async def main():
        till.release.set()
        for entrance in ENTRANCES:
            await graph_for(entrance, gate, till.pay).ainvoke({"messages": entrance})
        step = {"entity": "account:submitted", "action": "pay"}
        assert (await gate.asubmit({"key": "k", "steps": [step]})).outcome == "admitted"
        return asyncio.get_running_loop()

    loop = asyncio.run(main())

    assert loaded == dict.fromkeys([*ENTRANCES, "submitted"], loop)


async def pay_and_lose_the_answer(gate):
    @gated(gate)
    async def pay(account: str):
        raise ConnectionError

    with pytest.raises(ConnectionError):
        await pay("a")


def test_an_async_reconciler_runs_on_the_callers_loop(open_gate):
    loops = []

    async def reconcile(effect):
        loops.append(asyncio.get_running_loop())
        return "done"

    gate = open_gate(till_policy(reconcile=reconcile))

    async def main():
        await pay_and_lose_the_answer(gate)
        branch = recovery_branch(gate, None, [Till().pay])
        async with asyncio.timeout(30):
            while not loops:
                await branch.ainvoke({})
        assert loops == [asyncio.get_running_loop()]

    asyncio.run(main())

    assert statuses(gate) == ["done"]


def test_a_web_handler_can_observe_and_settle(open_gate):
    gate = open_gate(till_policy())

    async def main():
        await gate.aobserve("account:b", "open", {"owner": "ada"})
        await pay_and_lose_the_answer(gate)
        (doubt,) = gate.log.effects("in_doubt")
        await gate.asettle(doubt.id, "failed", by="ops")

    asyncio.run(main())

    assert gate.view().get("account:b").data == {"owner": "ada"}
    assert statuses(gate) == ["failed"]


def test_a_web_handler_can_approve_and_reject(open_gate):
    policy, till = till_policy(), Till()
    policy.check("pay", name="ask")(lambda call, view: Escalate("Sure?"))
    gate = open_gate(policy)
    pay = gated(gate, till.pay)

    async def refusal_of(account):
        with pytest.raises(CallRejected) as refused:
            await pay(account)
        return refused.value.verdict

    async def main():
        till.release.set()
        await gate.aapprove((await refusal_of("a")).id, by="ann")
        await gate.areject((await refusal_of("b")).id, by="ann")
        assert gate.approvals() == []
        await pay("a")
        await refusal_of("b")

    asyncio.run(main())

    assert till.ended == ["a"]


def test_an_open_call_is_answered_from_the_log(open_gate):
    gate, till = open_gate(till_policy()), Till()
    history, mended = [HumanMessage("go", id="u"), says(call("pay", account="a"), id="m")], []

    async def model(state):
        mended.extend(await aanswer_open_calls(gate, state["messages"]))

    async def main():
        till.release.set()
        later = [*history, HumanMessage("Well?")]
        for node, messages in ((GateNode(gate, [till.pay]), history), (model, later)):
            graph = StateGraph(MessagesState).add_node("n", node).add_edge(START, "n").compile()
            await graph.ainvoke({"messages": messages}, CONFIG)

    asyncio.run(main())

    assert [message.type for message in mended] == ["human", "ai", "tool", "human"]
    assert "Paid." in mended[2].content


def test_an_async_check_is_an_error_that_points_to_loaders():
    async def in_credit(call, view):
        return None

    with pytest.raises(PolicyError, match="loader"):
        till_policy().check("pay")(in_credit)

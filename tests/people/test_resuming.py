"""A paused graph goes on once a person has decided, or its customer writes first."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest
from langchain.agents import create_agent
from langchain.tools import ToolRuntime
from langchain_core.messages import AIMessage, HumanMessage, ToolMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents import (
    Application,
    Escalate,
    Gate,
    GateMiddleware,
    PlanNode,
    Policy,
    PolicyError,
    aresume_decided,
    resume_decided,
)
from mnemo_agents.cli import chores
from mnemo_agents.store import leases
from mnemo_agents.testing import FixedClock, ScriptedModel, throwaway_gate
from tests.support.agents import Host, answers, call, calls_in, decide, placing, says
from tests.support.shop import place, step
from tests.support.tampering import make_format_2
from tests.support.waiting import until

MIDDLEWARE = Host("middleware", "sync")


@pytest.fixture
def gate(shop):
    with throwaway_gate(shop.policy(approve_over=20, budget=1000), clock=FixedClock()) as gate:
        yield gate


@pytest.fixture
def no_backoff(monkeypatch):
    monkeypatch.setattr(leases, "FIRST_BACKOFF_SECONDS", 0)


def state_of(agent, thread="t"):
    return agent.graph.get_state(agent.config(thread))


def approve_all(gate):
    for waiting in gate.approvals():
        gate.approve(waiting.id, by="ann")


def paying():
    policy = Policy("bank")
    policy.writes("pay")
    policy.check("pay")(lambda call, view: Escalate("Sure?"))
    return policy


def test_each_decided_thread_is_resumed_once_and_the_others_wait(host, shop, gate):
    agent = host(gate, shop.tools, [placing(order, 30) for order in "123"])
    for thread in "abc":
        agent.run(config=agent.config(thread, tenant="acme"))
    first, second, third = gate.approvals()
    assert resume_decided(gate, agent.graph) == []
    gate.approve(first.id, by="ann"), gate.reject(second.id, message="No.")

    assert [(d.thread, d.decision, d.by) for d in gate.log.decided()] == [
        ("a", "approved", "ann"),
        ("b", "rejected", None),
    ]
    assert resume_decided(gate, agent.graph) == ["a", "b"]
    assert (resume_decided(gate, agent.graph), gate.log.decided()) == ([], [])
    assert (shop.ledger, gate.approvals()) == ([("place", "1", 30)], [third])
    assert "They said: No." in answers(state_of(agent, "b").values)[0].content
    assert {verdict.tenant for verdict in calls_in(gate.log)} == {"acme"}


def test_the_calls_of_one_message_go_on_as_each_is_decided(host, shop, gate):
    agent = host(gate, shop.tools, [says(placing("1", 30), placing("2", 31))])
    agent.run()
    while waiting := gate.approvals():
        gate.approve(waiting[-1].id)
        resume_decided(gate, agent.graph)

    assert sorted(shop.ledger) == [("place", "1", 30), ("place", "2", 31)]
    assert (state_of(agent).next, gate.log.decided()) == ((), [])


def test_an_expiry_resumes_its_thread(shop, open_gate):
    policy, clock = shop.policy(), FixedClock()
    policy.check("place_order")(lambda call, view: Escalate("Sure?", expires=60))
    agent = MIDDLEWARE(gate := open_gate(policy, clock=clock), shop.tools, [placing("1")])
    agent.run(), clock.advance(60)

    assert resume_decided(gate, agent.graph) == ["t"]
    assert "approval_expired" in answers(state_of(agent).values)[0].content
    assert (shop.ledger, gate.log.decided()) == ([], [])


def test_of_several_resumers_one_takes_each_thread(shop, open_gate):
    gates = [open_gate(shop.policy(approve_over=20, budget=1000)) for _ in range(3)]
    agent = MIDDLEWARE(gates[0], shop.tools, [placing(str(n), 30) for n in range(6)])
    for number in range(6):
        agent.run(thread=f"t{number}")
    approve_all(gates[0])
    together = threading.Barrier(3)

    def resume(gate):
        together.wait(30)
        return resume_decided(gate, agent.graph)

    with ThreadPoolExecutor(3) as pool:
        resumed = [thread for threads in pool.map(resume, gates) for thread in threads]

    assert sorted(resumed) == [f"t{n}" for n in range(6)]
    assert (len(shop.ledger), len(agent.model.heard)) == (6, 12)


@pytest.mark.parametrize("answer", [None, decide("approve")])
def test_a_thread_that_someone_has_resumed_is_left_alone(node_host, shop, gate, answer):
    agent = node_host(gate, shop.tools, [placing("1", 30)])
    agent.run()
    if answer is None:
        approve_all(gate)
    agent.run(answer)
    assert shop.ledger == [("place", "1", 30)]

    assert (gate.log.decided(), resume_decided(gate, agent.graph)) == ([], [])


def test_a_run_that_fails_after_its_tool_is_taken_up_again(shop, open_gate, no_backoff):
    gate = open_gate(shop.policy(approve_over=20))
    agent = MIDDLEWARE(gate, shop.tools, [placing("1", 30), lambda _: 1 / 0, AIMessage("Placed.")])
    agent.run(), approve_all(gate)

    assert [resume_decided(gate, agent.graph) for _ in range(3)] == [[], ["t"], []]
    assert (len(shop.ledger), state_of(agent).values["messages"][-1].text) == (1, "Placed.")


def test_a_checkpointer_that_is_down_loses_no_decision(shop, gate, no_backoff, monkeypatch):
    saver = InMemorySaver()
    agent = MIDDLEWARE(gate, shop.tools, [placing("1", 30), placing("2", 30)], saver=saver)
    agent.run(), approve_all(gate), agent.run(thread="u")
    with monkeypatch.context() as outage:
        outage.setattr(saver, "get_tuple", lambda config: 1 / 0)
        assert not any(resume_decided(gate, agent.graph) for _ in range(25))

    assert (resume_decided(gate, agent.graph), len(gate.approvals())) == (["t"], 1)


def test_a_breakpoint_of_someone_elses_is_not_passed(shop, gate, no_backoff):
    agent = Host("node", "sync")(gate, shop.tools, [placing("1", 30)])
    agent.run(), approve_all(gate)
    agent.graph.update_state(agent.config(), {"messages": [says(placing("9", 1))]}, as_node="model")

    assert (resume_decided(gate, agent.graph), shop.ledger) == ([], [])


@pytest.mark.parametrize("is_decided", [False, True])
def test_an_escalation_whose_thread_is_gone_stops_waiting(shop, open_gate, stored, is_decided):
    gate, saver = open_gate(shop.policy(approve_over=20)), InMemorySaver()
    agent = MIDDLEWARE(gate, shop.tools, [placing("1", 30)], saver=saver)
    agent.run()
    if is_decided:
        approve_all(gate)
    saver.delete_thread("t")

    assert resume_decided(gate, agent.graph) == []
    assert (stored().approvals(), stored().decided(), shop.ledger) == ([], [], [])
    assert saver.get_tuple(agent.config()) is None


def test_a_run_that_has_not_saved_yet_is_not_taken_for_gone():
    policy, saver, checkpoints = paying(), InMemorySaver(), []
    policy.reads("look")
    gate = throwaway_gate(policy)

    def pay(amount: int):
        """Pay."""

    def look():
        """Keep the run going while the other call waits."""
        until(gate.approvals)
        checkpoints.append(saver.get_tuple(agent.config()))
        resume_decided(gate, agent.graph)

    agent = MIDDLEWARE(gate, [pay, look], [says(call("pay", amount=1), call("look"))], saver=saver)
    agent.run(durability="exit")

    assert (checkpoints, len(gate.approvals())) == ([None], 1)


def test_what_belongs_to_another_graph_or_to_none_is_left_alone(shop, gate):
    mine, other = (MIDDLEWARE(gate, shop.tools, [placing(n, 30)] * 2) for n in "12")
    other.run(), approve_all(gate), other.run(thread="u")
    gate.submit(place(3, 30))

    assert (resume_decided(gate, mine.graph), len(gate.approvals())) == ([], 2)
    assert resume_decided(gate, other.graph) == ["t"]


def test_an_approved_proposal_is_listed_until_it_is_sent_again(shop, open_gate, url, mnemo):
    gate = open_gate(shop.policy(approve_over=20))
    name = gate.submit(place(1, 30)).id
    gate.approve(name, by="ann")

    assert "--decided" in mnemo("approvals", "--db", url).out
    assert "approved by ann" in mnemo("approvals", "--decided", "--db", url).out
    assert [row["id"] for row in mnemo("approvals", "--decided", "--json", "--db", url).rows] == [
        name
    ]
    gate.submit(place(1, 30))
    assert gate.log.decided() == []


def test_a_plan_is_resumed(gate):
    plans = [[step("order:1", "place", {"order_id": "1", "amount": 30})]]
    graph = StateGraph(MessagesState).add_node("plan", PlanNode(gate, lambda *_: plans.pop()))
    graph = graph.add_edge(START, "plan").compile(InMemorySaver())
    graph.invoke({"messages": "Plan."}, {"configurable": {"thread_id": "t"}})
    assert [event.thread for event in gate.events("chat")] == ["t"]
    approve_all(gate)

    assert resume_decided(gate, graph) == ["t"]
    assert gate.view().get("order:1").state == "pending"


def test_a_resumed_run_has_its_settings_and_the_context_that_it_is_given():
    @dataclass
    class Context:
        account: str

    seen = []

    def pay(amount: int, runtime: ToolRuntime[Context]):
        """Pay."""
        seen.append((runtime.config["configurable"].get("region"), runtime.context.account))

    gate = throwaway_gate(paying())
    agent = MIDDLEWARE(gate, [pay], [call("pay", amount=1)], context=Context)
    agent.run(config=agent.config(region="eu", caller="cy"), context=Context("cy's"))
    approve_all(gate)
    resume_decided(gate, agent.graph, context=lambda approval: Context(f"{approval.caller}'s"))

    assert seen == [("eu", "cy's")]


@pytest.mark.parametrize("has_context", [False, True])
def test_a_worker_gives_the_applications_context_or_warns_of_none(has_context, caplog, tmp_path):
    @dataclass
    class Context:
        account: str

    seen = []

    def pay(amount: int, runtime: ToolRuntime[Context]):
        """Pay."""
        seen.append(runtime.context)

    gate = throwaway_gate(paying())
    with SqliteSaver.from_conn_string(str(tmp_path / "threads.db")) as saver:
        model, middleware = ScriptedModel(says(call("pay", amount=1))), [GateMiddleware(gate)]
        graph = create_agent(
            model, [pay], middleware=middleware, checkpointer=saver, context_schema=Context
        )
        config = {"configurable": {"thread_id": "t", "caller": "cy"}}
        graph.invoke({"messages": "Pay."}, config, context=Context("cy"))
        approve_all(gate)
        context = (lambda approval: Context(approval.caller)) if has_context else None
        application = Application(gate.policy, graph=graph, context=context)
        chores.resuming(gate, application, None, json=False)(threading.Event(), True)

    assert seen == [Context("cy") if has_context else None]
    assert ("resumed with no runtime context" in caplog.text) != has_context


@pytest.mark.parametrize("kind", ["node", "middleware"])
def test_an_async_tool_is_resumed_from_sync_code(kind):
    paid = []

    async def pay(amount: int):
        """Pay."""
        paid.append(amount)

    gate = throwaway_gate(paying())
    agent = Host(kind, "async")(gate, [pay], [call("pay", amount=1)])
    agent.run(), approve_all(gate)

    assert (resume_decided(gate, agent.graph), paid) == (["t"], [1])


def test_an_async_checkpointer_is_resumed_on_its_own_loop(shop, gate, tmp_path):
    async def main():
        async with AsyncSqliteSaver.from_conn_string(str(tmp_path / "threads.db")) as saver:
            agent = MIDDLEWARE(gate, shop.tools, [placing("1", 30)], saver=saver)
            await agent.graph.ainvoke({"messages": "Go."}, agent.config())
            await gate.aapprove(gate.approvals()[0].id)
            return await aresume_decided(gate, agent.graph)

    assert (asyncio.run(main()), shop.ledger) == (["t"], [("place", "1", 30)])


def test_a_thread_that_was_approved_under_format_2_is_resumed(shop, sqlite_url, tmp_path):
    policy = shop.policy(approve_over=20, budget=1000)
    with SqliteSaver.from_conn_string(str(tmp_path / "threads.db")) as saver:
        with Gate(policy, sqlite_url) as gate:
            agent = MIDDLEWARE(gate, shop.tools, [placing(n, 30) for n in "12"], saver=saver)
            agent.run(thread="done"), agent.run(), approve_all(gate), agent.run(None, "done")
        make_format_2(sqlite_url)
        with Gate(policy, sqlite_url) as gate:
            assert [decided.thread for decided in gate.log.decided()] == ["t"]
            graph = MIDDLEWARE(gate, shop.tools, [], saver=saver).graph
            assert (resume_decided(gate, graph), len(shop.ledger)) == (["t"], 2)


def test_a_graph_that_cannot_be_resumed_is_refused(shop, gate):
    with pytest.raises(PolicyError, match="no checkpointer"):
        resume_decided(gate, MIDDLEWARE(gate, shop.tools, [], saver=None).graph)
    with pytest.raises(PolicyError, match="compiled"):
        resume_decided(gate, StateGraph(MessagesState))


# The customer writes first


def told(agent, turn):
    return [m.text for m in agent.model.heard[turn] if isinstance(m, ToolMessage)]


def test_an_approved_call_goes_through_once_when_the_model_sends_it_again(host, gate):
    paid = []

    def pay(amount: int):
        """Pay."""
        paid.append(amount)

    gate = throwaway_gate(paying())
    agent = host(gate, [pay], [call("pay", amount=5) for _ in range(3)])
    agent.run()
    (first,) = gate.approvals()
    gate.approve(first.id)
    state = agent.run("Any news?")

    assert "has approved this call" in told(agent, 1)[0]
    assert (paid, "__interrupt__" in state, len(gate.approvals())) == ([5], True, 1)
    assert calls_in(gate.log)[1].saw["mnemo.approval"] == {"verdict": first.id}
    assert (gate.log.decided(), resume_decided(gate, agent.graph)) == ([], [])


def test_the_call_that_was_left_behind_cannot_run_as_well(open_gate, stored):
    paid = []

    def pay(amount: int):
        """Pay."""
        paid.append(amount)

    gate = open_gate(paying())
    agent = MIDDLEWARE(gate, [pay], [call("pay", amount=5), call("pay", amount=5)])
    agent.run()
    paused = state_of(agent).config
    approve_all(gate), agent.run("Any news?")
    state = agent.run(None, config=paused)

    assert (paid, stored().verify()) == ([5], [])
    assert "a later one has run in its place" in answers(state)[0].content


@pytest.mark.parametrize(
    ("amount", "names"), [(31, {}), (30, {"thread": "u"}), (30, {"caller": "someone else"})]
)
def test_it_serves_no_other_call_thread_or_caller(node_host, shop, gate, amount, names):
    agent = node_host(gate, shop.tools, [placing("1", 30), placing("1", amount)])
    agent.run(config=agent.config(caller="cy")), approve_all(gate)
    state = agent.run("Any news?", config=agent.config(**{"caller": "cy", **names}))

    assert ("__interrupt__" in state, shop.ledger) == (True, [])


def test_it_does_not_serve_a_call_whose_secret_may_be_another(host):
    paid, policy = [], Policy("bank")

    def pay(iban: str):
        """Pay."""
        paid.append(iban)

    policy.writes("pay", secret="iban")
    policy.check("pay", name="ask")(lambda call, view: Escalate("A payment."))
    gate = throwaway_gate(policy)
    agent = host(gate, [pay], [call("pay", iban="DE11"), call("pay", iban="DE22")])
    agent.run(), approve_all(gate)
    state = agent.run("Any news?")

    assert ("__interrupt__" in state, paid) == (True, [])
    approve_all(gate), agent.run(None)
    assert paid == ["DE22"]


@pytest.mark.parametrize("change", ["grounds", "age"])
def test_it_does_not_serve_on_new_grounds_or_when_too_old(shop, change):
    policy, clock, grounds = shop.policy(), FixedClock(), ["Sure?"]
    policy.check("place_order")(lambda call, view: Escalate(grounds[-1], valid_for=60))
    gate = throwaway_gate(policy, clock=clock)
    agent = MIDDLEWARE(gate, shop.tools, [placing("1"), placing("1")])
    agent.run(), approve_all(gate)
    grounds.append("Fraud?") if change == "grounds" else clock.advance(60)

    assert ("__interrupt__" in agent.run("Any news?"), shop.ledger) == (True, [])


def test_a_like_call_beside_an_approved_one_needs_its_own_approval(gate):
    paid = []

    def pay(amount: int):
        """Pay."""
        paid.append(amount)

    gate = throwaway_gate(paying())
    agent = MIDDLEWARE(gate, [pay], [says(call("pay", amount=5), call("pay", amount=5))])
    agent.run()
    gate.approve(gate.approvals()[1].id)
    resume_decided(gate, agent.graph)

    assert (paid, len(gate.approvals())) == ([5], 1)


def test_the_model_hears_of_a_refusal_too(node_host, shop, gate):
    agent = node_host(gate, shop.tools, [placing("1", 30)])
    agent.run()
    gate.reject(gate.approvals()[0].id, message="Too much.")
    agent.run("Any news?")

    assert "They said: Too much." in told(agent, 1)[0]
    assert gate.log.decided() == []


def test_a_front_ends_stand_in_answer_gives_way_to_the_approval(shop, gate):
    first = placing("1", 30)
    agent = MIDDLEWARE(gate, shop.tools, [first])
    agent.run(), approve_all(gate)
    cancelled = ToolMessage("Cancelled.", tool_call_id=first["id"])
    agent.run({"messages": [cancelled, HumanMessage("Any news?")]})

    assert "has approved this call" in told(agent, 1)[0]

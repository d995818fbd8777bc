"""Deep agents, supervisors and swarms: gated, or stopped before any effect."""

import asyncio
import itertools
import time

import pytest
from deepagents import create_deep_agent
from deepagents.middleware.subagents import GENERAL_PURPOSE_SUBAGENT
from langchain.agents import create_agent, middleware
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.errors import GraphRecursionError
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode
from langgraph.types import Command, interrupt
from langgraph_supervisor import create_supervisor
from langgraph_swarm import create_handoff_tool, create_swarm

from mnemo_agents import CallRejected, GateMiddleware, GateNode, MnemoError
from mnemo_agents.calls import values
from tests.support.agents import (
    Agent,
    Scripted,
    answers,
    asked,
    call,
    calls_in,
    decide,
    placing,
    says,
)
from tests.support.releases import needs_error_middleware

pytestmark = pytest.mark.filterwarnings(
    "ignore:The policy has no binding", "ignore:create_react_agent"
)

DELEGATING = call("task", description="Order it.", subagent_type="general-purpose")


@pytest.fixture(params=["sync", "async"])
def mode(request):
    return request.param


def scripted(replies):
    return Scripted(replies=iter(replies), heard=[])


@pytest.fixture
def deep(mode):
    def build(gate, tools, script, *, subagent=False, more=()):
        own = [{**GENERAL_PURPOSE_SUBAGENT, "middleware": [GateMiddleware(gate)]}] * subagent
        model, middleware = scripted(script), [GateMiddleware(gate), *more]
        graph = create_deep_agent(
            model, tools, middleware=middleware, subagents=own, checkpointer=InMemorySaver()
        )
        return Agent(graph, model, mode)

    return build


def delegating(shop, as_write=False, **options):
    policy = shop.policy(**options)
    policy.machine("job", initial="new", actions={"do": {"new": "done", "done": "done"}})
    policy.writes("task", entity="job:{@call}", action="do") if as_write else policy.reads("task")
    policy.writes("write_file", entity="job:{file_path}", action="do")
    return policy


@pytest.mark.parametrize("as_write", [False, True])
@pytest.mark.parametrize("attempt", [placing("1"), call("execute_all")], ids=["write", "unbound"])
def test_an_ungated_subagent_is_stopped_before_its_effect(deep, shop, open_gate, as_write, attempt):
    def execute_all() -> str:
        """Do it all."""
        return str(shop.ledger.append("all"))

    script = [DELEGATING, call("search_catalog", query="x"), attempt]
    agent = deep(open_gate(delegating(shop, as_write)), [*shop.tools, execute_all], script)
    with pytest.raises(MnemoError, match="GENERAL_PURPOSE_SUBAGENT"):
        agent.run()
    assert (shop.ledger, agent.model.heard[-1][-1].content) == ([], "found x")


@needs_error_middleware
def test_error_middleware_cannot_hide_that_a_subagent_has_no_gate(deep, shop, open_gate):
    hiding = middleware.ToolErrorMiddleware(lambda error, request: "Oops.")
    agent = deep(open_gate(delegating(shop)), shop.tools, [DELEGATING, placing("1")], more=[hiding])
    with pytest.raises(MnemoError, match="no gate stands"):
        agent.run()


def test_a_gate_in_shadow_reports_an_ungated_subagent(deep, shop, open_gate, caplog):
    deep(open_gate(delegating(shop), shadow=True), shop.tools, [DELEGATING, placing("1")]).run()
    assert (len(shop.ledger), "no gate stands" in caplog.text) == (1, True)


def test_a_gated_subagent_is_judged_and_approved_in_its_parents_tenant(
    deep, shop, open_gate, stored
):
    script = [DELEGATING, placing("1", 999), placing("2", 60)]
    agent = deep(open_gate(delegating(shop, approve_over=50)), shop.tools, script, subagent=True)
    assert asked(agent.run(config=agent.config(tenant="acme", caller="ann")))["order_id"] == "2"
    agent.run(decide("approve"))

    assert shop.ledger == [("place", "2", 60)]
    assert {(v.tenant, v.thread, v.caller) for v in calls_in(stored())} == {("acme", "t", "ann")}


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_stored_result_brings_back_the_tools_writes_to_the_state(
    deep, shop, open_gate, monkeypatch, is_kept
):
    monkeypatch.setattr(values, "MAX_SIZE", 10_000)
    content = "a" * (10 if is_kept else 20_000)
    agent = deep(
        open_gate(delegating(shop)), [], [call("write_file", file_path="/f", content=content)]
    )
    agent.run()
    (before,) = (s for s in agent.graph.get_state_history(agent.config()) if s.next == ("tools",))
    state = agent.run(None, config=before.config)

    (answer,) = answers(state)
    found = state.get("files", {}).get("/f", {}).get("content")
    assert (found, answer.status) == ((content, "success") if is_kept else (None, "error"))


def test_the_log_corrects_the_answers_that_deepagents_makes_up(deep, shop, open_gate):
    shop.then = lambda order: interrupt("sure?")
    agent = deep(open_gate(delegating(shop)), shop.tools, [placing("1")])
    agent.run()
    state = agent.run("never mind")
    assert "may or may not have taken effect" in answers(state)[0].content
    assert answers({"messages": agent.model.heard[-1]}) == answers(state)


@pytest.mark.parametrize("slow", ["a", "b"])
def test_parallel_subagents_keep_their_own_results_across_a_resume(host, shop, open_gate, slow):
    def work(state):
        name = state["messages"][0].content
        return {"messages": [("ai", name + (interrupt("?") if name == "b" else ""))]}

    inner = StateGraph(MessagesState).add_node(work).add_edge(START, "work").compile()
    delays = {slow: [0, 0.1]}

    def search_catalog(query: str) -> str:
        """Delegate."""
        time.sleep(delays.get(query, [0, 0]).pop())
        return inner.invoke({"messages": query})["messages"][-1].content

    script = [says(*(call("search_catalog", query=name) for name in "ab"))]
    agent = host(open_gate(shop.policy()), [search_catalog], script)
    (question,) = agent.run()["__interrupt__"]
    state = agent.run(Command(resume={question.id: "!"}))
    assert [answer.content for answer in answers(state)] == ["a", "b!"]


def test_a_tool_that_sends_its_own_call_through_the_gate_is_told_that_it_is_running(
    host, shop, open_gate
):
    def again(order):
        inner = StateGraph(MessagesState).add_node("tools", GateNode(gate, shop.tools))
        return (
            inner.add_edge(START, "tools")
            .compile()
            .invoke({"messages": [message]})["messages"][-1]
            .text
        )

    gate, message, shop.then = open_gate(shop.policy()), says(placing("1"), id="m"), again
    (answer,) = answers(host(gate, shop.tools, [message]).run())
    assert ("still running" in answer.content, len(shop.ledger)) == (True, 1)


def supervised(gate, shop, script, mode):
    worker, model = create_agent(scripted([]), [], name="worker"), scripted(script)
    team = create_supervisor([worker], model=model, tools=GateNode(gate, shop.tools))
    return Agent(team.compile(InMemorySaver()), model, mode)


def test_a_supervisor_that_takes_the_tools_out_of_the_node_stays_gated(
    shop, open_gate, stored, mode
):
    script = [placing("1"), placing("1"), placing("2", 60), call("transfer_to_worker")]
    agent = supervised(open_gate(shop.policy(approve_over=50)), shop, script, mode)
    assert asked(agent.run())["order_id"] == "2"
    agent.run(decide("approve"))

    assert shop.ledger == [("place", "1", 10), ("place", "2", 60)]
    assert [v.outcome for v in calls_in(stored())] == [
        "admitted",
        "rejected",
        "escalated",
        "admitted",
    ]


def test_a_supervisor_that_keeps_being_rejected_is_stopped(shop, open_gate, stored, mode):
    stubborn = (placing("1", 999) for _ in itertools.count())
    with pytest.raises(GraphRecursionError, match="5 attempts in a row"):
        supervised(open_gate(shop.policy()), shop, stubborn, mode).run()
    assert len(calls_in(stored())) == 5


def test_a_plain_tool_node_asks_about_two_calls_in_turn(shop, open_gate, mode):
    tools = GateNode(open_gate(shop.policy(approve_over=5)), shop.tools).tools_by_name.values()
    builder = StateGraph(MessagesState).add_node("tools", ToolNode(list(tools)))
    agent = Agent(builder.add_edge(START, "tools").compile(InMemorySaver()), None, mode)

    state = agent.run({"messages": [says(placing("1"), placing("2"))]})
    for _ in range(2):
        (question,) = state["__interrupt__"]
        order = question.value["action_requests"][0]["args"]["order_id"]
        state = agent.run(decide("approve" if order == "2" else "reject"))

    assert "__interrupt__" not in state
    assert [entry[1] for entry in shop.ledger] == ["2"]


def test_an_answer_is_kept_for_a_call_that_another_overtakes(shop, open_gate):
    tool = GateNode(open_gate(shop.policy(approve_over=5)), shop.tools).tools_by_name["place_order"]
    # The order in which two calls that run side by side reach the gate, in each run of the node.
    arrivals = iter(["21", "12", "12"])

    def place_both(state):
        for order in next(arrivals):
            tool.invoke({"order_id": order, "amount": 10})

    builder = StateGraph(MessagesState).add_node("place", place_both).add_edge(START, "place")
    agent = Agent(builder.compile(InMemorySaver()), None, "sync")
    agent.run(), agent.run(decide("approve"))

    assert "__interrupt__" not in agent.run(decide("approve"))
    assert [entry[1] for entry in shop.ledger] == ["1", "2"]


def test_a_nodes_tool_is_gated_when_code_invokes_it_and_only_once_under_middleware(
    shop, open_gate, stored
):
    gate = open_gate(shop.policy())
    tools = GateNode(gate, shop.tools).tools_by_name
    with pytest.raises(CallRejected, match="Only 100"):
        tools["place_order"].run({"order_id": "1", "amount": 999})
    assert (
        asyncio.run(tools["place_order"].ainvoke({"order_id": "1", "amount": 1}))
        == "placed 1 as #1"
    )
    create_agent(
        scripted([placing("2")]), list(tools.values()), middleware=[GateMiddleware(gate)]
    ).invoke({"messages": "go"})
    assert [verdict.outcome for verdict in calls_in(stored())] == [
        "rejected",
        "admitted",
        "admitted",
    ]


def test_the_agents_of_a_swarm_share_one_gate_and_one_thread(shop, open_gate, stored, mode):
    policy = shop.policy(approve_over=50)
    policy.reads("transfer_to_clerk")
    gate, model = (
        open_gate(policy),
        scripted([placing("1", 30), call("transfer_to_clerk"), placing("1"), placing("2", 60)]),
    )
    agents = [
        create_agent(model, [*shop.tools, *more], middleware=[GateMiddleware(gate)], name=name)
        for name, more in (("desk", [create_handoff_tool(agent_name="clerk")]), ("clerk", []))
    ]
    agent = Agent(
        create_swarm(agents, default_active_agent="desk").compile(InMemorySaver()), model, mode
    )
    agent.run(config=agent.config(tenant="acme"))
    state = agent.run(decide("approve"))

    assert (state["active_agent"], shop.ledger) == (
        "clerk",
        [("place", "1", 30), ("place", "2", 60)],
    )
    assert {verdict.tenant for verdict in calls_in(stored())} == {"acme"}

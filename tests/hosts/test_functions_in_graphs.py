"""Gated functions and tools that a graph's own code calls."""

import asyncio
import operator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, NamedTuple, TypedDict
from uuid import UUID

import pytest
from langchain_core.messages import ToolMessage
from langchain_core.runnables.config import ContextThreadPoolExecutor
from langchain_core.tools import tool as as_tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.func import entrypoint, task
from langgraph.graph import END, START, StateGraph
from langgraph.graph.message import add_messages
from langgraph.prebuilt import ToolNode
from langgraph.types import Command, RetryPolicy, Send, interrupt
from pydantic import BaseModel

from mnemo_agents import CallRejected, Escalate, GateNode, MnemoError, Policy, gated
from tests.support.agents import answers, asked, call, calls_in, decide, says

CONFIG = {"configurable": {"thread_id": "t"}}
RETRY = RetryPolicy(initial_interval=0, jitter=False, retry_on=ConnectionError)


class State(TypedDict, total=False):
    messages: Annotated[list, add_messages]
    results: Annotated[list, operator.add]
    note: str


class Bounced(Exception):
    pass


class Post:
    """Sends mail. Mail to a boss needs approval."""

    def __init__(self, open_gate):
        self.sent = []
        self.policy = Policy("post")
        self.policy.writes("mail", fails=Bounced)

        @self.policy.check("mail")
        def ask_first(call, view):
            return Escalate("To a boss.") if call.args["to"].startswith("boss") else None

        def mail(to: str) -> str:
            """Send a mail."""
            self.sent.append(to)
            return f"{to} #{len(self.sent)}"

        async def amail(to: str) -> str:
            return mail(to)

        self.gate = open_gate(self.policy)
        self.plain = mail
        self.mail = gated(self.gate, mail)
        self.amail = gated(self.gate, amail, name="mail")
        self.tool = gated(self.gate, as_tool(mail))


@pytest.fixture
def post(open_gate):
    return Post(open_gate)


def graph_of(node, saver=True, **options):
    builder = StateGraph(State).add_node("work", node, **options).add_edge(START, "work")
    return builder.compile(InMemorySaver() if saver is True else saver)


@pytest.fixture(params=["sync", "async"])
def run(request):
    def run_graph(graph, given, config=CONFIG):
        if request.param == "async":
            return asyncio.run(graph.ainvoke(given, config))
        return graph.invoke(given, config)

    return run_graph


@pytest.fixture(params=["tool call", "bare arguments", "function"])
def send(request, post):
    """Carries out a model's call in one of the ways that a hand-written loop does."""

    def carry_out(one):
        try:
            if request.param == "tool call":
                return post.tool.invoke(one).content
            if request.param == "bare arguments":
                return post.tool.invoke(one["args"])
            return post.mail(**one["args"])
        except CallRejected as refused:
            return str(refused)

    return carry_out


def mails(*recipients):
    return {"messages": [("user", "go"), says(*(call("mail", to=to) for to in recipients))]}


def loop_of(send, ask_at=()):
    """A node that runs the last message's calls, and asks its own question at some places."""

    def node(state):
        calls, results = state["messages"][-1].tool_calls, []
        for place in range(len(calls) + 1):
            if place in ask_at:
                results.append(interrupt(f"own {place}"))
            if place < len(calls):
                results.append(send(calls[place]))
        return {"results": results}

    return graph_of(node)


# A hand-written loop


def test_a_nodes_own_questions_repeat_no_call(post, send, run):
    graph = loop_of(send, ask_at=(0, 1, 2))
    run(graph, mails("ann", "ann"))
    for answer in "abc":
        state = run(graph, Command(resume=answer))

    assert state["results"] == ["a", "ann #1", "b", "ann #2", "c"]
    assert post.sent == ["ann", "ann"]


@pytest.mark.parametrize(
    ("decision", "second"),
    [
        (decide("approve"), ["boss"]),
        (decide("edit", edited_action={"name": "mail", "args": {"to": "cy"}}), ["cy"]),
        (decide("reject"), []),
    ],
    ids=["approve", "edit", "reject"],
)
def test_an_escalation_pauses_among_the_nodes_own_questions(post, send, run, decision, second):
    graph = loop_of(send, ask_at=(1, 2, 3))
    run(graph, mails("ann", "boss", "bob"))
    assert asked(run(graph, Command(resume="a"))) == {"to": "boss"}
    assert run(graph, decision)["__interrupt__"][0].value == "own 2"
    run(graph, Command(resume="b"))
    state = run(graph, Command(resume="c"))

    assert post.sent == ["ann", *second, "bob"]
    assert state["results"][1::2] == ["a", "b", "c"]


@pytest.mark.parametrize("second", ["boss2", "boss1"])
def test_each_of_two_escalations_gets_its_own_answer(post, send, run, second):
    graph = loop_of(send)
    assert asked(run(graph, mails("boss1", second))) == {"to": "boss1"}
    assert asked(run(graph, decide("approve"))) == {"to": second}
    state = run(graph, decide("reject"))

    assert "__interrupt__" not in state
    assert post.sent == ["boss1"]


def test_an_approval_from_outside_leaves_the_next_answer_to_the_node(post, send, run):
    graph = loop_of(send, ask_at=(1,))
    run(graph, mails("boss"))
    post.gate.approve(post.gate.approvals()[0].id, by="ann")
    assert run(graph, None)["__interrupt__"][0].value == "own 1"

    assert run(graph, Command(resume="a"))["results"] == ["boss #1", "a"]


def test_gathered_calls_each_run_once_through_two_escalations(post):
    async def node(state):
        everyone = ["ann", "boss1", "ann", "boss2"]
        return {"results": await asyncio.gather(*map(post.amail, everyone))}

    async def main():
        graph = graph_of(node)
        first = asked(await graph.ainvoke({}, CONFIG))
        second = asked(await graph.ainvoke(decide("approve"), CONFIG))
        return first, second, await graph.ainvoke(decide("approve"), CONFIG)

    first, second, state = asyncio.run(main())

    assert {first["to"], second["to"]} == {"boss1", "boss2"}
    assert sorted(post.sent) == ["ann", "ann", "boss1", "boss2"]
    assert len(set(state["results"])) == 4


def test_a_sync_call_that_pauses_does_not_wait_for_the_loop_that_it_blocks(post):
    async def node(state):
        beside = asyncio.ensure_future(post.amail("ann"))
        await asyncio.sleep(0)
        try:
            post.mail("boss")
        finally:
            await beside

    graph = graph_of(node)
    assert asked(asyncio.run(graph.ainvoke({}, CONFIG))) == {"to": "boss"}
    asyncio.run(graph.ainvoke(decide("approve"), CONFIG))

    assert sorted(post.sent) == ["ann", "boss"]


def test_a_plain_tool_node_of_gated_tools_can_pause(post, run):
    graph = graph_of(ToolNode([post.tool]))
    assert asked(run(graph, mails("ann", "boss"))) == {"to": "boss"}
    state = run(graph, decide("approve"))

    assert [answer.content for answer in answers(state)] == ["ann #1", "boss #2"]


# A plain node


@pytest.mark.parametrize("saver", [True, None])
def test_a_retried_node_gets_its_stored_values(post, run, saver):
    errors = [ConnectionError(), ConnectionError()]

    def node(state):
        results = [post.mail("ann"), post.mail("ann")]
        if errors:
            raise errors.pop()
        return {"results": results}

    graph = graph_of(node, saver, retry_policy=RETRY)

    assert run(graph, {})["results"] == ["ann #1", "ann #2"]
    assert run(graph, {})["results"][-2:] == ["ann #3", "ann #4"]


def test_a_retry_tries_a_definite_failure_again_and_never_a_doubt(post, run):
    errors = [ConnectionError("lost"), Bounced()]

    @gated(post.gate)
    def mail(to: str):
        post.sent.append(to)
        raise errors.pop()

    retry = RetryPolicy(initial_interval=0, jitter=False, retry_on=Exception, max_attempts=4)
    with pytest.raises(MnemoError, match="in doubt"):
        run(graph_of(lambda state: mail("ann"), retry_policy=retry), {})

    assert post.sent == ["ann", "ann"]
    assert sorted(e.status for e in post.gate.log.effects()) == ["failed", "in_doubt"]


def test_a_failure_that_the_node_went_on_from_is_raised_again(post, run):
    @gated(post.gate, name="mail")
    def bounce(to: str):
        post.sent.append(to)
        raise Bounced("full")

    def node(state):
        try:
            bounce("ann")
        except Bounced as error:
            return {"results": [str(error), post.mail("bob"), interrupt("?")]}

    graph = graph_of(node)
    run(graph, {})

    assert run(graph, Command(resume="a"))["results"] == ["full", "bob #2", "a"]
    assert post.sent == ["ann", "bob"]


@pytest.fixture(params=["node", "subgraph", "invoked subgraph", "sent", "task"])
def nested(request):
    """Builds a graph whose one node has a function run, at some depth."""

    def build(work, saver=True):
        if request.param == "subgraph":
            return graph_of(graph_of(work, None), saver)
        if request.param == "invoked subgraph":
            inner = graph_of(work, None)
            return graph_of(lambda state: inner.invoke({"note": ""}), saver)
        if request.param == "task":
            as_task = task(work)
            return graph_of(lambda state: as_task(state).result(), saver)
        if request.param == "sent":
            builder = StateGraph(State).add_node("work", work)
            builder.add_conditional_edges(START, lambda state: [Send("work", {})])
            return builder.compile(InMemorySaver() if saver is True else saver)
        return graph_of(work, saver)

    return build


def test_a_replay_from_a_checkpoint_repeats_nothing(post, nested):
    graph = nested(lambda state: {"results": [post.mail("ann")]})
    graph.invoke({}, CONFIG)
    before = next(one for one in graph.get_state_history(CONFIG) if one.next == ("work",))

    for _ in range(2):
        assert graph.invoke(None, before.config)["results"] == ["ann #1"]
    assert post.sent == ["ann"]
    graph.invoke({}, CONFIG)
    assert post.sent == ["ann", "ann"]


def test_an_update_of_the_state_repeats_nothing(post, nested):
    graph = nested(lambda state: {"results": [post.mail("ann"), interrupt("?")]})
    graph.invoke({}, CONFIG)
    graph.update_state(CONFIG, {"note": "changed"})
    graph.invoke(None, CONFIG)

    assert graph.invoke(Command(resume="a"), CONFIG)["results"] == ["ann #1", "a"]
    assert post.sent == ["ann"]


def test_an_update_of_a_subgraphs_own_state_repeats_nothing(post):
    graph = graph_of(graph_of(lambda _: {"results": [post.mail("ann"), interrupt("?")]}, None))
    graph.invoke({}, CONFIG)
    (paused,) = graph.get_state(CONFIG, subgraphs=True).tasks
    graph.update_state(paused.state.config, {"note": "changed"})
    graph.invoke(None, CONFIG)

    assert graph.invoke(Command(resume="a"), CONFIG)["results"] == ["ann #1", "a"]


def test_each_visit_to_a_subgraphs_node_makes_new_calls(post):
    builder = StateGraph(State).add_edge(START, "work")
    builder.add_node("work", lambda state: {"results": [(post.mail("ann"), interrupt("?"))]})
    builder.add_conditional_edges("work", lambda s: END if len(s["results"]) == 3 else "work")
    graph = graph_of(builder.compile())
    graph.invoke({}, CONFIG)
    for _ in range(3):
        graph.invoke(Command(resume="a"), CONFIG)

    assert post.sent == ["ann"] * 3


def test_a_new_gate_resumes_a_run_that_crashed(open_gate, nested):
    saver, first, second = InMemorySaver(), Post(open_gate), Post(open_gate)

    def crashing(state):
        first.mail("ann")
        raise MemoryError

    def crashing_no_more(state):
        return {"results": [second.mail("ann"), second.mail("bob")]}

    crashing_no_more.__name__ = crashing.__name__
    with pytest.raises(MemoryError):
        nested(crashing, saver).invoke({}, CONFIG)

    assert nested(crashing_no_more, saver).invoke(None, CONFIG)["results"] == ["ann #1", "bob #1"]
    assert (first.sent, second.sent) == (["ann"], ["bob"])


def test_an_escalation_pauses_the_graph_from_any_depth(post, nested):
    graph = nested(lambda state: {"results": [post.mail("ann"), post.mail("boss")]})
    config = {"configurable": {"thread_id": "t", "tenant": "acme"}}
    assert asked(graph.invoke({}, config)) == {"to": "boss"}

    assert graph.invoke(decide("approve"), CONFIG)["results"] == ["ann #1", "boss #2"]
    assert {effect.tenant for effect in post.gate.log.effects()} == {"acme"}


def test_like_calls_in_a_fan_out_are_each_a_call(post, run):
    builder = StateGraph(State).add_node("work", lambda _: {"results": [post.mail("ann")]})
    builder.add_conditional_edges(START, lambda state: [Send("work", {})] * 3)
    run(builder.compile(InMemorySaver()), {})

    assert post.sent == ["ann"] * 3


def test_a_fan_out_to_subgraphs_makes_each_call_once_through_a_replay(post):
    inner = graph_of(lambda state: {"results": [post.mail(state["note"])]}, None)
    builder = StateGraph(State).add_node("work", lambda s: {"results": inner.invoke(s)["results"]})
    everyone = ["ann", "ann", "bob", "cy"]
    builder.add_conditional_edges(START, lambda _: [Send("work", {"note": n}) for n in everyone])
    graph = builder.compile(InMemorySaver())
    first = graph.invoke({}, CONFIG)
    before = next(one for one in graph.get_state_history(CONFIG) if "work" in one.next)

    assert sorted(graph.invoke(None, before.config)["results"]) == sorted(first["results"])
    assert sorted(post.sent) == everyone


@pytest.mark.parametrize("saver", [True, None])
def test_a_retry_round_a_subgraph_never_repeats_a_call_in_silence(post, caplog, saver):
    errors = [ConnectionError()]

    def work(state):
        post.mail("ann")
        if errors:
            raise errors.pop()

    graph_of(graph_of(work, None), saver, retry_policy=RETRY).invoke({}, CONFIG)

    assert len(post.sent) == 1 + caplog.text.count("RUN AGAIN")


def test_a_checkpointer_that_cannot_be_read_is_warned_of(post, caplog):
    class AsyncOnly(InMemorySaver):
        def get_tuple(self, config):
            raise NotImplementedError

        async def aget_tuple(self, config):
            return InMemorySaver.get_tuple(self, config)

    graph = graph_of(lambda state: {"results": [post.mail("ann"), interrupt("?")]}, AsyncOnly())
    asyncio.run(graph.ainvoke({}, CONFIG))
    asyncio.run(graph.ainvoke(Command(resume="a"), CONFIG))

    assert post.sent == ["ann"]
    assert "cannot read the checkpoints of AsyncOnly" in caplog.text


def test_a_subgraph_that_is_invoked_twice_makes_two_calls(post, run):
    inner = graph_of(lambda state: {"results": [post.mail("ann")]}, None)

    def node(state):
        return {"results": [*inner.invoke({})["results"], *inner.invoke({})["results"]]}

    assert run(graph_of(node), {})["results"] == ["ann #1", "ann #2"]


def test_each_visit_to_a_node_makes_new_calls(post, run):
    builder = StateGraph(State).add_edge(START, "work")
    builder.add_node("work", lambda state: {"results": [(post.mail("ann"), interrupt("?"))]})
    builder.add_conditional_edges("work", lambda s: END if len(s["results"]) == 3 else "work")
    graph = builder.compile(InMemorySaver())
    run(graph, {})
    for _ in range(3):
        run(graph, Command(resume="a"))

    assert post.sent == ["ann"] * 3


def test_the_functional_api_runs_each_call_once(post, run):
    @task
    def step(to):
        return [post.mail(to), post.mail("boss")]

    @entrypoint(checkpointer=InMemorySaver())
    def flow(given):
        return [post.mail("ann"), step("ann").result(), step("ann").result(), interrupt("?")]

    run(flow, "go")
    run(flow, decide("approve"))
    run(flow, decide("approve"))
    result = run(flow, Command(resume="a"))

    assert result == ["ann #1", ["ann #2", "boss #3"], ["ann #4", "boss #5"], "a"]
    run(flow, "go")
    assert post.sent[5:] == ["ann", "ann"]


def test_a_thread_with_the_nodes_context_repeats_nothing(post, caplog):
    def node(state):
        with ContextThreadPoolExecutor() as pool:
            return {"results": [pool.submit(post.mail, "ann").result(), interrupt("?")]}

    graph = graph_of(node)
    graph.invoke({}, CONFIG)
    graph.invoke(Command(resume="a"), CONFIG)

    assert (post.sent, caplog.messages) == (["ann"], [])


def test_a_write_on_a_thread_without_the_nodes_context_is_warned_of_once(post, caplog):
    def node(state):
        with ThreadPoolExecutor() as pool:
            return {"results": list(pool.map(post.mail, ["ann", "bob"]))}

    graph_of(node).invoke({}, CONFIG)

    assert ["ContextThreadPoolExecutor" in message for message in caplog.messages] == [True]


# Stored values


class Receipt(BaseModel):
    total: Decimal
    at: datetime


@dataclass(frozen=True)
class Ticket:
    receipt: Receipt
    seats: tuple[int, ...]


class Pair(NamedTuple):
    left: int
    right: set


def value_on_a_second_run(post, value):
    seen = []

    @gated(post.gate)
    def mail(to: str):
        post.sent.append(to)
        return value

    graph = graph_of(lambda state: seen.append(mail("ann")) or interrupt("?"))
    graph.invoke({}, CONFIG)
    graph.invoke(Command(resume={"note": "a"}), CONFIG)
    return seen[1]


def test_a_stored_value_comes_back_in_its_own_type(post):
    receipt = Receipt(total=Decimal("1.50"), at=datetime(2026, 1, 2, tzinfo=UTC))
    value = [None, 1.0, b"x", UUID(int=3), {1: (2,)}, Ticket(receipt, (1, 2)), Pair(1, {2})]

    assert repr(value_on_a_second_run(post, value)) == repr(value)
    assert post.sent == ["ann"]


def test_a_value_that_was_not_stored_is_an_error_and_no_second_effect(post):
    with pytest.raises(MnemoError, match="value was not stored"):
        value_on_a_second_run(post, object())

    assert post.sent == ["ann"]


# With the other entrances


@pytest.mark.parametrize("form", ["function", "async function", "tool", "tool of a function"])
def test_what_is_gated_twice_is_judged_once(post, host, form):
    if form == "async function":
        host.mode = "async"
    tool = {
        "function": post.mail,
        "async function": as_tool(description="Send a mail.")(post.amail),
        "tool": post.tool,
        "tool of a function": gated(post.gate, as_tool(post.mail)),
    }[form]
    state = host(post.gate, [tool], [call("mail", to="ann")]).run()

    assert [answer.content for answer in answers(state)] == ["ann #1"]
    assert len(calls_in(post.gate.log)) == 1


def test_a_tool_taken_out_of_a_gate_node_is_a_gated_tool(post, run):
    tool = GateNode(post.gate, [post.plain]).tools_by_name["mail"]
    graph = loop_of(lambda one: tool.invoke(one["args"]))
    run(graph, mails("ann", "boss"))

    assert run(graph, decide("approve"))["results"] == ["ann #1", "boss #2"]
    with pytest.raises(CallRejected):
        tool.invoke({"to": "boss"})
    refusal = tool.invoke({**call("mail", to="boss"), "type": "tool_call"})
    assert (type(refusal), refusal.status) == (ToolMessage, "error")
    assert post.sent == ["ann", "boss"]

"""LangGraph's checkpoints, as its own savers wrote them, give each call once."""

import sqlite3
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, TypedDict

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import HumanInTheLoopMiddleware, SummarizationMiddleware
from langchain_core.messages import AIMessage
from langchain_core.tools import tool
from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.graph import START, StateGraph, add_messages
from langgraph.types import Command
from sqlalchemy import make_url, text

from mnemo_agents import MnemoError
from mnemo_agents.replay.formats import conversations
from mnemo_agents.store.checkpoints import open_checkpoints
from mnemo_agents.testing import ScriptedModel, call

THREAD = {"configurable": {"thread_id": "t", "caller": "ann"}}
BUILT = []


@tool
def pay(amount: int) -> str:
    """Pay an amount."""
    return f"paid {amount}"


@dataclass
class Witness:
    name: str

    def __post_init__(self):
        BUILT.append(self.name)


class Opaque:
    def __reduce__(self):
        return Witness, ("unpickled",)


class State(TypedDict):
    chat: Annotated[list, add_messages]
    extra: object


@contextmanager
def sqlite_saver(path, **options):
    with closing(sqlite3.connect(path, check_same_thread=False)) as connection:
        yield SqliteSaver(connection, **options)


@pytest.fixture(params=["sqlite", "postgres"])
def saved(request, tmp_path):
    """A real saver, and where replay finds it."""
    if request.param == "sqlite":
        with sqlite_saver(tmp_path / "saved") as saver:
            yield saver, tmp_path / "saved"
        return
    url = make_url(request.getfixturevalue("postgres_url")).set(drivername="postgresql")
    location = url.render_as_string(hide_password=False)
    with PostgresSaver.from_conn_string(location.replace("+", "%20")) as saver:
        saver.setup()
        yield saver, location


def payments(location):
    (turns,) = conversations(location)
    return [(turn.said, made.arguments, made.result) for turn in turns for made in turn.calls]


def one_node(saver, extra):
    builder = StateGraph(State).add_node("n", lambda _: {"chat": [call("pay")], "extra": extra})
    builder.add_edge(START, "n").compile(saver).invoke({"chat": []}, THREAD)


@pytest.mark.parametrize("durability", ["sync", "exit"])
@pytest.mark.parametrize("call_id", [None, "call_0"])
def test_what_a_summary_dropped_is_recovered_and_counts_once(saved, durability, call_id):
    saver, location = saved
    replies = []
    for _ in range(3):
        reply = call("pay", amount=5)
        reply.tool_calls[0]["id"] = call_id or reply.tool_calls[0]["id"]
        replies += [reply, "Paid."]
    summary = SummarizationMiddleware(
        ScriptedModel(), trigger=("messages", 5), keep=("messages", 1)
    )
    agent = create_agent(ScriptedModel(*replies), [pay], middleware=[summary], checkpointer=saver)
    for _ in range(3):
        state = agent.invoke({"messages": [("user", "Pay 5.")]}, THREAD, durability=durability)

    assert sum(message.type == "tool" for message in state["messages"]) == 1
    assert payments(location) == [(["Pay 5."], {"amount": 5}, "paid 5")] * 3


def test_a_subagents_calls_are_read_and_its_prompt_is_not_the_users(saved):
    saver, location = saved
    inner = create_agent(ScriptedModel(call("pay", amount=7)), [pay])

    @tool
    def delegate() -> str:
        """Ask a subagent."""
        return inner.invoke({"messages": [("user", "Pay 7.")]})["messages"][-1].text

    outer = create_agent(ScriptedModel(call("delegate")), [delegate], checkpointer=saver)
    outer.invoke({"messages": [("user", "Go.")]}, THREAD)
    assert payments(location) == [(["Go."], {}, "Done."), ([], {"amount": 7}, "paid 7")]


def test_a_subgraph_that_shares_its_messages_counts_each_call_once(saved):
    saver, location = saved
    inner = create_agent(ScriptedModel(call("pay", amount=1), call("pay", amount=1)), [pay])
    builder = StateGraph(inner.builder.state_schema).add_node("inner", inner)
    builder.add_edge(START, "inner").compile(saver).invoke({"messages": [("user", "Go.")]}, THREAD)
    assert payments(location) == [(["Go."], {"amount": 1}, "paid 1"), ([], {"amount": 1}, "paid 1")]


def test_a_call_that_a_person_edited_is_read_as_it_ran(saved):
    saver, location = saved
    review = HumanInTheLoopMiddleware({"pay": True})
    model = ScriptedModel(call("pay", amount=900))
    agent = create_agent(model, [pay], middleware=[review], checkpointer=saver)
    agent.invoke({"messages": [("user", "Go.")]}, THREAD)
    assert payments(location) == [(["Go."], {"amount": 900}, None)]

    edit = {"type": "edit", "edited_action": {"name": "pay", "args": {"amount": 9}}}
    agent.invoke(Command(resume={"decisions": [edit]}), THREAD)
    ((_, arguments, result),) = payments(location)
    assert arguments == {"amount": 9}
    assert "paid 9" in result


def test_a_fork_that_edits_a_finished_call_is_a_second_call(saved):
    saver, location = saved
    agent = create_agent(ScriptedModel(call("pay", amount=1)), [pay], checkpointer=saver)
    agent.invoke({"messages": [("user", "Go.")]}, THREAD)
    (before,) = [state for state in agent.get_state_history(THREAD) if state.next == ("tools",)]
    asked = before.values["messages"][-1]
    edited = AIMessage("", id=asked.id, tool_calls=[{**asked.tool_calls[0], "args": {"amount": 2}}])
    agent.invoke(None, agent.update_state(before.config, {"messages": [edited]}))
    assert payments(location) == [(["Go."], {"amount": 1}, "paid 1"), ([], {"amount": 2}, "paid 2")]


def test_a_limit_per_caller_counts_across_threads(saved, mnemo):
    saver, location = saved
    for thread, caller in [("a", "ann"), ("b", "bob"), ("c", "ann")]:
        agent = create_agent(ScriptedModel(call("pay", amount=1)), [pay], checkpointer=saver)
        config = {"configurable": {"thread_id": thread, "caller": caller}}
        agent.invoke({"messages": [("user", "Go.")]}, config)
    Path("p.py").write_text(
        "from mnemo_agents import Policy\npolicy = Policy('p')\npolicy.writes('pay')\n"
        "policy.limit('pay', calls=1, per='caller')"
    )
    rows = mnemo("replay", "p.py:policy", location, "--json").rows
    outcomes = {row["thread"]: row["outcome"] for row in rows}
    assert outcomes == {"a": "admitted", "b": "admitted", "c": "rejected"}


def test_no_class_that_a_checkpoint_names_is_built(saved):
    saver, location = saved
    one_node(saver, Witness("stored"))
    BUILT.clear()
    assert payments(location) == [([], {}, None)]
    assert BUILT == []


def test_a_pickle_is_refused_and_not_loaded(tmp_path):
    with sqlite_saver(tmp_path / "saved", serde=JsonPlusSerializer(pickle_fallback=True)) as saver:
        one_node(saver, Opaque())
    BUILT.clear()
    with pytest.raises(MnemoError, match="stored as 'pickle'"):
        payments(tmp_path / "saved")
    assert BUILT == []


def test_the_connection_cannot_write(saved):
    saver, location = saved
    one_node(saver, None)
    with pytest.raises(MnemoError, match=r"read-?only"), open_checkpoints(location) as opened:
        opened._connection.execute(text("DELETE FROM checkpoints"))


def test_a_file_at_rest_is_left_as_it_was_with_nothing_beside_it(tmp_path):
    path = tmp_path / "odd #name?.db"
    with sqlite_saver(path) as saver:
        one_node(saver, None)
    before = path.read_bytes()
    assert len(payments(path)) == 1
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_another_database_is_refused_and_a_missing_one_is_not_made(url, tmp_path):
    with pytest.raises(MnemoError, match="no table of LangGraph's checkpoints"):
        payments(url)
    with pytest.raises(MnemoError, match="cannot be read"):
        payments(f"sqlite:///{tmp_path}/missing.db")
    assert not (tmp_path / "missing.db").exists()

"""An agent that refunds what its customer names, for processes that share only files."""

import os
import time
from pathlib import Path

from langchain.agents import create_agent
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, HumanMessage
from langchain_core.outputs import ChatGeneration, ChatResult

from mnemo_agents import Application, Escalate, Gate, GateMiddleware, Policy

policy = Policy("refunds")
policy.writes("refund")


@policy.check("refund")
def large_refund(call, view):
    order = call.args["order"]
    return Escalate(f"A refund of {order} is large.", expires=2 if order == "hasty" else None)


def folder():
    return Path(os.environ["REFUNDS_FOLDER"])


def ledger():
    path = folder() / "ledger"
    return path.read_text().split() if path.exists() else []


def refund(order: str) -> str:
    """Refund an order."""
    with (folder() / "ledger").open("a") as file:
        file.write(f"{order}\n")
    return "Refunded."


class Clerk(BaseChatModel):
    """Repeats the tool's answer. While the file `hold` exists, it waits before it does."""

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **options):
        return self

    def _generate(self, messages, stop=None, run_manager=None, **options):
        last = messages[-1]
        if isinstance(last, HumanMessage):
            wanted = {"name": "refund", "args": {"order": last.text}, "id": f"c{len(messages)}"}
            reply = AIMessage("", tool_calls=[wanted])
        else:
            while (folder() / "hold").exists():
                (folder() / "held").touch()
                time.sleep(0.02)
            reply = AIMessage(last.text)
        return ChatResult(generations=[ChatGeneration(message=reply)])


def agent(gate, checkpointer=None):
    middleware = [GateMiddleware(gate)]
    return create_agent(Clerk(), [refund], middleware=middleware, checkpointer=checkpointer)


def saved_agent(gate):
    import sqlite3

    from langgraph.checkpoint.sqlite import SqliteSaver

    connection = sqlite3.connect(folder() / "threads.db", check_same_thread=False)
    return agent(gate, SqliteSaver(connection))


def served_agent():
    return agent(Gate(policy, os.environ["MNEMO_DB"]))


def with_own_graph():
    return Application(policy, graph=saved_agent)


def with_graph_in_memory():
    from langgraph.checkpoint.memory import InMemorySaver

    return Application(policy, graph=lambda gate: agent(gate, InMemorySaver()))


def with_remote_graph():
    from langgraph.pregel.remote import RemoteGraph

    return Application(policy, graph=RemoteGraph("refunds", url=os.environ["REFUNDS_SERVER"]))

"""Real graphs around a scripted model, in each way that the gate can be hosted."""

import asyncio
import itertools
from dataclasses import dataclass
from typing import Any

from langchain.agents import create_agent
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, ToolMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.types import Command

from mnemo_agents import GateMiddleware, GateNode, answer_open_calls, route_tools

_ids = itertools.count()


def call(tool, /, id="auto", **args):
    return {"name": tool, "args": args, "id": f"c{next(_ids)}" if id == "auto" else id}


def placing(order, amount=10, **more):
    return call("place_order", order_id=order, amount=amount, **more)


def says(*calls, **fields):
    return AIMessage("", tool_calls=list(calls), **fields)


def decide(kind, **fields):
    return Command(resume={"decisions": [{"type": kind, **fields}]})


def answers(state, key="messages"):
    return [message for message in state[key] if isinstance(message, ToolMessage)]


def asked(state):
    (pending,) = state["__interrupt__"]
    return pending.value["action_requests"][0]["args"]


def calls_in(log):
    return [verdict for verdict in log.verdicts() if verdict.kind == "call"]


def check_history(messages):
    """What providers demand: each call has an id of its own, and one answer straight after it."""
    open_ids = []
    for message in messages:
        if isinstance(message, ToolMessage):
            assert message.tool_call_id in open_ids, "an answer to no open call"
            open_ids.remove(message.tool_call_id)
            continue
        assert not open_ids, "a call has no answer"
        if isinstance(message, AIMessage):
            open_ids = [c["id"] for c in [*message.tool_calls, *message.invalid_tool_calls]]
            assert all(open_ids)
            assert len(set(open_ids)) == len(open_ids)
    assert not open_ids, "a call has no answer"


class Scripted(BaseChatModel):
    """Gives its replies in turn, then "done". Like a provider, it refuses a broken history."""

    replies: Any
    heard: Any

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **options):
        return self

    def _generate(self, messages, stop=None, run_manager=None, **options):
        check_history(messages)
        self.heard.append(list(messages))
        reply = next(self.replies, None) or AIMessage("done")
        reply = reply(messages) if callable(reply) else reply
        reply = says(reply) if isinstance(reply, dict) else reply
        return ChatResult(generations=[ChatGeneration(message=reply.model_copy(deep=True))])


@dataclass
class Agent:
    graph: Any
    model: Scripted
    mode: str

    def run(self, given="go", thread="t", config=None, **options):
        given = {"messages": [("user", given)]} if isinstance(given, str) else given
        config = config or self.config(thread)
        if self.mode == "async":
            return asyncio.run(self.graph.ainvoke(given, config, **options))
        return self.graph.invoke(given, config, **options)

    def config(self, thread="t", **more):
        return {"configurable": {**({"thread_id": thread} if thread else {}), **more}}


@dataclass
class Host:
    kind: str
    mode: str

    def __call__(
        self,
        gate,
        tools,
        replies,
        *,
        saver=True,
        before=(),
        after=(),
        state=None,
        store=None,
        context=None,
        retry=None,
        **options,
    ):
        model = Scripted(replies=iter(replies), heard=[])
        saver = InMemorySaver() if saver is True else saver
        if self.kind == "middleware":
            graph = create_agent(
                model,
                tools,
                middleware=[*before, GateMiddleware(gate, **options), *after],
                checkpointer=saver,
                state_schema=state,
                context_schema=context,
                store=store,
            )
            return Agent(graph, model, self.mode)

        def ask_model(state):
            return {"messages": [model.invoke(answer_open_calls(gate, state["messages"]))]}

        builder = StateGraph(state or MessagesState, context_schema=context)
        builder.add_node("model", ask_model)
        builder.add_node("tools", GateNode(gate, tools, **options), retry_policy=retry)
        builder.add_edge(START, "model")
        builder.add_conditional_edges("model", route_tools)
        builder.add_edge("tools", "model")
        return Agent(builder.compile(checkpointer=saver, store=store), model, self.mode)

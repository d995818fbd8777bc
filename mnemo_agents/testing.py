"""Helps to test a policy with no live model."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, Self

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, BaseMessage, HumanMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from pydantic import Field

from mnemo_agents.commit import Clock
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph.node import GateNode
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT, new_id
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.policy import Policy

__all__ = ["FixedClock", "ScriptedModel", "call", "run_calls", "throwaway_gate"]

Reply = str | AIMessage | Callable[[list[BaseMessage]], str | AIMessage]


def call(tool: str, /, **arguments: Any) -> AIMessage:
    """A reply that calls one tool."""
    return AIMessage("", tool_calls=[{"name": tool, "args": arguments, "id": f"call_{new_id()}"}])


class ScriptedModel(BaseChatModel):
    """Gives its replies in turn, and then "Done.". A reply may be a function of the messages."""

    replies: list[Any]
    # The messages that it was sent, for each time that it was asked.
    heard: list[list[BaseMessage]] = Field(default_factory=list)

    def __init__(self, *replies: Reply) -> None:
        if not all(isinstance(reply, str | AIMessage) or callable(reply) for reply in replies):
            raise MnemoError(
                "Pass each reply by itself: text, call(...), a function of the messages, or an "
                "AIMessage, which can hold several calls."
            )
        super().__init__(replies=list(replies))  # type: ignore[call-arg]

    @property
    def _llm_type(self) -> str:
        return "scripted"

    def bind_tools(self, tools: Sequence[Any], **options: Any) -> Self:
        return self

    def _generate(self, messages: list[BaseMessage], *_: Any, **__: Any) -> ChatResult:
        self.heard.append(list(messages))
        reply = self.replies.pop(0) if self.replies else "Done."
        reply = reply(messages) if callable(reply) else reply
        message = AIMessage(reply) if isinstance(reply, str) else reply.model_copy(deep=True)
        return ChatResult(generations=[ChatGeneration(message=message)])


class FixedClock:
    """A gate's clock that stands still until it is advanced."""

    def __init__(self, now: datetime = datetime(2030, 1, 1, 12, tzinfo=UTC)) -> None:
        self.now = now

    def __call__(self) -> datetime:
        return self.now

    def advance(self, seconds: float | timedelta) -> None:
        self.now += seconds if isinstance(seconds, timedelta) else timedelta(seconds=seconds)


def throwaway_gate(policy: Policy, *, clock: Clock | None = None, shadow: bool = False) -> Gate:
    """A real gate, on a SQLite store in memory that goes when the gate does."""
    return Gate(policy, "sqlite://", clock=clock, shadow=shadow)


def run_calls(
    gate: Gate,
    tools: Sequence[Any],
    *calls: AIMessage | str,
    tenant: str = DEFAULT_TENANT,
    caller: str | None = None,
) -> list[Verdict]:
    """Send calls through a `GateNode` in turn, as one conversation, and give their verdicts.

    Text is a message of the user's. The admitted tools really run. An escalated call is left
    unanswered.
    """
    if not all(isinstance(message, AIMessage | str) for message in calls):
        raise MnemoError("Pass each call by itself, as in run_calls(gate, tools, call(...), ...).")
    # A test may pass only some of the policy's tools.
    committer_of(gate).hosts_awaiting_tools.add(run_calls)
    try:
        node = GateNode(gate, tools, max_rejections=None)
    finally:
        committer_of(gate).hosts_awaiting_tools.discard(run_calls)
    builder = StateGraph(MessagesState).add_node("tools", node).add_edge(START, "tools")
    graph: Any = builder.compile(checkpointer=InMemorySaver())
    thread, unsent = new_id(), list[BaseMessage]()
    config = {"configurable": {"thread_id": thread, "tenant": tenant, "caller": caller}}
    for message in calls:
        if isinstance(message, str):
            unsent.append(HumanMessage(message))
            continue
        graph.invoke({"messages": [*unsent, message.model_copy(update={"id": new_id()})]}, config)
        unsent = []
    return [v for v in gate.log.verdicts(tenant=tenant) if (v.kind, v.thread) == ("call", thread)]

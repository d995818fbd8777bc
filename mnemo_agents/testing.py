"""Tools for testing a policy with no live model: a scripted model, a clock and a gate in memory."""

import inspect
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, Self

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, AnyMessage, BaseMessage, HumanMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from pydantic import Field

from mnemo_agents.commit import Clock
from mnemo_agents.concurrency import awaited
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.hosts.langgraph.node import GateNode
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT, new_id
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.policy.policy import Policy

__all__ = ["FixedClock", "ScriptedModel", "call", "run_calls", "throwaway_gate"]

Reply = str | AIMessage | Callable[[list[BaseMessage]], str | AIMessage]


def call(tool: str, /, **arguments: Any) -> AIMessage:
    """Make a model's message that calls one tool.

    Args:
        tool: The tool's name.
        **arguments: The arguments of the call.

    Returns:
        A message for `ScriptedModel` or `run_calls`, whose call has a new id.
    """
    return AIMessage("", tool_calls=[{"name": tool, "args": arguments, "id": f"call_{new_id()}"}])


class ScriptedModel(BaseChatModel):
    """A chat model that gives its replies in turn, and then "Done.".

    Args:
        *replies: Each is text, an `AIMessage` such as `call(...)` makes, or a function that takes
            the messages so far and returns one of those.

    Attributes:
        replies: The replies that it has not given yet.
        heard: The messages that it was sent, for each time that it was invoked.

    Raises:
        MnemoError: If a reply is none of those, such as a list.

    Example:
        ```python
        from mnemo_agents.testing import ScriptedModel, call

        model = ScriptedModel(call("refund", order_id="W17"), "It is refunded.")
        assert model.invoke("Refund W17.").tool_calls[0]["name"] == "refund"
        assert model.invoke("Is it done?").text == "It is refunded."
        ```
    """

    replies: list[Any]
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
        """Accept tools as a live model does. The script alone decides what is called.

        Args:
            tools: Ignored.
            **options: Ignored.

        Returns:
            This model.
        """
        return self

    def _generate(self, messages: list[BaseMessage], *_: Any, **__: Any) -> ChatResult:
        self.heard.append(list(messages))
        reply = self.replies.pop(0) if self.replies else "Done."
        if callable(reply):
            reply = reply(messages)
        # LangChain gives the message an id, which must not stick to a reply that is used again.
        message = AIMessage(reply) if isinstance(reply, str) else reply.model_copy(deep=True)
        return ChatResult(generations=[ChatGeneration(message=message)])


class FixedClock:
    """A clock for a gate that stands still until it is advanced.

    Args:
        now: The time that it starts at, with a time zone.

    Attributes:
        now: The time that it shows.

    Example:
        ```python
        from mnemo_agents import Policy
        from mnemo_agents.testing import FixedClock, throwaway_gate

        clock = FixedClock()
        gate = throwaway_gate(Policy("shop"), clock=clock)
        clock.advance(3600)
        assert gate.view().now.hour == 13
        ```
    """

    def __init__(self, now: datetime = datetime(2030, 1, 1, 12, tzinfo=UTC)) -> None:
        self.now = now

    def __call__(self) -> datetime:
        """Read the clock.

        Returns:
            The time that it shows.
        """
        return self.now

    def advance(self, seconds: float | timedelta) -> None:
        """Move the clock forward.

        Args:
            seconds: How far, as a number of seconds or a `timedelta`.
        """
        if not isinstance(seconds, timedelta):
            seconds = timedelta(seconds=seconds)
        self.now += seconds


def throwaway_gate(policy: Policy, *, clock: Clock | None = None, shadow: bool = False) -> Gate:
    """Make a real gate on a SQLite store in memory, which goes when the gate does.

    Args:
        policy: The policy to enforce.
        clock: A function that returns the present time, such as a `FixedClock`.
        shadow: Whether to record what would be rejected, and block nothing.

    Returns:
        A gate with an empty store.
    """
    return Gate(policy, "sqlite://", clock=clock, shadow=shadow)


def run_calls(
    gate: Gate,
    tools: Sequence[Any],
    *calls: AIMessage | str,
    tenant: str = DEFAULT_TENANT,
    caller: str | None = None,
) -> list[Verdict]:
    """Send calls through a `GateNode` in turn, as one conversation.

    The admitted tools really run. An escalated call is left unanswered.

    Args:
        gate: The gate that judges the calls.
        tools: LangChain tools or functions, sync or async. They may be only some of those that
            the policy names.
        *calls: The model's messages, such as `call(...)` makes. Text is a message of the user's.
        tenant: The tenant of the conversation.
        caller: The person on whose behalf the calls are made.

    Returns:
        The verdict on each call, in order.

    Raises:
        MnemoError: If one of `calls` is neither a message nor text.
        PolicyError: If the policy does not fit the tools.

    Example:
        ```python
        from mnemo_agents import Policy
        from mnemo_agents.testing import call, run_calls, throwaway_gate

        def refund(order_id: str) -> str:
            "Refund an order."
            return "Refunded."

        policy = Policy("shop")
        policy.writes("refund")
        policy.sourced("refund", "order_id")

        verdicts = run_calls(
            throwaway_gate(policy),
            [refund],
            "Please refund W17.",
            call("refund", order_id="W17"),
            call("refund", order_id="W99"),
        )
        assert [verdict.outcome for verdict in verdicts] == ["admitted", "rejected"]
        ```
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
    graph = builder.compile(checkpointer=InMemorySaver())

    thread = new_id()
    config = RunnableConfig(configurable={"thread_id": thread, "tenant": tenant, "caller": caller})

    def send(state: MessagesState) -> object:
        if any(map(_is_async, tools)):
            return awaited(graph.ainvoke(state, config))
        return graph.invoke(state, config)

    unsent: list[AnyMessage] = []
    for message in calls:
        if isinstance(message, str):
            unsent.append(HumanMessage(message))
            continue
        # With a new id, a message that is passed twice is two calls.
        unsent.append(message.model_copy(update={"id": new_id()}))
        send(MessagesState(messages=unsent))
        unsent = []
    verdicts = gate.log.verdicts(tenant=tenant)
    return [verdict for verdict in verdicts if verdict.kind == "call" and verdict.thread == thread]


def _is_async(tool: object) -> bool:
    """Whether a function, or the function inside a LangChain tool, is a coroutine function."""
    return inspect.iscoroutinefunction(getattr(tool, "coroutine", tool))

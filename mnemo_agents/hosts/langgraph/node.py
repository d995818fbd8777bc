"""`GateNode`, which stands where `ToolNode` stood, and its run on the calls of one message."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from langchain_core.messages import AIMessage, ToolCall, ToolMessage
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.tools import BaseTool
from langchain_core.tools import tool as as_tool
from langgraph.errors import GraphBubbleUp, GraphInterrupt, GraphRecursionError
from langgraph.prebuilt.tool_node import ToolCallRequest, ToolNode

from mnemo_agents.calls import ASYNC, Gate, order
from mnemo_agents.calls.recall import Question
from mnemo_agents.concurrency import awaited, in_own_thread
from mnemo_agents.hosts.langgraph import interrupts, messages, outputs, private
from mnemo_agents.hosts.langgraph.positions import task_id
from mnemo_agents.hosts.langgraph.tool_gate import DEFAULT_MAX_REJECTIONS, ToolGate


class GateNode(ToolNode):
    """A `ToolNode` that runs a tool only once the gate has admitted and committed the call.

    A rejection goes back to the model as a `ToolMessage`, and an escalation pauses the graph. The
    tools in `tools_by_name` stay gated wherever they are taken, as if by `gated`.

    Args:
        gate: The gate that judges each call.
        tools: LangChain tools, or functions with a docstring, as for `ToolNode`.
        max_rejections: The run ends after so many rejected turns in a row. None sets no cap.
        **options: `ToolNode`'s other options, such as `handle_tool_errors` and `messages_key`.

    Raises:
        PolicyError: If the policy names a tool or an argument that these tools do not have.

    Example:
        ```python
        from langgraph.graph import START, MessagesState, StateGraph
        from mnemo_agents import Gate, GateNode

        def refund(order_id: str) -> str:
            '''Refund an order.'''
            return "Refunded."

        builder = StateGraph(MessagesState)
        builder.add_node("tools", GateNode(Gate(), [refund]))
        builder.add_edge(START, "tools")
        ```
    """

    def __init__(
        self,
        gate: Gate,
        tools: Sequence[BaseTool | Callable[..., Any]],
        *,
        max_rejections: int | None = DEFAULT_MAX_REJECTIONS,
        **options: Any,
    ) -> None:
        self._tool_gate = ToolGate(gate, options.get("messages_key", "messages"), max_rejections)
        self._users_wrap = options.pop("wrap_tool_call", None)
        self._users_awrap = options.pop("awrap_tool_call", None)
        # ToolNode applies `handle_tool_errors` to whatever a user's wrapper raises, too.
        has_wrapper = bool(self._users_wrap or self._users_awrap)
        self._passes_errors = has_wrapper and "handle_tool_errors" in options
        given = [tool if isinstance(tool, BaseTool) else as_tool(tool) for tool in tools]
        self._tool_gate.check(given)
        self._tool_gate.check_names(given)
        gated = [self._tool_gate.gated(tool) for tool in given]
        super().__init__(gated, wrap_tool_call=self._one, awrap_tool_call=self._aone, **options)

    def invoke(self, input: Any, config: RunnableConfig | None = None, **options: Any) -> Any:
        """Run the calls of the model's last message. LangGraph calls this.

        Args:
            input: The graph's state, a list of messages, or tool calls.
            config: The task's config.
            **options: Passed on to `ToolNode`.

        Returns:
            The update to the state, with an answer for each call.
        """
        batch = Batch(self._tool_gate, input, config, threading.Event)
        batch.begin()
        with batch.entered():
            output = super().invoke(input, config or ensure_config(), **options)
        return batch.end(output)

    async def ainvoke(
        self, input: Any, config: RunnableConfig | None = None, **options: Any
    ) -> Any:
        """Run the calls of the model's last message, without blocking the event loop.

        Args:
            input: The graph's state, a list of messages, or tool calls.
            config: The task's config.
            **options: Passed on to `ToolNode`.

        Returns:
            The update to the state, with an answer for each call.
        """
        batch = Batch(self._tool_gate, input, config, asyncio.Event)
        if batch.begins_in_the_store:
            await ASYNC.store(batch.begin)
        with batch.entered():
            output = await super().ainvoke(input, config or ensure_config(), **options)
        end = partial(batch.end, output)
        return await ASYNC.store(end) if batch.ends_in_the_store(output) else end()

    def _one(self, request: ToolCallRequest, execute: Callable[[ToolCallRequest], Any]) -> Any:
        """Run one call, after those before it on its scope, inside the user's own wrapper."""

        def gated(request: ToolCallRequest) -> Any:
            return execute(self._gated(request)) if request.tool else call.refuse()

        batch = _batch.get()
        with batch.running(request, passes_errors=self._passes_errors):
            for earlier in batch.predecessors(request):
                earlier.wait()
            if batch.may_run(request):
                call = self._tool_gate.open(
                    request.tool_call, request.state, request.runtime.config
                )
                try:
                    wrap = self._users_wrap
                    return call.amended(wrap(request, gated) if wrap else gated(request))
                except Exception as error:
                    return call.answer_for(error)
                finally:
                    call.close()
        return []

    async def _aone(
        self, request: ToolCallRequest, execute: Callable[[ToolCallRequest], Awaitable[Any]]
    ) -> Any:
        async def gated(request: ToolCallRequest) -> Any:
            return await (
                execute(self._gated(request)) if request.tool else ASYNC.store(call.refuse)
            )

        async def wrapped() -> Any:
            if self._users_awrap:
                return await self._users_awrap(request, gated)
            if self._users_wrap:
                wrap = partial(self._users_wrap, request, lambda given: awaited(gated(given)))
                return await in_own_thread(wrap)
            return await gated(request)

        batch = _batch.get()
        with batch.running(request, passes_errors=self._passes_errors):
            for earlier in batch.predecessors(request):
                await earlier.wait()
            if batch.may_run(request):
                call = self._tool_gate.open(
                    request.tool_call, request.state, request.runtime.config
                )
                try:
                    return call.amended(await wrapped())
                except Exception as error:
                    return call.answer_for(error)
                finally:
                    call.close()
        return []

    def _gated(self, request: ToolCallRequest) -> ToolCallRequest:
        """Gate the request's tool, since a user's wrapper may have put another in its place."""
        tool = request.tool
        if tool is None or tool is self.tools_by_name.get(tool.name):
            return request
        return request.override(tool=self._tool_gate.gated(tool))


class Batch:
    """One run of a `GateNode`: the calls of one message, their order, and their interrupts."""

    def __init__(
        self,
        tool_gate: ToolGate,
        given: Any,
        config: RunnableConfig | None,
        new_event: Callable[[], Any],
    ) -> None:
        """`new_event` makes what a call waits on: a thread's event, or a loop's."""
        self._tool_gate = tool_gate
        self._config = config or ensure_config()
        sent, state = _sent_alone(given, self._config)
        self._is_list = isinstance(given, list) and not sent
        self._has_edges = config is not None and private.has_edges(config)
        self._positions = tool_gate.positions(state, self._config)
        history = self._positions.messages
        index = messages.last_turn(history)
        self._index = index or 0
        self._message = AIMessage("") if index is None else history[index]

        # A call that was sent to the node alone is a copy of the message's.
        places = [messages.position_of(call, self._message) for call in sent]
        self._is_repaired = messages.repair_ids(self._message, self._index)
        for call, place in zip(sent, places, strict=True):
            if place is not None:
                call["id"] = self._message.tool_calls[place]["id"]
        self._calls = sent or self._message.tool_calls
        # Of the tasks that share a message, the first call's answers what is unparsed in it.
        self._has_unparsed = bool(self._message.invalid_tool_calls) and places[:1] in ([], [0])
        self._unparsed: list[ToolMessage] = []
        is_made_up = None in places or index is None
        self._answered = set() if is_made_up else messages.answered_ids(history, self._index)

        self._numbers = {id(call): number for number, call in enumerate(self._calls)}
        pairs = [(call["name"], call["args"]) for call in self._calls]
        self._after = order.predecessors(pairs, tool_gate.constraints())
        self._ended = [new_event() for _ in pairs]
        # Each call that raised, or None if it was kept from running by one that did.
        self._errors: dict[int, Exception | None] = {}
        self._task = private.SharedTask.of(self._config, len(pairs))

    @property
    def begins_in_the_store(self) -> bool:
        return self._has_unparsed or bool(self._task and private.has_answers(self._config))

    def begin(self) -> None:
        """Answer what could not be parsed, and find whose questions a resume has answered."""
        if self._has_unparsed:
            self._unparsed = self._tool_gate.refuse_unparsed(
                self._positions, self._index, self._config
            )
        if self._task and private.has_answers(self._config):
            recall = self._tool_gate.recall
            questions = interrupts.questions_of(recall, self._slot(), task_id(self._config))
            self._task.askers = {number: question.asker for number, question in questions.items()}

    @contextmanager
    def entered(self) -> Iterator[None]:
        token = _batch.set(self)
        try:
            yield
        finally:
            _batch.reset(token)

    @contextmanager
    def running(self, request: ToolCallRequest, *, passes_errors: bool) -> Iterator[None]:
        """Keep a call's exception until every sibling has ended, so that none is left running."""
        number = self._numbers[id(request.tool_call)]
        try:
            yield
        except Exception as error:
            if passes_errors and not isinstance(error, GraphBubbleUp):
                raise
            self._errors[number] = error
        finally:
            self._ended[number].set()

    def predecessors(self, request: ToolCallRequest) -> list[Any]:
        """An event for each call that must end first."""
        return [self._ended[n] for n in self._after[self._numbers[id(request.tool_call)]]]

    def may_run(self, request: ToolCallRequest) -> bool:
        """False if it has an answer already, or a call before it is paused or has raised."""
        number = self._numbers[id(request.tool_call)]
        if not self._errors.keys().isdisjoint(self._after[number]):
            self._errors[number] = None
        elif self._task:
            self._task.separate(request.runtime.config, number)
        return number not in self._errors and request.tool_call["id"] not in self._answered

    def ends_in_the_store(self, output: Any) -> bool:
        return bool(self._errors or self._unparsed or outputs.has_errors(output))

    def end(self, output: Any) -> Any:
        """Put the gate's own messages around the tools' output."""
        self._raise_first_error()
        after: list[Any] = [*self._unparsed]
        if self.ends_in_the_store(output):
            after += self._last_word()
        # A history that is not merged by id has had the repair made in place.
        key, before = self._tool_gate.messages_key, []
        if self._is_repaired and private.replaces_by_id(self._config, key, self._message):
            before = [self._message]
        if isinstance(output, dict):
            return {key: [*before, *output[key], *after]}
        if not (before or after) or all(isinstance(part, ToolMessage) for part in output):
            return [*before, *output, *after]
        return [*output, [*before, *after] if self._is_list else {key: [*before, *after]}]

    def _slot(self) -> str:
        """Where it is stored which call each of the task's interrupts came from."""
        return self._positions.of(self._calls[0]).turn.slot("task")

    def _raise_first_error(self) -> None:
        """Raise an error if there is one. Of several interrupts, the first is asked."""
        raised = [(isinstance(e, GraphInterrupt), n, e) for n, e in self._errors.items() if e]
        if not raised:
            return
        _, number, error = min(raised, key=lambda found: found[:2])
        if not (self._task and isinstance(error, GraphInterrupt)):
            raise error
        question = Question(task_id(self._config), self._task.next_number, str(number))
        self._tool_gate.recall.add_question(self._slot(), question)
        private.forget_spent_answer(self._config)
        raise self._task.as_the_tasks(error, question.asker)

    def _last_word(self) -> list[AIMessage]:
        """End the run with a message, if the model has been rejected too often."""
        positions, cap = self._positions, self._tool_gate.max_rejections
        turn = positions.of(self._calls[-1]).turn if self._calls else positions.turn(self._index)
        if not (why := self._tool_gate.recall.reason_to_stop(turn, cap)):
            return []
        # Only a task that answers a whole message, and can keep the graph from going on, can speak.
        if not (self._has_edges and len(self._calls) == len(self._message.tool_calls)):
            raise GraphRecursionError(why)
        private.follow_no_edge(self._config)
        return [messages.last_word(why)]


_batch: ContextVar[Batch] = ContextVar("mnemo_batch")


def _sent_alone(given: Any, config: RunnableConfig) -> tuple[list[ToolCall], object]:
    """The calls that came by themselves, as from a `Send`, and the graph's state."""
    if isinstance(given, dict) and given.get("__type") == "tool_call_with_context":
        return [given["tool_call"]], given["state"]
    last = given[-1] if isinstance(given, list) and given else None
    if isinstance(last, dict) and last.get("type") == "tool_call":
        return given, private.state_of(config)
    return [], given

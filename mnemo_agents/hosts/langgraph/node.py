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

from mnemo_agents.calls import order, recall
from mnemo_agents.concurrency import off_loop, wait_for
from mnemo_agents.gate import Gate
from mnemo_agents.hosts.langgraph import interrupts, messages, outputs, private
from mnemo_agents.hosts.langgraph.tool_gate import DEFAULT_MAX_REJECTIONS, ToolGate
from mnemo_agents.store.questions import Question


class Batch:
    def __init__(
        self, entrance: ToolGate, given: Any, config: RunnableConfig | None, *, asynchronous: bool
    ) -> None:
        self._entrance, self._config = entrance, config or ensure_config()
        sent, state = _sent_alone(given, self._config)
        self._is_list = isinstance(given, list) and not sent
        self._has_edges = config is not None and private.has_edges(config)
        self._sites = entrance.sites(state, self._config)
        history = self._sites.messages
        self._index = messages.last_turn(history)
        self._message = AIMessage("") if self._index is None else history[self._index]

        # A call that was sent to the node alone is a copy of the message's.
        places = [messages.position_of(call, self._message) for call in sent]
        self._is_repaired = messages.repair_ids(self._message, self._index or 0)
        for call, place in zip(sent, places, strict=True):
            call["id"] = call["id"] if place is None else self._message.tool_calls[place]["id"]
        self._calls = sent or self._message.tool_calls
        # Of the tasks that share a message, the first call's answers what is unparsed in it.
        self._has_unparsed = bool(self._message.invalid_tool_calls) and places[:1] in ([], [0])
        self._unparsed: list[ToolMessage] = []
        is_made_up = None in places or self._index is None
        self._answered = set() if is_made_up else messages.answered_ids(history, self._index or 0)

        self._positions = {id(call): position for position, call in enumerate(self._calls)}
        pairs = [(call["name"], call["args"]) for call in self._calls]
        self._after = order.predecessors(pairs, entrance.committer.constraints())
        self._ended: list[Any] = [
            asyncio.Event() if asynchronous else threading.Event() for _ in pairs
        ]
        # Each call that raised, or None if it was kept from running by one that did.
        self._errors: dict[int, Exception | None] = {}
        self._task = private.SharedTask.of(self._config, len(pairs))

    @property
    def begins_in_the_store(self) -> bool:
        return self._has_unparsed or bool(self._task and private.has_answers(self._config))

    def begin(self) -> None:
        if self._has_unparsed:
            self._unparsed = self._entrance.refuse_unparsed(
                self._sites, self._index or 0, self._config
            )
        if self._task and private.has_answers(self._config):
            asked = interrupts.questions_of(
                self._database, self._slot, private.task_id(self._config)
            )
            self._task.askers = {number: question.asker for number, question in asked.items()}

    @contextmanager
    def running(self, request: ToolCallRequest, *, passes_errors: bool) -> Iterator[None]:
        """Keeps an exception until every sibling has ended, so that none is left running."""
        position = self._positions[id(request.tool_call)]
        try:
            yield
        except Exception as error:
            if passes_errors and not isinstance(error, GraphBubbleUp):
                raise
            self._errors[position] = error
        finally:
            self._ended[position].set()

    def predecessors(self, request: ToolCallRequest) -> list[Any]:
        """An event for each call that must end first."""
        return [self._ended[p] for p in self._after[self._positions[id(request.tool_call)]]]

    def may_run(self, request: ToolCallRequest) -> bool:
        """False if it has an answer already, or a call before it is paused or has raised."""
        position = self._positions[id(request.tool_call)]
        if not self._errors.keys().isdisjoint(self._after[position]):
            self._errors[position] = None
        elif self._task:
            self._task.separate(request.runtime.config, position)
        return position not in self._errors and request.tool_call["id"] not in self._answered

    def ends_in_the_store(self, output: Any) -> bool:
        return bool(self._errors or self._unparsed or outputs.has_errors(output))

    def end(self, output: Any) -> Any:
        """The tools' output, with the gate's own messages around it."""
        self._raise_first_error()
        after: list[Any] = [*self._unparsed]
        if self.ends_in_the_store(output):
            after += self._last_word()
        # A history that is not merged by id has had the repair made in place.
        key = self._entrance.messages_key
        is_merged = self._is_repaired and private.replaces_by_id(self._config, key, self._message)
        before = [self._message] * is_merged
        if isinstance(output, dict):
            return {key: [*before, *output[key], *after]}
        if not (before or after) or all(isinstance(part, ToolMessage) for part in output):
            return [*before, *output, *after]
        return [*output, [*before, *after] if self._is_list else {key: [*before, *after]}]

    @property
    def _database(self) -> Any:
        return self._entrance.committer.database

    @property
    def _slot(self) -> str:
        return self._sites.of(self._calls[0]).turn.slot("task")

    def _raise_first_error(self) -> None:
        """Of several interrupts, the first is asked and the rest wait."""
        raised = [(isinstance(e, GraphInterrupt), p, e) for p, e in self._errors.items() if e]
        if not raised:
            return
        _, position, error = min(raised, key=lambda found: found[:2])
        if not (self._task and isinstance(error, GraphInterrupt)):
            raise error
        question = Question(private.task_id(self._config), self._task.next_number, str(position))
        interrupts.note(self._database, self._slot, question)
        private.forget_spent_answer(self._config)
        raise self._task.as_the_tasks(error, question.asker)

    def _last_word(self) -> list[AIMessage]:
        sites, cap = self._sites, self._entrance.max_rejections
        turn = sites.of(self._calls[-1]).turn if self._calls else sites.turn(self._index or 0)
        if not (why := recall.reason_to_stop(self._entrance.committer, turn, cap)):
            return []
        # Only a task that answers a whole message, and can keep the graph from going on, can speak.
        if not (self._has_edges and len(self._calls) == len(self._message.tool_calls)):
            raise GraphRecursionError(why)
        private.follow_no_edge(self._config)
        return [messages.last_word(why)]


def _sent_alone(given: Any, config: RunnableConfig) -> tuple[list[ToolCall], Any]:
    """The calls that came by themselves, as from a `Send`, and the graph's state."""
    if isinstance(given, dict) and given.get("__type") == "tool_call_with_context":
        return [given["tool_call"]], given["state"]
    last = given[-1] if isinstance(given, list) and given else None
    if isinstance(last, dict) and last.get("type") == "tool_call":
        return given, private.state_of(config)
    return [], given


_batch: ContextVar[Batch] = ContextVar("mnemo_batch")


class GateNode(ToolNode):
    """A `ToolNode` that runs a tool only once `gate` has admitted and committed the call.

    It ends the run after `max_rejections` rejected turns in a row. Other options are `ToolNode`'s.
    """

    def __init__(
        self,
        gate: Gate,
        tools: Sequence[BaseTool | Callable[..., Any]],
        *,
        max_rejections: int | None = DEFAULT_MAX_REJECTIONS,
        **options: Any,
    ) -> None:
        self._entrance = ToolGate(gate, options.get("messages_key", "messages"), max_rejections)
        self._users_wrap = options.pop("wrap_tool_call", None)
        self._users_awrap = options.pop("awrap_tool_call", None)
        # ToolNode applies `handle_tool_errors` to whatever a user's wrapper raises, too.
        self._passes_errors = "handle_tool_errors" in options and bool(
            self._users_wrap or self._users_awrap
        )
        given = [tool if isinstance(tool, BaseTool) else as_tool(tool) for tool in tools]
        self._entrance.check(given)
        self._entrance.check_names(given)
        # The tools themselves are gated, so they stay so wherever they are taken.
        gated = [self._entrance.gated(tool) for tool in given]
        super().__init__(gated, wrap_tool_call=self._one, awrap_tool_call=self._aone, **options)

    def invoke(self, input: Any, config: RunnableConfig | None = None, **options: Any) -> Any:
        batch = Batch(self._entrance, input, config, asynchronous=False)
        batch.begin()
        token = _batch.set(batch)
        try:
            output = super().invoke(input, config or ensure_config(), **options)
        finally:
            _batch.reset(token)
        return batch.end(output)

    async def ainvoke(
        self, input: Any, config: RunnableConfig | None = None, **options: Any
    ) -> Any:
        batch = Batch(self._entrance, input, config, asynchronous=True)
        if batch.begins_in_the_store:
            await off_loop(batch.begin)
        token = _batch.set(batch)
        try:
            output = await super().ainvoke(input, config or ensure_config(), **options)
        finally:
            _batch.reset(token)
        end = partial(batch.end, output)
        return await off_loop(end) if batch.ends_in_the_store(output) else end()

    def _one(self, request: ToolCallRequest, execute: Callable[[ToolCallRequest], Any]) -> Any:
        def gated(request: ToolCallRequest) -> Any:
            return execute(self._gated(request)) if request.tool else call.refuse()

        batch = _batch.get()
        with batch.running(request, passes_errors=self._passes_errors):
            for earlier in batch.predecessors(request):
                earlier.wait()
            if batch.may_run(request):
                call = self._entrance.open(request.tool_call, request.state, request.runtime.config)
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
            return await (execute(self._gated(request)) if request.tool else off_loop(call.refuse))

        async def wrapped() -> Any:
            if self._users_awrap:
                return await self._users_awrap(request, gated)
            if self._users_wrap:
                return await off_loop(
                    lambda: self._users_wrap(request, lambda r: wait_for(gated(r)))
                )
            return await gated(request)

        batch = _batch.get()
        with batch.running(request, passes_errors=self._passes_errors):
            await asyncio.gather(*(earlier.wait() for earlier in batch.predecessors(request)))
            if batch.may_run(request):
                call = self._entrance.open(request.tool_call, request.state, request.runtime.config)
                try:
                    return call.amended(await wrapped())
                except Exception as error:
                    return call.answer_for(error)
                finally:
                    call.close()
        return []

    def _gated(self, request: ToolCallRequest) -> ToolCallRequest:
        """A user's wrapper may have put another tool in its place."""
        tool = request.tool
        is_gated = tool is None or tool is self.tools_by_name.get(tool.name)
        return (
            request if is_gated or not tool else request.override(tool=self._entrance.gated(tool))
        )

"""`GateMiddleware`, for `create_agent`."""

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Any, NotRequired

from langchain.agents.middleware import AgentMiddleware, AgentState, hook_config
from langchain.agents.middleware.types import (
    ExtendedModelResponse,
    ModelRequest,
    ModelResponse,
    PrivateStateAttr,
)
from langchain_core.messages import AIMessage, HumanMessage, RemoveMessage, ToolMessage
from langchain_core.tools import BaseTool
from langgraph.channels import UntrackedValue
from langgraph.config import get_config
from langgraph.graph.message import REMOVE_ALL_MESSAGES
from langgraph.prebuilt.tool_node import ToolCallRequest, ToolInvocationError
from langgraph.types import Command

from mnemo_agents.calls import ASYNC, Gate
from mnemo_agents.concurrency import in_own_thread
from mnemo_agents.hosts.langgraph import history, messages, positions, replies, reviewers, saga
from mnemo_agents.hosts.langgraph.positions import Positions
from mnemo_agents.hosts.langgraph.tool_gate import DEFAULT_MAX_REJECTIONS, OpenCall, ToolGate
from mnemo_agents.model.text import logger

_Update = dict[str, Any]
_ModelReply = ModelResponse[Any] | ExtendedModelResponse[Any] | AIMessage


class _State(AgentState[Any]):
    mnemo_named: NotRequired[Annotated[dict[str, str], PrivateStateAttr]]
    mnemo_inputs: NotRequired[Annotated[dict[str, str], PrivateStateAttr]]
    mnemo_run_inputs: NotRequired[Annotated[dict[str, str], PrivateStateAttr, UntrackedValue]]
    mnemo_arrived: NotRequired[Annotated[list[Any], PrivateStateAttr, UntrackedValue]]
    mnemo_up_for_review: NotRequired[Annotated[str, PrivateStateAttr]]
    # Set once a call has been left open behind a later turn, so that each request must be mended.
    mnemo_has_gaps: NotRequired[Annotated[bool, PrivateStateAttr]]
    # The effects in doubt, of whose end the model is yet to hear.
    mnemo_doubts: NotRequired[Annotated[list[str], PrivateStateAttr]]
    # The last verdict for which a run that was about to end went back to the model.
    mnemo_returned_for: NotRequired[Annotated[str, PrivateStateAttr]]
    # By the id of each withdrawn write: the status of its undo, as the model last heard it.
    mnemo_undone: NotRequired[Annotated[dict[str, str], PrivateStateAttr]]
    # For `all_or_nothing`: see `saga.py`.
    mnemo_run_start: NotRequired[Annotated[int, PrivateStateAttr]]
    mnemo_unsettled_runs: NotRequired[Annotated[list[dict[str, Any]], PrivateStateAttr]]
    mnemo_news: NotRequired[Annotated[list[str], PrivateStateAttr]]


@dataclass(frozen=True, slots=True)
class _Prepared:
    """A request to the model, once the log has had its say.

    Attributes:
        update: The changes to the agent's state.
        news: Messages that the history gains, before the model's answer.
        last_word: Set if the run must end, in place of that answer.
    """

    request: ModelRequest[Any]
    update: _Update = field(default_factory=dict)
    news: Sequence[HumanMessage] = ()
    last_word: AIMessage | None = None


class GateMiddleware(AgentMiddleware[_State, Any, Any]):
    """Middleware for `create_agent` that runs a tool only once the gate has admitted its call.

    A rejection goes back to the model as a `ToolMessage`, and an escalation pauses the agent. It
    also mends the history that the model reads, as `answer_open_calls` does. LangChain calls the
    methods below, and you never need to.

    Args:
        gate: The gate that judges each call. By default it is `Gate()`, which logs every call and
            runs it at most once.
        max_rejections: The run ends after so many rejected turns in a row. None sets no cap.
        all_or_nothing: Whether a run's writes are undone if it raises, or ends while the last call
            of some write tool has failed or was rejected. The model is told, and has the last word.

    Attributes:
        gate: The gate that judges each call.

    Raises:
        PolicyError: If `max_rejections` is no count, or `all_or_nothing` has no undo to use. The
            agent's first tool call raises it too, if a rule or a pattern fits none of the agent's
            tools, or names an argument that its tool does not have.
    """

    state_schema = _State

    def __init__(
        self,
        gate: Gate | None = None,
        *,
        max_rejections: int | None = DEFAULT_MAX_REJECTIONS,
        all_or_nothing: bool = False,
    ) -> None:
        self.gate = Gate() if gate is None else gate
        self._saga = saga.Saga(self.gate) if all_or_nothing else None
        self._tool_gate = ToolGate(self.gate, "messages", max_rejections)
        self._tool_gate.expect_tools()
        self._hosted_tools: set[str] = set()

    # Around a tool call

    def wrap_tool_call(
        self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Any]
    ) -> Any:
        """Take one tool call through the gate.

        Args:
            request: The model's call, and its tool.
            handler: The later middleware, and then the tool.

        Returns:
            The tool's output, or the gate's message if the tool did not run.
        """
        call = self._open(request, handler)
        try:
            if self._is_unknown(request):
                return call.refuse()
            with call.watching_middleware():
                output = call.amended(handler(self._gated(request)))
            return call.refuse() if _found_no_tool(request, call, output) else output
        except Exception as error:
            with self._undoing_on_error(request.state):
                return _unless_handled(error, call.answer_for(error))
        finally:
            call.close_unless_failed()

    async def awrap_tool_call(
        self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Awaitable[Any]]
    ) -> Any:
        """Take one tool call of an async run through the gate.

        Args:
            request: The model's call, and its tool.
            handler: The later middleware, and then the tool.

        Returns:
            The tool's output, or the gate's message if the tool did not run.
        """
        call = self._open(request, handler)
        try:
            if self._is_unknown(request):
                return await ASYNC.store(call.refuse)
            with call.watching_middleware():
                output = call.amended(await handler(self._gated(request)))
            if _found_no_tool(request, call, output):
                return await ASYNC.store(call.refuse)
            return output
        except Exception as error:
            async with self._aundoing_on_error(request.state):
                return _unless_handled(error, call.answer_for(error))
        finally:
            call.close_unless_failed()

    def _open(self, request: ToolCallRequest, handler: Any) -> OpenCall:
        # A model's request may have only some of the agent's tools. Here are all of them.
        self._tool_gate.check_names(request.runtime.tools)
        call = self._tool_gate.open(request.tool_call, request.state, request.runtime.config)
        call.was_reviewed = partial(reviewers.has_approved, handler, request)
        return call

    def _is_unknown(self, request: ToolCallRequest) -> bool:
        """Whether the call names no tool, and the policy would reject one supplied later."""
        return request.tool is None and not self._tool_gate.is_bound(request.tool_call["name"])

    def _gated(self, request: ToolCallRequest) -> ToolCallRequest:
        if request.tool is None:
            return request
        return request.override(tool=self._tool_gate.gated(request.tool))

    # Around a call of the model

    def wrap_model_call(
        self, request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], ModelResponse[Any]]
    ) -> _ModelReply:
        """Mend the history before the model reads it, and answer the calls that cannot be parsed.

        Args:
            request: What the model is about to be asked.
            handler: The later middleware, and then the model.

        Returns:
            The model's response, or the gate's last word after too many rejections.
        """
        prepared = self._consult_log(request) if self._needs_log(request) else _Prepared(request)
        if prepared.last_word:
            return prepared.last_word
        with self._undoing_on_error(request.state):
            response = handler(prepared.request)
        if _repair_calls(request, response):
            self._refuse_unparsed(request, response)
        return _along_with(response, prepared)

    async def awrap_model_call(
        self,
        request: ModelRequest[Any],
        handler: Callable[[ModelRequest[Any]], Awaitable[ModelResponse[Any]]],
    ) -> _ModelReply:
        """Do as `wrap_model_call` does, in an async run.

        Args:
            request: What the model is about to be asked.
            handler: The later middleware, and then the model.

        Returns:
            The model's response, or the gate's last word after too many rejections.
        """
        prepared = _Prepared(request)
        if self._needs_log(request):
            prepared = await ASYNC.store(partial(self._consult_log, request))
        if prepared.last_word:
            return prepared.last_word
        async with self._aundoing_on_error(request.state):
            response = await handler(prepared.request)
        if _repair_calls(request, response):
            await ASYNC.store(partial(self._refuse_unparsed, request, response))
        return _along_with(response, prepared)

    def _needs_log(self, request: ModelRequest[Any]) -> bool:
        """Whether anything in the history calls for a look at the log. Most requests need none."""
        # This is the first that middleware learns of an agent's tools.
        self._tool_gate.check(tool for tool in request.tools if isinstance(tool, BaseTool))
        replies.warn_of_declared(request.tools, self._hosted_tools)
        state = request.state
        if self._tool_gate.constraints().can_undo:
            return True
        if _doubts(state) or _unread_errors(state["messages"]) or _is_bare(state["messages"]):
            return True
        # What is before the last turn was looked at when that turn was asked for.
        start = 0 if state.get("mnemo_has_gaps") else messages.last_turn(request.messages) or 0
        if history.has_open_calls(request.messages[start:]):
            return True
        return history.may_have_lost_writes(self._positions(state))

    def _consult_log(self, request: ModelRequest[Any]) -> _Prepared:
        places, recall = self._positions(request.state), self._tool_gate.recall
        if why := self._reason_to_stop(places):
            return _Prepared(request, last_word=messages.last_word(why))

        corrected = {m.id: m for m in history.corrections(places, abandoned=False)}
        shown = [corrected.get(message.id, message) for message in request.messages]
        answered = history.with_answers(self._positions({**request.state, "messages": shown}))
        notice = history.lost_notice(places)
        doubts = _doubts({**request.state, "messages": answered}) + history.doubts_of_notice(notice)
        settled = recall.settled_doubts(doubts)

        news = [notice] if notice else []
        if settled:
            news.append(HumanMessage(" ".join(settled.values()), name="mnemo"))
        update: _Update = {}
        if undo_news := self._news_of_undos(request.state, places, update):
            news.append(history.gate_notice(undo_news))
        if corrected:
            update["messages"] = list(corrected.values())
        if len(answered) > len(request.messages):
            update["mnemo_has_gaps"] = True
        if doubts:
            update["mnemo_doubts"] = [effect_id for effect_id in doubts if effect_id not in settled]
        return _Prepared(request.override(messages=[*answered, *news]), update, news)

    def _news_of_undos(self, state: Any, places: Positions, update: _Update) -> list[str]:
        """What the model has yet to hear of undone writes. `update` notes that it has."""
        if not self._tool_gate.constraints().can_undo:
            return []
        lines = list(state.get(saga.NEWS, ()))
        if lines:
            update[saga.NEWS] = []

        undone, heard = history.undone_writes(places), state.get("mnemo_undone", {})
        if new := [one for one in undone if heard.get(one.write.id) != one.status]:
            update["mnemo_undone"] = {one.write.id: one.status for one in undone}
        return lines + [one.news() for one in new]

    def _reason_to_stop(self, places: Positions) -> str | None:
        if not (_unread_errors(places.messages) or _is_bare(places.messages)):
            return None
        index = messages.last_turn(places.messages)
        turn = replace(places.turn(0), id="") if index is None else places.turn(index)
        return places.recall.reason_to_stop(turn, self._tool_gate.max_rejections)

    def _refuse_unparsed(self, request: ModelRequest[Any], response: ModelResponse[Any]) -> None:
        earlier = request.state["messages"]
        message = response.result[messages.last_turn(response.result) or 0]
        places = self._positions({**request.state, "messages": [*earlier, message]})
        response.result += self._tool_gate.refuse_unparsed(places, len(earlier), get_config())

    # Around a run

    def before_agent(self, state: _State, runtime: Any) -> _Update | None:
        """Note whose run this is, and answer the calls that the last run left open.

        Args:
            state: The agent's state.
            runtime: LangGraph's runtime.

        Returns:
            The changes to the state, if there are any.
        """
        update: _Update = self._saga.begin(state) if self._saga else {}
        before, named = state.get("mnemo_named", {}), positions.named(get_config())
        # A summary will drop the first message, by which a thread with no id is known.
        if not named.pop("thread", None) and (first := positions.first_id(state["messages"])):
            named["thread"] = first
        if before | named != before:
            update[positions.NAMED] = before | named
        places = self._positions(state)
        # A subagent's input is its task, and no word of the user's.
        if self._tool_gate.constraints().hears_the_user and places.within is None:
            update |= history.on_arrival(state)
        if _was_abandoned(state):
            corrected = {m.id: m for m in history.corrections(places, abandoned=True)}
            answered = [corrected.get(m.id, m) for m in history.with_answers(places)]
            update["messages"] = [RemoveMessage(id=REMOVE_ALL_MESSAGES), *answered]
        return update or None

    async def abefore_agent(self, state: _State, runtime: Any) -> _Update | None:
        """Do as `before_agent` does, in an async run.

        Args:
            state: The agent's state.
            runtime: LangGraph's runtime.

        Returns:
            The changes to the state, if there are any.
        """
        if self._saga:
            return await in_own_thread(partial(self.before_agent, state, runtime))
        if _was_abandoned(state):
            return await ASYNC.store(partial(self.before_agent, state, runtime))
        return self.before_agent(state, runtime)

    @hook_config(can_jump_to=["model"])
    def after_agent(self, state: _State, runtime: Any) -> _Update | None:
        """Go back to the model if the run would end on feedback or an undo that it has not read.

        Args:
            state: The agent's state.
            runtime: LangGraph's runtime.

        Returns:
            The jump to the model, or None to let the run end.
        """
        update = self._return_for_feedback(state)
        if update is None and self._saga:
            update = self._saga.end(state, self._positions(state)) or None
        return update

    def _return_for_feedback(self, state: _State) -> _Update | None:
        if not (unread := _unread_errors(state["messages"])):
            return None
        unread += history.corrections(self._positions(state), abandoned=False)
        verdict = next(filter(None, map(messages.verdict_in, unread)), None)
        # Once is enough: other middleware may have its own reason to end the run.
        if verdict is None or verdict["id"] == state.get("mnemo_returned_for"):
            return None
        return {"jump_to": "model", "mnemo_returned_for": verdict["id"]}

    @hook_config(can_jump_to=["model"])
    async def aafter_agent(self, state: _State, runtime: Any) -> _Update | None:
        """Do as `after_agent` does, in an async run.

        Args:
            state: The agent's state.
            runtime: LangGraph's runtime.

        Returns:
            The jump to the model, or None to let the run end.
        """
        if self._saga:
            return await in_own_thread(partial(self.after_agent, state, runtime))
        if not _unread_errors(state["messages"]):
            return None
        return await ASYNC.store(partial(self.after_agent, state, runtime))

    @contextmanager
    def _undoing_on_error(self, state: Any) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._saga and saga.ends_the_run(error):
                self._saga.fail(state, self._positions(state))
            raise

    @asynccontextmanager
    async def _aundoing_on_error(self, state: Any) -> AsyncIterator[None]:
        try:
            yield
        except Exception as error:
            if self._saga and saga.ends_the_run(error):
                await in_own_thread(partial(self._saga.fail, state, self._positions(state)))
            raise

    def _positions(self, state: object) -> Positions:
        return self._tool_gate.positions(state, get_config())


def _found_no_tool(request: ToolCallRequest, call: OpenCall, output: Any) -> bool:
    """Whether later middleware has neither supplied the tool that was missing, nor answered."""
    if request.tool is not None or call.was_sent:
        return False
    if getattr(output, "status", None) == "error":
        return True
    logger.warning(
        "Middleware after GateMiddleware has answered a call of %r itself, so the gate did not "
        "judge it. If it changes anything, have that middleware supply a tool.",
        request.tool_call["name"],
    )
    return False


def _unless_handled(error: Exception, answer: ToolMessage) -> ToolMessage:
    """Raise a twin of the tool's error, for the retry and error middleware before the gate's.

    If none handles it, the agent answers with its `message`, as for any `ToolInvocationError`.
    """
    # A handler may show a ToolException's text, and the twin is one.
    text = answer.text if answer.artifact else str(error)
    with suppress(TypeError, AttributeError):  # a class that cannot be subclassed
        methods = {"__str__": lambda _: text, "__module__": type(error).__module__}
        kind: Any = type(type(error).__name__, (ToolInvocationError, type(error)), methods)
        twin = kind.__new__(kind)
        twin.args = (text,) if answer.artifact else error.args
        _copy_attributes(error, twin)
        twin.message = answer.content
        if twin.message is answer.content:
            raise twin from error
    return answer


def _copy_attributes(error: Exception, twin: Exception) -> None:
    """Copy what a handler may test, such as `errno`, which is in a slot and not in the dict."""
    vars(twin).update(vars(error))
    for kind in type(error).__mro__:
        for name, attribute in vars(kind).items():
            is_slot = inspect.ismemberdescriptor(attribute) or inspect.isgetsetdescriptor(attribute)
            if is_slot and name != "args" and not name.startswith("__"):
                with suppress(AttributeError, TypeError):  # it is unset, or read-only
                    setattr(twin, name, getattr(error, name))


def _unread_errors(conversation: Sequence[Any]) -> list[ToolMessage]:
    """The errors among the tools' answers that end a conversation."""
    errors = []
    for message in reversed(conversation):
        if not isinstance(message, ToolMessage):
            break
        if message.status == "error":
            errors.append(message)
    return errors


def _is_bare(conversation: Sequence[Any]) -> bool:
    """Whether a summary is all that is left."""
    has_speech = any(messages.is_turn(m) or messages.is_users(m) for m in conversation)
    return bool(conversation) and not has_speech


def _was_abandoned(state: _State) -> bool:
    """Whether the last run left calls open, or someone else has answered them since."""
    if history.has_open_calls(state["messages"]):
        return True
    return any(history.others_answers(state["messages"], errors_only=False))


def _doubts(state: Any) -> list[str]:
    """The effects that the model last heard of as unsettled."""
    latest = state["messages"][messages.last_turn(state["messages"]) or 0 :]
    return list(dict.fromkeys([*state.get("mnemo_doubts", ()), *history.doubts_in(latest)]))


def _along_with(response: ModelResponse[Any], prepared: _Prepared) -> _ModelReply:
    """The model's response, with the news that it was told and the changes to the state."""
    update = prepared.update | history.on_reading(prepared.request.state)
    for message in response.result:
        if isinstance(message, AIMessage):
            update |= reviewers.before_review(message, get_config())
    response.result[:0] = prepared.news
    return ExtendedModelResponse(response, Command(update=update)) if update else response


def _repair_calls(request: ModelRequest[Any], response: ModelResponse[Any]) -> bool:
    """Repair the ids in the model's message, and say whether any of its calls is unparsed."""
    for message in reversed(response.result):
        if isinstance(message, AIMessage):
            messages.notice_unseen_calls(message)
            messages.repair_ids(message, len(request.state["messages"]))
            return bool(message.invalid_tool_calls)
    return False

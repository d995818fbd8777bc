"""`GateMiddleware`, for `create_agent`."""

import inspect
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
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

from mnemo_agents.calls import recall
from mnemo_agents.concurrency import off_loop
from mnemo_agents.gate import Gate
from mnemo_agents.hosts.langgraph import (
    history,
    interception,
    messages,
    positions,
    replies,
    reviewers,
)
from mnemo_agents.hosts.langgraph.history import (
    corrections,
    doubts_in,
    doubts_of_notice,
    has_open_calls,
    lost_notice,
    may_have_lost_writes,
    others_answers,
    with_answers,
)
from mnemo_agents.hosts.langgraph.tool_gate import (
    DEFAULT_MAX_REJECTIONS,
    LaterMiddleware,
    OpenCall,
    ToolGate,
)
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.model.text import logger

_Update = dict[str, Any] | None
_Reply = ModelResponse[Any] | ExtendedModelResponse[Any] | AIMessage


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


class GateMiddleware(AgentMiddleware[_State, Any, Any]):
    """Runs an agent's tool only once `gate` has admitted and committed the call.

    With no gate it makes `Gate()`. It ends the run after `max_rejections` rejected turns in a row.
    """

    state_schema = _State

    def __init__(
        self, gate: Gate | None = None, *, max_rejections: int | None = DEFAULT_MAX_REJECTIONS
    ) -> None:
        self.gate = Gate() if gate is None else gate
        self._entrance = ToolGate(self.gate, "messages", max_rejections)
        self._committer = self._entrance.committer
        self._hosted_tools: set[str] = set()

    def wrap_tool_call(
        self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Any]
    ) -> Any:
        call = self._open(request, handler)
        if self._is_unknown(request):
            return call.refuse()
        try:
            with interception.intercepting(LaterMiddleware(call)):
                output = call.amended(handler(self._gated(request)))
        except Exception as error:
            return _unless_handled(error, call.answer_for(error))
        return call.refuse() if _found_no_tool(request, call, output) else output

    async def awrap_tool_call(
        self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Awaitable[Any]]
    ) -> Any:
        call = self._open(request, handler)
        if self._is_unknown(request):
            return await off_loop(call.refuse)
        try:
            with interception.intercepting(LaterMiddleware(call)):
                output = call.amended(await handler(self._gated(request)))
        except Exception as error:
            return _unless_handled(error, call.answer_for(error))
        return await off_loop(call.refuse) if _found_no_tool(request, call, output) else output

    def wrap_model_call(
        self, request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], ModelResponse[Any]]
    ) -> _Reply:
        asked, mended = self._consult_log(request) if self._is_troubled(request) else (request, {})
        if isinstance(asked, AIMessage):
            return asked
        response = handler(asked)
        if _repaired_has_unparsed_calls(request, response):
            self._refuse_unparsed(request, response)
        return _along_with(response, mended | history.on_reading(request.state))

    async def awrap_model_call(
        self,
        request: ModelRequest[Any],
        handler: Callable[[ModelRequest[Any]], Awaitable[ModelResponse[Any]]],
    ) -> _Reply:
        consult = partial(self._consult_log, request)
        asked, mended = await off_loop(consult) if self._is_troubled(request) else (request, {})
        if isinstance(asked, AIMessage):
            return asked
        response = await handler(asked)
        if _repaired_has_unparsed_calls(request, response):
            await off_loop(partial(self._refuse_unparsed, request, response))
        return _along_with(response, mended | history.on_reading(request.state))

    def before_agent(self, state: _State, runtime: Any) -> _Update:
        """Note whose run this is, and answer what the last run left open."""
        update: dict[str, Any] = {}
        before, named = state.get("mnemo_named", {}), positions.named(get_config())
        # A summary will drop the first message, by which a thread with no id is known.
        if not named.pop("thread", None) and (first := positions.first_id(state["messages"])):
            named["thread"] = first
        if (named := before | named) != before:
            update[positions.NAMED] = named
        places = self._entrance.sites(state, get_config())
        # A subagent's input is its task, and no word of the user's.
        if self._committer.constraints().hears_the_user and not places.is_subagent:
            update |= history.on_arrival(state)
        if _was_abandoned(state):
            true = {m.id: m for m in corrections(self._committer, places, abandoned=True)}
            answered = (true.get(m.id, m) for m in with_answers(self._committer, places))
            update["messages"] = [RemoveMessage(id=REMOVE_ALL_MESSAGES), *answered]
        return update or None

    async def abefore_agent(self, state: _State, runtime: Any) -> _Update:
        begin = partial(self.before_agent, state, runtime)
        return await off_loop(begin) if _was_abandoned(state) else begin()

    @hook_config(can_jump_to=["model"])
    def after_agent(self, state: _State, runtime: Any) -> _Update:
        """Go back to the model if the run would end on feedback that it has not read."""
        if not (unread := _unread_errors(state["messages"])):
            return None
        places = self._entrance.sites(state, get_config())
        unread += corrections(self._committer, places, abandoned=False)
        verdict = next(filter(None, map(messages.verdict_in, unread)), None)
        # Once is enough: other middleware may have its own reason to end the run.
        if verdict is None or verdict["id"] == state.get("mnemo_returned_for"):
            return None
        return {"jump_to": "model", "mnemo_returned_for": verdict["id"]}

    @hook_config(can_jump_to=["model"])
    async def aafter_agent(self, state: _State, runtime: Any) -> _Update:
        end = partial(self.after_agent, state, runtime)
        return await off_loop(end) if _unread_errors(state["messages"]) else None

    def _open(self, request: ToolCallRequest, handler: Any) -> OpenCall:
        # A model's request may have only some of the agent's tools. Here are all of them.
        self._entrance.check_names(request.runtime.tools)
        call = self._entrance.open(request.tool_call, request.state, request.runtime.config)
        call.was_reviewed = partial(reviewers.has_approved, handler, request)
        return call

    def _is_unknown(self, request: ToolCallRequest) -> bool:
        """Whether the call names no tool, and the policy would reject one supplied later."""
        if request.tool is not None:
            return False
        try:
            return self._committer.constraints().binding(request.tool_call["name"]) is None
        except PolicyError:  # a name that the model has made up, which two patterns match
            return True

    def _gated(self, request: ToolCallRequest) -> ToolCallRequest:
        return (
            request.override(tool=self._entrance.gated(request.tool)) if request.tool else request
        )

    def _is_troubled(self, request: ModelRequest[Any]) -> bool:
        # This is the first that middleware learns of an agent's tools.
        self._entrance.check(tool for tool in request.tools if isinstance(tool, BaseTool))
        replies.warn_of_declared(request.tools, self._hosted_tools)
        history, asked = request.state["messages"], request.messages
        # What is before the last turn was looked at when that turn was asked for.
        start = 0 if request.state.get("mnemo_has_gaps") else messages.last_turn(asked) or 0
        is_unusual = _doubts(request.state) or _unread_errors(history) or _is_bare(history)
        if is_unusual or has_open_calls(asked[start:]):
            return True
        return may_have_lost_writes(self._entrance.sites(request.state, get_config()))

    def _consult_log(
        self, request: ModelRequest[Any]
    ) -> tuple[ModelRequest[Any] | AIMessage, dict[str, Any]]:
        """What to ask the model, or else the last word; and the changes to the state."""
        places = self._entrance.sites(request.state, get_config())
        history = places.messages
        if _unread_errors(history) or _is_bare(history):
            index = messages.last_turn(history)
            turn = replace(places.turn(0), id="") if index is None else places.turn(index)
            if why := recall.reason_to_stop(self._committer, turn, self._entrance.max_rejections):
                return messages.last_word(why), {}
        true = {m.id: m for m in corrections(self._committer, places, abandoned=False)}
        shown = {**request.state, "messages": [true.get(m.id, m) for m in request.messages]}
        answered = with_answers(self._committer, self._entrance.sites(shown, get_config()))
        notice = lost_notice(self._committer, places)
        doubts = [*_doubts(shown | {"messages": answered}), *doubts_of_notice(notice)]
        settled = recall.settled_doubts(self._committer, doubts)
        news = [notice] if notice else []
        if settled:
            news.append(HumanMessage(" ".join(settled.values()), name="mnemo"))
        update: dict[str, Any] = {"messages": list(true.values()), "news": news}
        update |= {"mnemo_has_gaps": True} if len(answered) > len(request.messages) else {}
        left = {"mnemo_doubts": [name for name in doubts if name not in settled]} if doubts else {}
        return request.override(messages=[*answered, *news]), update | left

    def _refuse_unparsed(self, request: ModelRequest[Any], response: ModelResponse[Any]) -> None:
        history = request.state["messages"]
        message = response.result[messages.last_turn(response.result) or 0]
        places = self._entrance.sites(
            {**request.state, "messages": [*history, message]}, get_config()
        )
        response.result += self._entrance.refuse_unparsed(places, len(history), get_config())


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


def _unread_errors(history: Sequence[Any]) -> list[ToolMessage]:
    found = []
    for message in reversed(history):
        if not isinstance(message, ToolMessage):
            break
        found += [message] * (message.status == "error")
    return found


def _is_bare(history: Any) -> bool:
    """Whether a summary is all that is left."""
    return bool(history) and not any(messages.is_turn(m) or messages.is_users(m) for m in history)


def _was_abandoned(state: _State) -> bool:
    history = state["messages"]
    return has_open_calls(history) or any(others_answers(history, errors_only=False))


def _doubts(state: Any) -> list[str]:
    latest = state["messages"][messages.last_turn(state["messages"]) or 0 :]
    return list(dict.fromkeys([*state.get("mnemo_doubts", ()), *doubts_in(latest)]))


def _along_with(response: ModelResponse[Any], update: dict[str, Any]) -> _Reply:
    for message in response.result:
        if isinstance(message, AIMessage):
            update = update | reviewers.before_review(message, get_config())
    response.result[:0] = update.pop("news", ())
    update = {name: value for name, value in update.items() if value or name != "messages"}
    return ExtendedModelResponse(response, Command(update=update)) if update else response


def _repaired_has_unparsed_calls(request: ModelRequest[Any], response: ModelResponse[Any]) -> bool:
    """Repair the ids in the model's message, and say whether any of its calls is unparsed."""
    for message in reversed(response.result):
        if isinstance(message, AIMessage):
            messages.notice_unseen_calls(message)
            messages.repair_ids(message, len(request.state["messages"]))
            return bool(message.invalid_tool_calls)
    return False

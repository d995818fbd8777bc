"""`GateMiddleware`, for `create_agent`."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, NotRequired

from langchain.agents.middleware import AgentMiddleware, AgentState, hook_config
from langchain.agents.middleware.types import ModelRequest, ModelResponse, PrivateStateAttr
from langchain_core.messages import AIMessage, RemoveMessage, ToolMessage
from langchain_core.tools import BaseTool
from langgraph.config import get_config
from langgraph.graph.message import REMOVE_ALL_MESSAGES
from langgraph.prebuilt.tool_node import ToolCallRequest

from mnemo_agents.gate import Gate
from mnemo_agents.nodes import feedback, history, turns
from mnemo_agents.nodes.guard import Guard
from mnemo_agents.nodes.tripwire import tripwire
from mnemo_agents.nodes.unanswered import has_open_calls, with_answers

_Update = dict[str, Any] | None


class _State(AgentState[Any]):
    # The last verdict for which a run that was about to end went back to the model.
    mnemo_returned_for: NotRequired[Annotated[str, PrivateStateAttr]]


class GateMiddleware(AgentMiddleware[_State, Any, Any]):
    """Runs an agent's tool only once `gate` has admitted and committed the call.

    It ends the run after `max_rejections` rejected turns in a row.
    """

    state_schema = _State

    def __init__(
        self, gate: Gate, *, max_rejections: int | None = history.DEFAULT_MAX_REJECTIONS
    ) -> None:
        self._guard = Guard(gate, "messages", max_rejections)

    def wrap_tool_call(
        self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Any]
    ) -> Any:
        site = self._guard.site_of(request)
        if request.tool is None:
            return self._guard.refuse_unknown(request.tool_call, site)
        with tripwire(request.runtime.config):
            return handler(request.override(tool=self._guard.gated(request.tool, site)))

    async def awrap_tool_call(
        self, request: ToolCallRequest, handler: Callable[[ToolCallRequest], Awaitable[Any]]
    ) -> Any:
        site = self._guard.site_of(request)
        if request.tool is None:
            return await asyncio.to_thread(self._guard.refuse_unknown, request.tool_call, site)
        with tripwire(request.runtime.config):
            return await handler(request.override(tool=self._guard.gated(request.tool, site)))

    def wrap_model_call(
        self, request: ModelRequest[Any], handler: Callable[[ModelRequest[Any]], ModelResponse[Any]]
    ) -> ModelResponse[Any] | AIMessage:
        if word := self._before_asking(request):
            return word
        if has_open_calls(request.messages):
            request = self._with_answers(request)
        response = handler(request)
        if _repaired_has_invalid_calls(request, response):
            self._answer_invalid(request, response)
        return response

    async def awrap_model_call(
        self,
        request: ModelRequest[Any],
        handler: Callable[[ModelRequest[Any]], Awaitable[ModelResponse[Any]]],
    ) -> ModelResponse[Any] | AIMessage:
        if word := self._before_asking(request):
            return word
        if has_open_calls(request.messages):
            request = await asyncio.to_thread(self._with_answers, request)
        response = await handler(request)
        if _repaired_has_invalid_calls(request, response):
            await asyncio.to_thread(self._answer_invalid, request, response)
        return response

    def before_agent(self, state: _State, runtime: Any) -> _Update:
        if not has_open_calls(state["messages"]):
            return None
        messages = with_answers(self._guard.committer, state["messages"], get_config())
        return {"messages": [RemoveMessage(id=REMOVE_ALL_MESSAGES), *messages]}

    async def abefore_agent(self, state: _State, runtime: Any) -> _Update:
        if not has_open_calls(state["messages"]):
            return None
        return await asyncio.to_thread(self.before_agent, state, runtime)

    @hook_config(can_jump_to=["model"])
    def after_agent(self, state: _State, runtime: Any) -> _Update:
        """Go back to the model if the run would end on feedback that it has not read."""
        for message in reversed(state["messages"]):
            if not isinstance(message, ToolMessage):
                break
            if verdict := feedback.verdict_in(message):
                # Once is enough: other middleware may have its own reason to end the run.
                if verdict["id"] == state.get("mnemo_returned_for"):
                    break
                return {"jump_to": "model", "mnemo_returned_for": verdict["id"]}
        return None

    @hook_config(can_jump_to=["model"])
    async def aafter_agent(self, state: _State, runtime: Any) -> _Update:
        return self.after_agent(state, runtime)

    def _before_asking(self, request: ModelRequest[Any]) -> AIMessage | None:
        # This is the first that middleware learns of an agent's tools.
        self._guard.check(tool for tool in request.tools if isinstance(tool, BaseTool))
        return self._guard.last_word(request.state["messages"])

    def _with_answers(self, request: ModelRequest[Any]) -> ModelRequest[Any]:
        messages = with_answers(self._guard.committer, request.messages, get_config())
        return request.override(messages=messages)

    def _answer_invalid(self, request: ModelRequest[Any], response: ModelResponse[Any]) -> None:
        message = response.result[turns.last_turn(response.result) or 0]
        messages = [*request.state["messages"], message]
        response.result += self._guard.refuse_invalid(messages, get_config())


def _repaired_has_invalid_calls(request: ModelRequest[Any], response: ModelResponse[Any]) -> bool:
    """Repair the ids in the model's message, and say whether any of its calls is unparsed."""
    for message in reversed(response.result):
        if isinstance(message, AIMessage):
            history.repair_ids(message, len(request.state["messages"]))
            return bool(message.invalid_tool_calls)
    return False

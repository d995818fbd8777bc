"""Runs a tool once, and says whether it succeeded, definitely failed, or may have done either."""

from typing import Any

from langchain_core.messages import ToolMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import ToolException
from langgraph.errors import GraphBubbleUp, ParentCommand, is_invalid_resume

from mnemo_agents.effects.runner import Attempt
from mnemo_agents.effects.tickets import Cancelled
from mnemo_agents.model.text import logger
from mnemo_agents.nodes import outputs
from mnemo_agents.nodes.bridge import Bridge
from mnemo_agents.nodes.prepared import Prepared


def attempt(prepared: Prepared, bridge: Bridge, config: RunnableConfig) -> Attempt:
    """Never raises. What must go on up is in `raised`, or for a read, in `response`."""
    returned: list[Any] = []

    def keep(value: Any) -> Any:
        returned.append(value)
        return value

    try:
        response = bridge.invoke(prepared.runner(keep), prepared.input, config)
    except BaseException as error:
        return _after_raising(error, prepared)

    answer = outputs.answer_in(response, prepared.site.call_id)
    value: Any = returned[-1] if returned else None
    if returned and prepared.shape.tool.response_format == "content_and_artifact":
        value = value[0]
    # A tool that writes its own message has that message's content as its result.
    if answer is not None and (not returned or any(outputs.messages_in(value))):
        value = answer.content
    binding = prepared.shape.binding
    try:
        failed = bool(binding and binding.names_result(value))
    except Exception as error:
        problem = f"Its result could not be checked for failure: {_describe(error, prepared)}"
        return Attempt("in_doubt", error=problem, response=error)
    if answer is not None and failed:
        answer.status = "error"
    failed = failed or (answer is not None and answer.status == "error")
    return _finished(prepared, response, failed=failed, value=value)


def _after_raising(error: BaseException, prepared: Prepared) -> Attempt:
    binding, call_id = prepared.shape.binding, prepared.site.call_id
    if isinstance(error, Cancelled):
        return Attempt("failed", error="The run was cancelled before it began.", raised=error)
    if isinstance(error, ParentCommand):
        # A graph inside the tool has ended by handing control to its parent.
        output = outputs.encode({"parent": error.args[0]}, prepared.call.redactor)
        return Attempt("done", output=output, raised=error)
    if isinstance(error, GraphBubbleUp) or is_invalid_resume(error):
        return Attempt("paused", raised=error)
    if not isinstance(error, Exception):
        return Attempt("in_doubt", error=f"It was stopped by {type(error).__name__}.", raised=error)
    if isinstance(error, ToolException) or (binding and binding.names_exception(error)):
        tool = prepared.call.tool
        text = f"{tool} failed, and nothing changed. {type(error).__name__}: {error}"
        message = ToolMessage(text, name=tool, tool_call_id=call_id, status="error")
        return _finished(prepared, message, failed=True)
    if binding and binding.action and not prepared.call.redactor:
        logger.warning("%s raised an exception.", prepared.call.tool, exc_info=error)
    return Attempt("in_doubt", error=_describe(error, prepared), response=error)


def _finished(prepared: Prepared, response: Any, *, failed: bool, value: Any = None) -> Attempt:
    binding, redactor = prepared.shape.binding, prepared.call.redactor
    if binding is None or binding.action is None:
        return Attempt("failed" if failed else "done", value=value, response=response)
    text = outputs.text_of(response, prepared.site.call_id, redactor)
    return Attempt(
        "failed" if failed else "done",
        result=text,
        output=outputs.encode(response, redactor),
        error=text[:1000] if failed and text else None,
        value=value,
        response=response,
    )


def _describe(error: Exception, prepared: Prepared) -> str:
    return outputs.safe_text(f"{type(error).__name__}: {error}", prepared.call.redactor)[:1000]

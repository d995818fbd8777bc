"""Reads a server's response to a tool call as an outcome, and makes the client's response."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal

from mnemo_agents.calls import Reply, ToolOutcome
from mnemo_agents.hosts.mcp.transport import NEVER_RAN, Response
from mnemo_agents.hosts.mcp.wire import object_at
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import Data, freeze, printable
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.secrets import Redactor

# With these the server asks for the call again: once the user has signed in, or from a client
# that has some capability.
SEND_AGAIN = (-32042, -32021)
# With these it refuses a request's headers or its revision, before it looks for the tool.
NOT_DISPATCHED = (-32020, -32022)


def error_code(response: Response) -> object:
    return object_at(response, "error").get("code")


def task_in(response: Response) -> Data:
    """The task whose handle a response is, in either revision's form. Empty if it is none."""
    result = object_at(response, "result")
    if result.get("resultType") == "task":
        task = result
    elif "resultType" not in result and not result.get("content"):
        task = object_at(result, "task")
    else:
        return {}
    return task if isinstance(task.get("taskId"), str) else {}


def is_pause(response: Response) -> bool:
    """Whether a response says that the call's outcome is yet to come."""
    asks = object_at(response, "result").get("resultType") == "input_required"
    return asks or error_code(response) in SEND_AGAIN or bool(task_in(response))


def outcome_of(response: Response) -> ToolOutcome:
    """Read the server's response. An error of the tool's says only that something broke."""
    if is_pause(response):
        return ToolOutcome("paused", output=response, escapes=True)
    outcome = ToolOutcome("broke", output=response, keep=partial(_keep, response))
    result = response.get("result")
    if not isinstance(result, Mapping) or response.get("error") is not None:
        text = str(object_at(response, "error").get("message", "Its response has no result."))
        if NEVER_RAN in response:
            return unanswered("failed", f"It was not sent, or not let in. {text}")
        if error_code(response) in NOT_DISPATCHED:
            outcome = replace(outcome, status="failed")
        return replace(outcome, value=text, text=text)
    if result.get("resultType") not in (None, "complete"):
        return unanswered("broke", "Its result is of a type that the gate does not know.")
    texts = [str(block["text"]) for block in map(object_at, _blocks(result)) if "text" in block]
    text = "\n".join(texts)
    outcome = replace(outcome, value=_value_of(result, text), text=text)
    return outcome if result.get("isError") else replace(outcome, status="done")


def _blocks(result: Data) -> list[object]:
    content = result.get("content")
    return content if isinstance(content, list) else []


def _value_of(result: Data, text: str) -> object:
    """What the policy reads of a result."""
    value = result.get("structuredContent")
    # A server wraps a result that is no object, and its text is then not the wrapper's.
    if isinstance(value, dict) and list(value) == ["result"]:
        wrapped, value = value, value["result"]
        with suppress(ValueError, RecursionError):
            value = wrapped if json.loads(text) == wrapped else value
    return text if value is None else value


def _keep(response: Response, redactor: Redactor) -> object:
    with suppress(Malformed):
        return redactor.data(freeze(response, "output"))
    return None


def unanswered(status: Literal["failed", "broke"], text: str) -> ToolOutcome:
    """The outcome of a call for which the server has given no usable response."""
    response = tool_error(text)
    return ToolOutcome(status, None, text, output=response, keep=partial(_keep, response))


def response_to(reply: Reply) -> Response:
    """The server's own response, from this run or an earlier one, or else the gate's words."""
    verdict = reply.verdict
    if verdict.outcome == "escalated":
        why = " ".join(reason.message for reason in verdict.reasons if not reason.shadow)
        again = "Send the same call again once it is approved."
        return tool_error(f"{reply.text} {why} Its id is {verdict.id}. {again}")
    own = reply.kept
    if reply.outcome is not None:
        own = None if reply.effect else reply.outcome.output
    if not isinstance(own, Mapping):
        return {"result": {"content": [_block(reply.text or "")], "isError": reply.is_error}}
    if reply.is_error and "result" in own and not is_pause(dict(own)):
        return {"result": {**object_at(own, "result"), "isError": True}}
    return dict(own)


def with_news(response: Response, news: Sequence[str]) -> Response:
    """A result with more text for the model at its end."""
    result = object_at(response, "result")
    return {"result": {**result, "content": [*_blocks(result), *map(_block, news)]}}


def tool_error(text: str) -> Response:
    """A result that tells the model of an error."""
    return {"result": {"content": [_block(text)], "isError": True}}


def _block(text: str) -> dict[str, str]:
    return {"type": "text", "text": printable(clip(text, 50_000))}

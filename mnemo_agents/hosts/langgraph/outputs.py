"""Reads what a tool returned, in every form that it may take, and keeps it for a re-run."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from langchain_core.messages import BaseMessage, ToolMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import ToolException
from langgraph.errors import ParentCommand
from langgraph.types import Command, Overwrite, Send

from mnemo_agents.calls.host import Result
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.hosts.langgraph.encoding import decode, encode
from mnemo_agents.model.data import fields_of
from mnemo_agents.model.secrets import Redactor

_LOST = (
    "The tool has run, but its changes to this conversation's state were not kept, and are "
    "missing. Do not rely on them."
)


def read(output: Any, call_id: str | None, returned: Sequence[Any]) -> tuple[Any, str | None, bool]:
    """The result as a binding reads it, its text, and whether it is marked as an error."""
    answer = _answer_in(output, call_id)
    if answer is None:
        return (returned[-1] if returned else None), None, False
    content, is_error = answer.get("content"), answer.get("status") == "error"
    text = _text_of(content)
    if returned and not any(_answers_in(returned[-1])) and not _is_blocks(returned[-1]):
        return returned[-1], text, is_error
    value: Any = text if text or not _is_blocks(content) else content
    artifact = answer.get("artifact")
    if isinstance(artifact, Mapping) and (data := artifact.get("structured_content")) is not None:
        value = data
        # An MCP server wraps a result that is no object, and its text is then not the wrapper's.
        if list(data) == ["result"]:
            value = data["result"]
            with suppress(ValueError, RecursionError):
                value = data if json.loads(text) == data else value
    return value, text, is_error


def reports_a_command(output: Any, call_id: str | None) -> bool:
    """Whether the answer is about a program that was started, as a shell tool's is.

    Its error then says how the program ended, and nothing of what it did before that.
    """
    artifact = (_answer_in(output, call_id) or {}).get("artifact")
    return isinstance(artifact, Mapping) and not {"exit_code", "timed_out"}.isdisjoint(artifact)


def has_errors(output: Any) -> bool:
    return any(answer.get("status") == "error" for answer in _answers_in(output))


def amended(
    output: Any, call_id: str | None, note: str, *, is_error: bool = True, artifact: Any = None
) -> Any:
    """The output, whose answer now has the note, and says if it is an error."""
    if (is_error or note) and (answer := _answer_in(output, call_id)) is not None:
        content = answer.get("content") or ""
        answer.update({"status": "error"} if is_error else {})
        answer.update({"artifact": artifact} if artifact else {})
        if note in _text_of(content):
            return output
        if isinstance(content, str):
            answer["content"] = f"{content}\n\n{note}"
        elif _is_blocks(content) and content[0]["type"] == "custom_tool_call_output":
            answer["content"] = [{**content[0], "output": f"{content[0]['output']}\n\n{note}"}]
        else:
            answer["content"] = [*content, {"type": "text", "text": f"\n\n{note}"}]
    return output


def keep(
    result: Result, state_writes: list[tuple[str, Any]], returned: list[Any], redactor: Redactor
) -> Any:
    """None if the output cannot be kept, and its text can stand in for it."""
    parts: dict[str, Any] = {"writes": state_writes} if state_writes else {}
    if returned:
        parts["returned"] = returned
    if isinstance(result.raised, ParentCommand):
        parts["parent"] = result.raised.args[0]
    elif result.output is not None:
        parts["output"] = result.output
    elif isinstance(result.raised, ToolException):
        parts["raised"] = result.text
    kept = encode(parts, redactor) if parts else None
    changes_state = parts.keys() & {"writes", "parent"} or isinstance(result.output, Command | list)
    return encode({"lost": True}, redactor) if kept is None and changes_state else kept


def returned_in(kept: Any) -> list[Any]:
    """What the tool's own code gave in an earlier run. Empty if that was not kept."""
    parts = decode(kept)
    return parts.get("returned", []) if isinstance(parts, dict) else []


def restore(kept: Any, call_id: str | None, config: RunnableConfig) -> Result | None:
    """What an earlier run did to the graph, done again."""
    parts = decode(kept)
    if parts is None:
        return None
    parts = parts if isinstance(parts, dict) else {"output": parts}  # as format 1 kept it
    private.send(config, parts.get("writes", ()))
    if "parent" in parts:
        return Result("done", raised=ParentCommand(parts["parent"]), escapes=True)
    if "raised" in parts:
        return Result("failed", raised=ToolException(parts["raised"]))
    if "lost" in parts:
        return Result("done", output=ToolMessage(_LOST, tool_call_id=call_id, status="error"))
    output = parts.get("output")
    if _answer_in(output, call_id) is None:
        # It was kept for the same call under another id. A handoff's earlier answers stay.
        for answer in list(_answers_in(output))[-1:]:
            answer["tool_call_id"] = call_id or ""
    return Result("done", output=output)


def _answers_in(output: object, depth: int = 7) -> Iterator[dict[str, Any]]:
    """The fields of each tool message, whether it is an object or a dict. They can be changed."""
    if isinstance(output, BaseMessage):
        yield from [vars(output)] * isinstance(output, ToolMessage)
    elif isinstance(output, dict) and "tool" in (output.get("role"), output.get("type")):
        yield from [output] * ("tool_call_id" in output)
    elif depth and not isinstance(output, str):
        if isinstance(output, Command | Send | Overwrite):
            parts: Any = [
                getattr(output, name, None) for name in ("goto", "update", "arg", "value")
            ]
        else:
            fields = output if isinstance(output, dict) else fields_of(output)
            parts = output if isinstance(output, list | tuple) else (fields or {}).values()
        for part in parts:
            yield from _answers_in(part, depth - 1)


def _answer_in(output: object, call_id: str | None) -> dict[str, Any] | None:
    # The last, since a handoff carries the whole history, in which ids may repeat.
    found = [answer for answer in _answers_in(output) if answer["tool_call_id"] == call_id]
    return found[-1] if found else None


def _is_blocks(content: Any) -> bool:
    if not (isinstance(content, list) and all(isinstance(b, dict) for b in content)):
        return False
    return any(_block_text(block) is not None for block in content)


def _block_text(block: Any) -> str | None:
    if not isinstance(block, dict):
        return block if isinstance(block, str) else None
    key = {"text": "text", "custom_tool_call_output": "output"}.get(str(block.get("type")))
    return text if key and isinstance(text := block.get(key), str) else None


def _text_of(content: Any) -> str:
    blocks = content if isinstance(content, list) else [content]
    return "\n".join(text for text in map(_block_text, blocks) if text is not None)

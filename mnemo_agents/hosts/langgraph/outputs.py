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

from mnemo_agents.calls import Returned, ToolOutcome, keep_value
from mnemo_agents.calls.values import Codec, Encoded
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.model.data import fields_of, printable
from mnemo_agents.model.secrets import NO_SECRETS, Redactor

_LOST = (
    "The tool has run, but its changes to this conversation's state were not kept, and are "
    "missing. Do not rely on them."
)


_EXTRAS = ("additional_kwargs", "response_metadata")


class GraphCodec(Codec):
    """Also stores LangChain's messages, and LangGraph's commands."""

    def encode(self, value: object, depth: int) -> Encoded:
        if isinstance(value, Send):
            return ["send", printable(value.node), self.encode(value.arg, depth + 1)]
        if not isinstance(value, ToolMessage | Command):
            return super().encode(value, depth)
        # An empty field comes back as its default.
        fields = {n: v for n, v in (fields_of(value) or {}).items() if n not in _EXTRAS or v}
        # A secret argument may well be called `name` or `content`, as a message's own fields are.
        return self.encode_object(value, fields, depth, is_envelope=True)

    def decode(self, value: Encoded) -> Any:
        if isinstance(value, list) and value[0] == "send":
            return Send(value[1], self.decode(value[2]))
        return super().decode(value)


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
        if isinstance(data, Mapping) and list(data) == ["result"]:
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
    """Add a note to the answer in an output, and mark it if it is an error. Gives the output."""
    if (is_error or note) and (answer := _answer_in(output, call_id)) is not None:
        content = answer.get("content") or ""
        if is_error:
            answer["status"] = "error"
        if artifact:
            answer["artifact"] = artifact
        if note in _text_of(content):
            return output
        if isinstance(content, str):
            answer["content"] = f"{content}\n\n{note}"
        elif _is_blocks(content) and content[0]["type"] == "custom_tool_call_output":
            answer["content"] = [{**content[0], "output": f"{content[0]['output']}\n\n{note}"}]
        else:
            answer["content"] = [*content, {"type": "text", "text": f"\n\n{note}"}]
    return output


def keep(outcome: ToolOutcome, state_writes: private.Writes, redactor: Redactor) -> Encoded:
    """Make storable data of an output. None if it cannot be kept, and its text can stand in."""
    parts: dict[str, object] = {"writes": state_writes} if state_writes else {}
    if isinstance(outcome.raised, ParentCommand):
        parts["parent"] = outcome.raised.args[0]
    elif outcome.output is not None:
        parts["output"] = outcome.output
    elif isinstance(outcome.raised, ToolException):
        parts["raised"] = outcome.text
    kept = GraphCodec(redactor).encode_parts(parts) if parts else None
    changes_state = parts.keys() & {"writes", "parent"} or isinstance(
        outcome.output, Command | list
    )
    if kept is None and changes_state:
        return GraphCodec(redactor).encode_parts({"lost": True})
    return kept


def keep_for_code(
    outcome: ToolOutcome, state_writes: private.Writes, redactor: Redactor
) -> Encoded:
    """Make storable data of what a tool gave to code. None if it cannot be kept."""
    returned = outcome.output if isinstance(outcome.output, Returned) else None
    kept = keep_value(returned, outcome.raised, redactor, GraphCodec)
    if kept is None or not state_writes:
        return kept
    writes = GraphCodec(redactor).encode_parts({"writes": state_writes})
    return None if writes is None else [*kept, *writes[1:]]


def restore_writes(kept: Encoded, config: RunnableConfig) -> dict[str, Any] | None:
    """Write to the graph's state what an earlier run of the tool wrote. Gives all that was kept."""
    parts = GraphCodec(NO_SECRETS).decode(kept)
    if parts is None:
        return None
    if not isinstance(parts, dict):
        return {"output": parts}  # as format 1 kept it
    private.send(config, parts.get("writes", ()))
    return parts


def restore(kept: Encoded, call_id: str | None, config: RunnableConfig) -> ToolOutcome | None:
    """Do again what an earlier run of the tool did to the graph, and give its outcome."""
    parts = restore_writes(kept, config)
    if parts is None:
        return None
    if "parent" in parts:
        return ToolOutcome("done", raised=ParentCommand(parts["parent"]), escapes=True)
    if "raised" in parts:
        return ToolOutcome("failed", raised=ToolException(parts["raised"]))
    if "lost" in parts:
        return ToolOutcome("done", output=ToolMessage(_LOST, tool_call_id=call_id, status="error"))
    output = parts.get("output")
    if _answer_in(output, call_id) is None:
        # It was kept for the same call under another id. A handoff's earlier answers stay.
        for answer in list(_answers_in(output))[-1:]:
            answer["tool_call_id"] = call_id or ""
    return ToolOutcome("done", output=output)


def _answers_in(output: object, depth: int = 7) -> Iterator[dict[str, Any]]:
    """The fields of each tool message, whether it is an object or a dict. They can be changed."""
    if isinstance(output, BaseMessage):
        if isinstance(output, ToolMessage):
            yield vars(output)
    elif isinstance(output, dict) and "tool" in (output.get("role"), output.get("type")):
        if "tool_call_id" in output:
            yield output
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

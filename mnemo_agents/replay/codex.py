"""Reads Codex's sessions: its rollout files, and the events of `codex exec --json`."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay.messages import result_text
from mnemo_agents.replay.recording import Origin, as_object, first, seconds
from mnemo_agents.replay.steps import Step, tool_run

_ENTRIES = ("session_meta", "response_item", "event_msg", "turn_context", "compacted")
_EVENTS = ("thread.started", "item.started", "item.updated", "item.completed")
# The provider runs these itself, so no gate ever sees them.
_PROVIDER_CALLS = ("web_search_call", "image_generation_call", "tool_search_call")
# Codex writes these in the user's role.
_NOT_SPEECH = ("<environment_context", "<user_instructions", "# AGENTS.md", "<turn_aborted")
_EXIT_CODE = re.compile(r"^(?:Exit code:|Process exited with code) (-?\d+)$", re.MULTILINE)


def recognizes(row: Mapping[str, Any]) -> bool:
    """Whether a row is an entry of a rollout, or an event of a run."""
    if row.get("type") in _ENTRIES:
        return "payload" in row
    return row.get("type") in _EVENTS or row.get("record_type") == "state"


def split(rows: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    """Yield each entry, with the name of its session."""
    session = ""
    for row in rows:
        # The oldest rollouts have a bare header, and then bare items.
        is_header = "type" not in row and row.keys() >= {"id", "timestamp"}
        if is_header:
            session = str(row["id"])
        elif row.get("type") == "session_meta":
            session = str(row["payload"].get("id") or "")
        elif row.get("type") == "thread.started":
            session = str(row.get("thread_id") or "")
        elif "message" in row and row.get("type") in ("user", "assistant"):
            raise Malformed("has a row that is not an entry of a session")
        elif "type" in row:
            yield session, {**row, "session": session}
        elif "record_type" not in row:
            raise Malformed("has a row that is not an entry of a session")


def steps(rows: Iterable[Any]) -> Iterator[Step]:
    """Yield the steps of one session."""
    for number, row in enumerate(rows):
        origin = Origin(thread=row["session"] or None, time=seconds(row.get("timestamp")))
        if row["type"] in _EVENTS:
            yield _event_step(row, origin)
        elif row["type"] == "response_item":
            yield Step(origin, _message(row["payload"], number), is_new=True)
        elif "payload" not in row:
            yield Step(origin, _message(row, number), is_new=True)


def _message(item: dict[str, Any], number: int) -> dict[str, Any] | None:
    """Return an item as the Responses API has it, or None if it is neither a call nor speech."""
    kind = str(item.get("type"))
    if item.get("role") == "user":
        parts = item.get("content") or []
        if isinstance(parts, list):
            parts = [part for part in parts if not str(part.get("text")).startswith(_NOT_SPEECH)]
        return {"role": "user", "id": str(number), "content": parts}
    if kind == "local_shell_call":
        return {**item, "type": "function_call", "name": "local_shell", "arguments": item["action"]}
    if kind in ("function_call", "custom_tool_call"):
        return item
    if kind in ("function_call_output", "custom_tool_call_output"):
        return {**item, "is_error": _has_failed(item.get("output"))}
    if kind.endswith("_call") and kind not in _PROVIDER_CALLS:
        raise Malformed(f"has a call of the unknown kind {kind!r:.40}")
    return None


def _has_failed(output: object) -> bool:
    """Whether an output reports a failure, in any of the ways that Codex has had."""
    fields = as_object(output)
    if fields.get("success") is False or as_object(fields.get("metadata")).get("exit_code"):
        return True
    header = result_text(output).partition("Output:")[0]
    code = _EXIT_CODE.search(header)
    return code is not None and int(code[1]) != 0


def _event_step(event: Mapping[str, Any], origin: Origin) -> Step:
    """Read an event. One item has several, of which the last has its outcome."""
    item = event["item"]
    kind = first(item, "type", "item_type")
    if kind == "command_execution":
        tool, arguments = "shell", {"command": item["command"]}
    elif kind == "file_change":
        tool, arguments = "apply_patch", {"changes": item["changes"]}
    elif kind in ("mcp_tool_call", "collab_tool_call"):
        tool, arguments = item["tool"], item.get("arguments")
    else:
        return Step(origin)
    output = error = None
    if event["type"] == "item.completed":
        output = item.get("aggregated_output") or as_object(item.get("result")).get("content") or ""
        if item.get("status") in ("failed", "declined") or item.get("exit_code"):
            error = as_object(item.get("error")).get("message") or "Error"
    return Step(origin, run=tool_run(item.get("id"), tool, arguments, output, error))

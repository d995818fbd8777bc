"""Reads Claude Code's sessions, and the messages that its SDK and `stream-json` give."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay.recording import as_object, first, origin_in
from mnemo_agents.replay.steps import Step

# Claude Code writes these in the user's role.
_NOT_SPEECH = ("<system-reminder", "<local-command-", "<bash-std", "<task-notification")
_NOT_THE_USER = ("isSidechain", "isMeta", "isCompactSummary", "isSynthetic", "parent_tool_use_id")


def recognizes(row: Mapping[str, Any]) -> bool:
    """Whether a row is an entry that holds a message."""
    return row.get("type") in ("user", "assistant") and isinstance(row.get("message"), dict)


def split(rows: Iterable[Any]) -> Iterator[tuple[str, Any]]:
    """Yield each entry that holds a message, with the name of its session."""
    session = ""
    for row in rows:
        session = str(first(row, "sessionId", "session_id") or session)
        # A subagent's messages come wrapped in reports of its progress.
        inner = as_object(as_object(row.get("data")).get("message"))
        if recognizes(row):
            yield session, row
        elif row.get("type") == "progress" and recognizes(inner):
            yield session, {**inner, "isSidechain": True}
        elif "type" not in row or "payload" in row or row["type"] == "assistant":
            raise Malformed("has a row that is not an entry of a session")


def steps(rows: Iterable[Any]) -> Iterator[Step]:
    """Yield the steps of one session."""
    for number, row in enumerate(rows):
        message = {"role": row["type"], **row["message"]}
        if row["type"] == "user":
            message["id"] = row.get("uuid") or str(number)
            message["content"] = _without_notices(message.get("content"))
        elif not message.get("id"):
            message["id"] = row.get("uuid")
        is_subagent = any(row.get(flag) for flag in _NOT_THE_USER)
        yield Step(origin_in(row, row.get("timestamp")), message, True, is_subagent)


def _without_notices(content: Any) -> list[Any]:
    blocks = content if isinstance(content, list) else [{"type": "text", "text": content or ""}]
    kept = []
    for block in blocks:
        if not str(as_object(block).get("text")).lstrip().startswith(_NOT_SPEECH):
            kept.append(block)
    return kept

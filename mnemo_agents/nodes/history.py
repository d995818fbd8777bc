"""Keeps a message history one that providers accept, and finds a model that is going in circles."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from langchain_core.messages import AIMessage, HumanMessage, ToolMessage

from mnemo_agents.model.codec import clip, digest
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.nodes.feedback import verdict_in
from mnemo_agents.policy.constraints import Constraints

DEFAULT_MAX_REJECTIONS = 5

# The key of a call's id in each provider's content blocks.
_ID_KEYS = {"tool_use": "id", "tool_call": "id", "function_call": "call_id"}


def repair_ids(message: AIMessage, index: int) -> bool:
    """Give each of the message's calls an id of its own, in place. True if any needed one."""
    calls: list[Any] = [*message.tool_calls, *message.invalid_tool_calls]
    given: dict[str, list[str]] = {}
    changed = False
    for position, call in enumerate(calls):
        old = call.get("id") or ""
        if not old or old in given:
            call["id"], changed = f"call_{digest([message.id, index, position])[:24]}", True
        if not call.get("name"):
            call["name"], changed = "unnamed", True
        given.setdefault(old, []).append(call["id"])
    if changed:
        # Providers' clients send the copies of a call that they find here, too.
        _rename(message.content if isinstance(message.content, list) else [], given)
        _rename(message.additional_kwargs.get("tool_calls") or [], given, "id")
    return changed


def _rename(blocks: Iterable[Any], given: Mapping[str, list[str]], key: str | None = None) -> None:
    queues = {old: iter(new) for old, new in given.items()}
    for block in blocks:
        if isinstance(block, dict) and (name := key or _ID_KEYS.get(block.get("type", ""))):
            old = block.get(name) or ""
            block[name] = next(queues.get(old, iter(())), old)


def check_cap(max_rejections: int | None) -> int | None:
    if max_rejections is not None and not (isinstance(max_rejections, int) and max_rejections > 0):
        raise PolicyError("max_rejections must be a count from 1, or None for no cap.")
    return max_rejections


def last_word(
    messages: Sequence[Any], constraints: Constraints, max_rejections: int | None
) -> AIMessage | None:
    """What ends the run, once so many turns were rejected with no write and no person between."""
    turns, rejected, wrote, latest = 0, False, False, None
    for message in reversed(messages if max_rejections else ()):
        if isinstance(message, ToolMessage):
            if (verdict := verdict_in(message)) and verdict["if_enforced"] == "rejected":
                rejected, latest = True, latest or verdict
            elif message.status != "error" and (
                bound := constraints.bindings.get(message.name or "")
            ):
                wrote = wrote or bound.action is not None
        elif isinstance(message, AIMessage):
            turns += rejected
            if wrote or not (turns and (message.tool_calls or message.invalid_tool_calls)):
                return None
            if latest and turns == max_rejections:
                why = clip(" ".join(reason["message"] for reason in latest["reasons"]), 500)
                text = f"I have stopped, because {turns} attempts in a row were rejected. {why}"
                return AIMessage(text, response_metadata={"mnemo_stopped": "max_rejections"})
            rejected = False
        elif isinstance(message, HumanMessage):
            return None
    return None

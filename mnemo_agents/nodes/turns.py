"""Finds where a tool call stands: its tenant, its thread, its message and its place in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from langchain_core.messages import AIMessage, ToolCall
from langchain_core.runnables import RunnableConfig

from mnemo_agents.model.call import Turn
from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import sketch
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT, name_or_none, new_id
from mnemo_agents.model.verdict import Reason
from mnemo_agents.nodes import host

_ENDING_KEYS = ("normalized_finish_reason", "finish_reason", "stop_reason", "done_reason", "status")
_BAD_ENDINGS = frozenset(
    {
        *("length", "max_tokens", "incomplete", "context_exceeded", "error"),
        *("model_context_window_exceeded", "content_filter", "refusal", "safety"),
    }
)


@dataclass(frozen=True, slots=True)
class Site:
    """One call in one message."""

    turn: Turn
    slot: str
    call_id: str
    config: RunnableConfig
    # Why the message's writes cannot be trusted, if they cannot.
    defect: Reason | None = None
    # Set for an effect from the outbox, which has its key already.
    key: str | None = None


def messages_in(state: Any, key: str) -> Sequence[Any]:
    if isinstance(state, list):
        return state
    found = state.get(key) if isinstance(state, Mapping) else getattr(state, key, None)
    return found if isinstance(found, Sequence) else ()


def last_turn(messages: Sequence[Any]) -> int | None:
    """The index of the model's last message."""
    indexes = range(len(messages) - 1, -1, -1)
    return next((i for i in indexes if isinstance(messages[i], AIMessage)), None)


def position_of(call: ToolCall, message: AIMessage) -> int | None:
    """Where the call stands in the message. Middleware may have changed its id or its content."""

    def likeness(other: ToolCall) -> int:
        same = other["name"] == call["name"] and other["args"] == call["args"]
        return same + 2 * bool(call["id"] and other["id"] == call["id"])

    scores = [likeness(other) for other in message.tool_calls]
    return scores.index(max(scores)) if any(scores) else None


def site_of(call: ToolCall, messages: Sequence[Any], config: RunnableConfig) -> Site:
    index = last_turn(messages)
    position = None if index is None else position_of(call, messages[index])
    if index is None or position is None:
        # Code made this call up, so the task is all that tells it from another.
        step = f"{_checkpoint(config)}/{host.task_id(config)}"
        turn = Turn(tenant_of(config), _thread(messages, config) or step, step)
        return Site(turn, turn.slot(call["id"] or ""), call["id"] or "", config)
    turn = turn_of(messages[: index + 1], config)
    return Site(turn, turn.slot(position), call["id"] or "", config, defect_of(messages[index]))


def turn_of(messages: Sequence[Any], config: RunnableConfig) -> Turn:
    """The turn of the last of these messages, which is the model's."""
    earlier = frozenset(_name(m.id) for m in messages[:-1] if isinstance(m, AIMessage) and m.id)
    if messages[-1].id:
        name = _name(messages[-1].id)
    elif host.has_checkpointer(config):
        # A thread's history up to here is the same on every retry, resume and replay.
        before = [getattr(message, "content", message) for message in messages[-3:-1]]
        name, earlier = f"{len(messages)}-{digest(sketch(before))}", frozenset()
    else:
        name, earlier = _checkpoint(config), frozenset()
    return Turn(tenant_of(config), _thread(messages, config) or name, name, earlier)


def _thread(messages: Sequence[Any], config: RunnableConfig) -> str | None:
    given = config.get("configurable", {}).get("thread_id")
    if given is not None:
        return _name(given)
    # With no thread id, a conversation is known by how it began.
    ids = (m.id for m in messages if getattr(m, "id", None) and m.type != "system")
    return next((_name(found) for found in ids), None)


def tenant_of(config: RunnableConfig) -> str:
    context = getattr(host.runtime_of(config), "context", None)
    given = [
        config.get("configurable", {}).get("tenant"),
        context.get("tenant") if isinstance(context, Mapping) else getattr(context, "tenant", None),
    ]
    names = {
        name_or_none(str(value) if isinstance(value, int | UUID) else value)
        for value in given
        if value is not None
    }
    if len(names) > 1:
        raise MnemoError("The config and the context name different tenants. Name one.")
    if (tenant := names.pop() if names else DEFAULT_TENANT) is None:
        raise MnemoError("The tenant in the graph's config or context must be short, plain text.")
    return tenant


def _checkpoint(config: RunnableConfig) -> str:
    info = getattr(host.runtime_of(config), "execution_info", None)
    return str(info.checkpoint_id) if info and info.checkpoint_id else new_id()


def _name(value: object) -> str:
    return name_or_none(str(value)) or digest(ascii(value))


def defect_of(message: AIMessage) -> Reason | None:
    endings = [str(message.response_metadata.get(key)).lower() for key in _ENDING_KEYS]
    blocks = message.content if isinstance(message.content, list) else []
    refused = any(isinstance(block, dict) and block.get("type") == "refusal" for block in blocks)
    if refused or message.additional_kwargs.get("refusal"):
        endings.append("refusal")
    if ending := next((ending for ending in endings if ending in _BAD_ENDINGS), None):
        text = (
            f"Your message ended early ({ending}), so this call's arguments may be incomplete. "
            "If you still mean it, send it again in a shorter message."
        )
        return Reason("incomplete_message", "whole_message", text, actual=ending)
    return None

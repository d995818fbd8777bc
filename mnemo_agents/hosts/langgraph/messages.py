"""Reads and writes a history of messages, and keeps it one that providers accept."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

from langchain_core.messages import AIMessage, ToolCall, ToolMessage, convert_to_messages

from mnemo_agents.calls import Reply
from mnemo_agents.hosts.langgraph import replies
from mnemo_agents.model.codec import digest
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.replies import has_call_as_text
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Verdict

_VERDICT = "mnemo.verdict"
# The key of a call's id in each provider's content blocks.
_ID_KEYS = {"tool_use": "id", "tool_call": "id"}
_ID_KEYS |= {"function_call": "call_id", "custom_tool_call": "call_id"}
_USERS_ROLES = ("user", "human", "HumanMessageChunk")
# The keys that mark a message in the user's role as written by code: LangChain's for summaries,
# skills and graders, then deepagents' for a subagent's report and for a file's media.
_MACHINE_MARKS = ("lc_source", "deepagents_notification", "read_file_media_result")
# deepagents steers Nemotron models with messages that only their name marks.
_NUDGE_PREFIX = "nemotron_"


def route_tools(state: Any, messages_key: str = "messages") -> Literal["tools", "__end__"]:
    """Route to the tool node if the model has called a tool, as `tools_condition` does.

    It also routes a call whose arguments could not be parsed, which would end the run in silence.

    Args:
        state: The graph's state, or a list of messages.
        messages_key: The key of the messages in the state.

    Returns:
        `"tools"` or `"__end__"`.

    Raises:
        MnemoError: If the state has no messages under that key.
    """
    messages = messages_in(state, messages_key)
    if not messages:
        raise MnemoError(f"The state has no {messages_key!r}. Pass the right messages_key.")
    kinds = ("tool_calls", "invalid_tool_calls")
    notice_unseen_calls(messages[-1])
    return "tools" if any(getattr(messages[-1], kind, None) for kind in kinds) else "__end__"


def notice_unseen_calls(message: Any) -> None:
    """Warn of the calls in a model's message that will never reach the gate."""
    if not is_turn(message):
        return
    replies.warn_of_used(message)
    if not calls_of(message) and has_call_as_text(message.text):
        logger.warning(
            "The model wrote a tool call as text, so nothing ran. Its server may need a chat "
            "template, or a parser, for tool calls."
        )


def messages_in(state: Any, key: str) -> Sequence[Any]:
    """The messages of a graph's state, whether that is a list, a dict or an object."""
    if isinstance(state, list):
        return state
    found = state.get(key) if isinstance(state, Mapping) else getattr(state, key, None)
    return found if isinstance(found, Sequence) else ()


def is_turn(message: object) -> bool:
    """Whether the model wrote this."""
    return isinstance(message, AIMessage)


def is_users(message: Any) -> bool:
    """Whether the user wrote this. Summaries, notices and reports take the user's role too."""
    if isinstance(message, tuple):
        return message[0] in ("user", "human")
    if isinstance(message, dict):
        role, name = message.get("role", message.get("type")), message.get("name")
        marks = {*message, *(message.get("additional_kwargs") or ())}
    elif (role := getattr(message, "type", None)) in _USERS_ROLES:
        name, marks = message.name, set(message.additional_kwargs)
    else:
        return False
    is_named_as_code = name == "mnemo" or str(name).startswith(_NUDGE_PREFIX)
    return role in _USERS_ROLES and not is_named_as_code and marks.isdisjoint(_MACHINE_MARKS)


def is_summary(message: Any) -> bool:
    return "lc_source" in getattr(message, "additional_kwargs", ())


def spoken(messages: Sequence[Any], end: int) -> Iterator[tuple[str, str | None]]:
    """Go back from `end`, giving each user's message as a key and text, and each turn's id."""
    for index in reversed(range(end)):
        if is_users(messages[index]):
            (message,) = convert_to_messages([messages[index]])
            yield digest([message.id or index, str(message.text)]), str(message.text)
        elif is_turn(messages[index]):
            yield messages[index].id or "no id", None


def last_turn(messages: Sequence[Any]) -> int | None:
    """The index of the model's last message."""
    return next((i for i in reversed(range(len(messages))) if is_turn(messages[i])), None)


def is_prompted(messages: Sequence[Any], index: int) -> bool:
    """Whether the user has spoken between this place and the model's message before it."""
    for message in map(messages.__getitem__, reversed(range(index))):
        if is_users(message) or is_turn(message):
            return is_users(message)
    return False


def calls_of(message: AIMessage) -> list[Any]:
    """The message's calls, and then those that could not be parsed."""
    return [*message.tool_calls, *message.invalid_tool_calls]


def answered_ids(messages: Sequence[Any], index: int) -> set[str]:
    """The ids of the calls that are answered after this place."""
    return {m.tool_call_id for m in messages[index + 1 :] if isinstance(m, ToolMessage)}


def position_of(call: ToolCall, message: AIMessage) -> int | None:
    """Where the call stands in the message. Middleware may have changed its id or its content."""

    def likeness(other: ToolCall) -> int:
        same = other["name"] == call["name"] and other["args"] == call["args"]
        return same + 2 * bool(call["id"] and other["id"] == call["id"])

    scores = [likeness(other) for other in message.tool_calls]
    return scores.index(max(scores)) if any(scores) else None


def repair_ids(message: AIMessage, index: int) -> bool:
    """Give each of the message's calls an id of its own, in place. True if any needed one."""
    given: dict[str, list[str]] = {}
    changed = False
    for position, call in enumerate(calls_of(message)):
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


def as_event(verdict: Verdict, call_id: str = "") -> dict[str, Any]:
    """A verdict as it appears in a message's artifact and on the custom stream."""
    # These reach front ends, and what a check saw may be another customer's.
    return {"type": _VERDICT, **verdict.to_dict(), "saw": {}, "tool_call_id": call_id}


def verdict_in(message: ToolMessage) -> Mapping[str, Any] | None:
    """The verdict of a message that the gate wrote in a tool's stead."""
    artifact = message.artifact
    return artifact if isinstance(artifact, Mapping) and artifact.get("type") == _VERDICT else None


def tool_message(answer: Reply | str, call: ToolCall, *, is_custom: bool) -> ToolMessage:
    """Write the gate's answer to a call. OpenAI wants another type of item for a custom tool."""
    text = answer if isinstance(answer, str) else f"{answer.text}\n\n{answer.note}".strip()
    content: Any = [{"type": "custom_tool_call_output", "output": text}] if is_custom else text
    message = ToolMessage(content, name=call["name"], tool_call_id=call["id"] or "", status="error")
    if isinstance(answer, str):
        return message
    if not answer.is_error:
        message.status = "success"
    elif answer.effect or answer.verdict.outcome != "admitted" or answer.verdict.reasons:
        message.artifact = as_event(answer.verdict, message.tool_call_id)
        if answer.effect:
            message.artifact["effect"] = {"id": answer.effect.id, "status": answer.effect.status}
    return message


def last_word(text: str) -> AIMessage:
    """The message with which the gate ends a run."""
    return AIMessage(text, response_metadata={"mnemo_stopped": "max_rejections"})

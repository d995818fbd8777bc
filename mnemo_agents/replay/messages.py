"""Reads the message logs of the common SDKs.

The values here are typed `Any` because they are JSON of an unknown shape.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay.recording import Conversation, RecordedCall, RecordedTurn

# The kinds of messages and of blocks, as `_normalized` spells them.
_MODEL = ("assistant", "ai", "model", "response")
_USER = ("user", "human", "request")
_OTHER = ("system", "developer", "chat", "remove", "reasoning", "websearchcall", "filesearchcall")
_TEXTS = ("text", "inputtext", "userprompt")
_CALLS = ("tooluse", "toolcall", "functioncall", "customtoolcall", "invalidtoolcall")
_RESULTS = (
    "tool",
    "function",
    "functioncalloutput",
    "customtoolcalloutput",
    "toolresult",
    "toolreturn",
    "retryprompt",
    "functionresponse",
)
# Tools that the provider runs itself, which no gate ever sees.
_PROVIDER_CALLS = ("servertooluse", "servertoolcall", "websearchcall", "filesearchcall")
_KNOWN_CALL_FIELDS = ("toolcalls", "invalidtoolcalls", "toolcallchunks", "functioncall")
_LIKE_A_CALL = re.compile("tooluse|invocation|calls?$|toolrequest|^actions?$")

# The names that the SDKs give to one field.
_MESSAGE_KEYS = ("messages", "traj", "contents")
_ID_KEYS = ("call_id", "tool_call_id", "toolCallId", "tool_use_id", "toolUseId")
_ARGUMENT_KEYS = ("arguments", "args", "input", "parameters")
_ENDING_KEYS = ("finish_reason", "stop_reason", "stopReason")


class _Block(NamedTuple):
    """One part of a message's content."""

    kind: str
    fields: dict[str, Any]


def read(values: Iterable[Any], path: Path) -> Iterator[Conversation]:
    """Yield each conversation in a file. Raise `Malformed` at one that cannot be read whole."""
    is_empty = True
    for number, messages in enumerate(_message_lists(values, path)):
        is_empty = False
        reader = _ConversationReader()
        for index, message in enumerate(messages):
            try:
                reader.read(message)
            except (Malformed, AttributeError, TypeError, KeyError) as error:
                problem = error if isinstance(error, Malformed) else "has a part of the wrong shape"
                raise Malformed(
                    f"{path}: message {index} of conversation {number} {problem}. Convert it to "
                    "OpenAI's or LangChain's message format."
                ) from None
        yield reader.turns
    if is_empty:
        raise Malformed(f"{path} holds no conversation. Check the path.")


def _message_lists(values: Iterable[Any], path: Path) -> Iterator[list[Any]]:
    """Group a file's top-level values into one list of messages for each conversation."""
    # Messages that stand one to a line are together one conversation.
    loose_messages: list[Any] = []
    for value in values:
        if isinstance(value, dict) and isinstance(value.get("conversations"), list):
            value = value["conversations"]
        if _is_message(value):
            loose_messages.append(value)
            continue
        if loose_messages:
            yield loose_messages
            loose_messages = []
        holds_several = isinstance(value, list) and value and not _is_message(value[0])
        items = value if holds_several else [value]
        for item in items:
            messages = item if isinstance(item, list) else _messages_in(item)
            if messages is None:
                raise Malformed(
                    f"{path} holds something that is not a conversation. Each must be a list of "
                    "messages, or an object with that list under 'messages' or 'traj'."
                )
            yield messages
    if loose_messages:
        yield loose_messages


def _messages_in(item: object) -> list[Any] | None:
    """Return the list of messages that an object holds, if it holds one."""
    if isinstance(item, dict):
        for key in _MESSAGE_KEYS:
            messages = item.get(key)
            if isinstance(messages, list):
                return messages
    return None


def _is_message(value: object) -> bool:
    if not isinstance(value, dict) or _messages_in(value) is not None:
        return False
    return any(key in value for key in ("role", "type", "kind", "lc"))


class _ConversationReader:
    """Builds the turns of one conversation, a message at a time."""

    def __init__(self) -> None:
        self.turns: Conversation = []
        self._said: list[str] = []
        self._last_kind = ""

    def read(self, message: object) -> None:
        """Take in the next message: its calls, its results, and what the user says in it."""
        kind, fields = _unwrap(message)
        content = fields.get("content", fields.get("parts"))
        blocks = _blocks_in(content)
        self._read_calls(kind, fields, blocks)

        results = [block.fields for block in blocks if block.kind in _RESULTS]
        if not results and kind in _RESULTS:
            results = [fields]
        for result in results:
            self._read_result(result)

        # LangChain marks what it wrote in the user's role itself, such as a summary.
        if kind in _USER and "lc_source" not in (fields.get("additional_kwargs") or ()):
            self._read_speech(content, blocks)
        _refuse_unread_calls(fields, blocks)
        self._last_kind = kind

    def _read_calls(self, kind: str, fields: dict[str, Any], blocks: list[_Block]) -> None:
        calls = _calls_in(fields, blocks)
        if kind in _CALLS:
            # The Responses API has an item for each call, and those in a row are one turn.
            if self._last_kind not in _CALLS:
                self._begin_turn({})
            self.turns[-1].calls.append(_parse_call(fields))
        elif kind in _MODEL and calls:
            endings = {key: fields[key] for key in _ENDING_KEYS if key in fields}
            self._begin_turn({**(fields.get("response_metadata") or {}), **endings})
            self.turns[-1].calls.extend(_parse_call(call) for call in calls)
        elif calls:
            raise Malformed(f"has a tool call, and the role {kind!r:.40}")
        elif kind not in (*_MODEL, *_RESULTS, *_USER, *_OTHER):
            raise Malformed(f"has the unknown role {kind!r:.40}")

    def _begin_turn(self, metadata: dict[str, Any]) -> None:
        self.turns.append(RecordedTurn([], metadata, self._said))
        self._said = []

    def _read_speech(self, content: object, blocks: list[_Block]) -> None:
        if isinstance(content, str):
            self._said.append(content)
        for block in blocks:
            text = block.fields.get("text", block.fields.get("content"))
            if block.kind in _TEXTS and isinstance(text, str):
                self._said.append(text)

    def _read_result(self, result: Mapping[str, Any]) -> None:
        """Give a tool's result to the call that it answers."""
        content = _first(result, "content", "output", "result", "response")
        # A kind such as `error-text` or `retry-prompt` says as much as a flag does.
        marks = [result.get("status"), result.get("part_kind")]
        if isinstance(content, dict) and content.keys() == {"type", "value"}:
            marks.append(str(content["type"]).partition("-")[0])
            content = content["value"]
        call = self._open_call(_first(result, *_ID_KEYS), result.get("name"))
        call.result = _result_text(content)
        call.is_error = (
            result.get("is_error") is True or "error" in marks or "retry-prompt" in marks
        )

    def _open_call(self, call_id: object, tool: object) -> RecordedCall:
        """Find the unanswered call that a result names, by its id or else by its tool.

        Ids repeat, so it is the first such call in the latest turn that has one.
        """
        for turn in reversed(self.turns):
            for call in turn.calls:
                matches = call.id == call_id if call_id else tool in (None, call.tool)
                if matches and call.result is None:
                    return call
        raise Malformed(f"is the result of {call_id or tool!r:.60}, and no open call is that")


def _normalized(name: object) -> str:
    """Return one spelling for `tool_use`, `toolUse` and `tool-use`."""
    return re.sub("[ _-]", "", str(name)).lower()


def _first(fields: Mapping[str, Any], *keys: str) -> Any:
    """Return the value of the first of `keys` that has one, or None."""
    for key in keys:
        if fields.get(key) is not None:
            return fields[key]
    return None


def _unwrap(message: object) -> tuple[str, dict[str, Any]]:
    """Return a message's kind and its fields, out of any wrapper that LangChain saved it in."""
    if not isinstance(message, dict):
        raise Malformed("is not an object")
    if "lc" in message:
        class_name = message["id"][-1]
        return class_name.removesuffix("Chunk").removesuffix("Message").lower(), message["kwargs"]
    kind = _normalized(_first(message, "role", "type", "kind")).removesuffix("messagechunk")
    if isinstance(message.get("data"), dict):
        return kind, message["data"]
    return kind, message


def _blocks_in(content: object) -> list[_Block]:
    parts = content if isinstance(content, list) else [content]
    return [_parse_block(part) for part in parts if isinstance(part, dict)]


def _parse_block(part: dict[str, Any]) -> _Block:
    """Read a block, which either has its fields under its kind or names its kind in a field."""
    for key, inner in part.items():
        if _normalized(key) in (*_CALLS, *_RESULTS) and isinstance(inner, dict):
            return _Block(_normalized(key), inner)
    return _Block(_normalized(_first(part, "type", "part_kind") or "text"), part)


def _calls_in(fields: Mapping[str, Any], blocks: list[_Block]) -> list[Any]:
    """Return a message's tool calls.

    LangChain keeps a provider's own copy of each call as well, so only the first form counts.
    """
    provider_fields = fields.get("additional_kwargs") or {}
    valid = _first(fields, "tool_calls", "toolCalls") or ()
    invalid = fields.get("invalid_tool_calls") or ()
    legacy_call = fields.get("function_call") or provider_fields.get("function_call")
    forms = (
        [*valid, *invalid],
        [block.fields for block in blocks if block.kind in _CALLS],
        provider_fields.get("tool_calls"),
    )
    for calls in forms:
        if calls:
            return list(calls)
    return [legacy_call] if legacy_call else []


def _refuse_unread_calls(fields: Mapping[str, Any], blocks: list[_Block]) -> None:
    """Refuse what looks like a call in an unknown form. To skip it would make a run look clean."""
    names = []
    for key, value in fields.items():
        if isinstance(value, dict | list) and value:
            names.append(_normalized(key))
    for block in blocks:
        if block.kind in (*_CALLS, *_RESULTS, *_PROVIDER_CALLS):
            continue
        has_arguments = any(key in block.fields for key in _ARGUMENT_KEYS)
        names.append(f"{block.kind} call" if has_arguments else block.kind)
        for key, value in block.fields.items():
            if isinstance(value, dict) and value:
                names.append(_normalized(key))
    for name in names:
        if _LIKE_A_CALL.search(name) and name not in _KNOWN_CALL_FIELDS:
            raise Malformed(
                f"has what looks like a tool call ({name!r:.40}), in a form that is not known"
            )


def _parse_call(call: Mapping[str, Any]) -> RecordedCall:
    function = _first(call, "function", "custom") or call
    name = _first(function, "name", "toolName", "tool_name")
    # One of LangChain's invalid calls has text for its arguments, and may have no name.
    if not isinstance(name, str) and not isinstance(function.get("args"), str):
        raise Malformed("has a tool call with no name")
    arguments = _first(function, *_ARGUMENT_KEYS)
    if _normalized(call.get("type")) in ("custom", "customtoolcall"):
        # A custom tool takes free text, which LangChain passes under this name.
        arguments = {"__arg1": arguments}
    return RecordedCall(
        _first(call, *_ID_KEYS, "id"), name or "unnamed", _parse_arguments(arguments)
    )


def _parse_arguments(arguments: object) -> Mapping[str, Any] | str:
    """Return a call's arguments as an object, or as text if they are not one."""
    if arguments is None:
        return {}
    if isinstance(arguments, dict):
        return arguments
    if not isinstance(arguments, str):
        return json.dumps(arguments)
    if not arguments.strip():
        return {}
    try:
        parsed = json.loads(arguments)
    except (ValueError, RecursionError):
        return arguments
    return parsed if isinstance(parsed, dict) else arguments


def _result_text(content: object) -> str:
    """Return the text that a tool gave, out of the blocks that an SDK wrapped it in."""
    if content is None:
        return ""
    if isinstance(content, str):
        return content
    if isinstance(content, list) and content:
        if all(_is_text_block(block) for block in content):
            return "".join(block["text"] for block in content)
        first = content[0]
        if len(content) == 1 and isinstance(first, dict) and first.keys() == {"json"}:
            content = first["json"]
    # Gemini wants an object, so plain results are wrapped in one.
    if isinstance(content, dict) and list(content) in (["result"], ["output"]):
        return _result_text(*content.values())
    return json.dumps(content, ensure_ascii=False)


def _is_text_block(block: object) -> bool:
    if not isinstance(block, dict):
        return False
    return block.keys() == {"text"} or block.get("type") in ("text", "input_text")

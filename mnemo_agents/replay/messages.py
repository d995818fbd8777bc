"""Reads the message logs of the common SDKs.

The values here are typed `Any` because they are JSON of an unknown shape.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay.recording import (
    Conversation,
    Origin,
    RecordedCall,
    RecordedTurn,
    as_object,
    first,
    id_text,
    origin_in,
)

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
    "toolcallresponse",
)
_KINDS = (*_MODEL, *_USER, *_OTHER, *_CALLS, *_RESULTS)
# Tools that the provider runs itself, which no gate ever sees.
_PROVIDER_CALLS = ("servertooluse", "servertoolcall", "websearchcall", "filesearchcall")
_KNOWN_CALL_FIELDS = ("toolcalls", "invalidtoolcalls", "toolcallchunks", "functioncall")
_LIKE_A_CALL = re.compile("tooluse|invocation|calls?$|toolrequest|^actions?$")

# The names that the SDKs give to one field.
_MESSAGE_KEYS = ("messages", "traj", "contents", "items")
_ID_KEYS = ("call_id", "tool_call_id", "toolCallId", "tool_use_id", "toolUseId")
_ARGUMENT_KEYS = ("arguments", "args", "input", "parameters")
_ENDING_KEYS = ("finish_reason", "stop_reason", "stopReason")

# Hermes and Qwen write calls and results into the text.
_TAGGED_CALL = re.compile(r"<tool_call>\s*((?:\{|<function).*?)(?:</tool_call>|\Z)", re.DOTALL)
_TAGGED_RESULT = re.compile(r"<tool_response>(.*?)</tool_response>", re.DOTALL)


class _Block(NamedTuple):
    """One part of a message's content."""

    kind: str
    fields: dict[str, Any]


class Result(NamedTuple):
    """What a tool gave, with whatever names the call that it answers."""

    call_id: str | None
    tool: str | None
    text: str
    is_error: bool


@dataclass(slots=True)
class Message:
    """What one message holds, whichever SDK wrote it."""

    kind: str
    id: str | None
    calls: list[RecordedCall]
    results: list[Result]
    # The user's own words.
    said: list[str]
    # Its response metadata, which says how it ended.
    metadata: dict[str, Any]

    @property
    def is_lone_call(self) -> bool:
        """Whether it is a call by itself, as in the Responses API. Those in a row are one turn."""
        return self.kind in _CALLS


# Logs of messages


def read(values: Iterable[Any]) -> Iterator[Conversation]:
    """Yield each conversation among a file's top-level values."""
    for number, (messages, origin) in enumerate(_message_lists(values)):
        yield read_conversation(number, messages, origin)


def read_conversation(number: int, messages: Iterable[Any], origin: Origin) -> Conversation:
    """Build the turns of one conversation. Raise `Malformed` unless it can be read whole."""
    reader = _ConversationReader(origin)
    for index, message in enumerate(messages):
        try:
            reader.read(message)
        except (Malformed, AttributeError, TypeError, KeyError) as error:
            problem = error if isinstance(error, Malformed) else "has a part of the wrong shape"
            raise Malformed(
                f"holds a log in which message {index} of conversation {number} {problem}"
            ) from None
    return reader.turns


def _message_lists(values: Iterable[Any]) -> Iterator[tuple[list[Any], Origin]]:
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
            yield loose_messages, Origin()
            loose_messages = []
        holds_several = isinstance(value, list) and value and not _is_message(value[0])
        items = value if holds_several else [value]
        for item in items:
            if isinstance(item, list):
                yield item, Origin()
            elif (messages := _messages_in(item)) is not None:
                fields = {**as_object(item.get("metadata")), **item}
                yield messages, origin_in(fields).completed_by(_time_of(item))
            else:
                raise Malformed("holds something that is not a conversation or a trace")
    if loose_messages:
        yield loose_messages, Origin()


def _time_of(fields: Mapping[str, Any]) -> Origin:
    try:
        return origin_in({}, first(fields, "timestamp", "created_at"))
    except Malformed:
        # No SDK defines these fields, so a log may use them for something else.
        return Origin()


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

    def __init__(self, origin: Origin) -> None:
        self.turns: Conversation = []
        self._origin = origin
        self._said: list[str] = []
        self._follows_lone_call = False

    def read(self, value: Any) -> None:
        """Take in the next message: its calls, its results, and what the user says in it."""
        message = parse_message(value)
        if message.kind not in _KINDS:
            raise Malformed(f"has the unknown role {message.kind!r:.40}")
        self._origin = _time_of(value).completed_by(self._origin)
        if message.is_lone_call and self._follows_lone_call:
            self.turns[-1].calls.extend(message.calls)
        elif message.calls:
            self.turns.append(
                RecordedTurn(message.calls, message.metadata, self._said, self._origin)
            )
            self._said = []
        for result in message.results:
            call = self._open_call(result.call_id, result.tool)
            call.result = result.text
            call.is_error = result.is_error
        self._said.extend(message.said)
        self._follows_lone_call = message.is_lone_call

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


# One message


def is_known_message(value: Mapping[str, Any]) -> bool:
    """Whether an object that was found among other data is a message of a known kind."""
    if "lc" in value:
        path = value.get("id")
        return isinstance(path, list) and str(path[-1]).endswith(("Message", "MessageChunk"))
    kind, fields = _unwrap(value)
    if kind == "toolcall" and "args" in fields:
        # LangGraph sends its tool node a copy of a message's call.
        return False
    if kind in _CALLS:
        return any(key in fields for key in (*_ARGUMENT_KEYS, "function"))
    bodies = ("content", "parts", "tool_calls", "toolCalls", "function_call", *_ID_KEYS)
    return kind in _KINDS and any(key in fields for key in bodies)


def parse_message(value: object, *, refuse_unknown: bool = True) -> Message:
    """Read one message. `refuse_unknown` refuses what looks like a call in an unknown form."""
    kind, fields = _unwrap(value)
    content = first(fields, "content", "parts")
    blocks = _blocks_in(content)
    texts = _texts_in(content, blocks)

    calls = [fields] if kind in _CALLS else _calls_in(fields, blocks)
    if not calls and kind in _MODEL:
        calls = [as_object(call.strip()) for call in _TAGGED_CALL.findall("".join(texts))]
    if calls and kind not in (*_MODEL, *_CALLS):
        raise Malformed(f"has a tool call, and the role {kind!r:.40}")

    results = [block.fields for block in blocks if block.kind in _RESULTS]
    if not results and kind in _RESULTS:
        results = [fields]
    if kind in _USER and "".join(texts).lstrip().startswith("<tool_response>"):
        results += [{"content": text.strip()} for text in _TAGGED_RESULT.findall("".join(texts))]
        texts = []

    # LangChain marks what it wrote in the user's role itself, such as a summary.
    is_the_users = kind in _USER and "lc_source" not in (fields.get("additional_kwargs") or ())
    if refuse_unknown and kind not in _RESULTS:
        _refuse_unread_calls(fields, blocks)
    endings = {key: fields[key] for key in _ENDING_KEYS if key in fields}
    return Message(
        kind=kind,
        id=id_text(fields.get("id")),
        calls=[_parse_call(call) for call in calls],
        results=[_parse_result(result) for result in results],
        said=texts if is_the_users else [],
        metadata={**(fields.get("response_metadata") or {}), **endings},
    )


def _texts_in(content: object, blocks: list[_Block]) -> list[str]:
    if isinstance(content, str):
        return [content]
    texts = []
    for block in blocks:
        text = first(block.fields, "text", "content")
        if block.kind in _TEXTS and isinstance(text, str):
            texts.append(text)
    return texts


def _parse_result(result: Mapping[str, Any]) -> Result:
    content = first(result, "content", "output", "result", "response")
    # A kind such as `error-text` or `retry-prompt` says as much as a flag does.
    marks = [result.get("status"), result.get("part_kind")]
    if isinstance(content, dict) and content.keys() == {"type", "value"}:
        marks.append(str(content["type"]).partition("-")[0])
        content = content["value"]
    is_flagged = any(result.get(flag) for flag in ("is_error", "isError", "error"))
    call_id = first(result, *_ID_KEYS)
    # Elsewhere, a result's `id` is the message's own.
    if _normalized(result.get("type")) == "toolcallresponse" or "event.name" in result:
        call_id = call_id or result.get("id")
    is_error = is_flagged or "error" in marks or "retry-prompt" in marks
    return Result(id_text(call_id), result.get("name"), result_text(content), is_error)


def _normalized(name: object) -> str:
    """Return one spelling for `tool_use`, `toolUse` and `tool-use`."""
    return re.sub("[ _-]", "", str(name)).lower()


def _unwrap(message: object) -> tuple[str, dict[str, Any]]:
    """Return a message's kind and its fields, out of any wrapper that LangChain saved it in."""
    if not isinstance(message, dict):
        raise Malformed("is not an object")
    if "lc" in message:
        class_name = message["id"][-1]
        return class_name.removesuffix("Chunk").removesuffix("Message").lower(), message["kwargs"]
    kind = _normalized(first(message, "role", "type", "kind")).removesuffix("messagechunk")
    if isinstance(message.get("data"), dict):
        return kind, message["data"]
    if isinstance(message.get("message"), dict):
        # Its calls would be passed over if it were taken for a message with no content.
        return _unwrap({"role": kind, **message["message"]})
    return kind, message


def _blocks_in(content: object) -> list[_Block]:
    parts = content if isinstance(content, list) else [content]
    return [_parse_block(part) for part in parts if isinstance(part, dict)]


def _parse_block(part: dict[str, Any]) -> _Block:
    """Read a block, which either has its fields under its kind or names its kind in a field."""
    for key, inner in part.items():
        if _normalized(key) in (*_CALLS, *_RESULTS) and isinstance(inner, dict):
            return _Block(_normalized(key), inner)
    return _Block(_normalized(first(part, "type", "part_kind") or "text"), part)


def _calls_in(fields: Mapping[str, Any], blocks: list[_Block]) -> list[Any]:
    """Return a message's tool calls.

    LangChain keeps a provider's own copy of each call as well, so only the first form counts.
    """
    provider_fields = fields.get("additional_kwargs") or {}
    valid = first(fields, "tool_calls", "toolCalls") or ()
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
    # Some training sets keep the whole call as JSON text under `value`.
    function = first(call, "function", "custom") or as_object(call.get("value")) or call
    name = first(function, "name", "toolName", "tool_name")
    # One of LangChain's invalid calls has text for its arguments, and may have no name.
    if not isinstance(name, str) and not isinstance(function.get("args"), str):
        raise Malformed("has a tool call with no name")
    arguments = first(function, *_ARGUMENT_KEYS)
    if _normalized(call.get("type")) in ("custom", "customtoolcall"):
        # A custom tool takes free text, which LangChain passes under this name.
        arguments = {"__arg1": arguments}
    return RecordedCall(
        id_text(first(call, *_ID_KEYS, "id")), name or "unnamed", parse_arguments(arguments)
    )


def parse_arguments(arguments: object) -> Mapping[str, Any] | str:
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


def result_text(content: object) -> str:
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
        return result_text(*content.values())
    return json.dumps(content, ensure_ascii=False, default=str)


def _is_text_block(block: object) -> bool:
    if not isinstance(block, dict):
        return False
    return block.keys() == {"text"} or block.get("type") in ("text", "input_text")

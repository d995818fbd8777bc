"""Finds the tool calls and their results in the message logs of the common SDKs."""

import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

from mnemo_agents.model.errors import Malformed

# Of one line of JSON Lines, or of a whole JSON file.
MAX_CHARACTERS = 256 * 1024 * 1024

_SPACE = re.compile(r"[\s\ufeff\x1a]*")


def json_values(path: Path) -> Iterator[Any]:
    """The file's top-level values. JSON Lines is read a line at a time, so memory stays flat."""
    try:
        with path.open("rb") as raw:
            encoding = json.detect_encoding(raw.peek(4)[:4])
            yield from _values(io.TextIOWrapper(raw, encoding), path)
    except OSError as error:
        raise Malformed(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise Malformed(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None


def _values(file: TextIO, path: Path) -> Iterator[Any]:
    number, by_line = 0, False
    while line := file.readline(MAX_CHARACTERS + 1):
        number += 1
        try:
            values = list(_parse(line, path, number))
        except Malformed:
            if by_line or len(line) > MAX_CHARACTERS:
                raise
            # The first value does not end with its line, so this is one JSON document.
            yield from _parse(line + file.read(MAX_CHARACTERS), path, number)
            return
        by_line = by_line or bool(values)
        yield from values


def _parse(text: str, path: Path, first_line: int) -> Iterator[Any]:
    if len(text) > MAX_CHARACTERS:
        raise Malformed(
            f"{path}, line {first_line}: one JSON value is past the limit of "
            f"{MAX_CHARACTERS >> 20} MiB. Save it as JSON Lines, with one conversation a line."
        )
    decoder, end = json.JSONDecoder(), 0
    while (start := _after_space(text, end)) < len(text):
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            line = first_line + min(error.lineno - 1, text.rstrip().count("\n"))
            problem = f"{path}, line {line}, is not valid JSON: {error.msg}. Mend or remove it."
            raise Malformed(problem) from None
        except (RecursionError, ValueError):
            problem = "is nested too deeply, or has a number that is too long"
            raise Malformed(f"{path}, line {first_line}, {problem}. Mend or remove it.") from None
        yield value


def _after_space(text: str, start: int) -> int:
    space = _SPACE.match(text, start)
    return space.end() if space else start


_MESSAGE_KEYS = ("messages", "traj", "contents")
# The kinds of messages and of blocks, as `_word` spells them.
_MODEL = ("assistant", "ai", "model", "response")
_USER = ("user", "human", "request")
_OTHER = ("system", "developer", "chat", "remove", "reasoning", "websearchcall", "filesearchcall")
_TEXTS = ("text", "inputtext", "userprompt")
_CALLS = ("tooluse", "toolcall", "functioncall", "customtoolcall", "invalidtoolcall")
_RESULTS = (
    *("tool", "function", "functioncalloutput", "customtoolcalloutput"),
    *("toolresult", "toolreturn", "retryprompt", "functionresponse"),
)
# Tools that the provider runs itself, which no gate ever sees.
_PROVIDERS_OWN = ("servertooluse", "servertoolcall", "websearchcall", "filesearchcall")
_READ_FIELDS = ("toolcalls", "invalidtoolcalls", "toolcallchunks", "functioncall")
_LIKE_A_CALL = re.compile("tooluse|invocation|calls?$|toolrequest|^actions?$")

_ID_KEYS = ("call_id", "tool_call_id", "toolCallId", "tool_use_id", "toolUseId")
_ARGUMENT_KEYS = ("arguments", "args", "input", "parameters")
_ENDING_KEYS = ("finish_reason", "stop_reason", "stopReason")

_Block = tuple[str, dict[str, Any]]


@dataclass(slots=True)
class RecordedCall:
    id: str | None
    tool: str
    # Text, where it was not a JSON object.
    arguments: Mapping[str, Any] | str
    result: str | None = None
    is_error: bool = False


@dataclass(slots=True)
class RecordedTurn:
    calls: list[RecordedCall]
    metadata: dict[str, Any] = field(default_factory=dict)
    # What the user said since the turn before.
    said: list[str] = field(default_factory=list)


Conversation = list[RecordedTurn]


def conversations(path: Path) -> Iterator[Conversation]:
    number = -1
    for number, messages in enumerate(_message_lists(json_values(path), path)):
        reader = _Reader()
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
    if number < 0:
        raise Malformed(f"{path} holds no conversation. Check the path.")


def _message_lists(values: Iterable[Any], path: Path) -> Iterator[list[Any]]:
    loose: list[Any] = []
    for value in values:
        if isinstance(value, dict) and isinstance(value.get("conversations"), list):
            value = value["conversations"]
        if _is_message(value):
            # One message a line: together they are one conversation.
            loose.append(value)
            continue
        if loose:
            yield loose
            loose = []
        bare = isinstance(value, list) and (not value or _is_message(value[0]))
        for item in value if isinstance(value, list) and not bare else [value]:
            messages = item if isinstance(item, list) else _messages_of(item)
            if messages is None:
                raise Malformed(
                    f"{path} holds something that is not a conversation. Each must be a list of "
                    "messages, or an object with that list under 'messages' or 'traj'."
                )
            yield messages
    if loose:
        yield loose


def _messages_of(item: object) -> list[Any] | None:
    found = (item.get(key) for key in _MESSAGE_KEYS) if isinstance(item, dict) else ()
    return next((messages for messages in found if isinstance(messages, list)), None)


def _is_message(value: object) -> bool:
    marks = {"role", "type", "kind", "lc"}
    return isinstance(value, dict) and _messages_of(value) is None and bool(marks & value.keys())


class _Reader:
    def __init__(self) -> None:
        self.turns: Conversation = []
        self._said: list[str] = []
        self._last_kind = ""

    def read(self, message: object) -> None:
        kind, fields = _unwrapped(message)
        content = fields.get("content", fields.get("parts"))
        blocks = [_block(given) for given in _listed(content) if isinstance(given, dict)]
        calls = _calls_in(fields, blocks)
        if kind in _CALLS:
            # The Responses API has an item for each call, and those in a row are one turn.
            if self._last_kind not in _CALLS:
                self._begin_turn({})
            self.turns[-1].calls.append(_call(fields))
        elif kind in _MODEL and calls:
            endings = {key: fields[key] for key in _ENDING_KEYS if key in fields}
            self._begin_turn({**(fields.get("response_metadata") or {}), **endings})
            self.turns[-1].calls += map(_call, calls)
        elif calls:
            raise Malformed(f"has a tool call, and the role {kind!r:.40}")
        elif kind not in (*_MODEL, *_RESULTS, *_USER, *_OTHER):
            raise Malformed(f"has the unknown role {kind!r:.40}")
        results = [fields for name, fields in blocks if name in _RESULTS]
        for result in results or ([fields] if kind in _RESULTS else ()):
            self._answer(result)
        if kind in _USER and "lc_source" not in (fields.get("additional_kwargs") or ()):
            texts = (b.get("text", b.get("content")) for name, b in blocks if name in _TEXTS)
            self._said += (text for text in (content, *texts) if isinstance(text, str))
        _refuse_unread_calls(fields, blocks)
        self._last_kind = kind

    def _begin_turn(self, metadata: dict[str, Any]) -> None:
        self.turns.append(RecordedTurn([], metadata, self._said))
        self._said = []

    def _answer(self, result: Mapping[str, Any]) -> None:
        call_id, name = _first(result, *_ID_KEYS), result.get("name")
        content = _first(result, "content", "output", "result", "response")
        # A kind such as `error-text` or `retry-prompt` says as much as a flag does.
        marks = [result.get("status"), result.get("part_kind")]
        if isinstance(content, dict) and content.keys() == {"type", "value"}:
            marks.append(str(content["type"]).partition("-")[0])
            content = content["value"]
        failed = result.get("is_error") is True or "error" in marks or "retry-prompt" in marks
        # Ids repeat, so a result belongs to the first open call with its id in the latest turn.
        for turn in reversed(self.turns):
            for call in turn.calls:
                is_its = call.id == call_id if call_id else name in (None, call.tool)
                if call.result is None and is_its:
                    call.result, call.is_error = _text(content), failed
                    return
        raise Malformed(f"is the result of {call_id or name!r:.60}, and no open call is that")


def _word(name: object) -> str:
    """SDKs spell one word in several ways: `tool_use`, `toolUse`, `tool-use`."""
    return re.sub("[ _-]", "", str(name)).lower()


def _unwrapped(message: object) -> tuple[str, dict[str, Any]]:
    if not isinstance(message, dict):
        raise Malformed("is not an object")
    if "lc" in message:
        name = message["id"][-1].removesuffix("Chunk").removesuffix("Message")
        return name.lower(), message["kwargs"]
    kind = _word(_first(message, "role", "type", "kind")).removesuffix("messagechunk")
    return kind, message["data"] if isinstance(message.get("data"), dict) else message


def _block(given: dict[str, Any]) -> _Block:
    """A block names its kind in a field, or has its fields under its kind."""
    for key, inner in given.items():
        if _word(key) in (*_CALLS, *_RESULTS) and isinstance(inner, dict):
            return _word(key), inner
    return _word(_first(given, "type", "part_kind") or "text"), given


def _calls_in(fields: Mapping[str, Any], blocks: list[_Block]) -> list[Any]:
    # LangChain keeps a provider's own copy of each call as well. The first form found counts.
    more = fields.get("additional_kwargs") or {}
    forms = (
        [
            *(_first(fields, "tool_calls", "toolCalls") or ()),
            *(fields.get("invalid_tool_calls") or ()),
        ],
        [block for name, block in blocks if name in _CALLS],
        more.get("tool_calls"),
        [call for call in (fields.get("function_call"), more.get("function_call")) if call][:1],
    )
    return next((list(calls) for calls in forms if calls), [])


def _refuse_unread_calls(fields: Mapping[str, Any], blocks: list[_Block]) -> None:
    """A call that is passed over would make the run look clean."""
    names = [
        _word(key) for key, value in fields.items() if isinstance(value, dict | list) and value
    ]
    for name, block in blocks:
        if name not in (*_CALLS, *_RESULTS, *_PROVIDERS_OWN):
            has_arguments = not block.keys().isdisjoint(_ARGUMENT_KEYS)
            inner = [
                _word(key) for key, value in block.items() if isinstance(value, dict) and value
            ]
            names += [f"{name} call" if has_arguments else name, *inner]
    for name in names:
        if _LIKE_A_CALL.search(name) and name not in _READ_FIELDS:
            raise Malformed(
                f"has what looks like a tool call ({name!r:.40}), in a form that is not known"
            )


def _first(fields: Mapping[str, Any], *keys: str) -> Any:
    return next((fields[key] for key in keys if fields.get(key) is not None), None)


def _call(given: Mapping[str, Any]) -> RecordedCall:
    inner = _first(given, "function", "custom") or given
    name = _first(inner, "name", "toolName", "tool_name")
    if not isinstance(name, str) and not isinstance(inner.get("args"), str):
        raise Malformed("has a tool call with no name")
    arguments = _first(inner, *_ARGUMENT_KEYS)
    if _word(given.get("type")) in ("custom", "customtoolcall"):
        arguments = {"__arg1": arguments}
    elif isinstance(arguments, str) and arguments.strip():
        try:
            parsed = json.loads(arguments)
        except (ValueError, RecursionError):
            parsed = None
        arguments = parsed if isinstance(parsed, dict) else arguments
    elif not isinstance(arguments, dict):
        arguments = {} if arguments is None or isinstance(arguments, str) else json.dumps(arguments)
    return RecordedCall(_first(given, *_ID_KEYS, "id"), name or "unnamed", arguments)


def _listed(content: object) -> list[Any]:
    return content if isinstance(content, list) else [content] * isinstance(content, dict)


def _text(content: object) -> str:
    if content is None or isinstance(content, str):
        return content or ""
    blocks = content if isinstance(content, list) else []
    if blocks and all(isinstance(block, dict) for block in blocks):
        if all(b.keys() == {"text"} or b.get("type") in ("text", "input_text") for b in blocks):
            return "".join(block["text"] for block in blocks)
        content = blocks[0]["json"] if [list(b) for b in blocks] == [["json"]] else content
    # Gemini wants an object, so plain results are wrapped in one.
    if isinstance(content, dict) and list(content) in (["result"], ["output"]):
        return _text(*content.values())
    return json.dumps(content, ensure_ascii=False)

"""Finds the tool calls and their results in OpenAI's, Anthropic's and LangChain's message logs."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay.files import json_values

_MESSAGE_KEYS = ("messages", "traj")
_MODEL = ("assistant", "ai", "model")
_RESULT = ("tool", "function", "function_call_output")
_OTHER = ("user", "human", "system", "developer", "chat", "remove", "reasoning")
_ENDING_KEYS = ("finish_reason", "stop_reason")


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
                    f"{path}: message {index} of conversation {number} {problem}. Use OpenAI's, "
                    "Anthropic's or LangChain's message format."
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
    marks = {"role", "type", "lc"}
    return isinstance(value, dict) and _messages_of(value) is None and bool(marks & value.keys())


class _Reader:
    def __init__(self) -> None:
        self.turns: Conversation = []
        self._last_kind = ""

    def read(self, message: object) -> None:
        kind, fields = _unwrapped(message)
        blocks = [b for b in _listed(fields.get("content")) if isinstance(b, dict)]
        if kind == "function_call":
            call = _call({**fields, "id": fields.get("call_id")})
            if self._last_kind != kind:
                self.turns.append(RecordedTurn([]))
            self.turns[-1].calls.append(call)
        elif kind in _MODEL:
            if calls := [_call(given) for given in _calls_in(fields, blocks)]:
                endings = {key: fields[key] for key in _ENDING_KEYS if key in fields}
                metadata = {**(fields.get("response_metadata") or {}), **endings}
                self.turns.append(RecordedTurn(calls, metadata))
        elif kind in _RESULT:
            call_id = fields.get("tool_call_id", fields.get("call_id"))
            content = fields.get("content", fields.get("output"))
            self._answer(call_id, content, is_error=fields.get("status") == "error")
        elif kind in _OTHER:
            for block in (block for block in blocks if block.get("type") == "tool_result"):
                failed = block.get("is_error") is True
                self._answer(block.get("tool_use_id"), block.get("content"), is_error=failed)
        else:
            raise Malformed(f"has the unknown role {kind!r:.40}")
        self._last_kind = kind

    def _answer(self, call_id: object, content: object, *, is_error: bool) -> None:
        # Ids repeat, so a result belongs to the first open call with its id in the latest turn.
        for turn in reversed(self.turns):
            for call in turn.calls:
                if call.result is None and (not call_id or call.id == call_id):
                    call.result, call.is_error = _text(content), is_error
                    return
        raise Malformed(f"is the result of {call_id!r:.60}, and no open call has that id")


def _unwrapped(message: object) -> tuple[str, dict[str, Any]]:
    if not isinstance(message, dict):
        raise Malformed("is not an object")
    if "lc" in message:
        name = message["id"][-1].removesuffix("Chunk").removesuffix("Message")
        return name.lower(), message["kwargs"]
    kind = str(message.get("role") or message.get("type")).strip().removesuffix("MessageChunk")
    return kind.lower(), message["data"] if isinstance(message.get("data"), dict) else message


def _calls_in(fields: Mapping[str, Any], blocks: list[dict[str, Any]]) -> list[Any]:
    if "parts" in fields:
        raise Malformed("keeps its content under 'parts'")
    # LangChain keeps a provider's own copy of each call as well. The first form found counts.
    forms = (
        [*(fields.get("tool_calls") or ()), *(fields.get("invalid_tool_calls") or ())],
        [block for block in blocks if block.get("type") in ("tool_use", "tool_call")],
        (fields.get("additional_kwargs") or {}).get("tool_calls"),
        fields.get("function_call") and [fields["function_call"]],
    )
    return next((list(calls) for calls in forms if calls), [])


def _call(given: Mapping[str, Any]) -> RecordedCall:
    inner = given.get("function") or given
    if not isinstance(name := inner.get("name"), str) and not isinstance(inner.get("args"), str):
        raise Malformed("has a tool call with no name")
    arguments = next((inner[key] for key in ("arguments", "args", "input") if key in inner), None)
    if isinstance(arguments, str) and arguments.strip():
        try:
            parsed = json.loads(arguments)
        except (ValueError, RecursionError):
            parsed = None
        arguments = parsed if isinstance(parsed, dict) else arguments
    elif not isinstance(arguments, dict):
        arguments = {} if arguments is None or isinstance(arguments, str) else json.dumps(arguments)
    return RecordedCall(given.get("id"), name or "unnamed", arguments)


def _listed(content: object) -> list[Any]:
    return content if isinstance(content, list) else []


def _text(content: object) -> str:
    if content is None or isinstance(content, str):
        return content or ""
    blocks = _listed(content)
    if blocks and all(isinstance(block, dict) and block.get("type") == "text" for block in blocks):
        return "".join(block["text"] for block in blocks)
    return json.dumps(content, ensure_ascii=False)

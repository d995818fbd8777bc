"""Reads and writes MCP's messages, so that whatever JSON can say comes out as it went in.

The SDK's types are not used, since they refuse or change some of what real servers send.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

from mnemo_agents.model.data import MAX_INTEGER_BITS, Data
from mnemo_agents.model.names import new_id

# One JSON-RPC request, notification or response.
Message = dict[str, Any]
RequestId = str | int | float

PARSE_ERROR = -32700
INVALID_REQUEST = -32600
CONNECTION_CLOSED = -32000

META_PREFIX = "io.modelcontextprotocol/"

# What lies deeper is kept as text, since Python's parser and `encode` both recurse.
_MAX_LEVELS = 100
_STRING_OR_BRACKET = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?|[\[\]{}]', re.DOTALL)


class Verbatim:
    """A JSON value that is passed on as text. The log cannot hold one."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Verbatim) and other.text == self.text

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


class HugeInteger(Verbatim):
    """An integer that is too long to convert."""


class DeepValue(Verbatim):
    """A list or an object that is nested too deeply to walk."""


class _WrittenFloat(float):
    """A number that keeps its digits, of which a float may hold too few."""

    text: str


class Lines:
    """Cuts a stream of bytes into lines of any length."""

    def __init__(self) -> None:
        self._unfinished = bytearray()

    def feed(self, chunk: bytes) -> list[bytes]:
        """Take the next bytes, and give the lines that they finish."""
        *lines, rest = chunk.split(b"\n")
        if lines:
            lines[0] = bytes(self._unfinished) + lines[0]
            self._unfinished.clear()
        self._unfinished += rest
        return lines


def decode(data: bytes) -> object:
    """Read one JSON value, or raise `ValueError`. A byte that is not UTF-8 becomes U+FFFD."""
    text = data.decode("utf-8-sig", errors="replace")
    if text.count("[") + text.count("{") <= _MAX_LEVELS:
        return json.loads(text, parse_int=_integer, parse_float=_float)
    mark = new_id()
    text, deep_values = _without_deep_values(text, mark)

    def restored(fields: dict[str, Any]) -> object:
        return deep_values[fields[mark]] if mark in fields else fields

    return json.loads(text, parse_int=_integer, parse_float=_float, object_hook=restored)


def _integer(text: str) -> int | HugeInteger:
    # A digit holds more than three bits, so all that the log can hold is converted.
    return int(text) if len(text) <= MAX_INTEGER_BITS // 3 else HugeInteger(text)


def _float(text: str) -> float:
    number = _WrittenFloat(text)
    number.text = text
    return number


def _without_deep_values(text: str, mark: str) -> tuple[str, list[DeepValue]]:
    """Put `{mark: index}` in place of each value that is too deep, once it is known to be JSON."""
    deep_values: list[DeepValue] = []
    # The text so far of the whole, and of the open value at each multiple of `_MAX_LEVELS`.
    layers: list[list[str]] = [[]]
    depth = copied = start = 0
    for token in _STRING_OR_BRACKET.finditer(text):
        if token[0] in "[{":
            if depth > 0 and depth % _MAX_LEVELS == 0:
                layers[-1].append(text[copied : token.start()])
                layers.append([])
                copied = token.start()
                if depth == _MAX_LEVELS:
                    start = copied
            depth += 1
        elif token[0] in "]}":
            depth -= 1
            if depth > 0 and depth % _MAX_LEVELS == 0:
                layer = "".join([*layers.pop(), text[copied : token.end()]])
                json.loads(layer, parse_int=_integer)
                copied = token.end()
                layers[-1].append(f'{{"{mark}":{len(deep_values)}}}')
                if depth == _MAX_LEVELS:
                    # A line break would make two messages of one.
                    deep_values.append(DeepValue(re.sub("[\r\n]", " ", text[start:copied])))
        if depth < 0:
            break
    if depth != 0:
        raise ValueError("Its brackets do not match.")
    return "".join([*layers[0], text[copied:]]), deep_values


def encode(value: object) -> bytes:
    """Write a value as JSON on one line. Half of a surrogate pair stays the escape that it was."""
    return _text_of(value).encode()


def _text_of(value: object) -> str:
    if isinstance(value, Verbatim | _WrittenFloat):
        return value.text
    if isinstance(value, Mapping):
        fields = [f"{json.dumps(str(key))}:{_text_of(item)}" for key, item in value.items()]
        return "{" + ",".join(fields) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_text_of, value)) + "]"
    return json.dumps(value)


def messages_in(data: bytes) -> list[Message]:
    """The messages in what a server has sent. Stray output before the JSON is passed over."""
    for candidate in (data, data[max(data.find(b'{"'), 0) :]):
        try:
            value = decode(candidate)
        except ValueError:
            continue
        batch = value if isinstance(value, list) else [value]
        return [one for one in batch if isinstance(one, dict) and _is_message(one)]
    return []


def _is_message(fields: Data) -> bool:
    if "method" in fields:
        return "jsonrpc" in fields
    return "id" in fields and ("result" in fields or "error" in fields)


def object_at(value: object, *path: str) -> Data:
    """The object under these keys, or an empty one if anything else is there."""
    for key in path:
        value = value.get(key) if isinstance(value, Mapping) else None
    return value if isinstance(value, Mapping) else {}


def id_in(fields: Data, key: str = "id") -> RequestId | None:
    """The request's id under this key, if there is a valid one."""
    found = fields.get(key)
    return found if isinstance(found, RequestId) and not isinstance(found, bool) else None


def revision_of(params: Data) -> str | None:
    """The revision that a request names. Before 2026-07-28, only the handshake named one."""
    revision = object_at(params, "_meta").get(f"{META_PREFIX}protocolVersion")
    return revision if isinstance(revision, str) else None


def failure(code: int, message: str) -> Message:
    """The part of a response that says that its request has failed."""
    return {"error": {"code": code, "message": message}}

"""A tool's whole output as data, so that a node that runs again can return it.

Reading it back imports nothing and runs no constructor of the user's: an object is rebuilt only
if its class is loaded already, and is otherwise a dict of its fields.
"""

import dataclasses
import math
import sys
from collections.abc import Mapping
from enum import Enum
from typing import Any

from langchain_core.messages import ToolMessage
from langgraph.types import Command, Send
from pydantic import BaseModel

from mnemo_agents.model.data import MAX_DEPTH, MAX_SIZE, SECRET, fields_of, freeze, printable
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.secrets import Redactor

_COLLECTIONS: dict[str, type] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_EXTRAS = ("additional_kwargs", "response_metadata")


def encode(parts: Mapping[str, object], redactor: Redactor) -> Any:
    """None if they are too large or too odd to keep."""
    try:
        encoder = _Encoder(redactor)
        return ["dict", *([name, encoder.walk(part, 0)] for name, part in parts.items())]
    except Exception:
        return None


def decode(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, *parts = value
    if kind == "float":
        return float(parts[0])
    if kind == "object":
        return _rebuilt(parts[0], parts[1], {name: decode(item) for name, item in parts[2]})
    if kind == "dict":
        return {decode(key): decode(item) for key, item in parts}
    items = [decode(part) for part in parts]
    return Send(*items) if kind == "send" else _COLLECTIONS[kind](items)


class _Encoder:
    """A scalar stands for itself, and anything else is a list that starts with its kind."""

    def __init__(self, redactor: Redactor) -> None:
        self._redactor = redactor
        self._left = MAX_SIZE

    def walk(self, value: object, depth: int) -> Any:
        self._left -= 8 + (len(value) if isinstance(value, str | bytes) else 0)
        if self._left < 0 or depth > MAX_DEPTH:
            raise Malformed("The output is past the limits.")
        if isinstance(value, ToolMessage):
            # An empty field comes back as its default.
            fields = {n: v for n, v in value if n not in _EXTRAS or v}
            return self._object(value, fields, depth)
        if isinstance(value, Enum):
            return self._object(value, {"value": value.value}, depth)
        if isinstance(value, str):
            return printable(self._redactor.data(value))
        if value is None:
            return None
        if isinstance(value, float) and not math.isfinite(value):
            return ["float", str(value)]
        if isinstance(value, Mapping):
            pairs = ([self.walk(k, depth), self._field(k, v, depth)] for k, v in value.items())
            return ["dict", *pairs]
        if isinstance(value, Send):
            return ["send", printable(value.node), self.walk(value.arg, depth + 1)]
        for kind, collection in _COLLECTIONS.items():
            if isinstance(value, collection):
                return [kind, *(self.walk(item, depth + 1) for item in value)]  # type: ignore[attr-defined]
        if (found := fields_of(value)) is not None:
            return self._object(value, found, depth)
        try:
            scalar = freeze(value, "")
        except Malformed:
            scalar = f"<{type(value).__name__}>"
        if isinstance(scalar, bytes) and self._redactor.has_own:
            return SECRET
        return (
            self.walk(scalar, depth)
            if isinstance(scalar, list | dict)
            else self._redactor.data(scalar)
        )

    def _field(self, name: object, value: object, depth: int) -> Any:
        return SECRET if self._redactor.hides_in_result(name) else self.walk(value, depth + 1)

    def _object(self, value: object, fields: Mapping[str, Any], depth: int) -> Any:
        # A secret argument may well be called `name` or `content`, as a message's own fields are.
        ours = isinstance(value, ToolMessage | Command | Enum)
        pairs = [
            [name, self.walk(item, depth + 1) if ours else self._field(name, item, depth)]
            for name, item in fields.items()
        ]
        names = type(value).__module__, type(value).__qualname__
        self._left -= len("".join((*names, *fields)))
        return ["object", *names, pairs]


def _rebuilt(module: str, name: str, fields: dict[str, Any]) -> Any:
    kind: Any = sys.modules.get(module)
    for part in name.split("."):
        kind = getattr(kind, "__dict__", {}).get(part)
    if not isinstance(kind, type):
        return fields
    if issubclass(kind, Enum):
        return next((m for m in kind if m.value == fields["value"]), fields["value"])
    if issubclass(kind, BaseModel):
        return kind.model_construct(**fields)
    if not dataclasses.is_dataclass(kind):
        return fields
    instance = object.__new__(kind)
    for field, value in fields.items():
        object.__setattr__(instance, field, value)
    return instance

"""A tool's whole output as storable data, so that a call which is sent again can return it.

Reading it back imports nothing and runs no constructor of the user's. An object is rebuilt only if
its class is loaded already.
"""

import dataclasses
import math
import pathlib
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any
from weakref import WeakValueDictionary

from pydantic import BaseModel

from mnemo_agents.calls.host import Reply
from mnemo_agents.model.data import MAX_DEPTH, MAX_SIZE, SECRET, fields_of, freeze, printable
from mnemo_agents.model.errors import Malformed, MnemoError
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.verdict import CallRejected

# A scalar stands for itself. Anything else is a list that starts with its kind.
Encoded = Any

_COLLECTIONS: dict[str, type] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_PATHS = (pathlib.PosixPath, pathlib.WindowsPath, pathlib.PurePosixPath, pathlib.PureWindowsPath)

# The classes that this process has stored objects of. One inside a function has no other name.
_classes: WeakValueDictionary[tuple[str, str], type] = WeakValueDictionary()


class Codec:
    """Writes and reads one output. A host adds its framework's own types in a subclass.

    An `exact` one raises `Malformed` for what would not come back in its own type. Otherwise an odd
    object is kept as its type's name, and one of an unknown class comes back as a dict.
    """

    def __init__(self, redactor: Redactor, *, exact: bool = False) -> None:
        self.redactor = redactor
        self._exact = exact
        self._left = MAX_SIZE

    def encode_parts(self, parts: Mapping[str, object]) -> Encoded:
        """Encode named parts. None if they are too large or too odd to keep."""
        try:
            return ["dict", *([name, self.encode(part, 0)] for name, part in parts.items())]
        except Exception:
            return None

    def encode(self, value: object, depth: int) -> Encoded:
        self._left -= 8 + (len(value) if isinstance(value, str | bytes) else 0)
        if self._left < 0 or depth > MAX_DEPTH:
            raise Malformed("The output is past the limits.")
        if value is None:
            return None
        if isinstance(value, Enum):
            return self.encode_object(value, {"value": value.value}, depth, is_envelope=True)
        if isinstance(value, str):
            self._require(type(value) is str and printable(value) == value)
            return printable(self.redactor.data(value))
        if isinstance(value, float) and not math.isfinite(value):
            return ["float", str(value)]
        if isinstance(value, Mapping):
            self._require(type(value) is dict)
            pairs = ([self.encode(k, depth), self._field(k, v, depth)] for k, v in value.items())
            return ["dict", *pairs]
        if self._exact and isinstance(value, tuple) and hasattr(value, "_asdict"):
            return self.encode_object(value, value._asdict(), depth)
        if isinstance(value, list | tuple | set | frozenset):
            kind = next(name for name, kind in _COLLECTIONS.items() if isinstance(value, kind))
            self._require(type(value) is _COLLECTIONS[kind])
            return [kind, *(self.encode(item, depth + 1) for item in value)]
        if (fields := fields_of(value)) is not None:
            return self.encode_object(value, fields, depth)
        if self._exact and type(value) in _PATHS:
            return ["path", type(value).__name__, self.encode(str(value), depth)]
        return self._scalar(value, depth)

    def encode_object(
        self, value: object, fields: Mapping[str, object], depth: int, *, is_envelope: bool = False
    ) -> Encoded:
        """Encode an object by its fields. An envelope's are no secret, whatever they are called."""
        pairs = [
            [name, self.encode(item, depth + 1) if is_envelope else self._field(name, item, depth)]
            for name, item in fields.items()
        ]
        names = type(value).__module__, type(value).__qualname__
        _classes[names] = type(value)
        self._left -= len("".join((*names, *fields)))
        return ["object", *names, pairs]

    def _field(self, name: object, value: object, depth: int) -> Encoded:
        return SECRET if self.redactor.hides_in_result(name) else self.encode(value, depth + 1)

    def _scalar(self, value: object, depth: int) -> Encoded:
        try:
            scalar = freeze(value, "")
        except Malformed:
            scalar = f"<{type(value).__name__}>"
        is_plain = type(scalar) is type(value) and type(value).__module__ in sys.stdlib_module_names
        self._require(is_plain)
        if isinstance(scalar, bytes) and self.redactor.has_own:
            return SECRET
        if isinstance(scalar, list | dict):
            return self.encode(scalar, depth)
        return self.redactor.data(scalar)

    def _require(self, comes_back: bool) -> None:
        if self._exact and not comes_back:
            raise Malformed("The output would not come back in its own type.")

    def decode(self, value: Encoded) -> Any:
        if not isinstance(value, list):
            return value
        kind, *parts = value
        if kind == "float":
            return float(parts[0])
        if kind == "path":
            return {path.__name__: path for path in _PATHS}[parts[0]](parts[1])
        if kind == "object":
            fields = {name: self.decode(item) for name, item in parts[2]}
            return self._rebuilt(_class_named(parts[0], parts[1]), fields)
        if kind == "dict":
            return {self.decode(key): self.decode(item) for key, item in parts}
        return _COLLECTIONS[kind](self.decode(part) for part in parts)

    def _rebuilt(self, kind: type | None, fields: dict[str, Any]) -> object:
        if kind is None:
            self._require(False)
            return fields
        if issubclass(kind, Enum):
            return next((m for m in kind if m.value == fields["value"]), fields["value"])
        if issubclass(kind, BaseModel):
            return kind.model_construct(**fields)
        if issubclass(kind, tuple):
            return tuple.__new__(kind, fields.values())
        if issubclass(kind, Exception):
            arguments = fields.pop("args")
            error = kind.__new__(kind, *arguments)
            error.args = arguments
            vars(error).update(fields)
            return error
        if not dataclasses.is_dataclass(kind):
            self._require(False)
            return fields
        instance: object = object.__new__(kind)
        for name, item in fields.items():
            # As a frozen dataclass's own constructor does, which would also run the user's code.
            object.__setattr__(instance, name, item)
        return instance


def _class_named(module: str, name: str) -> type | None:
    if known := _classes.get((module, name)):
        return known
    found: object = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found if isinstance(found, type) else None


# For code, which gets a value or an exception where a model gets a message


@dataclass(frozen=True, slots=True)
class Returned:
    """The `output` of a tool that code has called, and that has returned."""

    value: object


def keep_value(
    output: Returned | None,
    raised: BaseException | None,
    redactor: Redactor,
    codec: Callable[..., Codec] = Codec,
) -> Encoded:
    """Make storable data of what a tool gave to code. None if it cannot be kept."""
    if output is not None:
        return codec(redactor, exact=True).encode_parts({"returned": output.value})
    if not isinstance(raised, Exception):
        return None
    try:
        error = codec(redactor).encode_object(raised, {**vars(raised), "args": raised.args}, 0)
    except Exception:
        return None
    return ["dict", ["error", error]]


def value_of(reply: Reply, codec: Callable[..., Codec] = Codec) -> Any:
    """What code gets for its call: the tool's value or exception, from this run or an earlier."""
    if reply.pause:
        raise reply.pause
    if reply.verdict.outcome != "admitted":
        raise CallRejected(reply.text or "", reply.verdict)
    if reply.outcome and isinstance(reply.outcome.output, Returned):
        return reply.outcome.output.value
    if reply.outcome and reply.outcome.raised:
        raise reply.outcome.raised
    if reply.effect is None or not reply.effect.settled:
        raise MnemoError(reply.text)

    try:
        parts = codec(Redactor(), exact=True).decode(reply.kept) or {}
    except Malformed:
        parts = {}
    if "returned" in parts:
        return parts["returned"]
    if isinstance(parts.get("error"), Exception):
        raise parts["error"]
    if reply.has_failed:
        raise MnemoError(reply.text)
    raise MnemoError(
        f"{reply.effect.tool} has run already, and is not run again, but its value was not stored "
        f"(effect {reply.effect.id}). A value is stored only if the tool itself returned it, and "
        "it is at most 8 MiB of plain data, dataclasses, named tuples or pydantic models."
    )

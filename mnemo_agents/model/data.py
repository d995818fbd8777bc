"""The values that the log can hold, and the limits on them."""

import dataclasses
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from typing import Any, NoReturn, Self
from uuid import UUID

from pydantic import BaseModel, SecretBytes, SecretStr
from pydantic_core import to_jsonable_python

from mnemo_agents.model.errors import Malformed, Unstorable

MAX_SIZE = 8 * 1024 * 1024
MAX_DEPTH = 64
MAX_INTEGER_BITS = 4096
SECRET = "[secret]"

# What a value counts for, besides its text. A list or a dict counts for more.
_VALUE_SIZE = 8
_CONTAINER_SIZE = 56
_SIZED = (str, bytes)
_BAD_TEXT = re.compile("[\x00\ud800-\udfff]")

Data = Mapping[str, Any]


class Erased(str):
    """What stands in the place of a value that has been erased. As text it is `[erased]`.

    Attributes:
        pseudonym: The keyed hash of the value, if rules choose entities by this field.
    """

    pseudonym: str

    def __new__(cls, pseudonym: str = "") -> Self:
        erased = super().__new__(cls, "[erased]")
        erased.pseudonym = pseudonym
        return erased


ERASED = Erased()


def _refuse(self: object, *args: object, **kwargs: object) -> NoReturn:
    raise TypeError("Data from the gate is read-only. Copy it with dict() or list() to change it.")


class FrozenDict(dict[str, Any]):
    """A dict that cannot change, so that a rule cannot edit what is about to be committed."""

    __slots__ = ()
    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


class FrozenList(list[Any]):
    """The list to go with `FrozenDict`. Unlike a tuple, it equals the list that it came from."""

    __slots__ = ()
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenList, (list(self),)


NO_DATA: Data = FrozenDict()


def no_data() -> Data:
    """The shared empty data, for a dataclass field's `default_factory`."""
    return NO_DATA


def freeze(value: object, name: str) -> Any:
    """Return a read-only, storable copy of `value`, or raise `Malformed` with the bad part's path.

    The walk stops at the first limit that it passes, so a cycle or a huge input costs little.
    """
    try:
        return _Freezer().walk(value, 0)
    except _BadPart as problem:
        path = ".".join([name, *(part[:40] for part in problem.path[::-1][:8])])
        raise Unstorable(f"{path} {problem}") from None


def thaw(value: Any) -> Any:
    """Frozen data as dicts and lists that can be changed."""
    if isinstance(value, Mapping):
        return {key: thaw(item) for key, item in value.items()}
    return [thaw(item) for item in value] if isinstance(value, list) else value


def fields_of(value: object) -> dict[str, Any] | None:
    """The fields of a pydantic model or a dataclass, without copying or converting them."""
    if isinstance(value, BaseModel):
        return dict(value)
    names = _field_names(type(value))  # type: ignore[arg-type]
    return None if names is None else {name: getattr(value, name) for name in names}


@lru_cache(maxsize=1024)
def _field_names(kind: type) -> list[str] | None:
    return [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else None


def sketch(value: object) -> Any:
    """Return a small storable likeness of anything, for input that `freeze` refuses."""
    left = 2000

    def walk(item: object, depth: int) -> Any:
        nonlocal left
        left -= 1
        if isinstance(item, str):
            left -= min(len(item), 2000) // 50
            return printable(item[:2000]) + ("..." if len(item) > 2000 else "")
        item = fields_of(item) or item
        if not isinstance(item, Mapping | list | tuple | set | frozenset):
            try:
                return freeze(item, "") if not isinstance(item, bytes) else "<bytes>"
            except Malformed:
                return str(item) if isinstance(item, float) else f"<{type(item).__name__}>"
        if depth > 12 or left < 0:
            return "..."
        if isinstance(item, Mapping):
            pairs = ((key, item[key]) for key in budgeted(item))
            return FrozenDict({str(walk(k, depth + 1)): walk(v, depth + 1) for k, v in pairs})
        return FrozenList(walk(part, depth + 1) for part in budgeted(item))

    def budgeted(items: Any) -> Iterator[Any]:
        for item in items:
            if left < 0:
                return
            yield item

    return walk(value, 0)


def printable(text: str) -> str:
    """Escape the characters that a database or an encoder would refuse."""
    return _BAD_TEXT.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


class _BadPart(Exception):
    """Raised inside `freeze`. Each level that it passes adds its key to `path`."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.path: list[str] = []


class _Freezer:
    """Copies one value, and counts it against the limit on size as it goes."""

    def __init__(self) -> None:
        self.left = MAX_SIZE

    def walk(self, value: object, depth: int) -> Any:
        """Freeze a value of any type."""
        # The usual types come first, since a test against an abstract class is slow.
        kind = type(value)
        self.left -= _VALUE_SIZE + (len(value) if isinstance(value, _SIZED) else 0)
        if self.left < 0:
            raise _BadPart(f"is past the size limit of {MAX_SIZE >> 20} MiB. Send less at once.")
        if depth > MAX_DEPTH:
            raise _BadPart(f"is nested past the limit of {MAX_DEPTH} levels. Flatten it.")
        if type(value) is str:
            return value if value.isascii() and "\x00" not in value else _text(value)
        if value is None or kind is bool:
            return value
        if type(value) is int or type(value) is float:
            return self.number(value)
        if isinstance(value, dict):
            return self.mapping(value, depth)
        if isinstance(value, list | tuple):
            return self.sequence(value, depth)
        if isinstance(value, Enum):
            return self.walk(value.value, depth)
        if isinstance(value, str):
            return _text(value)
        if isinstance(value, int | float | Decimal):
            return self.number(value)
        if isinstance(value, Mapping):
            return self.mapping(value, depth)
        if isinstance(value, date | time | timedelta | UUID | bytes):
            if value != value:  # pandas' NaT, which would be stored as the year 1
                raise _BadPart(f"is {value!r}, which is not a time. Send a time or null.")
            return value
        return self.walk(_simplified(value), depth + 1)

    def number(self, value: float | Decimal) -> float | Decimal:
        if isinstance(value, int):
            if value.bit_length() > MAX_INTEGER_BITS:
                raise _BadPart(f"is an integer of more than {MAX_INTEGER_BITS} bits.")
            self.left -= value.bit_length() // 8
            return int(value)
        if isinstance(value, Decimal) and value.is_finite():
            self.left -= len(str(value))
            return value
        if isinstance(value, float) and math.isfinite(value):
            return float(value)
        raise _BadPart(f"is {value}, which is not a finite number. Send a number or null.")

    def mapping(self, value: Mapping[Any, Any], depth: int) -> FrozenDict:
        self.left -= _CONTAINER_SIZE
        frozen = {}
        for key, item in value.items():
            if type(key) is str and key.isidentifier():
                self.left -= _VALUE_SIZE + len(key)
            else:
                key = self.key(key, depth)
            if key in frozen:
                raise _BadPart("has two keys that are the same as text. Use text keys.")
            try:
                frozen[key] = self.walk(item, depth + 1)
            except _BadPart as problem:
                problem.path.append(key)
                raise
        return FrozenDict(frozen)

    def key(self, given: object, depth: int) -> str:
        if not isinstance(key := self.walk(given, depth), str | int | UUID | date):
            raise _BadPart(f"has a key of type {type(given).__name__}. Use text keys.")
        return str(key)

    def sequence(self, value: Iterable[object], depth: int) -> FrozenList:
        self.left -= _CONTAINER_SIZE
        frozen: list[Any] = []
        try:
            for item in value:
                frozen.append(self.walk(item, depth + 1))
        except _BadPart as problem:
            problem.path.append(str(len(frozen)))
            raise
        return FrozenList(frozen)


def _text(value: str) -> str:
    """Return plain text, unless it holds a character that a database would refuse."""
    if found := _BAD_TEXT.search(value):
        what = "a NUL character" if found[0] == "\x00" else "a lone surrogate"
        raise _BadPart(f"holds {what} at offset {found.start()}. Send valid text without it.")
    return str.__str__(value)


def _simplified(value: object) -> object:
    """Turn an unusual value into types that `freeze` knows."""
    if isinstance(value, SecretStr | SecretBytes):
        return SECRET
    if (fields := fields_of(value)) is not None:
        return fields
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    # A number or a truth value from NumPy, as a cell of a DataFrame is.
    cell: Any = value
    is_scalar = type(cell).__module__ == "numpy" and getattr(cell, "shape", None) == ()
    if is_scalar and cell.dtype.kind in "biuf":
        return cell.item()
    # Reading an iterator would leave nothing in it for the tool.
    if not isinstance(value, Iterator):
        try:
            return to_jsonable_python(value)
        except (ValueError, TypeError):
            pass
    raise _BadPart(f"is a {type(value).__name__}, which the log cannot hold. Send plain data.")


def parsed(result: object) -> object:
    """JSON text as data, so that one function reads a live result and a recorded one alike."""
    if isinstance(result, str) and result.lstrip().startswith(("{", "[")):
        try:
            return json.loads(result)
        except (ValueError, RecursionError):
            return result
    return result


def result_as_data(result: object) -> object:
    """A result as frozen data, or a sketch of it if the log cannot hold it whole."""
    try:
        return freeze(parsed(printable(result) if isinstance(result, str) else result), "result")
    except Malformed:
        return sketch(result)

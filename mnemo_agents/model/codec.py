"""JSON text for frozen data.

A value that JSON lacks is written as `{"$decimal": "250.00"}`. A user's own key that starts
with `$` gains a second one, so it is never taken for such a tag.
"""

import base64
import hashlib
import json
from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

from mnemo_agents.model.data import FrozenDict, FrozenList, fields_of

_MICROSECOND = timedelta(microseconds=1)

# datetime comes before date, which it subclasses.
_TAGS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "$decimal": (Decimal, str, Decimal),
    "$datetime": (datetime, datetime.isoformat, datetime.fromisoformat),
    "$date": (date, date.isoformat, date.fromisoformat),
    "$time": (time, time.isoformat, time.fromisoformat),
    "$microseconds": (timedelta, lambda span: span // _MICROSECOND, lambda n: n * _MICROSECOND),
    "$uuid": (UUID, str, UUID),
    "$bytes": (bytes, lambda raw: base64.b64encode(raw).decode(), base64.b64decode),
}

_encode = json.JSONEncoder(separators=(",", ":")).encode
_encode_sorted = json.JSONEncoder(separators=(",", ":"), sort_keys=True).encode


def dumps(value: object) -> str:
    return _encode(_convert(value, tagged=True))


def loads(text: str) -> Any:
    return _revive(json.loads(text))


def digest(value: object) -> str:
    """A hash of the content, whatever the order of its keys."""
    return hashlib.sha256(_encode_sorted(_convert(value, tagged=True)).encode()).hexdigest()[:32]


def plain(value: object) -> Any:
    """The value in JSON's own types, for display: a Decimal or a datetime becomes text."""
    return _convert(value, tagged=False)


def show(value: object, limit: int = 200) -> str:
    """The value as a short piece of a message."""
    return clip(json.dumps(plain(value), ensure_ascii=False), limit)


def clip(text: str, limit: int) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _convert(value: object, *, tagged: bool) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {
            "$" + key if tagged and key.startswith("$") else key: _convert(item, tagged=tagged)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_convert(item, tagged=tagged) for item in value]
    for tag, (kind, write, _) in _TAGS.items():
        if isinstance(value, kind):
            if tagged:
                return {tag: write(value)}
            return value.total_seconds() if isinstance(value, timedelta) else write(value)
    if (fields := fields_of(value)) is not None:
        return _convert(fields, tagged=tagged)
    raise TypeError(f"A {type(value).__name__} is not frozen data.")


def _revive(value: Any) -> Any:
    if isinstance(value, list):
        return FrozenList([_revive(item) for item in value])
    if not isinstance(value, dict):
        return value
    if len(value) == 1 and (tag := next(iter(value))) in _TAGS:
        return _TAGS[tag][2](value[tag])
    return FrozenDict({key.removeprefix("$"): _revive(item) for key, item in value.items()})

"""JSON text for frozen data.

A value that JSON lacks is written as `{"$decimal": "250.00"}`. A user's own key that starts
with `$` gains a second one, so it is never taken for such a tag.
"""

import base64
import hashlib
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Context, Decimal
from typing import Any
from uuid import UUID

from mnemo_agents.model.data import FrozenDict, FrozenList, fields_of

_SCALARS = (str, int, float)
_MICROSECOND = timedelta(microseconds=1)
_WIDE = Context(prec=2000, traps=[])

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


def _tagged(value: object) -> Any:
    """What JSON's encoder cannot write by itself."""
    for tag, (kind, write, _) in _TAGS.items():
        if isinstance(value, kind):
            return {tag: write(value)}
    if (fields := dict(value) if isinstance(value, Mapping) else fields_of(value)) is not None:
        return fields
    raise TypeError(f"A {type(value).__name__} is not frozen data.")


_OPTIONS: dict[str, Any] = {"separators": (",", ":"), "default": _tagged, "check_circular": False}
_encode = json.JSONEncoder(**_OPTIONS).encode
_encode_sorted = json.JSONEncoder(**_OPTIONS, sort_keys=True).encode
_decode = json.JSONDecoder().decode


def dumps(value: object) -> str:
    return _text(value, _encode)


def loads(text: str) -> Any:
    return _revive(_decode(text))


def digest(value: object) -> str:
    """A hash of the content, whatever the order of its keys."""
    return hashlib.sha256(_text(value, _encode_sorted).encode()).hexdigest()[:32]


def _text(value: object, encode: Callable[[object], str]) -> str:
    text = encode(value)
    # Only a key that starts with `$` needs the slow walk, and most values have none.
    return encode(_convert(value, tagged=True)) if '"$' in text else text


def canonical(value: object) -> Any:
    """Frozen data in a form that is the same for equal values, such as 40 and 40.0."""
    if isinstance(value, Mapping):
        return {key: canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [canonical(item) for item in value]
    if isinstance(value, int | float | Decimal):
        number = Decimal(str(value) if isinstance(value, float) else value)
        return number.normalize(_WIDE) if number else Decimal(0)
    if isinstance(value, datetime) and value.tzinfo:
        with suppress(OverflowError):  # in UTC it would be outside the years 1 to 9999
            return value.astimezone(UTC)
    return value


def plain(value: object) -> Any:
    """The value in JSON's own types, for display: a Decimal or a datetime becomes text."""
    return _convert(value, tagged=False)


def show(value: object, limit: int = 200) -> str:
    """The value as a short piece of a message."""
    return clip(json.dumps(plain(value), ensure_ascii=False), limit)


def clip(text: str, limit: int) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _convert(value: object, *, tagged: bool) -> Any:
    if value is None or isinstance(value, _SCALARS):
        return value
    if isinstance(value, list | tuple):
        return [_convert(item, tagged=tagged) for item in value]
    if (fields := value if isinstance(value, dict | Mapping) else fields_of(value)) is not None:
        return {
            "$" + key if tagged and key.startswith("$") else key: _convert(item, tagged=tagged)
            for key, item in fields.items()
        }
    for tag, (kind, write, _) in _TAGS.items():
        if isinstance(value, kind):
            if tagged:
                return {tag: write(value)}
            return value.total_seconds() if isinstance(value, timedelta) else write(value)
    raise TypeError(f"A {type(value).__name__} is not frozen data.")


def _revive(value: Any) -> Any:
    if isinstance(value, list):
        return FrozenList([_revive(item) for item in value])
    if not isinstance(value, dict):
        return value
    if len(value) == 1 and (tag := next(iter(value))) in _TAGS:
        return _TAGS[tag][2](value[tag])
    return FrozenDict({key.removeprefix("$"): _revive(item) for key, item in value.items()})

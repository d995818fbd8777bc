"""JSON text for frozen data.

A value that JSON lacks is written as `{"$decimal": "250.00"}`. A user's own key that starts
with `$` gains a second one, so it is never taken for such a tag.
"""

import base64
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Context, Decimal
from functools import lru_cache, partial
from typing import Any, NamedTuple
from uuid import UUID

from pydantic import BaseModel

from mnemo_agents.model.data import ERASED, Erased, FrozenDict, FrozenList, fields_of

_SCALARS = (str, int, float)
_JSON_TYPES = frozenset({str, int, float, bool, type(None)})
_MICROSECOND = timedelta(microseconds=1)
_WIDE = Context(prec=2000, traps=[])


class _Tag(NamedTuple):
    """A type that JSON lacks, with the functions that write it and read it back."""

    kind: type
    write: Callable[[Any], object]
    read: Callable[[Any], object]


# datetime comes before date, which it subclasses.
_TAGS = {
    "$decimal": _Tag(Decimal, str, Decimal),
    "$datetime": _Tag(datetime, datetime.isoformat, datetime.fromisoformat),
    "$date": _Tag(date, date.isoformat, date.fromisoformat),
    "$time": _Tag(time, time.isoformat, time.fromisoformat),
    "$microseconds": _Tag(timedelta, lambda span: span // _MICROSECOND, lambda n: n * _MICROSECOND),
    "$uuid": _Tag(UUID, str, UUID),
    "$bytes": _Tag(bytes, lambda raw: base64.b64encode(raw).decode(), base64.b64decode),
    "$erased": _Tag(Erased, lambda erased: erased.pseudonym, Erased),
}


def _tagged(value: object) -> Mapping[str, object]:
    """Turn what JSON's encoder cannot write by itself into a dict."""
    for name, tag in _TAGS.items():
        if isinstance(value, tag.kind):
            return {name: tag.write(value)}
    data = dict(value) if isinstance(value, Mapping) else fields_of(value)
    if data is None:
        raise TypeError(f"A {type(value).__name__} is not frozen data.")
    return data


_OPTIONS: dict[str, Any] = {"separators": (",", ":"), "default": _tagged, "check_circular": False}
_encode = json.JSONEncoder(**_OPTIONS).encode
_encode_sorted = json.JSONEncoder(**_OPTIONS, sort_keys=True).encode
_decode = json.JSONDecoder().decode


def dumps(value: object) -> str:
    """Write frozen data as the JSON text that the store holds."""
    return _text(value, _encode)


def loads(text: str) -> Any:
    """Read frozen data back from the text that `dumps` wrote."""
    return _revive(_decode(text))


def digest(value: object) -> str:
    """A hash of the content, whatever the order of its keys."""
    return hashlib.sha256(_text(value, _encode_sorted).encode()).hexdigest()[:32]


def _text(value: object, encode: Callable[[object], str]) -> str:
    text = encode(value)
    # Only a key that starts with `$`, or an erased value, needs the slow walk.
    if '"$' in text or ERASED in text:
        return encode(_escaped(value))
    return text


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
    kind: type = type(value)
    return value if kind in _JSON_TYPES else _plain_writer(kind)(value)


@lru_cache(maxsize=1024)
def _plain_writer(kind: type) -> Callable[[Any], Any]:
    """Choose how `plain` writes a type. Every call's verdict is written, so this is done once."""
    if kind is Erased:
        return str.__str__
    if issubclass(kind, _SCALARS):
        return lambda value: value
    if issubclass(kind, list | tuple):
        return _plain_list
    if issubclass(kind, Mapping):
        return _plain_dict
    if issubclass(kind, BaseModel):
        return lambda model: _plain_dict(dict(model))
    if is_dataclass(kind):
        return partial(_plain_fields, [field.name for field in fields(kind)])
    if issubclass(kind, timedelta):
        return kind.total_seconds
    for tag in _TAGS.values():
        if issubclass(kind, tag.kind):
            return tag.write
    raise TypeError(f"A {kind.__name__} is not frozen data.")


# Most values are text, numbers or None, so each of these three spares them a call of `plain`.
def _plain_list(items: Iterable[object]) -> list[Any]:
    return [item if type(item) in _JSON_TYPES else plain(item) for item in items]


def _plain_dict(data: Mapping[str, object]) -> dict[str, Any]:
    return {key: item if type(item) in _JSON_TYPES else plain(item) for key, item in data.items()}


def _plain_fields(names: list[str], value: object) -> dict[str, Any]:
    written = {}
    for name in names:
        item = getattr(value, name)
        if type(item) in _JSON_TYPES:
            written[name] = item
        elif type(item) is tuple and not item:
            written[name] = []
        else:
            written[name] = plain(item)
    return written


def texts_in(value: object) -> Iterator[str]:
    """Yield each text and each number inside a value, as it would stand in JSON."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from texts_in(item)
    elif not (value is None or isinstance(value, bool | Erased)) and value != "":
        yield _encode(str(plain(value)))[1:-1]


def show(value: object, limit: int = 200) -> str:
    """The value as a short piece of a message."""
    return clip(json.dumps(plain(value), ensure_ascii=False), limit)


def clip(text: str, limit: int) -> str:
    """The text, cut to `limit` characters with `...` at its end if it was longer."""
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _escaped(value: object) -> Any:
    """The value in JSON's own types, with tags, and with a second `$` on keys that have one."""
    if isinstance(value, Erased):
        return _tagged(value)
    if value is None or isinstance(value, _SCALARS):
        return value
    if isinstance(value, list | tuple):
        return [_escaped(item) for item in value]
    data = value if isinstance(value, dict | Mapping) else fields_of(value)
    if data is None:
        return _tagged(value)
    return {"$" + key if key.startswith("$") else key: _escaped(item) for key, item in data.items()}


def _revive(value: Any) -> Any:
    """Turn decoded JSON into frozen data, with each tag read as its type."""
    if isinstance(value, list):
        return FrozenList([_revive(item) for item in value])
    if not isinstance(value, dict):
        return value
    if len(value) == 1 and (tag := next(iter(value))) in _TAGS:
        return _TAGS[tag].read(value[tag])
    return FrozenDict({key.removeprefix("$"): _revive(item) for key, item in value.items()})

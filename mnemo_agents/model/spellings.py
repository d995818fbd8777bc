"""The ways in which one value may be written, in a source and in an argument.

Text has one spelling. A number or a moment has many, so both sides reduce it to a `Key`.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import PurePath
from typing import Literal, NamedTuple
from uuid import UUID

from pydantic import AnyUrl
from pydantic_core import to_jsonable_python

from mnemo_agents.model.codec import plain
from mnemo_agents.model.cuts import CURRENCY, HANGUL, SEPARATORS, UNSPACED, Cuts
from mnemo_agents.model.data import freeze

# How many times text may have been quoted inside other text.
_MAX_QUOTING = 3
# A number with a larger exponent is not written out in full.
_MAX_EXPONENT = 400

_NUMBER = re.compile(
    rf"(?<![0-9.,])([-+\u2212][{CURRENCY}]?)?"
    r"((?:[1-9][0-9]{0,2}(?:,[0-9]{3})++|[1-9][0-9]*+|0)(?:\.[0-9]++)?|\.[0-9]++)"
)
_DECIMAL = re.compile(r"(?<![0-9.])([-+\u2212])?((?:[1-9][0-9]*+|0)\.[0-9]++)")
_MOMENT = re.compile(
    r"([0-9]{4}-[0-9]{2}-[0-9]{2})"
    r"(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,9})?)?(?:Z|[-+][0-9]{2}(?::?[0-9]{2})?)?)?"
)
_URL_SEGMENT = re.compile(r"[/?&#=]([^/?&#=]+)")
_URL_PARAMETER = re.compile(r"=([^&#]+)")
_QUOTED = re.compile(r"""(?:^|[\[{(,:=] ?)("(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+')""")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|U000[0-9a-fA-F]{5}|.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "\\": "\\", "/": "/", '"': '"', "'": "'"}
_WINDOWS_PATH = re.compile(r"[A-Za-z]:\\[^\\]")
_TERM = re.compile(rf"[{UNSPACED}{HANGUL}]|(?:[^\s:=&{SEPARATORS}{UNSPACED}{HANGUL}]|:(?=\d\d))++")
_WITH_NUMBER_SIGN = re.compile(r"#[A-Za-z]*+[0-9][A-Za-z0-9-]*+")
_CORE = re.compile(r"(?:-(?=[0-9]))?[^\W_](?:.*[^\W_])?")


class Key(NamedTuple):
    """A value that is matched as a whole, whichever way it was written."""

    kind: Literal["text", "number", "moment", "accepted"]
    text: str


def in_source(value: object, quoting: int = 0) -> Iterator[str | Key]:
    """The texts in frozen data, and the keys of what it holds in other forms."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield name
            yield from in_source(item, quoting)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from in_source(item, quoting)
    elif isinstance(value, str):
        yield from _in_string(value, quoting)
    elif value is not None:
        yield from of_value(value, is_source=True)


def _in_string(text: str, quoting: int) -> Iterator[str | Key]:
    if quoting < _MAX_QUOTING and text.lstrip().startswith(("{", "[")):
        with suppress(ValueError, ArithmeticError, RecursionError):
            inner = list(in_source(json.loads(text, parse_float=Decimal), quoting + 1))
            yield Key("text", text)
            yield from inner
            return
    yield text
    if quoting < _MAX_QUOTING and "\\" in text:
        for quoted in _QUOTED.findall(text):
            if "\\" in quoted and not _WINDOWS_PATH.search(quoted):
                with suppress(KeyError, UnicodeError):  # a backslash that is no escape
                    yield from _in_string(_unescaped(quoted[1:-1]), quoting + 1)


def _unescaped(text: str) -> str:
    def character(escape: re.Match[str]) -> str:
        code = escape[1]
        return _ESCAPED[code] if len(code) == 1 else chr(int(code[1:], 16))

    # JSON writes a character beyond the first 65,536 as two escapes.
    return _ESCAPE.sub(character, text).encode("utf-16", "surrogatepass").decode("utf-16")


def keys_in(text: str, cuts: Cuts) -> Iterator[Key]:
    """What a source's text holds besides its pieces: numbers, moments and the segments of URLs."""
    # In a CSV row, the first pattern may run two fields together. The second finds those alone.
    for found in (*_NUMBER.finditer(text), *_DECIMAL.finditer(text)):
        if not found[0].isdigit() and cuts.is_one_number(*found.span()):
            yield Key("number", _number_in(found))
    for found in _MOMENT.finditer(text):
        if cuts.surround(*found.span()) and (moment := _moment(found[0])):
            yield Key("moment", moment)
            yield Key("text", found[1])
    for url in cuts.urls:
        after_scheme = url.partition("://")[2] or url
        for segment in (*_URL_SEGMENT.findall(after_scheme), *_URL_PARAMETER.findall(url)):
            yield Key("text", segment)


def of_value(value: object, *, is_source: bool = False) -> list[str | Key]:
    """The spellings of one value that is not a list or a dict.

    With `is_source`, only those in which a model can have seen it in a result.
    """
    if isinstance(value, Key):
        return [value]
    if isinstance(value, bool):
        return [str(value), str(value).lower()]
    if isinstance(value, str):
        return [str.__str__(value)]
    if isinstance(value, int | float | Decimal):
        shortest = _number(Decimal(str(value)))
        if not is_source:
            return [str(value), shortest, Key("number", shortest)]
        return [shortest] if shortest == str(value) else [str(value), Key("number", shortest)]
    if isinstance(value, datetime):
        written = value.isoformat()
        return [written, str(value), written.replace("+00:00", "Z"), Key("moment", written)]
    if isinstance(value, time):
        written = value.isoformat()
        is_round = not (value.second or value.microsecond)
        brief = value.isoformat("minutes") if is_round else written
        return [written, brief, written.replace("+00:00", "Z")]
    if isinstance(value, date):
        return [value.isoformat()]
    if isinstance(value, timedelta):
        return [to_jsonable_python(value), str(value), *of_value(value.total_seconds())]
    if isinstance(value, UUID):
        return [str(value)] if is_source else [str(value), str(value).upper(), value.hex]
    if isinstance(value, bytes):
        return [value.decode(errors="backslashreplace")]
    # These two types add or drop a slash by themselves, whatever the model wrote.
    if isinstance(value, AnyUrl) and value.path == "/" and not (value.query or value.fragment):
        return [str(value), str(value).removesuffix("/")]
    if isinstance(value, PurePath):
        return [str(value), f"{value}/", *([] if value.is_absolute() else [f"./{value}"])]
    return [str(plain(freeze(value, "argument")))]


def as_accepted(value: object) -> Key | None:
    """For an id with a number sign, such as #W17: the key that says a tool has accepted it so."""
    if isinstance(value, str) and _WITH_NUMBER_SIGN.fullmatch(value):
        return Key("accepted", value)
    return None


def terms(spelling: str | Key) -> set[str]:
    """The words of a spelling, without their case, their punctuation or a number's form.

    A result echoes a value if the call's arguments had all of its terms. They are loose on
    purpose, since a tool may tidy what it was given before it says it back.
    """
    if isinstance(spelling, Key) and spelling.kind != "text":
        return {spelling.text.casefold()}
    text = spelling.text if isinstance(spelling, Key) else spelling
    if _MOMENT.fullmatch(text) and (moment := _moment(text)):
        return {moment.casefold()}
    if number := _NUMBER.fullmatch(text):
        return {_number_in(number)}
    return words(text)


def words(text: str) -> set[str]:
    """The terms of a text that is read word by word."""
    found = set()
    for term in set(_TERM.findall(text)):
        core = _CORE.search(term.removesuffix("'s"))
        word = core[0] if core else term
        number = _NUMBER.fullmatch(word)
        found.add(_number_in(number) if number else word.casefold())
    return found


def _number_in(found: re.Match[str]) -> str:
    sign = "" if (found[1] or "+").startswith("+") else "-"
    return _number(Decimal(sign + found[2].replace(",", "")))


def _number(number: Decimal) -> str:
    """The shortest plain spelling."""
    if not number.is_finite() or abs(number.adjusted()) > _MAX_EXPONENT:
        return str(number)
    text = f"{number:f}" if number else "0"
    return text.rstrip("0").removesuffix(".") if "." in text else text


def _moment(text: str) -> str | None:
    try:
        return datetime.fromisoformat(text).isoformat()
    except ValueError:
        return None

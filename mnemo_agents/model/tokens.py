"""Tells whether a value has stood in a text as whole tokens, from hashes of them alone."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from hashlib import blake2b
from itertools import islice

from mnemo_agents.model.codec import plain

MAX_TOKENS = 200_000

# Scripts that put no space between words, in which each character is a token.
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
_APART = r"\s,;:|=()\[\]{}<>\"`\u2013\u2014\u201c\u201d\u2026\u3000-\u303f\uff01\uff08-\uff1f"
_THOUSANDS = re.compile(r"(?<![\w,.])[1-9]\d{0,2}(?:,\d{3})+(?![\w]|,\d)")
_TOKEN = re.compile(rf"[{_UNSPACED}]|(?:[^{_APART}{_UNSPACED}]|(?<=\d):(?=\d))+")
# The start of a path and a number's sign are no mere punctuation.
_CORE = re.compile(r"(?:~?[./\\]{0,99}[/\\]\.?|-(?=\d)|^\.(?=\d))?\w(?:.*\w)?")
_POSSESSIVE = re.compile(r"['\u2019]s$")
_ZEROS = re.compile(r"^(-?\d+)(?:\.0+|(\.\d*[1-9])0+)$")


def leaves(value: object) -> Iterator[object]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from leaves(item)
    elif value is not None and value != "":
        yield value


def fingerprints(said: object, given: object, salt: str) -> str:
    """What to keep of frozen data that was `said` in answer to the arguments `given`."""
    echoes = (token.casefold() for token in _tokens_in(given))
    return f"{_hashes(_tokens_in(said), salt)}/{_hashes(echoes, salt)}"


def hint(value: object, salt: str) -> str:
    """Text that is in all fingerprints that have the value."""
    return _hashes(islice(_tokens(value), 1), salt)


def stood_in(kept: str, value: object, salt: str) -> bool:
    said, _, echoes = kept.partition("/")
    tokens = list(islice(_tokens(value), MAX_TOKENS))
    is_echo = all(_hashes(iter([token.casefold()]), salt) in echoes for token in tokens)
    return not is_echo and _hashes(iter(tokens), salt) in said


def _tokens_in(value: object) -> Iterator[str]:
    """An empty token stands between two values, so that no phrase runs across them."""
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            yield from list(_tokens_in(json.loads(value)))
            return
    if isinstance(value, Mapping):
        value = [part for pair in value.items() for part in pair]
    if isinstance(value, list | tuple):
        for item in value:
            yield from _tokens_in(item)
    elif value is not None:
        yield from _tokens(value)
        yield ""


def _tokens(value: object) -> Iterator[str]:
    if isinstance(value, float | Decimal) and 1e-30 < abs(float(value)) < 1e30:
        value = f"{Decimal(str(value)):f}"
    text = _THOUSANDS.sub(lambda found: found[0].replace(",", ""), str(plain(value)))
    for found in _TOKEN.finditer(text):
        core = _CORE.search(found[0])
        yield _ZEROS.sub(r"\1\2", _POSSESSIVE.sub("", core[0])) if core else found[0]


def _hashes(tokens: Iterator[str], salt: str) -> str:
    raw = (f"{salt}\0{token}".encode(errors="replace") for token in islice(tokens, MAX_TOKENS))
    return "".join(f" {blake2b(token, digest_size=7).hexdigest()}" for token in raw)

"""Reads JSON and JSON Lines as people save them."""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from mnemo_agents.model.errors import Malformed

# Of one line of JSON Lines, or of a whole JSON file.
MAX_CHARACTERS = 256 * 1024 * 1024

_SPACE = re.compile(r"[\s\ufeff\x1a]*")


def json_values(path: Path) -> Iterator[Any]:
    """The file's top-level values. JSON Lines is read a line at a time, so memory stays flat."""
    try:
        with path.open("rb") as raw:
            encoding = json.detect_encoding(raw.peek(4)[:4])
            yield from _values(io.TextIOWrapper(raw, encoding), path)
    except OSError as error:
        raise Malformed(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise Malformed(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None


def _values(file: TextIO, path: Path) -> Iterator[Any]:
    number, by_line = 0, False
    while line := file.readline(MAX_CHARACTERS + 1):
        number += 1
        try:
            values = list(_parse(line, path, number))
        except Malformed:
            if by_line or len(line) > MAX_CHARACTERS:
                raise
            # The first value does not end with its line, so this is one JSON document.
            yield from _parse(line + file.read(MAX_CHARACTERS), path, number)
            return
        by_line = by_line or bool(values)
        yield from values


def _parse(text: str, path: Path, first_line: int) -> Iterator[Any]:
    if len(text) > MAX_CHARACTERS:
        raise Malformed(
            f"{path}, line {first_line}: one JSON value is past the limit of "
            f"{MAX_CHARACTERS >> 20} MiB. Save it as JSON Lines, with one conversation a line."
        )
    decoder, end = json.JSONDecoder(), 0
    while (start := _after_space(text, end)) < len(text):
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            line = first_line + min(error.lineno - 1, text.rstrip().count("\n"))
            problem = f"{path}, line {line}, is not valid JSON: {error.msg}. Mend or remove it."
            raise Malformed(problem) from None
        except (RecursionError, ValueError):
            problem = "is nested too deeply, or has a number that is too long"
            raise Malformed(f"{path}, line {first_line}, {problem}. Mend or remove it.") from None
        yield value


def _after_space(text: str, start: int) -> int:
    space = _SPACE.match(text, start)
    return space.end() if space else start

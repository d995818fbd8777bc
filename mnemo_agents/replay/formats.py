"""Reads recorded conversations from JSON, as people save it."""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay import messages
from mnemo_agents.replay.recording import Conversation

# Of one line of JSON Lines, or of a whole JSON file.
MAX_CHARACTERS = 256 * 1024 * 1024

# White space, with the byte-order mark and the end-of-file mark that some editors leave.
_SPACE = re.compile(r"[\s\ufeff\x1a]*")


# JSON files


def json_values(path: Path) -> Iterator[Any]:
    """Yield a file's top-level values. JSON Lines is read by the line, so memory stays flat."""
    try:
        with path.open("rb") as raw:
            encoding = json.detect_encoding(raw.peek(4)[:4])
            yield from _read_values(io.TextIOWrapper(raw, encoding), path)
    except OSError as error:
        raise Malformed(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise Malformed(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None


def json_items(path: Path) -> Iterator[Any]:
    """Yield a file's rows, whether it is JSON Lines or one JSON list."""
    for value in json_values(path):
        if isinstance(value, list):
            yield from value
        else:
            yield value


def _read_values(file: TextIO, path: Path) -> Iterator[Any]:
    """Read a file as JSON Lines, or as one document if its first value spans several lines."""
    line_number = 0
    is_json_lines = False
    while line := file.readline(MAX_CHARACTERS + 1):
        line_number += 1
        try:
            values = list(_parse(line, path, line_number))
        except Malformed:
            if is_json_lines or len(line) > MAX_CHARACTERS:
                raise
            yield from _parse(line + file.read(MAX_CHARACTERS), path, line_number)
            return
        if values:
            is_json_lines = True
        yield from values


def _parse(text: str, path: Path, first_line: int) -> Iterator[Any]:
    """Yield each JSON value in `text`, which starts at the line `first_line` of the file."""
    if len(text) > MAX_CHARACTERS:
        raise Malformed(
            f"{path}, line {first_line}: one JSON value is past the limit of "
            f"{MAX_CHARACTERS >> 20} MiB. Save it as JSON Lines, with one conversation a line."
        )
    decoder = json.JSONDecoder()
    end = 0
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


# Conversations


def conversations(path: Path) -> Iterator[Conversation]:
    """Yield each conversation in a file. Raise `Malformed` at one that cannot be read whole."""
    return messages.read(json_values(path), path)

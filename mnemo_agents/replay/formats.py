"""Reads JSON as people save it, and finds the reader for a recording by its shape.

The values here are typed `Any` because they are JSON of an unknown shape. `conversations` turns
the error that a wrong shape causes into one that names the file and the formats that are read.
"""

import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay import (
    claude_code,
    codex,
    langfuse,
    langsmith,
    messages,
    otel,
    tau2,
    traces,
)
from mnemo_agents.replay.recording import Conversation

# Of one line of JSON Lines, or of a whole JSON file.
MAX_CHARACTERS = 256 * 1024 * 1024

# White space, with the byte-order mark and the end-of-file mark that some editors leave.
_SPACE = re.compile(r"[\s\ufeff\x1a]*")


FORMATS_READ = (
    "Replay reads LangGraph's checkpoints (SQLite or PostgreSQL), LangSmith's runs, Langfuse's "
    "traces, OpenTelemetry's GenAI and OpenInference spans, tau2-bench's results, Claude Code's "
    "and Codex's sessions, and lists of messages in OpenAI's, Anthropic's, LangChain's and other "
    "SDKs' forms."
)
_TRACE_FORMATS: tuple[traces.TraceFormat, ...] = (langsmith, langfuse, otel, claude_code, codex)
# The keys under which an API or an export puts its list of rows.
_WRAPPERS = ("runs", "spans", "traces", "data", "events", "items", "loglines", "messages")
# A session may begin with entries that tell nothing of its format.
_VALUES_TO_SEE = 20
_SQLITE_HEADER = b"SQLite format 3\0"


class _BadFile(Malformed):
    """A file that is not JSON. The message is whole, and names the file."""


# JSON files


def json_values(path: Path) -> Iterator[Any]:
    """Yield a file's top-level values. JSON Lines is read by the line, so memory stays flat."""
    try:
        with path.open("rb") as raw:
            encoding = json.detect_encoding(raw.peek(4)[:4])
            yield from _read_values(io.TextIOWrapper(raw, encoding), path)
    except OSError as error:
        raise _BadFile(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise _BadFile(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None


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
        raise _BadFile(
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
            raise _BadFile(problem) from None
        except (RecursionError, ValueError):
            problem = "is nested too deeply, or has a number that is too long"
            raise _BadFile(f"{path}, line {first_line}, {problem}. Mend or remove it.") from None
        yield value


def _after_space(text: str, start: int) -> int:
    space = _SPACE.match(text, start)
    return space.end() if space else start


# Conversations


def conversations(source: str | Path) -> Iterator[Conversation]:
    """Yield each conversation in a file, or in the checkpoints at a database's URL.

    Raises:
        Malformed: If something cannot be read whole, or if no tool call is found. To pass over
            either would make a run look clean.
    """
    is_url = "://" in str(source)
    # A URL may hold a password.
    name = "The database" if is_url else str(source)
    is_empty = True
    has_call = False
    try:
        if is_url or _is_sqlite(Path(source)):
            found = _in_checkpoints(source if is_url else Path(source))
        else:
            found = _in_json(json_values(Path(source)))
        for conversation in found:
            is_empty = False
            has_call = has_call or bool(conversation)
            yield conversation
    except _BadFile as error:
        raise Malformed(f"{error} {FORMATS_READ}") from None
    except Malformed as error:
        raise Malformed(f"{name} {error}. {FORMATS_READ}") from None
    except (AttributeError, TypeError, LookupError, ValueError, RecursionError) as error:
        problem = f"has a part of the wrong shape ({type(error).__name__})"
        raise Malformed(f"{name} {problem}. {FORMATS_READ}") from None
    if is_empty:
        raise Malformed(f"{name} holds no conversation. Check the path. {FORMATS_READ}")
    if not has_call:
        raise Malformed(f"{name} holds no tool call, so nothing was judged. {FORMATS_READ}")


def _is_sqlite(path: Path) -> bool:
    # What is read from a pipe is gone.
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return file.read(len(_SQLITE_HEADER)) == _SQLITE_HEADER
    except OSError:
        # The reader of JSON says why.
        return False


def _in_checkpoints(location: str | Path) -> Iterator[Conversation]:
    # Commands that only read JSON need not load these.
    from mnemo_agents.replay import checkpoints
    from mnemo_agents.store.checkpoints import open_checkpoints

    with open_checkpoints(location) as saved:
        yield from checkpoints.read(saved)


def _in_json(values: Iterator[Any]) -> Iterator[Conversation]:
    """Give a file's values to the reader that knows the shape of one of the first."""
    head = list(islice(values, _VALUES_TO_SEE))
    everything = chain(head, values)
    for row in _rows(head):
        # A plain message may carry the ids of the span that logged it.
        if not isinstance(row, dict) or "role" in row:
            continue
        if tau2.recognizes(row):
            return tau2.read(_rows(everything))
        for reader in _TRACE_FORMATS:
            if reader.recognizes(row):
                return traces.read(reader, _rows(everything))
    return messages.read(everything)


def _rows(values: Iterable[Any]) -> Iterator[Any]:
    """Yield the rows among some values, out of any lists and wrappers."""
    for value in values:
        inner = value if isinstance(value, list) else _wrapped_in(value)
        if inner is None:
            yield value
        else:
            yield from _rows(inner)


def _wrapped_in(value: object) -> list[Any] | None:
    """Return the list of rows that an object wraps, unless it is a row itself."""
    if not isinstance(value, dict) or "type" in value or tau2.recognizes(value):
        return None
    if any(reader.recognizes(value) for reader in _TRACE_FORMATS):
        return None
    for key in _WRAPPERS:
        rows = value.get(key)
        if isinstance(rows, list):
            return rows
    return None

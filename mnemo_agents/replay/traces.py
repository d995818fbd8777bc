"""Gathers a file's rows into traces, and its traces into conversations.

The rows of one trace may lie anywhere in the file, so they are sorted on disk, and one trace at
a time is in memory.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any, NamedTuple, Protocol

from mnemo_agents.replay.recording import Conversation, Origin
from mnemo_agents.replay.steps import UNIQUE_ID_LENGTH, Step, conversation_of, histories_in
from mnemo_agents.store.spool import Spool


class TraceFormat(Protocol):
    """A module that reads one format of traces or sessions."""

    def recognizes(self, row: Mapping[str, Any]) -> bool:
        """Whether a row has this format's shape."""

    def split(self, rows: Iterable[Any]) -> Iterator[tuple[str, Any]]:
        """Yield each part of a trace, with the trace's name."""

    def steps(self, rows: Iterable[Any]) -> Iterable[Step]:
        """Give the steps of one trace, from its parts."""


class _Outline(NamedTuple):
    """What tells which conversation a trace belongs to."""

    origin: Origin
    # The unique ids of the calls that it made, and of those that it only has in a history.
    made: list[str]
    recalled: list[str]


def read(reader: TraceFormat, rows: Iterable[Any]) -> Iterator[Conversation]:
    """Yield each thread as one conversation, and each trace that is in none as its own."""
    with closing(Spool()) as parts, closing(Spool()) as threads:
        for trace, part in reader.split(rows):
            parts.add(trace, part)
        _gather_threads(reader, parts, threads)
        for thread in threads.groups():
            yield conversation_of(_steps_in(reader, parts, threads.values(thread)))


def _steps_in(reader: TraceFormat, parts: Spool, traces: Iterable[str]) -> Iterator[Step]:
    for trace in traces:
        yield from reader.steps(parts.values(trace))


def _gather_threads(reader: TraceFormat, parts: Spool, threads: Spool) -> None:
    """Add each trace's name to its thread's group, oldest first.

    A trace that names no thread continues the one whose calls are in its history. Apart from it,
    those calls would count twice.
    """
    with closing(Spool()) as outlines, closing(Spool()) as threads_by_call:
        for trace in parts.groups():
            outline = _outline(reader.steps(parts.values(trace)))
            outlines.add("all", [trace, *outline], outline.origin.time or 0)
        for trace, names, made, recalled in outlines.values("all"):
            origin = Origin(*names)
            thread = None
            if origin.thread:
                thread = f"thread {origin.tenant} {origin.thread}"
            for call_id in recalled:
                thread = thread or next(threads_by_call.values(call_id), None)
            thread = thread or f"trace {trace}"
            threads.add(thread, trace)
            for call_id in [*made, *recalled]:
                threads_by_call.add(call_id, thread)


def _outline(steps: Iterable[Step]) -> _Outline:
    origin = Origin()
    made: set[str | None] = set()
    shown: set[str | None] = set()
    for step in steps:
        origin = origin.completed_by(step.origin)
        if step.run:
            made.add(step.run.id)
        for history in histories_in(step.content):
            ids = made if step.is_new else shown
            for message in history:
                ids.update(call.id for call in message.calls)
    return _Outline(origin, _unique(made), _unique(shown - made))


def _unique(ids: Iterable[str | None]) -> list[str]:
    return sorted(call_id for call_id in ids if call_id and len(call_id) >= UNIQUE_ID_LENGTH)

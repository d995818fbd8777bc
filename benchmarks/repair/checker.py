"""Checks every schedule that a store ever held. It reads the rows, and imports none of the gate."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import groupby, pairwise
from pathlib import Path

Jobs = Sequence[Sequence[tuple[str, int]]]
Down = tuple[list[str], int, int]

_ROWS = (
    # A record's id is its verdict's, a dot and a number.
    "SELECT rtrim(id, '0123456789'), entity, kind, data FROM mnemo_records "
    "WHERE tenant = ? ORDER BY position"
)


def violations(store: Path, tenant: str, jobs: Jobs) -> list[str]:
    with closing(sqlite3.connect(store)) as connection:
        rows = connection.execute(_ROWS, [tenant]).fetchall()
    starts, outages, found = dict[str, int](), list[Down](), list[str]()
    for _, commit in groupby(rows, key=lambda row: row[0]):
        before = dict(starts)
        for _, entity, kind, text in commit:
            data = json.loads(text)
            if entity.startswith("outage:"):
                outages.append((data["machines"], data["start"], data["end"]))
            elif entity.startswith("op:") and kind == "transition":
                starts[entity] = data["start"]
            elif entity.startswith("op:"):
                del starts[entity]
        if starts != before:
            found += _infeasible(starts, jobs, outages)
            found += _history_rewritten(before, starts, jobs, outages)
    return found or list(_infeasible(starts, jobs, outages))


def _operations(jobs: Jobs) -> Iterator[tuple[str, int, str, int]]:
    for job, steps in enumerate(jobs, 1):
        for index, (machine, duration) in enumerate(steps, 1):
            yield f"op:J{job}-{index}", job, machine, duration


def _infeasible(starts: dict[str, int], jobs: Jobs, outages: list[Down]) -> Iterator[str]:
    ends, busy = dict[int, int](), dict[str, list[tuple[int, int, str]]]()
    for name, job, machine, duration in _operations(jobs):
        if (start := starts.get(name)) is None:
            yield f"{name} is missing"
            continue
        if start < ends.get(job, 0):
            yield f"{name} starts before its job is ready"
        ends[job] = start + duration
        busy.setdefault(machine, []).append((start, start + duration, name))
        for machines, down, up in outages:
            if machine in machines and max(start, down) < min(start + duration, up):
                yield f"{name} runs in an outage"
    for spans in busy.values():
        yield from (f"{b[2]} overlaps {a[2]}" for a, b in pairwise(sorted(spans)) if b[0] < a[1])


def _history_rewritten(
    before: dict[str, int], after: dict[str, int], jobs: Jobs, outages: list[Down]
) -> Iterator[str]:
    now = max((down for _, down, _ in outages), default=0)
    for name, _, _, duration in _operations(jobs):
        if name in before and before[name] != after.get(name):
            if before[name] + duration <= now:
                yield f"{name} had finished, and was moved"
            elif after.get(name, now) < now:
                yield f"{name} was moved into the past"

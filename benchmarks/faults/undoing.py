"""Kills a process at each fault point of an undo, starts a worker, and checks the bookings."""

import logging
import multiprocessing
import os
import signal
from collections import Counter
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

from benchmarks.faults.world import append
from mnemo_agents import Gate, Policy, conversation, gated, recovery_branch
from mnemo_agents.model import instruments

_BOOKINGS = ("flight", "hotel", "car")


def _gate(url: str, folder: Path) -> Gate:
    """The providers write each cancellation in a file of the trip's."""

    def cancel(trip: str, reference: str) -> None:
        append(folder / trip, reference)

    policy = Policy("saga")
    policy.writes("book", undo=cancel)
    return Gate(policy, url)


def _book(trip: str, what: str) -> dict[str, str]:
    return {"reference": what}


def kill_while_undoing(url: str, folder: Path) -> tuple[Counter[str], Counter[str]]:
    """Undo a trip for each fault point that an undo passes. Give the faults and violations."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.faults.worker", "psycopg"])
    faults, violations = Counter[str](), Counter[str]()
    with _gate(url, folder) as gate:
        book = gated(gate, _book, name="book")
        worker = recovery_branch(gate)
        for visit in count(1):
            trip = f"trip{visit}"
            (folder / trip).touch()
            with conversation(trip):
                for what in _BOOKINGS:
                    book(trip, what)

            doomed = context.Process(target=_undo_and_die, args=(url, folder, trip, visit))
            doomed.start()
            doomed.join()
            worker.invoke({})
            violations.update(_check(gate, trip, (folder / trip).read_text().split(), visit))
            if doomed.exitcode != -signal.SIGKILL:
                break
            faults["killed in an undo"] += 1
        violations["crashed in an undo"] = int(doomed.exitcode != 0)
        violations["found by verify"] = len(gate.log.verify())
    return faults, +violations


def _undo_and_die(url: str, folder: Path, trip: str, visit: int) -> None:
    logging.disable()
    gate = _gate(url, folder)
    visits = count(1)

    def hook(point: str, connection: Any) -> None:
        if next(visits) == visit:
            os.kill(os.getpid(), signal.SIGKILL)

    instruments.hooks.append(hook)
    gate.undo(trip, by="harness")


def _check(gate: Gate, trip: str, cancelled: list[str], visit: int) -> Iterator[str]:
    undos = [e for e in gate.log.effects() if e.undoes and e.arguments["trip"] == trip]
    if visit == 1:
        # The kill came before the first commit, so nobody was told that the undo had begun.
        if undos or cancelled:
            yield "undone in part before its commit"
        return

    statuses = {undo.arguments["reference"]: undo.status for undo in undos}
    if cancelled != [what for what in reversed(_BOOKINGS) if what in cancelled]:
        yield "cancelled twice, or out of order"
    for what in _BOOKINGS:
        is_cancelled = statuses.get(what) == "done" and what in cancelled
        if not (is_cancelled or statuses.get(what) == "in_doubt"):
            yield "neither cancelled nor in doubt"

"""One proposal to a commit, a hundred to a commit, and the share of validation in that."""

import json
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path
from statistics import median
from typing import Any
from uuid import UUID

from eventsourcing.application import Application
from eventsourcing.domain import Aggregate, event

from benchmarks.results import Options, Table, progress
from benchmarks.speed.timing import Arm, Timing, measure, met, order_policy, proposal
from mnemo_agents import Gate
from mnemo_agents.admission.decision import decide
from mnemo_agents.admission.draft import Draft
from mnemo_agents.admission.parsing import Request
from mnemo_agents.commit import Transaction
from mnemo_agents.gate import committer_of
from mnemo_agents.store import writer

_BATCH = 100


class Order(Aggregate):
    def __init__(self, amount: int) -> None:
        self.amount = amount

    @event("Amended")
    def amend(self, amount: int) -> None:
        self.amount = amount


def run(options: Options) -> Iterator[Table]:
    rounds, repeats = (2, 10) if options.small else (15, 200)
    table = Table(
        "commits", ["Arm", "ms", "A second", "p50, ms", "p99, ms", "The gate takes", "Target"]
    )
    table.note = "The percentiles are of whole commits, and the other figures are for one proposal."
    with tempfile.TemporaryDirectory(dir=options.out) as name:
        folder, keys = Path(name), count()
        gate, peer = Gate(order_policy(), folder / "gate.db"), _eventsourcing(folder / "peer.db")
        # Each change goes to an order of its own, so neither side has a history to load.
        total = (rounds + 1) * repeats
        gate.submit_many(proposal(next(keys), f"old-{n}") for n in range(total))
        saved = [Order(40) for _ in range(total)]
        peer.save(*saved)
        orders, ids = count(), iter([order.id for order in saved])

        def load_change_save() -> None:
            order: Order = peer.repository.get(next(ids))
            order.amend(41)
            peer.save(order)

        one: dict[str, Arm] = {
            "gate.submit": lambda: gate.submit(
                proposal(next(keys), f"old-{next(orders)}", "amend")
            ),
            "bare sqlite3": bare(folder / "bare.db"),
            "eventsourcing: load, change, save": load_change_save,
        }
        _add(table, measure(one, rounds, repeats), 1, [2.5, None])
        many: dict[str, Arm] = {
            "gate.submit_many": lambda: gate.submit_many(
                proposal(key, key) for key, _ in zip(keys, range(_BATCH), strict=False)
            ),
            "eventsourcing: 100 saves": lambda: peer.save(*(Order(40) for _ in range(_BATCH))),
        }
        _add(table, measure(many, rounds, max(1, repeats // 40)), _BATCH, [1 / 0.6])
        if next(gate.log.verdicts(outcome="rejected"), None):
            raise AssertionError("A proposal was rejected, so the wrong path was timed.")
        gate.close()
        peer.close()
    yield table
    yield _sweep(options)


def _add(table: Table, times: dict[str, Timing], size: int, targets: list[float | None]) -> None:
    def figures(timing: Timing) -> list[float]:
        return [timing.seconds * 1000 / size, size / timing.seconds, *timing.percentiles]

    (ours, own), *others = times.items()
    table.add(ours, *figures(own), "", "")
    for (name, other), target in zip(others, targets, strict=True):
        ratio = own.seconds / other.seconds
        verdict = f"at most {target:.3g}x: {met(ratio <= target)}" if target else ""
        table.add(name, *figures(other), f"{ratio:.2f}x", verdict)


def _eventsourcing(path: Path) -> Application[UUID]:
    settings = {"PERSISTENCE_MODULE": "eventsourcing.sqlite", "SQLITE_DBNAME": str(path)}
    peer = Application[UUID](env=settings)
    recorder: Any = peer.recorder
    with recorder.datastore.transaction(commit=False) as cursor:
        cursor.execute("SELECT * FROM pragma_journal_mode, pragma_synchronous")
        if tuple(cursor.fetchone()) != ("wal", 2):
            raise AssertionError("eventsourcing is not running with WAL and synchronous=FULL.")
    return peer


def bare(path: Path) -> Arm:
    connection, keys = sqlite3.connect(path, isolation_level=None, check_same_thread=False), count()
    connection.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
        + "".join(f"CREATE TABLE {name} (key TEXT PRIMARY KEY, value TEXT);" for name in "abc")
    )

    def transact() -> None:
        key = f"k{next(keys)}"
        connection.execute("BEGIN IMMEDIATE")
        for name in "ab":
            connection.execute(f"SELECT value FROM {name} WHERE key = ?", [key]).fetchone()
        for name in "abc":
            connection.execute(
                f"INSERT INTO {name} VALUES (?, ?)", [key, json.dumps({"amount": 40})]
            )
        connection.execute("COMMIT")

    return transact


def _sweep(options: Options) -> Table:
    """The paper's matched sweep: the same records and verdicts, with and without admission."""
    table = Table(
        "sweep",
        ["Proposals", "Commit alone, µs", "Validate and commit, µs", "Added, µs", "Rate lost"],
    )
    for size in (200,) if options.small else (1000, 5000, 10_000) if options.long else (1000,):
        progress(f"sweep at {size}")
        times: dict[bool, list[float]] = {True: [], False: []}
        for validates in [True, False, False, True] * (1 if options.small else 3):
            with (
                tempfile.TemporaryDirectory(dir=options.out) as folder,
                Gate(order_policy(), f"{folder}/db") as gate,
            ):
                gate.submit(proposal("warm", "warm"))
                began = time.perf_counter()
                for first in range(0, size, _BATCH):
                    batch = [proposal(n, n) for n in range(first, first + _BATCH)]
                    gate.submit_many(batch) if validates else committer_of(gate).write(
                        partial(_trust, batch)
                    )
                times[validates].append((time.perf_counter() - began) / size * 1e6)
                if len(gate.view().find("order")) != size + 1:
                    raise AssertionError("An arm did not commit every proposal.")
        alone, both = median(times[False]), median(times[True])
        table.add(size, alone, both, both - alone, f"{1 - alone / both:.0%}")
    return table


def _trust(batch: list[dict[str, Any]], transaction: Transaction) -> None:
    for given in batch:
        asked = Request(kind="proposal", tenant="default", key=given["key"], payload=given)
        source, (step,) = transaction.reader(asked.tenant), given["steps"]
        draft = Draft(asked, source, transaction.constraints, transaction.now)
        fields = {"action": step["action"], "state_after": "pending", "data": step["data"]}
        draft.append(draft.record_id(), "transition", step["entity"], **fields)
        writer.append(source, decide(draft, []))

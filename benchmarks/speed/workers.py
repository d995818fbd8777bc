"""Many worker processes on one PostgreSQL server."""

import multiprocessing
import time
from collections.abc import Iterator
from itertools import count
from statistics import median
from typing import Any

from benchmarks.results import Options, Table, progress
from benchmarks.servers import Postgres, new_schema
from benchmarks.speed.timing import met, order_policy, proposal
from mnemo_agents import Gate


def run(options: Options) -> Iterator[Table]:
    counts, seconds, rounds = ((1, 4), 0.3, 1) if options.small else ((1, 4, 8, 16), 3.0, 3)
    rates: dict[tuple[bool, int], list[float]] = {}
    with Postgres() as server, new_schema(server.url) as url:
        with Gate(order_policy(), url) as gate:
            gate.submit(proposal("hot", "hot"))
        for number in range(rounds):
            for workers in counts[:: -1 if number % 2 else 1]:
                progress(f"round {number + 1}, {workers} workers")
                for hot in (False, True):
                    rates.setdefault((hot, workers), []).append(_rate(url, workers, seconds, hot))
    table = Table(
        "workers",
        ["Scopes", *(f"{n} workers, a second" for n in counts), "Last / best", "At least 0.85x"],
    )
    for hot in (False, True):
        found = [median(rates[hot, workers]) for workers in counts]
        kept = found[-1] / max(found)
        table.add(
            "One hot entity" if hot else "Disjoint", *found, kept, "" if hot else met(kept >= 0.85)
        )
    yield table


def _rate(url: str, workers: int, seconds: float, hot: bool) -> float:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.speed.workers", "psycopg"])
    barrier, results = context.Barrier(workers), context.SimpleQueue()
    processes = [
        context.Process(target=_work, args=(url, seconds, hot, barrier, results))
        for _ in range(workers)
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    if any(process.exitcode for process in processes):
        raise AssertionError("A worker failed.")
    return float(sum(results.get() for _ in processes)) / seconds


def _work(url: str, seconds: float, hot: bool, barrier: Any, results: Any) -> None:
    with Gate(order_policy(), url) as gate:
        own = f"w{time.time_ns()}"
        for warm in range(8):
            gate.submit(proposal(f"{own}-warm-{warm}", f"{own}-warm-{warm}"))
        barrier.wait(120)
        end, admitted = time.monotonic() + seconds, 0
        for number in count():
            key = f"{own}-{number}"
            verdict = gate.submit(proposal(key, "hot", "amend") if hot else proposal(key, key))
            if time.monotonic() > end:
                break
            admitted += verdict.outcome == "admitted"
    results.put(admitted)

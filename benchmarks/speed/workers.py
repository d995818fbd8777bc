"""Many worker processes on one PostgreSQL server."""

import multiprocessing
import time
from collections import Counter
from collections.abc import Iterator
from itertools import count
from statistics import median
from typing import Any

from benchmarks.results import Options, Table, progress
from benchmarks.servers import Postgres, new_schema
from benchmarks.speed.calls import place_order
from benchmarks.speed.timing import met, order_policy, proposal
from mnemo_agents import Gate, GateNode, StoreError
from mnemo_agents.model import instruments
from mnemo_agents.store.session import Deadline

_KINDS = {
    "disjoint": "submit, to entities of its own",
    "hot": "submit, to one hot entity",
    "calls": "Write calls, in a tenant of its own",
}


def run(options: Options) -> Iterator[Table]:
    counts, seconds, rounds = ((1, 2), 0.2, 1) if options.small else ((1, 4, 8, 16), 2.0, 3)
    runs: dict[tuple[str, int], list[Counter[str]]] = {}
    with Postgres() as server, new_schema(server.url) as url:
        with Gate(order_policy(), url) as gate:
            gate.submit(proposal("hot", "hot"))
        for number in range(rounds):
            for workers in counts[:: -1 if number % 2 else 1]:
                progress(f"round {number + 1}, {workers} workers")
                for kind in _KINDS if options.long or number == 0 else ["disjoint"]:
                    runs.setdefault((kind, workers), []).append(_run(url, workers, seconds, kind))
    headings = ["Each worker", *(f"{n} workers, a second" for n in counts), "Last / best", "Target"]
    table = Table("workers", [*headings, "Conflicts a commit, last"])
    for kind, label in _KINDS.items():
        rates = [median(one["done"] for one in runs[kind, n]) / seconds for n in counts]
        last = sum(runs[kind, counts[-1]], Counter[str]())
        kept = rates[-1] / max(rates)
        target = f"at least 0.85x: {met(kept >= 0.85)}" * (kind == "disjoint")
        table.add(label, *rates, kept, target, last["conflicts"] / max(last["commits"], 1))
    yield table


def _run(url: str, workers: int, seconds: float, kind: str) -> Counter[str]:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.speed.workers", "psycopg"])
    barrier, results = context.Barrier(workers), context.SimpleQueue()
    given = url, seconds, kind, barrier, results
    processes = [context.Process(target=_work, args=given) for _ in range(workers)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    if any(process.exitcode for process in processes):
        raise AssertionError("A worker failed.")
    return sum((results.get() for _ in processes), Counter[str]())


def _work(url: str, seconds: float, kind: str, barrier: Any, results: Any) -> None:
    counts = _counting()
    with Gate(order_policy(), url) as gate:
        own = f"w{time.time_ns()}"
        tool = (
            GateNode(gate, [place_order]).tools_by_name["place_order"] if kind == "calls" else None
        )

        def act(key: str) -> bool:
            if tool is None:
                asked = proposal(key, "hot", "amend") if kind == "hot" else proposal(key, key)
                return gate.submit(asked).outcome == "admitted"
            names: Any = {"configurable": {"tenant": own, "thread_id": key}}
            return bool(tool.invoke({"order_id": key, "amount": 40}, names) == "placed")

        for warm in range(8):
            act(f"{own}-warm-{warm}")
        barrier.wait(120)
        counts.clear()
        end = time.monotonic() + seconds
        for number in count():
            is_done = act(f"{own}-{number}")
            if time.monotonic() > end:
                break
            counts["done"] += is_done
    results.put(counts)


def _counting() -> Counter[str]:
    counts = Counter[str]()
    wait = Deadline.wait

    def count_and_wait(self: Deadline, error: StoreError) -> None:
        counts["conflicts"] += 1
        wait(self, error)

    Deadline.wait = count_and_wait  # type: ignore[method-assign]
    instruments.hooks.append(lambda point, _: counts.update(commits=int(point == "after_commit")))
    return counts

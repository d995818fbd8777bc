"""Keeps four doomed workers going until so many have been killed, and then checks."""

import logging
import multiprocessing
import random
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path

from benchmarks.faults import worker
from benchmarks.faults.checker import check
from benchmarks.faults.world import World
from benchmarks.results import Options, Table, progress
from benchmarks.servers import Postgres, new_schema
from mnemo_agents.model.effect import UNSETTLED

_WORKERS = 4
_KILLS_PER_TENANT = 4
_KILLS_PER_RESTART = 50


@dataclass
class Outcome:
    faults: Counter[str]
    checked: Counter[str]
    violations: Counter[str]


def run(options: Options) -> Iterator[Table]:
    kills = 20 if options.small else 600
    with tempfile.TemporaryDirectory() as folder:
        outcomes = {"SQLite": torment(f"sqlite:///{folder}/mnemo.db", kills, options.seed)}
    with Postgres() as server, new_schema(server.url) as url:
        outcomes["PostgreSQL"] = torment(url, kills, options.seed, server.crash_and_restart)
    table = Table("faults", ["", *outcomes])
    for part in ("faults", "checked", "violations"):
        counts: list[Counter[str]] = [getattr(outcome, part) for outcome in outcomes.values()]
        for name in sorted({name for count in counts for name in count}):
            table.add(f"{part}: {name}", *(count[name] for count in counts))
    table.add("violations in all", *(outcome.violations.total() for outcome in outcomes.values()))
    yield table


def torment(
    url: str,
    kills: int,
    seed: int,
    restart: Callable[[], None] | None = None,
    sabotage: Collection[str] = (),
) -> Outcome:
    """The seed fixes what each worker tries. How they interleave is up to the machine."""
    context, rng = multiprocessing.get_context("forkserver"), random.Random(seed)
    context.set_forkserver_preload(["benchmarks.faults.worker", "psycopg"])
    faults, running, started = Counter[str](), list[BaseProcess](), 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for part in ("ledger", "acknowledged", "faults"):
            (folder / part).mkdir()
        world = World(url, folder)
        try:
            while running or started < kills:
                while len(running) < _WORKERS and started < kills:
                    tenant, started = f"t{seed}-{started // _KILLS_PER_TENANT}", started + 1
                    given = (url, folder, tenant, rng.getrandbits(32), sabotage)
                    running.append(context.Process(target=worker.work, args=given))
                    running[-1].start()
                    if restart and started % min(_KILLS_PER_RESTART, kills // 2) == 0:
                        restart()
                        faults["server crashed and restarted"] += 1
                    if started % 100 == 0:
                        progress(f"{started} of {kills} workers")
                # Some die from outside, at no named point.
                if not wait([process.sentinel for process in running], rng.uniform(0.05, 1.5)):
                    rng.choice(running).kill()
                for process in [process for process in running if process.exitcode is not None]:
                    running.remove(process)
                    faults[
                        "SIGKILL in all" if process.exitcode == -signal.SIGKILL else "crashed"
                    ] += 1
        finally:
            for process in running:
                process.kill()
        faults.update(
            line for f in (folder / "faults").iterdir() for line in f.read_text().splitlines()
        )
        with world.gate:
            _settle_all(world, patience=0 if sabotage else 60)
            checked, violations = check(url, folder)
            found = {
                "found by verify": len(world.gate.log.verify()),
                "worker crashed": faults["crashed"],
            }
    return Outcome(faults, checked, violations + Counter(found))


def _settle_all(world: World, patience: float) -> None:
    deadline = time.monotonic() + patience
    logging.getLogger("mnemo_agents").disabled = True
    try:
        while next(world.gate.log.effects(*UNSETTLED), None) and time.monotonic() < deadline:
            world.recovery.invoke({})
            time.sleep(0.05)
    finally:
        logging.getLogger("mnemo_agents").disabled = False

"""Keeps up to four doomed workers going until so many have been killed, and then checks."""

import fcntl
import logging
import multiprocessing
import random
import signal
import sqlite3
import tempfile
import time
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path

from benchmarks.faults import worker
from benchmarks.faults.checker import check
from benchmarks.faults.forgetting import kill_while_forgetting
from benchmarks.faults.undoing import kill_while_undoing
from benchmarks.faults.world import World
from benchmarks.results import Options, Table, progress
from benchmarks.servers import PgBouncer, Postgres, new_schema
from mnemo_agents.model.effect import UNSETTLED

# Only a worker that is alone with its child can be the last to close a SQLite file.
_WORKERS = (4, 4, 1, 4)
_KILLS_PER_TENANT = 4
_KILLS_PER_RESTART = 50
_KILLS_PER_STALL = 12


@dataclass
class Outcome:
    faults: Counter[str]
    checked: Counter[str]
    violations: Counter[str]


def run(options: Options) -> Iterator[Table]:
    kills = 20 if options.small else 700 if options.long else 60
    with tempfile.TemporaryDirectory() as folder:
        outcomes = {"SQLite": torment(f"sqlite:///{folder}/mnemo.db", kills, options.seed)}
        other = f"sqlite:///{folder}/forgetting.db"
        _add_operators_work(outcomes["SQLite"], other, kills // 10, options.seed)
    with Postgres() as server, new_schema(server.url) as url:
        outcomes["PostgreSQL"] = torment(url, kills, options.seed, server)
        with new_schema(server.url) as other:
            _add_operators_work(outcomes["PostgreSQL"], other, kills // 10, options.seed)
    table = Table("faults", ["", *outcomes])
    for part in ("faults", "checked", "violations"):
        counts: list[Counter[str]] = [getattr(outcome, part) for outcome in outcomes.values()]
        for name in sorted({name for count in counts for name in count}):
            table.add(f"{part}: {name}", *(count[name] for count in counts))
    table.add("faults in all", *(outcome.faults.total() for outcome in outcomes.values()))
    table.add("violations in all", *(outcome.violations.total() for outcome in outcomes.values()))
    yield table


def _add_operators_work(outcome: Outcome, url: str, kills: int, seed: int) -> None:
    """Add the kills in the middle of an erasure, a pruning and an undo."""
    with tempfile.TemporaryDirectory() as folder:
        found = kill_while_forgetting(url, kills, seed), kill_while_undoing(url, Path(folder))
    for faults, violations in found:
        outcome.faults += faults
        outcome.violations += violations


def torment(
    url: str,
    kills: int,
    seed: int,
    server: Postgres | None = None,
    sabotage: Collection[str] = (),
    workers: Sequence[int] = _WORKERS,
) -> Outcome:
    """The seed fixes what each worker tries. How they interleave is up to the machine."""
    context, rng = multiprocessing.get_context("forkserver"), random.Random(seed)
    context.set_forkserver_preload(["benchmarks.faults.worker", "psycopg"])
    faults, running, started = Counter[str](), list[BaseProcess](), 0
    with tempfile.TemporaryDirectory() as name, ExitStack() as servers:
        folder = Path(name)
        urls = [url, servers.enter_context(PgBouncer(url)).url] if server else [url]
        for part in ("ledger", "acknowledged", "faults", "not found"):
            (folder / part).mkdir()
        world, crashes = World(url, folder), Counter[str]()
        try:
            while running or started < kills:
                while (
                    len(running) < workers[started // _KILLS_PER_TENANT % len(workers)]
                    and started < kills
                ):
                    tenant, started = f"t{seed}-{started // _KILLS_PER_TENANT}", started + 1
                    given = (
                        urls[started % len(urls)],
                        folder,
                        tenant,
                        rng.getrandbits(32),
                        sabotage,
                    )
                    running.append(context.Process(target=worker.work, args=given))
                    running[-1].start()
                    faults["worker behind PgBouncer"] += given[0] != url
                    if started % _KILLS_PER_STALL == 0:
                        _stall(url, server, rng.uniform(0.2, 0.8))
                        faults["database stalled"] += 1
                    if server and started % min(_KILLS_PER_RESTART, kills // 2) == 0:
                        server.crash_and_restart()
                        faults["server crashed and restarted"] += 1
                    if started % 100 == 0:
                        progress(f"{started} of {kills} workers")
                # Some die from outside, at no named point.
                if not wait([process.sentinel for process in running], rng.uniform(0.05, 1.5)):
                    rng.choice(running).kill()
                for process in [process for process in running if process.exitcode is not None]:
                    running.remove(process)
                    if process.exitcode != -signal.SIGKILL:
                        crashes[f"worker crashed with status {process.exitcode}"] += 1
        finally:
            for process in running:
                process.kill()
        with (folder / "children").open("a") as living:
            fcntl.flock(living, fcntl.LOCK_EX)
        faults.update(
            line for f in (folder / "faults").iterdir() for line in f.read_text().splitlines()
        )
        named = sum(count for fault, count in faults.items() if fault.startswith("killed"))
        faults["killed elsewhere"] = kills - crashes.total() - named
        with world.gate:
            _settle_all(world, patience=0 if sabotage else 60)
            checked, violations = check(url, folder)
            violations["found by verify"] = len(world.gate.log.verify())
    checked["workers behind PgBouncer"] = faults.pop("worker behind PgBouncer")
    return Outcome(faults, checked, violations + crashes)


def _stall(url: str, server: Postgres | None, seconds: float) -> None:
    if server:
        with server.stalled():
            time.sleep(seconds)
    elif url.startswith("sqlite"):
        with closing(sqlite3.connect(url.removeprefix("sqlite:///"), timeout=60)) as other:
            other.execute("BEGIN IMMEDIATE")
            time.sleep(seconds)


def _settle_all(world: World, patience: float) -> None:
    deadline = time.monotonic() + patience
    logging.getLogger("mnemo_agents").disabled = True
    try:
        while next(world.gate.log.effects(*UNSETTLED), None) and time.monotonic() < deadline:
            world.recovery.invoke({})
            world.settle_contradictions()
            time.sleep(0.05)
    finally:
        logging.getLogger("mnemo_agents").disabled = False

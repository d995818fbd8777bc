"""What an erasure costs as the log grows, what pruning leaves, and how long calls wait for it."""

import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from datetime import timedelta
from itertools import count
from multiprocessing import get_context
from pathlib import Path

from benchmarks.results import Options, Table, progress
from benchmarks.servers import Postgres, new_schema
from benchmarks.speed.timing import measure, met, order_policy
from mnemo_agents import Gate, Policy, conversation, gated
from mnemo_agents.testing import FixedClock

_RETENTION = timedelta(days=90)
_CALLS_TO_A_THREAD = 5


class _Shop:
    """Places orders, so many to a thread. With `machine`, each order is an entity that stays."""

    def __init__(self, url: str, *, machine: bool = True) -> None:
        self.clock = FixedClock()
        self.url = url
        self.gate = Gate(order_policy() if machine else _bare_policy(), url, clock=self.clock)
        self._place = gated(self.gate, _place_order, name="place_order")
        self._numbers = count()

    def place(self) -> None:
        number = next(self._numbers)
        with conversation(f"thread-{number // _CALLS_TO_A_THREAD}"):
            self._place(f"order-{number}", 40)

    def fill(self, calls: int) -> None:
        for _ in range(calls):
            self.place()


def _place_order(order_id: str, amount: int) -> str:
    return "placed"


def _bare_policy() -> Policy:
    policy = Policy("bench")
    policy.writes("place_order")
    return policy


def run(options: Options) -> Iterator[Table]:
    small, turns = (20, 2) if options.small else (2000, 20)
    headings = [
        "Store",
        "Calls",
        "p50, ms",
        "p99, ms",
        "Ten times the calls",
        "p99",
        "Ratio",
        "Target",
    ]
    erasure = Table(
        "erasure", headings, note=f"Each erases a thread of {_CALLS_TO_A_THREAD} writes."
    )
    headings = ["Store", "Verdicts", "A second", "Calls meanwhile", "Longest, ms", "Target"]
    pruning = Table("pruning", headings)
    with _stores() as stores:
        for name, new_url in stores.items():
            progress(f"{name}: filling")
            shops = _Shop(new_url()), _Shop(new_url())
            shops[0].fill(small)
            shops[1].fill(small * 10)
            erasure.add(name, small, *_erasure_cells(*shops, turns))
            pruning.add(name, *_pruning_cells(shops[1]))
            for shop in shops:
                shop.gate.close()
        yield erasure
        yield pruning
        yield _steady_load(stores["SQLite"], small // 2)


@contextmanager
def _stores() -> Iterator[dict[str, Callable[[], str]]]:
    """For each database, a function that gives the URL of a new store."""
    with tempfile.TemporaryDirectory() as folder, Postgres() as server, ExitStack() as schemas:
        files = (f"sqlite:///{folder}/{number}.db" for number in count())
        yield {
            "SQLite": lambda: next(files),
            "PostgreSQL": lambda: schemas.enter_context(new_schema(server.url)),
        }


def _erasure_cells(small: _Shop, large: _Shop, turns: int) -> list[object]:
    def eraser(shop: _Shop) -> Callable[[], None]:
        threads = count()

        def erase_next() -> None:
            erasure = shop.gate.erase(thread=f"thread-{next(threads)}", by="bench")
            if len(erasure.verdicts) != 2 * _CALLS_TO_A_THREAD:
                raise AssertionError(f"An erasure has taken {len(erasure.verdicts)} verdicts.")

        return erase_next

    timings = measure({"small": eraser(small), "large": eraser(large)}, turns, 1)
    ratio = timings["large"].seconds / timings["small"].seconds
    cells = [*timings["small"].percentiles, *timings["large"].percentiles]
    return [*cells, ratio, f"at most 1.5x: {met(ratio <= 1.5)}"]


def _pruning_cells(shop: _Shop) -> list[object]:
    """Prune all of a store from another process, while this one goes on making calls."""
    shop.clock.advance(2 * _RETENTION)
    waits: list[float] = []
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pruned = pool.submit(_prune, shop.url, shop.clock)
        while not (waits and pruned.done()):
            began = time.perf_counter()
            shop.place()
            waits.append(time.perf_counter() - began)
            time.sleep(0.02)
    verdicts, seconds = pruned.result()
    target = f"at most 1 s: {met(max(waits) <= 1)}"
    return [verdicts, verdicts / seconds, len(waits), max(waits) * 1000, target]


def _prune(url: str, clock: FixedClock) -> tuple[int, float]:
    with Gate(order_policy(), url, clock=clock) as gate:
        began = time.perf_counter()
        return gate.prune(older_than=_RETENTION).verdicts, time.perf_counter() - began


def _steady_load(new_url: Callable[[], str], calls: int) -> Table:
    """Make so many writes in each period, prune after each, and see what the store grows by."""
    table = Table("retention", ["Each write", "Bytes before pruning", "Bytes that it leaves"])
    table.note = f"On SQLite, with {_CALLS_TO_A_THREAD} writes to a thread."
    for name, machine in (("has no machine", False), ("makes an entity that stays", True)):
        progress(f"steady load: each write {name}")
        shop = _Shop(new_url(), machine=machine)
        sizes = []
        with shop.gate:
            for _ in range(4):
                shop.fill(calls)
                full = _bytes_in_use(shop.url)
                shop.clock.advance(2 * _RETENTION)
                shop.gate.prune(older_than=_RETENTION)
                sizes.append(_bytes_in_use(shop.url))
        table.add(name, (full - sizes[-2]) / calls, (sizes[-1] - sizes[0]) / (3 * calls))
    return table


def _bytes_in_use(url: str) -> int:
    with closing(sqlite3.connect(Path(url.removeprefix("sqlite:///")))) as raw:
        pages, free, size = (
            raw.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
    return int((pages - free) * size)

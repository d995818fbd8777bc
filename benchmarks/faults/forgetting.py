"""Kills a process in the middle of an erasure or a pruning, while another makes calls."""

import multiprocessing
import os
import random
import signal
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

from mnemo_agents import CallRejected, Gate, Policy, conversation, gated
from mnemo_agents.model import instruments
from mnemo_agents.testing import FixedClock

_RETENTION = timedelta(days=90)
# Enough verdicts for a pruning to take several batches.
_CALLS = 30


class _Shop:
    """Each customer can be refunded once for each order. The ledger has what was really paid."""

    def __init__(self, url: str, clock: FixedClock) -> None:
        policy = Policy("forgetting")
        policy.writes("refund", once="refund:{order}")
        self.gate = Gate(policy, url, clock=clock)
        self.ledger = Counter[str]()
        self._refund = gated(self.gate, self._pay, name="refund")

    def _pay(self, order: str) -> str:
        self.ledger[order] += 1
        return f"refunded {order}"

    def refund(self, thread: str, order: str) -> None:
        with conversation(thread):
            try:
                self._refund(order)
            except CallRejected:
                if not self.ledger[order]:
                    raise


def kill_while_forgetting(url: str, kills: int, seed: int) -> tuple[Counter[str], Counter[str]]:
    """Give the faults, and the violations that were found after them."""
    rng, clock = random.Random(seed), FixedClock()
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.faults.worker", "psycopg"])
    faults, violations = Counter[str](), Counter[str]()
    shop = _Shop(url, clock)
    with shop.gate:
        for number in range(kills):
            customer = f"zq{seed}x{number}qz"
            is_erasure = number % 2 == 0
            for order in range(_CALLS):
                shop.refund(customer, f"{customer}-{order}")
            head = shop.gate.log.head()
            clock.advance(2 * _RETENTION)

            point = ("before_commit", "after_commit", "any moment")[number // 2 % 3]
            given = (url, clock, customer if is_erasure else None, point, rng.random())
            doomed = context.Process(target=_forget_and_die, args=given)
            doomed.start()
            while doomed.is_alive():
                shop.refund("live", f"live-{shop.ledger.total()}")
                doomed.join(0.02)
            if doomed.exitcode == -signal.SIGKILL:
                work = "an erasure" if is_erasure else "a pruning"
                faults[f"killed in {work}, at {point.replace('_', ' ')}"] += 1
            elif doomed.exitcode:
                violations[f"crashed with status {doomed.exitcode}"] += 1
            violations.update(_check(shop, url, customer, head, is_erasure=is_erasure))
    return faults, violations


def _forget_and_die(
    url: str, clock: FixedClock, thread: str | None, point: str, luck: float
) -> None:
    gate = _Shop(url, clock).gate
    die = partial(os.kill, os.getpid(), signal.SIGKILL)
    # An erasure has one transaction that changes the log, and a pruning several.
    visits = iter(range(0 if thread else int(luck * 2), -1, -1))

    def hook(reached: str, connection: Any) -> None:
        if reached == point and next(visits) == 0:
            die()

    instruments.hooks.append(hook)
    if point == "any moment":
        threading.Timer(luck * 0.15, die).start()
    _forgetting(gate, thread)()
    time.sleep(0.2)


def _forgetting(gate: Gate, thread: str | None) -> Callable[[], object]:
    if thread is None:
        return partial(gate.prune, older_than=_RETENTION)
    return partial(gate.erase, thread=thread, by="harness")


def _check(shop: _Shop, url: str, customer: str, head: str, *, is_erasure: bool) -> Iterator[str]:
    """Check the store as the kill has left it, and again once the work has been run anew."""
    log = shop.gate.log
    if log.verify(head=head):
        yield "found by verify after a kill"
    own = sum(customer in str(effect) for effect in log.effects())
    if is_erasure and own not in (0, _CALLS):
        yield "half erased"

    _forgetting(shop.gate, customer if is_erasure else None)()
    if log.verify(head=head):
        yield "found by verify at the end"
    if any(customer in str(row) for row in (*log.verdicts(), *log.records(), *log.effects())):
        yield "left in the log"
    if url.startswith("sqlite") and _is_in_files(customer, Path(url.removeprefix("sqlite:///"))):
        yield "left in the files"

    for order in range(0, _CALLS, 7):
        shop.refund("returning", f"{customer}-{order}")
    if max(shop.ledger.values()) > 1:
        yield "paid twice"


def _is_in_files(text: str, file: Path) -> bool:
    # Another process reads them, since to close one here would drop SQLite's locks on it.
    files = map(str, file.parent.glob(f"{file.name}*"))
    return subprocess.run(["grep", "-qs", text, *files], check=False).returncode == 0

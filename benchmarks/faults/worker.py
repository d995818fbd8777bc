"""A worker that is killed at some fault point, and may stall, fork or lose answers first."""

import faulthandler
import fcntl
import logging
import os
import random
import resource
import signal
import socket
import subprocess
import time
import traceback
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, get_args

from benchmarks.faults.world import World, append
from mnemo_agents import StoreError
from mnemo_agents.calls import admission
from mnemo_agents.effects.runner import Claim
from mnemo_agents.model import instruments
from mnemo_agents.store import database, leases, locks
from mnemo_agents.store.database import Database
from mnemo_agents.store.reader import Reader

_STALL_SECONDS = 0.6


def work(url: str, folder: Path, tenant: str, seed: int, sabotage: Collection[str]) -> None:
    logging.disable()
    faulthandler.enable()
    leases.FIRST_BACKOFF_SECONDS, leases.LEASE_SECONDS = 0.01, _STALL_SECONDS / 3
    rng = random.Random(seed)
    _switch_off(sabotage)
    try:
        world = World(url, folder)
        instruments.hooks.append(_Doom(rng, folder, url.startswith("sqlite")))
        while True:
            world.act(tenant, rng)
            if rng.random() < 0.06:
                _fork(world, folder, tenant, rng)
            if rng.random() < 0.1:
                # Threads that act at once share their commits.
                with ThreadPoolExecutor(3) as pool:
                    own = [random.Random(rng.getrandbits(32)) for _ in range(3)]
                    list(pool.map(partial(world.act, tenant), own))
    except StoreError:
        # It was told of the fault, and acknowledged nothing. What it left in doubt is the test.
        os.kill(os.getpid(), signal.SIGKILL)


def _fork(world: World, folder: Path, tenant: str, rng: random.Random) -> None:
    """As a pre-fork server does. The child works on the parent's gate, and either closes first."""
    parent_first, seed = rng.random() < 0.7, rng.getrandbits(32)
    _note(folder, f"forked, and the {'parent' if parent_first else 'child'} closed first")
    midway, closed = os.pipe(), os.pipe()
    with (folder / "children").open("a") as living:
        # The run is checked only once no orphan holds this.
        fcntl.flock(living, fcntl.LOCK_SH)
        if (child := os.fork()) == 0:
            try:
                instruments.hooks.clear()
                os.close(closed[1])
                rng.seed(seed)
                for number in range(6):
                    world.act(tenant, rng)
                    if number == 1:
                        os.write(midway[1], b".")
                        os.read(closed[0], 1)
                world.gate.close()
            finally:
                os._exit(0)
    os.close(midway[1])
    os.read(midway[0], 1)
    if parent_first:
        world.gate.close()
    for descriptor in (*closed, midway[0]):
        os.close(descriptor)
    os.waitpid(child, 0)


def _note(folder: Path, fault: str) -> None:
    append(folder / "faults" / str(os.getpid()), fault)


class _Doom:
    def __init__(self, rng: random.Random, folder: Path, on_sqlite: bool) -> None:
        self._rng, self._folder, self._on_sqlite = rng, folder, on_sqlite
        self._point = rng.choice(get_args(instruments.Point))
        self._visits = rng.randint(1, 2 if self._point.endswith("effect") else 16)
        self._commits = 40

    def __call__(self, point: instruments.Point, connection: Any) -> None:
        self._visits -= point == self._point
        self._commits -= point == "after_commit"
        if self._visits == 0 or self._commits == 0:
            self._note(f"killed {point.replace('_', ' ')}")
            os.kill(os.getpid(), signal.SIGKILL)
        if self._rng.random() < (0.12 if point.endswith("effect") else 0.004):
            self._stall(point)
        if point == "before_commit" and self._rng.random() < (0.015 if self._on_sqlite else 0.06):
            self._fill_quota() if self._on_sqlite else self._drop(connection)

    def _stall(self, point: instruments.Point) -> None:
        """For longer than its lease, so that others conclude that it is dead."""
        self._note(f"stalled {point.replace('_', ' ')}")
        waking = f"sleep {_STALL_SECONDS}; kill -CONT {os.getpid()}"
        subprocess.Popen(["sh", "-c", waking], stderr=subprocess.DEVNULL)
        os.kill(os.getpid(), signal.SIGSTOP)

    def _fill_quota(self) -> None:
        self._note("disk quota filled")
        resource.setrlimit(resource.RLIMIT_FSIZE, (32_768, 32_768))

    def _drop(self, connection: Any) -> None:
        sent = self._rng.random() < 0.5
        stack = (
            frame for frame in traceback.extract_stack()[::-1] if "mnemo_agents" in frame.filename
        )
        kind = next(Path(f.filename).stem for f in stack if f.name not in ("fault_point", "write"))
        self._note(
            f"answer to a commit lost ({kind})" if sent else "connection dropped before COMMIT"
        )
        with socket.socket(fileno=os.dup(connection.fileno())) as link:
            if sent:
                link.sendall(b"Q\x00\x00\x00\x0bCOMMIT\x00")
            link.shutdown(socket.SHUT_RDWR)

    def _note(self, fault: str) -> None:
        _note(self._folder, fault)


def _switch_off(sabotage: Collection[str]) -> None:
    """Break a safeguard in this process, to show that the checker would notice."""
    if "locking" in sabotage:
        locks.Locks.need = lambda self, wanted: False  # type: ignore[method-assign]
        find = Reader.projections

        def find_then_unlock(reader: Reader, machine: str, states: Any) -> Any:
            found = find(reader, machine, states)
            if reader.session.dialect == "sqlite":
                reader.session.execute("COMMIT")
                time.sleep(0.02)
                reader.session.execute("BEGIN IMMEDIATE")
            else:
                time.sleep(0.02)
            return found

        Reader.projections = find_then_unlock  # type: ignore[method-assign,assignment]
    if "fork" in sabotage:
        Database.before_fork = lambda self: None  # type: ignore[method-assign]
        database.process.check_not_inherited = lambda file: None  # type: ignore[method-assign]
    if "claim" in sabotage:
        admit = admission._admit

        def admit_and_run(
            request: Any, owner: str, progress: Any, transaction: Any
        ) -> admission.JudgedCall:
            found = admit(request, owner, progress, transaction)
            if found.effect is None:
                return found
            return admission.JudgedCall(
                request, found.verdict, Claim(request, request.binding, found.effect, owner)
            )

        admission._admit = admit_and_run

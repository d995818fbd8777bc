"""A worker that is doomed: at some fault point it is killed, or loses its database."""

import logging
import os
import random
import resource
import signal
import socket
import time
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

from benchmarks.faults.world import World, append
from mnemo_agents import StoreError
from mnemo_agents.calls import admission
from mnemo_agents.effects.runner import Claim
from mnemo_agents.model import faults
from mnemo_agents.store import leases, postgres
from mnemo_agents.store.reader import Reader


def work(url: str, folder: Path, tenant: str, seed: int, sabotage: Collection[str]) -> None:
    logging.disable()
    leases.FIRST_BACKOFF_SECONDS = 0.01
    rng = random.Random(seed)
    _switch_off(sabotage)
    try:
        world = World(url, folder)
        faults.hooks.append(_Doom(rng, folder, url.startswith("sqlite")))
        while True:
            world.act(tenant, rng)
    except StoreError:
        # It was told of the fault, and acknowledged nothing. What it left in doubt is the test.
        os.kill(os.getpid(), signal.SIGKILL)


class _Doom:
    def __init__(self, rng: random.Random, folder: Path, on_sqlite: bool) -> None:
        self._rng, self._folder, self._on_sqlite = rng, folder, on_sqlite
        self._point = rng.choice(get_args(faults.Point))
        self._visits = rng.randint(1, 2 if self._point.endswith("effect") else 16)
        self._commits = 40

    def __call__(self, point: faults.Point, connection: Any) -> None:
        self._visits -= point == self._point
        self._commits -= point == "after_commit"
        if self._visits == 0 or self._commits == 0:
            self._note(f"killed {point.replace('_', ' ')}")
            os.kill(os.getpid(), signal.SIGKILL)
        if point == "before_commit" and self._rng.random() < (0.015 if self._on_sqlite else 0.06):
            self._fill_quota() if self._on_sqlite else self._drop(connection)

    def _fill_quota(self) -> None:
        self._note("disk quota filled")
        resource.setrlimit(resource.RLIMIT_FSIZE, (32_768, 32_768))

    def _drop(self, connection: Any) -> None:
        sent = self._rng.random() < 0.5
        self._note(f"connection dropped {'after' if sent else 'before'} COMMIT was sent")
        with socket.socket(fileno=os.dup(connection.fileno())) as link:
            if sent:
                link.sendall(b"Q\x00\x00\x00\x0bCOMMIT\x00")
            link.shutdown(socket.SHUT_RDWR)

    def _note(self, fault: str) -> None:
        append(self._folder / "faults" / str(os.getpid()), fault)


def _switch_off(sabotage: Collection[str]) -> None:
    """Break a safeguard in this process, to show that the checker would notice."""
    if "locking" in sabotage:
        postgres.WRITE_ISOLATION = "READ COMMITTED"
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
    if "claim" in sabotage:
        admit = admission._admit

        def admit_and_run(asked: Any, owner: str, door: Any, patient: bool) -> admission.Admission:
            found = admit(asked, owner, door, patient)
            claim = found.effect and Claim(asked, found.effect, owner, None)
            return replace(found, claim=claim) if claim else found

        admission._admit = admit_and_run

"""Renews the leases of the tools and continuations that this process is running."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.text import logger
from mnemo_agents.store import leases
from mnemo_agents.store.database import Database
from mnemo_agents.store.session import Session

Renewal = Callable[[Session], None]


class _Heart:
    """One thread for the process, alive only while some lease is held."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        # Each lease's renewal -> its store, and when it was last set.
        self.held: dict[Renewal, tuple[Database, float]] = {}
        self.beating = False

    def beat(self) -> None:
        while True:
            time.sleep(min(leases.LEASE_SECONDS / 10, 0.25))
            now, due = time.monotonic(), dict[Database, list[Renewal]]()
            with self.lock:
                self.beating = bool(self.held)
                if not self.beating:
                    return
                for renew, (database, renewed) in self.held.items():
                    if now - renewed > leases.LEASE_SECONDS / 4:
                        due.setdefault(database, []).append(renew)
                        self.held[renew] = database, now
            for database, renewals in due.items():
                try:
                    database.write(partial(_renew_all, renewals))
                except StoreError as error:
                    logger.warning("A lease was not renewed. %s", error)


def _renew_all(renewals: list[Renewal], session: Session) -> None:
    for renew in renewals:
        renew(session)


_heart = _Heart()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_heart.reset)


@contextmanager
def kept_alive(database: Database, renew: Renewal) -> Iterator[None]:
    with _heart.lock:
        _heart.held[renew] = database, time.monotonic()
        if not _heart.beating:
            _heart.beating = True
            threading.Thread(target=_heart.beat, name="mnemo-heartbeat", daemon=True).start()
    try:
        yield
    finally:
        with _heart.lock:
            _heart.held.pop(renew, None)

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


class _Hearts:
    """A thread for each store in which a lease is held, so that a slow one holds up no other."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        # By store: each lease's renewal, and when it was last made.
        self.held: dict[Database, dict[Renewal, float]] = {}
        leases.in_use.clear()

    def beat(self, database: Database, held: dict[Renewal, float]) -> None:
        while True:
            time.sleep(min(leases.LEASE_SECONDS / 10, 0.25))
            with self.lock:
                if not held:
                    del self.held[database]
                    return
                now = time.monotonic()
                due = [renew for renew, at in held.items() if now - at > leases.LEASE_SECONDS / 4]
                held.update(dict.fromkeys(due, now))
            try:
                if due:
                    database.write(partial(_renew_all, due))
            except StoreError as error:
                logger.warning("A lease was not renewed. %s", error)


def _renew_all(renewals: list[Renewal], session: Session) -> None:
    for renew in renewals:
        renew(session)


_hearts = _Hearts()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hearts.reset)


@contextmanager
def kept_alive(database: Database, owner: str, renew: Renewal) -> Iterator[None]:
    with _hearts.lock:
        if (held := _hearts.held.get(database)) is None:
            held = _hearts.held[database] = {}
            beat = partial(_hearts.beat, database, held)
            threading.Thread(target=beat, name="mnemo-heartbeat", daemon=True).start()
        held[renew] = time.monotonic()
        leases.in_use.add(owner)
    try:
        yield
    finally:
        with _hearts.lock:
            del held[renew]
            leases.in_use.discard(owner)

"""Renews the leases of the tools that this process is running."""

import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from mnemo_agents.model.errors import StoreError
from mnemo_agents.store import claims, leases
from mnemo_agents.store.database import Database

logger = logging.getLogger("mnemo_agents")


class _Heart:
    """One thread for the process, alive only while some tool runs."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        # Owner -> the store, the effect's id, and when its lease was last set.
        self.held: dict[str, tuple[Database, str, float]] = {}
        self.beating = False

    def beat(self) -> None:
        while True:
            time.sleep(min(leases.LEASE_SECONDS / 10, 0.25))
            now, due = time.monotonic(), dict[Database, dict[str, str]]()
            with self.lock:
                self.beating = bool(self.held)
                if not self.beating:
                    return
                for owner, (database, effect_id, renewed) in self.held.items():
                    if now - renewed > leases.LEASE_SECONDS / 4:
                        due.setdefault(database, {})[effect_id] = owner
                        self.held[owner] = database, effect_id, now
            for database, owners in due.items():
                try:
                    database.write(partial(claims.renew, owners=owners))
                except StoreError as error:
                    logger.warning("A running tool's lease was not renewed. %s", error)


_heart = _Heart()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_heart.reset)


@contextmanager
def kept_alive(database: Database, effect_id: str, owner: str) -> Iterator[None]:
    with _heart.lock:
        _heart.held[owner] = database, effect_id, time.monotonic()
        if not _heart.beating:
            _heart.beating = True
            threading.Thread(target=_heart.beat, name="mnemo-heartbeat", daemon=True).start()
    try:
        yield
    finally:
        with _heart.lock:
            _heart.held.pop(owner, None)

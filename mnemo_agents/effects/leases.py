"""Renews the leases of the tools and the repairs that this process is running."""

import os
import threading
import time

from mnemo_agents.model.cleanup import holding
from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.text import logger
from mnemo_agents.store import leases
from mnemo_agents.store.store import Lease, Store


class _Heartbeat:
    """Runs a thread for each store in which a lease is held, so a slow one holds up no other."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.RLock()
        # By store: each lease, and when it was last renewed.
        self._held: dict[Store, dict[Lease, float]] = {}
        leases.in_use.clear()

    def hold(self, store: Store, lease: Lease) -> None:
        """Keep the lease alive from now on."""
        with holding(self._lock):
            if store not in self._held:
                beat = threading.Thread(target=self._beat, args=(store,), name="mnemo-heartbeat")
                beat.daemon = True
                beat.start()
                # Only now, or Ctrl-C could leave a store that is listed and has no thread.
                self._held[store] = {}
            self._held[store][lease] = time.monotonic()
            leases.in_use.add(lease.owner)

    def release(self, store: Store, lease: Lease) -> None:
        """Let the lease run out. It does no harm to do this twice."""
        with holding(self._lock):
            self._held.get(store, {}).pop(lease, None)
            leases.in_use.discard(lease.owner)

    def _beat(self, store: Store) -> None:
        while True:
            time.sleep(min(leases.LEASE_SECONDS / 10, 0.25))
            with holding(self._lock):
                held = self._held.get(store)
                if not held:
                    self._held.pop(store, None)
                    return
                now = time.monotonic()
                due = [lease for lease, at in held.items() if now - at > leases.LEASE_SECONDS / 4]
                held.update(dict.fromkeys(due, now))
            try:
                if due:
                    store.renew(due)
            except StoreError as error:
                logger.warning("A lease was not renewed. %s", error)


heartbeat = _Heartbeat()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=heartbeat.reset)

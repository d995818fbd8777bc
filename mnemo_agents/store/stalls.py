"""Cuts the connection to a server that has stopped answering. The driver would wait for ever."""

import os
import socket
import threading
import time
from contextlib import suppress

from mnemo_agents.store.session import Session

# Past its transaction's deadline, a statement that takes this long is given up.
STUCK_SECONDS = 1.0
# libpq's word for a statement in progress.
_ACTIVE = 1


class _Watchdog:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._deadlines: dict[Session, float] = {}
        self._is_running = False

    def watch(self, session: Session, deadline: float) -> None:
        with self._lock:
            self._deadlines[session] = deadline
            if not self._is_running:
                self._is_running = True
                threading.Thread(target=self._run, name="mnemo-stalls", daemon=True).start()

    def forget(self, session: Session) -> None:
        with self._lock:
            self._deadlines.pop(session, None)

    def _run(self) -> None:
        while self._is_running:
            time.sleep(0.25)
            with self._lock:
                now = time.monotonic()
                for session, deadline in self._deadlines.items():
                    if now > max(deadline, session.last_sent_at + STUCK_SECONDS):
                        _cut(session)
                if not self._deadlines:
                    self._is_running = False
                    return


def _cut(session: Session) -> None:
    with suppress(Exception):  # it has closed by itself
        if session.driver.info.transaction_status == _ACTIVE:
            session.is_stalled = True
            with socket.socket(fileno=os.dup(session.driver.fileno())) as link:
                link.shutdown(socket.SHUT_RDWR)


watchdog = _Watchdog()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=watchdog.reset)

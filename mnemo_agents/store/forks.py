"""Keeps a forked process from sharing its parent's connections.

A child inherits SQLite's belief that it holds the parent's file locks, and not the locks. Even its
new connections then take none, and whoever closes first deletes the commits of the other. So a
fork waits for open transactions to end, and closes every SQLite connection first.
"""

import os
import threading
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Protocol
from weakref import WeakSet

from mnemo_agents.model.errors import StoreError
from mnemo_agents.store import engines


class Forkable(Protocol):
    def before_fork(self) -> None: ...
    def in_child(self) -> None: ...


class _Process:
    def __init__(self) -> None:
        self.databases: WeakSet[Forkable] = WeakSet()
        # By device and inode: the descriptors that this process was born with.
        self._inherited: dict[tuple[int, int], int] = {}
        self._start()

    def _start(self) -> None:
        self._pid, self._forks = os.getpid(), 0
        self._changed = threading.Condition()
        # How many SQLite transactions each thread has open.
        self._open = Counter[int]()

    def add(self, database: Forkable) -> None:
        self.notice_fork()
        with self._changed:
            self.databases.add(database)

    def notice_fork(self) -> None:
        """A server that forks in C may run none of Python's hooks."""
        if self._pid != os.getpid():
            self.in_child()

    def enter(self) -> None:
        thread = threading.get_ident()
        with self._changed:
            while self._forks and thread not in self._open:
                self._changed.wait()
            self._open[thread] += 1

    def leave(self) -> None:
        with self._changed:
            self._open[thread := threading.get_ident()] -= 1
            if self._open[thread] <= 0:
                del self._open[thread]
            if self._forks:
                self._changed.notify_all()

    def check_not_inherited(self, file: Path) -> None:
        with suppress(OSError):
            found = file.stat()
            descriptor = self._inherited.get((found.st_dev, found.st_ino))
            if descriptor is not None and os.path.samestat(found, os.fstat(descriptor)):
                raise StoreError(
                    f"{file} was open in the process that forked this one, so SQLite would lose "
                    "commits. Close other connections to it, such as a checkpointer's, before the "
                    "fork, or give the gate a file of its own."
                )

    def before_fork(self) -> None:
        self._changed.acquire()
        self._forks += 1
        own = {threading.get_ident()}
        self._changed.wait_for(lambda: self._open.keys() <= own, engines.BUSY_SECONDS)
        # Otherwise the connections stay open, and the child refuses to use their files.
        for database in () if self._open else list(self.databases):
            database.before_fork()

    def in_parent(self) -> None:
        self._forks -= 1
        self._changed.notify_all()
        self._changed.release()

    def in_child(self) -> None:
        self._start()
        self._inherited = {}
        for name in os.listdir("/dev/fd") if os.path.isdir("/dev/fd") else ():
            with suppress(OSError):
                found = os.fstat(int(name))
                self._inherited[found.st_dev, found.st_ino] = int(name)
        for database in list(self.databases):
            database.in_child()


process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=process.before_fork,
        after_in_parent=process.in_parent,
        after_in_child=process.in_child,
    )

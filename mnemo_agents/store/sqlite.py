"""Transactions on SQLite. The driver is used directly, however an Engine's owner has set it up."""

import math
import os
import random
import sqlite3
import time
from dataclasses import dataclass
from pathlib import Path

from mnemo_agents.model.errors import StoreError
from mnemo_agents.store.session import Session


@dataclass(frozen=True, slots=True)
class OpenFile:
    """In WAL mode, SQLite goes on committing to a file that is gone, where no one will read it."""

    path: Path
    inode: int

    @classmethod
    def at(cls, path: Path | None) -> "OpenFile | None":
        return cls(path.resolve(), path.stat().st_ino) if path and path.exists() else None

    def check_in_place(self) -> None:
        try:
            if os.stat(self.path).st_ino == self.inode:
                return
        except OSError:
            pass
        raise StoreError(
            f"The store {self.path} was deleted, moved or replaced while it was open, so a commit "
            "would be lost. Close this Gate and open a new one."
        )


def begin(session: Session, seconds: float, *, write: bool, **_: bool) -> None:
    if session.driver.in_transaction:
        session.execute("ROLLBACK")
    session.forget()
    info = session.info
    if write and not info.get("mnemo_durable"):
        _make_durable(session, seconds)
        info["mnemo_durable"] = True
    # The time spent behind this process's other threads counts too.
    if write and info.get("mnemo_wait") != (tenths := math.ceil(seconds * 10)):
        session.execute(f"PRAGMA busy_timeout = {tenths * 100}")
        info["mnemo_wait"] = tenths
    # IMMEDIATE takes the write lock before the first read, so nothing that is read can change.
    session.execute("BEGIN IMMEDIATE" if write else "BEGIN")


def commit(session: Session) -> None:
    session.execute("COMMIT")


def end(session: Session) -> None:
    if session.driver.in_transaction:
        session.execute("ROLLBACK")


def await_writers(session: Session) -> None:
    """Positions are given out in the order of the commits, so there is nothing to wait for."""


def _make_durable(session: Session, seconds: float) -> None:
    session.execute(f"PRAGMA busy_timeout = {seconds * 1000:.0f}")
    session.execute("PRAGMA synchronous = FULL")
    deadline = time.monotonic() + seconds
    while True:
        try:
            session.driver.execute("PRAGMA journal_mode = WAL").fetchall()
            return
        except sqlite3.Error as error:
            # The switch to WAL does not wait for other processes by itself.
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise session.translated(error) from None
            time.sleep(random.uniform(0.001, 0.02))

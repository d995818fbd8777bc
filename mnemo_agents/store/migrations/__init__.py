"""Brings a database to the present format when it is opened."""

import os
import threading
from pathlib import Path

from sqlalchemy import Connection, inspect, text

VERSION_TABLE = "mnemo_version"

# Every format, oldest first. Knowing them here spares most starts the import of Alembic.
FORMATS = ("1", "2", "3")

# Alembic keeps its context in module globals.
_lock = threading.Lock()


def _unlock() -> None:
    """Give a forked child a lock of its own, since a thread of the parent may hold this one."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock)


def format_of(connection: Connection) -> str | None:
    """The format of the database's store, or None if it has no store."""
    if not inspect(connection).has_table(VERSION_TABLE):
        return None
    found: str | None = connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}"))
    return found


def upgrade(connection: Connection, target: str = FORMATS[-1]) -> None:
    """Run the migrations inside the caller's transaction."""
    with _lock:
        from alembic import command
        from alembic.config import Config

        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
        command.upgrade(config, target)

"""A scratch space on disk, which groups and sorts more JSON values than memory should hold."""

import json
import sqlite3
from collections.abc import Iterator
from typing import Any

from mnemo_agents.model.errors import StoreError

_SCHEMA = """
    PRAGMA journal_mode = OFF;
    CREATE TABLE items (name TEXT, rank REAL, value TEXT);
    CREATE INDEX items_in_order ON items (name, rank);
"""


class Spool:
    """Values in named groups, in a private file that goes when the spool is closed."""

    def __init__(self) -> None:
        # For an empty name SQLite makes a temporary file, which no other process can open.
        self._connection = sqlite3.connect("")
        self._connection.executescript(_SCHEMA)

    def add(self, group: str, value: object, rank: float = 0) -> None:
        """Add a value to a group. What JSON has no type for becomes text."""
        row = (json.dumps(group), rank, json.dumps(value, default=str))
        try:
            self._connection.execute("INSERT INTO items VALUES (?, ?, ?)", row)
        except sqlite3.OperationalError as error:
            raise StoreError(
                f"A temporary file cannot be written: {error}. Set TMPDIR to a folder with room."
            ) from None

    def groups(self) -> Iterator[str]:
        """Yield the name of each group, in the order in which they were first added to."""
        query = "SELECT name FROM items GROUP BY name ORDER BY min(rowid)"
        for (name,) in self._connection.execute(query):
            yield json.loads(name)

    def values(self, group: str) -> Iterator[Any]:
        """Yield a group's values by rank, and those of one rank as they were added."""
        query = "SELECT value FROM items WHERE name = ? ORDER BY rank, rowid"
        for (value,) in self._connection.execute(query, (json.dumps(group),)):
            yield json.loads(value)

    def close(self) -> None:
        """Delete the file."""
        self._connection.close()

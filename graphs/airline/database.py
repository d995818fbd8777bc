"""The airline's own records, which are the truth that the gate loads from."""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any, Self

from mnemo_agents import MnemoError

# Every conversation of the benchmark happens at this moment.
NOW = datetime(2024, 5, 15, 15, tzinfo=timezone(timedelta(hours=-5), "EST"))

Row = dict[str, Any]


@dataclass
class Database:
    flights: dict[str, Row]
    reservations: dict[str, Row]
    users: dict[str, Row]

    @classmethod
    def read(cls, folder: Path) -> Self:
        return cls(*(_table(folder / f"{n}.json") for n in ("flights", "reservations", "users")))

    def departure(self, number: str, date: str) -> Row | None:
        """A flight on one day."""
        if (flight := self.flights.get(number)) is None:
            return None
        timetable = {name: value for name, value in flight.items() if name != "dates"}
        return {**timetable, "date": date, "status": "unknown", **flight["dates"].get(date, {})}


def _table(path: Path) -> dict[str, Row]:
    try:
        table = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        problem = error.strerror if isinstance(error, OSError) else error
        raise MnemoError(f"{path} cannot be read: {problem}. Check the data folder.") from None
    if not isinstance(table, dict):
        raise MnemoError(f"{path} must hold one JSON object, keyed by id.")
    return table

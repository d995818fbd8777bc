"""The airline domain of τ-bench (Sierra Research, MIT licence), with its prose policy as rules.

Its database is not shipped. `data` is a folder with flights.json, reservations.json and users.json.
"""

from pathlib import Path

from mnemo_agents import Application

from .database import NOW, Database
from .policy import airline_policy
from .tools import Desk

__all__ = ["application"]


def application(data: Path) -> Application:
    database = Database.read(data)
    return Application(airline_policy(database), Desk(database).tools(), clock=lambda: NOW)

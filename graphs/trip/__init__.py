"""A travel agent: a flight, a hotel that depends on it, a deposit and a notification."""

from mnemo_agents import Application

from .agency import Agency
from .graph import build_graph, demo
from .policy import trip_policy

__all__ = ["Agency", "application", "build_graph", "demo", "trip_policy"]


def application() -> Application:
    return Application(trip_policy(), Agency().tools())

"""A travel agent: a flight, a hotel that depends on it, a deposit and a notification."""

from mnemo_agents import Application

from .agency import Agency
from .graph import CONTINUATIONS, build_graph, story
from .policy import trip_policy
from .scripted import scripted_agent

__all__ = ["Agency", "application", "build_graph", "scripted_agent", "story", "trip_policy"]


def application() -> Application:
    agency = Agency()
    tools = [*agency.tools(), *agency.undo_tools()]
    return Application(trip_policy(), tools, continuations=CONTINUATIONS)

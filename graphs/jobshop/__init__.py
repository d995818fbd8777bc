"""A job shop: a schedule as one plan, and its local repair when machines go down."""

from mnemo_agents import Application

from .policy import CONTINUATIONS, jobshop_policy
from .story import story

__all__ = ["application", "jobshop_policy", "story"]


def application() -> Application:
    return Application(jobshop_policy(), continuations=CONTINUATIONS)

"""A job shop: a schedule as one plan, and its local repair when machines go down."""

from mnemo_agents import Application

from .gantt import gantt
from .policy import (
    CONTINUATIONS,
    jobshop_policy,
    open_shop,
    planning,
    repair_locally,
    report,
    retiming,
    schedule_in,
)
from .shop import cost, dispatch, random_breakdown, random_jobs
from .story import story

__all__ = [
    "CONTINUATIONS",
    "application",
    "cost",
    "dispatch",
    "gantt",
    "jobshop_policy",
    "open_shop",
    "planning",
    "random_breakdown",
    "random_jobs",
    "repair_locally",
    "report",
    "retiming",
    "schedule_in",
    "story",
]


def application() -> Application:
    return Application(jobshop_policy(), continuations=CONTINUATIONS)

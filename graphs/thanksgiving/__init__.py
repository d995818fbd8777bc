"""A family's Thanksgiving: a plan, a replan after a late flight, and a repair after a closure."""

from .case import example
from .policy import thanksgiving_policy
from .story import best_plan, build_graph, morning_gate, observe, request, story

__all__ = [
    "best_plan",
    "build_graph",
    "example",
    "morning_gate",
    "observe",
    "request",
    "story",
    "thanksgiving_policy",
]

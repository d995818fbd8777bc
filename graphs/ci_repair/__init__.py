"""An agent that must make a failing test pass, and may not make it go away."""

from .policy import ci_policy
from .project import Project
from .story import build_graph, scripted_agent, start_build, story

__all__ = ["Project", "build_graph", "ci_policy", "scripted_agent", "start_build", "story"]

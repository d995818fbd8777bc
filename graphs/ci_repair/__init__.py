"""An agent that must make a failing test pass, and may not make it go away."""

from .policy import ci_policy
from .story import story

__all__ = ["ci_policy", "story"]

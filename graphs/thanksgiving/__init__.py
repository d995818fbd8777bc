"""A family's Thanksgiving: a plan, a replan after a late flight, and a repair after a closure."""

from .policy import thanksgiving_policy
from .story import story

__all__ = ["story", "thanksgiving_policy"]

"""Named points at which the fault harness can strike. With no hook set, they do nothing."""

from collections.abc import Callable
from typing import Any, Literal

Point = Literal["before_commit", "after_commit", "before_effect", "after_effect"]

# Each is called with the point, and at a commit with the driver's connection.
hooks: list[Callable[[Point, Any], None]] = []


def fault_point(point: Point, connection: Any = None) -> None:
    for hook in hooks:
        hook(point, connection)

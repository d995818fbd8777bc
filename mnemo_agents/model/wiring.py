"""The one thing that a gate needs of the hosts, which it may not import."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar


class Hosts:
    """The package's front door fills this in."""

    # Given a gate and some tools, makes what the outbox runs an undo with.
    outbox_tools: ClassVar[Callable[[Any, Sequence[object]], Any]]

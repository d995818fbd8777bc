"""One deadline for all that a transaction waits for."""

import random
import time

from mnemo_agents.model.errors import StoreError
from mnemo_agents.store import engines
from mnemo_agents.store.session import Race

_STARVING_SECONDS = 1.0


class Deadline:
    """It pauses between tries."""

    def __init__(self, seconds: float | None = None) -> None:
        self._began = time.monotonic()
        self.at = self._began + (engines.BUSY_SECONDS if seconds is None else seconds)
        self._pause = 0.002
        self._losses = 0

    @property
    def left(self) -> float:
        return min(max(self.at - time.monotonic(), 0), engines.BUSY_SECONDS)

    @property
    def is_starving(self) -> bool:
        """A slow transaction can lose to quick ones for ever, unless they are made to wait."""
        return self._losses >= 3 and time.monotonic() > self._began + _STARVING_SECONDS

    def wait(self, error: StoreError) -> None:
        if not self.left:
            raise error
        self._losses += isinstance(error, Race)
        time.sleep(random.uniform(0, self._pause))
        self._pause = min(self._pause * 2, 0.2)

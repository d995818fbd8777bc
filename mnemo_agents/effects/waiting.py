"""Waits for the running tools that a verdict depends on."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

from mnemo_agents.admission.parsing import Request
from mnemo_agents.commit import Busy, Committer, Transaction
from mnemo_agents.concurrency import Cancelled
from mnemo_agents.effects.runner import enclosing
from mnemo_agents.store import reader

_T = TypeVar("_T")

# How long a call waits for another's running tool before it is rejected as a `scope_conflict`.
WAIT_SECONDS = 60.0
# Another run of the very same call has the only answer, so that one is given longer.
OWN_WAIT_SECONDS = 3600.0


def commit_when_unblocked(
    committer: Committer,
    work: Callable[[Transaction, bool], _T],
    cancelled: threading.Event,
    request: Request | None = None,
) -> _T:
    """Commit `work(door, patient)`, and wait out the running effects that it meets."""
    began, patient = time.monotonic(), True

    def attempt(transaction: Transaction) -> _T:
        return work(transaction, patient)

    while True:
        try:
            return committer.write(attempt, request)
        except Busy as busy:
            first = busy.effects[0]
            most = (
                OWN_WAIT_SECONDS
                if request and first.idempotency_key == request.key
                else WAIT_SECONDS
            )
            # An effect whose tool this code runs inside cannot end while it is waited for.
            inside = {effect.id for effect in busy.effects} & {e.id for e in enclosing.get()}
            patient = not inside and ends(committer, first.id, began + most, cancelled)


def ends(committer: Committer, effect_id: str, deadline: float, cancelled: threading.Event) -> bool:
    pause = 0.002
    while time.monotonic() < deadline:
        if cancelled.wait(pause):
            raise Cancelled
        with committer.database.reading() as session:
            now = reader.effect_by_id(session, effect_id)
        if now is None or now.status != "running":
            return True
        pause = min(pause * 1.5, 0.1)
    return False

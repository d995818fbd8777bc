"""The threads that have paused for a person, as a host that resumes them sees them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mnemo_agents.effects.leases import heartbeat
from mnemo_agents.events import log_expiries
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.text import logger
from mnemo_agents.store.leases import new_owner
from mnemo_agents.store.resumptions import Home, Pause
from mnemo_agents.store.store import Lease, Store

__all__ = ["Claim", "Pause", "Pauses"]

# With the waits between them, these take about an hour.
MAX_LOOKS = 20


class Claim:
    """The right to resume one thread. Its methods use the store, and each ends the claim.

    Attributes:
        pause: The first of the decided escalations that the thread has paused for.
        verdicts: The escalated verdicts of them all.
        was_begun: Whether a run has been started for them, which may have been cut off.
    """

    def __init__(self, store: Store, owner: str, pauses: Sequence[Pause]) -> None:
        self._store = store
        self._owner = owner
        self.pause = pauses[0]
        self.verdicts = list(filter(None, (store.verdict(pause.verdict_id) for pause in pauses)))
        self.was_begun = any(pause.was_begun for pause in pauses)
        self._looks = min(pause.looks for pause in pauses)

    @contextmanager
    def lease(self) -> Iterator[None]:
        """Keep others from the thread while it runs in here."""
        lease = Lease(self._owner, thread=self.pause.thread)
        heartbeat.hold(self._store, lease)
        try:
            yield
        finally:
            heartbeat.release(self._store, lease)

    def finish(self) -> None:
        """Say that the thread needs nothing more."""
        self._store.finish_thread(self.pause.thread, self._owner)

    def look_later(self) -> None:
        """Say that the thread could not go on now. A decision may come before its checkpoint."""
        if self._looks + 1 < MAX_LOOKS:
            self._postpone(self._looks)
            return
        logger.error(
            "Thread %r did not go on after its decision, in %d tries. Resume it yourself.",
            self.pause.thread,
            MAX_LOOKS,
        )
        self.finish()

    def wait_for_saver(self) -> None:
        """Say that the thread could not be read. An outage of any length loses no decision."""
        self._postpone(min(self._looks, MAX_LOOKS // 2))

    def miss(self) -> None:
        """Say that there is no such thread."""
        if not self.pause.was_saved:
            self.look_later()
            return
        logger.warning("Thread %r is gone, so its decision will not be used.", self.pause.thread)
        self._store.finish_thread(self.pause.thread, self._owner, is_gone=True)

    def pass_over(self) -> None:
        """Say that the thread is another graph's, which may have it at once."""
        self._postpone(None)

    def _postpone(self, looks: int | None) -> None:
        thread = self.pause.thread
        self._store.postpone_thread(thread, self._owner, looks, was_begun=self.was_begun)


class Pauses:
    """The paused threads of a gate's policy that one saver keeps. Its methods use the store."""

    def __init__(self, gate: Gate, saver: str, tenant: str | None) -> None:
        self._committer = committer_of(gate)
        self._store = self._committer.store
        self._home = Home(gate.policy.name, saver, tenant)

    def due_threads(self) -> list[str]:
        """The threads whose escalation is decided or has expired, and that nobody is resuming."""
        log_expiries(self._committer)
        return self._store.due_threads(self._home)

    def claim(self, thread: str) -> Claim | None:
        """Take the right to resume a thread. None if another process has, or has had, it."""
        owner = new_owner()
        pauses = self._store.claim_thread(self._home, thread, owner)
        return Claim(self._store, owner, pauses) if pauses else None

    def some_waiting(self, most: int) -> list[Pause]:
        """Up to so many of the escalations that still wait, chosen at random."""
        return self._store.some_waiting(self._home, self._committer.now(), most)

    def withdraw(self, pause: Pause) -> None:
        """Stop asking about an escalation whose thread is gone."""
        self._store.withdraw_pause(pause, self._committer.now())

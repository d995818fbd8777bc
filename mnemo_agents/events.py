"""Hands the log's events to named readers: in order, and at least once."""

from collections import deque
from collections.abc import AsyncIterator, Iterator
from functools import partial

from mnemo_agents.commit import Committer, Transaction
from mnemo_agents.concurrency import ASYNC, BLOCKING, run_blocking
from mnemo_agents.model.errors import Malformed, StoreError
from mnemo_agents.model.event import Event
from mnemo_agents.model.names import check_tenant, name_or_none
from mnemo_agents.model.text import logger
from mnemo_agents.store.cursors import ALL, Cursor

SECONDS_BETWEEN_LOOKS = 0.25
_SECONDS_AFTER_ERROR = 2.0
# A reader that finds no event stores its place only once it has passed so many verdicts.
_VERDICTS_WORTH_A_COMMIT = 1000


def log_expiries(committer: Committer) -> None:
    """Log each escalation whose time has run out. Time passes with no transaction to note it."""
    for verdict_id in committer.store.lapsed_escalations(committer.now()):
        committer.write(partial(Transaction.expire, verdict_id=verdict_id))


def _log_abandoned_effects(committer: Committer) -> None:
    """Log the doubt about each effect whose process has died, and so could not log it."""

    def log_doubt(transaction: Transaction, effect_id: str) -> None:
        # Its tool may have reported since it was listed.
        if effect := transaction.effect(effect_id):
            transaction.report_abandoned(effect)

    for abandoned in committer.store.abandoned_effects():
        committer.write(partial(log_doubt, effect_id=abandoned.id))


class Subscription:
    """One reader of events. Its methods use the store, and so block."""

    def __init__(self, committer: Committer, name: str, tenant: str | None) -> None:
        if name_or_none(name) is None:
            raise Malformed(f"{name!r:.60} cannot name a reader of events. Pass short, plain text.")
        if tenant is not None:
            check_tenant(tenant)
        self._committer = committer
        self._store = committer.store
        self._tenant = tenant
        # Readers of one name and of different tenants must not pass over each other's events.
        self.cursor_name = name if tenant is None else f"{name}\n{tenant}"
        self._fetched: deque[tuple[Cursor, Event]] = deque()
        # How far the log has been read, and the place of the event that was last handed out.
        self._read: Cursor | None = None
        self._handed_out: Cursor | None = None
        self._stored_at = 0

    def open(self) -> Cursor:
        """Find the reader's place, or give a new one its first."""
        if self._read is None:
            # What expired before a new reader began is no news to it.
            log_expiries(self._committer)
            self._read = self._store.cursor(self.cursor_name, self._committer.now())
            self._stored_at = self._read.verdict
        return self._read

    def next(self) -> Event | None:
        """Count the last event as taken, and give the next. None if there is none for now."""
        if self._handed_out is not None:
            self._store_place(self._handed_out)
            self._handed_out = None
        if not self._fetched:
            self._fetch()
        if not self._fetched:
            return None
        self._handed_out, event = self._fetched.popleft()
        return event

    def _fetch(self) -> None:
        read = self.open()
        log_expiries(self._committer)
        _log_abandoned_effects(self._committer)
        end = max(self._store.last_complete_verdict(), read.start)
        while not self._fetched and (read.verdict, read.number) < (end, ALL):
            found, read = self._store.events_after(self.cursor_name, read, end)
            self._fetched += [pair for pair in found if self._tenant in (None, pair[1].tenant)]
            self._read = read
        is_far_on = read.verdict - self._stored_at >= _VERDICTS_WORTH_A_COMMIT
        if not self._fetched and (is_far_on or self._stored_at < read.start):
            self._store_place(read)

    def _store_place(self, place: Cursor) -> None:
        self._store.advance_cursor(self.cursor_name, place)
        self._stored_at = place.verdict


def _next_or_wait(subscription: Subscription, follow: bool) -> Event | float | None:
    """The next event, or else how many seconds to wait for one. None at the end."""
    try:
        event = subscription.next()
    except StoreError as error:
        if not follow:
            raise
        # A database that restarts must not end its followers.
        logger.warning("Events cannot be read for now. %s", error)
        return _SECONDS_AFTER_ERROR
    if event is None and follow:
        return SECONDS_BETWEEN_LOOKS
    return event


def stream(subscription: Subscription, follow: bool) -> Iterator[Event]:
    """Yield a reader's events. If it is to `follow`, wait for more for ever."""
    while (found := _next_or_wait(subscription, follow)) is not None:
        if isinstance(found, Event):
            yield found
        else:
            run_blocking(BLOCKING.sleep(found))


async def astream(subscription: Subscription, follow: bool) -> AsyncIterator[Event]:
    """Do as `stream` does, without blocking the event loop."""
    while (found := await ASYNC.store(partial(_next_or_wait, subscription, follow))) is not None:
        if isinstance(found, Event):
            yield found
        else:
            await ASYNC.sleep(found)

"""`Store`: the named operations that the rest of the library has on a database.

Code outside this package opens no transaction and runs no statement. It reads through a `Reader`,
and changes what is true through `commit.py`. The other writes here are bookkeeping, such as leases,
and are not logged.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

from mnemo_agents.model.cleanup import interruptible
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.entity import View
from mnemo_agents.model.event import Event
from mnemo_agents.model.forgetting import Erasure, Subject
from mnemo_agents.model.halt import Halt
from mnemo_agents.model.record import Record
from mnemo_agents.model.renames import Renames
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import (
    agenda,
    cursors,
    escalations,
    feed,
    reader,
    resumptions,
    schema,
    threads,
)
from mnemo_agents.store.agenda import PendingUndo
from mnemo_agents.store.cursors import Cursor
from mnemo_agents.store.database import Database
from mnemo_agents.store.excerpts import StoredView, Survey
from mnemo_agents.store.forgetting import aged
from mnemo_agents.store.forgetting import subject as subject_search
from mnemo_agents.store.forgetting.aged import Batch, Walk
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.resumptions import Home, Pause
from mnemo_agents.store.session import Session
from mnemo_agents.store.threads import Question

_T = TypeVar("_T")

# One read of events looks through at most so many verdicts, and takes those of so many.
_VERDICTS_SCANNED = 20_000
_VERDICTS_TAKEN = 100


@dataclass(frozen=True, slots=True)
class Lease:
    """One process's hold on an effect, a contract, a graph's thread or a cursor of events."""

    owner: str
    effect_id: str | None = None
    # A tenant, and a contract's name.
    contract: tuple[str, str] | None = None
    thread: str | None = None
    cursor: str | None = None


class Store:
    """One open database."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self.name = database.name

    # The log

    @interruptible
    def snapshot(self, tenant: str) -> Iterator[Reader]:
        """Read one tenant's state as it stands at one moment. It blocks no writer."""
        with self.database.reading() as session:
            yield Reader(session, tenant)

    @interruptible
    def survey(self, tenant: str | None = None, thread: str | None = None) -> Iterator[Survey]:
        """Look over the whole log, or a tenant's or a thread's part, as it stands at one moment.

        It has no deadline, since it may scan a long log. It blocks no writer.
        """
        with self.database.reading(math.inf) as session:
            yield Survey(session, tenant, thread)

    def glance(self, tenant: str, read: Callable[[Reader], _T]) -> _T:
        """Make a read or two that need no common snapshot, which spares round trips."""
        return self.database.glance(lambda session: read(Reader(session, tenant)))

    def transact(self, work: Callable[[Session], _T]) -> _T:
        """Run `work` as if it were alone, and commit it once. This is for `commit.py`."""
        return self.database.write(work)

    def view(
        self,
        tenant: str,
        at: int | None,
        initial: Mapping[str, str],
        now: datetime,
        renames: Renames,
    ) -> View:
        """A tenant's effective state. `initial` has each machine's first state."""
        return StoredView(self.database, tenant, at, initial, now, renames)

    def position(self) -> int:
        """A position up to which the log is complete."""
        return self.database.horizon(schema.records)

    def last_verdict_position(self) -> int:
        """A position after which the verdict of any later call will stand."""
        return self.database.glance(reader.last_verdict_position)

    def halts(self) -> list[Halt]:
        """The halts in force."""
        return self.database.glance(reader.halts)

    def latest_tools(self, most: int) -> set[tuple[str, str | None]]:
        """The tenant and the tool, if any, of each of the `most` latest verdicts."""
        with self.database.reading() as session:
            return reader.latest_tools(session, most)

    def ping(self, seconds: float) -> None:
        """Raise `StoreError` unless the store answers within this time."""
        with self.database.reading(seconds) as session:
            reader.last_position(session)

    def record(self, record_id: str) -> Record | None:
        """The record with this id, in any tenant."""
        with self.database.reading() as session:
            return reader.record_by_id(session, record_id)

    def verdict(self, verdict_id: str) -> Verdict | None:
        """The verdict with this id, in any tenant."""
        with self.database.reading() as session:
            found = reader.verdict_by_id(session, verdict_id)
        return found[0] if found else None

    # Effects

    def effect(self, effect_id: str) -> Effect | None:
        """The effect with this id, in any tenant."""
        return self.database.glance(lambda session: reader.effect_by_id(session, effect_id))

    def due_effects(self, policy: str, tenant: str | None) -> list[tuple[Effect, int]]:
        """The effects that a worker may act on now, each with how often it has been checked."""
        with self.database.reading() as session:
            return agenda.due_effects(session, policy, tenant)

    def unsettled_undos(self) -> list[PendingUndo]:
        """Every undo that has yet to be settled, in the order of their staging."""
        return self.database.glance(agenda.unsettled_undos)

    def abandoned_effects(self) -> list[Effect]:
        """The effects whose process has died, and whose doubt nobody has logged yet."""
        return self.database.glance(agenda.abandoned_effects)

    def pause_effect(self, effect_id: str, owner: str, attempts: int) -> None:
        """Note that the effect's tool waits for an answer, and will be run again with it."""
        self.database.write(lambda session: agenda.pause(session, effect_id, owner, attempts))

    def renew(self, leases: Sequence[Lease]) -> None:
        """Extend these leases, in one commit."""

        def renew_all(session: Session) -> None:
            for lease in leases:
                if lease.effect_id is not None:
                    agenda.renew_effect(session, lease.effect_id, lease.owner)
                if lease.contract is not None:
                    agenda.renew_contract(session, *lease.contract, lease.owner)
                if lease.thread is not None:
                    resumptions.renew(session, lease.thread, lease.owner)
                if lease.cursor is not None:
                    cursors.renew(session, lease.cursor, lease.owner)

        self.database.write(renew_all)

    # Contracts

    def next_due_contract(
        self, policy: str, now: datetime, tenant: str | None, halted: Collection[str]
    ) -> tuple[str, str] | None:
        """The tenant and the name of the most urgent contract that needs a look."""
        with self.database.reading() as session:
            return agenda.next_due(session, policy, now, tenant, halted)

    def next_wake(self, policy: str, tenant: str | None) -> float | None:
        """When some contract will next need a look, in seconds since 1970."""
        with self.database.reading() as session:
            return agenda.next_wake(session, policy, tenant)

    def claim_contract(self, tenant: str, name: str, owner: str) -> bool:
        """Take the lease on a contract's repair. False if another worker has it."""
        return self.database.write(
            lambda session: agenda.claim_contract(session, tenant, name, owner)
        )

    def release_contract(self, tenant: str, name: str, owner: str) -> None:
        """Give up the lease on a contract's repair, if `owner` still has it."""
        self.database.write(lambda session: agenda.release_contract(session, tenant, name, owner))

    def latest_remedies(self, tenant: str, signature: str, most: int) -> list[str]:
        """The ids of the last verdicts on remedies for this kind of failure, oldest first."""
        with self.database.reading() as session:
            return agenda.latest_remedies(session, tenant, signature, most)

    # Forgetting. `commit.py` does the rest.

    def would_erase(self, subject: Subject, now: datetime) -> Erasure:
        """Say what an erasure would change now, or raise as it would."""
        with self.database.reading(math.inf) as session:
            return subject_search.find(session, subject).summary(now)

    def would_prune(self, walk: Walk, size: int) -> Batch:
        """Say what may go of the next so many verdicts."""
        with self.database.reading() as session:
            return aged.next_batch(session, walk, size)

    # People

    def questions(self, slot: str) -> list[Question]:
        """The interrupts that were raised from this place in a graph, oldest first."""
        return self.database.glance(lambda session: threads.questions_in(session, slot))

    def add_question(self, slot: str, question: Question) -> None:
        """Store whose question an interrupt is, so that its answer reaches nobody else."""
        self.database.write(lambda session: threads.add_question(session, slot, question))

    def withdraw_escalations(self, tenant: str, slot: str, now: datetime) -> None:
        """Stop asking about a call that its conversation has moved on from."""
        with self.database.reading() as session:
            waits = escalations.waits_in(session, tenant, slot, now)
        if waits:
            self.database.write(
                lambda session: escalations.withdraw_escalations(session, tenant, slot, now)
            )

    def lapsed_escalations(self, now: datetime) -> list[str]:
        """The ids of the escalations whose time has run out, and whose expiry is not logged yet."""
        return self.database.glance(lambda session: resumptions.lapsed(session, now))

    # Threads that have paused for a person

    def due_threads(self, home: Home) -> list[str]:
        """The threads whose escalation is decided or has expired, and that nobody is resuming."""
        return self.database.glance(lambda session: resumptions.due_threads(session, home))

    def claim_thread(self, home: Home, thread: str, owner: str) -> list[Pause]:
        """Take the lease on a thread, and give what it is due for. Nothing if another has it."""
        return self.database.write(lambda session: resumptions.claim(session, home, thread, owner))

    def postpone_thread(
        self, thread: str, owner: str, looks: int | None, *, was_begun: bool
    ) -> None:
        """Give up the lease on a thread. The more `looks` it has had, the later is the next."""
        self.database.write(
            lambda session: resumptions.postpone(session, thread, owner, looks, was_begun=was_begun)
        )

    def finish_thread(self, thread: str, owner: str, *, is_gone: bool = False) -> None:
        """Mark a claimed thread as needing nothing more."""
        self.database.write(
            lambda session: resumptions.finish(session, thread, owner, is_gone=is_gone)
        )

    def some_waiting(self, home: Home, now: datetime, most: int) -> list[Pause]:
        """Up to so many of the escalations that wait in a thread, chosen at random."""
        return self.database.glance(
            lambda session: resumptions.some_waiting(session, home, now, most)
        )

    def withdraw_pause(self, pause: Pause, now: datetime) -> None:
        """Stop asking about an escalation whose thread is gone."""
        self.database.write(lambda session: resumptions.withdraw(session, pause, now))

    # Events

    def cursor(self, name: str, now: datetime) -> Cursor:
        """The place of a reader of events. A new one starts where the log ends now."""
        if found := self.database.glance(lambda session: cursors.find(session, name)):
            return found
        start = self.last_complete_verdict()
        with self.database.reading(math.inf) as reading:
            waiting = cursors.still_waiting(reading, start, now)
        return self.database.write(lambda session: cursors.create(session, name, start, waiting))

    def advance_cursor(self, name: str, to: Cursor) -> None:
        self.database.write(lambda session: cursors.advance(session, name, to))

    def claim_cursor(self, name: str, owner: str) -> bool:
        """Take the lease on a cursor that exists. False if another living process has it."""
        return self.database.write(lambda session: cursors.claim(session, name, owner))

    def release_cursor(self, name: str, owner: str) -> None:
        self.database.write(lambda session: cursors.release(session, name, owner))

    def events_after(
        self, name: str, cursor: Cursor, end: int
    ) -> tuple[list[tuple[Cursor, Event]], Cursor]:
        """The next few events up to a verdict's position, and how far the log has been read."""
        first = cursor.verdict + 1 if cursor.number == cursors.ALL else cursor.verdict
        with self.database.reading() as session:
            if first <= cursor.start:
                waiting = cursors.backlog(session, name, first)[:_VERDICTS_TAKEN]
                last = waiting[-1] if waiting else cursor.start
                found = cursors.at_positions(session, waiting)
            else:
                last = min(end, first + _VERDICTS_SCANNED)
                found = cursors.eventful(session, first, last, _VERDICTS_TAKEN)

            events = []
            for row in found:
                verdict = reader.verdict_of(session, row)
                for number, event in feed.events_of(verdict, Reader(session, row.tenant)):
                    if (place := Cursor(row.position, number, cursor.start)) > cursor:
                        events.append((place, event))
        if len(found) == _VERDICTS_TAKEN:
            last = found[-1].position
        return events, Cursor(last, cursors.ALL, cursor.start)

    def last_complete_verdict(self) -> int:
        """A position up to which no verdict can still appear."""
        return self.database.horizon(schema.verdicts)

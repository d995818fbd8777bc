"""Takes a tool call through admission, and claims its effect."""

import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from mnemo_agents.admission.decision import subject_of_read
from mnemo_agents.admission.request import Request, for_call
from mnemo_agents.commit import Busy, Committer, Transaction, acting_for
from mnemo_agents.model.call import Call, Moment
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.sighting import Snapshot
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import claims, reader
from mnemo_agents.store.leases import new_owner
from mnemo_agents.store.reader import Reader

_T = TypeVar("_T")

# How long a call waits for another's running tool before it is rejected as a `scope_conflict`.
WAIT_SECONDS = 60.0

# The effects whose tools this code runs inside, the innermost last.
enclosing: ContextVar[tuple[Effect, ...]] = ContextVar("mnemo_enclosing", default=())


class Cancelled(Exception):
    """The run was cancelled while the call waited its turn."""


@dataclass(frozen=True, slots=True)
class Ticket:
    asked: Request
    verdict: Verdict
    effect: Effect | None = None
    # Set when this run holds the claim, and so is the one that must run the tool.
    owner: str | None = None
    # Whether an earlier attempt may have taken effect, and whether an undo may be staged again.
    doubted: bool = False
    tries_left: bool = False
    # What an earlier run of the same call returned.
    output: Any = None
    began: Moment | None = None
    # The entity that a read is about, as it stood when the read began.
    subject: tuple[str, Snapshot] | None = None


def admit(committer: Committer, call: Call, cancelled: threading.Event) -> Ticket:
    """Admit, stage and claim in one commit, once the tools that the verdict rests on have ended."""
    asked = replace(for_call(call, committer.constraints()), mandate=acting_for.get())
    return patiently(committer, partial(_admit, asked, new_owner()), cancelled, call.key)


def patiently(
    committer: Committer,
    work: Callable[[Transaction, bool], _T],
    cancelled: threading.Event,
    own_key: str | None = None,
) -> _T:
    """Commit `work(door, patient)`, and wait out the running effects that it meets."""
    deadline = time.monotonic() + WAIT_SECONDS

    def attempt(door: Transaction) -> _T:
        return work(door, time.monotonic() < deadline)

    while True:
        try:
            return committer.write(attempt)
        except Busy as busy:
            # An enclosing effect cannot end while this call waits for it.
            if {effect.id for effect in busy.effects} & {effect.id for effect in enclosing.get()}:
                deadline = time.monotonic()
            # Another run of this very call has the only answer, so that one is awaited to its end.
            own = busy.effects[0].idempotency_key == own_key
            _await_end(committer, busy.effects[0], None if own else deadline, cancelled)


def _admit(asked: Request, owner: str, door: Transaction, patient: bool) -> Ticket:
    verdict = door.admit(asked, owner, patient=patient)
    ticket, source = Ticket(asked, verdict), Reader(door.session, asked.tenant)
    if verdict.outcome != "admitted":
        return ticket
    if asked.binding and (asked.binding.entity or asked.binding.observes):
        ticket = replace(ticket, began=Moment(reader.last_position(door.session), door.now))
    if subject := subject_of_read(asked):
        found = source.projection(subject)
        initial = door.constraints.machines[subject.partition(":")[0]].initial
        snapshot = Snapshot.of(found.entity if found else Entity(subject, initial))
        return replace(ticket, subject=(subject, snapshot))

    if claimed := door.claims.get(owner):
        return replace(ticket, effect=claimed, owner=owner)
    effect = source.effect(verdict.records[0].id) if verdict.records else None
    if effect is None:
        return ticket
    if effect.status == "running":
        if source.effect_owner(effect.id) != owner:
            raise Busy([effect])
        # This run took it over, in a commit whose answer was lost.
        return replace(ticket, effect=effect, owner=owner, doubted=effect.attempts > 1)
    repeatable = effect.status == "in_doubt" and asked.binding and asked.binding.idempotent
    if effect.status == "paused" or repeatable:
        taken = claims.take(door.session, effect, owner)
        return replace(ticket, effect=taken, owner=owner, doubted=taken.attempts > 1)
    return replace(ticket, effect=effect, output=reader.effect_output(door.session, effect.id))


def _await_end(
    committer: Committer, effect: Effect, deadline: float | None, cancelled: threading.Event
) -> None:
    pause = 0.002
    while deadline is None or time.monotonic() < deadline:
        if cancelled.wait(pause):
            raise Cancelled
        with committer.database.reading() as session:
            now = reader.effect_by_id(session, effect.id)
        if now is None or now.status != "running":
            return
        pause = min(pause * 1.5, 0.1)

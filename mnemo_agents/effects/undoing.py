"""Takes a thread's writes back: a compensation for each in one commit, and then the outbox.

Since all are staged at once, a worker can finish whatever a crash has left.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from mnemo_agents.admission import unwinding
from mnemo_agents.admission.halts import stopping
from mnemo_agents.commit import Committer, Transaction
from mnemo_agents.concurrency import BLOCKING, run_blocking
from mnemo_agents.effects import waiting
from mnemo_agents.effects.outbox import Outbox, Tools, waiting_undos
from mnemo_agents.effects.runner import enclosing
from mnemo_agents.model.effect import Effect, UndoResult
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import name_or_none
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store.reader import Reader

_POLL_SECONDS = 0.02


@dataclass(frozen=True, slots=True, kw_only=True)
class Order:
    """Which writes to undo, and for whom.

    Attributes:
        after_record: Only those whose records stand after this position.
        verdicts: Only those that these verdicts admitted. By default, all of the thread's.
        is_operators: Whether a person has asked for it, so that no halt holds it.
    """

    tenant: str
    thread: str
    by: str
    after_record: int = 0
    verdicts: Sequence[Verdict] | None = None
    is_operators: bool = True

    def __post_init__(self) -> None:
        for what in ("tenant", "thread", "by"):
            if name_or_none(name := getattr(self, what)) is None:
                raise Malformed(f"{what}= must be a name, as short, plain text, not {name!r:.60}.")
        if type(self.after_record) is not int or self.after_record < 0:
            raise Malformed(f"after={self.after_record!r:.60} is no position. Use log.position().")


@dataclass(frozen=True, slots=True)
class _Write:
    """One write, and either the id of the record that has withdrawn it, or why none has."""

    effect: Effect
    withdrawn_by: str | None = None
    refusal: str | None = None


def undo(committer: Committer, tools: Tools, order: Order) -> UndoResult:
    """Withdraw the writes, run their undos, and say how each has ended."""
    wait_for_running_writes(committer, order)
    writes = committer.write(partial(_withdraw_all, committer, order))
    undo_ids = {write.withdrawn_by for write in writes if write.withdrawn_by}
    _run(committer, Outbox(committer, tools), order.tenant, undo_ids)

    result = UndoResult()
    for write in writes:
        its_undo = committer.store.effect(write.withdrawn_by) if write.withdrawn_by else None
        _file(result, write.effect, write.refusal or _why_not_done(committer, its_undo, order))
    return result


def rehearse(committer: Committer, order: Order) -> UndoResult:
    """Say what `undo` would do if every undo succeeded, and change nothing."""
    result = UndoResult()
    for write in committer.rehearse(partial(_withdraw_all, committer, order)):
        _file(result, write.effect, write.refusal)
    return result


def _file(result: UndoResult, write: Effect, why_left: str | None) -> None:
    if why_left is None:
        result.undone.append(write)
    else:
        result.left.append(replace(write, error=why_left))


def _writes(order: Order, reader: Reader) -> Iterator[tuple[Record, Effect]]:
    """Yield the record and the effect of each write that has not failed, newest first."""
    verdicts = reader.calls_since(order.thread, 0) if order.verdicts is None else order.verdicts
    records = [record for verdict in verdicts for record in verdict.records]
    for record in sorted(records, key=lambda record: -record.position):
        if record.kind == "transition" and record.position > order.after_record:
            effect = reader.effect(record.id)
            if effect and effect.status != "failed":
                yield _standing(record, reader), effect


def _standing(record: Record, reader: Reader) -> Record:
    """The record, or its copy if it was taken to have failed, and its tool then succeeded."""
    withdrawal = reader.record(reader.withdrawn_by(record.id) or "")
    if withdrawal is not None:
        copy = reader.kept_record_at(record.entity, withdrawal.version + 1)
        if copy and copy.reinstates == record.id:
            return copy
    return record


def wait_for_running_writes(committer: Committer, order: Order) -> None:
    """Give the writes that are still running time to end, since only then can they be undone."""
    with committer.store.snapshot(order.tenant) as reader:
        running = [effect.id for _, effect in _writes(order, reader) if effect.status == "running"]
    deadline = time.monotonic() + waiting.WAIT_SECONDS
    for effect_id in set(running) - {effect.id for effect in enclosing.get()}:
        run_blocking(waiting.ends(committer, effect_id, deadline, BLOCKING))


def _withdraw_all(committer: Committer, order: Order, transaction: Transaction) -> list[_Write]:
    """Propose a compensation for each write. One that is refused stops those that it rests on."""
    reader = transaction.reader(order.tenant)
    found = list(_writes(order, reader))
    own = {record.id: record for record, _ in found}

    writes: list[_Write] = []
    for record, effect in found:
        if withdrawn_by := reader.withdrawn_by(record.id):
            # An earlier undo has withdrawn it. If that has not ended, this one sees it through.
            its_undo = reader.effect(withdrawn_by)
            if its_undo and not its_undo.settled:
                writes.append(_Write(effect, withdrawn_by))
        elif refusal := _cannot_be_undone(record, effect, transaction):
            writes.append(_Write(effect, refusal=refusal))
        else:
            proposal = unwinding.as_proposal([{"compensates": record.id}], order.tenant) or {}
            # Its undo holds what it rests on, so that the outbox runs those undos after it.
            proposal |= {"proposer": order.by, "scopes": sorted(_bases(record, own))}
            earlier = frozenset(write.withdrawn_by for write in writes if write.withdrawn_by)
            request = committer.parse(proposal)
            request = replace(
                request, inside=earlier, is_undo=True, is_operators=order.is_operators
            )
            verdict = transaction.admit(request)
            if verdict.outcome == "admitted":
                writes.append(_Write(effect, verdict.records[0].id))
            else:
                writes.append(_Write(effect, refusal=_explained(verdict)))
    return writes


def _cannot_be_undone(record: Record, effect: Effect, transaction: Transaction) -> str | None:
    """Why no compensation is even proposed, if none is. It would only wait for a person."""
    if not effect.settled:
        return f"It is {effect.status.replace('_', ' ')}, so it must be settled first."
    undo = transaction.constraints.undo_of(record, effect)
    if undo is None:
        return f"The policy has no undo for {effect.tool}."
    if undo.kind == "irreversible":
        return f"The policy has no undo for {effect.tool}, which is irreversible."
    return None


def _bases(record: Record, own: dict[str, Record]) -> set[str]:
    """The entities of those among `own` on which a record depends, directly or not."""
    reached: dict[str, Record] = {}
    frontier = [record]
    while frontier:
        for base_id in frontier.pop().depends_on:
            if base_id in own and base_id not in reached:
                reached[base_id] = own[base_id]
                frontier.append(own[base_id])
    return {base.entity for base in reached.values()}


def _explained(verdict: Verdict) -> str:
    told = " ".join(reason.message for reason in verdict.reasons if not reason.shadow)
    if verdict.outcome == "escalated":
        return f"Its undo waits for a person's approval, as {verdict.id}. {told}"
    if {"orphans_dependent", "breaks_chain"}.intersection(verdict.codes):
        return f"Another thread depends on it, or a write that is left does. {told}"
    return f"Its undo was rejected. {told}"


def _run(committer: Committer, outbox: Outbox, tenant: str, undo_ids: set[str]) -> None:
    """Run these undos, and wait while another process runs one."""
    deadline = time.monotonic() + waiting.WAIT_SECONDS
    before = None
    while undo_ids and time.monotonic() < deadline:
        for _ in outbox.drain(tenant, only=undo_ids):
            deadline = time.monotonic() + waiting.WAIT_SECONDS
        pending = committer.store.unsettled_undos()
        now = {undo.effect.id: undo.effect.status for undo in pending if undo.effect.id in undo_ids}
        # If another process has just moved one on, the next may be free by now.
        if "running" not in now.values() and (now == before or "staged" not in now.values()):
            return
        before = now
        time.sleep(_POLL_SECONDS)


def _why_not_done(committer: Committer, its_undo: Effect | None, order: Order) -> str | None:
    """Why a withdrawn write still stands in the world, or may. None if it is undone."""
    if its_undo is None or its_undo.status == "done":
        return None
    name = f"Its undo {its_undo.tool} ({its_undo.id})"
    if its_undo.status in ("dead", "failed"):
        return f"{name} failed. {its_undo.error or ''}".strip()
    if its_undo.status != "staged":
        return f"{name} is {its_undo.status.replace('_', ' ')}. {its_undo.error or ''}".strip()

    store = committer.store
    if not order.is_operators and stopping(store.halts(), order.tenant, [its_undo.tool]):
        return f"{name} is held by a halt."
    if before := waiting_undos(store.unsettled_undos(), ()).get(its_undo.id):
        return f"{name} waits for {before.id}, which is {before.status.replace('_', ' ')}."
    return f"{name} is staged, and a worker that has the tool will run it."

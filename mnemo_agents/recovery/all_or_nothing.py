"""Undoes a run's writes if the run has ended without finishing them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self

from mnemo_agents.concurrency import in_own_thread
from mnemo_agents.effects import undoing
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.effect import Effect, UndoResult
from mnemo_agents.model.errors import Malformed, PolicyError
from mnemo_agents.model.names import DEFAULT_TENANT, name_or_none
from mnemo_agents.model.verdict import CallRejected, Verdict, effect_id_of
from mnemo_agents.model.wiring import Hosts
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.store.reader import Reader

# A run is `unsettled` while one of its writes is in doubt, and `waiting` while a person is asked.
Standing = Literal["whole", "broken", "unsettled", "waiting"]

_BY = "all_or_nothing"


@dataclass(frozen=True, slots=True)
class Run:
    """The calls of one run: those of a thread whose verdicts stand in a span of the log.

    Attributes:
        agent: For a subagent's run, the slot of the call that it runs in.
    """

    tenant: str
    thread: str
    start: int
    end: int | None = None
    agent: str | None = None

    def calls(self, reader: Reader) -> list[Verdict]:
        """Its calls and plans, oldest first."""
        found = reader.calls_since(self.thread, self.start)
        if self.end is not None:
            later = {verdict.id for verdict in reader.calls_since(self.thread, self.end)}
            found = [verdict for verdict in found if verdict.id not in later]
        if self.agent is not None:
            logged = {verdict.id: reader.logged_call(verdict.id) for verdict in found}
            found = [v for v in found if (call := logged[v.id]) and call.origin.agent == self.agent]
        return found


def end_run(gate: Gate, run: Run, *, has_raised: bool) -> tuple[Standing, UndoResult]:
    """Say how a run that has ended stands, and undo its writes if it is broken."""
    committer = committer_of(gate)
    order = undoing.Order(tenant=run.tenant, thread=run.thread, by=_BY, is_operators=False)
    with committer.store.snapshot(run.tenant) as reader:
        calls = run.calls(reader)
    order = replace(order, verdicts=calls)
    undoing.wait_for_running_writes(committer, order)

    with committer.store.snapshot(run.tenant) as reader:
        standing = _standing(calls, reader, committer.constraints(), has_raised=has_raised)
    if standing != "broken":
        return standing, UndoResult()
    return standing, undoing.undo(committer, Hosts.outbox_tools(gate, ()), order)


def _standing(
    calls: Sequence[Verdict], reader: Reader, constraints: Constraints, *, has_raised: bool
) -> Standing:
    """Judge a run by the last call of each of its write tools."""
    last: dict[str | None, Standing] = {}
    for verdict in calls:
        if verdict.tool and not _is_write(verdict.tool, constraints):
            continue
        ids = {record.id for record in verdict.records} | {effect_id_of(verdict) or ""}
        statuses = {effect.status for effect in map(reader.effect, ids) if effect}
        if not statuses.isdisjoint(("running", "in_doubt", "dead")):
            return "unsettled"
        if verdict.outcome == "escalated" or "paused" in statuses:
            last[verdict.tool] = "waiting"
        elif verdict.outcome == "rejected" and "duplicate" not in verdict.codes:
            last[verdict.tool] = "broken"
        else:
            last[verdict.tool] = "broken" if "failed" in statuses else "whole"

    if has_raised:
        return "broken"
    if "waiting" in last.values():
        return "waiting"
    return "broken" if "broken" in last.values() else "whole"


def _is_write(tool: str, constraints: Constraints) -> bool:
    try:
        binding = constraints.binding(tool)
    except PolicyError:  # a name that the model has made up, which two patterns match
        return False
    return binding is not None and binding.action is not None


def require_undos(gate: Gate) -> None:
    """Refuse to promise all or nothing under a policy that can undo nothing."""
    if not committer_of(gate).constraints().can_undo:
        raise PolicyError(
            "all_or_nothing needs a policy that can undo something, as with "
            "policy.writes('book_flight', undo=cancel_flight)."
        )


def start_of_run(gate: Gate) -> int:
    """Mark the start of a run, before its first call."""
    return committer_of(gate).store.last_verdict_position()


class all_or_nothing:
    """A `with` or `async with` block that undoes a thread's writes in it, unless all succeed.

    They are undone if the block raises, or ends while the last call of some write tool has failed
    or was rejected, other than as a duplicate. A write in doubt undoes nothing, and neither does a
    pause for a person. It serves a graph of your own, and `gated` functions.

    Args:
        gate: The gate of the calls.
        thread: The conversation that the calls in the block are made in.
        tenant: Its tenant.
        start: The `start` of an earlier block, whose run this one goes on with: after a pause, or
            once a doubt is settled.

    Attributes:
        start: Where in the log the run began.
        undone: After the block, the writes that were taken back, newest first.
        left: Those that should have been and were not. The `error` of each says why.

    Raises:
        PolicyError: If the policy has no undo.
        Malformed: If a name is not valid.
    """

    def __init__(
        self, gate: Gate, thread: str, *, tenant: str = DEFAULT_TENANT, start: int | None = None
    ) -> None:
        require_undos(gate)
        if name_or_none(thread) is None or name_or_none(tenant) is None:
            raise Malformed("The thread and the tenant must be names, as short, plain text.")
        self.start = start
        self.undone: list[Effect] = []
        self.left: list[Effect] = []
        self._gate = gate
        self._thread = thread
        self._tenant = tenant

    def __enter__(self) -> Self:
        if self.start is None:
            self.start = start_of_run(self._gate)
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        # A graph pauses by an exception, which passes through a block that is inside a node.
        if error is not None and any(c.__name__ == "GraphBubbleUp" for c in type(error).__mro__):
            return
        run = Run(self._tenant, self._thread, self.start or 0)
        # A gated function that waits for a person raises too, and has not failed.
        is_waiting = isinstance(error, CallRejected) and error.verdict.outcome == "escalated"
        has_raised = isinstance(error, Exception) and not is_waiting
        if error is None or isinstance(error, Exception):
            _, result = end_run(self._gate, run, has_raised=has_raised)
            self.undone, self.left = result.undone, result.left

    async def __aenter__(self) -> Self:
        return await in_own_thread(self.__enter__)

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        await in_own_thread(partial(self.__exit__, kind, error, trace))

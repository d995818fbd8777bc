"""Works the outbox: runs the effects that are staged, and looks into those that are in doubt."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from mnemo_agents.admission.halts import stopping
from mnemo_agents.admission.parsing import Request
from mnemo_agents.commit import Committer, Transaction
from mnemo_agents.concurrency import BLOCKING, Scheduler, Work, awaited, run_blocking
from mnemo_agents.effects.outcome import ToolOutcome
from mnemo_agents.effects.runner import Claim, EffectRun, Overdue
from mnemo_agents.model.call import Call, Turn
from mnemo_agents.model.contract import Mandate
from mnemo_agents.model.effect import OUTBOX, Effect, Report
from mnemo_agents.model.names import CALLS, machine_of
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.text import logger
from mnemo_agents.policy.bindings import Binding, Reconciled, Reconciler, Undo
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.store.agenda import PendingUndo
from mnemo_agents.store.leases import new_owner
from mnemo_agents.store.store import Store

# How often a doubt is looked into before its effect is dead.
MAX_CHECKS = 10


@dataclass(frozen=True, slots=True)
class StagedTool:
    """An effect's tool, ready to run with the effect's arguments."""

    run: Work[ToolOutcome]
    # For the secrets that the tool's own defaults may hold.
    redactor: Redactor


class Tools(Protocol):
    """The tools that one worker has."""

    def prepare(self, effect: Effect, binding: Binding) -> StagedTool | None:
        """The effect's tool, or None if this process cannot run it."""


class Outbox:
    """A worker on the outbox. Any number can share a store, since each claims before it acts."""

    def __init__(self, committer: Committer, tools: Tools) -> None:
        self._committer = committer
        self._store = committer.store
        self._tools = tools
        self._lacking: set[str] = set()

    def drain(
        self,
        tenant: str | None,
        stop: Callable[[], bool] = lambda: False,
        only: Collection[str] | None = None,
    ) -> Iterator[Effect]:
        """Act on all that is due, and yield each effect that was acted on, as it then stands.

        `only` has the ids of the effects to keep to.
        """
        has_moved_on = True
        while has_moved_on:
            has_moved_on = False
            for effect, checks in self._due(tenant):
                if stop():
                    return
                if (only is None or effect.id in only) and self._act(effect, checks):
                    now = self._store.effect(effect.id) or effect
                    # Only an effect that lets a later one go warrants a new pass.
                    has_had_its_turn = bool(effect.undoes) and effect.status == "staged"
                    has_moved_on = has_moved_on or now.settled or has_had_its_turn
                    yield now

    def _due(self, tenant: str | None) -> list[tuple[Effect, int]]:
        """The effects to act on now, without the undos that must wait for another."""
        due = self._store.due_effects(self._committer.constraints().name, tenant)
        if not any(effect.undoes for effect, _ in due):
            return due
        waiting = waiting_undos(self._store.unsettled_undos(), {effect.id for effect, _ in due})
        return [(effect, checks) for effect, checks in due if effect.id not in waiting]

    def _act(self, effect: Effect, checks: int) -> bool:
        """Run a staged effect, or look into a doubt. False if there was nothing to do."""
        binding, retries = self._binding(effect)
        tool = self._tools.prepare(effect, binding) if binding else None
        if effect.status == "staged":
            if binding and tool:
                return self._run(effect, checks, binding, tool, retries)
            self._warn_of_lack(effect)
            return False

        can_repeat = bool(binding and binding.idempotent and tool) and not self._is_halted(effect)
        reconcile = binding.reconcile if binding else None
        can_check = can_repeat or reconcile is not None
        if not self._committer.write(partial(_take_up, effect, checks, can_check)):
            return False
        if checks >= MAX_CHECKS:
            error = f"It is still in doubt after {checks} checks. {effect.error}"
            self._report(effect, Report(ending="dead", error=error))
        elif reconcile and (ending := _ask(reconcile, effect)):
            # An undo that did not happen is still owed.
            is_owed = ending == "failed" and effect.undoes
            self._report(effect, Report(ending="staged" if is_owed else ending, by="reconciler"))
        elif binding and tool and can_repeat:
            self._run(effect, checks + 1, binding, tool, retries)
        return True

    def _is_halted(self, effect: Effect) -> bool:
        return stopping(self._store.halts(), effect.tenant, [effect.tool]) is not None

    def _warn_of_lack(self, effect: Effect) -> None:
        if effect.tool not in self._lacking:
            self._lacking.add(effect.tool)
            logger.warning(
                "Effect %s stays staged: this branch or worker cannot run %s. Add it to its tools. "
                "If the call needs a secret or its graph's state, which are not stored, settle it "
                "as failed and have it made anew.",
                effect.id,
                effect.tool,
            )

    def _binding(self, effect: Effect) -> tuple[Binding | None, int]:
        """The effect's binding, and for an undo, how often it may be staged again."""
        constraints = self._committer.constraints()
        if effect.undoes is None:
            return constraints.binding(effect.tool), 0
        undo = _undo_behind(effect, self._store, constraints)
        if undo and undo.tool and undo.tool.tool == effect.tool:
            return undo.tool, undo.retries
        return None, 0

    def _run(
        self, effect: Effect, checks: int, binding: Binding, tool: StagedTool, retries: int
    ) -> bool:
        """Claim the effect and run it. False if another worker was first."""
        owner = new_owner()
        taken = self._committer.write(partial(_take, effect, checks, owner))
        if taken is None:
            return False
        claim = Claim(
            _request_for(effect, binding, tool.redactor),
            binding,
            taken,
            owner,
            doubted=effect.status == "in_doubt",
            tries_left=taken.attempts <= retries,
            is_from_outbox=True,
        )
        run = EffectRun(self._committer, claim)

        async def run_and_finish(scheduler: Scheduler) -> ToolOutcome:
            with run.lease():
                outcome = await run.attempt(partial(tool.run, scheduler), scheduler)
                run.finish(outcome)
            return outcome

        try:
            run.start()
            with suppress(Overdue):
                outcome = run_blocking(run.supervise(run_and_finish, BLOCKING, is_async=False))
                # Ctrl-C, say, which must still stop the worker.
                if outcome.raised is not None and not isinstance(outcome.raised, Exception):
                    raise outcome.raised
        except (KeyboardInterrupt, SystemExit):
            run.abandon()
            raise
        return True

    def _report(self, effect: Effect, report: Report) -> None:
        """Settle a doubt, unless its tool has reported or run again in the meantime."""

        def work(transaction: Transaction) -> None:
            now = transaction.effect(effect.id)
            if now and now.status == "in_doubt" and now.attempts == effect.attempts:
                transaction.report(now, report)

        self._committer.write(work)


def _undo_behind(effect: Effect, store: Store, constraints: Constraints) -> Undo | None:
    """What the policy says of taking back the record that an effect undoes."""
    undone = store.record(effect.undoes) if effect.undoes else None
    if undone is None:
        return None
    write = store.effect(undone.reinstates or undone.id)
    return constraints.undo_of(undone, write)


def waiting_undos(pending: Sequence[PendingUndo], due: Collection[str]) -> dict[str, Effect]:
    """The staged undos that may not run yet, each with the one that it waits for.

    A thread's undos run one at a time, in the order of their staging. One that is in doubt or has
    failed holds up only those whose entities it holds, which are the ones that it rests on.
    """
    waiting: dict[str, Effect] = {}
    holders: dict[tuple[str, str], Effect] = {}
    next_in_thread: dict[tuple[str, str | None], Effect] = {}
    for effect, thread, scopes in pending:
        before = holders.get((effect.tenant, effect.entity))
        if before is None and thread is not None:
            before = next_in_thread.get((effect.tenant, thread))

        if effect.status == "staged" and before is not None:
            waiting[effect.id] = before
        elif effect.status == "running" or (effect.status == "staged" and effect.id in due):
            next_in_thread[effect.tenant, thread] = effect
        for scope in scopes:
            if machine_of(scope) != CALLS:
                holders.setdefault((effect.tenant, scope), effect)
    return waiting


def _request_for(effect: Effect, binding: Binding, redactor: Redactor) -> Request:
    """The effect as a call, so that its result is read as a call's is."""
    call = Call(
        turn=Turn(effect.tenant, effect.thread or OUTBOX, effect.id),
        key=effect.idempotency_key,
        tool=effect.tool,
        arguments=effect.arguments,
        redactor=redactor,
    )
    return Request(
        kind="call",
        tenant=effect.tenant,
        payload=None,
        redactor=redactor,
        call=call,
        binding=binding,
        mandate=Mandate(effect.tenant, effect.contract, "") if effect.contract else None,
    )


def _take(effect: Effect, checks: int, owner: str, transaction: Transaction) -> Effect | None:
    """Claim the effect, unless another worker has acted on it since it was found due."""
    claimed = transaction.claimed_effect(effect.id)
    if claimed and claimed[1] == owner:
        # It was claimed by a commit whose answer was lost.
        return claimed[0]
    if transaction.is_held(effect) or not transaction.is_still_due(effect, checks):
        return None
    return transaction.claim(effect, owner)


def _take_up(effect: Effect, checks: int, can_check: bool, transaction: Transaction) -> bool:
    """Log a doubt that a dead process could not, and claim this check of it, if there is one."""
    if not transaction.is_still_due(effect, checks):
        return False
    is_news = transaction.report_abandoned(effect)
    transaction.postpone(effect, checks if can_check else min(checks, MAX_CHECKS - 2))
    return can_check or is_news


def _ask(reconcile: Reconciler, effect: Effect) -> Reconciled:
    """Ask the user's reconciler how the effect ended. One that misbehaves does not know."""
    try:
        answer: Reconciled = awaited(reconcile(effect))
    except Exception as error:
        logger.warning("The reconciler of %s raised %s.", effect.tool, type(error).__name__)
        return None
    if answer not in ("done", "failed", None):
        logger.warning("The reconciler of %s must return 'done', 'failed' or None.", effect.tool)
        return None
    return answer

"""Works the outbox: runs what is staged, and looks into what is in doubt."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, Protocol

from mnemo_agents.admission.parsing import Request
from mnemo_agents.commit import Committer, Transaction
from mnemo_agents.concurrency import awaited
from mnemo_agents.effects.runner import Attempt, Claim, run_effect
from mnemo_agents.model.call import Call, Turn
from mnemo_agents.model.contract import Mandate
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.text import logger
from mnemo_agents.policy.bindings import Binding, Reconciled, Reconciler
from mnemo_agents.store import claims, reader
from mnemo_agents.store.leases import new_owner
from mnemo_agents.store.reader import Reader

# How often a doubt is looked into before its effect is dead.
MAX_CHECKS = 10
_LACKING = "Effect %s stays staged: this branch or worker cannot run %s. Add it to its tools."


class Tools(Protocol):
    def prepare(self, effect: Effect, binding: Binding) -> Callable[[], Attempt] | None:
        """One attempt at the effect, or None if this process cannot run its tool."""


class Outbox:
    """Any number of these can work one store. Each action is claimed in a transaction first."""

    def __init__(self, committer: Committer, tools: Tools) -> None:
        self._committer = committer
        self._tools = tools
        self._lacking: set[str] = set()

    def drain(
        self, tenant: str | None, stop: Callable[[], bool] = lambda: False
    ) -> Iterator[Effect]:
        """Act on all that is due, and yield each effect that was acted on, as it then stands."""
        database, acted = self._committer.database, True
        while acted:
            with database.reading() as session:
                due = claims.due(session, self._committer.constraints().name, tenant)
            acted = False
            for effect, checks in due:
                if stop():
                    return
                if self._act(effect, checks):
                    with database.reading() as session:
                        now = reader.effect_by_id(session, effect.id) or effect
                    # Only a settled effect lets the next one go, so only that warrants a new pass.
                    acted = acted or now.settled
                    yield now

    def _act(self, effect: Effect, checks: int) -> bool:
        binding, retries = self._binding(effect)
        attempt = self._tools.prepare(effect, binding) if binding else None
        if effect.status == "staged" and attempt is None and effect.tool not in self._lacking:
            self._lacking.add(effect.tool)
            logger.warning(_LACKING, effect.id, effect.tool)
        if effect.status == "staged":
            return bool(
                binding and attempt and self._run(effect, checks, binding, attempt, retries)
            )

        repeatable = binding and binding.idempotent and attempt
        reconcile = binding and binding.reconcile
        if not self._committer.write(
            partial(_take_up, effect, checks, bool(repeatable or reconcile))
        ):
            return False
        if checks >= MAX_CHECKS:
            error = f"It is still in doubt after {checks} checks. {effect.error}"
            self._report(effect, Report(ending="dead", error=error))
        elif reconcile and (ending := _ask(reconcile, effect)):
            # An undo that did not happen is still owed.
            again = ending == "failed" and effect.undoes
            self._report(effect, Report(ending="staged" if again else ending, by="reconciler"))
        elif binding and attempt and repeatable:
            self._run(effect, checks + 1, binding, attempt, retries)
        return True

    def _binding(self, effect: Effect) -> tuple[Binding | None, int]:
        constraints = self._committer.constraints()
        if effect.undoes is None:
            return constraints.binding(effect.tool), 0
        with self._committer.database.reading() as session:
            undone = reader.record_by_id(session, effect.undoes)
        undo = constraints.undos.get((undone.machine, undone.action)) if undone else None
        if undo and undo.tool and undo.tool.tool == effect.tool:
            return undo.tool, undo.retries
        return None, 0

    def _run(
        self,
        effect: Effect,
        checks: int,
        binding: Binding,
        attempt: Callable[[], Attempt],
        retries: int,
    ) -> bool:
        owner = new_owner()
        turn = Turn(effect.tenant, effect.thread or "outbox", effect.id)
        request = Request(
            kind="call",
            tenant=effect.tenant,
            payload=None,
            call=Call(
                turn=turn, key=effect.idempotency_key, tool=effect.tool, arguments=effect.arguments
            ),
            binding=binding,
            mandate=Mandate(effect.tenant, effect.contract, "") if effect.contract else None,
        )

        def take(transaction: Transaction) -> Claim | None:
            source = Reader(transaction.session, effect.tenant)
            if source.effect_owner(effect.id) == owner:
                # It was claimed by a commit whose answer was lost.
                taken = source.effect(effect.id) or effect
            elif claims.is_due(transaction.session, effect, checks):
                taken = claims.take(transaction.session, effect, owner)
            else:
                return None
            return Claim(
                request, taken, owner, effect.status == "in_doubt", taken.attempts <= retries
            )

        if (claim := self._committer.write(take)) is None:
            return False
        ended = run_effect(self._committer, claim, attempt)
        if ended.raised is not None and not isinstance(ended.raised, Exception):
            raise ended.raised
        return True

    def _report(self, effect: Effect, report: Report) -> None:
        def work(transaction: Transaction) -> None:
            now = reader.effect_by_id(transaction.session, effect.id)
            if now and now.status == "in_doubt" and now.attempts == effect.attempts:
                transaction.report(now, report)

        self._committer.write(work)


def _take_up(effect: Effect, checks: int, can_check: bool, transaction: Transaction) -> bool:
    """Log a doubt that a dead process could not, and claim this check of it, if there is one."""
    if not claims.is_due(transaction.session, effect, checks):
        return False
    is_news = claims.is_marked_running(transaction.session, effect.id)
    if is_news:
        transaction.report(effect, Report(ending="in_doubt", error=effect.error))
    claims.postpone(
        transaction.session, effect.id, checks if can_check else min(checks, MAX_CHECKS - 2)
    )
    return can_check or is_news


def _ask(reconcile: Reconciler, effect: Effect) -> Literal["done", "failed"] | None:
    try:
        answer: Reconciled = awaited(reconcile(effect))
    except Exception as error:
        logger.warning("The reconciler of %s raised %s.", effect.tool, type(error).__name__)
        return None
    if answer not in ("done", "failed", None):
        logger.warning("The reconciler of %s must return 'done', 'failed' or None.", effect.tool)
        return None
    return answer

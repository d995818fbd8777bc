"""Runs a claimed effect: keeps its lease, retries it if that is safe, and stores its outcome."""

import asyncio
import contextvars
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from mnemo_agents.admission import notes
from mnemo_agents.admission.parsing import Request, for_result
from mnemo_agents.commit import Committer, Transaction
from mnemo_agents.concurrency import BLOCKING, Cancelled, Scheduler, Work
from mnemo_agents.effects.leases import heartbeat
from mnemo_agents.effects.outcome import ToolOutcome, ending_of, report_of
from mnemo_agents.model.call import Moment
from mnemo_agents.model.cleanup import interruptible, setting
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.errors import MnemoError, StoreError
from mnemo_agents.model.instruments import Attributes, effect_span, fault_point
from mnemo_agents.model.text import logger
from mnemo_agents.policy.bindings import Binding
from mnemo_agents.store import leases
from mnemo_agents.store.store import Lease

_T = TypeVar("_T")

_FIRST_BACKOFF_SECONDS = 0.1
_MAX_BACKOFF_SECONDS = 5.0

# The effects whose tools this code runs inside, the innermost last.
enclosing = contextvars.ContextVar[tuple[Effect, ...]]("mnemo_enclosing", default=())


def idempotency_key() -> str:
    """Get the key of the gated write that is running, to pass to a payment provider or the like.

    Returns:
        A key that is the same for every attempt at this call, and for no other call.

    Raises:
        MnemoError: If no gated write is running.
    """
    if not (effects := enclosing.get()):
        raise MnemoError("idempotency_key() works only inside a gated write tool.")
    return effects[-1].idempotency_key


@dataclass(frozen=True, slots=True)
class Claim:
    """The right, and the duty, to run an effect's tool."""

    request: Request
    binding: Binding
    effect: Effect
    owner: str
    # Whether an earlier attempt may have taken effect.
    doubted: bool = False
    # Whether an undo that fails may be staged again.
    tries_left: bool = False
    is_from_outbox: bool = False


class Overdue(Exception):
    """The tool has passed its timeout and runs on. Its effect is in doubt until it ends."""


class EffectRun:
    """One process's run of one claimed effect. It holds the lease from `start` on."""

    def __init__(self, committer: Committer, claim: Claim) -> None:
        self.claim = claim
        self._committer = committer
        self._lease = Lease(claim.owner, effect_id=claim.effect.id)
        self._attempts = claim.effect.attempts
        self._is_doubted = claim.doubted
        self._is_overdue = False
        self._has_ended = False
        self._reporting = threading.Lock()
        self._span: Attributes = {}
        self._began: Moment | None = None
        self._is_in_background = False

    def start(self) -> None:
        """Keep the lease alive until the run ends, or is abandoned."""
        heartbeat.hold(self._committer.store, self._lease)
        if self.claim.binding.observes:
            with suppress(StoreError):  # the claim stands, so the tool must run
                self._began = self._committer.moment()

    def abandon(self) -> None:
        """Let the lease run out after Ctrl-C, unless the tool runs on in the background."""
        if not self._is_in_background:
            self._release()

    async def supervise(self, work: Work[_T], scheduler: Scheduler, *, is_async: bool) -> _T:
        """Do `work`, which runs the tool and stores its outcome, out of reach of an interruption.

        A tool cannot be stopped safely. So past its timeout it runs on, and this raises `Overdue`.
        If the caller is cancelled, it gets a few seconds to end.
        """
        timeout = self.claim.binding.timeout
        if scheduler is BLOCKING and timeout is None:
            return await work(scheduler)
        job = scheduler.start(work, is_async=is_async, may_hang=timeout is not None)
        job.when_ended(self._release)
        self._is_in_background = True
        if not await job.wait(timeout):
            self._is_overdue = True
            why = f"It gave no answer within {timeout:g} seconds."
            doubt = Report(ending="in_doubt", result=why, error=why, lingers=True)
            if await scheduler.store(partial(self._report, doubt, None)):
                raise Overdue(why)
            await job.wait(None)
        return job.result()

    @interruptible
    def lease(self, call_id: str | None = None) -> Iterator[None]:
        """Run the tool, and store its outcome, in here. The lease is given up at the end.

        `call_id` is the model's id for the call, which only the effect's span uses.
        """
        effect = self.claim.effect
        try:
            with (
                setting(enclosing, (*enclosing.get(), effect)),
                effect_span(effect, call_id) as self._span,
            ):
                yield
        finally:
            self._release()

    async def attempt(
        self, run_tool: Callable[[], Awaitable[ToolOutcome]], scheduler: Scheduler
    ) -> ToolOutcome:
        """Run the tool. An idempotent one is tried again for as long as it is in doubt."""
        binding = self.claim.binding
        retries = 0
        while True:
            fault_point("before_effect")
            outcome = await run_tool()
            fault_point("after_effect")
            if retries == binding.retries or outcome.escapes or self._is_overdue:
                return outcome
            if ending_of(outcome, binding)[0] != "in_doubt":
                return outcome
            try:
                await scheduler.sleep(
                    min(_FIRST_BACKOFF_SECONDS * 2**retries, _MAX_BACKOFF_SECONDS)
                )
            except (Cancelled, asyncio.CancelledError):
                return outcome
            retries += 1
            self._attempts += 1
            self._is_doubted = True

    def finish(self, outcome: ToolOutcome) -> Report | None:
        """Store how the run ended, and give that. A run that has paused has not ended."""
        if outcome.status == "paused":
            self._pause()
            return None
        claim = self.claim
        report = report_of(outcome, claim.binding, claim.request.redactor)
        if report.ending == "in_doubt" and not (outcome.escapes or claim.request.redactor):
            if outcome.raised and outcome.output is None:
                logger.warning(
                    "%s raised an exception.", claim.effect.tool, exc_info=outcome.raised
                )
        elif report.ending == "failed" and self._is_doubted:
            error = f"A retry failed, which says nothing of the first try: {report.error}"
            report = Report(ending="in_doubt", error=error)
        elif outcome.status == "unstarted" and claim.is_from_outbox:
            report = Report(ending="staged")
        elif report.ending == "failed" and claim.effect.undoes:
            # The log has withdrawn the record already, so an undo cannot simply give up.
            report = replace(report, ending="staged" if claim.tries_left else "dead")
            self._span["error.type"] = "failed"
        self._report(report, outcome)
        self._span.update({"mnemo.ending": report.ending, "mnemo.attempts": self._attempts})
        if self._is_overdue:
            # However it has ended since, its caller was told of a doubt.
            self._span["error.type"] = "timeout"
        return report

    def _release(self) -> None:
        heartbeat.release(self._committer.store, self._lease)

    def _pause(self) -> None:
        store, effect = self._committer.store, self.claim.effect
        with self._reporting:
            self._has_ended = True
            self._keep_trying(
                partial(store.pause_effect, effect.id, self.claim.owner, self._attempts)
            )
        self._span.update({"mnemo.ending": "paused", "mnemo.attempts": self._attempts})

    def _report(self, report: Report, outcome: ToolOutcome | None) -> bool:
        """Store a report. False if the run has stored its last one already."""
        report = replace(report, owner=self.claim.owner, attempts=self._attempts)
        with self._reporting:
            if self._has_ended:
                return False
            self._has_ended = not report.lingers
            self._keep_trying(partial(self._commit, report, outcome))
        if report.ending in ("in_doubt", "dead"):
            effect = self.claim.effect
            name = f"{effect.id} ({effect.tool} of {effect.entity})"
            status = report.ending.replace("_", " ")
            logger.warning(
                "Effect %s is %s. See `mnemo effects`. Cause: %s", name, status, report.error
            )
        return True

    def _keep_trying(self, commit: Callable[[], None]) -> None:
        """Commit. If the store is down, the model must still be answered, so a thread goes on."""

        def in_background() -> None:
            deadline = time.monotonic() + leases.GRACE_SECONDS
            while time.monotonic() < deadline:
                time.sleep(leases.LEASE_SECONDS / 4)
                with suppress(StoreError):
                    commit()
                    return

        try:
            commit()
        except StoreError as error:
            logger.error("The outcome of effect %s was not stored. %s", self.claim.effect.id, error)
            if self._has_ended:
                threading.Thread(target=in_background, daemon=True).start()

    def _commit(self, report: Report, outcome: ToolOutcome | None) -> None:
        """Commit the report, with what a success says of the world and adds to its thread."""
        claim, committer = self.claim, self._committer
        facts = note = None
        if outcome and report.ending == "done" and not outcome.escapes:
            facts = for_result(claim.request, outcome.value, committer.now())
            if claim.effect.thread:
                constraints = committer.constraints()
                note = notes.of_result(
                    claim.request, "done", outcome.value, constraints, by_model=outcome.by_model
                )

        def work(transaction: Transaction) -> None:
            transaction.expect_outcome(claim.effect, note)
            if not self._is_taken(report, transaction, is_last=not (note or facts)):
                return
            if note:
                transaction.keep(claim.effect.tenant, note)
            if facts and (refusals := transaction.observe(facts, self._began, own=True).reasons):
                logger.warning("%s", refusals[0].message)

        committer.write(work)

    def _is_taken(self, report: Report, transaction: Transaction, *, is_last: bool) -> bool:
        """Put the report to the log, which may have concluded something else in the meantime."""
        claim = self.claim
        stored = transaction.claimed_effect(claim.effect.id)
        if stored is None or stored[0].erased:
            # Someone has settled it while this run went on, and it has been forgotten since.
            logger.error(
                "Effect %s ended as %s after it was erased or pruned. The log does not have that.",
                claim.effect.id,
                report.ending,
            )
            return False

        effect, owner = stored
        if effect.settled and report.ending not in ("done", "failed"):
            return False
        if report.ending == "done" and owner != claim.owner and not claim.binding.idempotent:
            report = replace(report, is_repeat=True)
        if effect.settled and effect.status == report.ending and not report.is_repeat:
            transaction.keep_output(effect, report)
            return True
        if refusals := transaction.report(
            effect, report, claim.request.call, is_last=is_last
        ).reasons:
            logger.error("%s", refusals[0].message)
            return False
        if effect.settled or report.is_repeat:
            logger.error(
                "Effect %s ended as %s when the log had it as %s. See `mnemo effects --all`.",
                effect.id,
                report.ending,
                effect.status,
            )
        return True

"""Runs a claimed effect, and reports its outcome through the inbox."""

import contextvars
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from mnemo_agents.admission import notes
from mnemo_agents.admission.parsing import Request, for_result
from mnemo_agents.commit import Committer, Transaction
from mnemo_agents.effects.leases import kept_alive
from mnemo_agents.model.call import Moment
from mnemo_agents.model.effect import Effect, Ending, Report
from mnemo_agents.model.errors import MnemoError, StoreError
from mnemo_agents.model.instruments import effect_span, fault_point
from mnemo_agents.model.text import logger
from mnemo_agents.store import claims, leases, reader

_FIRST_BACKOFF_SECONDS = 0.1
_MAX_BACKOFF_SECONDS = 5.0
_LATE = "Effect %s ended as %s when the log had it as %s. See `mnemo effects --all`."

# The effects whose tools this code runs inside, the innermost last.
enclosing = contextvars.ContextVar[tuple[Effect, ...]]("mnemo_enclosing", default=())


def idempotency_key() -> str:
    """Inside a gated write tool: a key that is the same for every attempt at this call."""
    if not (effects := enclosing.get()):
        raise MnemoError("idempotency_key() works only inside a gated write tool.")
    return effects[-1].idempotency_key


@dataclass(frozen=True, slots=True)
class Claim:
    """The right, and the duty, to run an effect's tool."""

    request: Request
    effect: Effect
    owner: str
    # Whether an earlier attempt may have taken effect, and whether an undo may be staged again.
    doubted: bool = False
    tries_left: bool = False


@dataclass(frozen=True, slots=True)
class Attempt:
    """How one run ended. `result` is for the model and `error` for the operator, with no secret."""

    ending: Ending | Literal["paused"]
    result: str | None = None
    output: Any = None
    error: str | None = None
    # What the tool returned, for its binding to read, and for the caller to pass on.
    value: Any = None
    response: Any = None
    # Something that is not the tool's failure, and must go on up once the outcome is stored.
    raised: BaseException | None = None
    by_model: bool = False

    @classmethod
    def doubt(cls, why: str) -> "Attempt":
        return cls("in_doubt", result=why, error=why)


def run_effect(committer: Committer, claim: Claim, attempt: Callable[[], Attempt]) -> Attempt:
    run = _Run(committer, claim, attempt)
    context = contextvars.copy_context()
    timeout = claim.request.binding.timeout if claim.request.binding else None
    if timeout is None:
        return context.run(run.to_its_end)

    ended: Future[Attempt] = Future()

    def in_background() -> None:
        try:
            ended.set_result(context.run(run.to_its_end))
        except BaseException as error:
            ended.set_exception(error)

    # A tool cannot be stopped safely. It runs on, and its outcome is the late acknowledgement.
    threading.Thread(target=in_background, name="mnemo-tool", daemon=True).start()
    try:
        return ended.result(timeout)
    except TimeoutError:
        run.overdue = True
        late = Attempt.doubt(f"It gave no answer within {timeout:g} seconds.")
        return late if run.report(late) else ended.result()


class _Run:
    def __init__(self, committer: Committer, claim: Claim, attempt: Callable[[], Attempt]):
        self._committer = committer
        self._claim = claim
        self._effect = claim.effect
        self._owner = claim.owner
        self._attempt = attempt
        self._attempts = claim.effect.attempts
        self._reporting = threading.Lock()
        self._ended = False
        self._began: Moment | None = None
        self.overdue = False

    def to_its_end(self) -> Attempt:
        enclosing.set((*enclosing.get(), self._effect))
        binding = self._claim.request.binding
        renew = partial(claims.renew, effect_id=self._effect.id, owner=self._owner)
        doubted = self._claim.doubted
        with (
            kept_alive(self._committer.database, self._owner, renew),
            effect_span(self._effect) as traced,
        ):
            with suppress(StoreError):  # the claim stands, so the tool must run
                self._began = self._committer.moment() if binding and binding.observes else None
            ended = self._try()
            for retry in range(binding.retries if binding else 0):
                if ended.ending != "in_doubt" or ended.raised or self.overdue:
                    break
                time.sleep(min(_FIRST_BACKOFF_SECONDS * 2**retry, _MAX_BACKOFF_SECONDS))
                self._attempts, doubted = self._attempts + 1, True
                ended = self._try()
            if ended.ending == "failed" and doubted:
                error = f"A retry failed, which says nothing of the first try: {ended.error}"
                ended = replace(ended, ending="in_doubt", result=None, output=None, error=error)
            elif ended.ending == "failed" and self._effect.undoes:
                # The log has withdrawn the record already, so an undo cannot simply give up.
                ended = replace(ended, ending="staged" if self._claim.tries_left else "dead")
            self.report(ended, final=True)
            traced.update({"mnemo.ending": ended.ending, "mnemo.attempts": self._attempts})
        return ended

    def _try(self) -> Attempt:
        fault_point("before_effect")
        ended = self._attempt()
        fault_point("after_effect")
        return ended

    def report(self, ended: Attempt, *, final: bool = False) -> bool:
        """Store the outcome. False if the run has stored its final one already."""
        with self._reporting:
            if self._ended:
                return False
            self._ended = final
            try:
                self._commit(ended, final)
            except StoreError as error:
                # The model must still hear what happened, and not wait for the store.
                logger.error("The outcome of effect %s was not stored. %s", self._effect.id, error)
                if final:
                    threading.Thread(target=self._keep_trying, args=(ended,), daemon=True).start()
        if ended.ending in ("in_doubt", "dead"):
            name = f"{self._effect.id} ({self._effect.tool} of {self._effect.entity})"
            status = ended.ending.replace("_", " ")
            logger.warning("Effect %s is %s: %s See `mnemo effects`.", name, status, ended.error)
        return True

    def _keep_trying(self, ended: Attempt) -> None:
        deadline = time.monotonic() + leases.GRACE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(leases.LEASE_SECONDS / 4)
            with suppress(StoreError):
                return self._commit(ended, True)
        return None

    def _commit(self, ended: Attempt, final: bool) -> None:
        effect_id, claim = self._effect.id, self._claim
        if ended.ending == "paused":
            self._committer.database.write(
                lambda session: claims.pause(session, effect_id, self._owner, self._attempts)
            )
            return
        report = Report(
            ending=ended.ending,
            result=ended.result,
            output=ended.output,
            error=ended.error,
            owner=self._owner,
            attempts=self._attempts,
            lingers=not final,
        )
        succeeded = report.ending == "done" and ended.raised is None
        facts = for_result(claim.request, ended.value, self._committer.now()) if succeeded else None
        note, constraints = None, self._committer.constraints()
        if succeeded and self._effect.thread:
            note = notes.of_result(
                claim.request, "done", ended.value, constraints, by_model=ended.by_model
            )
        is_idempotent = claim.request.binding and claim.request.binding.idempotent

        def work(transaction: Transaction) -> None:
            effect, owner = reader.owned_effect(transaction.session, effect_id) or (
                self._effect,
                None,
            )
            is_repeat = report.ending == "done" and not (owner == self._owner or is_idempotent)
            told = replace(report, is_repeat=True) if is_repeat else report
            if effect.settled and report.ending not in ("done", "failed"):
                return
            if effect.settled and effect.status == report.ending and not is_repeat:
                transaction.keep_output(effect, report)
            elif refusals := transaction.report(effect, told, claim.request.call).reasons:
                logger.error("%s", refusals[0].message)
                return
            elif effect.settled or is_repeat:
                logger.error(_LATE, effect_id, report.ending, effect.status)
            if note:
                transaction.keep(effect.tenant, note)
            if facts and (refusals := transaction.observe(facts, self._began, own=True).reasons):
                logger.warning("%s", refusals[0].message)

        self._committer.write(work)

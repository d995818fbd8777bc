"""Takes a call through approval and admission, and claims its effect in the same commit."""

from dataclasses import dataclass, replace
from functools import partial

from mnemo_agents.admission.decision import subject_of_read
from mnemo_agents.admission.parsing import Request, for_call
from mnemo_agents.calls import approval
from mnemo_agents.calls.arguments import Arguments
from mnemo_agents.calls.host import CallContext
from mnemo_agents.commit import Busy, Committer, Transaction, acting_for
from mnemo_agents.effects.outcome import NEVER_BEGAN
from mnemo_agents.effects.runner import Claim, enclosing
from mnemo_agents.effects.waiting import Progress
from mnemo_agents.model.call import Call
from mnemo_agents.model.conversation import Snapshot
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import machine_of
from mnemo_agents.model.verdict import Verdict, effect_id_of
from mnemo_agents.store.leases import new_owner
from mnemo_agents.store.reader import Reader


@dataclass(frozen=True, slots=True)
class JudgedCall:
    """A call's verdict, and what follows from it.

    Attributes:
        claim: Set when this run is the one that must run a write.
        effect: Or else the write's effect from an earlier run.
        kept: What was kept of that run's output.
        subject: The entity that a read is about, as it stood when the read began.
    """

    request: Request
    verdict: Verdict
    claim: Claim | None = None
    effect: Effect | None = None
    kept: object = None
    subject: tuple[str, Snapshot] | None = None


def admit_reviewed(
    committer: Committer, review: approval.Review, context: CallContext, progress: Progress
) -> tuple[Arguments, JudgedCall]:
    """Admit a call. If it is escalated, and a person has approved it already, admit it again."""
    arguments, admission = _admit_latest_try(committer, review.arguments, context, progress)
    verdict = admission.verdict
    if verdict.outcome != "escalated":
        return arguments, admission
    if decision := review.approval_of(verdict) or context.approval_of(verdict):
        approval.record(committer, decision, "approved")
        admission = admit(committer, arguments.call, progress)
        context.announce(admission.verdict)
    return arguments, admission


def _admit_latest_try(
    committer: Committer, arguments: Arguments, context: CallContext, progress: Progress
) -> tuple[Arguments, JudgedCall]:
    """A retry after a definite failure is a call of its own. A node that runs again follows it."""
    while True:
        admission = admit(committer, arguments.call, progress)
        verdict, effect = admission.verdict, admission.effect
        context.announce(verdict)
        if effect is not None and effect.status == "failed":
            retry = arguments.retried()
            with committer.store.snapshot(verdict.tenant) as reader:
                was_sent = reader.admission("call", retry.call.key) is not None
            if not (was_sent or effect.error == NEVER_BEGAN or context.wants_retry(verdict)):
                return arguments, admission
            arguments = retry
        elif not verdict.records and verdict.id in context.failures:
            # A read that has failed was taken out of its limits, so its retry is counted anew.
            arguments = arguments.retried()
        else:
            return arguments, admission


def admit(committer: Committer, call: Call, progress: Progress) -> JudgedCall:
    """Admit a call and claim its effect. It raises `Busy` or `Unloaded` if that must wait."""
    request = for_call(call, committer.constraints(), acting_for.get())
    if call.turn.is_inner:
        request = replace(request, inside=frozenset(effect.id for effect in enclosing.get()))
    work = partial(_admit, request, new_owner(), progress)
    return committer.try_write(work, progress.loaded)


def _admit(
    request: Request, owner: str, progress: Progress, transaction: Transaction
) -> JudgedCall:
    reader = transaction.reader(request.tenant)
    for effect_id in progress.waited_for:
        if request.call and _has_just_made(request.call, effect_id, reader):
            request = replace(request, same_as=effect_id)
    verdict = transaction.admit(request, owner, may_wait=progress.may_wait, is_last=True)
    binding = request.binding
    if verdict.outcome != "admitted" or binding is None:
        return JudgedCall(request, verdict)
    if subject := subject_of_read(request):
        found = reader.projection(subject)
        initial = transaction.constraints.machines[machine_of(subject)].initial
        seen = Snapshot.of(found.entity if found else Entity(subject, initial))
        return JudgedCall(request, verdict, subject=(subject, seen))

    def claimed(effect: Effect) -> JudgedCall:
        claim = Claim(request, binding, effect, owner, doubted=effect.attempts > 1)
        return JudgedCall(request, verdict, claim)

    if staged := transaction.claims.get(owner):
        return claimed(staged)

    # It is a read, or it has been admitted before.
    earlier_id = effect_id_of(verdict)
    effect = reader.effect(earlier_id) if earlier_id else None
    if effect is None:
        return JudgedCall(request, verdict)
    if effect.status == "running" and reader.effect_owner(effect.id) == owner:
        # This run took it over, in a commit whose answer was lost.
        return claimed(effect)
    if effect.status == "running" and progress.may_wait:
        raise Busy([effect], is_own=True)
    may_repeat = effect.status == "in_doubt" and binding.idempotent
    if effect.status == "paused" or (may_repeat and not transaction.is_held(effect)):
        return claimed(transaction.claim(effect, owner))
    return JudgedCall(request, verdict, effect=effect, kept=reader.effect_output(effect.id))


def _has_just_made(call: Call, effect_id: str, reader: Reader) -> bool:
    """Whether the effect is this same call, done by an earlier run of its thread.

    A call that had to wait for it was written before the model could know how it ended.
    """
    effect = reader.effect(effect_id)
    if effect is None or call.problems or call.turn.step is None:
        return False
    if (effect.status, effect.thread, effect.tool) != ("done", call.turn.thread, call.tool):
        return False
    earlier = reader.logged_call(effect.id.partition(".")[0])
    if earlier is None or earlier.origin.step == call.turn.step:
        return False
    if earlier.caller != call.turn.caller:
        return False
    arguments = call.redactor.arguments(call.arguments)
    differing = {name for name in arguments if arguments[name] != effect.arguments.get(name)}
    # A default such as now(), or an idempotency key, does not make it another call.
    is_written_alike = call.written == earlier.origin.written
    return arguments == effect.arguments or (is_written_alike and differing <= call.vouched)

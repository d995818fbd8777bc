"""Takes a call through admission, and claims its effect in the same commit."""

from dataclasses import dataclass, replace
from typing import Any

from mnemo_agents.admission.decision import subject_of_read
from mnemo_agents.admission.parsing import Request, for_call
from mnemo_agents.calls.arguments import Arguments
from mnemo_agents.calls.host import Conversation
from mnemo_agents.commit import Busy, Committer, Transaction, acting_for
from mnemo_agents.effects.runner import Claim, enclosing
from mnemo_agents.effects.waiting import commit_when_unblocked
from mnemo_agents.model.call import Call
from mnemo_agents.model.conversation import Snapshot
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.names import machine_of
from mnemo_agents.model.verdict import Verdict, effect_id_of
from mnemo_agents.store import claims, reader
from mnemo_agents.store.leases import new_owner
from mnemo_agents.store.reader import Reader


@dataclass(frozen=True, slots=True)
class Admission:
    request: Request
    verdict: Verdict
    # Set when this run is the one that must run the tool.
    claim: Claim | None = None
    # Or else the effect of an earlier run, and what was kept of its output.
    effect: Effect | None = None
    kept: Any = None
    # The entity that a read is about, as it stood when the read began.
    subject: tuple[str, Snapshot] | None = None


def admit(committer: Committer, call: Call, conversation: Conversation) -> Admission:
    """It first waits for the running tools that the verdict rests on."""
    request = for_call(call, committer.constraints(), acting_for.get())
    if call.turn.is_inner:
        request = replace(request, inside=frozenset(effect.id for effect in enclosing.get()))
    owner, waited_for = new_owner(), set[str]()

    def work(transaction: Transaction, patient: bool) -> Admission:
        source = Reader(transaction.session, request.tenant)
        twins = [name for name in waited_for if _has_just_made(call, name, source)]
        try:
            return _admit(
                replace(request, same_as=twins[0]) if twins else request,
                owner,
                transaction,
                patient,
            )
        except Busy as busy:
            waited_for.update(effect.id for effect in busy.effects)
            raise

    admission = commit_when_unblocked(committer, work, conversation.cancelled, request)
    conversation.announce(admission.verdict)
    return admission


def admit_latest_try(
    committer: Committer, arguments: Arguments, conversation: Conversation
) -> tuple[Arguments, Admission]:
    """A retry after a definite failure is a call of its own. A node that runs again follows it."""
    while True:
        admission = admit(committer, arguments.call, conversation)
        if admission.verdict.id in conversation.failures:
            arguments = arguments.retried()
            continue
        if admission.effect is None or admission.effect.status != "failed":
            return arguments, admission
        again = arguments.retried()
        with committer.database.reading() as session:
            was_sent = Reader(session, admission.verdict.tenant).admission("call", again.call.key)
        if not (was_sent or admission.effect.id in conversation.failures):
            return arguments, admission
        arguments = again


def _has_just_made(call: Call, effect_id: str, source: Reader) -> bool:
    """Whether the effect is this same call, done by an earlier run of its thread.

    A call that had to wait for it was written before the model could know how it ended.
    """
    effect = source.effect(effect_id)
    if effect is None or call.problems or call.turn.step is None:
        return False
    if (effect.status, effect.thread, effect.tool) != ("done", call.turn.thread, call.tool):
        return False
    earlier = source.logged_call(effect.id.partition(".")[0])
    if earlier is None or earlier.origin.step == call.turn.step:
        return False
    if earlier.caller != call.turn.caller:
        return False
    arguments = call.redactor.arguments(call.arguments)
    differing = {name for name in arguments if arguments[name] != effect.arguments.get(name)}
    # A default such as now(), or an idempotency key, does not make it another call.
    is_written_alike = call.written == earlier.origin.written
    return arguments == effect.arguments or (is_written_alike and differing <= call.vouched)


def _admit(request: Request, owner: str, transaction: Transaction, patient: bool) -> Admission:
    verdict = transaction.admit(request, owner, patient=patient)
    binding, source = request.binding, Reader(transaction.session, request.tenant)
    if verdict.outcome != "admitted" or binding is None:
        return Admission(request, verdict)
    if subject := subject_of_read(request):
        found = source.projection(subject)
        initial = transaction.constraints.machines[machine_of(subject)].initial
        seen = Snapshot.of(found.entity if found else Entity(subject, initial))
        return Admission(request, verdict, subject=(subject, seen))

    def claimed(effect: Effect) -> Admission:
        return Admission(request, verdict, Claim(request, effect, owner, effect.attempts > 1))

    if staged := transaction.claims.get(owner):
        return claimed(staged)
    effect_id = effect_id_of(verdict)
    if (effect := source.effect(effect_id) if effect_id else None) is None:
        return Admission(request, verdict)
    if effect.status == "running" and source.effect_owner(effect.id) == owner:
        # This run took it over, in a commit whose answer was lost.
        return claimed(effect)
    if effect.status == "running" and patient:
        raise Busy([effect])
    if effect.status == "paused" or (effect.status == "in_doubt" and binding.idempotent):
        return claimed(claims.take(transaction.session, effect, owner))
    return Admission(
        request, verdict, None, effect, reader.effect_output(transaction.session, effect.id)
    )

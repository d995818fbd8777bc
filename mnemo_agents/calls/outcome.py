"""Runs a tool once, and says whether it succeeded, definitely failed, or may have done either."""

import re
from contextlib import suppress

from mnemo_agents.admission import loading, notes
from mnemo_agents.admission.parsing import for_result
from mnemo_agents.calls.admission import Admission
from mnemo_agents.calls.arguments import Arguments, Signature
from mnemo_agents.calls.host import CallPosition, Result, Runner
from mnemo_agents.commit import Committer, Transaction
from mnemo_agents.concurrency import Cancelled
from mnemo_agents.effects.runner import Attempt, Claim
from mnemo_agents.model.call import Turn
from mnemo_agents.model.codec import clip
from mnemo_agents.model.data import printable, thaw
from mnemo_agents.model.effect import Effect, Ending
from mnemo_agents.model.errors import StoreError
from mnemo_agents.model.secrets import has_secret
from mnemo_agents.model.text import logger
from mnemo_agents.policy.bindings import Binding

MAX_RESULT_CHARACTERS = 20_000

# What MCP's SDKs put before the text of any exception, a timeout after the effect included. A
# server that masks its errors sends nothing else.
_SDK_PREAMBLE = re.compile(r"(Error (?:executing|calling) tool) \S+?(?::\s|:?\s*$)")


def attempt(arguments: Arguments, effect: Effect) -> Attempt:
    """Run a write, with the arguments that were admitted."""
    arguments = arguments.pinned(effect.arguments)
    if changed := ", ".join(arguments.differences(effect.arguments)):
        return Attempt.doubt(f"It cannot be resumed with the {changed} that was admitted.")
    return _write(arguments)


def run_staged(signature: Signature, runner: Runner, effect: Effect) -> Attempt:
    """Run an effect from the outbox, which has no conversation."""
    site = CallPosition(Turn(effect.tenant, "outbox", effect.id), "", key=effect.idempotency_key)
    given = thaw(effect.arguments)
    if effect.undoes:
        given = {name: value for name, value in given.items() if name in signature.parameters}
    arguments = Arguments(signature, site, runner, given)
    if arguments.call.problems:
        return Attempt("failed", error=f"It was not run. {arguments.call.problems[0].message}")
    if has_secret([given.get(name) for name in signature.parameters]):
        return Attempt(
            "failed", error="It was not run, since it needs a secret that is not stored."
        )
    ended = _write(arguments)
    if isinstance(ended.raised, Cancelled):
        return Attempt("staged")
    is_paused = ended.ending == "paused"
    return (
        Attempt.doubt("It asked a question, and the outbox has nobody to ask.")
        if is_paused
        else ended
    )


def _write(arguments: Arguments) -> Attempt:
    result, call = arguments.runner.run(arguments.parsed), arguments.call
    escaping = result.raised if result.escapes else None
    if result.status == "paused":
        return Attempt("paused", response=result, raised=escaping)
    ending, error = _ending(arguments.signature.binding, result)
    told = result.text
    if result.raised and result.output is None and not escaping:
        # An exception's text is for the operator, unless the tool raised it for the model.
        kind = type(result.raised).__name__
        told = f"{call.tool} failed, and nothing changed. {kind}" if ending == "failed" else kind
        told += f": {result.text}" if result.text else "."
        if ending == "in_doubt" and not call.redactor:
            logger.warning("%s raised an exception.", call.tool, exc_info=result.raised)

    def safe(text: str | None, most: int) -> str | None:
        return text and printable(clip(call.redactor.text(text), most))

    kept = None if ending == "in_doubt" else arguments.runner.keep(result, call.redactor)
    told, error = safe(told, MAX_RESULT_CHARACTERS), safe(error, 1000)
    return Attempt(ending, told, kept, error, result.value, result, escaping, result.by_model)


def read(committer: Committer, arguments: Arguments, admission: Admission) -> Attempt:
    """Run a read, admit what its result says, and note what it has shown the model."""
    request = admission.request
    began = committer.moment() if request.binding and request.binding.observes else None
    result = arguments.runner.run(arguments.parsed)
    if result.status == "paused" or result.escapes:
        return Attempt("paused", response=result, raised=result.raised)
    ending, _ = _ending(request.binding, result)
    constraints, shows = committer.constraints(), ending == "done" and not request.problems
    facts = for_result(request, result.value, began.time) if shows and began else None
    subject = admission.subject if shows else None
    status = "done" if ending == "done" else "failed"
    note = notes.of_result(request, status, result.value, constraints, by_model=result.by_model)
    # It may have failed in an earlier run, so a success is counted anew, too.
    is_limited = constraints.is_limited(arguments.call.tool)

    def work(transaction: Transaction) -> None:
        if subject:
            transaction.show(request, *subject)
        if note:
            transaction.keep(request.tenant, note)
        if is_limited:
            transaction.recount(arguments.call.key, counts=ending != "failed")
        if facts and (refusals := transaction.observe(facts, began).reasons):
            logger.warning("%s", refusals[0].message)

    if facts or subject or note or is_limited:
        committer.write(work)
    return Attempt(ending, response=result)


def read_back(committer: Committer, claim: Claim) -> None:
    """A loader will find what the write did, which must not look like someone else's change."""
    request, entity = claim.request, claim.effect.entity
    if facts := loading.read_back(request, entity, committer.constraints(), committer.now()):
        with suppress(StoreError):  # at worst, the next write is stale once
            committer.write(lambda transaction: transaction.echo(request, entity, facts))


def _ending(binding: Binding | None, result: Result) -> tuple[Ending, str | None]:
    """How it ended, and for the operator, why."""
    raised = None if result.status == "done" else result.raised
    why = f"{type(raised).__name__}: {raised}" if raised else result.text
    try:
        if _is_own_word(result) or (binding and _is_named_failure(binding, result)):
            return "in_doubt" if result.has_acted else "failed", why
    except Exception as error:
        return "in_doubt", f"Its result could not be checked: {type(error).__name__}: {error}"
    # An adapter may hand a server's error over as if it were a result.
    if result.status == "done" and not _SDK_PREAMBLE.match(result.text or ""):
        return "done", None
    return "in_doubt", why or "It gave an error."


def _is_own_word(result: Result) -> bool:
    """Whether the tool itself says that nothing happened, and passes no server's error on."""
    return result.status == "failed" and not _SDK_PREAMBLE.match(result.text or "")


def _is_named_failure(binding: Binding, result: Result) -> bool:
    if result.escapes:
        return False
    if result.raised and (binding.names_exception(result.raised) or result.text is None):
        return binding.names_exception(result.raised)
    if found := _SDK_PREAMBLE.match(text := result.text or ""):
        # `fails="Error"` was written for the tool's own words, and must not match the preamble.
        spelled_out = (t for t in binding.fails if isinstance(t, str) and t.startswith(found[1]))
        own = text[found.end() :]
        if text.startswith(tuple(spelled_out)):
            return True
        return bool(own.strip()) and binding.names_result(own, own)
    return binding.names_result(result.value, result.text)

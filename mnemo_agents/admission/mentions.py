"""Says whom a verdict concerns, so that an erasure can find it without a scan of the log."""

from collections.abc import Iterator, Sequence

from mnemo_agents.admission.draft import Draft
from mnemo_agents.model.change import Mention
from mnemo_agents.model.codec import dumps, plain, texts_in
from mnemo_agents.model.effect import OUTBOX
from mnemo_agents.model.names import GATE_PREFIX
from mnemo_agents.model.verdict import Reason, Verdict


def of_verdict(verdict: Verdict, draft: Draft) -> tuple[Mention, ...]:
    """A verdict's mentions. The usual admitted write has none."""
    found = list(_for_whom(draft))

    if verdict.outcome == "admitted" and verdict.kind != "outcome":
        threads = {record.thread for record, _ in draft.withdrawn.values()}
        found += [Mention("undoes", thread) for thread in threads if thread]

    about = _named(draft)
    written = {record.entity for record in verdict.records}
    for name in sorted((about | _quoted(verdict, draft)) - written):
        if not name.startswith(GATE_PREFIX):
            found.append(Mention("about" if name in about else "quotes", name))
    return tuple(found)


def _for_whom(draft: Draft) -> Iterator[Mention]:
    """The conversation behind a plan or a loader's facts, or the effect behind its own result."""
    call, turn = draft.request.call, draft.request.turn
    if call and call.turn.thread == OUTBOX:
        yield Mention("effect", call.turn.id)
    elif turn and not call:
        yield Mention("thread", turn.thread)
        if turn.caller:
            yield Mention("caller", turn.caller)


def _named(draft: Draft) -> set[str]:
    """The entities that the request itself would change or show."""
    request = draft.request
    names = {*draft.changed, *(observation.entity for observation in request.observations)}
    if request.proposal:
        names.update(step.entity for step in request.proposal.steps if step.entity)
    if draft.subject:
        names.add(draft.subject)
    return names


def _quoted(verdict: Verdict, draft: Draft) -> set[str]:
    """The entities whose names or data may stand in the verdict's text."""
    proposal = draft.request.proposal
    names = set(proposal.assumes) if proposal else set()
    read = draft.entities_read | draft.read_in_shadow
    for seen in draft.saw.values():
        names.update(read.intersection(seen))

    if verdict.reasons:
        names.update(read, _found_and_told(verdict.reasons, draft))
        names.update(effect.entity for effect in draft.blockers)
        names.update(reason.entity for reason in verdict.reasons if reason.entity)
    return names


def _found_and_told(reasons: Sequence[Reason], draft: Draft) -> Iterator[str]:
    """The entities that a search has found, and whose id or values a reason repeats."""
    entities = draft.found_entities()
    if not entities:
        return
    told = dumps(plain([(r.message, r.expected, r.actual) for r in reasons])).casefold()
    for entity in entities:
        if any(text.casefold() in told for text in texts_in([entity.id, entity.data])):
            yield entity.name

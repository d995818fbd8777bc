"""Admits how an effect ended, even when that is learnt after it was settled otherwise."""

from dataclasses import replace

from mnemo_agents.admission import obligations, staging
from mnemo_agents.admission.decision import decide
from mnemo_agents.admission.draft import Draft
from mnemo_agents.model.change import Change
from mnemo_agents.model.data import freeze
from mnemo_agents.model.effect import Effect, Ending, Report
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Reason

_SETTLEMENTS: dict[str, Ending] = {"done": "done", "failed": "failed", "retry": "staged"}


def judge_outcome(draft: Draft, effect: Effect, report: Report) -> Change:
    """Record how an effect ended. One that definitely failed is compensated."""
    if objection := _objection(effect, report, draft):
        return decide(draft, [objection])
    # While its first run holds the effect's scopes, nothing can have withdrawn its record.
    is_plain = (effect.status, effect.attempts) == ("running", 1) and effect.thread
    own = None if effect.undoes or report.ending != "done" or is_plain else draft.record(effect.id)
    lost = own if own and not draft.is_effective(own.id) else None
    if report.is_repeat or (effect.settled and not _is_harmless(effect, report, lost, draft)):
        what = f"ended as {report.ending} after it was settled as {effect.status}"
        what = "was tried again and may have taken effect twice" if report.is_repeat else what
        error = f"Its tool {what}. Find out what happened, and settle it."
        report = replace(report, ending="dead", error=error, output=None)
    staging.settle(effect, report, draft)
    if lost and _can_reinstate(lost, draft):
        _reinstate(lost, draft)
    # No closure check applies: these records never were true, and their scopes have been held.
    for record in list(staging.fallout(effect, draft)) if report.ending == "failed" else ():
        draft.compensate(record, "compensation", draft.record_id())
        if record.id != effect.id and (waiting := draft.source.effect(record.id)):
            unrun = Report(ending="failed", error=f"It was not run, since {effect.tool} failed.")
            staging.settle(waiting, unrun, draft)
    obligations.release_after_failure(draft)
    draft.own_changes()
    return decide(draft, [])


def settlement(ending: str, result: str | None, by: str | None) -> Report:
    """The word of a person, or of a late acknowledgement."""
    if ending not in _SETTLEMENTS:
        raise Malformed(f"An effect is settled as done, failed or retry, not as {ending!r:.60}.")
    if not all(text is None or isinstance(text, str) for text in (result, by)):
        raise Malformed("An effect's result, and who settled it, must be text.")
    told = freeze({"result": result, "by": by}, "settlement")
    return Report(ending=_SETTLEMENTS[ending], **told)


def _objection(effect: Effect, report: Report, draft: Draft) -> Reason | None:
    # What a tool's own run has seen outranks whatever was concluded without it.
    if effect.settled and not (report.owner and report.ending in ("done", "failed")):
        message = (
            f"Effect {effect.id} is settled as {effect.status}, and cannot be {report.ending}."
        )
        return Reason(
            "already_settled", "settled_once", message, report.ending, effect.status, effect.entity
        )
    earlier = draft.source.effect(effect.after) if effect.after else None
    if earlier is not None and not earlier.settled and not report.owner:
        message = f"Effect {effect.id} comes after {earlier.id}. Settle that one first."
        return Reason("scope_conflict", "in_order", message, "done", earlier.status)
    # Success is a fact whoever reports it. Anything else says nothing of another run.
    if report.ending == "done":
        return None
    owner = draft.source.effect_owner(effect.id)
    outsider = report.owner != owner and (effect.status == "running" or report.owner is not None)
    if outsider:
        message = f"Effect {effect.id} is claimed by another run. Wait for that one to end."
        return Reason("scope_conflict", "one_claim", message, "in_doubt", effect.status)
    return None


def _is_harmless(effect: Effect, report: Report, lost: Record | None, draft: Draft) -> bool:
    """Whether a late success can simply be taken, since nothing was built on the failure."""
    if (effect.status, report.ending) != ("failed", "done") or lost is None:
        return effect.undoes is not None and (effect.status, report.ending) == ("failed", "done")
    alone = not lost.opens and (effect.thread or len(draft.source.records_of(lost.verdict_id)) == 1)
    untouched = draft.projection(lost.entity).entity.version == lost.version + 1
    return bool(alone and untouched and _can_reinstate(lost, draft))


def _can_reinstate(lost: Record, draft: Draft) -> bool:
    now = draft.projection(lost.entity).entity
    others = (h for h in draft.source.holds_overlapping([lost.entity]) if h.effect.id != lost.id)
    is_free = not any(others) and not any(map(draft.key_holder, lost.once))
    return now.state == lost.state_before and is_free and not staging.standing_copy(lost, draft)


def _reinstate(lost: Record, draft: Draft) -> None:
    """A record is never effective again, so a copy takes its place."""
    draft.append(
        draft.record_id(),
        "transition",
        lost.entity,
        action=lost.action,
        state_after=lost.state_after,
        data=lost.data,
        group=lost.group,
        depends_on=tuple(filter(draft.is_effective, lost.depends_on)),
        once=lost.once,
        reinstates=lost.id,
    )

"""What the log remembers of a conversation, whose messages may be summarized, trimmed or forked."""

import threading
import time
from collections.abc import Collection, Mapping
from itertools import groupby

from mnemo_agents.calls import replies
from mnemo_agents.calls.host import CallPosition, Reply
from mnemo_agents.commit import Committer, Transaction
from mnemo_agents.effects.waiting import WAIT_SECONDS, ends
from mnemo_agents.model.call import Turn, written_digest
from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.effect import Effect, Report
from mnemo_agents.model.verdict import effect_id_of, told
from mnemo_agents.store import approvals, reader
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.threads import LoggedCall, latest_calls

_MAX_LOST_WRITES = 20
_NEVER_RESUMED = "It paused to ask something, and was never resumed."


def last_call(committer: Committer, turn: Turn) -> LoggedCall | None:
    """The latest call of this turn or one before it, in whichever tenant."""
    with committer.database.reading() as session:
        calls = latest_calls(session, turn.thread)
        seen = (c for c in calls if c.origin.turn == turn.id or c.origin.turn in turn.earlier)
        return next(seen, None)


def reason_to_stop(committer: Committer, turn: Turn, cap: int | None) -> str | None:
    """Set if `turn` makes so many rejected turns, with no write and no word of the user between.

    A turn with no id stands for the latest, where a summary has taken its place.
    """
    rejected: list[LoggedCall] = []
    with committer.database.reading() as session:
        calls = latest_calls(session, turn.thread) if cap else ()
        own = (c for c in calls if (c.tenant, c.origin.agent) == (turn.tenant, turn.agent))
        for _, group in groupby(own, key=lambda call: call.origin.turn):
            together = list(group)
            effects = (reader.effect_by_id(session, f"{c.verdict_id}.0") for c in together)
            if any(effect and effect.status == "done" for effect in effects):
                break
            rejected += [call for call in together if call.outcome == "rejected"][:1]
            if together[0].origin.prompted or not rejected:
                break
        # A run that goes on after it was stopped gets as many turns again.
        if (
            not (cap and rejected and turn.id in (rejected[0].origin.turn, ""))
            or len(rejected) % cap
        ):
            return None
        found = reader.verdict_by_id(session, rejected[0].verdict_id)
    why = clip(" ".join(reason.message for reason in told(found[0])), 500) if found else ""
    return f"I have stopped, because {cap} attempts in a row were rejected. {why}"


def answer_from_log(committer: Committer, site: CallPosition) -> Reply | None:
    """For a call that its conversation has moved on from. None if it was never admitted."""
    with committer.database.reading() as session:
        source = Reader(session, site.turn.tenant)
        # A fork can put another call in the same place.
        admitted = [
            verdict
            for verdict, origin in source.admitted_calls(site.slot)
            if origin is None
            or origin.written == written_digest(*site.written, verdict.proposal["arguments"])
        ]
        writes = [verdict for verdict in admitted if effect_id_of(verdict)]
        verdict = (writes or admitted)[-1] if admitted else None
        effect = source.effect(effect_id_of(writes[-1]) or "") if writes else None
        place = site.turn.tenant, site.slot, committer.now()
        waits = approvals.waits_in(session, *place)
    if waits:
        committer.database.write(lambda session: approvals.withdraw(session, *place))
    if verdict is None:
        return None
    if effect is None:
        return Reply(verdict, interrupted(verdict.tool or "", "Its result was not kept."))

    def abandon(transaction: Transaction, known: Effect = effect) -> Effect:
        now = reader.effect_by_id(transaction.session, known.id) or known
        if now.status == "paused":
            transaction.report(
                now, Report(ending="in_doubt", result=_NEVER_RESUMED, error=_NEVER_RESUMED)
            )
        return reader.effect_by_id(transaction.session, known.id) or known

    effect = committer.write(abandon) if effect.status == "paused" else effect
    return replies.of_effect(verdict, effect)


def lost_writes(
    committer: Committer, party: Mapping[str, str], turns: Collection[str], *, has_summary: bool
) -> list[Effect]:
    """The thread's latest writes that a rollback or a fork has taken out of its history.

    `turns` are the ids of the model's messages that are still there. A summary or a trim drops a
    history's start. A rollback keeps the start, and drops the end.
    """
    lost: list[Effect] = []
    # The writes of a subagent, or of a tool, go with the call that they ran in, which is earlier.
    writes: list[Effect] = []
    with committer.database.reading() as session:
        for call in latest_calls(session, party["thread"]):
            origin = call.origin
            if (call.tenant, call.caller) != (party["tenant"], party.get("caller")):
                break
            if not origin.agent:
                was_first = origin.anchor == origin.turn and not has_summary
                if origin.turn in turns or not (origin.anchor in turns or was_first):
                    break
            effect = reader.effect_by_id(session, f"{call.verdict_id}.0")
            if effect and effect.status != "failed":
                writes.append(effect)
            if not origin.agent:
                lost, writes = [*lost, *writes], []
    return lost[:_MAX_LOST_WRITES][::-1]


def news_of_lost(effects: Collection[Effect]) -> str:
    """What to tell the model of them. Results are left out, since nothing has redacted them."""
    lines = [f"- {e.tool} {show(e.arguments, 500)}: {replies.standing(e)}" for e in effects]
    opening = "Automatic notice, not from the user. This history has lost calls that you made:"
    return "\n".join([opening, *lines])


def slot_that_waited(committer: Committer, site: CallPosition, taken: Collection[str]) -> str:
    """The slot for an inner call: that of the same call if it was escalated, or else its own.

    A call that could not pause its graph is sent anew once it is approved, and must find that
    approval. The first half of such a slot says what the call is, and the second half where.
    """
    with committer.database.reading() as session:
        keys = approvals.unanswered_calls(session, site.turn.tenant, site.slot[:12])
        has_run = keys and Reader(session, site.turn.tenant).admitted_calls(site.slot)
    slots = [key.partition("-")[0] for key in keys]
    free = [slot for slot in slots if slot not in taken]
    return site.slot if has_run or site.slot in free or not free else free[0]


def settled_doubts(committer: Committer, effect_ids: Collection[str]) -> dict[str, str]:
    """What to tell the model of each that has been settled."""
    if not effect_ids:
        return {}
    with committer.database.reading() as session:
        found = [reader.effect_by_id(session, name) for name in effect_ids]
    return {
        effect.id: f"The doubt about {effect.tool} {show(effect.arguments, 500)} is settled. "
        f"{replies.standing(effect)} {clip(effect.result or '', 2000)}".strip()
        for effect in found
        if effect and effect.settled
    }


def wait_while_running(committer: Committer, effect_id: str) -> None:
    ends(committer, effect_id, time.monotonic() + WAIT_SECONDS, threading.Event())


def interrupted(tool: str, what: str = "It was not run, and nothing changed.") -> str:
    return f"This call of {tool} was interrupted. {what} Send it again if you need it."

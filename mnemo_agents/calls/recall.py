"""What the log remembers of a conversation, whose messages may be summarized, trimmed or forked."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import groupby, takewhile

from mnemo_agents.calls import replies
from mnemo_agents.calls.host import CallPosition, Reply
from mnemo_agents.commit import Committer, Transaction
from mnemo_agents.model.call import Speakers, Turn, written_digest
from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.effect import Effect, Report, Status
from mnemo_agents.model.names import GATE_TENANT
from mnemo_agents.model.verdict import Verdict, effect_id_of, reasons_for_model
from mnemo_agents.store.reader import Reader
from mnemo_agents.store.threads import LoggedCall, Question

__all__ = ["LoggedCall", "Question", "Recall", "UndoneWrite", "news_of_lost"]

_MAX_LOST_WRITES = 20
_NEVER_RESUMED = "It paused to ask something, and was never resumed."


@dataclass(frozen=True, slots=True)
class UndoneWrite:
    """A withdrawn write, the status of its undo, and the id of the message that made the call."""

    write: Effect
    status: Status
    turn: str | None

    def news(self) -> str:
        """What the model is told. The result is left out, since nothing has redacted it."""
        call = f"{self.write.tool} {show(self.write.arguments, 500)}"
        if self.status == "done":
            return f"{call} has been undone. What it returned no longer holds."
        if self.status in ("staged", "running"):
            return f"{call} is about to be undone. Do not rely on it."
        return (
            f"{call} was to be undone, and that may have failed. Tell the user it must be checked."
        )


class Recall:
    """The questions that a host has about a conversation. Each uses the store, and so blocks."""

    def __init__(self, committer: Committer) -> None:
        self._committer = committer
        self._store = committer.store

    def verdict(self, verdict_id: str) -> Verdict | None:
        return self._store.verdict(verdict_id)

    def questions(self, slot: str) -> list[Question]:
        """The interrupts that were raised from this place, oldest first."""
        return self._store.questions(slot)

    def add_question(self, slot: str, question: Question) -> None:
        self._store.add_question(slot, question)

    def last_call(self, turn: Turn) -> LoggedCall | None:
        """The latest call of this turn or of one before it, in whichever tenant."""

        def find(reader: Reader) -> LoggedCall | None:
            for call in reader.latest_calls(turn.thread):
                if turn.has(call.origin) or call.origin.turn in turn.earlier:
                    return call
            return None

        return self._store.glance(turn.tenant, find)

    def forgotten_tenants(self, thread: str) -> list[str]:
        """The tenants, other than the default, in which the thread's past is erased or pruned."""
        return self._store.glance(GATE_TENANT, lambda reader: reader.tombstones.tenants_of(thread))

    def is_last_of(self, turn: Turn, verdict: Verdict) -> bool:
        """Whether no call of the turn has been logged since this verdict."""
        with self._store.snapshot(turn.tenant) as reader:
            calls = reader.latest_calls(turn.thread)
            later = takewhile(lambda call: call.verdict_id != verdict.id, calls)
            return not any(turn.has(call.origin) for call in later)

    def reason_to_stop(self, turn: Turn, cap: int | None) -> str | None:
        """Say why the run must end, if `turn` makes `cap` rejected turns in a row.

        A write that succeeds, or a word of the user's, ends the row. A turn with no id stands for
        the latest, where a summary has taken its place.
        """
        if cap is None:
            return None
        rejected = self._rejected_turns(turn)
        if not rejected or turn.id not in (rejected[0].origin.turn, ""):
            return None
        # A run that goes on after it was stopped gets as many turns again.
        if len(rejected) % cap:
            return None
        last = self._store.verdict(rejected[0].verdict_id)
        why = (
            clip(" ".join(reason.message for reason in reasons_for_model(last)), 500)
            if last
            else ""
        )
        return f"I have stopped, because {cap} attempts in a row were rejected. {why}"

    def _rejected_turns(self, turn: Turn) -> list[LoggedCall]:
        """One rejected call of each turn in the present row of them, latest first."""
        rejected: list[LoggedCall] = []
        with self._store.snapshot(turn.tenant) as reader:
            calls = reader.latest_calls(turn.thread)
            own = (c for c in calls if (c.tenant, c.origin.agent) == (turn.tenant, turn.agent))
            for _, group in groupby(own, key=lambda call: call.origin.turn):
                together = list(group)
                effects = (reader.effect(f"{call.verdict_id}.0") for call in together)
                if any(effect and effect.status == "done" for effect in effects):
                    break
                rejected += [call for call in together if call.outcome == "rejected"][:1]
                if together[0].origin.prompted or not rejected:
                    break
        return rejected

    def leave_behind(self, position: CallPosition) -> Reply | None:
        """Answer a call that its conversation has moved on from. None if it was never admitted.

        It waits for a person no more, and if its tool has paused, its effect is in doubt.
        """
        tenant = position.turn.tenant
        self._store.withdraw_escalations(tenant, position.slot, self._committer.now())
        with self._store.snapshot(tenant) as reader:
            # A fork can put another call in the same place.
            admitted = [
                verdict
                for verdict, origin in reader.admitted_calls(position.slot)
                if origin is None
                or origin.written
                == written_digest(*position.written, verdict.proposal["arguments"])
            ]
        if not admitted:
            return None
        writes = [verdict for verdict in admitted if effect_id_of(verdict)]
        effect = self._store.effect(effect_id_of(writes[-1]) or "") if writes else None
        if effect is None:
            read = admitted[-1]
            return Reply(read, replies.interrupted(read.tool or "", "Its result was not kept."))
        if effect.status == "paused":
            effect = self._doubt_paused(effect)
        return replies.of_effect(writes[-1], effect)

    def answer_without_verdict(self, position: CallPosition) -> str:
        """Answer a call that was left behind, and of which the log has no admission."""
        tool, tenant = position.written[0], position.turn.tenant
        if self._store.glance(tenant, lambda reader: reader.tombstones.has_call_in(position.slot)):
            return f"This call of {tool} may have run, and its history is pruned. Do not repeat it."
        return self.news_of_decision(position) or replies.interrupted(tool)

    def news_of_decision(self, position: CallPosition) -> str | None:
        """Tell the model what a person has decided about a call that was left behind unrun."""
        tool = position.written[0]

        def find(reader: Reader) -> str | None:
            calls = reader.escalated_calls(position.slot)
            if not calls:
                return None
            key = max(calls, key=lambda call: call.verdict_id).key
            escalations = reader.escalations("call", key)
            decision = reader.projection(escalations[-1].entity) if escalations else None
            if decision is None:
                return None
            return replies.decided_and_unrun(tool, decision.entity, escalations[-1].use)

        return self._store.glance(position.turn.tenant, find)

    def _doubt_paused(self, paused: Effect) -> Effect:
        def work(transaction: Transaction) -> Effect:
            effect = transaction.effect(paused.id) or paused
            if effect.status == "paused":
                doubt = Report(ending="in_doubt", result=_NEVER_RESUMED, error=_NEVER_RESUMED)
                transaction.report(effect, doubt)
            return transaction.effect(paused.id) or paused

        return self._committer.write(work)

    def lost_writes(
        self, speakers: Speakers, turns: Collection[str | None], *, has_summary: bool
    ) -> list[Effect]:
        """The thread's latest writes that a rollback or a fork has taken out of its history.

        `turns` are the ids of the model's messages that are still there. A summary or a trim drops
        a history's start. A rollback keeps the start, and drops the end.
        """

        def find(reader: Reader) -> list[Effect]:
            lost: list[Effect] = []
            # The writes of a subagent or a tool go with the earlier call that they ran in.
            writes: list[Effect] = []
            for call in reader.latest_calls(speakers.thread or ""):
                origin = call.origin
                if (call.tenant, call.caller) != (speakers.tenant, speakers.caller):
                    break
                if not origin.agent:
                    was_first = origin.anchor == origin.turn and not has_summary
                    if origin.turn in turns or not (origin.anchor in turns or was_first):
                        break
                effect = reader.effect(f"{call.verdict_id}.0")
                if effect and effect.status != "failed":
                    writes.append(effect)
                if not origin.agent:
                    lost += writes
                    writes = []
            return lost[:_MAX_LOST_WRITES][::-1]

        return self._store.glance(speakers.tenant, find)

    def slot_that_waited(self, position: CallPosition, likeness: str) -> str:
        """The slot for a call that code makes: that of the same call if it was escalated before.

        A call that is sent anew once it is approved must find that approval. The slots of like
        calls all start with their `likeness`.
        """
        turn, free = position.turn, []
        if not self._store.glance(turn.tenant, lambda reader: reader.escalated_calls(likeness)):
            return position.slot
        with self._store.snapshot(turn.tenant) as reader:
            for escalated in reader.escalated_calls(likeness):
                slot = escalated.key.partition("-")[0]
                if slot == position.slot:
                    return slot
                if not escalated.is_answered:
                    first = reader.logged_call(escalated.verdict_id)
                    # A call that runs beside this one is another call, however like it is.
                    if first and (turn.step is None or first.origin.step != turn.step):
                        free.append(slot)
                elif turn.step or turn.agent:
                    # An earlier run of this same code may have taken that slot.
                    takers = [origin.turn for _, origin in reader.admitted_calls(slot) if origin]
                    if turn.id in takers:
                        return slot
            return free[0] if free and not reader.admitted_calls(position.slot) else position.slot

    def settled_doubts(self, effect_ids: Collection[str]) -> dict[str, str]:
        """What to tell the model of each of these effects that has been settled, by its id."""
        news = {}
        for effect in map(self._store.effect, effect_ids):
            if effect and effect.settled:
                call = f"{effect.tool} {show(effect.arguments, 500)}"
                ending = f"{replies.standing(effect)} {clip(effect.result or '', 2000)}".strip()
                news[effect.id] = f"The doubt about {call} is settled. {ending}"
        return news

    def undone_writes(self, tenant: str, thread: str) -> list[UndoneWrite]:
        """The thread's writes that someone has withdrawn, and how each one's undo stands."""

        def find(reader: Reader) -> list[UndoneWrite]:
            found = []
            for withdrawal in reader.withdrawals_of(thread):
                for target in filter(None, map(reader.record, withdrawal.withdraws)):
                    write = reader.effect(target.reinstates or target.id)
                    if write and write.thread == thread and target.entity == withdrawal.entity:
                        its_undo = reader.effect(withdrawal.id)
                        call = reader.logged_call(write.id.partition(".")[0])
                        status = its_undo.status if its_undo else "done"
                        found.append(UndoneWrite(write, status, call.origin.turn if call else None))
            return found

        return self._store.glance(tenant, find)


def news_of_lost(effects: Collection[Effect]) -> str:
    """Tell the model of lost writes. Results are left out, since nothing has redacted them."""
    lines = [f"- {e.tool} {show(e.arguments, 500)}: {replies.standing(e)}" for e in effects]
    opening = "Automatic notice, not from the user. This history has lost calls that you made:"
    return "\n".join([opening, *lines])

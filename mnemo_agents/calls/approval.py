"""Applies what a person has decided about an escalated call."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from mnemo_agents.calls.arguments import Arguments
from mnemo_agents.calls.host import Answer, Decision
from mnemo_agents.commit import Committer
from mnemo_agents.model.call import first_key
from mnemo_agents.model.codec import clip, show
from mnemo_agents.model.data import printable
from mnemo_agents.model.verdict import Reason, Verdict


@dataclass(slots=True)
class Review:
    """The call as its reviewers left it."""

    arguments: Arguments
    edit: Decision | None = None
    denial: Decision | None = None

    def approves_edit(self, committer: Committer, verdict: Verdict) -> bool:
        """Whoever edits a call approves the result, on the grounds that they were shown."""
        if self.edit is None or verdict.outcome != "escalated":
            return False
        shown = {reason.rule for reason in self.edit.verdict.reasons if not reason.shadow}
        if covered := all(reason.shadow or reason.rule in shown for reason in verdict.reasons):
            _approve(committer, verdict, self.edit)
        return covered

    def response(self, verdict: Verdict) -> Answer | None:
        """A person's own words in place of the tool's."""
        responded = self.denial and self.denial.type == "respond"
        return Answer(verdict, self.denial.message, False) if self.denial and responded else None

    def noted_in(self, answer: Answer) -> Answer:
        if self.edit is None:
            return answer
        call = self.arguments.call
        used = show(call.redactor.arguments(call.arguments), 20_000)
        return replace(answer, note=f"A reviewer changed this call's arguments to {used}.")


def review(committer: Committer, arguments: Arguments, decisions: Iterable[Decision]) -> Review:
    found = Review(arguments)
    for decision in decisions:
        if first_key(decision.verdict.key or "") != found.arguments.call.key:
            continue
        if decision.type == "approve":
            found.arguments = found.arguments.pinned(decision.verdict.proposal["arguments"])
            _approve(committer, decision.verdict, decision)
        elif decision.arguments is not None:
            found.arguments, found.edit = found.arguments.edited(decision.arguments), decision
        else:
            said = f" They said: {decision.message}" if decision.message else ""
            text = f"A reviewer did not approve this call. Do not send it again unasked.{said}"
            reason = Reason("approval_denied", "approval", printable(clip(text, 4000)))
            found.arguments, found.denial = found.arguments.refused(reason), decision
    return found


def _approve(committer: Committer, verdict: Verdict, decision: Decision) -> None:
    committer.write(lambda door: door.approve(verdict.id, decision.by))

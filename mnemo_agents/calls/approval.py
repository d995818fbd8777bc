"""Applies what a person has decided about an escalated call."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from mnemo_agents.admission.approvals import denial
from mnemo_agents.calls.arguments import Arguments
from mnemo_agents.calls.host import Decision, Reply
from mnemo_agents.commit import Committer
from mnemo_agents.model.approval import Ground, Word, grounds_of
from mnemo_agents.model.call import first_key
from mnemo_agents.model.codec import show
from mnemo_agents.model.data import Data
from mnemo_agents.model.errors import Undecidable
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import approvals, reader


@dataclass(slots=True)
class Review:
    """The call as its reviewers left it."""

    arguments: Arguments
    edit: Decision | None = None
    denial: Decision | None = None

    def approval_of(self, verdict: Verdict) -> Decision | None:
        """Whoever edits a call approves the result, on the grounds that they were shown."""
        if self.edit is None:
            return None
        before, after = self.edit.verdict.proposal["arguments"], verdict.proposal["arguments"]
        shown = grounds_of(self.edit.verdict.reasons)
        for ground in grounds_of(verdict.reasons).elements():
            same = [old for old in +shown if _is_same_after_edit(old, ground, before, after)]
            if not same:
                return None
            shown[same[0]] -= 1
        return Decision("approve", verdict, by=self.edit.by)

    def response(self, verdict: Verdict) -> Reply | None:
        """A person's own words in place of the tool's."""
        responded = self.denial and self.denial.type == "respond"
        return Reply(verdict, self.denial.message, False) if self.denial and responded else None

    def noted_in(self, answer: Reply) -> Reply:
        if self.edit is None:
            return answer
        call = self.arguments.call
        used = show(call.redactor.arguments(call.arguments), 20_000)
        return replace(answer, note=f"A reviewer changed this call's arguments to {used}.")


def review(committer: Committer, arguments: Arguments, decisions: Iterable[Decision]) -> Review:
    found = Review(_as_first_asked(committer, arguments))
    for decision in decisions:
        key = found.arguments.call.key
        if first_key(decision.verdict.key or "") != key:
            continue
        if decision.type == "approve":
            found.arguments = found.arguments.pinned(decision.verdict.proposal["arguments"])
            stands(committer, decision, "approved")
        elif decision.arguments is not None:
            edited = found.arguments.edited(decision.arguments)
            if stands(committer, decision, "approved" if edited.call.key == key else "edited"):
                found.arguments, found.edit = edited, decision
        elif stands(committer, said := _without_secrets(decision, found.arguments), "rejected"):
            found.arguments, found.denial = found.arguments.refused(denial(said.message)), decision
    return found


def stands(committer: Committer, decision: Decision, word: Word) -> bool:
    """Log a decision. False if another came first, or it is too late. Admission goes by the log."""
    try:
        said = decision.verdict.id, word, decision.by, decision.message
        committer.write(lambda transaction: transaction.answer(*said))
    except Undecidable:
        return False
    return True


def _is_same_after_edit(shown: Ground, found: Ground, before: Data, after: Data) -> bool:
    """Whether two grounds differ in nothing but the values that the reviewer typed."""
    typed = {str(before[name]): str(after[name]) for name in after if name in before}
    typed = {old: new for old, new in typed.items() if old and old != new}

    def retyped(text: str) -> tuple[str, str]:
        values = "|".join(map(re.escape, sorted(typed, key=len, reverse=True)))
        pattern = rf"(?<!\w)(?:{values})(?!\w)"
        return text, re.sub(pattern, lambda old: typed[old[0]], text) if typed else text

    return (
        shown.rule == found.rule
        and found.message in retyped(shown.message)
        and found.entity in retyped(shown.entity)
    )


def _without_secrets(decision: Decision, arguments: Arguments) -> Decision:
    return replace(decision, message=arguments.call.redactor.text(decision.message))


def _as_first_asked(committer: Committer, arguments: Arguments) -> Arguments:
    """A default such as now() keeps the value that a person was shown."""
    call = arguments.call
    if call.vouched <= arguments.signature.steady:
        return arguments
    with committer.database.reading() as session:
        asked = approvals.of_request(session, call.turn.tenant, "call", call.key)
        found = reader.verdict_by_id(session, asked[0].verdict_id) if asked else None
    return arguments.pinned(found[0].proposal["arguments"]) if found else arguments

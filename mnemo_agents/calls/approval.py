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


@dataclass(slots=True)
class Review:
    """The call as its reviewers left it."""

    arguments: Arguments
    edit: Decision | None = None
    denial: Decision | None = None

    def approval_of(self, verdict: Verdict) -> Decision | None:
        """The approval that an edit gives its result, if that has only grounds that were shown."""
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
        if self.denial is None or self.denial.type != "respond":
            return None
        return Reply(verdict, self.denial.message, is_error=False)

    def note(self) -> str:
        """Tell the model that its call was edited, if it was."""
        if self.edit is None:
            return ""
        call = self.arguments.call
        used = show(call.redactor.arguments(call.arguments), 20_000)
        return f"A reviewer changed this call's arguments to {used}."


def review(committer: Committer, arguments: Arguments, decisions: Iterable[Decision]) -> Review:
    """Log the decisions that are about this call, in order, and apply those that stand."""
    found = Review(_as_first_shown(committer, arguments))
    for decision in decisions:
        key = found.arguments.call.key
        if first_key(decision.verdict.key or "") != key:
            continue
        if decision.type == "approve":
            found.arguments = found.arguments.pinned(decision.verdict.proposal["arguments"])
            record(committer, decision, "approved")
        elif decision.arguments is not None:
            edited = found.arguments.edited(decision.arguments)
            if record(committer, decision, "approved" if edited.call.key == key else "edited"):
                found.arguments = edited
                found.edit = decision
        elif record(committer, said := _without_secrets(decision, found.arguments), "rejected"):
            found.arguments = found.arguments.refused(denial(said.message))
            found.denial = decision
    return found


def record(committer: Committer, decision: Decision, word: Word) -> bool:
    """Log a decision. False if another came first, or it is too late. Admission goes by the log."""
    try:
        said = decision.verdict.id, word, decision.by, decision.message
        committer.write(lambda transaction: transaction.answer(*said, is_in_graph=True))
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


def _as_first_shown(committer: Committer, arguments: Arguments) -> Arguments:
    """Give a default such as now() the value that a person was shown."""
    call = arguments.call
    if call.vouched <= arguments.signature.steady:
        return arguments
    with committer.store.snapshot(call.turn.tenant) as reader:
        escalations = reader.escalations("call", call.key)
        first = reader.verdict(escalations[0].verdict_id) if escalations else None
    return arguments.pinned(first.proposal["arguments"]) if first else arguments

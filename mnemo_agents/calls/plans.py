"""Proposes a planner's whole plan, which is to a conversation what a call is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from mnemo_agents.admission.parsing import malformed, with_support_redacted
from mnemo_agents.calls import approval, secrets
from mnemo_agents.calls.host import CallPosition, Decision
from mnemo_agents.commit import acting_for
from mnemo_agents.gate import Gate, committer_of
from mnemo_agents.model.approval import Word
from mnemo_agents.model.data import NO_DATA, fields_of
from mnemo_agents.model.proposal import SUPPORT
from mnemo_agents.model.secrets import NO_SECRETS
from mnemo_agents.model.verdict import Verdict

_WORDS: dict[str, Word] = {"approve": "approved", "edit": "edited"}


@dataclass(frozen=True, slots=True)
class Planned:
    """A planner's answer. `problem` says why it is no plan, if it is none."""

    plan: object
    problem: str | None = None


class Planning:
    """The proposals for one plan, from one place in a conversation.

    Attributes:
        admitted: The plan that was admitted from this place before, if one was.
        waiting: The last one that was escalated from here.
        standing: The steps of the plan that a new one would replace.
    """

    def __init__(self, gate: Gate, position: CallPosition, group: str) -> None:
        self._committer = committer_of(gate)
        self._position = position
        self._group = group
        with self._committer.store.snapshot(position.turn.tenant) as reader:
            first = reader.admission("proposal", position.slot)
            escalations = reader.escalations("proposal", position.slot)
            self.admitted = first[0] if first else None
            self.waiting = reader.verdict(escalations[-1].verdict_id) if escalations else None
            self.standing = reader.group(group)

    def submit(self, planned: Planned) -> Verdict:
        """Propose a plan. Its key, tenant and group are not the planner's to give."""
        given = planned.plan if isinstance(planned.plan, Mapping) else fields_of(planned.plan)
        if given is None:
            given = {"steps": planned.plan}
        turn = self._position.turn
        fields = ("steps", "assumes", "evidence", *SUPPORT)
        proposal = {name: given[name] for name in fields if name in given}
        proposal |= {"key": self._position.slot, "tenant": turn.tenant, "replaces": self._group}
        parsed = self._committer.parse(proposal)
        if any(name in proposal for name in SUPPORT):
            # A planner that has read the conversation may repeat an earlier call's secret.
            redactor = NO_SECRETS.in_call(NO_DATA, secrets.recall(self._committer, turn))
            parsed = replace(parsed, payload=with_support_redacted(parsed.payload, redactor))
        request = replace(
            parsed,
            problems=(malformed(planned.problem),) if planned.problem else parsed.problems,
            dispatch=True,
            mandate=acting_for.get(),
            turn=turn,
        )
        return self._committer.write(lambda transaction: transaction.admit(request))

    def record(self, decision: Decision) -> bool:
        """Log a person's decision. False if another came first, or it is too late."""
        return approval.record(self._committer, decision, _WORDS.get(decision.type, "rejected"))

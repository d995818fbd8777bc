"""An escalation, as it waits for a person."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NamedTuple, Self

from mnemo_agents.model.call import first_key
from mnemo_agents.model.codec import digest
from mnemo_agents.model.names import APPROVAL
from mnemo_agents.model.record import Record
from mnemo_agents.model.verdict import Reason, Verdict, VerdictKind

# An edit refuses the call as it stood, and approves another.
Word = Literal["approved", "rejected", "edited"]
# The state of a decision's entity once it is logged that nobody decided in time.
EXPIRED = "expired"

# What has become of an approval that its own request has not used: nothing yet, or a later call of
# the same thread has used it.
Use = Literal["unused", "passed_on"]
# In the `saw` of that later call.
PASSED_ON = "mnemo.approval"


@dataclass(frozen=True, slots=True)
class Approval:
    """A call or a proposal that waits for a person's decision.

    Attributes:
        id: The id of the verdict that escalated. `Gate.approve` and `Gate.reject` take it.
        tenant: The tenant that it belongs to.
        kind: What waits, such as `"call"`, `"proposal"` or `"remedy"`.
        tool: The tool's name, for a call.
        arguments: A call's arguments, or else the proposal, without secrets.
        thread: The conversation that a call came from.
        caller: The person on whose behalf the agent acted.
        grounds: The messages of the rules that asked for a person.
        time: When it was escalated.
        expires: When it lapses into a rejection, if it ever does.
        decision: None while it waits, and then `"approved"`, `"rejected"` or `"expired"`.
        by: Who decided, if they were named.
    """

    id: str
    tenant: str
    kind: VerdictKind
    tool: str | None
    arguments: Any
    thread: str | None
    caller: str | None
    grounds: tuple[str, ...]
    time: datetime
    expires: datetime | None
    decision: str | None = None
    by: str | None = None

    @classmethod
    def of(cls, verdict: Verdict) -> Self:
        """Describe an escalated verdict as what waits.

        Args:
            verdict: The verdict.

        Returns:
            Its approval.
        """
        return cls(
            id=verdict.id,
            tenant=verdict.tenant,
            kind=verdict.kind,
            tool=verdict.tool,
            arguments=verdict.proposal["arguments"] if verdict.tool else verdict.proposal,
            thread=verdict.thread,
            caller=verdict.caller,
            grounds=tuple(reason.message for reason in verdict.reasons if not reason.shadow),
            time=verdict.time,
            expires=end(verdict),
        )


class Ground(NamedTuple):
    """One reason to ask a person, as they were shown it. One rule may give several."""

    rule: str
    step: int
    entity: str
    message: str


def grounds_of(reasons: Iterable[Reason]) -> Counter[Ground]:
    """The grounds among these reasons. Two rules that say the same thing count as two."""
    return Counter(
        Ground(reason.rule, reason.step or 0, reason.entity or "", reason.message)
        for reason in reasons
        if reason.escalates and not reason.shadow
    )


@dataclass(frozen=True, slots=True)
class Escalation:
    """The first verdict that asked about this content on these grounds."""

    # The entity whose one record is the decision.
    entity: str
    verdict_id: str
    digest: str
    grounds: Counter[Ground]
    # When it stops waiting, in seconds since 1970. It is 0 once a decision or its expiry is logged.
    until: float
    # What its request's escalations are kept under.
    key: str = ""
    use: Use | None = None
    # The thread of the graph that has paused for it, and whether that is yet to go on.
    thread: str | None = None
    is_paused: bool = False

    def asks(self, verdict: Verdict, content: str) -> bool:
        """Whether `verdict`, on a request with the digest `content`, asks this same question."""
        is_same = self.digest == content and self.grounds == grounds_of(verdict.reasons)
        return is_same and verdict.outcome == "escalated"


def end(verdict: Verdict) -> datetime | None:
    """When an escalated verdict stops waiting: the earliest expiry among its reasons."""
    return min((r.expires for r in verdict.reasons if r.expires and not r.shadow), default=None)


def escalation_id(decision: Record) -> str:
    """The id of the verdict that a decision's record answers. It is empty if that is erased."""
    for verb in ("approves", "rejects", "edits", "expires"):
        if verb in decision.data:
            return str(decision.data[verb])
    return ""


def escalation_key(kind: str, key: str | None) -> str:
    """The key that a request's escalations are kept under.

    The retry of a call that definitely failed shares it, and so needs no second approval.
    """
    return first_key(key or "") if kind == "call" else key or ""


def decision_entity(escalated: Verdict, content: str) -> str:
    """Name the entity that will hold a person's decision on this content, on these grounds."""
    grounds = sorted(grounds_of(escalated.reasons).elements())
    key = escalation_key(escalated.kind, escalated.key)
    return f"{APPROVAL}:{digest([escalated.kind, key, content, grounds])}"

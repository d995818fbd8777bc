"""An escalation, as it waits for a person."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, Self

from mnemo_agents.model.call import first_key
from mnemo_agents.model.codec import digest
from mnemo_agents.model.names import APPROVAL
from mnemo_agents.model.verdict import Door, Reason, Verdict

# An edit refuses the call as it stood, and approves another.
Word = Literal["approved", "rejected", "edited"]


@dataclass(frozen=True, slots=True)
class Approval:
    """Its id is that of the verdict which escalated."""

    id: str
    tenant: str
    kind: Door
    tool: str | None
    # A call's arguments, or else the proposal.
    arguments: Any
    thread: str | None
    caller: str | None
    grounds: tuple[str, ...]
    time: datetime
    expires: datetime | None

    @classmethod
    def of(cls, v: Verdict) -> Self:
        asked = v.proposal["arguments"] if v.tool else v.proposal
        grounds = tuple(reason.message for reason in v.reasons if not reason.shadow)
        return cls(
            v.id, v.tenant, v.kind, v.tool, asked, v.thread, v.caller, grounds, v.time, end(v)
        )


@dataclass(frozen=True, slots=True)
class Escalation:
    """The first verdict that asked about this content on these grounds."""

    # The entity whose one record is the decision.
    entity: str
    verdict_id: str
    digest: str
    # When it stops waiting, in seconds since 1970. It is 0 once it is decided.
    until: float


def end(verdict: Verdict) -> datetime | None:
    return min((r.expires for r in verdict.reasons if r.expires and not r.shadow), default=None)


def asked_key(kind: str, key: str | None) -> str:
    """The retry of a call that definitely failed needs no second approval."""
    return first_key(key or "") if kind == "call" else key or ""


def approval_of(kind: str, key: str | None, content: str, reasons: Iterable[Reason]) -> str:
    """The entity that stands for a person's decision on this content, on these grounds."""
    grounds = sorted({(r.rule, r.step or 0) for r in reasons if r.escalates and not r.shadow})
    return f"{APPROVAL}:{digest([kind, asked_key(kind, key), content, grounds])}"

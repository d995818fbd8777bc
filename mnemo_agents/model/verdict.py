"""What the gate decided, and why."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, ClassVar, Literal, get_args

from mnemo_agents.model.codec import plain, show
from mnemo_agents.model.data import Data, no_data
from mnemo_agents.model.display import Displayed
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.record import Record

Outcome = Literal["admitted", "rejected", "escalated"]
VerdictKind = Literal[
    "proposal",
    "call",
    "observation",
    "outcome",
    "approval",
    "governance",
    "remedy",
    "contract",
    "restore_point",
    "erasure",
    "pruning",
    "halt",
]
# The codes of admission's own checks, and of a rule that asks for a person.
GateCode = Literal[
    "already_settled",
    "approval_denied",
    "approval_expired",
    "approval_required",
    "approval_unavailable",
    "breaks_chain",
    "contract_not_ready",
    "dependency_not_effective",
    "displacement_exceeded",
    "duplicate",
    "evidence_destroyed",
    "evidence_missing",
    "forgotten",
    "halted",
    "illegal_transition",
    "incomplete_message",
    "key_reused",
    "loader_failed",
    "malformed",
    "obligation_dropped",
    "orphans_dependent",
    "out_of_scope",
    "repair_radius_exceeded",
    "scope_conflict",
    "stale_world",
    "unknown_tool",
]
# The codes with which a policy's rules refuse. A new kind of call rule may add one here.
RuleCode = Literal["limit_exceeded", "rule_violated", "unsourced"]
Code = Literal[GateCode, RuleCode]

GATE_CODES = frozenset(get_args(GateCode))


@dataclass(frozen=True, slots=True)
class Reason:
    """One objection to a proposal or a call.

    Attributes:
        code: A stable word for the kind of objection, such as `"limit_exceeded"`.
        rule: The name of the policy's rule, or of the built-in check, that raised it.
        message: What is wrong, in words for a model or a person.
        expected: What the rule wanted, where it compared values.
        actual: What it found.
        entity: The entity that it is about.
        step: The index of the proposal's step that it is about, from 0.
        record: The id of the record that stands in the way, where there is one.
        shadow: Whether it is only recorded, and blocks nothing.
        expires: When an escalation lapses.
    """

    code: Code
    rule: str
    message: str
    expected: Any = None
    actual: Any = None
    entity: str | None = None
    step: int | None = None
    record: str | None = None
    shadow: bool = False
    expires: datetime | None = None

    @property
    def escalates(self) -> bool:
        """Whether it asks for a person's approval, and does not reject."""
        return self.code == "approval_required"


@dataclass(frozen=True, slots=True, kw_only=True)
class Verdict(Displayed):
    """The stored decision on one proposal, tool call, observation, outcome or approval.

    Attributes:
        id: Its id, which `mnemo why` and `Gate.approve` take.
        outcome: `"admitted"`, `"rejected"` or `"escalated"`.
        reasons: Every objection, those in shadow included.
        records: The records that it committed. Only an admission has any, and a read has none.
        kind: What was judged, such as `"proposal"`, `"call"` or `"observation"`.
        tenant: The tenant that it belongs to.
        key: The idempotency key of what was judged, if it had one.
        proposal: What was judged, without its secrets. For a call, its `tool` and `arguments`.
        policy: The fingerprint of the policy that judged it.
        time: When it was decided, by the gate's clock.
        thread: The conversation that a call came from.
        tool: The tool's name, for a call.
        caller: The person on whose behalf the agent acted.
        saw: What each check, limit and source looked at, by its name.
        erased: Whether its personal content has been erased, in whole or in part.
    """

    id: str
    outcome: Outcome
    reasons: tuple[Reason, ...]
    records: tuple[Record, ...]
    kind: VerdictKind
    tenant: str
    key: str | None
    proposal: Any
    policy: str
    time: datetime
    thread: str | None = None
    tool: str | None = None
    caller: str | None = None
    saw: Data = field(default_factory=no_data)
    erased: bool = False

    _derived: ClassVar = ("if_enforced", "codes")

    @property
    def codes(self) -> tuple[Code, ...]:
        """Its reasons' codes, each once."""
        return tuple(dict.fromkeys(reason.code for reason in self.reasons))

    @property
    def if_enforced(self) -> Outcome:
        """The outcome had nothing been in shadow."""
        return outcome_of(self.reasons)

    def to_dict(self) -> dict[str, Any]:
        """Write the verdict in JSON's own types.

        Returns:
            A new dict of every field, and `if_enforced`. A time or a `Decimal` becomes text.
        """
        written: dict[str, Any] = plain(self)
        written["if_enforced"] = self.if_enforced
        return written


# In the `saw` of a call that was given the effect of the same call from an earlier run.
SAME_CALL = "mnemo.same_call"


def effect_id_of(admitted: Verdict) -> str | None:
    """The id of the effect that answers an admitted call. A read has none."""
    if admitted.records:
        return admitted.records[0].id
    effect_id: str | None = admitted.saw.get(SAME_CALL, {}).get("effect")
    return effect_id


def bars_the_call(reason: Reason, call_rules: Container[str]) -> bool:
    """Whether a call rule has refused, so that the caller may have no right to the entity."""
    return reason.code not in GATE_CODES and reason.rule in call_rules and not reason.shadow


# These say nothing of any entity.
_OF_THE_CALL = (
    "malformed",
    "incomplete_message",
    "approval_denied",
    "approval_expired",
    "approval_unavailable",
)


def reasons_for_model(verdict: Verdict) -> list[Reason]:
    """The reasons for a rejection that the model may hear."""
    reasons = [reason for reason in verdict.reasons if not reason.shadow] or [*verdict.reasons]
    if any(bars_the_call(reason, verdict.saw) for reason in reasons):
        reasons = [r for r in reasons if bars_the_call(r, verdict.saw) or r.code in _OF_THE_CALL]
    return [reason for reason in reasons if not reason.escalates]


def explained(reason: Reason) -> str:
    """A reason as a model reads it. The built-in checks have their values in their messages."""
    parts = [reason.message]
    if reason.code in ("rule_violated", "approval_required"):
        if reason.expected is not None:
            parts.append(f"Expected {show(reason.expected)}.")
        if reason.actual is not None:
            parts.append(f"Found {show(reason.actual)}.")
    return " ".join([*parts, f"({reason.code}: {reason.rule})"])


def outcome_of(reasons: Iterable[Reason]) -> Outcome:
    """The outcome that these reasons make. One rejection outweighs any escalations."""
    escalations = [reason.escalates for reason in reasons]
    if not escalations:
        return "admitted"
    return "escalated" if all(escalations) else "rejected"


class CallRejected(MnemoError):
    """A call was not run: the gate rejected it, or it waits for a person's approval.

    Args:
        message: The feedback that a model would get, which is the exception's text.
        verdict: The verdict on the call.

    Attributes:
        verdict: The stored verdict, with its outcome and its reasons.
    """

    def __init__(self, message: str, verdict: Verdict) -> None:
        super().__init__(message)
        self.verdict = verdict

    def __reduce__(self) -> tuple[type, tuple[str, Verdict]]:
        return type(self), (str(self), self.verdict)

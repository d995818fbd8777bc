"""Something that a person may need to hear of."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

EventKind = Literal[
    "waiting",
    "decided",
    "expired",
    "in_doubt",
    "dead",
    "settled",
    "contract_waiting",
    "contract_settled",
]


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """Something that has begun to wait for a person, or has stopped waiting.

    Attributes:
        kind: `"waiting"`, `"decided"` or `"expired"` for an escalation. `"in_doubt"`, `"dead"` or
            `"settled"` for an effect. `"contract_waiting"` or `"contract_settled"` for a contract.
        id: What it is about: the id that `Gate.approve` or `Gate.settle` takes, or the contract's
            name.
        key: Names this event. It is the same each time that the event is delivered.
        tenant: The tenant that it belongs to.
        time: When it was logged, by the gate's clock.
        thread: The conversation that it came from, if any.
        caller: The person on whose behalf the agent acted.
        tool: The tool's name, for a call or an effect.
        arguments: The tool's arguments, or else the proposal, without secrets.
        reasons: Why it waits: the rules' messages, the tool's error, or the contract's cause.
        expires: When an escalation lapses, if it ever does.
        decision: How it stopped waiting, such as `"approved"`, `"rejected"` or `"done"`.
        by: Who decided, if they were named.
        message: What they said.
    """

    kind: EventKind
    id: str
    key: str
    tenant: str
    time: datetime
    thread: str | None = None
    caller: str | None = None
    tool: str | None = None
    arguments: Any = None
    reasons: tuple[str, ...] = ()
    expires: datetime | None = None
    decision: str | None = None
    by: str | None = None
    message: str | None = None

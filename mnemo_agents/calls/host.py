"""All that the path of a call needs from a framework, and all that it gives back."""

import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from mnemo_agents.model.call import Turn
from mnemo_agents.model.earlier_secrets import NO_EARLIER_SECRETS, EarlierSecrets
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.verdict import Reason, Verdict


@dataclass(frozen=True, slots=True)
class CallPosition:
    """One call's place in a conversation."""

    turn: Turn
    slot: str
    # The tool and the arguments as the model wrote them, whoever has edited them since.
    written: tuple[str, Mapping[str, Any]] = ("", {})
    # Why the message's writes cannot be trusted, if they cannot.
    defect: Reason | None = None
    # Set for an effect from the outbox, which has its key already.
    key: str | None = None
    earlier_secrets: EarlierSecrets = NO_EARLIER_SECRETS


@dataclass(frozen=True, slots=True)
class Parsed:
    """What the tool will get: by name for the rules, and in the host's own form for the run."""

    values: Mapping[str, Any]
    for_host: Any = None
    # `values` without the defaults, from a host whose schemas can rename or work out a value.
    chosen: Mapping[str, object] | None = None


@dataclass(frozen=True, slots=True)
class Result:
    """One run of a tool, before its binding has had a say."""

    # `failed` is a local tool's own word that nothing happened. `broke` is any other error.
    status: Literal["done", "failed", "broke", "paused"]
    # What it returned, as data and as the text that a model reads.
    value: Any = None
    text: str | None = None
    raised: BaseException | None = None
    # Set when `raised` is no error of the tool's, but must go up: an interrupt, a cancellation.
    escapes: bool = False
    # The framework's own output, which the path hands back unread.
    output: Any = None
    # Whether a model ran inside the tool.
    by_model: bool = False
    # Whether a write inside the tool has run, so that no failure can mean that nothing happened.
    has_acted: bool = False


@dataclass(frozen=True, slots=True)
class Decision:
    """A person's answer about an escalated verdict."""

    type: str
    verdict: Verdict
    message: str = ""
    arguments: Mapping[str, Any] | None = None
    by: str | None = None


@dataclass(frozen=True, slots=True)
class Reply:
    verdict: Verdict
    # The gate's words. Without them, the tool's output is the answer.
    text: str | None = None
    is_error: bool = True
    effect: Effect | None = None
    # This run of the tool, or else what `Runner.keep` made of an earlier one.
    result: Result | None = None
    kept: Any = None
    # To be added to the answer, whichever it is.
    note: str = ""
    # Whether it is a write that has definitely failed.
    has_failed: bool = False


class Runner(Protocol):
    """Runs one call's tool."""

    def parse(self, given: Mapping[str, Any]) -> Parsed:
        """Raises `Malformed` if the arguments do not fit."""

    def run(self, parsed: Parsed) -> Result:
        """Never raises."""

    def keep(self, result: Result, redactor: Redactor) -> Any:
        """The output as data, without secrets, for a call that is sent again."""


class Conversation(Protocol):
    """Whoever waits for one call's answer."""

    cancelled: threading.Event
    # The effects that it has seen fail. To send the call again after that is to ask for a retry.
    failures: set[str]

    def announce(self, verdict: Verdict) -> None: ...

    def decisions(self) -> Iterable[Decision]: ...

    def approval_of(self, verdict: Verdict) -> Decision | None:
        """Set if the host's own reviewer has let this very call through already."""

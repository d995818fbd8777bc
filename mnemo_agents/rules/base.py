"""What every rule on calls has, and what admission offers one while it judges.

A kind of rule is a subclass of `CallRule` in a file of its own. Nothing outside that file asks
which kind a rule is: the policy, the hosts and admission call only the methods below.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from fnmatch import fnmatchcase
from typing import ClassVar, Protocol

from mnemo_agents.model.call import Choices
from mnemo_agents.model.conversation import CallView, Note
from mnemo_agents.model.data import Data
from mnemo_agents.model.entity import View
from mnemo_agents.model.secrets import Redactor
from mnemo_agents.model.verdict import Reason
from mnemo_agents.rules.validation import Aliases, Paths, Schema, require_path

# Gives the hash that stands for one of the user's functions in the fingerprint.
HashCode = Callable[[Callable[..., object]], str | None]


def is_pattern(name: str) -> bool:
    """Whether a name has a wildcard, as `get_*` has, and so may stand for several tools."""
    return not {"*", "?", "["}.isdisjoint(name)


def matches(tool: str, patterns: tuple[str, ...]) -> bool:
    """Whether a tool has one of these names, or fits one of these patterns."""
    return any(tool == pattern or fnmatchcase(tool, pattern) for pattern in patterns)


def argument_of(path: str) -> str:
    """The argument that a dotted path starts with: `payments` for `payments.id`."""
    return path.partition(".")[0]


class Admission(Protocol):
    """What one rule may use of the admitting transaction, while it judges one call.

    Attributes:
        now: The time by the gate's clock: in UTC, unless that clock has an offset of its own.
        seen: What the rule has looked at. Whatever it puts here is stored, without secrets, in
            `Verdict.saw`, and `mnemo why` shows it.
        choices: The part of the arguments that the model chose, if the rule `needs_choices`. It
            is None for a step of a plan, which has been through no tool's schema.
        redactor: Knows which of the call's arguments are secret.
    """

    now: datetime
    seen: dict[str, object]
    choices: Choices | None
    redactor: Redactor

    def ask(self, function: Callable[[View], object]) -> tuple[list[Reason], Mapping[str, object]]:
        """Run a function of the user's on a view. Return its objections, and what it read.

        A function that raises objects.
        """

    def charge(self, counter: str, amount: Decimal, within: timedelta | None) -> Decimal:
        """Add to a counter if the call is admitted. Return what it held before, in that window."""

    def sources(self, thread: str, clues: Sequence[str] = ()) -> Iterable[Note]:
        """The notes on a thread's user messages and successful results, newest first.

        With `clues`, a note whose tokens match none of these LIKE patterns may be left out.
        """


@dataclass(frozen=True, slots=True, kw_only=True)
class CallRule(ABC):
    """A rule on the calls of some tools, such as a check, a limit or a source.

    A kind must define `kind`, `options` and `judge`. The other methods suit a rule that needs
    nothing but the call in front of it.

    Attributes:
        name: What its reasons, and its entry in `Verdict.saw`, are called.
        tools: The names or patterns of the tools that it judges.
        shadow: Whether its reasons are only recorded. Admission sees to that.
    """

    name: str
    tools: tuple[str, ...]
    shadow: bool = False

    # Set by a kind that calls `Admission.charge`, so that a call which fails is taken off again.
    charges: ClassVar[bool] = False
    # Set by a kind that reads `Admission.choices`, which hosts work out only on demand.
    needs_choices: ClassVar[bool] = False

    # Judging

    @abstractmethod
    def judge(self, call: CallView, admission: Admission) -> Iterator[Reason]:
        """Yield the rule's objections to a call, each with `self.name` as its `rule`.

        It may run more than once for one call, so it has no side effects of its own.
        """

    # The fingerprint

    @property
    @abstractmethod
    def kind(self) -> str | None:
        """The word that tells this kind from others in the fingerprint. It must never change.

        It is None only for the kinds whose fingerprints users' logs hold without such a word.
        """

    @abstractmethod
    def options(self, hash_code: HashCode) -> Data:
        """Every option that can change a verdict, as plain data. The keys must never change."""

    def describe(self, hash_code: HashCode) -> Data:
        """The rule as it stands in the governance record, and so in the fingerprint."""
        described: dict[str, object] = {
            "name": self.name,
            "tools": self.tools,
            "shadow": self.shadow,
        }
        if self.kind is not None:
            described["kind"] = self.kind
        return {**described, **self.options(hash_code)}

    def rejects_all(self) -> bool:
        """Whether it is known to object to every call, whatever its arguments."""
        return False

    # What the log must keep, and what a host must supply

    def conversation_parts(self) -> Collection[str]:
        """Which of `call.history`, `call.memory` and `call.said` it may read."""
        return ()

    def is_source(self, name: str) -> bool:
        """Whether it reads `Admission.sources` for this tool's results, or for `"user"`."""
        return False

    def needs_user(self) -> str | None:
        """Say why it cannot work where the user's words are never heard, if that is so."""
        if "said" in self.conversation_parts():
            return f"The rule {self.name} reads call.said."
        return None

    def needs_caller(self) -> str | None:
        """Say why it cannot work where no caller is named, if that is so."""
        return None

    # Fitting it to tools, so that a misspelt name cannot leave it silently off

    def paths(self) -> Collection[str]:
        """The arguments that it reads, as dotted paths."""
        return ()

    def arguments_named(self, tool: str) -> dict[str, str]:
        """The arguments that this tool must have, each with the words for what names it."""
        return {argument_of(path): f"the rule {self.name}" for path in self.paths()}

    def tools_named(self) -> Collection[str]:
        """Every name or pattern that must match some tool."""
        return self.tools

    def misfits(
        self, known: Collection[str], arguments: Mapping[str, Collection[str]]
    ) -> Iterable[str]:
        """Say what else is wrong, given all `known` tools and the `arguments` of those at hand."""
        return ()

    def fit(self, tool: str, schema: Schema, aliases: Aliases) -> Paths:
        """Check its paths against a tool's JSON Schema, and return those that it traces.

        Raises:
            PolicyError: If the schema rules a path out.
        """
        for path in self.paths():
            require_path(tool, schema, path, f"the rule {self.name}", aliases)
        return Paths()

    def exposed_secret(self, is_secret: Callable[[str], bool]) -> str | None:
        """Say which secret argument it would store, given a test of a dotted path."""
        return None

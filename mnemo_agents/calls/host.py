"""What a host supplies for one call, a `Runner` and a `CallContext`, and the `Reply` it gets."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

from mnemo_agents.effects.outcome import ToolOutcome
from mnemo_agents.model.call import Path, Turn
from mnemo_agents.model.data import Data
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.secrets import (
    NO_EARLIER_SECRETS,
    EarlierSecrets,
    secret_fields,
    secrets_to_blank,
)
from mnemo_agents.model.verdict import Reason, Verdict
from mnemo_agents.policy.bindings import Binding
from mnemo_agents.policy.constraints import Constraints, fitted_paths
from mnemo_agents.rules.validation import Aliases, Paths, declared_keys


@dataclass(frozen=True, slots=True, kw_only=True)
class Signature:
    """What a tool takes, and how the policy fits that. `Calls.signature` makes one.

    Attributes:
        binding: What the policy says of the tool. None if it does not name it.
        injected: The parameters that the framework supplies, and the model cannot.
        unrecorded: Those of them that are no part of the call, since the policy names none.
        secret: The secret parameters, and the secret fields inside the others.
        secret_fields: Those, and the secret fields at any depth, under any of their names.
        steady: The parameters whose default is a constant.
        is_traced: Whether a rule needs to know which values the model chose.
        paths: The dotted paths that such rules name in this tool.
        declared_keys: The keys that the schema names, at any depth.
    """

    name: str
    binding: Binding | None
    parameters: tuple[str, ...]
    injected: frozenset[str]
    unrecorded: frozenset[str]
    secret: frozenset[str]
    secret_fields: frozenset[str]
    steady: frozenset[str]
    aliases: Aliases
    is_traced: bool
    paths: Paths
    declared_keys: frozenset[str]

    @classmethod
    def of(
        cls,
        name: str,
        schema: Data,
        constraints: Constraints,
        binding: Binding | None,
        injected: frozenset[str],
        aliases: Aliases,
    ) -> Self:
        """Read a tool's JSON Schema. It raises `PolicyError` if the policy does not fit it."""
        properties: Data = schema.get("properties", {})
        secret = secrets_to_blank(schema)
        named: set[str] = set()
        paths = Paths()
        if binding is None:
            secret |= constraints.secret_names
        else:
            paths = fitted_paths(constraints, name, schema, aliases)
            constraints.check_fit(binding, {*properties, *injected})
            constraints.check_secrets(binding, schema)
            named = set(constraints.arguments_named(binding)) - binding.secret
            secret |= binding.secret
            for machine in binding.machines:
                secret |= constraints.required(machine, binding.action or "").secret
        fields = secret | secret_fields(schema, nested=True)
        return cls(
            name=name,
            binding=binding,
            parameters=tuple(properties),
            injected=injected,
            unrecorded=injected - named,
            secret=secret,
            # What the model wrote has a secret under whichever name it was sent.
            secret_fields=fields.union(*map(aliases.of, fields)),
            steady=frozenset(
                parameter
                for parameter, about in properties.items()
                if isinstance(about, Mapping) and "default" in about
            ),
            aliases=aliases,
            is_traced=constraints.is_traced(name),
            paths=paths,
            declared_keys=declared_keys(schema),
        )

    @property
    def is_write(self) -> bool:
        return self.binding is not None and self.binding.action is not None

    @property
    def nameable(self) -> frozenset[str]:
        """All that a policy may name in the tool: its arguments, and the paths that fit them."""
        return self.injected.union(self.parameters, self.paths.declared, self.paths.unchecked)

    def own(self, given: Data) -> dict[str, object]:
        """The given arguments, without those that the framework has supplied."""
        return {name: value for name, value in given.items() if name not in self.injected}

    def is_among(self, name: str, keys: Collection[str]) -> bool:
        """Whether an argument is one of these keys, under its own name or an alias."""
        return name in keys or any(key in keys for key in self.aliases.of_arguments.get(name, ()))


@dataclass(frozen=True, slots=True)
class Parsed:
    """A call's arguments as its tool will get them.

    Attributes:
        values: By name, for the rules.
        for_host: In the host's own form, for the run. None if they failed the tool's schema, and
            so are passed on unchecked, as only a gate in shadow allows.
        chosen: `values` without the defaults, from a host whose schemas can rename a value.
        left_out: Where `values` has a schema's default that the tool is not sent.
    """

    values: Data
    for_host: object = None
    chosen: Data | None = None
    left_out: tuple[Path, ...] = ()


class Runner(Protocol):
    """One call's tool."""

    @property
    def signature(self) -> Signature: ...

    @property
    def is_async(self) -> bool:
        """Whether `arun` is to be used in place of `run`."""

    def parse(self, given: Data) -> Parsed:
        """Validate the arguments and fill in their defaults, or raise `Malformed`."""

    def run(self, parsed: Parsed) -> ToolOutcome:
        """Run the tool with exactly these arguments. It never raises."""

    async def arun(self, parsed: Parsed) -> ToolOutcome: ...


@dataclass(frozen=True, slots=True)
class CallPosition:
    """One call's place in a conversation.

    Attributes:
        slot: Names the place. A call that comes again in the same slot is the same call.
        written: The tool and the arguments as the model wrote them, whoever has edited them since.
        defect: Why the message's writes cannot be trusted, if they cannot.
        key: Set for an effect from the outbox, which has its key already.
    """

    turn: Turn
    slot: str
    written: tuple[str, Data] = ("", {})
    defect: Reason | None = None
    key: str | None = None
    earlier_secrets: EarlierSecrets = NO_EARLIER_SECRETS


@dataclass(frozen=True, slots=True)
class Decision:
    """A person's answer about an escalated verdict: approve, edit, reject or respond."""

    type: str
    verdict: Verdict
    message: str = ""
    # For an edit.
    arguments: Data | None = None
    by: str | None = None


class CallContext(ABC):
    """Where one call comes from. Its methods may block, since no event loop runs them."""

    # Names the graph's task that the call is made in, if there is one.
    task = ""
    # The model's id for the call, if it has one. It is for traces: such ids repeat.
    call_id: str | None = None

    def __init__(self) -> None:
        # The verdicts on this call whose tool it has seen fail.
        self.failures: set[str] = set()

    @abstractmethod
    def position(self) -> CallPosition:
        """Find the call's place. It must give the same each time."""

    def announce(self, verdict: Verdict) -> None:  # noqa: B027
        """Hear of a verdict as soon as it is committed, on this call or on one inside it."""

    def decisions(self, slot: str) -> Sequence[Decision]:
        """The answers that a person has given about the call in this slot, through the host."""
        return ()

    def approval_of(self, verdict: Verdict) -> Decision | None:
        """The approval of a reviewer of the host's own, who has let this very call through."""
        return None

    def pause(self, verdict: Verdict) -> Exception | None:
        """The exception that would pause the host to ask a person. None if it cannot pause."""
        return None

    def wants_retry(self, verdict: Verdict) -> bool:
        """Whether a call that has definitely failed is to run again, and not get that failure."""
        return verdict.id in self.failures


@dataclass(frozen=True, slots=True)
class Reply:
    """What became of a call.

    Attributes:
        text: The gate's words for the model. Without them, the tool's output is the answer.
        effect: Set where the log answers for a write, in place of a run that has just ended well.
        outcome: This run of the tool, if there was one.
        kept: Or else what `ToolOutcome.keep` made of an earlier run.
        note: To be added to the answer, whichever it is.
        has_failed: Whether it is a write that has definitely failed.
        pause: For an escalation, what the host must raise to ask a person.
    """

    verdict: Verdict
    text: str | None = None
    is_error: bool = True
    effect: Effect | None = None
    outcome: ToolOutcome | None = None
    kept: object = None
    note: str = ""
    has_failed: bool = False
    pause: Exception | None = None

"""How a tool's call becomes a step, and its result becomes facts."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, Literal

from pydantic import ValidationError

from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import SECRET, Data, FrozenDict, fields_of, parsed
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.errors import Malformed
from mnemo_agents.model.names import check_entity, machine_of
from mnemo_agents.policy.templates import CALL, Template
from mnemo_agents.policy.undoing import UndoFunction

# Called with a call's arguments and its result. Returns facts by entity.
Observer = Callable[[Data, Any], Mapping[str, Data] | None]

# Called with a call's arguments and its result. Returns what the thread's checks are to know.
Rememberer = Callable[[Data, Any], Data | None]

Locator = Callable[[Data], str]

# An exception type, the start of a text result, or a test of the result.
Failure = type[Exception] | str | Callable[[Any], bool]
Failures = Failure | Sequence[Failure]

# Asks the provider how an effect in doubt ended. None if it cannot tell yet.
Reconciled = Literal["done", "failed"] | None
Reconciler = Callable[[Effect], Reconciled | Awaitable[Reconciled]]


@dataclass(frozen=True, slots=True, kw_only=True)
class Binding:
    """What the policy says of one tool. `Policy.reads` and `Policy.writes` describe the fields."""

    tool: str
    entity: Template | None = None
    # None for a tool that only reads.
    action: str | None = None
    observes: Observer | bool = False
    fails: tuple[Failure, ...] = ()
    secret: frozenset[str] = frozenset()
    once: Template | None = None
    idempotent: bool | str = False
    retries: int = 0
    timeout: float | None = None
    reconcile: Reconciler | None = None
    remembers: Rememberer | None = None
    undo: "Undo | None" = None
    # For the binding under which such an undo runs: the function or the tool itself.
    code: object = field(default=None, compare=False, repr=False)
    # In place of `entity`: a function, and the machines whose entities it may name.
    locate: Locator | None = None
    candidates: tuple[str, ...] = ()

    @property
    def machines(self) -> tuple[str, ...]:
        """The machines whose entities a call may be about."""
        return (self.entity.machine,) if self.entity else self.candidates

    def entity_of(self, arguments: Data, call_key: str) -> str | None:
        """The entity that a call is about, if any. It raises `Malformed` on bad arguments."""
        if self.locate is not None:
            return self._located(self.locate, arguments)
        if self.entity is None:
            return None
        return self.entity.fill({**arguments, CALL: digest(call_key)[:20]}, entity=True)

    def _located(self, locate: Locator, arguments: Data) -> str:
        """Run the user's function that names the entity. It never sees a secret."""
        try:
            name = locate(FrozenDict({**arguments, **dict.fromkeys(self.secret, SECRET)}))
            if machine_of(check_entity(name)) not in self.candidates:
                raise ValueError(f"{name!r:.60} is of none of {', '.join(self.candidates)}")
        except Exception as error:
            raise Malformed(f"The arguments name no entity: {error!r}") from None
        return name

    def facts(self, arguments: Data, call_key: str, result: object) -> Mapping[Any, object]:
        """What the result says of the world, by entity."""
        if self.observes is False or result is None:
            return {}
        result = parsed(result)
        if self.observes is True:
            return {self.entity_of(arguments, call_key): fields_of(result) or result}
        facts = self.observes(arguments, result)
        if facts is not None and not isinstance(facts, Mapping):
            raise Malformed("observes must return a dict such as {'order:17': {'state': 'paid'}}.")
        return facts or {}

    def names_exception(self, error: BaseException) -> bool:
        """Whether `fails` names this exception, so that the call definitely did nothing."""
        kinds = [kind for kind in self.fails if isinstance(kind, type)]
        if isinstance(error, ValidationError):
            # It is a ValueError, but mostly comes from reading the reply to a finished effect.
            return ValidationError in kinds
        return isinstance(error, tuple(kinds))

    def names_result(self, result: object, text: str | None) -> bool:
        """Whether `fails` names this result, so that the call definitely did nothing."""
        return any(
            (text or "").startswith(test) if isinstance(test, str) else test(parsed(result))
            for test in self.fails
            if not isinstance(test, type)
        )


@dataclass(frozen=True, slots=True)
class Undo:
    """How an action, or a tool's write, is taken back: its class of reversibility."""

    kind: Literal["reversible", "compensable", "irreversible"]
    tool: Binding | None = None
    arguments: Callable[[Data], Data] | None = None
    within: timedelta | None = None
    retries: int = 0
    # For a tool's own undo, which the policy has at hand. An action's is known by its name alone.
    function: UndoFunction | None = None

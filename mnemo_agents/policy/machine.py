"""A kind of entity: its states, its actions and what each action requires."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta

from pydantic import BaseModel

from mnemo_agents.model.data import Data
from mnemo_agents.model.names import CALLS
from mnemo_agents.model.proposal import Step
from mnemo_agents.policy.templates import Template

# Called with a tenant and an entity's id. Returns facts, or None where there is no such thing.
Loaded = Data | Awaitable[Data | None] | None
Loader = Callable[[str, str], Loaded]

Dependencies = Callable[[Step], Mapping[str, Data]]


@dataclass(frozen=True, slots=True)
class Requirements:
    """What one action needs. `Policy.requires` describes the fields."""

    schema: type[BaseModel] | None = None
    depends_on: Mapping[Template, Data] = field(default_factory=dict)
    evidence: tuple[Template, ...] = ()
    fresh: Mapping[Template, timedelta] = field(default_factory=dict)
    scopes: tuple[Template, ...] = ()
    once: Template | None = None
    group: Template | None = None
    # In place of `depends_on`, where templates cannot say which entities.
    dependencies: Dependencies | None = None
    # The fields that the schema marks as secret.
    secret: frozenset[str] = frozenset()

    @property
    def templates(self) -> list[Template]:
        """Every template that is filled from a step's data."""
        names = [template for template in (self.once, self.group) if template]
        return [*self.depends_on, *self.evidence, *self.fresh, *self.scopes, *names]


@dataclass(frozen=True, slots=True)
class Machine:
    """A state machine, with the loader that fetches its entities, if it has one."""

    name: str
    initial: str
    # Action -> state before -> state after.
    actions: Mapping[str, Mapping[str, str]]
    states: frozenset[str]
    loader: Loader | None = None
    max_age: timedelta | None = None
    # The old name of a state -> its present name.
    renamed: Mapping[str, str] = field(default_factory=dict)

    def legal_actions(self, state: str) -> list[str]:
        """The actions that can be taken from a state."""
        return [action for action, edges in self.actions.items() if state in edges]

    def state_after(self, action: str, state: str) -> str:
        """Where the action leads. An illegal step has an answer too, since shadow commits it."""
        edges = self.actions.get(action, {})
        if state in edges:
            return edges[state]
        targets = set(edges.values())
        return targets.pop() if len(targets) == 1 and not targets & set(edges) else state


# The machine of a write that has none. Each of its entities is one tool with one set of arguments.
CALL_ACTION = "call"
CALL_MACHINE = Machine(
    CALLS, "new", {CALL_ACTION: {"new": "called", "called": "called"}}, frozenset({"new", "called"})
)

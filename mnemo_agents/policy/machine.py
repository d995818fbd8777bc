"""A kind of entity: its states, its actions and what each action requires."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta

from pydantic import BaseModel

from mnemo_agents.model.data import Data
from mnemo_agents.policy.templates import Template

# Called with a tenant and an entity's id. Returns facts, or None where there is no such thing.
Loader = Callable[[str, str], Data | None]


@dataclass(frozen=True, slots=True)
class Requirements:
    schema: type[BaseModel] | None = None
    depends_on: Mapping[Template, Data] = field(default_factory=dict)
    evidence: tuple[Template, ...] = ()
    fresh: Mapping[Template, timedelta] = field(default_factory=dict)
    scopes: tuple[Template, ...] = ()
    once: Template | None = None

    @property
    def templates(self) -> list[Template]:
        once = [self.once] if self.once else []
        return [*self.depends_on, *self.evidence, *self.fresh, *self.scopes, *once]


@dataclass(frozen=True, slots=True)
class Machine:
    name: str
    initial: str
    # Action -> state before -> state after.
    actions: Mapping[str, Mapping[str, str]]
    states: frozenset[str]
    loader: Loader | None = None
    max_age: timedelta | None = None

    def legal_actions(self, state: str) -> list[str]:
        return [action for action, edges in self.actions.items() if state in edges]

    def state_after(self, action: str, state: str) -> str:
        """Where the action leads. An illegal step has an answer too, since shadow commits it."""
        edges = self.actions.get(action, {})
        if state in edges:
            return edges[state]
        targets = set(edges.values())
        return targets.pop() if len(targets) == 1 and not targets & set(edges) else state

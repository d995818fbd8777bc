"""Checks the names in one declaration against the machines that a policy has so far."""

from collections.abc import Mapping
from typing import Any

from mnemo_agents.model.data import Data, freeze
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.policy import checking
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.machine import Machine
from mnemo_agents.policy.templates import ID, Template


class Names:
    def __init__(self, constraints: Constraints, where: str = "") -> None:
        self._constraints = constraints
        self._where = where

    def machine(self, name: str) -> Machine:
        policy, machines = self._constraints.name, self._constraints.machines
        checking.one_of(name, machines, f"Policy {policy!r} has no machine {name!r}.")
        return machines[name]

    def action(self, machine: str, action: str) -> tuple[str, str]:
        problem = f"Machine {machine!r} has no action {action!r}."
        checking.one_of(action, self.machine(machine).actions, problem)
        return machine, action

    def text(self, text: str) -> Template:
        return Template.parse(text, self._where, builtins=(ID,))

    def entity(self, text: str, builtins: tuple[str, ...] = (ID,)) -> Template:
        template = Template.parse(text, self._where, builtins=builtins)
        if not text.partition(":")[2]:
            example = "as in 'order:{order_id}'"
            raise PolicyError(f"{self._where}: write {text!r} as machine:id, {example}.")
        self.machine(template.machine)
        return template

    def places(self, texts: Any) -> tuple[Template, ...]:
        """Entities, paths above entities, or whole machines."""
        templates = tuple(self.text(text) for text in checking.listed(texts))
        for template in templates:
            self.machine(template.machine)
        return templates

    def facts(self, given: Any) -> dict[Template, Data]:
        if not isinstance(given or {}, Mapping):
            example = "as in {'order:{id}': {'state': 'paid'}}"
            raise PolicyError(f"{self._where}: give facts as a dict keyed by entity, {example}.")
        return {
            self.entity(text): self._facts(text, facts) for text, facts in (given or {}).items()
        }

    def _facts(self, entity: str, facts: Data) -> Data:
        if not isinstance(facts, Mapping):
            example = "as in {'state': 'paid'}, or {}"
            raise PolicyError(f"{self._where}: give {entity!r} facts, {example}.")
        if "state" in facts:
            machine = self.machine(Template(entity).machine)
            problem = f"{self._where}: machine {machine.name!r} has no state {facts['state']!r}."
            checking.one_of(facts["state"], machine.states, problem)
        frozen: Data = freeze(facts, self._where)
        return frozen

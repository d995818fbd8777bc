"""Checks on a policy's declarations, which fail at the line that made the mistake."""

import inspect
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from mnemo_agents.model.data import Data, freeze
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.model.names import name_or_none
from mnemo_agents.model.proposal import COMPENSATE
from mnemo_agents.model.secrets import secret_fields
from mnemo_agents.policy.bindings import Failure, Failures
from mnemo_agents.policy.machine import Machine
from mnemo_agents.policy.templates import ID, Template
from mnemo_agents.rules.validation import function, listed, one_of


def word(text: object, what: str) -> str:
    """Return the text if it can name a policy, a machine, an action or a contract."""
    if not isinstance(text, str) or not re.fullmatch(r"\w[\w -]{0,99}", text):
        raise PolicyError(
            f"{what} must be up to 100 letters, digits, spaces, '_' and '-', not {text!r}."
        )
    return text


def state(text: object) -> str:
    """Return the text if it can name a state.

    States come from users' own systems, so any short text will do.
    """
    if (name := name_or_none(text)) is None:
        raise PolicyError(
            f"A state must be short text with no control characters, not {text!r:.60}."
        )
    return name


def renamed(machine: str, given: object, states: Collection[str]) -> dict[str, str]:
    """Return a machine's renamed states, if each leads from an old name to one of `states`."""
    where = f"Machine {machine!r}"
    if not isinstance(given, Mapping):
        raise PolicyError(f"{where}: renamed maps old names to new, as in {{'open': 'pending'}}.")
    for old, new in given.items():
        if state(old) in states:
            raise PolicyError(
                f"{where}: {old!r} is renamed and is still a state, so a stored {old!r} could "
                "mean either. Give the present state a name that was never used."
            )
        one_of(state(new), states, f"{where}: {old!r} is renamed to {new!r}, which is no state.")
    return dict(given)


def secrets_of(schema: type[BaseModel]) -> frozenset[str]:
    """The fields of a model, at any depth, that are of a secret type."""
    return secret_fields(json_schema_of(schema), nested=True)


def json_schema_of(schema: type[BaseModel]) -> dict[str, Any]:
    """A model's JSON Schema, in which a type that has none stands for any value."""
    return schema.model_json_schema(schema_generator=_AnyType)


class _AnyType(GenerateJsonSchema):
    """A schema generator that allows any value where pydantic's own would raise."""

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> dict[str, Any]:
        return {}


def edges(machine: str, actions: object) -> dict[str, dict[str, str]]:
    """Check a machine's actions, and return them as action -> state before -> state after."""
    example = "as in {'ship': {'pending': 'shipped'}}"
    if not isinstance(actions, Mapping):
        raise PolicyError(f"Machine {machine!r}: actions must be a dict, {example}.")
    for action, table in actions.items():
        if word(action, "An action's name") == COMPENSATE:
            raise PolicyError(f"Machine {machine!r}: {COMPENSATE!r} is reserved. Rename it.")
        if not isinstance(table, Mapping) or not table:
            raise PolicyError(
                f"Machine {machine!r}: action {action!r} must map states to states, {example}."
            )
    return {
        action: {state(old): state(new) for old, new in table.items()}
        for action, table in actions.items()
    }


def takes_tenant(load: object) -> bool:
    """Whether a loader asks for the tenant as well as the id."""
    return inspect.isroutine(load) and "tenant" in inspect.signature(load).parameters


def failures(value: Failures, where: str) -> tuple[Failure, ...]:
    """Check a `fails` option, and return its tests."""
    tests: tuple[Failure, ...] = listed(value)
    for test in tests:
        if test == "" or (isinstance(test, type) and not issubclass(test, Exception)):
            raise PolicyError(
                f"{where}: fails takes exception types, the start of a text result, or a "
                f"function of the result, not {test!r}."
            )
        if not isinstance(test, type | str):
            function(test, f"{where}: fails", ["result"])
    return tests


def no_secret_in(templates: Iterable[Template], secret: Collection[str], where: str) -> None:
    """Raise if one of the templates would put a secret argument into a stored name."""
    for template in templates:
        for name in template.fields & set(secret):
            raise PolicyError(
                f"{where}: {template.text!r} would store the secret argument {name!r}. "
                "Build the name from another argument."
            )


class Names:
    """Checks the names in one declaration against the machines that a policy has so far."""

    def __init__(self, policy: str, machines: Mapping[str, Machine], where: str = "") -> None:
        self._policy = policy
        self._machines = machines
        self._where = where

    def machine(self, name: str) -> Machine:
        """The machine of this name."""
        one_of(name, self._machines, f"Policy {self._policy!r} has no machine {name!r}.")
        return self._machines[name]

    def action(self, machine: str, action: str) -> tuple[str, str]:
        """Check that a machine has an action, and return the pair."""
        problem = f"Machine {machine!r} has no action {action!r}."
        one_of(action, self.machine(machine).actions, problem)
        return machine, action

    def text(self, text: str) -> Template:
        """Parse a template for any name, such as a business key."""
        return Template.parse(text, self._where, builtins=(ID,))

    def entity(self, text: str, builtins: tuple[str, ...] = (ID,)) -> Template:
        """Parse a template for an entity of a known machine."""
        template = Template.parse(text, self._where, builtins=builtins)
        if not text.partition(":")[2]:
            example = "as in 'order:{order_id}'"
            raise PolicyError(f"{self._where}: write {text!r} as machine:id, {example}.")
        self.machine(template.machine)
        return template

    def places(self, texts: str | Sequence[str]) -> tuple[Template, ...]:
        """Parse templates for entities, paths above entities, or whole machines."""
        templates = tuple(self.text(text) for text in listed(texts))
        for template in templates:
            self.machine(template.machine)
        return templates

    def facts(self, given: Mapping[str, Data] | None) -> dict[Template, Data]:
        """Parse facts that are keyed by templates for entities."""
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
            one_of(facts["state"], machine.states, problem)
        frozen: Data = freeze(facts, self._where)
        return frozen

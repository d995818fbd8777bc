"""A policy's declarations as admission reads them, and their fingerprint."""

import inspect
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pydantic import BaseModel, PydanticUserError

from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import Data, freeze, sketch
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.policy.bindings import Binding, Undo
from mnemo_agents.policy.checking import choices
from mnemo_agents.policy.clauses import Clause
from mnemo_agents.policy.machine import Machine, Requirements
from mnemo_agents.policy.rules import Invariant, Rule
from mnemo_agents.policy.templates import Template

NO_REQUIREMENTS = Requirements()


@dataclass(frozen=True)
class Constraints:
    """Immutable, so that one admission never sees half of a change to the policy."""

    name: str
    version: str | None = None
    machines: Mapping[str, Machine] = field(default_factory=dict)
    requirements: Mapping[tuple[str, str], Requirements] = field(default_factory=dict)
    rules: tuple[Rule, ...] = ()
    bindings: Mapping[str, Binding] = field(default_factory=dict)
    invariants: tuple[Invariant, ...] = ()
    undos: Mapping[tuple[str, str], Undo] = field(default_factory=dict)
    # By versioned name.
    clauses: Mapping[str, Clause] = field(default_factory=dict)
    # The fingerprint of a policy whose code is not at hand, for which these are a blank stand-in.
    stands_for: str | None = None

    def required(self, machine: str, action: str) -> Requirements:
        return self.requirements.get((machine, action), NO_REQUIREMENTS)

    def bindings_of(self, machine: str, action: str) -> list[Binding]:
        return [
            binding
            for binding in self.bindings.values()
            if binding.action == action and binding.entity and binding.entity.machine == machine
        ]

    def templates_of(self, binding: Binding) -> list[Template]:
        """Every template that is filled from the tool's arguments."""
        templates = [template for template in (binding.entity, binding.once) if template]
        if binding.entity and binding.action:
            templates += self.required(binding.entity.machine, binding.action).templates
            for clause in self.opened_by.get((binding.entity.machine, binding.action), ()):
                templates += clause.templates if clause.tool in (None, binding.tool) else ()
        return templates

    def check_fit(self, binding: Binding, arguments: Collection[str]) -> None:
        """Raise unless every argument that the binding names is one that the tool has."""
        uses = {n: f"the template {t.text!r}" for t in self.templates_of(binding) for n in t.fields}
        uses |= dict.fromkeys(binding.secret, "secret")
        if isinstance(binding.idempotent, str):
            uses[binding.idempotent] = "idempotent"
        for name, use in uses.items():
            if name not in arguments:
                fix = choices(name, arguments) if arguments else "It has no arguments."
                raise PolicyError(
                    f"Tool {binding.tool!r} has no argument {name!r}, which {use} names. {fix}"
                )

    @cached_property
    def opened_by(self) -> Mapping[tuple[str, str], list[Clause]]:
        """The clauses that each action opens. An older version serves only its open contracts."""
        latest = {c.name: c for c in sorted(self.clauses.values(), key=lambda c: c.version)}
        found: dict[tuple[str, str], list[Clause]] = {}
        for clause in latest.values():
            found.setdefault(clause.on, []).append(clause)
        return found

    @cached_property
    def watched(self) -> frozenset[str]:
        """The machines whose entities can be a contract's evidence."""
        clauses = self.clauses.values()
        return frozenset(t.machine for c in clauses for t in (*c.facts, *c.watches, *c.protects))

    @cached_property
    def secret_names(self) -> frozenset[str]:
        named = (name for binding in self.bindings.values() for name in binding.secret)
        return frozenset(named).union(*(required.secret for required in self.requirements.values()))

    @cached_property
    def reloaded(self) -> frozenset[str]:
        """The machines whose entities may be loaded more than once."""
        fresh = [template for required in self.requirements.values() for template in required.fresh]
        fresh += (template for c in self.clauses.values() if c.fresh for template in c.facts)
        aging = (machine.name for machine in self.machines.values() if machine.max_age)
        return frozenset([*aging, *(template.machine for template in fresh)])

    @cached_property
    def description(self) -> Data:
        """The policy as data, for the governance record. Code appears as a hash of its source."""
        machines = {name: _describe(machine) for name, machine in self.machines.items()}
        requirements = {".".join(key): _describe(r) for key, r in self.requirements.items()}
        described: Data = freeze(
            {
                "version": self.version,
                "machines": machines,
                "requirements": requirements,
                "rules": [_describe(rule) for rule in self.rules],
                "invariants": _describe(self.invariants),
                "undos": {".".join(key): _describe(undo) for key, undo in self.undos.items()},
                "contracts": _describe(self.clauses),
                "bindings": {name: _describe(b) for name, b in self.bindings.items()},
            },
            "policy",
        )
        return described

    @cached_property
    def fingerprint(self) -> str:
        return self.stands_for or digest([self.name, self.description])[:16]


def _describe(value: Any) -> Any:
    if isinstance(value, Template):
        return value.text
    if isinstance(value, Machine | Requirements | Rule | Invariant | Binding | Undo | Clause):
        return {name: _describe(getattr(value, name)) for name in value.__slots__}
    if isinstance(value, Mapping):
        return {_describe(key): _describe(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_describe(item) for item in value]
    if isinstance(value, type) and issubclass(value, BaseModel):
        try:
            return _code_hash(value, value.model_json_schema())
        except PydanticUserError:  # a field of a type that has no JSON schema
            return _code_hash(value, list(value.model_fields))
    if isinstance(value, type):
        return value.__qualname__
    if callable(value):
        # A rule that is built by a function differs by the plain values that it closes over.
        return _code_hash(value, [v for v in _closure(value) if isinstance(v, str | int | float)])
    return value


def _closure(function: object) -> Iterator[object]:
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # a variable that is yet to be set
            yield cell.cell_contents


def _code_hash(code: Any, settings: object) -> str:
    code = inspect.unwrap(code)
    try:
        source = inspect.getsource(code)
    except (OSError, TypeError):  # typed at a prompt, or not a function
        compiled = getattr(code, "__code__", None)
        source = getattr(code, "__qualname__", type(code).__qualname__)
        if compiled is not None:
            constants = [c for c in compiled.co_consts if isinstance(c, str | int | float)]
            source += f"{compiled.co_code.hex()}{compiled.co_names}{constants}"
    return digest([source, sketch(settings)])[:16]

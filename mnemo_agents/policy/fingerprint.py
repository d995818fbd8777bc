"""A policy as the data of its governance record, and the fingerprint of that data.

Every key here is stored, and is part of users' fingerprints. So each is spelled out, and stays as
it is when the field that it comes from is renamed. A new key is added only where it is set, so
that a policy which does not use it keeps its fingerprint.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, MutableMapping
from types import FunctionType
from weakref import WeakKeyDictionary

from pydantic import BaseModel, PydanticUserError

from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import Data, freeze, sketch
from mnemo_agents.policy.bindings import Binding, Undo
from mnemo_agents.policy.checking import takes_tenant
from mnemo_agents.policy.contracts import ContractSpec
from mnemo_agents.policy.machine import Loader, Machine, Requirements
from mnemo_agents.policy.rules import Invariant, Rule
from mnemo_agents.policy.settings import (
    Found,
    closure_of,
    definition_of,
    rebound_in,
    settings_of,
    text_of,
)
from mnemo_agents.policy.templates import Template
from mnemo_agents.rules.base import CallRule

Code = Callable[..., object]

_PLAIN = (str, int, float)
# For each function, its `nonlocal` variables as they were when a policy first hashed it.
_first_values: MutableMapping[FunctionType, Mapping[str, object]] = WeakKeyDictionary()


class CodeHashes:
    """Hashes the code of one policy.

    Each function is hashed once, when the policy is first used. Whatever happens later to the
    values that it closes over is state, and no change of policy.
    """

    def __init__(self) -> None:
        # By the function's id and its part in the policy. The function is kept, to hold that id.
        self._known: dict[tuple[int, str], tuple[Code, str]] = {}

    def of(self, code: Code | None) -> str | None:
        """The hash of a function or a schema. Any other class is known by its name."""
        return None if code is None else self._once(code, "rule", _of_rule)

    def of_loader(self, load: Code, *, by_tenant: bool) -> str:
        def compute(code: Code) -> str:
            settings = settings_of(code, plain_is_hashed=False, reads_the_world=True)
            return _hash(code, [by_tenant], settings)

        return self._once(load, "loader", compute)

    def of_reconciler(self, reconcile: Code | None) -> str | None:
        return None if reconcile is None else self._once(reconcile, "reconciler", _of_reconciler)

    def _once(self, code: Code, part: str, compute: Callable[[Code], str]) -> str:
        key = id(code), part
        if key not in self._known:
            self._known[key] = code, compute(code)
        return self._known[key][1]


def _of_rule(code: Code) -> str:
    """Hash a function that judges, or a schema."""
    if isinstance(code, type):
        return _of_schema(code) if issubclass(code, BaseModel) else code.__qualname__
    settings = settings_of(code, plain_is_hashed=True, reads_the_world=False)
    return _hash(code, _plain_values(code), settings)


def _of_reconciler(code: Code) -> str:
    """Hash a function that reads the world, whose lists and dicts are therefore state."""
    settings = settings_of(code, plain_is_hashed=True, reads_the_world=True)
    return _hash(code, _plain_values(code), settings)


def _of_schema(schema: type[BaseModel]) -> str:
    """Hash a pydantic model: its source, its JSON Schema and its validators' settings."""
    declared = schema.__pydantic_decorators__
    settings: Found = {}
    validators = {name: one.func for name, one in declared.field_validators.items()}
    validators |= {name: one.func for name, one in declared.model_validators.items()}
    for name, validator in validators.items():
        if found := settings_of(validator, plain_is_hashed=False, reads_the_world=False):
            settings[name] = found
    try:
        return _hash(schema, schema.model_json_schema(), settings)
    except PydanticUserError:  # a field of a type that has no JSON schema
        return _hash(schema, list(schema.model_fields), settings)


def _plain_values(code: Code) -> list[object]:
    """The text and the numbers that a function closes over. A counter counts as it first was."""
    variables = closure_of(code)
    if isinstance(code, FunctionType) and (definition := definition_of(code.__code__)):
        rebound = {name: variables.get(name) for name in rebound_in(definition)}
        present = {name: v if isinstance(v, _PLAIN) else None for name, v in rebound.items()}
        first = _first_values.setdefault(code, present)
        variables = {name: first.get(name, value) for name, value in variables.items()}
    return [value for value in variables.values() if isinstance(value, _PLAIN)]


def _hash(code: Code, plain: object, settings: Found) -> str:
    """Hash a function's text, its plain values and its settings.

    Logs hold hashes of the first two alone, so the third is added only if it has any.
    """
    parts = [text_of(inspect.unwrap(code)), sketch(plain)]
    if settings:
        parts.append(settings)
    return digest(parts)[:16]


def fingerprint_of(name: str, description: Data) -> str:
    """The hash of a policy's name and description."""
    return digest([name, description])[:16]


def describe_policy(
    code: CodeHashes,
    *,
    version: str | None,
    machines: Mapping[str, Machine],
    requirements: Mapping[tuple[str, str], Requirements],
    rules: Iterable[Rule],
    invariants: Iterable[Invariant],
    undos: Mapping[tuple[str, str], Undo],
    contracts: Mapping[str, ContractSpec],
    bindings: Mapping[str, Binding],
    call_rules: Iterable[CallRule],
) -> Data:
    """The declarations as frozen data, in which each function stands as a hash."""
    described: dict[str, object] = {
        "version": version,
        "machines": {name: describe_machine(m, code) for name, m in machines.items()},
        "requirements": {
            ".".join(action): describe_requirements(required, code)
            for action, required in requirements.items()
        },
        "rules": [describe_rule(rule, code) for rule in rules],
        "invariants": [describe_invariant(invariant, code) for invariant in invariants],
        "undos": {".".join(action): describe_undo(undo, code) for action, undo in undos.items()},
        "contracts": {name: describe_contract(c, code) for name, c in contracts.items()},
        "bindings": {name: describe_binding(b, code) for name, b in bindings.items()},
    }
    if on_calls := [rule.describe(code.of) for rule in call_rules]:
        described["guards"] = on_calls
    frozen: Data = freeze(described, "policy")
    return frozen


def describe_machine(machine: Machine, code: CodeHashes) -> Data:
    """A machine as stored data."""
    described: dict[str, object] = {
        "name": machine.name,
        "initial": machine.initial,
        "actions": machine.actions,
        "states": machine.states,
        "loader": describe_loader(machine.loader, code),
        "max_age": machine.max_age,
    }
    if machine.renamed:
        described["renamed"] = machine.renamed
    return described


def describe_loader(loader: Loader | None, code: CodeHashes) -> str | None:
    """The hash of the user's own function. The policy's wrapper round it has no part in it."""
    if loader is None:
        return None
    load = vars(loader)["__wrapped__"]
    return code.of_loader(load, by_tenant=takes_tenant(load))


def describe_requirements(required: Requirements, code: CodeHashes) -> Data:
    """An action's requirements as stored data."""
    return {
        "schema": code.of(required.schema),
        "depends_on": _by_text(required.depends_on),
        "evidence": _texts(required.evidence),
        "fresh": _by_text(required.fresh),
        "scopes": _texts(required.scopes),
        "once": _text(required.once),
        "group": _text(required.group),
        "dependencies": code.of(required.dependencies),
        "secret": required.secret,
    }


def describe_rule(rule: Rule, code: CodeHashes) -> Data:
    """A rule as stored data."""
    return {
        "name": rule.name,
        "machine": rule.machine,
        "actions": rule.actions,
        "check": code.of(rule.check),
        "shadow": rule.shadow,
    }


def describe_invariant(invariant: Invariant, code: CodeHashes) -> Data:
    """An invariant as stored data."""
    return {
        "name": invariant.name,
        "machines": invariant.machines,
        "check": code.of(invariant.check),
        "shadow": invariant.shadow,
    }


def describe_undo(undo: Undo, code: CodeHashes) -> Data:
    """An action's class of reversibility as stored data."""
    return {
        "kind": undo.kind,
        "tool": None if undo.tool is None else describe_binding(undo.tool, code),
        "arguments": code.of(undo.arguments),
        "within": undo.within,
        "retries": undo.retries,
    }


def describe_contract(spec: ContractSpec, code: CodeHashes) -> Data:
    """A kind of contract as stored data."""
    rollback = spec.rollback
    described: dict[str, object] = {
        "name": spec.name,
        "version": spec.version,
        "description": spec.description,
        "on": spec.on,
        "tool": spec.tool,
        "id": spec.id.text,
        "scope": _texts(spec.scope),
        "protects": _texts(spec.protects),
        "until": _by_text(spec.until),
        "expires": spec.expires,
        "obligation": spec.obligation,
        "priority": spec.priority,
        "signature": spec.signature.text,
        "guard": code.of(spec.guard),
        "validator": code.of(spec.validator),
        "resolved": code.of(spec.resolved),
        "affected": code.of(spec.affected),
        "rounds": spec.rounds,
        "radius": spec.radius,
        "displacement": spec.displacement,
        "rollback": rollback.text if isinstance(rollback, Template) else rollback,
        "profile": spec.profile,
        "facts": _by_text(spec.facts),
        "holds": code.of(spec.holds),
        "watches": _texts(spec.watches),
        "fresh": spec.fresh,
        "at": spec.at,
        "after": spec.after,
        "accept_late": spec.accept_late,
        "fields": spec.fields,
    }
    if spec.beyond_scope != "reject":
        described["beyond_scope"] = spec.beyond_scope
    return described


def describe_binding(binding: Binding, code: CodeHashes) -> Data:
    """A tool's binding as stored data."""
    observes = binding.observes
    described: dict[str, object] = {
        "tool": binding.tool,
        "entity": _text(binding.entity),
        "action": binding.action,
        "observes": observes if isinstance(observes, bool) else code.of(observes),
        "fails": [test if isinstance(test, str) else code.of(test) for test in binding.fails],
        "secret": binding.secret,
        "once": _text(binding.once),
        "idempotent": binding.idempotent,
        "retries": binding.retries,
        "timeout": binding.timeout,
        "reconcile": code.of_reconciler(binding.reconcile),
    }
    if binding.remembers is not None:
        described["remembers"] = code.of(binding.remembers)
    if binding.undo and (undo := binding.undo.function):
        described["undo"] = {"tool": undo.name, "parameters": undo.parameters}
    if binding.locate is not None:
        described["locate"] = code.of(binding.locate)
        described["candidates"] = binding.candidates
    return described


def _text(template: Template | None) -> str | None:
    return None if template is None else template.text


def _texts(templates: Iterable[Template]) -> list[str]:
    return [template.text for template in templates]


def _by_text(values: Mapping[Template, object]) -> Data:
    return {template.text: value for template, value in values.items()}

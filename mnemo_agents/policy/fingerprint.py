"""A policy as the data of its governance record, and the fingerprint of that data.

Every key here is stored, and is part of users' fingerprints. So each is spelled out, and stays as
it is when the field that it comes from is renamed. A new key is added only where it is set, so
that a policy which does not use it keeps its fingerprint.
"""

from collections.abc import Iterable, Mapping

from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import Data, freeze
from mnemo_agents.policy.bindings import Binding, Undo
from mnemo_agents.policy.checking import takes_tenant
from mnemo_agents.policy.code_hashes import CodeHashes
from mnemo_agents.policy.contracts import ContractSpec
from mnemo_agents.policy.guards import Check, Guard, Limit, Sourced
from mnemo_agents.policy.machine import Loader, Machine, Requirements
from mnemo_agents.policy.rules import Invariant, Rule
from mnemo_agents.policy.templates import Template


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
    guards: Iterable[Guard],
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
    if on_calls := [describe_guard(guard, code) for guard in guards]:
        described["guards"] = on_calls
    frozen: Data = freeze(described, "policy")
    return frozen


def describe_machine(machine: Machine, code: CodeHashes) -> Data:
    return {
        "name": machine.name,
        "initial": machine.initial,
        "actions": machine.actions,
        "states": machine.states,
        "loader": describe_loader(machine.loader, code),
        "max_age": machine.max_age,
    }


def describe_loader(loader: Loader | None, code: CodeHashes) -> str | None:
    """The hash of the user's own function. The policy's wrapper round it has no part in it."""
    if loader is None:
        return None
    load = vars(loader)["__wrapped__"]
    return code.of_loader(load, by_tenant=takes_tenant(load))


def describe_requirements(required: Requirements, code: CodeHashes) -> Data:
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
    return {
        "name": rule.name,
        "machine": rule.machine,
        "actions": rule.actions,
        "check": code.of(rule.check),
        "shadow": rule.shadow,
    }


def describe_invariant(invariant: Invariant, code: CodeHashes) -> Data:
    return {
        "name": invariant.name,
        "machines": invariant.machines,
        "check": code.of(invariant.check),
        "shadow": invariant.shadow,
    }


def describe_undo(undo: Undo, code: CodeHashes) -> Data:
    return {
        "kind": undo.kind,
        "tool": None if undo.tool is None else describe_binding(undo.tool, code),
        "arguments": code.of(undo.arguments),
        "within": undo.within,
        "retries": undo.retries,
    }


def describe_contract(clause: ContractSpec, code: CodeHashes) -> Data:
    rollback = clause.rollback
    return {
        "name": clause.name,
        "version": clause.version,
        "description": clause.description,
        "on": clause.on,
        "tool": clause.tool,
        "id": clause.id.text,
        "scope": _texts(clause.scope),
        "protects": _texts(clause.protects),
        "until": _by_text(clause.until),
        "expires": clause.expires,
        "obligation": clause.obligation,
        "priority": clause.priority,
        "signature": clause.signature.text,
        "guard": code.of(clause.guard),
        "validator": code.of(clause.validator),
        "resolved": code.of(clause.resolved),
        "affected": code.of(clause.affected),
        "rounds": clause.rounds,
        "radius": clause.radius,
        "displacement": clause.displacement,
        "rollback": rollback.text if isinstance(rollback, Template) else rollback,
        "profile": clause.profile,
        "facts": _by_text(clause.facts),
        "holds": code.of(clause.holds),
        "watches": _texts(clause.watches),
        "fresh": clause.fresh,
        "at": clause.at,
        "after": clause.after,
        "accept_late": clause.accept_late,
        "fields": clause.fields,
    }


def describe_binding(binding: Binding, code: CodeHashes) -> Data:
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
    if binding.locate is not None:
        described["locate"] = code.of(binding.locate)
        described["candidates"] = binding.candidates
    return described


def describe_guard(guard: Guard, code: CodeHashes) -> Data:
    match guard:
        case Check():
            return describe_check(guard, code)
        case Limit():
            return describe_limit(guard)
        case Sourced():
            return describe_sourced(guard)


def describe_check(check: Check, code: CodeHashes) -> Data:
    return {
        "name": check.name,
        "tools": check.tools,
        "shadow": check.shadow,
        "check": code.of(check.check),
        "uses": check.uses,
    }


def describe_limit(limit: Limit) -> Data:
    return {
        "name": limit.name,
        "tools": limit.tools,
        "shadow": limit.shadow,
        "total": limit.total,
        "at_most": limit.at_most,
        "per": limit.per,
        "within": limit.within,
    }


def describe_sourced(sourced: Sourced) -> Data:
    return {
        "name": sourced.name,
        "tools": sourced.tools,
        "shadow": sourced.shadow,
        "arguments": sourced.arguments,
        "by": sourced.by,
    }


def _text(template: Template | None) -> str | None:
    return None if template is None else template.text


def _texts(templates: Iterable[Template]) -> list[str]:
    return [template.text for template in templates]


def _by_text(values: Mapping[Template, object]) -> Data:
    return {template.text: value for template, value in values.items()}

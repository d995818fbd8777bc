"""A policy's declarations as admission reads them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

from mnemo_agents.model.conversation import USER
from mnemo_agents.model.data import NO_DATA, Data
from mnemo_agents.model.effect import Effect
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.model.record import Record
from mnemo_agents.model.renames import Renames
from mnemo_agents.model.secrets import is_marked_secret
from mnemo_agents.policy.bindings import Binding, Undo
from mnemo_agents.policy.checking import json_schema_of
from mnemo_agents.policy.contracts import ContractSpec
from mnemo_agents.policy.fingerprint import CodeHashes, describe_policy, fingerprint_of
from mnemo_agents.policy.machine import Machine, Requirements
from mnemo_agents.policy.rules import Invariant, Rule
from mnemo_agents.policy.templates import Template
from mnemo_agents.rules.base import CallRule, is_pattern, matches
from mnemo_agents.rules.validation import Aliases, Paths, Schema, choices

NO_REQUIREMENTS = Requirements()


@dataclass(frozen=True)
class Constraints:
    """All that a policy declares.

    It is immutable, so that one admission never sees half of a change to the policy.
    """

    name: str
    version: str | None = None
    machines: Mapping[str, Machine] = field(default_factory=dict)
    requirements: Mapping[tuple[str, str], Requirements] = field(default_factory=dict)
    rules: tuple[Rule, ...] = ()
    bindings: Mapping[str, Binding] = field(default_factory=dict)
    invariants: tuple[Invariant, ...] = ()
    undos: Mapping[tuple[str, str], Undo] = field(default_factory=dict)
    # By versioned name.
    contract_specs: Mapping[str, ContractSpec] = field(default_factory=dict)
    call_rules: tuple[CallRule, ...] = ()
    # The fingerprint of a policy whose code is not at hand, for which these are a blank stand-in.
    stands_for: str | None = None
    # Handed on from each state of a policy to the next.
    code_hashes: CodeHashes = field(default_factory=CodeHashes, compare=False, repr=False)

    def required(self, machine: str, action: str) -> Requirements:
        """What an action needs, which may be nothing."""
        return self.requirements.get((machine, action), NO_REQUIREMENTS)

    @cached_property
    def renames(self) -> Renames:
        """The states that its machines have renamed."""
        return Renames({name: m.renamed for name, m in self.machines.items() if m.renamed})

    @cached_property
    def binding(self) -> Callable[[str], Binding | None]:
        """A tool's binding: the one of its exact name, or else that of the narrowest pattern."""
        return lru_cache(4096)(self._binding)

    def _binding(self, tool: str) -> Binding | None:
        if tool in self.bindings:
            return self.bindings[tool]
        fitting = [name for name in self.bindings if is_pattern(name) and matches(tool, (name,))]
        # A pattern is wider than another if it matches that one's own text.
        narrowest = [
            pattern
            for pattern in fitting
            if not any(other != pattern and matches(other, (pattern,)) for other in fitting)
        ]
        found = [replace(self.bindings[name], tool=tool) for name in narrowest or fitting]
        if any(other != found[0] for other in found):
            raise PolicyError(
                f"Tool {tool!r} matches {' and '.join(map(repr, narrowest or fitting))}, which "
                "bind it differently. Bind it by its exact name."
            )
        return found[0] if found else None

    @cached_property
    def call_rules_of(self) -> Callable[[str], list[CallRule]]:
        """The call rules that judge a tool, in the order of their declaration."""
        return lru_cache(4096)(self._call_rules_of)

    def _call_rules_of(self, tool: str) -> list[CallRule]:
        return [rule for rule in self.call_rules if matches(tool, rule.tools)]

    @cached_property
    def uses(self) -> frozenset[str]:
        """The parts of a conversation that some call rule may read, which the log must keep."""
        return frozenset(part for rule in self.call_rules for part in rule.conversation_parts())

    def is_source(self, name: str) -> bool:
        """Whether a value may be traced to this tool's results, or to the user."""
        return any(rule.is_source(name) for rule in self.call_rules)

    def is_traced(self, tool: str) -> bool:
        """Whether some rule needs to know which of the tool's arguments the model chose."""
        return any(rule.needs_choices for rule in self.call_rules_of(tool))

    def is_limited(self, tool: str) -> bool:
        """Whether some rule charges the tool's calls to a counter."""
        return any(rule.charges for rule in self.call_rules_of(tool))

    def needs_user(self) -> list[str]:
        """Say which rules cannot work where the user's words are never heard."""
        problems = (rule.needs_user() for rule in self.call_rules)
        return [problem for problem in problems if problem]

    def needs_caller(self) -> list[str]:
        """Say which rules cannot work where no caller is named."""
        problems = (rule.needs_caller() for rule in self.call_rules)
        return [problem for problem in problems if problem]

    @cached_property
    def hears_the_user(self) -> bool:
        """Whether the log must keep notes on the user's messages."""
        return "said" in self.uses or self.is_source(USER)

    def bindings_of(self, machine: str, action: str) -> list[Binding]:
        """The bindings of the tools that take an action."""
        return [b for b in self.bindings.values() if b.action == action and machine in b.machines]

    def undo_of(self, record: Record, effect: Effect | None) -> Undo | None:
        """How a step is taken back: as the tool that ran it says, or else as its action does."""
        binding = self.binding(effect.tool) if effect else None
        if binding and binding.undo:
            return binding.undo
        return self.undos.get((record.machine, record.action))

    @cached_property
    def can_undo(self) -> bool:
        """Whether the policy says of anything how it is taken back."""
        return bool(self.undos) or any(binding.undo for binding in self.bindings.values())

    def templates_of(self, binding: Binding) -> list[Template]:
        """Every template that is filled from the tool's arguments."""
        templates = [template for template in (binding.entity, binding.once) if template]
        if len(binding.machines) == 1 and binding.action:
            templates += self.required(binding.machines[0], binding.action).templates
            for spec in self.opened_by.get((binding.machines[0], binding.action), ()):
                if spec.tool in (None, binding.tool):
                    templates += spec.templates
        return templates

    def arguments_named(self, binding: Binding) -> dict[str, str]:
        """The arguments that the policy needs of a tool, each with what names it."""
        uses = {}
        for template in self.templates_of(binding):
            for name in template.fields:
                uses[name] = f"the template {template.text!r}"
        uses |= dict.fromkeys(binding.secret, "secret")
        if isinstance(binding.idempotent, str):
            uses[binding.idempotent] = "idempotent"
        for rule in self.call_rules_of(binding.tool):
            uses |= rule.arguments_named(binding.tool)
        return uses

    def check_fit(self, binding: Binding, arguments: Collection[str]) -> None:
        """Raise unless every argument that the policy names is one that the tool has."""
        for name, use in self.arguments_named(binding).items():
            if name not in arguments:
                fix = choices(name, arguments) if arguments else "It has no arguments."
                raise PolicyError(
                    f"Tool {binding.tool!r} has no argument {name!r}, which {use} names. {fix}"
                )

    def check_secrets(self, binding: Binding, schema: Mapping[str, Any] = NO_DATA) -> None:
        """Raise if a call rule, or a name, would store a secret argument of the tool.

        `schema` is the tool's JSON Schema, once that is known.
        """
        schemas = [schema]
        for machine in binding.machines:
            required = self.required(machine, binding.action or "")
            if required.schema and required.secret:
                schemas.append(json_schema_of(required.schema))

        def is_secret(path: str) -> bool:
            is_named = not binding.secret.isdisjoint(path.split("."))
            return is_named or any(is_marked_secret(one, path) for one in schemas)

        for rule in self.call_rules_of(binding.tool):
            if problem := rule.exposed_secret(is_secret):
                raise PolicyError(f"Tool {binding.tool!r}: {problem}")
        if binding.undo and (undo := binding.undo.function):
            undo.refuse_secrets(list(filter(is_secret, undo.parameters)), f"Tool {binding.tool!r}")
        for template in (binding.entity, binding.once):
            if template and (secret := next(filter(is_secret, template.paths), None)):
                raise PolicyError(
                    f"Tool {binding.tool!r}: {template.text!r} would store the secret argument "
                    f"{secret!r}. Build the name from another argument."
                )

    @cached_property
    def opened_by(self) -> Mapping[tuple[str, str], list[ContractSpec]]:
        """The specs that each action opens. An older version serves only its open contracts."""
        by_version = sorted(self.contract_specs.values(), key=lambda spec: spec.version)
        latest = {spec.name: spec for spec in by_version}
        found: dict[tuple[str, str], list[ContractSpec]] = {}
        for spec in latest.values():
            found.setdefault(spec.on, []).append(spec)
        return found

    @cached_property
    def watched(self) -> frozenset[str]:
        """The machines whose entities can be a contract's evidence."""
        templates: list[Template] = []
        for spec in self.contract_specs.values():
            templates += [*spec.facts, *spec.watches, *spec.protects]
        return frozenset(template.machine for template in templates)

    @cached_property
    def secret_names(self) -> frozenset[str]:
        """The name of every argument or field that the policy makes secret."""
        named = (name for binding in self.bindings.values() for name in binding.secret)
        return frozenset(named).union(*(required.secret for required in self.requirements.values()))

    @cached_property
    def reloaded(self) -> frozenset[str]:
        """The machines whose entities may be loaded more than once."""
        fresh = [template for required in self.requirements.values() for template in required.fresh]
        for spec in self.contract_specs.values():
            if spec.fresh:
                fresh += spec.facts
        aging = (machine.name for machine in self.machines.values() if machine.max_age)
        return frozenset([*aging, *(template.machine for template in fresh)])

    @cached_property
    def description(self) -> Data:
        """The policy as data, for the governance record. Code appears as a hash."""
        return describe_policy(
            self.code_hashes,
            version=self.version,
            machines=self.machines,
            requirements=self.requirements,
            rules=self.rules,
            invariants=self.invariants,
            undos=self.undos,
            contracts=self.contract_specs,
            bindings=self.bindings,
            call_rules=self.call_rules,
        )

    @cached_property
    def fingerprint(self) -> str:
        """The hash of the policy, which each verdict stores."""
        return self.stands_for or fingerprint_of(self.name, self.description)


def misfits(
    constraints: Constraints, tools: Mapping[str, Collection[str]], expected: Collection[str] = ()
) -> Iterator[str]:
    """Say what the policy names that none of these tools has.

    `tools` has each tool's arguments, and the dotted paths that fit it. A tool that is bound by
    its exact name may be another node's. The `expected` names count as tools too.
    """
    known = {*tools, *expected, *(name for name in constraints.bindings if not is_pattern(name))}
    named = list(constraints.bindings)
    for rule in constraints.call_rules:
        named += rule.tools_named()
    for name in dict.fromkeys(named):
        if name != "*" and not any(matches(tool, (name,)) for tool in known):
            yield (
                f"The policy names {name!r}, which matches no tool. {choices(name, known)} If the "
                "tool is another agent's, bind it by its exact name."
            )
    for rule in constraints.call_rules:
        yield from rule.misfits(known, tools)


def doubtful_names(constraints: Constraints, tools: Collection[str]) -> Iterator[str]:
    """Say where a tool may have been renamed, so that `"*"` admits it without its rules.

    That cannot be an error, since the tool that the policy names may be another agent's.
    """
    names = tuple(name for name in constraints.bindings if name != "*")
    unnamed = [tool for tool in tools if not matches(tool, names)]
    if "*" not in constraints.bindings or not unnamed:
        return
    for name in names:
        binding = constraints.bindings[name]
        has_rules = any(name in rule.tools for rule in constraints.call_rules)
        has_options = binding.once or binding.secret or binding.machines
        if (has_rules or has_options) and not is_pattern(name) and name not in tools:
            yield (
                f"The policy has rules for {name!r}, and the gate has no such tool. If that is one "
                f"of {', '.join(sorted(unnamed))}, which only '*' matches, then it runs without "
                "them. Correct the name, or name each tool in the policy."
            )


def fitted_paths(constraints: Constraints, tool: str, schema: Schema, aliases: Aliases) -> Paths:
    """Check against a tool's schema the paths that its call rules name, and return the traced.

    Raises:
        PolicyError: If the schema rules a path out.
    """
    declared: set[str] = set()
    unchecked: set[str] = set()
    for rule in constraints.call_rules_of(tool):
        paths = rule.fit(tool, schema, aliases)
        declared |= paths.declared
        unchecked |= paths.unchecked
    return Paths(frozenset(declared), frozenset(unchecked))

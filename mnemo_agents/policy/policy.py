"""The builder that users write their policy with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from functools import wraps
from typing import TypeVar

from pydantic import BaseModel

from mnemo_agents.model.data import Data
from mnemo_agents.model.display import Displayed
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.model.proposal import COMPENSATE
from mnemo_agents.policy import checking
from mnemo_agents.policy.bindings import (
    Binding,
    Failures,
    Locator,
    Observer,
    Reconciler,
    Rememberer,
)
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.machine import CALL_ACTION, Dependencies, Loaded, Machine, Requirements
from mnemo_agents.policy.repairs import RecoveryDeclarations
from mnemo_agents.policy.rules import (
    CheckFunction,
    Invariant,
    InvariantFunction,
    Rule,
    RuleFunction,
)
from mnemo_agents.policy.templates import CALL
from mnemo_agents.rules import validation
from mnemo_agents.rules.base import CallRule
from mnemo_agents.rules.check import Check
from mnemo_agents.rules.limit import Limit, Per
from mnemo_agents.rules.sourced import Sourced

_Rule = TypeVar("_Rule", bound=RuleFunction)
_Invariant = TypeVar("_Invariant", bound=InvariantFunction)
_Check = TypeVar("_Check", bound=CheckFunction)
_Loader = TypeVar("_Loader", bound=Callable[..., Loaded])

_DEFAULT_RETRIES = 2


class Policy(RecoveryDeclarations, Displayed):
    """What the gate admits. Declare a machine before anything that names it.

    `fails` applies to every tool, as it does in `writes`. Change `version` to mark a change
    that the fingerprint cannot see, such as one in a module's constant or helper function.
    """

    def __init__(self, name: str, *, fails: Failures = (), version: str | None = None) -> None:
        self._constraints = Constraints(checking.word(name, "A policy's name"), version)
        self._fails = checking.failures(fails, f"Policy {name!r}")

    def __repr__(self) -> str:
        return f"<Policy {self.name} of {', '.join(self._constraints.machines) or 'no machine'}>"

    @property
    def name(self) -> str:
        return self._constraints.name

    @property
    def fingerprint(self) -> str:
        """A hash of the declarations, and of the rules' code and settings. Verdicts store it."""
        return self._constraints.fingerprint

    def machine(
        self,
        name: str,
        *,
        initial: str,
        actions: Mapping[str, Mapping[str, str]] | None = None,
        states: Sequence[str] = (),
    ) -> None:
        """Declare a kind of entity. `states` adds those that only an observation reaches."""
        if checking.word(name, "A machine's name") in self._constraints.machines:
            raise PolicyError(f"Machine {name!r} is declared twice. Merge the two.")
        edges = checking.edges(name, {} if actions is None else actions)
        known = {state for table in edges.values() for edge in table.items() for state in edge}
        known |= {checking.state(state) for state in validation.listed(states)}
        if edges and not states:
            problem = f"Machine {name!r}: no action mentions the initial state {initial!r}."
            validation.one_of(initial, known, problem)
        known.add(checking.state(initial))
        self._add("machines", name, Machine(name, initial, edges, frozenset(known)))

    def requires(
        self,
        machine: str,
        action: str,
        *,
        schema: type[BaseModel] | None = None,
        depends_on: Mapping[str, Data] | Dependencies | None = None,
        evidence: str | Sequence[str] = (),
        fresh: Mapping[str, float | timedelta] | None = None,
        scopes: str | Sequence[str] = (),
        once: str | None = None,
        group: str | None = None,
    ) -> None:
        """Declare what an action needs, whoever proposes it. Names are templates over its data.

        `schema` validates the data. `depends_on` maps entities to facts that must hold, or is a
        function of the step that does, and makes the step their dependent. `evidence` names
        entities that must have been observed, and `fresh` those that must have been observed
        lately. `scopes` are held while the effect is in flight. `once` is a business key, which
        only one effective record can hold. Steps of one `group` are unwound together.
        """
        where = f"Action {action!r} of {machine!r}"
        names = self._names(where)
        if names.action(machine, action) in self._constraints.requirements:
            raise PolicyError(f"{where} has requirements already. Declare them in one call.")
        if schema is not None and not (isinstance(schema, type) and issubclass(schema, BaseModel)):
            raise PolicyError(f"{where}: schema must be a pydantic model class.")
        if not isinstance(fresh or {}, Mapping):
            raise PolicyError(f"{where}: fresh must be a dict of ages, keyed by entity.")
        if callable(depends_on):
            validation.function(depends_on, f"{where}: depends_on", ["step"])

        required = Requirements(
            schema=schema,
            secret=checking.secrets_of(schema) if schema else frozenset(),
            depends_on={} if callable(depends_on) else names.facts(depends_on),
            dependencies=depends_on if callable(depends_on) else None,
            evidence=tuple(map(names.entity, validation.listed(evidence))),
            fresh={
                names.entity(text): validation.span(age, f"{where}: an age in fresh")
                for text, age in (fresh or {}).items()
            },
            scopes=tuple(map(names.text, validation.listed(scopes))),
            once=None if once is None else names.text(once),
            group=None if group is None else names.text(group),
        )
        if schema is not None and schema.model_config.get("extra") != "allow":
            for template in required.templates:
                for name in template.fields:
                    problem = f"{where}: {template.text!r} names no field of {schema.__name__}."
                    validation.one_of(name, schema.model_fields, problem)
        checking.no_secret_in(required.templates, required.secret, where)
        for binding in self._constraints.bindings_of(machine, action):
            checking.no_secret_in(required.templates, binding.secret, where)
        grown = {**self._constraints.requirements, (machine, action): required}
        self._adopt(replace(self._constraints, requirements=grown))

    def rule(
        self, machine: str, *actions: str, name: str | None = None, shadow: bool = False
    ) -> Callable[[_Rule], _Rule]:
        """Decorate `check(step, view)`, which judges these actions, or all if none is named.

        It passes on `None` or `True`. It rejects on `False`, a message, a `Reject` or an
        exception, and asks for a person on an `Escalate`. It may run more than once for one
        proposal, so it must have no side effects. The action `"compensate"` stands for the
        compensation or supersession of one of the machine's records.
        """
        if callable(machine):
            raise PolicyError("Say what the rule judges, as in @policy.rule('order', 'place').")
        names = self._names()
        names.machine(machine)
        for action in set(actions) - {COMPENSATE}:
            names.action(machine, action)

        def register(check: _Rule) -> _Rule:
            called = name or validation.name_of(check)
            validation.function(check, f"Rule {called!r}", ["step", "view"])
            rules = (*self._constraints.rules, Rule(called, machine, actions, check, shadow))
            self._constraints = replace(self._constraints, rules=rules)
            return check

        return register

    def invariant(
        self, *machines: str, name: str | None = None, shadow: bool = False
    ) -> Callable[[_Invariant], _Invariant]:
        """Decorate `check(changed, view)`, which judges the state that a whole proposal leaves.

        It runs if the proposal changes entities of these machines, gets those, and answers as a
        rule does.
        """
        if not machines or callable(machines[0]):
            raise PolicyError("Say what the invariant judges, as in @policy.invariant('order').")
        for machine in machines:
            self._names().machine(machine)

        def register(check: _Invariant) -> _Invariant:
            called = name or validation.name_of(check)
            validation.function(check, f"Invariant {called!r}", ["changed", "view"])
            grown = (*self._constraints.invariants, Invariant(called, machines, check, shadow))
            self._constraints = replace(self._constraints, invariants=grown)
            return check

        return register

    def loader(
        self, machine: str, *, max_age: float | timedelta | None = None
    ) -> Callable[[_Loader], _Loader]:
        """Decorate `load(id)`, which fetches an entity that is unknown or older than `max_age`.

        It returns facts (`{"state": ..., other fields}`), or `None` if there is no such thing.
        It runs outside the transaction, and gets `tenant` too if it has such a parameter.
        """
        declared = self._names().machine(machine)
        if declared.loader is not None:
            raise PolicyError(f"Machine {machine!r} has a loader already. Keep one.")
        age = None if max_age is None else validation.span(max_age, "max_age")

        def register(load: _Loader) -> _Loader:
            by_tenant = checking.takes_tenant(load)
            if not by_tenant:
                validation.function(load, f"The loader of {machine!r}", ["id"], may_be_async=True)

            @wraps(load)
            def fetch(tenant: str, identifier: str) -> Loaded:
                return load(identifier, tenant=tenant) if by_tenant else load(identifier)

            self._add("machines", machine, replace(declared, loader=fetch, max_age=age))
            return load

        return register

    def reads(
        self,
        *tools: str,
        entity: str | Locator | None = None,
        observes: Observer | bool = False,
        remembers: Rememberer | None = None,
        fails: Failures = (),
        secret: str | Sequence[str] = (),
    ) -> None:
        """Name tools that change nothing, or patterns of them. An exact name wins over a pattern.

        `entity` is what the call shows the model. `observes` turns the result into observations:
        `True` takes it as facts about `entity`, and a function `(arguments, result)` returns
        facts by entity. `remembers(arguments, result)` returns a dict for `call.memory`.
        """
        for tool in validation.tools(tools, "policy.reads('get_*')") if tools else ():
            binding = Binding(tool=tool, observes=observes, remembers=remembers)
            self._bind(binding, entity, fails, secret)

    def writes(
        self,
        tool: str,
        *more: str,
        entity: str | Locator | None = None,
        action: str | None = None,
        once: str | None = None,
        observes: Observer | bool = False,
        remembers: Rememberer | None = None,
        fails: Failures = (),
        secret: str | Sequence[str] = (),
        idempotent: bool | str = False,
        retries: int | None = None,
        timeout: float | timedelta | None = None,
        reconcile: Reconciler | None = None,
    ) -> None:
        """Name tools that change something, or patterns of them. Each call runs at most once.

        With `entity` and `action`, the call is a step of a machine, with its arguments as the
        data. `entity` is a template, or a function of the arguments.

        `once` is a business key. `fails` says what shows that nothing happened: exception types,
        the start of a text result, or a function of the result. `secret` arguments are never
        stored. An `idempotent` tool is tried again, `retries` times, under one idempotency key;
        give an argument's name to have the key passed in it. Past `timeout`, the effect is in
        doubt until the tool returns. `reconcile(effect)` lets a worker ask how a doubt ended.
        """
        tools, where = validation.tools((tool, *more), "policy.writes('refund')"), f"Tool {tool!r}"
        if (entity is None) != (action is None):
            raise PolicyError(f"{where}: give entity= and action= together, or neither.")
        if reconcile is not None:
            validation.function(reconcile, f"{where}: reconcile", ["effect"], may_be_async=True)
        if retries is not None and not (idempotent and isinstance(retries, int) and retries >= 0):
            raise PolicyError(f"{where}: retries needs idempotent=True, and a count from 0.")
        binding = Binding(
            tool=tool,
            action=CALL_ACTION if action is None else action,
            remembers=remembers,
            observes=observes,
            once=None if once is None else self._names(where).text(once),
            reconcile=reconcile,
            idempotent=idempotent,
            retries=_DEFAULT_RETRIES if idempotent and retries is None else retries or 0,
            timeout=None
            if timeout is None
            else validation.span(timeout, "timeout").total_seconds(),
        )
        for name in tools:
            self._bind(replace(binding, tool=name), entity, fails, secret)

    def check(
        self, *tools: str, name: str | None = None, shadow: bool = False
    ) -> Callable[[_Check], _Check]:
        """Decorate `check(call, view)`, which judges the calls of these tools, reads too."""
        patterns = validation.tools(tools, "@policy.check('refund')")

        def register(check: _Check) -> _Check:
            self._add_call_rule(Check.declare(patterns, check, name=name, shadow=shadow))
            return check

        return register

    def limit(
        self,
        *tools: str,
        calls: int | None = None,
        total: str | None = None,
        at_most: float | Decimal | None = None,
        per: Per = "tenant",
        within: float | timedelta | None = None,
        name: str | None = None,
        shadow: bool = False,
    ) -> None:
        """Allow these tools so many `calls` together, or `at_most` in `total` of one argument."""
        limit = Limit.declare(
            tools,
            calls=calls,
            total=total,
            at_most=at_most,
            per=per,
            within=within,
            name=name,
            shadow=shadow,
            policy=self.name,
            earlier=self._constraints.call_rules,
        )
        self._add_call_rule(limit)

    def sourced(
        self,
        tools: str | Sequence[str],
        *arguments: str,
        by: str | Sequence[str] | None = None,
        name: str | None = None,
        shadow: bool = False,
    ) -> None:
        """Refuse a value of these arguments that the model has made up."""
        self._add_call_rule(Sourced.declare(tools, arguments, by=by, name=name, shadow=shadow))

    def _add_call_rule(self, rule: CallRule) -> None:
        """Add a call rule of any kind. Every builder method for one ends here."""
        self._adopt(replace(self._constraints, call_rules=(*self._constraints.call_rules, rule)))

    def _adopt(self, grown: Constraints) -> None:
        """Take on a declaration, unless the policy would then store a secret.

        A tool that only a pattern binds may yet get a binding of its own, so a limit on that
        tool alone is checked when a host shows the tool.
        """
        for binding in grown.bindings.values():
            grown.check_secrets(binding)
        self._constraints = grown

    def _about(self, binding: Binding, entity: str | Locator, where: str) -> Binding:
        names, machines = self._names(where), self._constraints.machines.values()
        if not callable(entity):
            template = names.entity(entity, () if binding.action is None else (CALL,))
            if binding.action is not None:
                names.action(template.machine, binding.action)
            return replace(binding, entity=template)
        validation.function(entity, f"{where}: entity", ["arguments"])
        if not (able := [m.name for m in machines if binding.action in (None, *m.actions)]):
            what = f"the action {binding.action!r}" if binding.action else "been declared"
            raise PolicyError(f"{where}: no machine has {what}. Declare it first.")
        return replace(binding, locate=entity, candidates=tuple(able))

    def _bind(
        self,
        binding: Binding,
        entity: str | Locator | None,
        fails: Failures,
        secret: str | Sequence[str],
    ) -> None:
        where = f"Tool {binding.tool!r}"
        binding = binding if entity is None else self._about(binding, entity, where)
        if binding.tool in self._constraints.bindings:
            raise PolicyError(f"{where} is bound twice. Keep one of reads() and writes().")
        if binding.observes is True and entity is None:
            raise PolicyError(f"{where}: observes=True needs the entity that the result is about.")
        if not isinstance(binding.observes, bool):
            validation.function(binding.observes, f"{where}: observes", ["arguments", "result"])
        if binding.remembers is not None:
            validation.function(binding.remembers, f"{where}: remembers", ["arguments", "result"])
        binding = replace(
            binding,
            fails=(*checking.failures(fails, where), *self._fails),
            secret=frozenset(validation.listed(secret)),
        )
        checking.no_secret_in(self._constraints.templates_of(binding), binding.secret, where)
        self._constraints.check_secrets(binding)
        self._add("bindings", binding.tool, binding)


def default_policy() -> Policy:
    policy = Policy("default")
    policy.writes("*")
    return policy


def constraints_of(policy: Policy) -> Constraints:
    return policy._constraints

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
from mnemo_agents.rules.limit import Limit
from mnemo_agents.rules.sourced import Sourced

_Rule = TypeVar("_Rule", bound=RuleFunction)
_Invariant = TypeVar("_Invariant", bound=InvariantFunction)
_Check = TypeVar("_Check", bound=CheckFunction)
_Loader = TypeVar("_Loader", bound=Callable[..., Loaded])

_DEFAULT_RETRIES = 2


class Policy(RecoveryDeclarations, Displayed):
    """The rules that a gate enforces: on tools, on their calls, and on the things they change.

    Each method adds one declaration, and raises `PolicyError` at the line that makes a mistake.
    Declare a machine before anything that names it.

    Args:
        name: The policy's name in the log: up to 100 letters, digits, spaces, `_` and `-`.
        fails: What shows, for every tool, that a call did nothing. It is as in `writes`.
        version: Text that is part of the fingerprint. Change it to mark a change that the
            fingerprint cannot see, such as one in a module's constant or helper function.

    Raises:
        PolicyError: If the name or `fails` is not valid.

    Example:
        ```python
        from mnemo_agents import Policy

        policy = Policy("shop")
        policy.reads("get_*")
        policy.writes("refund", once="refund:{order_id}")
        policy.limit("refund", total="amount", at_most=500, per="caller")
        ```
    """

    def __init__(self, name: str, *, fails: Failures = (), version: str | None = None) -> None:
        self._constraints = Constraints(checking.word(name, "A policy's name"), version)
        self._fails = checking.failures(fails, f"Policy {name!r}")

    def __repr__(self) -> str:
        return f"<Policy {self.name} of {', '.join(self._constraints.machines) or 'no machine'}>"

    @property
    def name(self) -> str:
        """The name under which the log records this policy."""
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
        renamed: Mapping[str, str] | None = None,
    ) -> None:
        """Declare a kind of entity, with its states and the actions that move between them.

        Args:
            name: The machine's name. Its entities are called `name:id`.
            initial: The state of an entity that has no records.
            actions: For each action, the state that it leads to from each state where it is legal.
            states: Further states, which only an observation reaches.
            renamed: For each state that has been renamed, its old name with its present one. An
                entity that was stored under the old name is read under the present one.

        Raises:
            PolicyError: If the machine is declared twice, a name is not valid, no action
                mentions the initial state, or `renamed` does not lead from old states to present
                ones.

        Example:
            ```python
            from mnemo_agents import Policy

            policy = Policy("shop")
            policy.machine("order", initial="new", actions={"place": {"new": "pending"}})
            ```
        """
        if checking.word(name, "A machine's name") in self._constraints.machines:
            raise PolicyError(f"Machine {name!r} is declared twice. Merge the two.")
        edges = checking.edges(name, {} if actions is None else actions)
        known = {state for table in edges.values() for edge in table.items() for state in edge}
        known |= {checking.state(state) for state in validation.listed(states)}
        if edges and not states:
            problem = f"Machine {name!r}: no action mentions the initial state {initial!r}."
            validation.one_of(initial, known, problem)
        known.add(checking.state(initial))
        old_names = checking.renamed(name, {} if renamed is None else renamed, known)
        machine = Machine(name, initial, edges, frozenset(known), renamed=old_names)
        self._add("machines", name, machine)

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
        """Declare what an action needs, whoever proposes it.

        Entities, scopes and keys are templates over the step's data, such as `"flight:{flight}"`.

        Args:
            machine: The machine's name.
            action: One of its actions.
            schema: A pydantic model that validates the step's data.
            depends_on: Facts that must hold, by entity, or a function of the step that returns
                them. The step becomes a dependent of those entities.
            evidence: Entities that must have been observed.
            fresh: Entities that must have been observed lately, each with its greatest age, in
                seconds or as a timedelta.
            scopes: Further scopes to hold while the step's effect is in flight.
            once: A business key, which only one effective record can hold.
            group: The name of a group, whose steps are unwound together.

        Raises:
            PolicyError: If a name is unknown, the action has requirements already, or a template
                would store a secret.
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
        """Decorate a function of `(step, view)` that judges each step of some actions.

        It passes on `None` or `True`. It rejects on `False`, a message, a `Reject` or an exception,
        and asks for a person on an `Escalate`. It may yield several answers. It may run more than
        once for one proposal, so it must have no side effects, and it cannot be async.

        Args:
            machine: The machine's name.
            *actions: The actions to judge, or none for all of them. `"compensate"` stands for the
                compensation or supersession of one of the machine's records.
            name: What verdicts call it. By default, the function's name.
            shadow: Whether to record what it would have rejected, and block nothing.

        Returns:
            A decorator, which registers the function and returns it unchanged.

        Raises:
            PolicyError: If a name is unknown, or the function is async or takes other parameters.

        Example:
            ```python
            from mnemo_agents import Policy

            policy = Policy("shop")
            policy.machine("order", initial="new", actions={"place": {"new": "pending"}})

            @policy.rule("order", "place")
            def within_budget(step, view):
                if view.sum("order", "amount", state="pending") + step.data["amount"] > 100:
                    return "That is over the budget."
            ```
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
        """Decorate a function of `(changed, view)` that judges the state a proposal leaves.

        It gets the list of changed entities of these machines, and answers as a rule does.

        Args:
            *machines: It runs if the proposal changes an entity of one of these.
            name: What verdicts call it. By default, the function's name.
            shadow: Whether to record what it would have rejected, and block nothing.

        Returns:
            A decorator, which registers the function and returns it unchanged.

        Raises:
            PolicyError: If a machine is unknown, or the function is async or takes other
                parameters.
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
        """Decorate a function of `(id)` that fetches an entity from your own system.

        It runs when a check reads an entity that is unknown or too old, outside the transaction,
        and may be async. It returns facts (`{"state": ..., other fields}`), or `None` if there is
        no such thing. It gets `tenant` too if it has such a parameter.

        Args:
            machine: The machine whose entities it fetches.
            max_age: How long what it fetched stays good, in seconds or as a timedelta. By default,
                for ever.

        Returns:
            A decorator, which registers the function and returns it unchanged.

        Raises:
            PolicyError: If the machine is unknown or has a loader already, or the function takes
                other parameters.

        Example:
            ```python
            from mnemo_agents import Policy

            policy = Policy("shop")
            policy.machine("order", initial="new", actions={"place": {"new": "pending"}})

            @policy.loader("order", max_age=60)
            async def load_order(id):
                return {"state": "pending", "amount": 40}
            ```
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
        """Name tools that change nothing. A read is safe to repeat, and is never in doubt.

        An exact name wins over a pattern, and a narrower pattern over a wider one.

        Args:
            *tools: The names of tools, or patterns such as `"get_*"`.
            entity: The entity that a call shows the model: a template such as `"order:{order_id}"`,
                or a function of the arguments.
            observes: Turns the result into observations. `True` takes it as facts about `entity`,
                and a function of `(arguments, result)` returns facts by entity.
            remembers: A function of `(arguments, result)` that returns a dict for `call.memory`.
            fails: What shows that a call failed. It is as in `writes`.
            secret: The names of arguments that must never be stored.

        Raises:
            PolicyError: If a tool is bound twice, or an option is not valid.
        """
        if not tools:
            return
        for tool in validation.tools(tools, "policy.reads('get_*')"):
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
        undo: object = None,
    ) -> None:
        """Name tools that change something. Each call runs at most once.

        With `entity` and `action`, a call is a step of a machine, with its arguments as the data.

        Args:
            tool: A tool's name, or a pattern such as `"cancel_*"`.
            *more: Further names or patterns, which get the same options.
            entity: The entity that a call changes: a template such as `"order:{order_id}"`, or a
                function of the arguments.
            action: The machine's action that a call takes.
            once: A template for a business key, which stops a repeat however the model words it.
            observes: Turns the result into observations. `True` takes it as facts about `entity`,
                and a function of `(arguments, result)` returns facts by entity.
            remembers: A function of `(arguments, result)` that returns a dict for `call.memory`.
            fails: What shows that nothing happened: exception types, the start of a text result, or
                a function of the result. Any other exception leaves the effect in doubt.
            secret: The names of arguments that must never be stored.
            idempotent: Whether the tool may be tried again under one idempotency key. Give an
                argument's name to have the key passed in it.
            retries: How many more times to try an idempotent tool. By default, 2.
            timeout: Seconds, or a timedelta, after which the effect is in doubt until the tool
                returns.
            reconcile: A function of `(effect)`, which may be async, by which a worker asks how a
                doubt ended. It returns `"done"`, `"failed"`, or `None` if it cannot tell yet.
            undo: The function or the tool, sync or async, that takes a call back. Its parameters
                are filled by name, from the call's result and then from its arguments. One that is
                called `result` gets the whole result.

        Raises:
            PolicyError: If a tool is bound twice, an option is not valid, a template would store
                a secret, or the undo would need one.

        Example:
            ```python
            from mnemo_agents import Policy

            policy = Policy("shop")
            policy.machine("order", initial="new", actions={"place": {"new": "pending"}})
            policy.writes("place_order", entity="order:{order_id}", action="place")
            ```
        """
        tools = validation.tools((tool, *more), "policy.writes('refund')")
        where = f"Tool {tool!r}"
        if (entity is None) != (action is None):
            raise PolicyError(f"{where}: give entity= and action= together, or neither.")
        if reconcile is not None:
            validation.function(reconcile, f"{where}: reconcile", ["effect"], may_be_async=True)
        if retries is not None and not (idempotent and isinstance(retries, int) and retries >= 0):
            raise PolicyError(f"{where}: retries needs idempotent=True, and a count from 0.")
        if retries is None:
            retries = _DEFAULT_RETRIES if idempotent else 0
        binding = Binding(
            tool=tool,
            action=CALL_ACTION if action is None else action,
            remembers=remembers,
            observes=observes,
            once=None if once is None else self._names(where).text(once),
            reconcile=reconcile,
            idempotent=idempotent,
            retries=retries,
            timeout=None
            if timeout is None
            else validation.span(timeout, "timeout").total_seconds(),
        )
        for name in tools:
            own_undo = None if undo is None else self._undo_of(name, undo)
            self._bind(replace(binding, tool=name, undo=own_undo), entity, fails, secret)

    def check(
        self, *tools: str, name: str | None = None, shadow: bool = False
    ) -> Callable[[_Check], _Check]:
        """Decorate a function of `(call, view)` that judges the calls of some tools, reads too.

        It gets a `CallView` and a `View`, and answers as a `rule` does. It runs inside the
        admitting transaction, so it cannot be async: fetch what another system says in a `loader`.

        Args:
            *tools: The names of tools, or patterns such as `"get_*"`.
            name: What verdicts call it. By default, the function's name.
            shadow: Whether to record what it would have rejected, and block nothing.

        Returns:
            A decorator, which registers the function and returns it unchanged.

        Raises:
            PolicyError: If no tool is named, or the function is async or takes other parameters.

        Example:
            ```python
            from mnemo_agents import Policy

            policy = Policy("shop")

            @policy.check("get_orders")
            def own_orders_only(call, view):
                if call.args["user_id"] != call.caller:
                    return "Those orders are not yours."
            ```
        """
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
        per: str = "tenant",
        within: float | timedelta | None = None,
        name: str | None = None,
        shadow: bool = False,
    ) -> None:
        """Bound the number of calls of some tools, or the total of one of their arguments.

        It counts the calls that were admitted and have not definitely failed, across processes. The
        tools share the limit. A call that would pass it is rejected as `limit_exceeded`.

        Args:
            *tools: The names of tools, or patterns such as `"get_*"`.
            calls: The most calls to allow. Give this, or else `total` and `at_most`.
            total: The argument to add up. `a.b` is the key `b` in the argument `a`, or in each of
                its items. A negative amount frees nothing.
            at_most: The greatest total to allow.
            per: Whose calls count together: `"thread"`, `"caller"` or `"tenant"`. A limit per
                caller rejects a run that names none. With arguments in braces, as in `"{account}"`
                or `"{patient}:{drug}"`, their values have counts of their own within the tenant.
            within: How long a call counts for, in seconds or as a timedelta. By default, for ever.
            name: What verdicts call it. A limit with a name keeps its count when its tools change.
            shadow: Whether to record what it would have rejected, and block nothing.

        Raises:
            PolicyError: If the options do not make one limit, or they name a secret argument.

        Example:
            ```python
            from mnemo_agents import Policy

            policy = Policy("shop")
            policy.limit("search_*", calls=20, per="thread")
            policy.limit("refund", total="amount", at_most=500, per="caller", within=86400)
            ```
        """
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
        """Refuse a value of some arguments that the model has made up.

        Each value must be a copy from a message of the user's, or from the result of a call that
        succeeded. Text is taken as it is, every character of it, and only what surrounds it in the
        source is forgiven: `Refund (#W17).` is a source for `W17`, and `4125` is none for `12`. A
        number or a time may be spelt in another way. Any other value is rejected as `unsourced`.

        Args:
            tools: A tool's name or a pattern, or a list of them.
            *arguments: The arguments to trace, through lists, models and dicts. `a.b` is the key
                `b` in the argument `a`, or in each of its items.
            by: The sources that count: `"user"`, and names or patterns of tools. By default, all.
            name: What verdicts call it. By default, `sourced`.
            shadow: Whether to record what it would have rejected, and block nothing.

        Raises:
            PolicyError: If no tool or no argument is named.

        Example:
            ```python
            from mnemo_agents import Policy

            policy = Policy("shop")
            policy.sourced("send_mail", "to", by=["user", "get_contact"])
            ```
        """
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
        """Add to a binding the entity that its calls are about, as a template or a function."""
        names = self._names(where)
        if not callable(entity):
            template = names.entity(entity, () if binding.action is None else (CALL,))
            if binding.action is not None:
                names.action(template.machine, binding.action)
            return replace(binding, entity=template)
        validation.function(entity, f"{where}: entity", ["arguments"])
        machines = self._constraints.machines
        able = [name for name in machines if binding.action in (None, *machines[name].actions)]
        if not able:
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
        """Check the options that reads and writes share, and add the binding."""
        where = f"Tool {binding.tool!r}"
        if entity is not None:
            binding = self._about(binding, entity, where)
        if binding.tool in self._constraints.bindings:
            raise PolicyError(
                f"{where} is bound twice. Name it in only one call of reads() or writes(), with "
                "all its options. To change them in a notebook, make the Policy anew."
            )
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
        for machine in binding.machines:
            self._refuse_two_undos(
                binding, self._constraints.undos.get((machine, binding.action or ""))
            )
        self._add("bindings", binding.tool, binding)


def default_policy() -> Policy:
    """The policy of a gate that was given none: every tool is a write with no machine."""
    policy = Policy("default")
    policy.writes("*")
    return policy


def constraints_of(policy: Policy) -> Constraints:
    """A policy's declarations so far, for the library's own use."""
    return policy._constraints

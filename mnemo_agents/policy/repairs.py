"""The part of the policy builder that declares recovery: contracts, and how actions are undone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, Literal

from mnemo_agents.model.data import Data
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.policy import checking, contracts
from mnemo_agents.policy.bindings import Binding, Failure, Failures, Reconciler, Undo
from mnemo_agents.policy.checking import Names
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.contracts import (
    Affected,
    Condition,
    ContractSpec,
    Deadline,
    ExternalEffect,
    Trigger,
)
from mnemo_agents.policy.templates import RECORD, Template
from mnemo_agents.policy.undoing import read_undo
from mnemo_agents.rules import validation


class RecoveryDeclarations:
    """The methods of `Policy` that declare contracts, and how actions are undone."""

    _constraints: Constraints
    _fails: tuple[Failure, ...]

    def contract(
        self,
        name: str,
        trigger: Trigger,
        *,
        on: tuple[str, str] | str,
        scope: str | Sequence[str],
        id: str | None = None,
        version: int = 1,
        description: str = "",
        until: Mapping[str, Data] | None = None,
        expires: float | timedelta | None = None,
        obligation: bool | None = None,
        priority: int = 0,
        signature: str | None = None,
        protects: str | Sequence[str] = (),
        guard: Condition | None = None,
        validator: Condition | None = None,
        resolved: Condition | None = None,
        affected: Affected | None = None,
        rounds: int = 3,
        radius: int | None = None,
        displacement: Mapping[str, float] | None = None,
        rollback: bool | str = False,
        beyond_scope: Literal["reject", "escalate"] = "reject",
    ) -> None:
        """Declare what a step relies on, so that its failure wakes a repair.

        Each admitted step of `on` opens the contract `name/id`. When `trigger` wakes it, its
        continuation may propose a remedy. Names are templates over the step's data. `guard`,
        `validator` and `resolved` are functions of `(contract, view)` that answer as a rule does.

        Args:
            name: The name of this kind of contract.
            trigger: What wakes it: an `Assumption`, `Deadline`, `ExternalEffect` or
                `Contradiction`.
            on: The `(machine, action)`, or the write tool, whose steps open it.
            scope: The entities, paths or whole machines that a remedy may touch.
            id: Which contract a step opens or renews. By default, the id of the step's entity, or
                for an `ExternalEffect` that of its record.
            version: An open contract finds its code by name and version, so keep an old version
                declared until its contracts have closed.
            description: What it is for, in words that a person or a model will read.
            until: Facts, by entity, that end it.
            expires: Seconds, or a timedelta, after which it ends. An assumption or a contradiction
                needs this or `until`.
            obligation: Whether a replan is forbidden to drop it. By default, true of a deadline.
            priority: Of the contracts that are due, the highest goes first.
            signature: Names the kind of failure, for finding earlier remedies. By default, `name`.
            protects: Further entities that no proposal may change while its failure is open.
            guard: Says whether a failure matters.
            validator: Says whether the state that a remedy leaves is good.
            resolved: Says whether observations show the failure to be over.
            affected: A function of `(contract, view)` that names the entities that were hit. A
                remedy may edit no existing entity but those and their dependents.
            rounds: How many remedies to try for one failure, before it escalates.
            radius: The most entities that one repair may edit.
            displacement: By field, the most that a remedy's changes to it may add up to.
            rollback: Whether its scope goes back to where it last settled before it escalates, or
                the name of the restore point to go back to.
            beyond_scope: What becomes of a remedy that touches more than its `scope` or its
                `affected` region. With `"escalate"` it waits for a person, who may approve it.

        Raises:
            PolicyError: If a name is unknown, an option is not valid, or this version is declared
                already.
        """
        where = f"Contract {checking.word(name, 'A contract name')!r}"
        names = self._names(where)
        if id is None and isinstance(trigger, ExternalEffect):
            # Each effect is followed by a contract of its own.
            contract_id = Template(f"{{{RECORD}}}")
        else:
            contract_id = names.text(id or "{@id}")
        spec = ContractSpec(
            name=name,
            version=version,
            description=description,
            on=self._opening_action(on, names, where),
            tool=on if isinstance(on, str) else None,
            id=contract_id,
            scope=names.places(scope),
            protects=names.places(protects),
            until=names.facts(until),
            expires=None if expires is None else validation.span(expires, f"{where}: expires"),
            obligation=isinstance(trigger, Deadline) if obligation is None else obligation,
            priority=priority,
            signature=names.text(signature or name),
            guard=guard,
            validator=validator,
            resolved=resolved,
            affected=affected,
            rounds=rounds,
            radius=radius,
            displacement=displacement or {},
            rollback=names.text(rollback) if isinstance(rollback, str) else bool(rollback),
            beyond_scope=beyond_scope,
        )
        spec = contracts.checked(contracts.with_trigger(spec, trigger, names))
        if spec.reference in self._constraints.contract_specs:
            raise PolicyError(f"{where} is declared twice. Give the new one a higher version.")
        for binding in self._constraints.bindings_of(*spec.on):
            checking.no_secret_in(spec.templates, binding.secret, where)
        self._add("contract_specs", spec.reference, spec)

    def reversible(self, machine: str, action: str) -> None:
        """Declare that an action needs no undoing: its record can simply be withdrawn.

        Args:
            machine: The machine's name.
            action: One of its actions.

        Raises:
            PolicyError: If the action is unknown, or has a class of reversibility already.
        """
        self._classify(machine, action, Undo("reversible"))

    def compensable(
        self,
        machine: str,
        action: str,
        *,
        undo: str | None = None,
        arguments: Callable[[Data], Data] | None = None,
        within: float | timedelta | None = None,
        fails: Failures = (),
        idempotent: bool | str = False,
        retries: int = 2,
        reconcile: Reconciler | None = None,
    ) -> None:
        """Declare the tool that undoes an action. Withdrawing the action's record stages it.

        Args:
            machine: The machine's name.
            action: One of its actions.
            undo: The name of the tool. Without one, nothing is run.
            arguments: A function of the entity's data that returns the tool's arguments. By
                default, the tool gets that data.
            within: Seconds, or a timedelta, after which a withdrawal needs a person.
            fails: What shows that the tool did nothing. It is as in `writes`.
            idempotent: Whether the tool may be tried again after a doubt. It is as in `writes`.
            retries: How many more times to try. If the tool still fails, its effect is dead, and
                waits for a person.
            reconcile: A function of `(effect)`, which may be async, that tells how a doubt ended.

        Raises:
            PolicyError: If the action is unknown or has a class of reversibility already, or an
                option is not valid.
        """
        where = f"The undo of {machine}.{action}"
        if undo is not None and not isinstance(undo, str):
            raise PolicyError(f"{where}: name the tool by its name, as text.")
        if not isinstance(retries, int) or retries < 0:
            raise PolicyError(f"{where}: retries must be a count from 0.")
        if arguments is not None:
            validation.function(arguments, where, ["data"])
        if reconcile is not None:
            validation.function(reconcile, where, ["effect"], may_be_async=True)
        failures = (*checking.failures(fails, where), *self._fails)
        binding = Binding(tool=undo or "", action="undo", fails=failures, idempotent=idempotent)
        window = None if within is None else validation.span(within, f"{where}: within")
        tool = replace(binding, reconcile=reconcile) if undo else None
        self._classify(machine, action, Undo("compensable", tool, arguments, window, retries))

    def irreversible(self, machine: str, action: str) -> None:
        """Declare that an action cannot be undone: withdrawing its record needs a person.

        Args:
            machine: The machine's name.
            action: One of its actions.

        Raises:
            PolicyError: If the action is unknown, or has a class of reversibility already.
        """
        self._classify(machine, action, Undo("irreversible"))

    def _classify(self, machine: str, action: str, undo: Undo) -> None:
        key = self._names().action(machine, action)
        if earlier := self._constraints.undos.get(key):
            raise PolicyError(f"{machine}.{action} is {earlier.kind} already. Keep one class.")
        for binding in self._constraints.bindings_of(machine, action):
            self._refuse_two_undos(binding, undo)
        self._add("undos", key, undo)

    def _undo_of(self, tool: str, given: object) -> Undo:
        """The undo that `writes` is given for a tool. It is tried once."""
        function = read_undo(given, tool, f"Tool {tool!r}")
        if function.name == tool:
            raise PolicyError(f"Tool {tool!r} cannot be its own undo. Pass what takes it back.")
        runs_it = Binding(tool=function.name, action="undo", fails=self._fails, code=function.code)
        return Undo("compensable", runs_it, function=function)

    def _refuse_two_undos(self, binding: Binding, of_action: Undo | None) -> None:
        if binding.undo and of_action:
            raise PolicyError(
                f"Tool {binding.tool!r} has undo=, and its action {binding.action} is "
                f"{of_action.kind} too. Keep one of the two."
            )

    def _opening_action(self, on: object, names: Names, where: str) -> tuple[str, str]:
        """The machine and the action that a contract's `on` stands for."""
        if isinstance(on, tuple | list) and len(on) == 2:
            return names.action(*on)
        binding = self._constraints.binding(on) if isinstance(on, str) else None
        if binding and binding.action and len(binding.machines) == 1:
            return binding.machines[0], binding.action
        writes = [t for t, b in self._constraints.bindings.items() if b.action and b.entity]
        raise PolicyError(
            f"{where}: on= takes (machine, action) or a tool that writes one machine, not {on!r}. "
            + validation.choices(str(on), writes)
        )

    def _names(self, where: str = "") -> Names:
        """A checker of names against the machines so far. `where` starts its error messages."""
        return Names(self._constraints.name, self._constraints.machines, where)

    def _add(self, table: str, key: object, value: object) -> None:
        """Add an entry to one of the tables of `Constraints`."""
        grown: dict[str, Any] = {table: {**getattr(self._constraints, table), key: value}}
        self._constraints = replace(self._constraints, **grown)

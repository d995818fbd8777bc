"""The part of the policy builder that declares recovery: contracts, and how actions are undone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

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
from mnemo_agents.rules import validation


class RecoveryDeclarations:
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
    ) -> None:
        """Declare a contract, which each step of `(machine, action)`, or call of a tool, opens.

        When `trigger` wakes it, its continuation may propose a remedy within `scope`, in at most
        `rounds` tries. Names are templates over the step's data. docs/contracts.md has the rest.
        """
        where = f"Contract {checking.word(name, 'A contract name')!r}"
        names = self._names(where)
        spec = ContractSpec(
            name=name,
            version=version,
            description=description,
            on=self._opening_action(on, names, where),
            tool=on if isinstance(on, str) else None,
            # By default, each effect is followed by a contract of its own.
            id=Template(f"{{{RECORD}}}")
            if id is None and isinstance(trigger, ExternalEffect)
            else names.text(id or "{@id}"),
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
        )
        spec = contracts.checked(contracts.with_trigger(spec, trigger, names))
        if spec.reference in self._constraints.clauses:
            raise PolicyError(f"{where} is declared twice. Give the new one a higher version.")
        for binding in self._constraints.bindings_of(*spec.on):
            checking.no_secret_in(spec.templates, binding.secret, where)
        self._add("clauses", spec.reference, spec)

    def reversible(self, machine: str, action: str) -> None:
        """The action's record can be withdrawn though its tool has run: nothing needs undoing."""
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
        """Withdrawing the action's record stages the tool `undo`. After `within`, it escalates.

        The tool gets the entity's data, or what `arguments` makes of that. If it still fails
        after `retries` more tries, its effect is dead, and waits for a person.
        """
        where = f"The undo of {machine}.{action}"
        if undo is not None and not isinstance(undo, str):
            raise PolicyError(f"{where}: name the tool by its name, as text.")
        if not isinstance(retries, int) or retries < 0:
            raise PolicyError(f"{where}: retries must be a count from 0.")
        for function, parameter in ((arguments, "data"), (reconcile, "effect")):
            if function is not None:
                validation.function(
                    function, where, [parameter], may_be_async=function is reconcile
                )
        failures = (*checking.failures(fails, where), *self._fails)
        binding = Binding(tool=undo or "", action="undo", fails=failures, idempotent=idempotent)
        window = None if within is None else validation.span(within, f"{where}: within")
        tool = replace(binding, reconcile=reconcile) if undo else None
        self._classify(machine, action, Undo("compensable", tool, arguments, window, retries))

    def irreversible(self, machine: str, action: str) -> None:
        """Withdrawing the action's record always needs a person."""
        self._classify(machine, action, Undo("irreversible"))

    def _classify(self, machine: str, action: str, undo: Undo) -> None:
        key = self._names().action(machine, action)
        if earlier := self._constraints.undos.get(key):
            raise PolicyError(f"{machine}.{action} is {earlier.kind} already. Keep one class.")
        self._add("undos", key, undo)

    def _opening_action(self, on: object, names: Names, where: str) -> tuple[str, str]:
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
        grown: dict[str, Any] = {table: {**getattr(self._constraints, table), key: value}}
        self._constraints = replace(self._constraints, **grown)

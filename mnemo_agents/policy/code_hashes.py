"""The hashes that stand for a policy's functions and schemas in its description."""

import inspect
from collections.abc import Callable, Mapping, MutableMapping
from types import FunctionType
from weakref import WeakKeyDictionary

from pydantic import BaseModel, PydanticUserError

from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import sketch
from mnemo_agents.policy.settings import Found, closure_of, settings_of
from mnemo_agents.policy.source_code import definition_of, rebound_in, text_of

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
    if isinstance(code, type):
        return _of_schema(code) if issubclass(code, BaseModel) else code.__qualname__
    settings = settings_of(code, plain_is_hashed=True, reads_the_world=False)
    return _hash(code, _plain_values(code), settings)


def _of_reconciler(code: Code) -> str:
    settings = settings_of(code, plain_is_hashed=True, reads_the_world=True)
    return _hash(code, _plain_values(code), settings)


def _of_schema(schema: type[BaseModel]) -> str:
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
    """Logs hold hashes of the first two parts alone, so the third is added only if it has any."""
    parts = [text_of(inspect.unwrap(code)), sketch(plain)]
    if settings:
        parts.append(settings)
    return digest(parts)[:16]

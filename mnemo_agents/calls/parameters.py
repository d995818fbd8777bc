"""Reads a plain function's parameters as a tool's: its JSON Schema, and what each call gives it."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from inspect import Parameter
from types import SimpleNamespace
from typing import Any, get_args, get_origin, get_type_hints

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from mnemo_agents.calls import fields
from mnemo_agents.calls.host import Parsed
from mnemo_agents.model.data import Data, freeze
from mnemo_agents.model.errors import Malformed, PolicyError
from mnemo_agents.model.proposal import explain

# The types through which agent frameworks hand a tool its run, by name so that none is imported.
_SUPPLIED_TYPES = frozenset(
    {
        "BaseStore",
        "Context",
        "InjectedState",
        "InjectedStore",
        "InjectedToolArg",
        "InjectedToolCallId",
        "RunContext",
        "RunContextWrapper",
        "RunnableConfig",
        "Runtime",
        "ToolContext",
        "ToolRuntime",
    }
)
_FRAMEWORKS = frozenset(
    {"agents", "fastmcp", "langchain", "langchain_core", "langgraph", "mcp", "pydantic_ai"}
)
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


@dataclass(frozen=True, slots=True)
class _Unresolved:
    """An annotation that names something which is not there, or not yet."""

    text: str


class Parameters:
    """The parameters of one function.

    Attributes:
        schema: The JSON Schema of those that a model or a caller chooses.
        injected: The others, such as `self`, a framework's context or a connection.
        is_complete: Whether every annotation could be resolved.
    """

    def __init__(self, function: Callable[..., object], ignore: Collection[str]) -> None:
        self._signature = inspect.signature(function)
        parameters = self._signature.parameters
        if unknown := sorted(set(ignore) - parameters.keys()):
            raise PolicyError(
                f"ignore= names {unknown[0]!r}, which is no parameter of the function."
            )
        self._adapters: dict[str, TypeAdapter[Any]] = {}
        self.is_complete = True
        injected = set(ignore) | ({"self", "cls"} & set(list(parameters)[:1]))
        for name, parameter in parameters.items():
            kind = Any if parameter.kind in _VARIADIC else _annotation(function, parameter)
            if name in injected or _is_supplied(kind):
                injected.add(name)
            elif isinstance(kind, _Unresolved):
                self.is_complete = False
                self._adapters[name] = TypeAdapter(Any)
            elif adapter := _adapter(kind):
                self._adapters[name] = adapter
            else:
                injected.add(name)
        self.injected = frozenset(injected)
        self.schema = self._json_schema()
        self.aliases = fields.nested_aliases(a.core_schema for a in self._adapters.values())

    def _json_schema(self) -> Data:
        parameters = self._signature.parameters
        named = [name for name in self._adapters if parameters[name].kind != Parameter.VAR_KEYWORD]
        schemas, definitions = TypeAdapter.json_schemas(
            [(name, "validation", self._adapters[name]) for name in named], by_alias=False
        )
        properties = {name: dict(schemas[name, "validation"]) for name in named}
        for name in named:
            if parameters[name].default is not Parameter.empty:
                # Only that there is one matters here.
                properties[name]["default"] = None
        return {"type": "object", "properties": properties, **definitions}

    def by_name(
        self, args: tuple[object, ...], kwargs: Mapping[str, object], filled: object
    ) -> dict[str, object]:
        """Name a call's arguments, or raise `TypeError` as the function would.

        `filled` names a parameter that the gate fills in, and that the caller may leave out.
        """
        given = self._signature.bind_partial(*args, **kwargs).arguments
        is_left_out = filled in self._signature.parameters and filled not in given
        self._signature.bind(*args, **kwargs, **({str(filled): None} if is_left_out else {}))
        for name, parameter in self._signature.parameters.items():
            if parameter.kind == Parameter.VAR_KEYWORD and name not in self.injected:
                more = given.pop(name, {})
                if shared := more.keys() & self._signature.parameters.keys():
                    raise TypeError(f"The keyword {min(shared)!r} is also a parameter's name.")
                given |= more
        return dict(given)

    def parse(self, given: Data) -> Parsed:
        """Convert the arguments to their annotated types, and add the defaults."""
        values, chosen = dict(given), {}
        for name, parameter in self._signature.parameters.items():
            if name not in given and parameter.default is not Parameter.empty:
                values[name] = parameter.default
            elif name not in given and parameter.kind not in _VARIADIC:
                raise Malformed(f"arguments.{name} is missing.")
        for name, value in given.items():
            if name in self.injected or self._is_default(name, value):
                continue
            values[name] = self._converted(name, value)
            chosen[name] = fields.without_defaults(values[name])
        return Parsed(values, chosen=chosen)

    def unstorable(self, given: Data) -> str | None:
        """Name a parameter whose value in this call is no data, such as a connection."""
        for name, parameter in self._signature.parameters.items():
            value = given.get(name, parameter.default)
            if name in self.injected or value is Parameter.empty:
                continue
            try:
                freeze(value, name)
            except Malformed:
                return name
        return None

    def _is_default(self, name: str, value: object) -> bool:
        """Whether it is the parameter's own default, which a framework may pass by itself."""
        parameter = self._signature.parameters.get(name)
        return parameter is not None and _is_same(parameter.default, value)

    def _converted(self, name: str, value: object) -> object:
        if name not in self._adapters:
            return value
        try:
            converted = self._adapters[name].validate_python(value)
        except ValidationError as error:
            raise Malformed(explain(error, f"arguments.{name}")) from None
        # Validation copies a list or a dict, and the function may mean to change the caller's own.
        return value if _is_same(converted, value) else converted

    def spread(self, values: Data) -> tuple[tuple[object, ...], dict[str, object]]:
        """Turn named arguments back into those to call the function with."""
        parameters = self._signature.parameters
        bound = self._signature.bind_partial()
        bound.arguments.update({name: values[name] for name in parameters if name in values})
        more = {name: value for name, value in values.items() if name not in parameters}
        return bound.args, bound.kwargs | more


def _annotation(function: Callable[..., object], parameter: Parameter) -> object:
    """Resolve one annotation by itself, since another may be meant for type checkers alone."""
    if parameter.annotation is Parameter.empty:
        return Any
    inner: Any = inspect.unwrap(getattr(function, "func", function))
    names = getattr(inner, "__globals__", None) or getattr(inner.__call__, "__globals__", {})
    holder = SimpleNamespace(__annotations__={"it": parameter.annotation})
    try:
        return get_type_hints(holder, names, include_extras=True)["it"]
    except (NameError, AttributeError, TypeError):
        return _Unresolved(str(parameter.annotation))


def _is_supplied(kind: object) -> bool:
    """Whether an annotation says that a framework supplies the argument."""
    if isinstance(kind, _Unresolved):
        return kind.text.partition("[")[0].rpartition(".")[2] in _SUPPLIED_TYPES
    if getattr(kind, "__metadata__", None) or type(None) in get_args(kind):
        return any(_is_supplied(part) for part in get_args(kind))
    origin = get_origin(kind) or kind
    classes = (origin if isinstance(origin, type) else type(origin)).__mro__
    return any(
        one.__name__ in _SUPPLIED_TYPES and one.__module__.partition(".")[0] in _FRAMEWORKS
        for one in classes
    )


def _adapter(kind: Any) -> TypeAdapter[Any] | None:
    """None for a type that is no data, and so cannot come from a model."""
    try:
        adapter = TypeAdapter[Any](kind)
        adapter.json_schema()
    except PydanticUserError:
        return None
    return adapter


def _is_same(one: object, other: object) -> bool:
    if one is other:
        return True
    if type(one) is not type(other):
        return False
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_is_same, one, other))
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_is_same(one[key], other[key]) for key in one)
    return (one == other) is True

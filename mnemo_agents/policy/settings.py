"""Describes the settings that a function carries besides its text, for the fingerprint.

Settings are its defaults, the values that it closes over, a partial's arguments, and what a
method reads of its object. State is no setting: whatever the code itself changes is left out, and
so is the inside of any object that is not data, such as a client.

A description is the same in every process. It has no addresses, and its sets are sorted.
"""

import ast
import dataclasses
import inspect
import re
import sys
from collections import deque
from collections.abc import (
    Callable,
    Collection,
    ItemsView,
    Iterable,
    Iterator,
    KeysView,
    Mapping,
    ValuesView,
)
from contextlib import suppress
from datetime import date, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cached_property, lru_cache, partial
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from operator import attrgetter, itemgetter, methodcaller
from pathlib import PurePath
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
)
from uuid import UUID
from zoneinfo import ZoneInfo

from pydantic import AnyUrl, BaseModel

from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import sketch

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

# The methods by which a list, a dict, a set or a deque is changed.
_ADDING = {"add", "append", "appendleft", "extend", "extendleft", "insert", "setdefault", "update"}
_REMOVING = {"clear", "discard", "pop", "popitem", "popleft", "remove", "subtract"}
_CHANGING = _ADDING | _REMOVING | {"move_to_end", "reverse", "rotate", "sort"}
# The methods of a policy that take functions by keyword.
_DECLARING = {"compensable", "contract", "reads", "requires", "writes"}


def text_of(code: object) -> str:
    """The source of a function or a class. Without any, its name and its bytecode."""
    try:
        return inspect.getsource(code)  # type: ignore[arg-type]
    except (OSError, TypeError):  # typed at a prompt, or not a function
        text: str = getattr(code, "__qualname__", type(code).__qualname__)
        compiled = getattr(code, "__code__", None)
        if isinstance(compiled, CodeType):
            constants = [c for c in compiled.co_consts if isinstance(c, str | int | float)]
            text += f"{compiled.co_code.hex()}{compiled.co_names}{constants}"
        return text


def missing_from_text(compiled: CodeType) -> object:
    """What `text_of` does not tell of a function's code. None if it tells all."""
    if _definitions_on_its_line(compiled) is None:
        has_more = any(not isinstance(c, str | int | float | None) for c in compiled.co_consts)
        return compiled if has_more else None
    if compiled.co_name != "<lambda>":
        return None
    own = definition_of(compiled)
    if not isinstance(own, ast.Lambda):  # Python was told to keep no columns
        return compiled if len(_definitions_on_its_line(compiled) or ()) > 1 else None
    # The text of a lambda is its whole first line, and may stop there although the lambda goes on.
    last_line = own.lineno + len(inspect.getsourcelines(compiled)[0]) - 1
    if (own.end_lineno or 0) > last_line or _follows_a_like_lambda(own, compiled):
        return ast.unparse(own)
    return None


def definition_of(compiled: CodeType) -> Definition | None:
    """The syntax tree of a function, if its source is at hand."""
    found: Definition | None = None
    for node in _definitions_on_its_line(compiled) or ():
        if isinstance(node, ast.Lambda):
            # An inner lambda comes after the one that holds it, and so wins.
            if compiled.co_name == "<lambda>" and _is_compiled_from(compiled, node.body):
                found = node
        elif node.name == compiled.co_name:
            found = node
    return found


def changes_in(definition: Definition) -> Iterator[ast.expr]:
    """The expressions that a function assigns to, deletes, or changes by a method."""
    for node in ast.walk(definition):
        if isinstance(node, ast.Attribute) and node.attr in _CHANGING:
            yield node.value
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            yield node


def rebound_in(definition: Definition) -> Iterator[str]:
    """The closed-over variables to which a function gives new values."""
    for node in ast.walk(definition):
        if isinstance(node, ast.Nonlocal):
            yield from node.names


def _follows_a_like_lambda(own: ast.Lambda, compiled: CodeType) -> bool:
    """Whether an earlier lambda of the same line could have been declared in this one's place."""
    if own in _parsed(_file_of(compiled)).declared_in_place:
        return False
    for other in _definitions_on_its_line(compiled) or ():
        is_earlier = (other.end_lineno, other.end_col_offset) <= (own.lineno, own.col_offset)
        if is_earlier and isinstance(other, ast.Lambda):
            return True
    return False


def _is_compiled_from(compiled: CodeType, body: ast.expr) -> bool:
    """Whether some instruction of the code lies within this expression's text."""
    first, last = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
    for line, end_line, column, end_column in compiled.co_positions():
        if line and end_column and first <= (line, column) and (end_line, end_column) <= last:
            return True
    return False


def _definitions_on_its_line(compiled: CodeType) -> list[Definition] | None:
    return _parsed(_file_of(compiled)).by_line.get(compiled.co_firstlineno)


def _file_of(compiled: CodeType) -> str:
    try:
        return "".join(inspect.findsource(compiled)[0])
    except OSError:
        return ""


class _File:
    """The functions of one source file."""

    def __init__(self, tree: ast.AST) -> None:
        self.by_line: dict[int, list[Definition]] = {}
        # The text of a declaration says which of its lambdas has which part, as in `observes=`.
        self.declared_in_place: set[ast.expr] = set()
        for node in ast.walk(tree):
            if isinstance(node, Definition):
                first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
                self.by_line.setdefault(first, []).append(node)
            elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _DECLARING:
                self.declared_in_place.update(keyword.value for keyword in node.keywords)


@lru_cache(maxsize=32)
def _parsed(text: str) -> _File:
    try:
        return _File(ast.parse(text))
    except (SyntaxError, ValueError):  # the file has been edited since it was imported
        return _File(ast.parse(""))


# A collection of more values than this is known by its length alone.
MAX_VALUES = 200_000
# What lies deeper is not seen, which also ends every cycle.
_MAX_DEPTH = 24

_NUMBERS = (float, complex, Decimal, Fraction, range)
_TIMES = (date, time, timedelta, timezone, ZoneInfo)
_NAMES = (UUID, PurePath, AnyUrl, IPv4Address, IPv4Network, IPv6Address, IPv6Network)
_PRINTABLE = (*_NUMBERS, *_TIMES, *_NAMES)
_MAPPINGS = (dict, MappingProxyType)
_ORDERED = (list, tuple, deque)
_UNORDERED = (set, frozenset, KeysView, ValuesView, ItemsView)
_COLLECTIONS = (*_MAPPINGS, *_ORDERED, *_UNORDERED)
_MUTABLE = (dict, list, set, deque, bytearray)

_ABSENT = object()

# Descriptions, each under a word for where it was found.
Found = dict[str, object]


def settings_of(code: object, *, plain_is_hashed: bool, reads_the_world: bool) -> Found:
    """What a function carries that its text does not show. Most functions have nothing.

    `plain_is_hashed` leaves out the text and the numbers that it closes over, which the caller
    hashes itself. If it `reads_the_world`, as a loader does, its lists and dicts count as state.
    """
    state = _State(reads_the_world)
    found = _Describer(state).carried_by(code, 0, plain_is_hashed=plain_is_hashed)
    if state.has_changes:
        # One function may have been described before another was seen to change what it reads.
        found = _Describer(state).carried_by(code, 0, plain_is_hashed=plain_is_hashed)
    return found


def closure_of(function: object) -> dict[str, object]:
    """The variables that a function closes over, less those that are yet to be set."""
    found: dict[str, object] = {}
    if isinstance(function, MethodType):
        function = function.__func__
    if isinstance(function, FunctionType):
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with suppress(ValueError):
                found[name] = cell.cell_contents
    return found


class _State:
    """Knows which values are state, from the source of the functions that have been met."""

    def __init__(self, reads_the_world: bool) -> None:
        self.reads_the_world = reads_the_world
        # Collections and closure cells by their ids, and single fields by owner and name.
        self._wholes: set[int] = set()
        self._fields: set[tuple[int, object]] = set()

    @property
    def has_changes(self) -> bool:
        return bool(self._wholes or self._fields)

    def has(self, value: object) -> bool:
        return id(value) in self._wholes or (self.reads_the_world and isinstance(value, _MUTABLE))

    def has_field(self, owner: object, name: object) -> bool:
        return (id(owner), name) in self._fields

    def learn(self, function: FunctionType, variables: Mapping[str, object]) -> None:
        """Note what the function changes of the values that these variables hold."""
        definition = definition_of(function.__code__)
        if definition is None:
            return
        cells = _cells_of(function)
        for name in rebound_in(definition):
            if name in cells:
                self._wholes.add(id(cells[name]))
        for target in changes_in(definition):
            self._note(target, variables)

    def _note(self, target: ast.expr, variables: Mapping[str, object]) -> None:
        """Mark as state what an assignment or a changing method touches."""
        if isinstance(target, ast.Attribute | ast.Subscript):
            is_assigned = not isinstance(target.ctx, ast.Load)
            owner, name = _value_of(target.value, variables), _field_name(target)
            if owner is _ABSENT or name is _ABSENT:
                # As in `cache[key] = value`, where any part of the cache may be meant.
                self._note(target.value, variables)
                return
            if is_assigned and not isinstance(owner, _ORDERED):
                self._fields.add((id(owner), name))
                return
            if isinstance(owner, _MUTABLE) and _value_of(target, variables) is _ABSENT:
                self._wholes.add(id(owner))
        if isinstance(value := _value_of(target, variables), _MUTABLE):
            self._wholes.add(id(value))


class _Describer:
    """Turns the values that a function carries into text that is the same in every process."""

    def __init__(self, state: _State) -> None:
        self._state = state
        # With each description is its value, whose id must not be reused meanwhile.
        self._known: dict[tuple[int, int, int], tuple[object, str]] = {}

    def carried_by(
        self, code: object, depth: int, owner: object = None, *, plain_is_hashed: bool = False
    ) -> Found:
        """The settings of anything callable. `owner` is the object whose method it is."""
        if isinstance(code, MethodType):
            function, owner = code.__func__, code.__self__
            return self.carried_by(function, depth, owner, plain_is_hashed=plain_is_hashed)
        found: Found = {}
        if isinstance(code, partial):
            found = self._of_partial(code, depth)
        elif isinstance(code, FunctionType):
            if not _is_standard(code):
                found = self._of_function(code, depth, owner, plain_is_hashed)
        elif isinstance(code, BuiltinMethodType | MethodWrapperType):
            if not isinstance(code.__self__, ModuleType | None):
                found = self._settings({"self": code.__self__}, depth)
        elif isinstance(code, attrgetter | itemgetter | methodcaller):
            found = self._settings({"gets": code.__reduce__()}, depth)
        elif isinstance(call := _attribute(type(code), "__call__"), FunctionType):
            found = {"call": self._describe(call, depth + 1, code)}
        wrapped = _attribute(code, "__wrapped__")
        if not callable(wrapped) or depth > _MAX_DEPTH:
            return found
        if inner := self.carried_by(wrapped, depth + 1, owner):
            found["wrapped"] = inner
        return found

    def _of_partial(self, code: partial[object], depth: int) -> Found:
        """The settings of a `functools.partial`: its function and its arguments."""
        if isinstance(code.func, FunctionType):
            positional = dict(zip(code.func.__code__.co_varnames, code.args, strict=False))
            self._state.learn(code.func, positional | code.keywords)
        given = {f"argument {place}": value for place, value in enumerate(code.args)}
        given |= {f"keyword {name}": value for name, value in code.keywords.items()}
        return self._settings({"function": code.func, **given}, depth)

    def _of_function(
        self, function: FunctionType, depth: int, owner: object, plain_is_hashed: bool
    ) -> Found:
        """The settings of a plain function: its defaults, its closure and its object's fields."""
        compiled = function.__code__
        wrapped = _attribute(function, "__wrapped__")
        closure = closure_of(function)
        defaults = _defaults_of(function)
        variables = closure | defaults
        if owner is not None and compiled.co_argcount:
            variables[compiled.co_varnames[0]] = owner
        self._state.learn(function, variables)

        values = {f"default {name}": value for name, value in defaults.items()}
        cells = _cells_of(function)
        for name, value in closure.items():
            is_hashed = value is wrapped or (plain_is_hashed and _survives_a_sketch(value))
            # `super()` gives a method a variable for its own class.
            if not (is_hashed or self._state.has(cells[name]) or name == "__class__"):
                values[f"variable {name}"] = value
        if (more := missing_from_text(compiled)) is not None:
            values["code"] = more
        if callable(wrapped) and not _is_named_as_decorator(function):
            values["wrapper"] = _text_of_wrapper(compiled)
        found = self._settings(values, depth)
        if owner is not None:
            found |= self._attributes_read(compiled, owner, depth)
        return found

    def _attributes_read(self, compiled: CodeType, owner: object, depth: int) -> Found:
        """The attributes and the other methods of its object that a method names."""
        methods: Found = {}
        values: dict[str, object] = {}
        for name in _names_in(compiled):
            if (method := _method(owner, name)) is not None:
                methods[f"method {name}"] = self._describe(method, depth + 1, owner)
            elif not self._state.has_field(owner, name):
                values[f"attribute {name}"] = _attribute(owner, name)
        return methods | self._settings(values, depth)

    def _settings(self, values: Mapping[str, object], depth: int) -> Found:
        """Describe each of these values, unless it is state."""
        found: Found = {}
        for name, value in values.items():
            if value is _ABSENT or self._state.has(value):
                continue
            if self._state.reads_the_world and not _is_plain_or_code(value):
                continue
            if _is_huge(value):
                found[name] = [type(value).__qualname__, len(_parts_of(value))]
            else:
                found[name] = self._describe(value, depth + 1)
        return found

    def _describe(self, value: object, depth: int, owner: object = None) -> str:
        """A short text that stands for one value."""
        if value is None or type(value) in (str, bool):
            return repr(value)
        if type(value) is int:
            return hex(value)  # `repr` refuses a very long integer
        if depth > _MAX_DEPTH or self._state.has(value):
            return "..."
        key = id(value), id(owner), depth
        if key not in self._known:
            content = self._content(value, depth, owner)
            self._known[key] = value, digest([type(value).__name__, content])
        return self._known[key][1]

    def _content(self, value: object, depth: int, owner: object) -> object:
        """What is hashed of a value, by its type."""

        def each(parts: Iterable[object]) -> list[str]:
            return [self._describe(part, depth + 1) for part in list(parts)]

        if isinstance(value, Enum):
            return each([value.name, value.value])
        if isinstance(value, str | bytes | bytearray):
            return str.__str__(value) if isinstance(value, str) else value.hex()
        if isinstance(value, int):
            return hex(value)
        if isinstance(value, _PRINTABLE):
            return [str(value), each([getattr(value, "tzinfo", None)])]
        if isinstance(value, re.Pattern):
            return each([value.pattern, value.flags])
        if isinstance(value, _ORDERED):
            return each(value)
        if isinstance(value, _UNORDERED):
            return sorted(each(value))
        if isinstance(value, CodeType):
            return [value.co_code.hex(), each([value.co_names, value.co_consts])]
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, type):
            return value.__qualname__
        content: list[object] = []
        if (fields := _fields_of(value)) is not None:
            # A dict that was made from a set has another order in each process.
            pairs = [pair for pair in fields.items() if not self._state.has_field(value, pair[0])]
            content += sorted(each(pair) for pair in pairs)
        if callable(value):
            content += [_text_of(value), self.carried_by(value, depth, owner)]
        return content


def _text_of(code: Callable[..., object]) -> str:
    """The source of a callable.

    The standard library is known by its names, since its text changes with Python.
    """
    with suppress(ValueError):  # it wraps itself
        code = inspect.unwrap(code)
    function = code.__func__ if isinstance(code, MethodType) else code
    if isinstance(function, FunctionType) and _is_standard(function):
        return function.__qualname__
    return text_of(code)


def _text_of_wrapper(compiled: CodeType) -> object:
    definition = definition_of(compiled)
    return compiled if definition is None else inspect.getsource(compiled)


def _is_named_as_decorator(wrapper: FunctionType) -> bool:
    """Whether the text of the wrapped function says what made this wrapper, as in `@logged`."""
    inner = inspect.unwrap(wrapper)
    definition = definition_of(inner.__code__) if inspect.isfunction(inner) else None
    # The makers are the functions that the wrapper is defined in.
    makers = set(wrapper.__code__.co_qualname.split(".")[:-1])
    for decorator in getattr(definition, "decorator_list", ()):
        if ast.unparse(decorator).partition("(")[0].rpartition(".")[2] in makers:
            return True
    return False


def _is_standard(function: FunctionType) -> bool:
    package = str(function.__globals__.get("__name__")).partition(".")[0]
    return package in sys.stdlib_module_names


def _is_plain_or_code(value: object) -> bool:
    """Whether a value can be a setting of a function that reads the world, and not that world."""
    if isinstance(value, BaseModel):
        return bool(value.model_config.get("frozen"))
    if dataclasses.is_dataclass(value):
        return bool(getattr(_attribute(value, "__dataclass_params__"), "frozen", False))
    plain = (str, bytes, int, Enum, re.Pattern, CodeType, *_PRINTABLE, *_COLLECTIONS)
    return value is None or isinstance(value, plain) or callable(value)


def _survives_a_sketch(value: object) -> bool:
    """Whether `sketch` keeps all of a value, so that hashing the sketch is enough."""
    return isinstance(value, float) or (isinstance(value, str | int) and sketch(value) == value)


def _cells_of(function: FunctionType) -> dict[str, object]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def _defaults_of(function: FunctionType) -> dict[str, object]:
    parameters = function.__code__.co_varnames[: function.__code__.co_argcount]
    last = zip(reversed(parameters), reversed(function.__defaults__ or ()), strict=False)
    return dict(last) | (function.__kwdefaults__ or {})


def _names_in(compiled: CodeType) -> Iterator[str]:
    """Every global and attribute name in the code, its inner functions included."""
    yield from (name for name in compiled.co_names if not name.startswith("__"))
    for inner in compiled.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _attribute(owner: object, name: str) -> object:
    """An attribute, read without running any of the owner's code."""
    found = inspect.getattr_static(owner, name, _ABSENT)
    if isinstance(found, MemberDescriptorType) and not isinstance(owner, type):  # a slot
        return getattr(owner, name, _ABSENT)
    return found


def _method(owner: object, name: str) -> object:
    """The function behind a method or a property of this name, if there is one."""
    found = _attribute(owner if isinstance(owner, type) else type(owner), name)
    if isinstance(found, property):
        return found.fget
    if isinstance(found, cached_property):
        return found.func
    if isinstance(found, classmethod | staticmethod):
        return found.__func__
    return found if isinstance(found, FunctionType) else None


def _fields_of(value: object) -> Mapping[str, object] | None:
    """The contents of a mapping or of a record. A field that equality ignores is no setting."""
    if isinstance(value, _MAPPINGS):
        return dict(value)
    if isinstance(value, BaseModel):
        names = [*type(value).model_fields, *(value.model_extra or ())]
        return {name: getattr(value, name, None) for name in names}
    if isinstance(value, SimpleNamespace):
        return vars(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        compared = [field.name for field in dataclasses.fields(value) if field.compare]
        return {name: getattr(value, name, None) for name in compared}
    return None


def _parts_of(value: object) -> Collection[object]:
    if isinstance(value, _MAPPINGS):
        return value.values()
    if isinstance(value, (*_ORDERED, *_UNORDERED)):
        return value
    return (_fields_of(value) or {}).values()


def _is_huge(value: object) -> bool:
    """Whether a value holds more than `MAX_VALUES` others."""
    waiting = [value]
    visited: set[int] = set()
    count = 0
    while waiting:
        item = waiting.pop()
        if isinstance(item, str | int | float) or id(item) in visited:
            continue
        visited.add(id(item))
        parts = _parts_of(item)
        count += len(parts)
        if count > MAX_VALUES:
            return True
        waiting += parts
    return False


def _field_name(node: ast.Attribute | ast.Subscript) -> object:
    if isinstance(node, ast.Attribute):
        return node.attr
    return node.slice.value if isinstance(node.slice, ast.Constant) else _ABSENT


def _value_of(node: ast.expr, variables: Mapping[str, object]) -> object:
    """What an expression such as `self.cache` or `options["seen"]` stands for, if that is plain."""
    if isinstance(node, ast.Name):
        return variables.get(node.id, _ABSENT)
    if isinstance(node, ast.Attribute):
        owner = _value_of(node.value, variables)
        return _ABSENT if owner is _ABSENT else _attribute(owner, node.attr)
    if isinstance(node, ast.Subscript) and isinstance(
        held := _value_of(node.value, variables), dict
    ):
        return held.get(_field_name(node), _ABSENT)
    return _ABSENT

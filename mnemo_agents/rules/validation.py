"""Checks what a declaration says: its options, and the paths that it names in a tool's schema.

Each check raises `PolicyError` with the fix, since a misspelt name would leave a rule silently off.
"""

import difflib
import inspect
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from mnemo_agents.model.errors import PolicyError
from mnemo_agents.model.names import name_or_none

# A JSON Schema, or a part of one. `True` allows anything, and `False` nothing.
Schema = Mapping[str, Any] | bool

# How alike two keys must be, from 0 to 1, for one to be taken as a misspelling of the other.
_ALIKE = 0.8
_ALTERNATIVES = ("allOf", "anyOf", "oneOf")
_BRANCHES = ("then", "else")


def one_of(name: object, known: Collection[str], problem: str) -> None:
    """Raise `problem` with the choices, unless `name` is among them."""
    if not isinstance(name, str) or name not in known:
        raise PolicyError(f"{problem} {choices(str(name), known)}")


def choices(name: str, known: Collection[str]) -> str:
    """A sentence that lists the known names, and suggests the closest."""
    if not known:
        return "There are none yet: declare it first."
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}Use one of: {', '.join(sorted(known))}."


def listed(value: object) -> tuple[Any, ...]:
    """An option that takes one value or several, as a tuple."""
    if isinstance(value, set | frozenset):
        # A set has another order in each process, which would reach the fingerprint.
        return tuple(sorted(value, key=lambda item: str(getattr(item, "__qualname__", item))))
    if isinstance(value, list | tuple):
        return tuple(value)
    return (value,)


def tools(names: Sequence[Any], example: str) -> tuple[str, ...]:
    """Check that there are names or patterns of tools. `example` shows how to give them."""
    if wrong := [name for name in names if name_or_none(name) is None]:
        raise PolicyError(
            f"Name a tool by its name, as text, not by {wrong[0]!r:.60}. Write {example}."
        )
    if not names:
        raise PolicyError(f"Name a tool, or a pattern of tools, as in {example}.")
    return tuple(names)


def span(value: float | timedelta, what: str) -> timedelta:
    """Check a length of time that was given in seconds or as a timedelta."""
    seconds = value.total_seconds() if isinstance(value, timedelta) else value
    if not isinstance(seconds, int | float) or not math.isfinite(seconds) or seconds <= 0:
        raise PolicyError(f"{what} must be a positive timedelta or number of seconds.")
    return timedelta(seconds=seconds)


def function(
    value: object, what: str, parameters: Sequence[str], *, may_be_async: bool = False
) -> None:
    """Raise unless `value` can be called with these parameters."""
    signature = f"def f({', '.join(parameters)})"
    if not callable(value):
        raise PolicyError(f"{what} must be a function: {signature}.")
    if _is_async(value) and not may_be_async:
        raise PolicyError(
            f"{what} must be a plain function, not async: {signature}. To judge a call by what "
            "another system says, fetch that in a loader (@policy.loader), which may be async, and "
            "read it with view.get."
        )
    try:
        inspect.signature(value).bind(*parameters)
    except TypeError:
        raise PolicyError(f"{what} takes the wrong arguments. Write it as {signature}.") from None
    except ValueError:  # a builtin that does not tell its signature
        return


def _is_async(value: Callable[..., object]) -> bool:
    """Whether it is an async function, an async generator, or an object that calls one."""
    return any(
        inspect.iscoroutinefunction(code) or inspect.isasyncgenfunction(code)
        for code in (value, type(value).__call__)
    )


def name_of(code: object) -> str:
    """What to call a rule that was given no name: its function's name, or its object's class."""
    return getattr(code, "__name__", type(code).__name__)


@dataclass(frozen=True, slots=True)
class Aliases:
    """For each field that has any, the other keys under which a model may send it."""

    of_arguments: Mapping[str, frozenset[str]] = field(default_factory=dict)
    # Of the fields inside the arguments, however deep.
    of_nested: Mapping[str, frozenset[str]] = field(default_factory=dict)

    def of(self, name: str) -> frozenset[str]:
        """The aliases of the fields of this name, at any depth."""
        return self.of_arguments.get(name, frozenset()) | self.of_nested.get(name, frozenset())


@dataclass(frozen=True, slots=True)
class Paths:
    """The dotted paths that rules trace in one tool, by what its schema says of them."""

    declared: frozenset[str] = frozenset()
    # These lead to where the schema allows any key, so it cannot tell if they are spelt right.
    unchecked: frozenset[str] = frozenset()


def lookalikes(name: str, keys: Collection[str]) -> list[str]:
    """The keys that differ from a name only in case, in punctuation, or by a slip of the hand."""

    def letters(key: str) -> str:
        return re.sub(r"[\W_]", "", key).casefold()

    def is_alike(key: str) -> bool:
        is_shuffled = sorted(letters(key)) == sorted(letters(name))
        return is_shuffled or bool(
            difflib.get_close_matches(letters(name), [letters(key)], 1, _ALIKE)
        )

    return [key for key in keys if is_alike(key)]


def declared_keys(schema: object) -> frozenset[str]:
    """The names of all the properties in a schema, however deep."""
    found: set[str] = set()
    if isinstance(schema, Mapping):
        if isinstance(schema.get("properties"), Mapping):
            found.update(schema["properties"])
        found.update(*map(declared_keys, schema.values()))
    elif isinstance(schema, list):
        found.update(*map(declared_keys, schema))
    return frozenset(found)


@dataclass(frozen=True, slots=True)
class PathEnd:
    """How far a path gets in a schema."""

    # The first of its keys that the schema does not declare, if there is one.
    missing: str | None = None
    is_nested: bool = False
    # The keys that the schema declares in that place, and whether it allows others.
    keys: Collection[str] = ()
    is_open: bool = False

    def aliased_field(self, aliases: Aliases) -> str | None:
        """The field in that place of which the missing key is an alias."""
        for key in sorted(self.keys):
            if self.missing in aliases.of(key):
                return key
        return None


def follow(root: Schema, path: str) -> PathEnd:
    """Follow a dotted path through a schema, as far as the schema declares its keys."""
    here = [root]
    first_free = None
    for depth, name in enumerate(path.split(".")):
        shapes = [shape for part in here for shape in _shapes(part, root, set())]
        properties = [shape.get("properties", {}) for shape in shapes]
        here = [declared[name] for declared in properties if name in declared]
        if not here:
            here = [other for shape in shapes for other in _other_values(shape)]
            keys = {key for declared in properties for key in declared}
            end = PathEnd(name, depth > 0, keys, is_open=bool(here))
            if not (here and depth):
                return end
            # The values of a free dict may have a schema, which can still rule the rest out.
            first_free = first_free or end
    return first_free or PathEnd()


def _shapes(schema: Schema, root: Schema, followed: set[str]) -> Iterator[Mapping[str, Any]]:
    """The schemas that a value may fit, through references, alternatives and lists."""
    if not isinstance(schema, Mapping):
        if schema:
            yield {}
        return
    parts = [part for keyword in _ALTERNATIVES for part in schema.get(keyword, ())]
    parts += [schema[keyword] for keyword in _BRANCHES if keyword in schema]
    parts += schema.get("dependentSchemas", {}).values()
    parts += schema.get("prefixItems", ())
    if "items" in schema:
        parts += schema["items"] if isinstance(schema["items"], list) else [schema["items"]]
    elif "array" in _types(schema) and "prefixItems" not in schema:
        parts.append(True)
    if isinstance(reference := schema.get("$ref"), str) and reference not in followed:
        followed.add(reference)
        parts.append(_referred(reference, root))
    is_only_a_wrapper = (parts or reference) and not (
        "properties" in schema or "object" in _types(schema)
    )
    if not is_only_a_wrapper:
        yield schema
    for part in parts:
        yield from _shapes(part, root, followed)


def _types(schema: Mapping[str, Any]) -> list[str]:
    named = schema.get("type", [])
    return named if isinstance(named, list) else [named]


def _referred(reference: str, root: Schema) -> Schema:
    """The part of the schema that a `$ref` points to. One that cannot be found allows anything."""
    found: Any = root
    for key in reference.split("/")[1:]:
        found = found.get(key, True) if isinstance(found, Mapping) else True
    return found if reference.partition("/")[0] == "#" else True


def _other_values(shape: Mapping[str, Any]) -> list[Schema]:
    """The schemas of the values under keys that an object does not declare."""
    if _types(shape) and "object" not in _types(shape):
        return []
    others = list(shape.get("patternProperties", {}).values())
    # Where properties are listed and nothing else is allowed by name, other keys are dropped.
    unlisted = shape.get("unevaluatedProperties", not shape.get("properties") and not others)
    others.append(shape.get("additionalProperties", unlisted))
    return [other for other in others if other is not False]


def require_path(tool: str, schema: Schema, path: str, use: str, aliases: Aliases) -> None:
    """Raise if a tool's schema rules out a key inside an argument. `use` says what names it."""
    end = follow(schema, path)
    if end.missing and end.is_nested and not end.is_open:
        raise no_such_key(tool, path, use, end, aliases)


def no_such_key(tool: str, path: str, use: str, end: PathEnd, aliases: Aliases) -> PolicyError:
    """The error for a path that a tool's schema rules out."""
    if name := end.aliased_field(aliases):
        fix = f"{end.missing!r} is an alias, and rules see the field's own name. Use {name!r}."
    elif end.keys:
        fix = choices(end.missing or "", end.keys)
    else:
        fix = f"The value before {end.missing!r} has no keys."
    return PolicyError(f"Tool {tool!r} has no argument {path!r}, which {use} names. {fix}")

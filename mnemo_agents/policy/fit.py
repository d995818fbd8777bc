"""Finds the names in a policy that fit none of its tools, and would leave a rule silently off."""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from mnemo_agents.model.conversation import USER
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.policy.checking import choices
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.policy.guards import Limit, Sourced, is_pattern, matches

# A JSON Schema, or a part of one. `True` allows anything, and `False` nothing.
Schema = Mapping[str, Any] | bool

# How alike two keys must be, from 0 to 1, for one to be taken as a misspelling of the other.
_ALIKE = 0.8
_ALTERNATIVES = ("allOf", "anyOf", "oneOf")
_BRANCHES = ("then", "else")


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
    """The dotted paths that `sourced` names in one tool, by what its schema says of them."""

    declared: frozenset[str] = frozenset()
    # These lead to where the schema allows any key, so it cannot tell if they are spelt right.
    unchecked: frozenset[str] = frozenset()


def misfits(constraints: Constraints, tools: Mapping[str, Collection[str]]) -> Iterator[str]:
    """Say what the policy names that none of these tools has.

    `tools` has each tool's arguments, and the dotted paths that fit it. A tool that is bound by
    its exact name may be another node's.
    """
    known = {*tools, *(name for name in constraints.bindings if not is_pattern(name))}
    named = [*constraints.bindings, *(name for g in constraints.call_rules for name in g.tools)]
    sourced = [guard for guard in constraints.call_rules if isinstance(guard, Sourced)]
    named += (name for guard in sourced for name in guard.by if name != USER)
    for name in dict.fromkeys(named):
        if name != "*" and not any(matches(tool, (name,)) for tool in known):
            yield (
                f"The policy names {name!r}, which matches no tool. {choices(name, known)} If the "
                "tool is another agent's, bind it by its exact name."
            )
    for guard in sourced:
        for pattern in filter(is_pattern, guard.tools):
            found = [tool for tool in known if matches(tool, (pattern,))]
            every = {argument for tool in found for argument in tools.get(tool, ())}
            for path in guard.arguments if found and tools.keys() >= set(found) else ():
                argument = path.partition(".")[0]
                if (name := path if argument in every else argument) not in every:
                    yield (
                        f"No tool that matches {pattern!r} has the argument {name!r}, which "
                        f"sourced names. {choices(name, every) if every else ''}"
                    )


def fitted_paths(constraints: Constraints, tool: str, schema: Schema, aliases: Aliases) -> Paths:
    """Check against a tool's schema the paths that its sources and limits name.

    Raises:
        PolicyError: If the schema rules a path out. A pattern may cover tools that lack a sourced
            path, so there it raises only where the tool has that key under another spelling.
    """
    declared, unchecked = set(), set()
    for guard in constraints.call_rules_of(tool):
        if isinstance(guard, Limit) and guard.total:
            end = _follow(schema, guard.total)
            if end.missing and end.is_nested and not end.is_open:
                raise _no_such_key(tool, guard.total, "a limit", end, aliases)
        elif isinstance(guard, Sourced):
            for path in guard.arguments:
                end = _follow(schema, path)
                if end.missing is None:
                    declared.add(path)
                elif _field_called(end, aliases):
                    raise _no_such_key(tool, path, "sourced", end, aliases)
                elif end.is_nested and end.is_open:
                    unchecked.add(path)
                elif end.is_nested and (tool in guard.tools or lookalikes(end.missing, end.keys)):
                    raise _no_such_key(tool, path, "sourced", end, aliases)
    return Paths(frozenset(declared), frozenset(unchecked))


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
class _End:
    """How far a path gets in a schema."""

    # The first of its keys that the schema does not declare, if there is one.
    missing: str | None = None
    is_nested: bool = False
    # The keys that the schema declares in that place, and whether it allows others.
    keys: Collection[str] = ()
    is_open: bool = False


def _follow(root: Schema, path: str) -> _End:
    here, first_free = [root], None
    for depth, name in enumerate(path.split(".")):
        shapes = [shape for part in here for shape in _shapes(part, root, set())]
        properties = [shape.get("properties", {}) for shape in shapes]
        here = [declared[name] for declared in properties if name in declared]
        if not here:
            here = [other for shape in shapes for other in _other_values(shape)]
            keys = {key for declared in properties for key in declared}
            end = _End(name, depth > 0, keys, is_open=bool(here))
            if not (here and depth):
                return end
            # The values of a free dict may have a schema, which can still rule the rest out.
            first_free = first_free or end
    return first_free or _End()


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


def _field_called(end: _End, aliases: Aliases) -> str | None:
    """The field in that place of which the missing key is an alias."""
    return next((key for key in sorted(end.keys) if end.missing in aliases.of(key)), None)


def _no_such_key(tool: str, path: str, use: str, end: _End, aliases: Aliases) -> PolicyError:
    if name := _field_called(end, aliases):
        fix = f"{end.missing!r} is an alias, and rules see the field's own name. Use {name!r}."
    elif end.keys:
        fix = choices(end.missing or "", end.keys)
    else:
        fix = f"The value before {end.missing!r} has no keys."
    return PolicyError(f"Tool {tool!r} has no argument {path!r}, which {use} names. {fix}")

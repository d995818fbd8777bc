"""Does for a tool with a JSON Schema what pydantic does for a local one.

Its server would read `17`, `"17"` and `"017"` as one integer, so the gate must too.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from fractions import Fraction
from typing import Any
from uuid import UUID

from jsonschema import Draft202012Validator, ValidationError, validators
from jsonschema.exceptions import best_match
from pydantic import TypeAdapter
from referencing import Registry, Resource
from referencing.jsonschema import DRAFT202012

from mnemo_agents.calls.host import Parsed
from mnemo_agents.model.call import Path, without
from mnemo_agents.model.codec import clip, plain, show
from mnemo_agents.model.data import freeze
from mnemo_agents.model.errors import Malformed

_CONVERSIONS: dict[str, Callable[[Any], Any]] = {
    "integer": TypeAdapter(int).validate_python,
    "number": TypeAdapter(int | float).validate_python,
    "boolean": TypeAdapter(bool).validate_python,
}
# Some clients send a value of these types as JSON text, which the SDKs' servers then read.
_SENT_AS_TEXT: dict[str, type] = {"array": list, "object": dict, "null": type(None)}
# Any of these may let in a property that `properties` does not list.
_OPENINGS = {"additionalProperties", "unevaluatedProperties", "patternProperties", "$ref"}
_OPENINGS |= {"allOf", "anyOf", "oneOf", "if", "dependentSchemas"}


_Keyword = Callable[[Any, Any, Any, Any], Iterator[ValidationError]]


def _matches(pattern: str, text: str) -> bool | None:
    """Whether a pattern matches. None if it is in the server's dialect, and so left to it."""
    # Python takes a class such as [[:alpha:]] for something else, and does not complain.
    if re.search(r"\[:\^?[a-z]+:\]", pattern):
        return None
    try:
        return re.search(pattern, text) is not None
    except re.error:
        return None


def _pattern(validator: Any, pattern: str, value: Any, schema: Any) -> Iterator[ValidationError]:
    if isinstance(value, str) and _matches(pattern, value) is False:
        yield ValidationError("")


def _unless_foreign(keyword: _Keyword) -> _Keyword:
    """A keyword that is left to the server where a pattern for property names is."""

    def check(validator: Any, rule: Any, value: Any, schema: Any) -> Iterator[ValidationError]:
        if all(_matches(one, "") is not None for one in schema.get("patternProperties", ())):
            with suppress(re.error):
                yield from keyword(validator, rule, value, schema) or ()

    return check


def _multiple_of(validator: Any, step: Any, value: Any, schema: Any) -> Iterator[ValidationError]:
    """Divide the numbers as they were written. In binary, 19.99 is no multiple of 0.01."""
    if validator.is_type(value, "number") and Fraction(str(value)) % Fraction(str(step)):
        yield ValidationError("")


class _Filled(dict[str, Any]):
    """An object, with the names of the properties that only the schema's defaults have given it."""

    defaulted: frozenset[str] = frozenset()


def _defaulted_in(value: object, path: Path = ()) -> Iterator[Path]:
    if isinstance(value, dict):
        for name, item in value.items():
            if isinstance(value, _Filled) and name in value.defaulted:
                yield (*path, name)
            else:
                yield from _defaulted_in(item, (*path, name))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _defaulted_in(item, (*path, index))


class JsonSchema:
    """A tool's JSON Schema."""

    def __init__(self, schema: Mapping[str, Any]) -> None:
        kind = validators.validator_for(schema, Draft202012Validator)
        # With its dialect named, a reference to the root would be checked without these keywords.
        self._schema = {name: value for name, value in schema.items() if name != "$schema"}
        keywords: dict[str, _Keyword] = {"pattern": _pattern, "multipleOf": _multiple_of}
        for name in ("patternProperties", "additionalProperties", "unevaluatedProperties"):
            if name in kind.VALIDATORS:
                keywords[name] = _unless_foreign(kind.VALIDATORS[name])
        # An empty registry, so that no reference is ever fetched.
        registry: Registry[Any] = Registry()
        extended: Any = validators.extend(kind, keywords)  # type: ignore[no-untyped-call]
        self._validator = extended(self._schema, registry=registry)
        self._references = registry.resolver_with_root(Resource(self._schema, DRAFT202012))  # type: ignore[call-arg]

    def parse(self, given: Mapping[str, Any]) -> Parsed:
        """Convert and check the arguments, or raise `Malformed`.

        The rules get them with the schema's defaults. The server gets them without, in `for_host`,
        since to leave a field out can mean "keep it as it is".
        """
        data = plain(freeze(given, "arguments"))
        try:
            filled = self._converted(data, self._schema)
            errors = [best_match([error]) for error in self._validator.iter_errors(filled)]
        except Malformed:
            raise
        except Exception as error:
            raise Malformed(f"The tool's schema cannot be used: {type(error).__name__}.") from None
        if errors:
            raise Malformed("; ".join(map(_complaint, errors[:10])) + ".")
        # Text such as "nan" may have become a number, which this refuses.
        values = plain(freeze(filled, "arguments"))
        left_out = tuple(_defaulted_in(filled))
        return Parsed(values, without(values, left_out), left_out=left_out)

    def conform(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments as the rules see them. Raises `Malformed`."""
        return dict(self.parse(given).values)

    def _fits(self, value: Any, schema: Any) -> bool:
        return bool(self._validator.evolve(schema=schema).is_valid(value))

    def _converted(self, value: Any, schema: Any) -> Any:
        if not isinstance(schema, Mapping):
            return value
        parts = [self._references.lookup(schema["$ref"]).contents] if "$ref" in schema else []
        for part in [*parts, *schema.get("allOf", ())]:
            shared = len(parts) + len(schema.get("allOf", ())) > 1 or "properties" in schema
            value = self._converted(value, {"patternProperties": {}, **part} if shared else part)
        kind = schema.get("type")
        choices = [*schema.get("anyOf", ()), *schema.get("oneOf", ())]
        if isinstance(kind, list):
            choices, kind = [{**schema, "type": one} for one in kind], None
        if choices:
            # A choice that fits as it is comes before one that needs a conversion.
            choices.sort(key=lambda choice: not self._fits(value, choice))
            if "properties" in schema and kind:
                choices = [{"patternProperties": {}, **choice} for choice in choices]
            tried = ((self._converted(value, choice), choice) for choice in choices)
            value = next((found for found, choice in tried if self._fits(found, choice)), value)

        if isinstance(value, str) and kind in _SENT_AS_TEXT:
            value = _from_text(value, _SENT_AS_TEXT[kind])
        if isinstance(value, dict):
            return self._object(value, schema)
        if isinstance(value, list):
            items = schema.get("items")
            first = items if isinstance(items, list) else schema.get("prefixItems", [])
            each = [*first, *[items] * len(value)]
            return [self._converted(*pair) for pair in zip(value, each, strict=False)]
        with suppress(ValueError):
            if kind in _CONVERSIONS and not isinstance(value, bool):
                return _CONVERSIONS[kind](value)
            if schema.get("format") == "uuid" and isinstance(value, str):
                return str(UUID(value))
        return value

    def _object(self, value: dict[str, Any], schema: Mapping[str, Any]) -> dict[str, Any]:
        declared = schema.get("properties", {})
        required = schema.get("required", ())
        defaulted = value.defaulted if isinstance(value, _Filled) else frozenset()
        # The server would ignore an undeclared value, so no rule may rely on one.
        if declared and _OPENINGS.isdisjoint(schema):
            value = {name: item for name, item in value.items() if name in {*declared, *required}}

        defaults = {}
        for name, about in declared.items():
            has_default = isinstance(about, Mapping) and "default" in about
            if name not in value and has_default and self._fits(about["default"], about):
                defaults[name] = plain(about["default"])

        filled = _Filled()
        for name, item in (value | defaults).items():
            filled[name] = self._converted(item, _schema_of(name, schema))
        # The server would refuse a call without a required one.
        filled.defaulted = defaulted.union(defaults).difference(required)
        return filled


def _schema_of(name: str, schema: Mapping[str, Any]) -> object:
    """The schema that an object's property is read by, if that is known."""
    if name in schema.get("properties", {}):
        return schema["properties"][name]
    for pattern, about in schema.get("patternProperties", {}).items():
        if (matches := _matches(pattern, name)) is not False:
            return about if matches else None
    return schema.get("additionalProperties")


def _from_text(text: str, wanted: type) -> object:
    """The value that a text has as JSON, if it is of the type that is wanted. Or else the text."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return text
    return plain(freeze(value, "arguments")) if isinstance(value, wanted) else text


def _complaint(error: Any) -> str:
    """jsonschema's own messages quote the value, which may be secret."""
    path = ".".join(["arguments", *(clip(str(part), 40) for part in error.absolute_path)])
    if error.validator in ("required", "additionalProperties"):
        return f"{path}: {clip(error.message, 300)}"
    return f"{path}: must match {error.validator} {show(error.validator_value, 300)}"

"""Does for a tool with a JSON Schema what pydantic does for a local one.

Its server would read `17`, `"17"` and `"017"` as one integer, so the gate must too.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any
from uuid import UUID

from jsonschema import Draft202012Validator, ValidationError, validators
from jsonschema.exceptions import best_match
from pydantic import TypeAdapter
from referencing import Registry, Resource
from referencing.jsonschema import DRAFT202012

from mnemo_agents.model.codec import clip, plain, show
from mnemo_agents.model.data import freeze
from mnemo_agents.model.errors import Malformed

_CONVERSIONS: dict[str, Callable[[Any], Any]] = {
    "integer": TypeAdapter(int).validate_python,
    "number": TypeAdapter(int | float).validate_python,
    "boolean": TypeAdapter(bool).validate_python,
}
# Any of these may let in a property that `properties` does not list.
_OPENINGS = {"additionalProperties", "unevaluatedProperties", "patternProperties", "$ref"}
_OPENINGS |= {"allOf", "anyOf", "oneOf", "if", "dependentSchemas"}


def _pattern(validator: Any, pattern: str, value: Any, schema: Any) -> Iterator[ValidationError]:
    with suppress(re.error):  # the server's dialect, which is left to the server
        if isinstance(value, str) and not re.search(pattern, value):
            yield ValidationError("")


class JsonSchema:
    def __init__(self, schema: Mapping[str, Any]) -> None:
        self._schema = schema
        kind = validators.validator_for(schema, Draft202012Validator)
        # An empty registry, so that no reference is ever fetched.
        registry: Registry[Any] = Registry()
        extended: Any = validators.extend(kind, {"pattern": _pattern})  # type: ignore[no-untyped-call]
        self._validator = extended(schema, registry=registry)
        self._references = registry.resolver_with_root(Resource(schema, DRAFT202012))  # type: ignore[call-arg]

    def conform(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments, converted and with their defaults. Raises `Malformed`."""
        data = plain(freeze(given, "arguments"))
        try:
            values: dict[str, Any] = self._converted(data, self._schema)
            errors = [best_match([error]) for error in self._validator.iter_errors(values)]
        except Exception as error:
            raise Malformed(f"The tool's schema cannot be used: {type(error).__name__}.") from None
        if errors:
            raise Malformed("; ".join(map(_complaint, errors[:10])) + ".")
        freeze(values, "arguments")  # text such as "nan" may have become a number
        return values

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
        # The server would ignore an undeclared value, so no rule may rely on one.
        if declared and _OPENINGS.isdisjoint(schema):
            known = {*declared, *schema.get("required", ())}
            value = {name: item for name, item in value.items() if name in known}
        defaults = {
            name: plain(about["default"])
            for name, about in declared.items()
            if name not in value and isinstance(about, Mapping) and "default" in about
            if self._fits(about["default"], about)
        }
        other = schema.get("additionalProperties")
        return {
            n: self._converted(v, declared.get(n, other)) for n, v in (value | defaults).items()
        }


def _complaint(error: Any) -> str:
    """jsonschema's own messages quote the value, which may be secret."""
    path = ".".join(["arguments", *(clip(str(part), 40) for part in error.absolute_path)])
    if error.validator in ("required", "additionalProperties"):
        return f"{path}: {clip(error.message, 300)}"
    return f"{path}: must match {error.validator} {show(error.validator_value, 300)}"

"""Reads from a tool's pydantic model which names its fields go by, and which were left alone."""

import dataclasses
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping

from pydantic import AliasChoices, AliasPath, BaseModel, RootModel

from mnemo_agents.model.data import MAX_DEPTH
from mnemo_agents.rules.validation import Aliases


def aliases_of(model: object) -> Aliases:
    """The other keys under which the fields of a tool's `args_schema` may be sent."""
    nested: list[tuple[str, object]] = []
    if isinstance(model, type) and issubclass(model, BaseModel):
        nested += _aliased_in(model.__pydantic_core_schema__)
    return Aliases(_by_field(_aliased(model)), _by_field(nested))


def nested_aliases(core_schemas: Iterable[object]) -> Aliases:
    """The aliases inside a function's parameters, which have none themselves."""
    return Aliases({}, _by_field(_aliased_in(list(core_schemas))))


def _by_field(aliased: Iterable[tuple[str, object]]) -> dict[str, frozenset[str]]:
    found: dict[str, frozenset[str]] = {}
    for name, alias in aliased:
        if keys := frozenset(_first_keys(alias)) - {name}:
            found[name] = found.get(name, frozenset()) | keys
    return found


def _aliased(model: object) -> Iterator[tuple[str, object]]:
    if isinstance(model, type) and issubclass(model, BaseModel):
        for name, field in model.model_fields.items():
            yield name, field.validation_alias or field.alias
    else:
        for name, old_field in getattr(model, "__fields__", {}).items():  # pydantic 1
            yield name, old_field.alias


def _aliased_in(schema: object) -> Iterator[tuple[str, object]]:
    """Only pydantic's core schema has the aliases of dataclasses and TypedDicts as well."""
    if isinstance(schema, dict):
        for key, part in schema.items():
            if isinstance(part, dict) and "validation_alias" in part:
                yield key, part["validation_alias"]
            yield from _aliased_in(part)
    elif isinstance(schema, list | tuple):
        for part in schema:
            if isinstance(part, dict) and "validation_alias" in part:
                yield part.get("name", ""), part["validation_alias"]
            yield from _aliased_in(part)


def _first_keys(alias: object) -> Iterator[str]:
    """An alias is a key, a path that starts with one, or a choice of those."""
    if isinstance(alias, AliasChoices | AliasPath):
        alias = alias.convert_to_aliases()
    if isinstance(alias, str):
        yield alias
    elif isinstance(alias, list) and isinstance(alias[0], str):
        yield alias[0]
    elif isinstance(alias, list):
        for choice in alias:
            yield from _first_keys(choice)


def chosen(model: object, values: Mapping[str, object], sent: Collection[str]) -> dict[str, object]:
    """The validated `values`, without the defaults at any depth. `sent` has the keys that came."""
    aliases = _by_field(_aliased(model))
    kept = {}
    for name, value in values.items():
        was_sent = name in sent or not aliases.get(name, frozenset()).isdisjoint(sent)
        if was_sent or not _is_default(model, name, value):
            kept[name] = without_defaults(value)
    return kept


def _is_default(model: object, name: str, value: object) -> bool:
    """Whether a field that was not sent is known to hold nothing of what was."""
    if not (isinstance(model, type) and issubclass(model, BaseModel)):
        old_field = getattr(model, "__fields__", {}).get(name)  # pydantic 1
        if old_field is None or old_field.default_factory is None:
            return old_field is not None and bool(old_field.default == value)
        return not any(getattr(model, f"__{when}_root_validators__") for when in ("pre", "post"))
    if (field := model.model_fields.get(name)) is None:
        return False
    if field.default_factory is None and field.default == value:
        return True
    is_validated = field.validate_default or model.model_config.get("validate_default")
    if field.default_factory is None and not is_validated:
        return False
    # A factory or a validator has made the value, and the model's own code can read other fields.
    code = model.__pydantic_decorators__
    validated = {named for one in code.field_validators.values() for named in one.info.fields}
    has_validator = bool(field.metadata) or name in validated or "*" in validated
    return not (
        code.model_validators
        or model.__pydantic_custom_init__
        or model.__pydantic_post_init__
        or field.default_factory_takes_validated_data
        or (is_validated and has_validator)
    )


def without_defaults(value: object, depth: int = 0) -> object:
    """A value as plain data, without the fields that were left at their defaults."""
    if depth > MAX_DEPTH:  # too deep for the log too, so the call is malformed
        return value
    if isinstance(value, RootModel):
        return without_defaults(value.root, depth + 1)
    if isinstance(value, BaseModel):
        value = {
            name: item
            for name, item in value
            if name in value.model_fields_set or not _is_default(type(value), name, item)
        }
    elif dataclasses.is_dataclass(value):
        # A dataclass does not say what it was given, but its default is not the model's invention.
        items = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        value = {field.name: item for field, item in items if item != field.default}
    if isinstance(value, Mapping):
        return {key: without_defaults(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset | deque):
        return [without_defaults(item, depth + 1) for item in value]
    return value

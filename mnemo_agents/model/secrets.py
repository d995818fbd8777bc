"""Keeps secret arguments out of everything that is stored."""

import dataclasses
import json
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, TypeVar

from pydantic import SecretBytes, SecretStr

from mnemo_agents.model.data import MAX_DEPTH, SECRET, Data, FrozenDict, FrozenList, fields_of

_T = TypeVar("_T")

# A shorter secret, such as a PIN, is replaced only where it stands alone: it may well occur by
# chance inside an id.
_DISTINCTIVE_LENGTH = 8
_MAX_VALUES_SEARCHED = 1_000_000
_PLAIN, _COLLECTIONS = (str, int, float, bool), (dict, list)
_STRUCTURE = ("key", "tenant", "proposer", "group", "replaces", "entity", "action", "tool")


class Redactor:
    """Blanks the fields called `names`, and their values in `source` wherever text echoes them."""

    def __init__(self, names: Collection[str] = (), source: object = None) -> None:
        self._names = frozenset(names)
        self._pattern = None
        if not (found := set(_secrets_in(source, self._names)) if source else ()):
            return
        spellings = {s for text in found for s in (text, repr(text)[1:-1], json.dumps(text)[1:-1])}
        patterns = [
            f"(?<![0-9A-Za-z]){re.escape(text)}(?![0-9A-Za-z])"
            if _is_short(text)
            else re.escape(text)
            for text in sorted(spellings - {SECRET}, key=len, reverse=True)
            if text.strip()
        ]
        self._pattern = re.compile("|".join(patterns)) if patterns else None

    def __bool__(self) -> bool:
        return bool(self._names or self._pattern)

    def hides(self, name: object) -> bool:
        return isinstance(name, str) and name in self._names

    def text(self, text: str) -> str:
        return self._pattern.sub(SECRET, text) if self._pattern else text

    def data(self, value: Any) -> Any:
        """Frozen data, without its secrets."""
        if not self:
            return value
        if isinstance(value, str):
            return self.text(value)
        if isinstance(value, Mapping):
            return FrozenDict(
                {
                    self.text(key): SECRET if key in self._names else self.data(item)
                    for key, item in value.items()
                }
            )
        if isinstance(value, list | tuple):
            return FrozenList(self.data(item) for item in value)
        # A long number that is a secret, such as a card's, is no coincidence either.
        if isinstance(value, int) and not _is_short(digits := str(value)):
            return value if self.text(digits) == digits else SECRET
        return value

    def arguments(self, data: Data) -> Data:
        """A step's data, without its secrets. An id that happens to equal a PIN is left alone."""
        if not self:
            return data
        return FrozenDict(
            {
                name: value
                if name not in self._names and isinstance(value, str) and _is_short(value)
                else self.data({name: value})[self.text(name)]
                for name, value in data.items()
            }
        )

    def fields(self, value: _T, *names: str) -> _T:
        """A dataclass, without the secrets in these of its fields."""
        if not self:
            return value
        changes = {name: self.data(getattr(value, name)) for name in names}
        return dataclasses.replace(value, **changes)  # type: ignore[type-var]


def has_secret(value: object) -> bool:
    """Whether something has been taken out of this stored value."""
    if isinstance(value, Mapping | list):
        return any(map(has_secret, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, str) and SECRET in value


def names_only(data: Data) -> Data:
    """For input that cannot be trusted to have its secrets in the right place."""
    return FrozenDict({name: SECRET for name in data if _is_name(name)})


def without_values(asked: Any, keep: Collection[str] = _STRUCTURE) -> Any:
    """A proposal or a call, with its shape and its names but none of its data."""
    if isinstance(asked, list):
        return FrozenList(without_values(item, keep) for item in asked)
    if not isinstance(asked, Mapping):
        return SECRET
    return FrozenDict(
        {
            name: value
            if name in keep and isinstance(value, str)
            else without_values(value, keep if name == "steps" else ())
            for name, value in asked.items()
            if _is_name(name)
        }
    )


def _is_name(key: str) -> bool:
    return not re.search(r"\d{6}", key)


def secret_fields(schema: Mapping[str, Any], *, nested: bool) -> frozenset[str]:
    """The properties that a JSON Schema marks as pydantic does a `SecretStr`."""

    def parts(about: object) -> Iterator[Mapping[str, Any]]:
        if isinstance(about, Mapping):
            yield about
            about = list(about.values())
        for item in about if isinstance(about, list) else ():
            yield from parts(item)

    return frozenset(
        name
        for owner in (parts(schema) if nested else [schema])
        if isinstance(properties := owner.get("properties"), Mapping)
        for name, about in properties.items()
        if any(part.get("writeOnly") is True for part in parts(about))
    )


def _is_short(text: str) -> bool:
    return len(text) < _DISTINCTIVE_LENGTH


def _secrets_in(source: object, names: frozenset[str]) -> Iterator[str]:
    # The source may be malformed input, so the search is bounded.
    stack: list[tuple[object, bool, int]] = [(source, False, 0)]
    for _ in range(_MAX_VALUES_SEARCHED):
        if not stack:
            return
        value, secret, depth = stack.pop()
        if type(value) in _PLAIN and not secret:
            continue
        value = value if type(value) in _COLLECTIONS else fields_of(value) or value
        if isinstance(value, SecretStr | SecretBytes):
            value, secret = value.get_secret_value(), True
        if depth > MAX_DEPTH or len(stack) > _MAX_VALUES_SEARCHED:
            continue
        if isinstance(value, Mapping):
            stack += [(item, secret or key in names, depth + 1) for key, item in value.items()]
        elif isinstance(value, list | tuple | set | frozenset):
            stack += [(item, secret, depth + 1) for item in value]
        elif secret and value is not None and not isinstance(value, bool):
            try:
                yield value.decode(errors="replace") if isinstance(value, bytes) else str(value)
            except ValueError:  # an integer too long to print, which nothing can echo either
                continue


NO_SECRETS = Redactor()

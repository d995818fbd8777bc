"""Keeps a rule from passing because something that it needs has been erased.

A rule gets what was erased inside one of the wrappers here. To touch it raises `NeedsErased`. That
is noted too, so that the rule rejects even if it catches the exception.
"""

from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NoReturn

from mnemo_agents.model.data import Data, Erased, FrozenDict
from mnemo_agents.model.entity import Entity
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.pseudonyms import has_erased_name

# While a rule runs: each erased thing that it has touched.
touched = ContextVar[list[str] | None]("mnemo_touched_erased", default=None)


class NeedsErased(MnemoError):
    """Code has asked for something that was erased or pruned."""


def refuse(what: str) -> NoReturn:
    """Stop the code that has asked for `what`."""
    if (noted := touched.get()) is not None:
        noted.append(what)
    raise NeedsErased(f"This needs {what}, which was erased or pruned.")


class _GuardedData(FrozenDict):
    """Fields of which some are erased. Their names can be read, and so can the other values."""

    __slots__ = ()

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        if isinstance(value, Erased):
            refuse(f"the field {name}")
        return value

    def __iter__(self) -> Iterator[str]:
        # With this overridden, `dict(data)` and `{**data}` go through `__getitem__`.
        return super().__iter__()

    def copy(self) -> dict[str, Any]:
        return {name: self[name] for name in self}

    def get(self, name: str, default: Any = None, /) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def items(self) -> Any:
        return self.copy().items()

    def values(self) -> Any:
        return self.copy().values()

    def __eq__(self, other: object) -> bool:
        return self.copy() == other

    def __ne__(self, other: object) -> bool:
        return self.copy() != other

    def __repr__(self) -> str:
        return repr(self.copy())


class _NamelessEntity(Entity):
    """An entity that a search has found, and whose name is erased."""

    __slots__ = ()

    def __getattribute__(self, attribute: str) -> Any:
        if attribute == "name":
            refuse(f"the name of one {self.machine}")
        return super().__getattribute__(attribute)

    @property
    def machine(self) -> str:
        name: str = super().__getattribute__("name")
        return name.partition(":")[0]


def has_erased(data: Data) -> bool:
    """Whether any field of the data is erased."""
    return Erased in map(type, data.values())


def guarded_data(data: Data) -> Data:
    """The data as a rule may have it."""
    return _GuardedData(data) if has_erased(data) else data


def guarded(entity: Entity) -> Entity:
    """The entity as a rule may have it."""
    is_nameless = has_erased_name(entity.name)
    if not (is_nameless or has_erased(entity.data)):
        return entity
    kind = _NamelessEntity if is_nameless else Entity
    data = guarded_data(entity.data)
    return kind(entity.name, entity.state, data, entity.version, entity.exists, entity.observed_at)

"""Lazy listings of a store, and pandas frames of them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from mnemo_agents.model.codec import plain
from mnemo_agents.model.display import Displayed
from mnemo_agents.model.errors import needs_extra

if TYPE_CHECKING:
    import pandas

_T = TypeVar("_T")


class Listing(Displayed, Generic[_T]):
    """A lazy iterator over a store. Showing it, or making a frame of it, does not use it up."""

    def __init__(self, kind: type[_T], read: Callable[[], Iterator[_T]]) -> None:
        self._kind, self._read = kind, read
        self._rest = read()

    def __iter__(self) -> Iterator[_T]:
        return self

    def __next__(self) -> _T:
        return next(self._rest)

    def __repr__(self) -> str:
        return f"<Listing of {self._kind.__name__}>"

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each value, from the first."""
        return frame(self._kind, self._read())


def afresh(listing: Listing[_T]) -> tuple[type[_T], Iterator[_T]]:
    return listing._kind, listing._read()


def frame(kind: Any, values: Iterable[Any]) -> "pandas.DataFrame":
    """A column for each field of the dataclass `kind`, and for each name in its `_derived`."""
    with needs_extra("notebooks"):
        import pandas

    names = [*(field.name for field in fields(kind)), *getattr(kind, "_derived", ())]
    rows = ([_cell(getattr(value, name)) for name in names] for value in values)
    made = pandas.DataFrame(rows, columns=names)
    for name in {"time", "observed_at", "due", "expires"}.intersection(names):
        made[name] = pandas.to_datetime(made[name], utc=True)
    return made


def _cell(value: object) -> object:
    return plain(value) if isinstance(value, tuple) else value

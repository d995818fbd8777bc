"""A thread's history and memory as a check sees them: fetched only as far as it looks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Generic, TypeVar, overload

from mnemo_agents.model.data import Data

_T = TypeVar("_T")

_MAX_READS_KEPT = 20


class History(Sequence[_T], Generic[_T]):
    """A read-only list that is fetched from its end.

    An index or a slice that counts from the end, `reversed` and a test for emptiness fetch only
    what they need. Anything else fetches it all.
    """

    def __init__(self, newest_first: Iterator[_T]) -> None:
        self._rest = newest_first
        # Newest first.
        self._fetched: list[_T] = []
        self._error: BaseException | None = None

    def fetch(self, count: int | None = None) -> int:
        """Fetch the last `count` items, or else all. Return how many are at hand."""
        # An iterator that has raised looks finished, and part must never pass for the whole.
        if self._error is not None:
            raise self._error
        missing = None if count is None else max(count - len(self._fetched), 0)
        try:
            self._fetched.extend(islice(self._rest, missing))
        except BaseException as error:
            self._error = error
            raise
        return len(self._fetched)

    @overload
    def __getitem__(self, index: int) -> _T: ...
    @overload
    def __getitem__(self, index: slice) -> list[_T]: ...
    def __getitem__(self, index: int | slice) -> _T | list[_T]:
        if isinstance(index, slice):
            self.fetch(_reach(index))
            return self._fetched[::-1][index]
        self.fetch(-index if index < 0 else None)
        return self._fetched[-1 - index]

    def __len__(self) -> int:
        return self.fetch()

    def __bool__(self) -> bool:
        return self.fetch(1) > 0

    def __iter__(self) -> Iterator[_T]:
        self.fetch()
        return reversed(self._fetched)

    def __reversed__(self) -> Iterator[_T]:
        taken = 0
        while self.fetch(taken + 1) > taken:
            yield self._fetched[taken]
            taken += 1

    def __eq__(self, other: object) -> bool:
        return list(self) == (list(other) if isinstance(other, History) else other)

    def __add__(self, other: list[_T]) -> list[_T]:
        return [*self, *other]

    def __radd__(self, other: list[_T]) -> list[_T]:
        return [*other, *self]

    def __repr__(self) -> str:
        return repr(list(self))

    def __reduce__(self) -> tuple[object, ...]:
        return list, (list(self),)

    def copy(self) -> list[_T]:
        """All the items, as a plain list."""
        return list(self)


def _reach(part: slice) -> int | None:
    """How many items from the end decide a slice. None if it may depend on them all."""
    is_forward = part.step is None or part.step > 0
    oldest, newest = (part.start, part.stop) if is_forward else (part.stop, part.start)
    if oldest is None or oldest >= 0 or (newest is not None and newest >= 0):
        return None
    return int(-oldest)


class Memory(Mapping[str, object]):
    """A read-only dict that is fetched one name at a time, unless it is iterated or measured.

    Args:
        one: Gives data that holds a name with its value, or else lacks that name.
        whole: Gives all of it.
        has_any: Says whether there is anything in it.

    Attributes:
        read: The first few values that have been read, by name, for the verdict to keep.
    """

    def __init__(
        self, one: Callable[[str], Data], whole: Callable[[], Data], has_any: Callable[[], bool]
    ) -> None:
        self._one = one
        self._fetch_whole = whole
        self._has_any = has_any
        self._whole: Data | None = None
        self._values: dict[str, object] = {}
        self.read: dict[str, object] = {}

    def fetch(self) -> Data:
        """Fetch all of it."""
        if self._whole is None:
            self._whole = self._fetch_whole()
        return self._whole

    def __getitem__(self, name: str) -> object:
        if name not in self._values:
            needs_whole = self._whole is not None or not isinstance(name, str)
            self._values[name] = (self.fetch() if needs_whole else self._one(name))[name]
            if len(self.read) < _MAX_READS_KEPT:
                self.read[name] = self._values[name]
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fetch())

    def __len__(self) -> int:
        return len(self.fetch())

    def __bool__(self) -> bool:
        return self._has_any() if self._whole is None else bool(self._whole)

    def __or__(self, other: Data) -> dict[str, object]:
        return {**self, **other}

    def __ror__(self, other: Data) -> dict[str, object]:
        return {**other, **self}

    def __repr__(self) -> str:
        return repr(self.copy())

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (self.copy(),)

    def copy(self) -> dict[str, object]:
        """All of it, as a plain dict."""
        return dict(self)

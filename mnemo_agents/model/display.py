"""Lets a notebook show a value, though no value knows any HTML."""

from collections.abc import Callable
from typing import ClassVar


class Displayed:
    """The base of values that a notebook shows as HTML."""

    __slots__ = ()

    # The package's front door sets this, so that no layer imports the report above it.
    _render: ClassVar[Callable[["Displayed"], str]]

    def _repr_html_(self) -> str:
        return Displayed._render(self)

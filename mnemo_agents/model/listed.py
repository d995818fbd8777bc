"""A tool as its module or its MCP server lists it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True, slots=True)
class Listed:
    """A tool's name and its JSON Schema, with its server's hints, on which no verdict relies.

    Attributes:
        is_read_only: Whether its server says that it only reads. None if it does not say.
        is_idempotent: Whether its server says that to repeat a call changes nothing more.
    """

    name: str
    schema: dict[str, Any]
    is_read_only: bool | None = None
    is_idempotent: bool = False

    @classmethod
    def with_hints(cls, name: str, schema: dict[str, Any], annotations: object) -> Self:
        """Read MCP's annotations, under the protocol's names or under those of the 2.x SDK."""
        hints = annotations if isinstance(annotations, Mapping) else {}
        read_only = hints.get("readOnlyHint", hints.get("read_only_hint"))
        idempotent = hints.get("idempotentHint", hints.get("idempotent_hint"))
        is_read_only = read_only if isinstance(read_only, bool) else None
        return cls(name, schema, is_read_only, idempotent is True)

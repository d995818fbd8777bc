"""The hashes that stand for a policy's functions and schemas in its description."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, PydanticUserError

from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import sketch


class CodeHashes:
    """Hashes the code of one policy."""

    def of(self, code: Callable[..., object] | None) -> str | None:
        if code is None:
            return None
        if isinstance(code, type) and issubclass(code, BaseModel):
            try:
                return _hash(code, code.model_json_schema())
            except PydanticUserError:  # a field of a type that has no JSON schema
                return _hash(code, list(code.model_fields))
        if isinstance(code, type):
            return code.__qualname__
        return _hash(code, [v for v in _closure(code) if isinstance(v, str | int | float)])

    def of_loader(self, load: Callable[..., object], *, by_tenant: bool) -> str:
        return _hash(load, [by_tenant])

    def of_reconciler(self, reconcile: Callable[..., object] | None) -> str | None:
        return self.of(reconcile)


def _closure(function: object) -> Iterator[object]:
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # a variable that is yet to be set
            yield cell.cell_contents


def _hash(code: Any, settings: object) -> str:
    code = inspect.unwrap(code)
    try:
        source = inspect.getsource(code)
    except (OSError, TypeError):  # typed at a prompt, or not a function
        compiled = getattr(code, "__code__", None)
        source = getattr(code, "__qualname__", type(code).__qualname__)
        if compiled is not None:
            constants = [c for c in compiled.co_consts if isinstance(c, str | int | float)]
            source += f"{compiled.co_code.hex()}{compiled.co_names}{constants}"
    return digest([source, sketch(settings)])[:16]

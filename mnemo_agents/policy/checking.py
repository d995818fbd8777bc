"""Checks on a policy's declarations, which fail at the line that made the mistake."""

import difflib
import inspect
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from mnemo_agents.model.errors import PolicyError
from mnemo_agents.model.names import name_or_none
from mnemo_agents.model.proposal import COMPENSATE
from mnemo_agents.model.secrets import secret_fields
from mnemo_agents.policy.bindings import Failure, Failures
from mnemo_agents.policy.templates import Template


def word(text: object, what: str) -> str:
    if not isinstance(text, str) or not re.fullmatch(r"\w[\w -]{0,99}", text):
        raise PolicyError(
            f"{what} must be up to 100 letters, digits, spaces, '_' and '-', not {text!r}."
        )
    return text


def state(text: object) -> str:
    """States come from users' own systems, so any short text will do."""
    if (name := name_or_none(text)) is None:
        raise PolicyError(
            f"A state must be short text with no control characters, not {text!r:.60}."
        )
    return name


def secrets_of(schema: type[BaseModel]) -> frozenset[str]:
    return secret_fields(json_schema_of(schema), nested=True)


def json_schema_of(schema: type[BaseModel]) -> dict[str, Any]:
    """A model's JSON Schema, in which a type that has none stands for any value."""
    return schema.model_json_schema(schema_generator=_AnyType)


class _AnyType(GenerateJsonSchema):
    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> dict[str, Any]:
        return {}


def one_of(name: object, known: Collection[str], problem: str) -> None:
    """Raise `problem` with the choices, unless `name` is among them."""
    if not isinstance(name, str) or name not in known:
        raise PolicyError(f"{problem} {choices(str(name), known)}")


def choices(name: str, known: Collection[str]) -> str:
    if not known:
        return "There are none yet: declare it first."
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}Use one of: {', '.join(sorted(known))}."


def listed(value: object) -> tuple[Any, ...]:
    if isinstance(value, set | frozenset):
        # A set has another order in each process, which would reach the fingerprint.
        return tuple(sorted(value, key=lambda item: str(getattr(item, "__qualname__", item))))
    if isinstance(value, list | tuple):
        return tuple(value)
    return (value,)


def tools(names: Sequence[Any], example: str) -> tuple[str, ...]:
    if wrong := [name for name in names if name_or_none(name) is None]:
        raise PolicyError(
            f"Name a tool by its name, as text, not by {wrong[0]!r:.60}. Write {example}."
        )
    if not names:
        raise PolicyError(f"Name a tool, or a pattern of tools, as in {example}.")
    return tuple(names)


def edges(machine: str, actions: object) -> dict[str, dict[str, str]]:
    example = "as in {'ship': {'pending': 'shipped'}}"
    if not isinstance(actions, Mapping):
        raise PolicyError(f"Machine {machine!r}: actions must be a dict, {example}.")
    for action, table in actions.items():
        if word(action, "An action's name") == COMPENSATE:
            raise PolicyError(f"Machine {machine!r}: {COMPENSATE!r} is reserved. Rename it.")
        if not isinstance(table, Mapping) or not table:
            raise PolicyError(
                f"Machine {machine!r}: action {action!r} must map states to states, {example}."
            )
    return {
        action: {state(old): state(new) for old, new in table.items()}
        for action, table in actions.items()
    }


def span(value: float | timedelta, what: str) -> timedelta:
    seconds = value.total_seconds() if isinstance(value, timedelta) else value
    if not isinstance(seconds, int | float) or not math.isfinite(seconds) or seconds <= 0:
        raise PolicyError(f"{what} must be a positive timedelta or number of seconds.")
    return timedelta(seconds=seconds)


def function(
    value: object, what: str, parameters: Sequence[str], *, may_be_async: bool = False
) -> None:
    """Raise unless `value` can be called with these parameters."""
    signature = f"def f({', '.join(parameters)})"
    if not callable(value):
        raise PolicyError(f"{what} must be a function: {signature}.")
    if _is_async(value) and not may_be_async:
        raise PolicyError(
            f"{what} must be a plain function, not async: {signature}. To judge a call by what "
            "another system says, fetch that in a loader (@policy.loader), which may be async, and "
            "read it with view.get."
        )
    try:
        inspect.signature(value).bind(*parameters)
    except TypeError:
        raise PolicyError(f"{what} takes the wrong arguments. Write it as {signature}.") from None
    except ValueError:  # a builtin that does not tell its signature
        return


def takes_tenant(load: object) -> bool:
    """Whether a loader asks for the tenant as well as the id."""
    return inspect.isroutine(load) and "tenant" in inspect.signature(load).parameters


def _is_async(value: Callable[..., object]) -> bool:
    """Whether it is an async function, an async generator, or an object that calls one."""
    return any(
        inspect.iscoroutinefunction(code) or inspect.isasyncgenfunction(code)
        for code in (value, type(value).__call__)
    )


def failures(value: Failures, where: str) -> tuple[Failure, ...]:
    tests: tuple[Failure, ...] = listed(value)
    for test in tests:
        if test == "" or (isinstance(test, type) and not issubclass(test, Exception)):
            raise PolicyError(
                f"{where}: fails takes exception types, the start of a text result, or a "
                f"function of the result, not {test!r}."
            )
        if not isinstance(test, type | str):
            function(test, f"{where}: fails", ["result"])
    return tests


def no_secret_in(templates: Iterable[Template], secret: Collection[str], where: str) -> None:
    for template in templates:
        for name in template.fields & set(secret):
            raise PolicyError(
                f"{where}: {template.text!r} would store the secret argument {name!r}. "
                "Build the name from another argument."
            )

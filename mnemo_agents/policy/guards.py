"""Rules on calls: checks, limits and sources. Each names its tools by patterns."""

import dis
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from fnmatch import fnmatchcase
from itertools import pairwise
from types import CodeType
from typing import Literal

from mnemo_agents.model.conversation import CallView
from mnemo_agents.model.entity import View
from mnemo_agents.policy.rules import Answer

CheckFunction = Callable[[CallView, View], Answer]
Per = Literal["thread", "caller", "tenant"]

# In `uses`, for a check that hands its call on to other code.
ANY = "any"
CONVERSATION = ("history", "memory", "said")


def is_pattern(name: str) -> bool:
    return not {"*", "?", "["}.isdisjoint(name)


def matches(tool: str, patterns: tuple[str, ...]) -> bool:
    return any(tool == pattern or fnmatchcase(tool, pattern) for pattern in patterns)


@dataclass(frozen=True, slots=True)
class Check:
    name: str
    tools: tuple[str, ...]
    shadow: bool
    check: CheckFunction
    # The parts of the conversation that it may look at, which the log must therefore keep.
    uses: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Limit:
    name: str
    tools: tuple[str, ...]
    shadow: bool
    # The argument to add up. Without one, calls are counted.
    total: str | None
    at_most: Decimal
    per: Per
    within: timedelta | None
    # For a limit that was given a name: what its count is kept under, whatever its tools are.
    count_name: str | None = None


@dataclass(frozen=True, slots=True)
class Sourced:
    name: str
    tools: tuple[str, ...]
    shadow: bool
    arguments: tuple[str, ...]
    # Empty for the user and every tool.
    by: tuple[str, ...]


Guard = Check | Limit | Sourced


def uses_of(check: CheckFunction) -> tuple[str, ...]:
    """What the code takes from its first parameter."""
    if not inspect.isfunction(check) or not check.__code__.co_argcount:
        return (ANY,)
    taken = set(_attributes(check.__code__, check.__code__.co_varnames[0]))
    return tuple(name for name in (*CONVERSATION, ANY) if name in taken)


def _attributes(code: CodeType, name: str) -> Iterator[str]:
    loads = "LOAD_DEREF" if name in (*code.co_cellvars, *code.co_freevars) else "LOAD_FAST"
    for step, following in pairwise(dis.get_instructions(code)):
        loaded = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        if loads in step.opname and name in loaded:
            is_read = following.opname in ("LOAD_ATTR", "LOAD_METHOD") and name not in loaded[:-1]
            yield following.argval if is_read else ANY
    for inner in code.co_consts:
        if isinstance(inner, CodeType) and name in inner.co_freevars:
            yield from _attributes(inner, name)

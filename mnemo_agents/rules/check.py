"""`policy.check`: a function of the user's that judges a call and its conversation."""

import dis
import inspect
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from types import CodeType, GeneratorType
from typing import Self

from mnemo_agents.model.conversation import CallView
from mnemo_agents.model.data import Data, FrozenDict
from mnemo_agents.model.entity import View
from mnemo_agents.model.recollection import History, Memory
from mnemo_agents.model.verdict import Reason
from mnemo_agents.rules import validation
from mnemo_agents.rules.base import Admission, CallRule, HashCode

_CONVERSATION = ("history", "memory", "said")
# In `uses`, for a check that hands its call on to other code, which may read anything.
_ANY = "any"
# How many of a check's reads, and of the calls in its history, a verdict keeps.
_MAX_READS_KEPT = 20
_MAX_CALLS_KEPT = 10
# A generator may never end. This is more objections than a verdict keeps.
_MAX_OBJECTIONS_TAKEN = 1000


@dataclass(frozen=True, slots=True, kw_only=True)
class Check(CallRule):
    """A rule that is a function of `(call, view)`.

    Attributes:
        function: The user's function.
        uses: The parts of the conversation that its code names, which the log must keep.
    """

    function: Callable[[CallView, View], object]
    uses: tuple[str, ...]

    kind = None

    @classmethod
    def declare(
        cls,
        tools: tuple[str, ...],
        function: Callable[[CallView, View], object],
        *,
        name: str | None,
        shadow: bool,
    ) -> Self:
        """Make a check from what `Policy.check` was given, or raise `PolicyError`."""
        name = name or validation.name_of(function)
        validation.function(function, f"Check {name!r}", ["call", "view"])
        return cls(name=name, tools=tools, shadow=shadow, function=function, uses=_uses(function))

    def judge(self, call: CallView, admission: Admission) -> Iterator[Reason]:
        """Run the function, and note what it looked at."""
        reasons, reads = admission.ask(partial(self._run, call))
        admission.seen.update(_looked_at(call))
        for name, found in islice(reads.items(), _MAX_READS_KEPT):
            # The version finds the rest in the log, so only a refusal repeats an entity's data.
            if isinstance(found, dict) and not reasons:
                found = {key: value for key, value in found.items() if key != "data"}
            admission.seen[name] = found
        yield from reasons

    def _run(self, call: CallView, view: View) -> object:
        """Run the function, and again with a real list and dict if it has choked on the lazy ones.

        `json.dumps`, for one, takes no other sequence or mapping.
        """
        while True:
            try:
                return _finished(self.function(call, view))
            except (TypeError, AttributeError):
                fetched = vars(call)
                if isinstance(fetched.get("memory"), Memory):
                    fetched["memory"] = FrozenDict(call.memory)
                elif isinstance(fetched.get("history"), History):
                    fetched["history"] = list(call.history)
                else:
                    raise

    def options(self, hash_code: HashCode) -> Data:
        return {"check": hash_code(self.function), "uses": self.uses}

    def conversation_parts(self) -> Collection[str]:
        return _CONVERSATION if _ANY in self.uses else self.uses

    def needs_user(self) -> str | None:
        # A check that only hands its call on may never read `said`, so it is let through.
        if "said" in self.uses:
            return f"The check {self.name} reads call.said."
        return None


def _finished(answer: object) -> object:
    """Run a check that yields, so that its errors come now, as those of any other check do."""
    if not isinstance(answer, GeneratorType):
        return answer
    objections = (each for each in answer if each is not None and each is not True)
    return (each for each in list(islice(objections, _MAX_OBJECTIONS_TAKEN)))


def _looked_at(call: CallView) -> dict[str, object]:
    """Sum up what a check read of its call. The user's words stay out of the log."""
    # These are cached properties, so the instance holds just the ones that were read.
    fetched = vars(call)
    seen: dict[str, object] = {}
    if "caller" in fetched:
        seen["caller"] = call.caller
    if "memory" in fetched:
        if isinstance(call.memory, Memory):
            seen["memory"] = call.memory.read
        else:
            seen["memory"] = dict(islice(call.memory.items(), _MAX_READS_KEPT))
    if "history" in fetched:
        seen["history"] = [f"{past.tool} {past.status}" for past in call.history[-_MAX_CALLS_KEPT:]]
    if "said" in fetched:
        seen["said"] = f"{len(call.said)} of the user's messages"
    return seen


def _uses(function: Callable[[CallView, View], object]) -> tuple[str, ...]:
    """Find the parts of the conversation that a function takes from its first parameter.

    The log must keep them from a thread's first call, before the check has ever run, so they can
    only be read from its code.
    """
    if not inspect.isfunction(function) or not function.__code__.co_argcount:
        return (_ANY,)
    taken = set(_attributes(function.__code__, function.__code__.co_varnames[0]))
    return tuple(name for name in (*_CONVERSATION, _ANY) if name in taken)


def _attributes(code: CodeType, variable: str) -> Iterator[str]:
    """Yield each attribute that the code reads of a variable, and `_ANY` for any other use."""
    is_shared = variable in (*code.co_cellvars, *code.co_freevars)
    load = "LOAD_DEREF" if is_shared else "LOAD_FAST"
    for instruction, following in pairwise(dis.get_instructions(code)):
        # From Python 3.13, one instruction can load two variables.
        loaded = instruction.argval
        if not isinstance(loaded, tuple):
            loaded = (loaded,)
        if load not in instruction.opname or variable not in loaded:
            continue
        if following.opname in ("LOAD_ATTR", "LOAD_METHOD") and variable not in loaded[:-1]:
            yield following.argval
        else:
            yield _ANY
    for inner in code.co_consts:
        if isinstance(inner, CodeType) and variable in inner.co_freevars:
            yield from _attributes(inner, variable)

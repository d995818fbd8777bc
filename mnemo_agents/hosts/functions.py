"""`gated` and `conversation`, which put the gate before any function, in a graph or outside one."""

import inspect
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, wraps
from types import ModuleType
from typing import Any, TypeVar, overload

from mnemo_agents.calls import (
    ASYNC,
    BLOCKING,
    Calls,
    FunctionRunner,
    Gate,
    Parameters,
    RunningCall,
    Scheduler,
    Signature,
    Surroundings,
    run_blocking,
    speaking,
    value_of,
)
from mnemo_agents.model.call import Speakers
from mnemo_agents.model.errors import Malformed, PolicyError
from mnemo_agents.model.names import DEFAULT_TENANT, name_or_none

_T = TypeVar("_T")


@overload
def gated(
    gate: Gate, *, name: str | None = None, ignore: Collection[str] = ()
) -> Callable[[_T], _T]: ...
@overload
def gated(gate: Gate, tool: _T, *, name: str | None = None, ignore: Collection[str] = ()) -> _T: ...
def gated(
    gate: Gate, tool: Any = None, *, name: str | None = None, ignore: Collection[str] = ()
) -> Any:
    """Make a function or a LangChain tool run only once the gate has admitted its call.

    Inside a graph, a node that runs again gets each call's stored value, and an escalation pauses
    the graph. Outside one, each invocation is a new call, in the present `conversation`. A call
    that is refused raises `CallRejected`, and the function's own exception goes up as it is. A
    tool that is given a tool call answers with a `ToolMessage`.

    Args:
        gate: The gate that judges each call.
        tool: A function, sync or async, or a LangChain tool. Leave it out to get a decorator.
        name: The name by which the policy knows a function. By default it is the function's own.
        ignore: A function's parameters that are no part of the call, such as a connection. They
            are neither judged nor logged. So it is for `self`, a framework's context, and a
            parameter whose annotated type is no data.

    Returns:
        A function with the same signature, or a copy of the tool.

    Raises:
        PolicyError: If the policy names an argument that the function does not have, or if the
            function is a generator.

    Example:
        ```python
        from mnemo_agents import CallRejected, Gate, Policy, conversation, gated

        policy = Policy("shop")
        policy.writes("refund", once="refund:{order_id}")

        @gated(Gate(policy))
        def refund(order_id: str, amount: int) -> dict:
            return {"refunded": amount}

        with conversation("t1", caller="ada"):
            assert refund("W17", 20) == {"refunded": 20}
            try:
                refund("W17", 25)
            except CallRejected as error:
                assert error.verdict.outcome == "rejected"
        ```
    """
    calls = Calls(gate)
    if tool is None:
        return partial(gated, gate, name=name, ignore=ignore)
    langgraph = _langgraph_host()
    if langgraph and langgraph.is_tool(tool):
        if name or ignore:
            raise PolicyError("name= and ignore= are for functions. A tool has its own of both.")
        return langgraph.gated_tool(gate, tool)
    function = _GatedFunction(calls, tool, name, [ignore] if isinstance(ignore, str) else ignore)

    def call(*args: object, **kwargs: object) -> object:
        return run_blocking(function.send(args, kwargs, BLOCKING))

    async def acall(*args: object, **kwargs: object) -> object:
        return await function.send(args, kwargs, ASYNC)

    wrapper: Any = wraps(tool)(acall if function.is_async else call)
    wrapper.__name__ = function.name
    return wrapper


@contextmanager
def conversation(
    thread: str,
    *,
    tenant: str = DEFAULT_TENANT,
    caller: str | None = None,
    said: Sequence[str] | None = None,
) -> Iterator[None]:
    """Say whose conversation the gated calls in a `with` block are part of, outside a graph.

    It holds for the async tasks that are started in the block. It does not reach a thread, unless
    that is started with the block's context, as by `asyncio.to_thread`.

    Args:
        thread: Names the conversation. What the gate remembers of one, such as the results of its
            reads, carries over to later blocks with the same name.
        tenant: Whose entities the calls act on.
        caller: The person on whose behalf they act.
        said: The user's messages so far, oldest first, for `sourced` and for `call.said`.

    Raises:
        Malformed: If a name is not short, plain text, or `said` is not a list of texts.
    """
    names = {"thread": thread, "tenant": tenant} | ({} if caller is None else {"caller": caller})
    for what, given in names.items():
        if name_or_none(given) is None:
            raise Malformed(f"The {what} must be short, plain text, and not {given!r:.60}.")
    if isinstance(said, str) or not all(isinstance(text, str) for text in said or ()):
        raise Malformed("said= takes a list of the user's messages, each as text.")
    with speaking(Speakers(thread, tenant, caller, None if said is None else tuple(said))):
        yield


def _langgraph_host() -> ModuleType | None:
    """LangGraph's side of `gated`. A program that has not loaded LangChain is spared it."""
    if "langchain_core" not in sys.modules:
        return None
    from mnemo_agents.hosts.langgraph import functions

    return functions


class _GatedFunction:
    """One function behind one gate."""

    def __init__(
        self, calls: Calls, function: Any, name: str | None, ignore: Collection[str]
    ) -> None:
        self.name = _name_of(function, name)
        self.is_async = _is_async(function)
        self.function = function
        self._calls = calls
        self._ignore = ignore
        self.parameters = Parameters(function, ignore)
        self._constraints = calls.constraints()
        self._signature = self._fit()
        self._was_called = False
        calls.offer(self.name, function)

    def _fit(self) -> Signature:
        parameters = self.parameters
        return self._calls.signature(
            self.name, parameters.schema, parameters.injected, parameters.aliases
        )

    def _present_signature(self) -> Signature:
        """The policy may have grown since the function was declared, and so may its module."""
        is_first, self._was_called = not self._was_called, True
        is_incomplete = is_first and not self.parameters.is_complete
        if is_incomplete:
            self.parameters = Parameters(self.function, self._ignore)
        constraints = self._calls.constraints()
        if is_incomplete or constraints is not self._constraints:
            self._signature = self._fit()
            self._constraints = constraints
        if is_first and self._signature.binding is None:
            warnings.warn(
                f"The policy has no binding for {self.name}, so every call is rejected. Add "
                f"policy.reads({self.name!r}), or policy.writes({self.name!r}) if the function "
                "changes anything.",
                stacklevel=5,
            )
        if is_first:
            # Other functions may be declared later, so a name that fits none is only suspect.
            for problem in self._calls.misfits()[0]:
                warnings.warn(problem, stacklevel=5)
        return self._signature

    async def send(
        self, args: tuple[object, ...], kwargs: dict[str, object], scheduler: Scheduler
    ) -> object:
        """Take one invocation through the gate, and give what the function gives."""
        signature = self._present_signature()
        key_parameter = signature.binding.idempotent if signature.binding else None
        given = self.parameters.by_name(args, kwargs, key_parameter)
        langgraph = _langgraph_host()
        surroundings = (langgraph.InLangGraph if langgraph else Surroundings)(self._calls)
        runner = FunctionRunner(
            self.function, self.parameters, signature, surroundings, is_async=self.is_async
        )

        outer = RunningCall.current()
        if outer and outer.hands_on(self._calls.gate, runner, given):
            value = self.function(*args, **kwargs)
            return await value if self.is_async else value
        context = surroundings.context(signature, given)
        reply = await self._calls.send(runner, given, context, scheduler)
        if "malformed" in reply.verdict.codes and (odd := self.parameters.unstorable(given)):
            advice = f"If {odd} is no part of the call, say so with gated(..., ignore=[{odd!r}])."
            reply = replace(reply, text=f"{reply.text}\n{advice}")
        return value_of(reply, surroundings.codec)


def _name_of(function: object, name: str | None) -> str:
    if not callable(function) or inspect.isclass(function):
        raise PolicyError(
            f"gated takes a function or a LangChain tool, not a {type(function).__name__}. Put "
            "@gated(gate) below a framework's own decorator."
        )
    found = name or getattr(function, "__name__", None)
    if found is None or found == "<lambda>" or name_or_none(found) is None:
        raise PolicyError("The policy needs a name for this function. Give it one with name=.")
    return found


def _is_async(function: Callable[..., object]) -> bool:
    bodies = (function, type(function).__call__)
    if any(inspect.isgeneratorfunction(f) or inspect.isasyncgenfunction(f) for f in bodies):
        raise PolicyError(
            "A generator cannot be gated, since it acts after it has returned. Gate the function "
            "that it calls for each item."
        )
    return any(inspect.iscoroutinefunction(body) for body in bodies)

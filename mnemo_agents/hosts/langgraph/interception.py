"""Sees each LangChain tool that starts while a gated call is open, wherever the tool came from.

An interpreter, a dispatching tool or later middleware holds the user's own tool objects, not the
gate's copies. LangChain's callbacks can stop such a tool, but cannot give it the admitted arguments
or a stored result. So `BaseTool.run` and `arun`, through which every tool starts, are wrapped once
for the process. Outside a gated call the wrappers do nothing.
"""

from collections.abc import Callable, Coroutine, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.tools import BaseTool
from langchain_core.tracers.context import register_configure_hook

from mnemo_agents.calls import ASYNC, BLOCKING, Scheduler, run_blocking
from mnemo_agents.policy.constraints import Constraints

# The tag of a tool's copy that a gate has admitted. Runs inside it do not inherit it.
ADMITTED = "mnemo:admitted"

# The options of `BaseTool.run` that are parts of a config too.
_CONFIG_OPTIONS = ("callbacks", "tags", "metadata", "run_name", "run_id")


@dataclass(frozen=True, slots=True)
class ToolStart:
    """A tool that is about to run, and has not been admitted."""

    tool: BaseTool
    # Its arguments by name, or its only one.
    given: str | dict[str, Any]
    # Set if whoever starts it wants a `ToolMessage`.
    call_id: str | None
    config: RunnableConfig


# Runs a tool through the gate, and gives what the tool's own `run` would.
GatedRun = Callable[[Scheduler], Coroutine[object, None, object]]
# Given a tool and the arguments of its `run`, takes that run over, or gives None to let it be.
Interceptor = Callable[[BaseTool, Any, Mapping[str, Any]], GatedRun | None]


def start_of(tool: BaseTool, given: Any, options: Mapping[str, Any]) -> ToolStart:
    """Read the arguments of `BaseTool.run`."""
    config: Any = ensure_config(options.get("config"))
    config.update({name: options[name] for name in _CONFIG_OPTIONS if options.get(name)})
    return ToolStart(tool, given, options.get("tool_call_id"), config)


@cache
def install(interceptor: Interceptor) -> None:
    """Wrap `BaseTool.run` and `arun`, so that `interceptor` is offered each unadmitted run."""
    plain_run, plain_arun = BaseTool.run, BaseTool.arun

    def taken_over(tool: BaseTool, given: Any, options: Mapping[str, Any]) -> GatedRun | None:
        return None if ADMITTED in (tool.tags or ()) else interceptor(tool, given, options)

    @wraps(plain_run)
    def run(self: BaseTool, tool_input: Any, *more: Any, **options: Any) -> Any:
        if gated_run := taken_over(self, tool_input, options):
            return run_blocking(gated_run(BLOCKING))
        return plain_run(self, tool_input, *more, **options)

    @wraps(plain_arun)
    async def arun(self: BaseTool, tool_input: Any, *more: Any, **options: Any) -> Any:
        if gated_run := taken_over(self, tool_input, options):
            return await gated_run(ASYNC)
        return await plain_arun(self, tool_input, *more, **options)

    BaseTool.run, BaseTool.arun = run, arun  # type: ignore[method-assign]


class ModelWatch(BaseCallbackHandler):
    """Notes whether a model runs inside a tool, whose result may then be that model's own text."""

    run_inline = ignore_chain = ignore_retriever = ignore_agent = True

    def __init__(self) -> None:
        self.saw_a_model = False

    def on_llm_start(self, *_: Any, **__: Any) -> None:
        self.saw_a_model = True

    on_chat_model_start = on_llm_start


_model_watch = ContextVar[ModelWatch | None]("mnemo_model_watch", default=None)
register_configure_hook(_model_watch, inheritable=True)


@contextmanager
def watching_for_models(constraints: Constraints) -> Iterator[ModelWatch]:
    """Watch in here. It slows every callback, so it is done only if there are rules on calls."""
    watch = ModelWatch()
    if not constraints.call_rules:
        yield watch
        return
    outer = _model_watch.get()
    token = _model_watch.set(watch)
    try:
        yield watch
    finally:
        _model_watch.reset(token)
        if outer and watch.saw_a_model:
            outer.saw_a_model = True

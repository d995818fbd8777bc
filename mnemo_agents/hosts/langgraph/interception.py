"""Sees each LangChain tool that starts while a gated call is open, wherever the tool came from.

An interpreter, a dispatching tool or later middleware holds the user's own tool objects, not the
gate's copies. LangChain's callbacks can stop such a tool, but cannot give it the admitted arguments
or a stored result. So `BaseTool.run` and `arun`, through which every tool starts, are wrapped once
for the process. Outside a gated call the wrappers do nothing.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, Protocol

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.runnables import RunnableConfig, ensure_config
from langchain_core.tools import BaseTool
from langchain_core.tracers.context import register_configure_hook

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


class Interceptor(Protocol):
    """Takes over the tools that start inside it."""

    def claims(self, start: ToolStart) -> bool:
        """Whether the gate must judge this start. It may raise to stop the tool."""

    def run(self, start: ToolStart) -> Any: ...

    async def arun(self, start: ToolStart) -> Any: ...


_interceptor = ContextVar[Interceptor | None]("mnemo_interceptor", default=None)


def current() -> Interceptor | None:
    return _interceptor.get()


@contextmanager
def intercepting(interceptor: Interceptor) -> Iterator[None]:
    """Offer each tool that starts in here to `interceptor`. The innermost one decides."""
    token = _interceptor.set(interceptor)
    try:
        yield
    finally:
        _interceptor.reset(token)


def start_of(tool: BaseTool, given: Any, options: Mapping[str, Any]) -> ToolStart:
    """Read the arguments of `BaseTool.run`."""
    config: Any = ensure_config(options.get("config"))
    config.update({name: options[name] for name in _CONFIG_OPTIONS if options.get(name)})
    return ToolStart(tool, given, options.get("tool_call_id"), config)


@cache
def install() -> None:
    """Wrap `BaseTool.run` and `arun`."""
    plain_run, plain_arun = BaseTool.run, BaseTool.arun

    @wraps(plain_run)
    def run(self: BaseTool, tool_input: Any, *more: Any, **options: Any) -> Any:
        if claim := _claim(self, tool_input, options):
            interceptor, start = claim
            return interceptor.run(start)
        return plain_run(self, tool_input, *more, **options)

    @wraps(plain_arun)
    async def arun(self: BaseTool, tool_input: Any, *more: Any, **options: Any) -> Any:
        if claim := _claim(self, tool_input, options):
            interceptor, start = claim
            return await interceptor.arun(start)
        return await plain_arun(self, tool_input, *more, **options)

    BaseTool.run, BaseTool.arun = run, arun  # type: ignore[method-assign]


def _claim(
    tool: BaseTool, given: Any, options: Mapping[str, Any]
) -> tuple[Interceptor, ToolStart] | None:
    interceptor = _interceptor.get()
    if interceptor is None or ADMITTED in (tool.tags or ()):
        return None
    start = start_of(tool, given, options)
    return (interceptor, start) if interceptor.claims(start) else None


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
def watching_for_models() -> Iterator[ModelWatch]:
    outer, token = _model_watch.get(), _model_watch.set(watch := ModelWatch())
    try:
        yield watch
    finally:
        _model_watch.reset(token)
        if outer and watch.saw_a_model:
            outer.saw_a_model = True

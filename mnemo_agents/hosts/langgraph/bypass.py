"""Stops a tool that is about to run without admission, as a subagent with no gate would run it.

LangChain tells callback handlers of each tool before it starts, and lets them raise.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.tracers.context import register_configure_hook

from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.text import logger

# The tag of a tool's run that a gate has admitted. Runs inside it do not inherit it.
ADMITTED = "mnemo:admitted"

SWITCHED = (
    "Middleware after GateMiddleware switched a call to the tool {tool!r}, which would have run "
    "without admission. Put GateMiddleware last in the list."
)
NESTED = (
    "{tool!r} was called inside {outer!r}, where no gate stands, and would have run without "
    "admission. Give each subagent its own GateMiddleware(gate). For deepagents' default one, pass "
    "subagents=[{{**GENERAL_PURPOSE_SUBAGENT, 'middleware': [GateMiddleware(gate)]}}], with that "
    "name from deepagents.middleware.subagents."
)

# Given a tool's name and whether a model called it, says why it may not start.
Objection = Callable[[str, bool], str | None]


class _Watch(BaseCallbackHandler):
    raise_error = run_inline = True
    ignore_chain = ignore_retriever = True

    def __init__(self, objection: Objection, shadow: bool) -> None:
        self._objection, self._shadow = objection, shadow
        self.error: MnemoError | None = None
        self.saw_a_model = False

    def on_llm_start(self, *_: Any, **__: Any) -> None:
        self.saw_a_model = True

    on_chat_model_start = on_llm_start

    def on_tool_start(self, serialized: dict[str, Any], input_str: str, **details: Any) -> None:
        # The innermost watch decides.
        if ADMITTED in (details.get("tags") or ()) or _watch.get() not in (self, None):
            return
        if problem := self._objection(serialized["name"], details.get("tool_call_id") is not None):
            logger.error("%s", problem)
            if not self._shadow:
                self.error = MnemoError(problem)
                raise self.error


_watch = ContextVar[_Watch | None]("mnemo_watch", default=None)
register_configure_hook(_watch, inheritable=True)


def saw_a_model() -> bool:
    """Whether one has run inside the present call."""
    return bool((watch := _watch.get()) and watch.saw_a_model)


@contextmanager
def forbidding(objection: Objection, *, shadow: bool) -> Iterator[None]:
    """The error is raised again at the end, in case something in between has swallowed it."""
    token = _watch.set(watch := _Watch(objection, shadow))
    try:
        yield
    finally:
        _watch.reset(token)
        if watch.error:
            raise watch.error

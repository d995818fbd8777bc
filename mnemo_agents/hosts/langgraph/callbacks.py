"""Shows verdicts to LangChain's callback handlers, and so in LangSmith and Langfuse.

Each verdict is a small chain run, since neither of those handlers records a custom event. It is no
tool run, which front ends would show to a customer as a call that was made. A rejection ends as
any run does, and not by an error, since it is the gate at work.
"""

import asyncio
from concurrent import futures
from inspect import iscoroutinefunction

from langchain_core.callbacks import BaseCallbackManager
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import (
    get_async_callback_manager_for_config,
    get_callback_manager_for_config,
)

from mnemo_agents.concurrency import callers_loop, running_loop
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Verdict

_TAG = "mnemo.verdict"
# Of a verdict, these are a run's inputs and its outputs. What its checks saw is left out, since it
# may be another customer's.
_INPUTS = ("kind", "tool", "proposal", "tenant", "thread", "caller")
_OUTPUTS = ("id", "outcome", "if_enforced", "reasons", "policy")
# A claimed write waits for async handlers, whose loop may in turn be blocked on that write.
_HANDLER_SECONDS = 2.0


class VerdictTracer:
    """Traces verdicts under the run that a config belongs to.

    Make it where the caller's code runs, so that it finds the loop that async handlers belong to.
    """

    def __init__(self, config: RunnableConfig) -> None:
        self._config = config
        self._loop = callers_loop()

    def trace(self, verdict: Verdict, call_id: str | None = None) -> None:
        """Show a committed verdict to the handlers, if there are any. It may block."""
        callbacks = self._config.get("callbacks")
        if isinstance(callbacks, BaseCallbackManager) and not _is_heard(callbacks):
            return
        try:
            self._trace(verdict, call_id)
        except Exception as error:
            # The write is claimed by now. Even a handler with `raise_error` must not strand it.
            logger.warning("Verdict %s was not traced: %s.", verdict.id, type(error).__name__)

    def _trace(self, verdict: Verdict, call_id: str | None) -> None:
        manager = get_callback_manager_for_config(self._config)
        # A plain function's arguments do not leave the process for an environment variable alone.
        is_wanted = manager.parent_run_id is not None or self._config.get("callbacks")
        if not (is_wanted and _is_heard(manager)):
            return
        loop = self._loop
        is_async = any(
            iscoroutinefunction(handler.on_chain_start) or iscoroutinefunction(handler.on_chain_end)
            for handler in manager.handlers
        )
        if is_async and loop and loop.is_running() and loop is not running_loop():
            traced = asyncio.run_coroutine_threadsafe(self._atrace(verdict, call_id), loop)
            if futures.wait([traced], _HANDLER_SECONDS).done:
                traced.result()
            return
        self._prepare(manager, verdict)
        inputs, outputs = _described(verdict, call_id)
        manager.on_chain_start(None, inputs, name=_name_of(verdict)).on_chain_end(outputs)

    async def _atrace(self, verdict: Verdict, call_id: str | None) -> None:
        manager = get_async_callback_manager_for_config(self._config)
        self._prepare(manager, verdict)
        inputs, outputs = _described(verdict, call_id)
        run = await manager.on_chain_start(None, inputs, name=_name_of(verdict))
        await run.on_chain_end(outputs)

    def _prepare(self, manager: BaseCallbackManager, verdict: Verdict) -> None:
        callbacks = self._config.get("callbacks")
        if isinstance(callbacks, BaseCallbackManager) and callbacks.parent_run_id:
            # LangChain would choose LangSmith's run of the middleware, which no other handler has.
            manager.parent_run_id = callbacks.parent_run_id
        _label(manager, verdict)


def _is_heard(manager: BaseCallbackManager) -> bool:
    return any(not handler.ignore_chain for handler in manager.handlers)


def _name_of(verdict: Verdict) -> str:
    return f"mnemo.{verdict.outcome}"


def _label(manager: BaseCallbackManager, verdict: Verdict) -> None:
    """Give the run the tag and the metadata that a search of traces can filter by."""
    manager.add_tags([_TAG], inherit=False)
    labels = {
        "mnemo_verdict": verdict.id,
        "mnemo_outcome": verdict.outcome,
        "mnemo_if_enforced": verdict.if_enforced,
        "mnemo_tool": verdict.tool or "",
        "mnemo_reasons": sorted(verdict.codes),
        "mnemo_rules": sorted({reason.rule for reason in verdict.reasons}),
    }
    manager.add_metadata(labels, inherit=False)


def _described(
    verdict: Verdict, call_id: str | None
) -> tuple[dict[str, object], dict[str, object]]:
    """A run's inputs and outputs. They come from the stored verdict, which has no secrets."""
    written = verdict.to_dict()
    inputs = {name: written[name] for name in _INPUTS}
    if call_id:
        inputs["tool_call_id"] = call_id
    outputs = {name: written[name] for name in _OUTPUTS}
    outputs["records"] = [record.id for record in verdict.records]
    return inputs, outputs

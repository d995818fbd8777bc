"""Stops a tool that other middleware has put in the place of the gated one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from langchain_core.callbacks import BaseCallbackHandler, BaseCallbackManager
from langchain_core.runnables import RunnableConfig

from mnemo_agents.model.errors import MnemoError


class _Tripwire(BaseCallbackHandler):
    raise_error = True
    run_inline = True

    def on_tool_start(self, serialized: dict[str, Any], input_str: str, **details: Any) -> None:
        if details.get("tool_call_id") is not None:
            raise MnemoError(
                f"Middleware after GateMiddleware switched a call to the tool "
                f"{serialized.get('name')!r}, which would have run without admission. Put "
                "GateMiddleware last in the list."
            )


@contextmanager
def tripwire(config: RunnableConfig) -> Iterator[None]:
    """While this lasts, no tool can answer a call under `config`. The gated one has a copy."""
    callbacks = config.get("callbacks")
    if isinstance(callbacks, BaseCallbackManager):
        config["callbacks"] = manager = callbacks.copy()
        manager.add_handler(_Tripwire(), inherit=False)
    else:
        config["callbacks"] = [*(callbacks or ()), _Tripwire()]
    try:
        yield
    finally:
        config["callbacks"] = callbacks

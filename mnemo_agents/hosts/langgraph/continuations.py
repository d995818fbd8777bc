"""Runs a continuation, whether it is a function, a chat model or a graph."""

from collections.abc import Callable, Mapping
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import HumanMessage
from langchain_core.runnables import Runnable, RunnableConfig
from langgraph.errors import GraphBubbleUp

from mnemo_agents.effects.waiting import Cancelled
from mnemo_agents.hosts.langgraph.loops import awaited, is_async, wait_for
from mnemo_agents.hosts.langgraph.planners import Planned, ask_model
from mnemo_agents.model.contract import Contract
from mnemo_agents.model.errors import PolicyError, StoreError
from mnemo_agents.model.text import logger
from mnemo_agents.policy import checking
from mnemo_agents.policy.constraints import Constraints
from mnemo_agents.recovery.brief import CONFIG_KEY, Brief

Continuation = Callable[[Brief], Any] | Runnable[Any, Any]


class Continuations:
    """A key is `name@version`, or a bare name for the latest version that the policy declares."""

    def __init__(self, given: Mapping[str, Continuation], constraints: Constraints) -> None:
        latest = {c.name: c.reference for found in constraints.opened_by.values() for c in found}
        self._by_reference: dict[str, Continuation] = {}
        for name, continuation in given.items():
            problem = f"The policy has no contract {name!r} for this continuation."
            checking.one_of(name, [*latest, *constraints.clauses], problem)
            if not isinstance(continuation, Runnable) and not callable(continuation):
                raise PolicyError(
                    f"The continuation of {name!r} must be a function, model or graph."
                )
            self._by_reference[latest.get(name, name)] = continuation

    def has(self, contract: Contract) -> bool:
        return contract.clause in self._by_reference

    def run(self, brief: Brief, constraints: Constraints, config: RunnableConfig) -> Planned:
        """Its failure is a round that failed, and not the end of the loop."""
        try:
            return _run(self._by_reference[brief.contract.clause], brief, constraints, config)
        except (GraphBubbleUp, StoreError, Cancelled):
            raise
        except Exception as error:
            logger.warning("The continuation of %s raised.", brief.contract.name, exc_info=True)
            # A provider's message may quote its key, so only the kind of error is stored.
            return Planned(None, f"The continuation raised {type(error).__name__}.")


def _run(
    continuation: Continuation, brief: Brief, constraints: Constraints, config: RunnableConfig
) -> Planned:
    if isinstance(continuation, BaseChatModel):
        return ask_model(continuation, [HumanMessage(str(brief))], constraints, config)
    if not isinstance(continuation, Runnable):
        return Planned(awaited(continuation(brief)))

    settings = {
        **config.get("configurable", {}),
        "tenant": brief.contract.tenant,
        CONFIG_KEY: brief,
    }
    start: Any = (
        {"messages": [HumanMessage(str(brief), name="mnemo")]},
        {**config, "configurable": settings},
    )
    state = wait_for(continuation.ainvoke(*start)) if is_async() else continuation.invoke(*start)
    if isinstance(state, Mapping) and "steps" not in state:
        return Planned(state.get("remedy") or state.get("structured_response"))
    return Planned(state)

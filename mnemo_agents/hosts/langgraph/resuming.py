"""Resumes the threads whose escalation a person has decided, or that has expired."""

from collections.abc import Callable
from functools import partial
from typing import Any

from langchain_core.runnables import RunnableConfig
from langgraph.pregel import Pregel
from langgraph.pregel.remote import RemoteGraph
from langgraph.types import StateSnapshot

from mnemo_agents.calls import ASYNC, BLOCKING, Gate, Scheduler, run_blocking
from mnemo_agents.calls.pauses import Claim, Pause, Pauses
from mnemo_agents.hosts.langgraph.interrupts import is_question_about
from mnemo_agents.hosts.langgraph.positions import ON_SERVER, saver_name
from mnemo_agents.model.approval import Approval
from mnemo_agents.model.errors import PolicyError
from mnemo_agents.model.text import logger

Graph = Pregel[Any, Any, Any, Any] | RemoteGraph
ContextOf = Callable[[Approval], object]

# So many of the threads that still wait are checked in one go, to see whether they still exist.
_MAX_CHECKED = 50
# What LangGraph and its server put in a checkpoint's metadata, beside the user's own settings.
_NOT_SETTINGS = ("source", "step", "parents", "writes", "created_by", "host", "user-agent")
_NOT_SETTINGS_PREFIXES = (
    *("_", "x-", "ls_", "lc_", "langgraph_", "langsmith", "checkpoint_"),
    *("run_", "thread_", "graph_", "assistant_"),
)


def resume_decided(gate: Gate, graph: Graph, *, context: ContextOf | None = None) -> list[str]:
    """Resume each thread whose escalation has been decided from outside, or has expired.

    Of any number of processes that call this, one resumes each thread. A run that fails is logged,
    and a later call tries it again. An escalation whose thread is gone stops waiting.

    Args:
        gate: A gate with the policy and the store of the graph's own.
        graph: The compiled graph, with its checkpointer, or a `RemoteGraph` for LangGraph Server.
            A thread goes on as it began, with `invoke` or with `ainvoke`.
        context: Gives the runtime context of a resumed run, which LangGraph does not store.

    Returns:
        The ids of the threads that it has resumed, each until its run ended or paused again.

    Raises:
        PolicyError: If `graph` is not compiled, or has no checkpointer.
    """
    resumer = Resumer(gate, graph, context, BLOCKING)
    return run_blocking(resumer.resume_and_check())


async def aresume_decided(
    gate: Gate, graph: Graph, *, context: ContextOf | None = None
) -> list[str]:
    """Do as `resume_decided` does, on the running loop, as an async checkpointer needs.

    Args:
        gate: A gate with the policy and the store of the graph's own.
        graph: The compiled graph, with its checkpointer, or a `RemoteGraph` for LangGraph Server.
        context: Gives the runtime context of a resumed run, which LangGraph does not store.

    Returns:
        The ids of the threads that it has resumed, each until its run ended or paused again.

    Raises:
        PolicyError: If `graph` is not compiled, or has no checkpointer.
    """
    return await Resumer(gate, graph, context, ASYNC).resume_and_check()


class Resumer:
    """Looks after the paused threads of one graph."""

    def __init__(
        self,
        gate: Gate,
        graph: Graph,
        context: ContextOf | None,
        scheduler: Scheduler,
        tenant: str | None = None,
    ) -> None:
        self._graph = graph
        self._context = context
        self._scheduler = scheduler
        self._pauses = Pauses(gate, _saver_of(graph), tenant)
        self._of_other_graphs: set[str] = set()

    async def resume_and_check(self) -> list[str]:
        """Do all that there is to do, and give the ids of the threads that were resumed."""
        resumed = await self.resume_due()
        await self.withdraw_gone()
        return resumed

    async def resume_due(self, should_stop: Callable[[], bool] = lambda: False) -> list[str]:
        """Resume the threads that are due, one after another, and give their ids."""
        resumed = []
        due = await self._scheduler.store(self._pauses.due_threads)
        self._of_other_graphs.intersection_update(due)
        for thread in due:
            if should_stop():
                break
            if thread in self._of_other_graphs:
                continue
            claim = await self._scheduler.store(partial(self._pauses.claim, thread))
            if claim is not None:
                with claim.lease():
                    if await self._attend(claim):
                        resumed.append(thread)
        return resumed

    async def withdraw_gone(self) -> None:
        """Stop asking about the escalations whose thread has been deleted."""
        for pause in await self._scheduler.store(partial(self._pauses.some_waiting, _MAX_CHECKED)):
            try:
                state = await self._state_of(pause)
            except Exception as error:
                logger.warning("Thread %r cannot be read: %s", pause.thread, _named(error))
                return
            if state is None:
                logger.warning(
                    "Thread %r is gone, so %s waits no more.", pause.thread, pause.verdict_id
                )
                await self._scheduler.store(partial(self._pauses.withdraw, pause))

    async def _attend(self, claim: Claim) -> bool:
        """Resume a claimed thread if it is paused for the gate, and say whether it was."""
        store, thread = self._scheduler.store, claim.pause.thread
        try:
            state = await self._state_of(claim.pause)
        except Exception as error:
            logger.error("Thread %r cannot be read: %s", thread, _named(error))
            await store(claim.wait_for_saver)
            return False

        if state is None:
            await store(claim.miss)
        elif not self._is_own(state):
            self._of_other_graphs.add(thread)
            await store(claim.pass_over)
        elif not _is_to_go_on(state, claim):
            await store(claim.finish if claim.was_begun else claim.look_later)
        else:
            claim.was_begun = True
            try:
                await self._run(state, claim)
            except Exception as error:
                logger.error("The resumed run of thread %r failed: %s", thread, _named(error))
                await store(claim.look_later)
            else:
                await store(claim.finish)
                return True
        return False

    async def _state_of(self, pause: Pause) -> StateSnapshot | None:
        """The thread's latest state. None if there is no such thread."""
        config: RunnableConfig = {"configurable": {"thread_id": pause.thread}}
        graph = self._graph
        read = graph.aget_state if self._is_async(pause) else graph.get_state
        try:
            state: StateSnapshot = await self._scheduler.call(partial(read, config))
        except Exception as error:
            if isinstance(graph, RemoteGraph) and _is_unknown_thread(error):
                return None
            raise
        # A thread that has no checkpoint reads as an empty one.
        return state if state.created_at or isinstance(graph, RemoteGraph) else None

    def _is_own(self, state: StateSnapshot) -> bool:
        """Whether the thread's last run was of this graph. A server's graphs share threads."""
        if not isinstance(self._graph, RemoteGraph):
            return True
        metadata: dict[str, Any] = dict(state.metadata or {})
        names = {metadata.get("graph_id"), metadata.get("assistant_id")} - {None}
        return not names or self._graph.assistant_id in names

    async def _run(self, state: StateSnapshot, claim: Claim) -> None:
        graph = self._graph
        config: RunnableConfig = {
            "configurable": {**_settings_in(state), "thread_id": claim.pause.thread}
        }
        options: dict[str, Any] = {}
        if self._context is not None:
            options["context"] = self._context(Approval.of(claim.verdicts[0]))
        elif getattr(graph, "context_schema", None):
            logger.warning(
                "Thread %s is resumed with no runtime context, though its graph has a "
                "context_schema. Give context= to resume_decided, or to the worker's Application.",
                claim.pause.thread,
            )
        if isinstance(graph, RemoteGraph):
            # If the customer has just written, that run tells the model. This one must not follow.
            options |= {"multitask_strategy": "reject", "on_disconnect": "continue"}
        invoke = graph.ainvoke if self._is_async(claim.pause) else graph.invoke
        await self._scheduler.call(partial(invoke, None, config, **options))

    def _is_async(self, pause: Pause) -> bool:
        """Whether to use the graph's async methods."""
        is_caller_async = self._scheduler is ASYNC
        if isinstance(self._graph, RemoteGraph):
            has_both = self._graph.client is not None and self._graph.sync_client is not None
            return is_caller_async if has_both else self._graph.sync_client is None
        return is_caller_async if pause.is_async is None else pause.is_async


def _saver_of(graph: object) -> str:
    if isinstance(graph, RemoteGraph):
        return ON_SERVER
    if not isinstance(graph, Pregel):
        raise PolicyError(
            f"A {type(graph).__name__} cannot be resumed. Pass a compiled graph or a RemoteGraph."
        )
    if (saver := saver_name(graph.checkpointer)) is None:
        raise PolicyError(
            "This graph has no checkpointer, so it has no thread to resume. Compile it with the "
            "one that your agent uses, or pass a RemoteGraph if it runs on LangGraph Server."
        )
    return saver


def _is_to_go_on(state: StateSnapshot, claim: Claim) -> bool:
    """Whether the thread stands at the gate's question, or in a run that was cut off after it.

    Any other pause is someone else's, and to go on would pass their breakpoint.
    """
    for pending in state.interrupts:
        if any(is_question_about(verdict, pending.value) for verdict in claim.verdicts):
            return True
    return claim.was_begun and bool(state.next) and not state.interrupts


def _settings_in(state: StateSnapshot) -> dict[str, Any]:
    """The plain values of the config that the thread last ran with, which its checkpoint has."""
    return {
        name: value
        for name, value in (state.metadata or {}).items()
        if isinstance(value, str | int | float)
        and name not in _NOT_SETTINGS
        and not name.startswith(_NOT_SETTINGS_PREFIXES)
    }


def _is_unknown_thread(error: Exception) -> bool:
    """Whether the server has said that it has no such thread. A wrong address gives 404 too."""
    response = getattr(error, "response", None)
    if response is None or response.status_code != 404:
        return False
    return "thread" in response.text.lower() and "not found" in response.text.lower()


def _named(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"

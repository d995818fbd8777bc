"""Every use of LangGraph's private interfaces, so that an upgrade has one file to check."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from itertools import count
from typing import Any

from langchain_core.messages import BaseMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import set_config_context
from langchain_core.tools import BaseTool
from langgraph._internal._constants import (
    CONFIG_KEY_CHECKPOINT_MAP,
    CONFIG_KEY_CHECKPOINTER,
    CONFIG_KEY_READ,
    CONFIG_KEY_RUNTIME,
    CONFIG_KEY_SCRATCHPAD,
    CONFIG_KEY_SEND,
    CONFIG_KEY_TASK_ID,
    NULL_TASK_ID,
    RESUME,
)
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.errors import GraphInterrupt
from langgraph.prebuilt.tool_node import _get_all_injected_args
from langgraph.types import Interrupt, _interrupt_id, interrupt

Writes = Sequence[tuple[str, Any]]


def injected_arguments(tool: BaseTool) -> frozenset[str]:
    """The arguments that the graph supplies, and the model cannot."""
    found = _get_all_injected_args(tool)
    names = {*found.all_injected_keys, *found.state, found.store, found.runtime}
    return frozenset(name for name in names if name)


def task_id(config: RunnableConfig) -> str:
    return str(_settings(config).get(CONFIG_KEY_TASK_ID, ""))


def runtime_of(config: RunnableConfig) -> Any:
    return _settings(config).get(CONFIG_KEY_RUNTIME)


def stream(config: RunnableConfig, event: Callable[[], object]) -> None:
    """Write to the custom stream. The event is not made if nobody listens."""
    write = getattr(runtime_of(config), "stream_writer", None)
    code = getattr(write, "__code__", None)
    # LangGraph's writer for a run with no custom stream is a function that refers to nothing.
    if write is not None and (code is None or code.co_names or code.co_freevars):
        write(event())


def has_checkpointer(config: RunnableConfig) -> bool:
    return bool(_settings(config).get(CONFIG_KEY_CHECKPOINTER))


def has_answers(config: RunnableConfig) -> bool:
    """Whether this task is being resumed with any answer to an interrupt."""
    pad = _settings(config).get(CONFIG_KEY_SCRATCHPAD)
    return pad is not None and (bool(pad.resume) or pad.get_null_resume(False) is not None)


def ask(config: RunnableConfig, question: object) -> Any:
    """`interrupt`, for the call whose config this is."""
    with set_config_context(config) as context:
        return context.run(interrupt, question)


def forget_spent_answer(config: RunnableConfig) -> None:
    """Call before interrupting, so that only an answer given from now on can reach the question.

    LangGraph keeps an answer that names no interrupt in its checkpoint even once it is used, and
    gives it again when the run is merely continued (langgraph#8837).
    """
    settings = _settings(config)
    saver = settings.get(CONFIG_KEY_CHECKPOINTER)
    checkpoint = settings.get(CONFIG_KEY_CHECKPOINT_MAP, {}).get("")
    if not (isinstance(saver, BaseCheckpointSaver) and checkpoint):
        return
    place = {"thread_id": settings["thread_id"], "checkpoint_ns": "", "checkpoint_id": checkpoint}
    root: RunnableConfig = {"configurable": place}
    with suppress(NotImplementedError):  # a checkpointer with async methods only
        found = saver.get_tuple(root)
        writes = (found and found.pending_writes) or ()
        if any(write[:2] == (NULL_TASK_ID, RESUME) and write[2] is not None for write in writes):
            saver.put_writes(root, [(RESUME, None)], NULL_TASK_ID)


def replaces_by_id(config: RunnableConfig, key: str, message: BaseMessage) -> bool:
    """Whether writing a message that the state has already would replace it, and not repeat it."""
    read = _settings(config).get(CONFIG_KEY_READ)
    channels = read.args[1] if read else {}
    channel = channels.get(key) or channels.get("__root__")
    if channel is None or not channel.is_available() or not message.id:
        return False
    trial, length = channel.from_checkpoint(copy(channel.get())), len(channel.get())
    trial.update([[message]])
    return len(trial.get()) == length


def follow_no_edge(config: RunnableConfig) -> bool:
    """Let the running node update the state and wake no other. False if that cannot be done."""
    settings = _settings(config)
    send: Callable[[Writes], None] | None = settings.get(CONFIG_KEY_SEND)
    if send is None:
        return False

    def without_edges(writes: Writes) -> None:
        send([write for write in writes if not write[0].startswith(("branch:", "__pregel_tasks"))])

    settings[CONFIG_KEY_SEND] = without_edges
    return True


class SharedTask:
    """Lets the calls of one task each interrupt as if they were alone in it.

    LangGraph matches answers to interrupts by their order, which parallel calls do not keep.
    Here each call gets a scratchpad with only the answers that `askers` says are its own.
    """

    def __init__(self, config: RunnableConfig) -> None:
        self._settings = _settings(config)
        self._pad = self._settings[CONFIG_KEY_SCRATCHPAD]
        self._own: dict[str, list[Any]] = {}
        self._answered = len(self._pad.resume)
        # The number of a task's interrupt -> the call that raised it.
        self.askers: dict[int, str] = {}

    @staticmethod
    def is_possible(config: RunnableConfig) -> bool:
        return CONFIG_KEY_SCRATCHPAD in _settings(config)

    @property
    def next_number(self) -> int:
        return len(self._pad.resume)

    def separate(self, config: RunnableConfig, asker: str) -> None:
        """Give the call whose config this is a scratchpad of its own."""
        pad, send = self._pad, self._settings[CONFIG_KEY_SEND]
        earlier = enumerate(pad.resume[: self._answered])
        own = self._own[asker] = [answer for n, answer in earlier if self.askers.get(n) == asker]
        known = len(own)

        def new_answer(consume: bool = False) -> Any:
            mine = self.askers.get(self._answered) == asker
            return pad.get_null_resume(consume) if mine else None

        def keep_answers(writes: Writes) -> None:
            nonlocal known
            pad.resume.extend(own[known:])
            known = len(own)
            send([(RESUME, pad.resume) if write[0] == RESUME else write for write in writes])

        private = replace(
            pad, resume=own, get_null_resume=new_answer, interrupt_counter=count().__next__
        )
        changes = {CONFIG_KEY_SCRATCHPAD: private, CONFIG_KEY_SEND: keep_answers}
        config["configurable"] = {**_settings(config), **changes}

    def as_the_tasks(self, raised: GraphInterrupt, asker: str) -> GraphInterrupt:
        """A call's interrupt, under the id by which the task will get its answer."""
        if self._pad.resume:
            self._settings[CONFIG_KEY_SEND]([(RESUME, self._pad.resume)])
        space = self._settings["checkpoint_ns"]
        ids = {_interrupt_id(space, len(self._own[asker])): _interrupt_id(space, self.next_number)}
        return GraphInterrupt(
            [
                Interrupt(i.value, ids.get(i.id, i.id), response_schema=i.response_schema)
                for i in raised.args[0]
            ]
        )


def _settings(config: RunnableConfig) -> dict[str, Any]:
    return config.get("configurable") or {}

"""Every private name of LangGraph and LangChain that the gate uses. `check` tries them out.

The differences between their releases are here too. The release's number chooses between two ways,
and never a failed import, so that a name which a later release drops is an error.
"""

import asyncio
import inspect
import re
import time
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from contextvars import Context
from copy import copy
from dataclasses import replace
from functools import cache, lru_cache
from importlib.metadata import version
from itertools import count
from typing import Any

from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.runnables import RunnableConfig
from langchain_core.tools import BaseTool, StructuredTool
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.errors import GraphInterrupt
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.types import Interrupt, Send, interrupt
from langsmith import tracing_context

from mnemo_agents.model.codec import digest
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.text import logger

Writes = Sequence[tuple[str, Any]]


def release_of(package: str) -> tuple[int, ...]:
    """The installed release of a package, such as `(1, 2, 7)`."""
    return tuple(int(number) for number in re.findall(r"\d+", version(package))[:3])


_LANGGRAPH = release_of("langgraph")


def _unsupported(error: Exception) -> MnemoError:
    names = ("langgraph", "langgraph-prebuilt", "langchain-core")
    return MnemoError(
        f"The gate cannot work with {', '.join(f'{name} {version(name)}' for name in names)}: "
        f"{error!r}. Install the versions that mnemo-agents requires, or upgrade mnemo-agents."
    )


try:
    from langchain_core.tools.base import _get_runnable_config_param
    from langgraph._internal._constants import (
        CONFIG_KEY_CHECKPOINT_MAP,
        CONFIG_KEY_CHECKPOINTER,
        CONFIG_KEY_DURABILITY,
        CONFIG_KEY_READ,
        CONFIG_KEY_RESUMING,
        CONFIG_KEY_SCRATCHPAD,
        CONFIG_KEY_SEND,
        NULL_TASK_ID,
        PUSH,
        RESUME,
        TASKS,
    )
    from langgraph.prebuilt.tool_node import ToolNode, _get_all_injected_args

    if _LANGGRAPH >= (1, 2, 15):
        from langgraph.errors import is_invalid_resume
    if _LANGGRAPH >= (1, 2, 20):
        from langgraph.types import _interrupt_id
    if _LANGGRAPH >= (1, 2, 23):
        from langgraph._internal._constants import CONFIG_KEY_READ_STATE
except ImportError as missing:
    raise _unsupported(missing) from None

# What `HumanInTheLoopMiddleware` writes once a batch is answered: the edited calls, by id. Before
# langchain 1.4.2, or if it is renamed, no such review is recognized, and the gate asks for itself.
REVIEWED_BATCH = "hitl_edited_tool_calls"

# What a checkpointer raises that has async methods only, or that is used on its own loop.
_NO_SYNC_METHODS = (NotImplementedError, asyncio.InvalidStateError)

# How long to wait for a checkpoint that is being saved in the background.
_SAVE_SECONDS = 2.0

# How the names of the channels begin through which one node wakes another.
_EDGES = ("branch:", "join:", TASKS)


@cache
def check() -> None:
    """Run a small graph and a small tool through this module, and raise if either misbehaves."""
    message = AIMessage("", id="m")
    works = {"edges": True, "sends": False, "interrupts": False, "tool bodies": False}

    def probe(state: MessagesState, config: RunnableConfig) -> None:
        SharedTask(config, 2).separate(copy(config), 0)
        works["tasks"] = bool(outermost_step(config) and run_marker(config)) and has_edges(config)
        works["checkpoints"] = input_settings(config).get("tenant") == "t"
        works["answers"] = not has_answers(config)
        works["state"] = bool(state_of(config)) and replaces_by_id(config, "messages", message)
        follow_no_edge(config)

    def sent(state: MessagesState, config: RunnableConfig) -> None:
        works["sends"] = is_sent(config) and bool(state_of(config))
        expected = next_interrupt(config, "?")
        try:
            interrupt("?")
        except GraphInterrupt as raised:
            works["interrupts"] = expected is not None and expected[1].args == raised.args

    def run() -> None:
        steps: Any = [("probe", probe), ("never", lambda _: works.update(edges=False))]
        builder: Any = StateGraph(MessagesState).add_sequence(steps).add_edge(START, "probe")
        builder.add_node("sent", sent).add_conditional_edges(START, lambda _: Send("sent", {}))
        graph, config = builder.compile(InMemorySaver()), {"thread_id": "t", "tenant": "t"}
        graph.invoke({"messages": [message]}, {"configurable": config}, durability="sync")
        tool = StructuredTool.from_function(lambda n: n, name="probe", description="A probe.")
        args, kwargs = parse_arguments(tool, {"n": True}, None)
        held = held_to(tool, args, kwargs, lambda n: works.update({"tool bodies": n}), print)
        stand_in(tool, **held).invoke({"n": False})
        works["tools"] = has_own_async(tool) and not injected_arguments(tool)

    try:
        Context().run(tracing_context(enabled=False)(run))
        if broken := [name for name, is_working in works.items() if not is_working]:
            raise RuntimeError(f"Its private interfaces for {', '.join(broken)} have changed")
    except Exception as error:
        raise _unsupported(error) from error


def injected_arguments(tool: BaseTool) -> frozenset[str]:
    """The arguments that the graph supplies, and the model cannot."""
    found = _get_all_injected_args(tool)
    names = {*found.all_injected_keys, *found.state, found.store, found.runtime}
    return frozenset(name for name in names if name)


def parse_arguments(tool: BaseTool, given: dict[str, Any], call_id: str | None) -> Any:
    """Validate a tool's arguments as its own run would, and give them as `(args, kwargs)`."""
    return tool._to_args_and_kwargs(given, call_id)


def body_of(tool: BaseTool) -> Any:
    """The method that holds the code of a tool that is a class."""
    return tool._run


def has_own_async(tool: BaseTool) -> bool:
    """Whether a tool that is a class has async code, and does not merely run on a thread."""
    return type(tool)._arun is not BaseTool._arun or type(tool).ainvoke is not BaseTool.ainvoke


def stand_in(tool: BaseTool, **attributes: Any) -> BaseTool:
    """A copy of the tool, of its own class, with these attributes replaced."""
    twin = copy(tool)
    twin.__dict__.update(attributes)
    return twin


def held_to(
    tool: BaseTool,
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
    returned: Callable[[Any], None],
    raised: Callable[[Any], None],
) -> dict[str, Any]:
    """Attributes for a stand-in that parses nothing again, and tells what its code gave."""

    def run(*given: Any, **named: Any) -> Any:
        try:
            returned(value := tool._run(*given, **named))
        except Exception as error:
            raised(error)
            raise
        return value

    async def arun(*given: Any, **named: Any) -> Any:
        try:
            returned(value := await tool._arun(*given, **named))
        except Exception as error:
            raised(error)
            raise
        return value

    for body, own in ((run, tool._run), (arun, tool._arun)):
        vars(body)["__signature__"], body.__annotations__ = _supplied(getattr(own, "__func__", own))
    return {"_run": run, "_arun": arun, "_to_args_and_kwargs": lambda *_: (args, dict(kwargs))}


@lru_cache(maxsize=1024)
def _supplied(body: Callable[..., Any]) -> tuple[inspect.Signature, dict[str, Any]]:
    """What LangChain passes to a tool's body of its own accord, worked out once."""
    hints = dict.fromkeys(filter(None, [_get_runnable_config_param(body)]), RunnableConfig)
    names = {*hints, *({"run_manager"} & inspect.signature(body).parameters.keys())}
    only = inspect.Parameter.KEYWORD_ONLY
    given = [inspect.Parameter(name, only, annotation=hints.get(name, Any)) for name in names]
    return inspect.Signature(given), hints


def is_fresh_run(config: RunnableConfig) -> bool:
    """Whether the run began with new input, so that its config is the one that it began with."""
    is_nested = len(settings(config).get(CONFIG_KEY_CHECKPOINT_MAP, ())) > 1
    return settings(config).get(CONFIG_KEY_RESUMING) is False and not is_nested


def settings(config: RunnableConfig) -> dict[str, Any]:
    """A config's `configurable`."""
    return config.get("configurable") or {}


def outermost_step(config: RunnableConfig) -> str | None:
    """A short name for the present step of the outermost graph, if there is a graph."""
    checkpoint = settings(config).get(CONFIG_KEY_CHECKPOINT_MAP, {}).get("")
    return digest(str(checkpoint))[:10] if checkpoint else None


def state_of(config: RunnableConfig) -> Any:
    """Read the state, as a `ToolNode` does for a call that came alone."""
    # Before langgraph 1.2.23, a task that a `Send` started has no reader of its own.
    if _LANGGRAPH >= (1, 2, 23) and (read_state := settings(config).get(CONFIG_KEY_READ_STATE)):
        return read_state()
    read = settings(config).get(CONFIG_KEY_READ)
    return read(list(read.args[1]), True) if read else ()


def send(config: RunnableConfig, writes: Writes) -> None:
    """Write to the graph's channels on behalf of the running task."""
    if writes and (write := settings(config).get(CONFIG_KEY_SEND)):
        write(writes)


def record_state_writes(config: RunnableConfig) -> list[tuple[str, Any]]:
    """Collect what a tool writes to the graph's state other than by its result, from now on."""
    recorded: list[tuple[str, Any]] = []

    def recording(writes: Writes) -> None:
        recorded.extend(write for write in writes if not write[0].startswith(("__", *_EDGES)))
        write(writes)

    write: Any = settings(config).get(CONFIG_KEY_SEND)
    if write:
        settings(config)[CONFIG_KEY_SEND] = recording
    return recorded


def checkpointer(config: RunnableConfig) -> object:
    return settings(config).get(CONFIG_KEY_CHECKPOINTER)


def has_checkpointer(config: RunnableConfig) -> bool:
    return bool(checkpointer(config))


def saves_at_exit(config: RunnableConfig) -> bool:
    """Whether the run writes no checkpoint until it pauses or ends."""
    return settings(config).get(CONFIG_KEY_DURABILITY) == "exit"


def has_answers(config: RunnableConfig) -> bool:
    """Whether this task is being resumed with any answer to an interrupt."""
    pad = settings(config).get(CONFIG_KEY_SCRATCHPAD)
    return pad is not None and (bool(pad.resume) or pad.get_null_resume(False) is not None)


def answers_of(config: RunnableConfig) -> list[Any]:
    """What this task's interrupts have been answered with."""
    return list(getattr(settings(config).get(CONFIG_KEY_SCRATCHPAD), "resume", ()))


def state_keys(config: RunnableConfig) -> Container[str]:
    """The keys of the running graph's state, even those that nothing has been written to."""
    read = settings(config).get(CONFIG_KEY_READ)
    return read.args[1] if read else ()


def tool_wrappers(node: ToolNode) -> list[Any]:
    """The functions that an agent's middleware has put round the node's calls."""
    return [getattr(node, name, None) for name in ("_wrap_tool_call", "_awrap_tool_call")]


def is_resumed(config: RunnableConfig) -> bool:
    """Whether this task may have run before: it is being resumed, replayed or retried."""
    return settings(config).get(CONFIG_KEY_RESUMING) is True or has_answers(config)


def run_marker(config: RunnableConfig) -> object | None:
    """An object that lives as long as one run of one task, with all its retries."""
    return getattr(settings(config).get(CONFIG_KEY_SCRATCHPAD), "get_null_resume", None)


def take_answer(config: RunnableConfig, number: int, *, is_latest: bool) -> object | None:
    """The answer to the task's interrupt of this number, as `interrupt` would give it.

    If it `is_latest` of those taken so far, the task's own next interrupt is numbered after it.
    """
    pad = settings(config)[CONFIG_KEY_SCRATCHPAD]
    if number == len(pad.resume) and (answer := pad.get_null_resume(True)) is not None:
        pad.resume.append(answer)
    if number >= len(pad.resume):
        return None
    while is_latest and pad.interrupt_counter() < number:
        pass
    send(config, [(RESUME, pad.resume)])
    found: object = pad.resume[number]
    return found


def next_interrupt(config: RunnableConfig, question: object) -> tuple[int, GraphInterrupt] | None:
    """The number of the task's next interrupt, and the exception that raises it."""
    if (pad := settings(config).get(CONFIG_KEY_SCRATCHPAD)) is None:
        return None
    if pad.resume:
        send(config, [(RESUME, pad.resume)])
    name = _id_of_interrupt(settings(config)["checkpoint_ns"], len(pad.resume))
    return len(pad.resume), GraphInterrupt((Interrupt(question, name),))


def _id_of_interrupt(namespace: str, number: int) -> str:
    """The id by which a resume addresses the interrupt of this number, in a task's namespace."""
    if _LANGGRAPH >= (1, 2, 20):
        return _interrupt_id(namespace, number)
    # Before langgraph 1.2.20, all the interrupts of a task have one id.
    return Interrupt.from_ns(None, namespace).id


def is_invalid_answer(error: BaseException) -> bool:
    """Whether `interrupt` raised this because an answer did not fit its `response_schema`."""
    # Before langgraph 1.2.15, nothing tells that error from any other of the tool's.
    return _LANGGRAPH >= (1, 2, 15) and is_invalid_resume(error)


def first_checkpoint(config: RunnableConfig) -> str:
    """The outermost checkpoint at which this step first stood, before any replay or update.

    Each of those makes a new checkpoint, and so gives the same step's tasks new ids.
    """
    own = str(settings(config).get(CONFIG_KEY_CHECKPOINT_MAP, {}).get(""))
    saver, root = _root(config)
    is_nested = "|" in settings(config).get("checkpoint_ns", "")
    if saver is None or not (is_nested or is_resumed(config)):
        return own
    with suppress(*_NO_SYNC_METHODS):
        found = saver.get_tuple(root)
        metadata = config.get("metadata", {})
        replayed = metadata.get("checkpoint_id")
        if found is None and replayed and is_nested:
            # A nested task does not know the outermost step, so it can only wait for the save.
            deadline = time.monotonic() + _SAVE_SECONDS
            while found is None and time.monotonic() < deadline:
                time.sleep(0.01)
                found = saver.get_tuple(root)
        elif found is None and replayed:
            # A replay's own checkpoint is saved in the background, and may not be there yet.
            found = saver.get_tuple({"configurable": settings(root) | {"checkpoint_id": replayed}})
            if found and found.metadata.get("step", 0) + 2 != metadata.get("langgraph_step"):
                return own
        while found and found.parent_config and found.metadata.get("source") in ("fork", "update"):
            found = saver.get_tuple(found.parent_config)
        return str(settings(found.config)["checkpoint_id"]) if found else own
    if is_resumed(config):
        _warn_of_unread_checkpoints(type(saver).__name__)
    return own


def first_step(config: RunnableConfig) -> int:
    """The step of a subgraph's task, less one for each replay or update that has moved it."""
    step: int = config.get("metadata", {}).get("langgraph_step", 0)
    saver, root = _root(config)
    space = settings(config)["checkpoint_ns"].rpartition("|")[0]
    checkpoint = settings(config).get(CONFIG_KEY_CHECKPOINT_MAP, {}).get(space)
    if saver is None or checkpoint is None:
        return step
    with suppress(*_NO_SYNC_METHODS):
        place = settings(root) | {"checkpoint_ns": space, "checkpoint_id": checkpoint}
        found = saver.get_tuple({"configurable": place})
        while found and found.parent_config and found.metadata.get("source") in ("fork", "update"):
            found = saver.get_tuple(found.parent_config)
            step -= 1
    return step


@cache
def _warn_of_unread_checkpoints(saver: str) -> None:
    logger.warning(
        "A gated call cannot read the checkpoints of %s, so after a replay or update_state it is "
        "taken for a new call, and will RUN AGAIN. In an async node, await an async function or "
        "use asyncio.to_thread, and use a checkpointer that has sync methods too.",
        saver,
    )


def forget_spent_answer(config: RunnableConfig) -> None:
    """Clear a used answer before interrupting, so that it cannot reach the new question.

    LangGraph keeps an answer that names no interrupt in its checkpoint even once it is used, and
    gives it again when the run is merely continued (langgraph#8837).
    """
    saver, root = _root(config)
    if saver is None:
        return
    with suppress(*_NO_SYNC_METHODS):
        found = saver.get_tuple(root)
        writes = (found and found.pending_writes) or ()
        if any(write[:2] == (NULL_TASK_ID, RESUME) and write[2] is not None for write in writes):
            saver.put_writes(root, [(RESUME, None)], NULL_TASK_ID)


def input_settings(config: RunnableConfig) -> Mapping[str, Any]:
    """The plain values in the config with which the thread last took new input."""
    saver, root = _root(config)
    thread = {name: value for name, value in settings(root).items() if name != "checkpoint_id"}
    with suppress(*_NO_SYNC_METHODS):
        found = (
            saver.list({"configurable": thread}, filter={"source": "input"}, limit=1)
            if saver
            else ()
        )
        return next((dict(checkpoint.metadata) for checkpoint in list(found)), {})
    return {}


def _root(config: RunnableConfig) -> tuple[BaseCheckpointSaver[Any] | None, RunnableConfig]:
    """The checkpointer, and the config that names the outermost graph's present checkpoint."""
    saver = settings(config).get(CONFIG_KEY_CHECKPOINTER)
    checkpoint = settings(config).get(CONFIG_KEY_CHECKPOINT_MAP, {}).get("")
    if not (isinstance(saver, BaseCheckpointSaver) and checkpoint):
        return None, {}
    place = {"thread_id": str(settings(config)["thread_id"]), "checkpoint_ns": ""}
    return saver, {"configurable": place | {"checkpoint_id": checkpoint}}


def replaces_by_id(config: RunnableConfig, key: str, message: BaseMessage) -> bool:
    """Whether writing a message that the state has already would replace it, and not repeat it."""
    read = settings(config).get(CONFIG_KEY_READ)
    channels = read.args[1] if read else {}
    channel = channels.get(key) or channels.get("__root__")
    if channel is None or not channel.is_available() or not message.id:
        return False
    trial, length = channel.from_checkpoint(copy(channel.get())), len(channel.get())
    trial.update([[message]])
    return len(trial.get()) == length


def is_sent(config: RunnableConfig) -> bool:
    """Whether a `Send` started this task."""
    if _LANGGRAPH >= (1, 2, 23):
        return settings(config).get(CONFIG_KEY_READ_STATE) is not None
    # Before langgraph 1.2.23, only its path tells. That of a functional task ends in True.
    path = config.get("metadata", {}).get("langgraph_path", ())
    return len(path) == 3 and path[0] == PUSH and path[2] is False


def has_edges(config: RunnableConfig) -> bool:
    """Whether this task is a graph's node, and not a function of the functional API."""
    triggers = config.get("metadata", {}).get("langgraph_triggers", ())
    return is_sent(config) or any(trigger.startswith(_EDGES[:2]) for trigger in triggers)


def follow_no_edge(config: RunnableConfig) -> None:
    """Let the running node update the state and wake no other."""
    write = settings(config)[CONFIG_KEY_SEND]

    def without_edges(writes: Writes) -> None:
        write([one for one in writes if not one[0].startswith(_EDGES)])

    settings(config)[CONFIG_KEY_SEND] = without_edges


class SharedTask:
    """Lets the calls of one task each interrupt as if they were alone in it.

    LangGraph matches answers to interrupts by their order, which parallel calls do not keep.
    Here each call gets a scratchpad with only the answers that `askers` says are its own. Its
    subgraphs are numbered by its place in the message, and not by their order of starting.
    """

    def __init__(self, config: RunnableConfig, calls: int) -> None:
        self._settings, self._calls = settings(config), calls
        self._pad = self._settings[CONFIG_KEY_SCRATCHPAD]
        self._own: dict[str, list[Any]] = {}
        self._answered = len(self._pad.resume)
        # The number of a task's interrupt -> the call that raised it.
        self.askers: dict[int, str] = {}

    @staticmethod
    def of(config: RunnableConfig, calls: int) -> "SharedTask | None":
        is_shared = calls > 1 and CONFIG_KEY_SCRATCHPAD in settings(config)
        return SharedTask(config, calls) if is_shared else None

    @property
    def next_number(self) -> int:
        return len(self._pad.resume)

    def separate(self, config: RunnableConfig, position: int) -> None:
        """Give the call whose config this is a scratchpad of its own."""
        pad, send, asker = self._pad, self._settings[CONFIG_KEY_SEND], str(position)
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
            pad,
            resume=own,
            get_null_resume=new_answer,
            interrupt_counter=count().__next__,
            subgraph_counter=count(position, self._calls).__next__,
        )
        changes = {CONFIG_KEY_SCRATCHPAD: private, CONFIG_KEY_SEND: keep_answers}
        config["configurable"] = {**settings(config), **changes}

    def as_the_tasks(self, raised: GraphInterrupt, asker: str) -> GraphInterrupt:
        """A call's interrupt, under the id by which the task will get its answer."""
        if self._pad.resume:
            self._settings[CONFIG_KEY_SEND]([(RESUME, self._pad.resume)])
        space = self._settings["checkpoint_ns"]
        calls_id = _id_of_interrupt(space, len(self._own[asker]))
        tasks_id = _id_of_interrupt(space, self.next_number)
        # `replace` keeps the `response_schema` that an interrupt has from langgraph 1.2.12 on.
        return GraphInterrupt(
            [replace(one, id=tasks_id) if one.id == calls_id else one for one in raised.args[0]]
        )

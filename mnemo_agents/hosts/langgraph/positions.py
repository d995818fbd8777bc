"""Finds where a tool call stands in a graph: its tenant, caller, thread, turn and place."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from uuid import UUID

from langchain_core.callbacks import AsyncCallbackManager
from langchain_core.messages import ToolCall
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import var_child_runnable_config
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.runtime import Runtime, get_runtime

from mnemo_agents.calls import CallPosition, RunningCall
from mnemo_agents.calls.recall import LoggedCall, Recall
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.hosts.langgraph.messages import (
    calls_of,
    is_prompted,
    is_turn,
    last_turn,
    messages_in,
    position_of,
    spoken,
)
from mnemo_agents.hosts.langgraph.replies import defect_of
from mnemo_agents.model.call import GraphRun, Speakers, Turn
from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import sketch
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT, name_or_none, new_id

# Some of "tenant", "caller" and "thread", each with its name.
Names = dict[str, str]

# In the config of a subagent: the position of the call that it runs in. No checkpoint stores it.
WITHIN = "__mnemo_position"

# The `saver` of a run on LangGraph Server.
ON_SERVER = "server"

# Keys of an agent's private state. This one has what `named` said when its run began.
NAMED = "mnemo_named"
# What the user has sent is kept there too, so that it outlasts a summary: texts by their keys,
# oldest first. Middleware may redact a message after it arrives, and the copy must not undo that.
# So a run's new messages are first held where no checkpoint sees them, as their ids, keys and
# texts, and are copied when the model reads them.
KEPT = "mnemo_inputs"
ARRIVED = "mnemo_arrived"
# With the messages that a summary took before the model read them. It is never checkpointed.
OF_THIS_RUN = "mnemo_run_inputs"


def runtime_of(config: RunnableConfig) -> Runtime[Any] | None:
    """LangGraph's runtime for the task whose config this is. None outside a graph."""
    token = var_child_runnable_config.set(config)
    try:
        return get_runtime()
    except (KeyError, RuntimeError):
        return None
    finally:
        var_child_runnable_config.reset(token)


def task_id(config: RunnableConfig) -> str:
    runtime = runtime_of(config)
    return str(runtime.execution_info.task_id) if runtime and runtime.execution_info else ""


def stream(config: RunnableConfig, event: object) -> None:
    """Write to the graph's custom stream."""
    if runtime := runtime_of(config):
        runtime.stream_writer(event)


def named(config: RunnableConfig) -> Names:
    """The tenant, the caller and the thread, of those that this run names itself."""
    runtime, settings = runtime_of(config), private.settings(config)
    found = _names_in(settings, runtime.context if runtime else None)
    user = runtime.server_info.user if runtime and runtime.server_info else None
    if identity := getattr(user, "identity", None):
        found.setdefault("caller", _name(identity))
    if (thread := settings.get("thread_id")) is not None:
        found["thread"] = _name(thread)
    return found


def saver_name(checkpointer: object) -> str | None:
    """Name where a checkpointer keeps its threads, so that nobody looks for one elsewhere."""
    if isinstance(checkpointer, InMemorySaver):
        return f"memory/{os.getpid()}/{id(checkpointer.storage)}"
    return "database" if isinstance(checkpointer, BaseCheckpointSaver) else None


def first_id(messages: Sequence[Any]) -> str | None:
    """The id of a conversation's first message, by which it is known if it has no thread id."""
    for message in messages:
        if getattr(message, "id", None) and getattr(message, "type", "system") != "system":
            return _name(message.id)
    return None


@dataclass(frozen=True, slots=True)
class _Earlier:
    """The ids of the messages before `end`, looked up only if something asks."""

    messages: Sequence[Any]
    end: int

    def __contains__(self, name: object) -> bool:
        return any(getattr(self.messages[i], "id", None) == name for i in reversed(range(self.end)))


@dataclass(frozen=True, slots=True)
class _EarlierOrCode(_Earlier):
    """Those, and the calls that code has made, of which no message tells."""

    def __contains__(self, name: object) -> bool:
        return "/" in str(name) or _Earlier.__contains__(self, name)


class Positions:
    """The places in one state of a graph. Finding one may read the store."""

    def __init__(
        self, recall: Recall, state: object, config: RunnableConfig, key: str = "messages"
    ) -> None:
        self.recall = recall
        self.messages = messages_in(state, key)
        self._config = config
        kept = state if isinstance(state, Mapping) else {}
        self._begun: Names = kept.get(NAMED) or {}
        self._inputs = kept.get(OF_THIS_RUN) or kept.get(KEPT) or {}
        self.within: CallPosition | None = private.settings(config).get(WITHIN)
        # A subagent may have been given a config of its own.
        if self.within is None and (running := RunningCall.current()) and running.context:
            self.within = running.position

    def speakers(self) -> Speakers:
        """Whose conversation a run that has just begun is."""
        names = self._begun | named(self._config)
        return Speakers(
            names.get("thread"), names.get("tenant", DEFAULT_TENANT), names.get("caller")
        )

    def is_checkpointed(self) -> bool:
        return private.has_checkpointer(self._config) and self.speakers().thread is not None

    def of(self, call: ToolCall) -> CallPosition:
        """The position of a call that a tool node was given."""
        index = last_turn(self.messages)
        number = None if index is None else position_of(call, self.messages[index])
        if index is not None and number is not None:
            return self.at(index, number)
        # Code made this call up, so the task and its own id are all that tell it from another.
        turn = self._placed(Turn("", "", f"{self._checkpoint()}/{task_id(self._config)}"))
        slot = turn.slot(call["id"] or "")
        return CallPosition(replace(turn, id=slot), slot, (call["name"], call["args"]))

    def at(self, index: int, number: int, fallback: Speakers | None = None) -> CallPosition:
        """The position of the call with this number, in the message at `index`."""
        turn, message = self.turn(index, fallback), self.messages[index]
        call = calls_of(message)[number]
        arguments = call["args"] if isinstance(call["args"], dict) else {"unparsed": call["args"]}
        written = str(call["name"]), arguments
        return CallPosition(turn, turn.slot(number), written, defect_of(message))

    def turn(self, index: int, fallback: Speakers | None = None) -> Turn:
        """The turn of the message at `index`. `fallback` has what the run does not name."""
        messages = self.messages
        if given := getattr(messages[index], "id", None):
            name = _name(given)
        elif private.has_checkpointer(self._config):
            # A thread's history up to here is the same on every retry, resume and replay.
            last = [getattr(m, "content", m) for m in messages[max(index - 2, 0) : index]]
            name = f"{index + 1}-{digest(sketch(last))}"
        else:
            name = self._checkpoint()
        oldest = next((messages[i].id for i in range(index) if is_turn(messages[i])), None)
        turn = Turn(
            "",
            "",
            name,
            earlier=_Earlier(messages, index),
            anchor=_name(oldest) if oldest else name,
            prompted=is_prompted(messages, index),
            messages=partial(spoken, messages, index),
        )
        return self._placed(turn, fallback)

    def turn_of_code(self, name: str, fallback: Speakers | None) -> Turn:
        """The turn of a node's own code, which comes after all the messages."""
        end = len(self.messages)
        turn = Turn(
            "",
            "",
            name,
            earlier=_EarlierOrCode(self.messages, end),
            # It may be the first call of a new run, which is free to name another tenant.
            prompted=True,
            messages=partial(spoken, self.messages, end),
        )
        placed = self._placed(turn, fallback)
        placed = replace(placed, is_anonymous=placed.is_anonymous or placed.thread == name)
        is_named = "thread" in named(self._config) or bool(fallback and fallback.thread)
        if is_named and placed.run and placed.run.is_stateless and not self._is_on_server():
            # As outside a graph, the same call finds its approval when the thread makes it again.
            return replace(placed, run=None)
        return placed

    def _placed(self, turn: Turn, fallback: Speakers | None = None) -> Turn:
        """Give a turn its thread, its tenant and its caller."""
        given = named(self._config)
        if fallback is not None:
            stated = _names_of(fallback)
            if fallback.tenant == DEFAULT_TENANT:
                del stated["tenant"]
            given = stated | given
        if self.within is not None:
            outer = self.within.turn
            names = _names_of(outer) | given
            return replace(
                turn,
                tenant=names["tenant"],
                thread=names["thread"],
                caller=names.get("caller"),
                agent=self.within.slot,
                messages=outer.messages,
                inputs=outer.inputs,
                step=outer.step,
                run=outer.run,
                is_anonymous=outer.is_anonymous and "thread" not in given,
            )
        thread = (
            given.get("thread") or self._begun.get("thread") or first_id(self.messages) or turn.id
        )
        if private.has_checkpointer(self._config):
            given = self._resumed(replace(turn, thread=thread), given)
        return replace(
            turn,
            tenant=given.get("tenant", DEFAULT_TENANT),
            thread=thread,
            caller=given.get("caller"),
            inputs=self._inputs,
            step=private.outermost_step(self._config),
            run=self._graph_run(),
        )

    def _graph_run(self) -> GraphRun | None:
        config, settings = self._config, private.settings(self._config)
        if private.run_marker(config) is None:
            return None
        thread = settings.get("thread_id")
        if not private.has_checkpointer(config):
            # A subgraph may go without checkpoints in a graph that has them.
            may_be_in_one = thread is not None and "|" in settings.get("checkpoint_ns", "")
            if self._is_on_server() or not may_be_in_one:
                return GraphRun(None, is_stateless=True)
        return GraphRun(
            name_or_none(str(thread)),
            saver=ON_SERVER if self._is_on_server() else saver_name(private.checkpointer(config)),
            is_async=isinstance(config.get("callbacks"), AsyncCallbackManager),
            saves_at_exit=private.saves_at_exit(config),
        )

    def _is_on_server(self) -> bool:
        """Whether LangGraph Server runs this. It makes up a thread id for a stateless run."""
        runtime = runtime_of(self._config)
        return runtime is not None and runtime.server_info is not None

    def _resumed(self, turn: Turn, given: Names) -> Names:
        """Find the names of a run that may be a resume, which often names only its thread.

        What the run began with comes first, since a resume may come from the person who approves.
        """
        last = self.recall.last_call(turn)
        logged = _names_of(last) if last else self._names_of_forgotten(turn, given)
        begun = {key: name for key, name in self._begun.items() if key != "thread"}
        is_same_turn = last is not None and turn.has(last.origin)
        is_same_run = is_same_turn or (last is not None and not turn.prompted)
        if not begun and not is_same_run and private.is_fresh_run(self._config):
            return logged | given
        says_nothing_new = given.items() - {("thread", turn.thread)} <= logged.items()
        if not begun and not (is_same_run and says_nothing_new):
            begun = _names_in(private.input_settings(self._config), None)
        if is_same_run:
            begun = begun | logged if is_same_turn else logged | begun
        if (tenant := begun.get("tenant")) and given.get("tenant", tenant) != tenant:
            raise MnemoError(
                f"This run of thread {turn.thread!r} began in tenant {tenant!r}, and is resumed in "
                f"{given['tenant']!r}. Name the same tenant, or none."
            )
        return logged | given | begun

    def _names_of_forgotten(self, turn: Turn, given: Names) -> Names:
        """For a run that names no tenant: that of its thread's erased or pruned calls."""
        is_first_turn = turn.anchor == turn.id
        if is_first_turn or "tenant" in given or "tenant" in self._begun:
            return {}
        tenants = self.recall.forgotten_tenants(turn.thread)
        if len(tenants) > 1:
            raise MnemoError(
                f"Several tenants have had a thread {turn.thread!r}, and its past is erased or "
                "pruned. Name the tenant in this run's config."
            )
        return {"tenant": tenants[0]} if tenants else {}

    def _checkpoint(self) -> str:
        runtime = runtime_of(self._config)
        info = runtime.execution_info if runtime else None
        return str(info.checkpoint_id) if info and info.checkpoint_id else new_id()


def _names_of(placed: Turn | LoggedCall | Speakers) -> Names:
    keys = ("tenant", "caller", "thread")
    return {key: name for key in keys if (name := getattr(placed, key, None))}


def _names_in(settings: Mapping[str, Any], context: object) -> Names:
    """The tenant and the caller that a config's settings and a graph's context agree on."""
    found = {}
    for key in ("tenant", "caller"):
        other = context.get(key) if isinstance(context, Mapping) else getattr(context, key, None)
        if not (given := [value for value in (settings.get(key), other) if value is not None]):
            continue
        names = {name_or_none(str(v) if isinstance(v, int | UUID) else v) for v in given}
        if key == "tenant" and None in names:
            raise MnemoError("The tenant in the config or the context must be short, plain text.")
        if len(usable := [name for name in names if name]) > 1:
            raise MnemoError(f"The config and the context name different {key}s. Name one.")
        if usable:
            found[key] = usable[0]
    return found


def _name(value: object) -> str:
    return name_or_none(str(value)) or digest(ascii(value))

"""Finds where a tool call stands: its tenant, its caller, its thread, its turn and its place."""

from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from uuid import UUID

from langchain_core.messages import ToolCall
from langchain_core.runnables import RunnableConfig

from mnemo_agents.calls import recall
from mnemo_agents.calls.host import CallPosition
from mnemo_agents.commit import Committer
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
from mnemo_agents.model.call import Turn
from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import sketch
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.names import DEFAULT_TENANT, name_or_none, new_id

# In the config of a subagent: the site of the call that it runs in. LangGraph stores no such key.
WITHIN = "__mnemo_site"
# In an agent's private state: what `named` said when its run began.
NAMED = "mnemo_named"
# What the user has sent is kept there too, so that it outlasts a summary: texts by their keys,
# oldest first. Middleware may redact a message after it arrives, and the copy must not undo that.
# So a run's new messages are first held where no checkpoint sees them, as their ids, keys and
# texts, and are copied when the model reads them.
KEPT = "mnemo_inputs"
ARRIVED = "mnemo_arrived"
# With the messages that a summary took before the model read them. It is never checkpointed.
OF_THIS_RUN = "mnemo_run_inputs"

# The site of the running call, for a subagent that is given a config of its own.
inside = ContextVar[CallPosition | None]("mnemo_site", default=None)


@dataclass(frozen=True, slots=True)
class _Earlier:
    messages: Sequence[Any]
    end: int

    def __contains__(self, name: object) -> bool:
        return any(getattr(self.messages[i], "id", None) == name for i in reversed(range(self.end)))


class Positions:
    """The places in one state of a graph. Finding one may read the store."""

    def __init__(
        self, committer: Committer, state: Any, config: RunnableConfig, key: str = "messages"
    ) -> None:
        self._committer, self._config = committer, config
        self.messages = messages_in(state, key)
        kept = state if isinstance(state, Mapping) else {}
        self._begun, self._inputs = (
            kept.get(NAMED) or {},
            kept.get(OF_THIS_RUN) or kept.get(KEPT) or {},
        )
        self._within: CallPosition | None = private.settings(config).get(WITHIN) or inside.get()

    @property
    def is_subagent(self) -> bool:
        return self._within is not None

    @property
    def is_checkpointed(self) -> bool:
        return private.has_checkpointer(self._config) and "thread" in self.party()

    def party(self) -> dict[str, str]:
        """The tenant, the caller and the thread, of those that this run is known to have."""
        return {"tenant": DEFAULT_TENANT, **self._begun, **named(self._config)}

    def of(self, call: ToolCall) -> CallPosition:
        index = last_turn(self.messages)
        position = None if index is None else position_of(call, self.messages[index])
        if index is not None and position is not None:
            return self.at(index, position)
        # Code made this call up, so the task and its own id are all that tell it from another.
        step = f"{_checkpoint(self._config)}/{private.task_id(self._config)}"
        turn = self._placed(step)
        slot, written = turn.slot(call["id"] or ""), (call["name"], call["args"])
        return CallPosition(replace(turn, id=slot), slot, written)

    def at(self, index: int, position: int) -> CallPosition:
        turn, message = self.turn(index), self.messages[index]
        call = calls_of(message)[position]
        arguments = call["args"] if isinstance(call["args"], dict) else {"unparsed": call["args"]}
        return CallPosition(
            turn, turn.slot(position), (str(call["name"]), arguments), defect_of(message)
        )

    def turn(self, index: int) -> Turn:
        messages = self.messages
        if given := getattr(messages[index], "id", None):
            name = _name(given)
        elif private.has_checkpointer(self._config):
            # A thread's history up to here is the same on every retry, resume and replay.
            last = [getattr(m, "content", m) for m in messages[max(index - 2, 0) : index]]
            name = f"{index + 1}-{digest(sketch(last))}"
        else:
            name = _checkpoint(self._config)
        oldest = next((messages[i].id for i in range(index) if is_turn(messages[i])), None)
        return self._placed(
            name,
            earlier=_Earlier(messages, index),
            anchor=_name(oldest) if oldest else name,
            prompted=is_prompted(messages, index),
            messages=partial(spoken, messages, index),
        )

    def _placed(self, name: str, **about: Any) -> Turn:
        """The turn of this name, with its thread, its tenant and its caller."""
        given, within = named(self._config), self._within
        known = _party(within.turn) if within else self._begun
        thread = given.get("thread") or known.get("thread") or first_id(self.messages) or name
        about["inputs"] = self._inputs
        about["step"] = within.turn.step if within else private.outermost_step(self._config)
        if within:
            outer = within.turn
            about |= {"agent": within.slot, "messages": outer.messages, "inputs": outer.inputs}
            given = known | given
        elif private.has_checkpointer(self._config):
            given = self._resumed(Turn("", thread, name, **about), given, dict(known))
        tenant = given.get("tenant", DEFAULT_TENANT)
        return Turn(tenant, thread, name, caller=given.get("caller"), **about)

    def _resumed(self, turn: Turn, given: dict[str, str], known: dict[str, str]) -> dict[str, str]:
        """A resume often names only its thread, or comes from the person who approves."""
        last = recall.last_call(self._committer, turn)
        logged = _party(last) if last else {}
        kept = {name: value for name, value in known.items() if name != "thread"}
        is_same_run = last and (last.origin.turn == turn.id or not turn.prompted)
        if not kept and not is_same_run and private.is_fresh_run(self._config):
            return logged | given
        if not (
            kept or (is_same_run and given.items() - {("thread", turn.thread)} <= logged.items())
        ):
            kept = _names(private.input_settings(self._config), None)
        if last and is_same_run:
            kept = kept | logged if last.origin.turn == turn.id else logged | kept
        if given.get("tenant", tenant := kept.get("tenant")) != tenant and tenant:
            raise MnemoError(
                f"This run of thread {turn.thread!r} began in tenant {tenant!r}, and is resumed in "
                f"{given['tenant']!r}. Name the same tenant, or none."
            )
        return logged | given | kept


def _party(placed: Any) -> dict[str, str]:
    names = ("tenant", "caller", "thread")
    return {name: value for name in names if (value := getattr(placed, name, None))}


def named(config: RunnableConfig) -> dict[str, str]:
    """The tenant, the caller and the thread, of those that this run names itself."""
    runtime, settings = private.runtime_of(config), private.settings(config)
    found = _names(settings, getattr(runtime, "context", None))
    user = getattr(getattr(runtime, "server_info", None), "user", None)
    if identity := getattr(user, "identity", None):
        found.setdefault("caller", _name(identity))
    if (thread := settings.get("thread_id")) is not None:
        found["thread"] = _name(thread)
    return found


def first_id(messages: Sequence[Any]) -> str | None:
    """With no thread id, a conversation is known by how it began."""
    ids = (m.id for m in messages if getattr(m, "id", None) and m.type != "system")
    return next(map(_name, ids), None)


def _names(settings: Mapping[str, Any], context: Any) -> dict[str, str]:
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


def _checkpoint(config: RunnableConfig) -> str:
    info = getattr(private.runtime_of(config), "execution_info", None)
    return str(info.checkpoint_id) if info and info.checkpoint_id else new_id()


def _name(value: object) -> str:
    return name_or_none(str(value)) or digest(ascii(value))

"""The calls that a graph's node makes in its own code, of a gated function or tool.

LangGraph runs a node again from its start after an interrupt, an error or a crash. So each call is
known by the node's run, by what it is, and by how many like calls came before it there. A call that
carries out one in the model's last message is known by that message, as it is to a `GateNode`.
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

from langchain_core.runnables import RunnableConfig

from mnemo_agents.calls import (
    CallPosition,
    Calls,
    CodeCall,
    ConversationCall,
    Decision,
    Gate,
    RunningCall,
    Signature,
    present_speakers,
)
from mnemo_agents.calls.code_calls import Siblings, inputs_of
from mnemo_agents.calls.recall import Question, Recall
from mnemo_agents.hosts.langgraph import messages, private
from mnemo_agents.hosts.langgraph.callbacks import VerdictTracer
from mnemo_agents.hosts.langgraph.interrupts import Exchange, Questions
from mnemo_agents.hosts.langgraph.positions import Positions, runtime_of, stream
from mnemo_agents.model.call import Speakers
from mnemo_agents.model.cleanup import holding
from mnemo_agents.model.codec import digest
from mnemo_agents.model.data import Data
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Verdict

_MAY_BE_A_RETRY = (
    "%r is called again with the same arguments by a subgraph or a task of %r, and is taken for a "
    "new call. If that node is being retried, LangGraph has started them anew, and the call will "
    "RUN AGAIN. Put the retry policy on the inner node or task, or give the write a `once` key."
)


def context_for_code(
    calls: Calls,
    signature: Signature,
    given: Data,
    config: RunnableConfig,
    call_id: str | None = None,
    messages_key: str = "messages",
) -> CodeCall:
    """The context of a call that code makes: in a tool, in a graph's node, or outside both."""
    outer, marker = RunningCall.current(), private.run_marker(config)
    task = task_of(config)
    if outer is not None and (marker is None or task == outer.task or not outer.context):
        return calls.inner_context(signature, given, outer)
    if marker is None:
        speakers = present_speakers()
        if speakers is None and signature.is_write:
            _warn_if_context_may_be_lost(calls.gate, signature.name)
        return _CallOutsideGraph(calls.recall, signature, given, speakers, config, call_id)
    with holding(_lock):
        # A retry has the same marker, and must number its calls from the start.
        run = _runs.setdefault(marker, {}).setdefault(_attempt_of(config), _NodeRun())
    return NodeCall(calls.recall, signature, given, run, config, call_id, messages_key)


def _warn_if_context_may_be_lost(gate: Gate, tool: str) -> None:
    """Warn once of a write on a thread that a node may have started, which nothing can tell."""
    if threading.current_thread() is threading.main_thread():
        return
    with holding(_lock):
        warned_of = _writes_without_context.setdefault(gate, set())
        if tool in warned_of:
            return
        warned_of.add(tool)
    logger.warning(
        "%r was called on a thread that knows of no graph and no conversation, so it is a new call "
        "in the default tenant. If a graph's node started the thread, it will RUN AGAIN whenever "
        "the node does: use langchain_core.runnables.config.ContextThreadPoolExecutor or "
        "asyncio.to_thread there. Outside a graph, call it inside `with conversation(...)`.",
        tool,
    )


def task_of(config: RunnableConfig) -> str:
    """Name the graph's task that a config belongs to."""
    return str(private.settings(config).get("checkpoint_ns", ""))


def _attempt_of(config: RunnableConfig) -> int:
    """Which try of its retry policy a task is on, from 1."""
    runtime = runtime_of(config)
    return runtime.execution_info.node_attempt if runtime and runtime.execution_info else 1


class _CallOutsideGraph(ConversationCall):
    """A call from outside any graph, which a chain's callback handlers may still be watching."""

    def __init__(
        self,
        recall: Recall,
        signature: Signature,
        given: Data,
        speakers: Speakers | None,
        config: RunnableConfig,
        call_id: str | None,
    ) -> None:
        super().__init__(recall, signature, given, speakers)
        self.call_id = call_id
        self._tracer = VerdictTracer(config)

    def announce(self, verdict: Verdict) -> None:
        self._tracer.trace(verdict, self.call_id if verdict.tool == self.tool else None)


class _NodeRun:
    """What the calls of one run of one node share."""

    def __init__(self) -> None:
        self.siblings = Siblings()
        self.lock = threading.Lock()
        self.name: str | None = None
        # Nothing here may hold the run's config, which would keep the run's marker alive.
        self.exchange = Exchange()


_runs: WeakKeyDictionary[object, dict[int, _NodeRun]] = WeakKeyDictionary()
_writes_without_context: WeakKeyDictionary[Gate, set[str]] = WeakKeyDictionary()
_lock = threading.RLock()
_numbering = threading.RLock()


class NodeCall(CodeCall):
    """A call that a node's own code makes."""

    def __init__(
        self,
        recall: Recall,
        signature: Signature,
        given: Data,
        run: _NodeRun,
        config: RunnableConfig,
        call_id: str | None,
        messages_key: str,
    ) -> None:
        super().__init__(recall, signature, given, run.siblings)
        self.task = task_of(config)
        self.is_of_message = False
        self._run = run
        self._is_write = signature.is_write
        self._config = config
        self._tracer = VerdictTracer(config)
        self.call_id = call_id
        self._fallback = present_speakers()
        self._positions = Positions(recall, _state_of(config), config, messages_key)

    def find_position(self) -> CallPosition:
        positions, fallback = self._positions, self._fallback
        index = messages.last_turn(positions.messages)
        if index is not None and (number := self._number_in_message(index)) is not None:
            self.is_of_message = True
            position = positions.at(index, number, fallback)
        else:
            run = positions.turn_of_code(self._run_name(), fallback)
            is_nested = "|" in self.task and positions.within is None
            place = self._nested_place(run.thread) if is_nested and self._is_write else None
            position = self.place_in(run, place=place)
        inputs = {**inputs_of(fallback.said or () if fallback else ()), **position.turn.inputs}
        turn = replace(position.turn, inputs=inputs, is_inner=positions.within is not None)
        return replace(position, turn=turn)

    def _number_in_message(self, index: int) -> int | None:
        """Which of the message's open calls this one carries out, if any."""
        history = self._positions.messages
        answered = messages.answered_ids(history, index)
        calls = enumerate(history[index].tool_calls)
        open_calls = [
            (n, c) for n, c in calls if c["name"] == self.tool and c["id"] not in answered
        ]
        same = [n for n, call in open_calls if call["args"] == self.arguments]
        by_id = [n for n, call in open_calls if self.call_id and call["id"] == self.call_id]
        if len(by_id) == 1:
            return by_id[0]
        return same[self.occurrence - 1] if self.occurrence <= len(same) else None

    def _run_name(self) -> str:
        """Name the node's run. A retry and a resume keep that, and so does a top node's replay."""
        with self._run.lock:
            if self._run.name is None:
                metadata = self._config.get("metadata", {})
                outer_tasks = self.task.split("|")[:-1]
                place = [ascii(metadata.get("langgraph_path")), metadata.get("langgraph_node")]
                if within := self._positions.within:
                    # The outer call's slot is steadier than its task's id.
                    start = [within.slot, *outer_tasks[1:], metadata.get("langgraph_step")]
                elif outer_tasks:
                    start = [*outer_tasks, private.first_step(self._config)]
                else:
                    start = [private.first_checkpoint(self._config)]
                self._run.name = digest([start, place])[:24]
            return self._run.name

    def _nested_place(self, thread: str) -> str:
        """Name the place of a write in a subgraph or a task, in a way that a replay keeps.

        A replay or an update gives the tasks round it new ids, and only those ids tell one branch
        of a fan-out from another. So the place is named without them, and the runs that make this
        very call there are numbered as they arrive. The numbers are stored, for a resume.
        """
        config = self._config
        tasks = self.task.split("|")
        nodes = [task.partition(":")[0] for task in tasks if ":" in task]
        place = [private.first_checkpoint(config), nodes]
        call = [self.tool, self.public, self.occurrence]
        slot = digest([thread, private.outermost_step(config), place, call])[:24]
        name = self._run_name()
        with holding(_numbering):
            earlier = self.recall.questions(slot)
            own = next((run for run in earlier if run.task == name), None)
            if own is None:
                own = Question(name, len(earlier), asker=tasks[0])
                self.recall.add_question(slot, own)
                if any(run.asker == own.asker for run in earlier):
                    logger.warning(_MAY_BE_A_RETRY, self.tool, nodes[0])
        return digest([place, own.number])

    def _questions(self) -> Questions:
        slot = digest([self.position().turn.thread, self._run_name()])[:24]
        return Questions(self.recall, slot, self._config, self._run.exchange)

    def announce(self, verdict: Verdict) -> None:
        stream(self._config, messages.as_event(verdict, self.call_id or ""))
        self._tracer.trace(verdict, self.call_id if verdict.tool == self.tool else None)

    def decisions(self, slot: str) -> Sequence[Decision]:
        return self._questions().decisions(slot)

    def pause(self, verdict: Verdict) -> Exception | None:
        return self._questions().ask(verdict)

    def wants_retry(self, verdict: Verdict) -> bool:
        """A failure is tried again only if it ended the node's last run.

        Otherwise the node has gone on from that failure, and must take the same way this time.
        """
        if self.call_id is not None:
            return False
        if private.has_answers(self._config) and _attempt_of(self._config) == 1:
            return False
        turn = self.position().turn
        run = turn if self.is_of_message else replace(turn, id=self._run_name())
        return self.recall.is_last_of(run, verdict)


def _state_of(config: RunnableConfig) -> object:
    """The graph's state. In the functional API, the messages are the last output and the input."""
    state = private.state_of(config)
    if not (isinstance(state, Mapping) and "__previous__" in private.state_keys(config)):
        return state
    parts = (state.get(key) for key in ("__previous__", "__start__"))
    return [message for part in parts for message in messages.messages_in(part, "messages")]

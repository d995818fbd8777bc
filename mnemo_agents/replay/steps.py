"""Puts a conversation together from the steps of a trace, a session or a thread's checkpoints.

Such a recording shows one call many times: in the model's reply, as the tool's run, and in the
history that every later step was given. Each call must count once, and two calls that only look
alike must count twice.
"""

import ast
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mnemo_agents.model.errors import Malformed
from mnemo_agents.replay.messages import (
    Message,
    Result,
    is_known_message,
    parse_arguments,
    parse_message,
    result_text,
)
from mnemo_agents.replay.recording import (
    Conversation,
    Origin,
    RecordedCall,
    RecordedTurn,
    as_object,
    decoded,
    id_text,
    unquoted,
)

# A call's id of this length was drawn at random. A shorter one, such as `call_0`, may repeat.
UNIQUE_ID_LENGTH = 16

# What holds definitions, settings or a tool's own data, and never the conversation.
_NOT_MESSAGES = ("tools", "tool_call", "functions", "config", "__interrupt__", "tool_choice")
_JSON_WITH_CALL = re.compile(r'\s*[\[{].*"(tool|function)_?(calls?|use)"', re.I | re.DOTALL)


@dataclass(slots=True)
class Step:
    """One thing that a recording shows: messages, or the run of a tool."""

    origin: Origin
    # Any JSON, in which messages are looked for.
    content: Any = None
    # Whether the content was just produced, as a model's reply is, and is not a history.
    is_new: bool = False
    # In a subagent, what stands in the user's role was written by a model.
    is_subagent: bool = False
    run: RecordedCall | None = None
    # When the run ended.
    end: float | None = None


@dataclass(slots=True)
class Span:
    """One timed operation of a trace, whichever tracer recorded it."""

    id: str | None
    parent: str | None
    origin: Origin
    end: float | None
    inputs: Any = None
    outputs: Any = None
    is_model: bool = False
    # The call, if the operation is the run of a tool.
    run: RecordedCall | None = None


def tool_run(
    call_id: str | None, tool: str, arguments: Any, output: Any, error: str | None
) -> RecordedCall:
    """Describe a tool's run from what a tracer recorded. `error` is None unless it failed."""
    arguments = _literal(decoded(arguments))
    if isinstance(arguments, dict) and arguments.get("type") == "tool_call":
        call_id = call_id or arguments.get("id")
        arguments = arguments.get("args")
    # A decorator records the function's call. Positional arguments have lost their names.
    if isinstance(arguments, dict) and "kwargs" in arguments and arguments.get("args") == []:
        arguments = arguments["kwargs"]
    call_id = id_text(call_id)
    run = RecordedCall(call_id, tool, parse_arguments(arguments))
    run.has_arguments = arguments is not None
    if output is not None:
        run.result = result_text(unquoted(output))
    for history in histories_in(output):
        # LangChain's tools give a message, alone or as the last of a command's update.
        for result in history[-1].results:
            if result.call_id and call_id in (None, result.call_id):
                run.id = result.call_id
                run.result = result.text
                run.is_error = result.is_error
    # LangGraph raises these to pause a run or to hand it over, and the tool has not failed.
    run.is_paused = error is not None and "GraphInterrupt" in error
    if error is not None and not run.is_paused and "ParentCommand" not in error:
        run.result = run.result or error
        run.is_error = True
    return run


def _literal(value: Any) -> Any:
    """Read a dict from Python's repr, as LangChain gives it to tracers. Nothing in it is run."""
    if not isinstance(value, str) or not value.startswith("{'"):
        return value
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(value)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return value


def steps_of(spans: Sequence[Span]) -> list[Step]:
    """Put what one trace's spans show in the order in which it happened."""
    if not any(span.run for span in spans):
        _refuse_cut_replies(spans)
    by_id = {span.id: span for span in spans if span.id}
    # Often only one span of a trace names the thread or the caller.
    shared = Origin()
    for span in sorted(spans, key=lambda span: span.origin.time or 0):
        shared = shared.completed_by(span.origin)

    timed: list[tuple[float, Step]] = []
    for span in spans:
        if span.id and by_id[span.id] is not span:
            # Exports that overlap repeat a span.
            continue
        origin = span.origin.completed_by(shared)._replace(thread=shared.thread)
        start = origin.time or 0
        ancestors = _ancestors(span, by_id)
        outer_runs = [ancestor.run for ancestor in ancestors if ancestor.run]
        if span.run:
            if not _is_wrapped(span.run, ancestors):
                timed.append((start, Step(origin, run=span.run, end=span.end)))
            continue
        is_subagent = bool(outer_runs)
        inputs = decoded(span.inputs)
        is_plain_text = isinstance(inputs, str) and not inputs.lstrip().startswith(("[", "{"))
        if is_plain_text and not ancestors and not span.is_model:
            # Plain text that begins a trace is the user's request.
            inputs = {"role": "user", "content": unquoted(inputs)}
        timed.append((start, Step(origin, inputs, is_subagent=is_subagent)))
        # A model's span may stay open while its calls run. Any other's output sums up its children.
        shown = start if span.is_model else span.end or math.inf
        timed.append((shown, Step(origin, span.outputs, span.is_model, is_subagent)))
    timed.sort(key=lambda pair: pair[0])
    return [step for _, step in timed]


def _refuse_cut_replies(spans: Iterable[Span]) -> None:
    """Refuse a reply that had calls before a tracer's limit on length cut its JSON short."""
    for span in spans:
        reply = decoded(span.outputs)
        if span.is_model and isinstance(reply, str) and _JSON_WITH_CALL.match(reply):
            raise Malformed("has a model's reply with a tool call, in JSON that is cut short")


def _ancestors(span: Span, by_id: Mapping[str, Span]) -> list[Span]:
    """Return the spans above one, nearest first."""
    found: dict[str, Span] = {}
    while span.parent and span.parent in by_id and span.parent not in found:
        found[span.parent] = by_id[span.parent]
        span = by_id[span.parent]
    return list(found.values())


def _is_wrapped(run: RecordedCall, ancestors: Sequence[Span]) -> bool:
    """Whether a second tracer recorded the same run, in the span just above."""
    outer = ancestors[0].run if ancestors else None
    if outer is None or outer.tool != run.tool or not outer.has_arguments:
        return False
    return outer.arguments == run.arguments or not run.has_arguments


def histories_in(content: Any, *, refuse_unknown: bool = False) -> Iterator[list[Message]]:
    """Yield each list of messages in any JSON. A message by itself is a list of one."""
    content = decoded(content)
    if isinstance(content, dict):
        if _is_bare_reply(content):
            content = {**content, "role": "assistant"}
        if is_known_message(content):
            yield [parse_message(content, refuse_unknown=refuse_unknown)]
            return
        for key, value in content.items():
            if key not in _NOT_MESSAGES and isinstance(value, dict | list):
                yield from histories_in(value, refuse_unknown=refuse_unknown)
    elif isinstance(content, list):
        history = []
        for item in content:
            if isinstance(item, dict) and is_known_message(item):
                history.append(parse_message(item, refuse_unknown=refuse_unknown))
            elif isinstance(item, dict | list):
                yield from histories_in(item, refuse_unknown=refuse_unknown)
        if history:
            yield history


def _is_bare_reply(content: Mapping[str, Any]) -> bool:
    """Whether an object has a model's calls, and no role to say that it is a message."""
    calls = content.get("tool_calls") or content.get("toolCalls")
    if not isinstance(calls, list) or not content.keys().isdisjoint(("role", "type", "messages")):
        return False
    names = ("name", "toolName", "function")
    return all(isinstance(call, dict) and not call.keys().isdisjoint(names) for call in calls)


def conversation_of(steps: Iterable[Step]) -> Conversation:
    """Build one conversation from its steps, which come in order. None of them is kept."""
    builder = _Builder()
    for step in steps:
        if step.run:
            builder.add_run(step.run, step)
        for history in histories_in(step.content, refuse_unknown=step.is_new):
            builder.add_history(history, step)
        builder.add_edits(step)
    return builder.turns


@dataclass(slots=True, eq=False)
class _Known:
    """A call that is in the conversation already."""

    call: RecordedCall
    message_id: str | None = None
    has_run: bool = False
    run_end: float | None = None
    # Whether a message has shown it. Until then its arguments are a tracer's rendering.
    is_in_message: bool = False
    # What the model asked for, if a person had something else run.
    asked: RecordedCall | None = None

    @property
    def as_shown(self) -> RecordedCall:
        """The call as messages show it."""
        return self.asked or self.call


@dataclass(slots=True)
class _Builder:
    """Takes in what each step shows, and keeps what no earlier step has shown."""

    turns: Conversation = field(default_factory=list)
    _by_id: dict[str | None, list[_Known]] = field(default_factory=lambda: defaultdict(list))
    _by_tool: dict[str, list[_Known]] = field(default_factory=lambda: defaultdict(list))
    # By tool, the calls for which neither a run nor a result has been seen.
    _waiting: dict[str, list[_Known]] = field(default_factory=lambda: defaultdict(list))
    # By text, the id of each message in which the user said it.
    _heard: dict[str, list[str | None]] = field(default_factory=lambda: defaultdict(list))
    _said: list[str] = field(default_factory=list)
    _last_message_id: str | None = None

    def add_history(self, history: list[Message], step: Step) -> None:
        """Take in a list of messages, in which no call stands twice."""
        answered = {result.call_id for message in history for result in message.results}
        # The calls of this list so far, in order.
        shown: dict[_Known, None] = {}
        times_said: dict[str, int] = defaultdict(int)
        turn = None
        for message in history:
            if not message.is_lone_call:
                turn = None
            for call in message.calls:
                is_new = step.is_new and call.id not in answered
                known = self._find(call, message.id, is_new, shown)
                if known is None:
                    turn = turn or self._turn_for(message, call, step.origin)
                    turn.calls.append(call)
                    known = self._remember(call)
                elif not known.asked and (known.call.result is None or not known.is_in_message):
                    # A person may edit a call before it runs.
                    known.call.arguments = call.arguments
                    known.call.has_arguments = True
                known.is_in_message = True
                known.message_id = known.message_id or message.id
                shown[known] = None
            for result in message.results:
                self._add_result(result, shown)
            if not step.is_subagent:
                for text in message.said:
                    times_said[text] += 1
                    self._hear(text, message.id, times_said[text])

    def add_run(self, run: RecordedCall, step: Step) -> None:
        """Give a tool's run to the call that asked for it, or else add it as a call."""
        known = self._asker_of(run, step.origin.time)
        if known is None:
            self._begin_turn({}, step.origin).calls.append(run)
            known = self._remember(run)
        elif run.result is not None:
            known.call.result = run.result
            known.call.is_error = run.is_error
        if run.has_arguments and not known.call.has_arguments:
            known.call.arguments = run.arguments
            known.call.has_arguments = True
        known.has_run = True
        known.run_end = step.end
        self._stop_waiting(known)
        if run.is_paused:
            self._waiting[run.tool].append(known)

    def add_edits(self, step: Step) -> None:
        """Take in the edits that `HumanInTheLoopMiddleware` keeps apart from the messages."""
        content = as_object(step.content)
        for call_id, edit in as_object(content.get("hitl_edited_tool_calls", content)).items():
            if not isinstance(edit, dict) or edit.keys() != {"name", "args"}:
                continue
            # A state may still hold the edit of an earlier call with the same short id.
            if self._by_id.get(call_id) and (step.is_new or len(call_id) >= UNIQUE_ID_LENGTH):
                known = self._by_id[call_id][-1]
                self._stop_waiting(known)
                known.asked = known.asked or replace(known.call)
                known.call.tool = edit["name"]
                known.call.arguments = parse_arguments(edit["args"])
                if known.call.result is None:
                    self._waiting[known.call.tool].append(known)

    def _find(
        self, call: RecordedCall, message_id: str | None, is_new: bool, shown: Mapping[_Known, None]
    ) -> _Known | None:
        """Return the known call that a message shows again, if it is one."""
        # Google's ADK takes the ids out of the history that it gives to a model.
        named = self._by_id[call.id] if call.id else self._by_tool[call.tool]
        candidates = []
        for known in named:
            if known.as_shown.tool == call.tool and known not in shown:
                candidates.append(known)
        # One of the same message is the likeliest, and then one with the same arguments.
        candidates.sort(key=lambda known: known.as_shown.arguments != call.arguments)
        candidates.sort(key=lambda known: not message_id or known.message_id != message_id)
        for known in candidates:
            if _is_same(known, call, message_id, is_new):
                return known
        if call.id is None or is_new:
            return None
        # A run that was traced with no id learns it from the history.
        for known in self._by_id[None]:
            is_alike = known.call.arguments == call.arguments or not known.call.has_arguments
            if known.call.tool == call.tool and is_alike and known not in shown:
                self._by_id[None].remove(known)
                self._by_id[call.id].append(known)
                known.call.id = call.id
                return known
        return None

    def _asker_of(self, run: RecordedCall, start: float | None) -> _Known | None:
        """Return the known call that a run carries out, if there is one."""
        waiting = []
        for known in self._waiting[run.tool]:
            if run.id is None or known.call.id in (None, run.id):
                waiting.append(known)
        for known in waiting:
            if known.call.arguments == run.arguments:
                return known
        for known in waiting:
            if (run.id and known.call.id == run.id) or _may_be_rendering(run, known.call):
                return known
        if run.id is None:
            return None
        if not self._by_id[run.id]:
            # Some tracers give a run an id of their own.
            for known in self._waiting[run.tool]:
                if known.is_in_message and known.call.arguments == run.arguments:
                    return known
        for known in reversed(self._by_id[run.id]):
            if known.call.tool != run.tool:
                continue
            is_retry = known.call.result is None or known.call.is_error
            is_traced_twice = bool(start and known.run_end and start < known.run_end)
            is_alike = known.call.arguments == run.arguments or len(run.id) >= UNIQUE_ID_LENGTH
            if not known.has_run or (is_alike and (is_retry or is_traced_twice)):
                return known
        return None

    def _add_result(self, result: Result, shown: Mapping[_Known, None]) -> None:
        """Give a result to its call. The first result stands, since a later one may be trimmed."""
        if result.call_id:
            named = self._by_id[result.call_id]
            candidates = [known for known in named if known in shown] or named
            candidates = candidates[-1:]
        elif result.tool:
            candidates = [known for known in shown if known.call.tool == result.tool]
            candidates = [known for known in candidates if known.call.result is None][:1]
        else:
            return
        for known in candidates:
            if known.call.result is None:
                known.call.result = result.text
                known.call.is_error = result.is_error
                self._stop_waiting(known)

    def _remember(self, call: RecordedCall) -> _Known:
        known = _Known(call)
        self._by_id[call.id].append(known)
        self._by_tool[call.tool].append(known)
        self._waiting[call.tool].append(known)
        return known

    def _stop_waiting(self, known: _Known) -> None:
        if known in self._waiting[known.call.tool]:
            self._waiting[known.call.tool].remove(known)

    def _hear(self, text: str, message_id: str | None, times_in_history: int) -> None:
        """Note the user's words, unless an earlier step has shown the same message."""
        heard = self._heard[text]
        if message_id is None and times_in_history <= len(heard):
            return
        if message_id is not None and message_id in heard:
            return
        if message_id is not None and None in heard:
            heard[heard.index(None)] = message_id
            return
        heard.append(message_id)
        self._said.append(text)

    def _turn_for(self, message: Message, call: RecordedCall, origin: Origin) -> RecordedTurn:
        """Return the turn of a message, which a session may have written a block at a time."""
        is_continued = message.id is not None and message.id == self._last_message_id
        # A fork's edit keeps the ids of the message and of the call, and is a turn of its own.
        if is_continued and all(earlier.id != call.id for earlier in self.turns[-1].calls):
            return self.turns[-1]
        turn = self._begin_turn(message.metadata, origin)
        self._last_message_id = message.id
        return turn

    def _begin_turn(self, metadata: dict[str, Any], origin: Origin) -> RecordedTurn:
        self.turns.append(RecordedTurn([], metadata, self._said, origin))
        self._said = []
        self._last_message_id = None
        return self.turns[-1]


def _is_same(known: _Known, call: RecordedCall, message_id: str | None, is_new: bool) -> bool:
    """Whether a message's call is a known one that has the same id and tool."""
    is_alike = known.as_shown.arguments == call.arguments or not known.call.has_arguments
    has_ended = known.call.result is not None
    has_unique_id = len(call.id or "") >= UNIQUE_ID_LENGTH
    if call.id is None and not is_alike:
        return False
    if not known.is_in_message and has_unique_id:
        return True
    if message_id and known.message_id:
        if message_id == known.message_id:
            # A fork that edits a finished call runs the tool again.
            return is_alike or not (is_new and has_ended)
        if not (has_unique_id and is_alike):
            return False
    if is_new:
        return is_alike and not has_ended
    # A history may have the arguments of an old call cut short.
    return is_alike or has_unique_id or not has_ended or not known.is_in_message


def _may_be_rendering(run: RecordedCall, call: RecordedCall) -> bool:
    """Whether a run's arguments may be the call's, as a tracer or the tool's defaults left them."""
    if isinstance(run.arguments, str) or isinstance(call.arguments, str):
        return True
    shared = run.arguments.keys() & call.arguments.keys()
    return all(_is_equal(run.arguments[name], call.arguments[name]) for name in shared)


def _is_equal(one: object, other: object) -> bool:
    """Compare two arguments, of which validation may have made one a number."""
    return one == other or str(one).removesuffix(".0") == str(other).removesuffix(".0")

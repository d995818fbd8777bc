"""One run of a `GateNode`: the calls of one message, their order and their interrupts."""

from collections.abc import Sequence
from typing import Any

from langchain_core.messages import AIMessage, ToolCall, ToolMessage
from langchain_core.runnables import RunnableConfig
from langgraph.errors import GraphInterrupt

from mnemo_agents.nodes import approvals, history, host, lanes, turns
from mnemo_agents.nodes.guard import Guard
from mnemo_agents.store.questions import Question


class Batch:
    def __init__(
        self,
        guard: Guard,
        calls: Sequence[ToolCall],
        messages: Sequence[Any],
        config: RunnableConfig,
    ) -> None:
        self._guard = guard
        self._config = config
        self.messages = messages
        self.repaired: AIMessage | None = None
        self.invalid: list[ToolMessage] = []
        self._index = turns.last_turn(messages)
        if self._index is not None:
            self._repair(calls, messages[self._index], self._index)
        self._positions = {id(call): position for position, call in enumerate(calls)}
        self.after = lanes.predecessors(calls, guard.committer.constraints())
        self._errors: dict[int, Exception] = {}
        self._skipped: set[int] = set()
        self._task: host.SharedTask | None = None
        if len(calls) > 1 and host.SharedTask.is_possible(config):
            self._task = host.SharedTask(config)
            self._slot = turns.site_of(calls[0], messages, config).turn.slot("task")

    @property
    def needs_the_store(self) -> bool:
        return self._has_invalid_calls() or bool(self._task and host.has_answers(self._config))

    def begin(self) -> None:
        """The part of the start that uses the store."""
        if self._index is not None and self._has_invalid_calls():
            self.invalid = self._guard.refuse_invalid(
                self.messages[: self._index + 1], self._config
            )
        if self._task and host.has_answers(self._config):
            database, task = self._guard.committer.database, host.task_id(self._config)
            asked = approvals.questions_of(database, self._slot, task)
            self._task.askers = {number: question.asker for number, question in asked.items()}

    def position(self, call: ToolCall) -> int:
        return self._positions[id(call)]

    def may_run(self, position: int, config: RunnableConfig) -> bool:
        """False if a call that must come first is paused or has raised."""
        if any(p in self._errors or p in self._skipped for p in self.after[position]):
            self._skipped.add(position)
            return False
        if self._task:
            self._task.separate(config, str(position))
        return True

    def hold(self, position: int, error: Exception) -> None:
        """Keep an exception until every sibling has ended, so that none is left running."""
        self._errors[position] = error

    def error(self) -> Exception | None:
        """What the node must raise. Of several interrupts, the first is asked and the rest wait."""
        ranked = sorted(
            self._errors, key=lambda p: (isinstance(self._errors[p], GraphInterrupt), p)
        )
        error = self._errors[ranked[0]] if ranked else None
        if not (self._task and isinstance(error, GraphInterrupt)):
            return error
        question = Question(host.task_id(self._config), self._task.next_number, str(ranked[0]))
        approvals.note(self._guard.committer.database, self._slot, question)
        host.forget_spent_answer(self._config)
        return self._task.as_the_tasks(error, question.asker)

    @property
    def has_errors(self) -> bool:
        return bool(self._errors)

    def _has_invalid_calls(self) -> bool:
        return self._index is not None and bool(self.messages[self._index].invalid_tool_calls)

    def _repair(self, calls: Sequence[ToolCall], message: AIMessage, index: int) -> None:
        own = {id(call) for call in message.tool_calls}
        # A call that was sent to the node alone is a copy of the message's.
        copies = [(c, turns.position_of(c, message)) for c in calls if id(c) not in own]
        if history.repair_ids(message, index):
            self.repaired = message
        for call, position in copies:
            position = turns.position_of(call, message) if position is None else position
            if position is not None:
                call["id"] = message.tool_calls[position]["id"]
        if copies and copies[0][1]:
            # Of the tasks that share the message, the first call's answers what is invalid in it.
            self._index = None

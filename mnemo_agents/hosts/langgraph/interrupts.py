"""Asks a person about an escalated call, in the format of `HumanInTheLoopMiddleware`.

LangGraph hands a task its answers by order alone. So each question is stored with the verdict
that it was about, and an answer counts only for that verdict.
"""

import threading
from dataclasses import dataclass, field, replace
from typing import Any

from langchain_core.runnables import RunnableConfig
from langgraph.errors import GraphInterrupt

from mnemo_agents.calls import Decision
from mnemo_agents.calls.recall import Question, Recall
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.hosts.langgraph.positions import task_id
from mnemo_agents.model.codec import plain
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Verdict

_DECISIONS = ("approve", "edit", "reject", "respond")
_GATE = "gate"


def questions_of(recall: Recall, slot: str, task: str) -> dict[int, Question]:
    """A task's questions, by number. A new task takes over the one that was left open."""
    stored = recall.questions(slot)
    own = {question.number: question for question in stored if question.task == task}
    if stored and not own:
        last = stored[-1]
        numbers = {question.number for question in stored if question.task == last.task}
        # If other code asked first then, it will ask first again, and the next answer is its own.
        if len(numbers) > last.number:
            own[0] = replace(last, task=task, number=0)
            recall.add_question(slot, own[0])
    return own


@dataclass(slots=True)
class Exchange:
    """What the gate has asked and heard so far, in one run of one task."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    # By the slot of the call that they are about.
    decisions: dict[str, list[Decision]] = field(default_factory=dict)
    latest_taken: int = -1
    # The value of the interrupt that the gate has raised, if it has.
    question: dict[str, Any] | None = None


class Questions:
    """The gate's questions to a person, from one run of one task. Its methods use the store.

    The task's own code may call `interrupt` too, and the two are numbered together.
    """

    def __init__(
        self, recall: Recall, slot: str, config: RunnableConfig, exchange: Exchange | None = None
    ) -> None:
        """The questions are stored under `slot`, which must be the same if the task runs again."""
        self._recall = recall
        self._slot = slot
        self._config = config
        self._exchange = exchange or Exchange()

    def decisions(self, call_slot: str) -> list[Decision]:
        """The answers so far about one call. They are taken, so no other interrupt gets them."""
        if not private.is_resumed(self._config):
            return []
        with self._exchange.lock:
            if call_slot not in self._exchange.decisions:
                self._exchange.decisions[call_slot] = self._take_answers(call_slot)
            return self._exchange.decisions[call_slot]

    def _take_answers(self, call_slot: str) -> list[Decision]:
        task, decisions = task_id(self._config), []
        # A graph that an earlier release paused has its question under the call's own slot.
        slot = self._slot
        questions = questions_of(self._recall, slot, task)
        if not questions and call_slot != slot:
            questions = questions_of(self._recall, slot := call_slot, task)
        for number, question in sorted(questions.items()):
            verdict = self._recall.verdict(question.verdict_id) if question.verdict_id else None
            if verdict is None or not (verdict.key or "").startswith(call_slot):
                continue
            is_latest = number > self._exchange.latest_taken
            answer = private.take_answer(self._config, number, is_latest=is_latest)
            if answer is None:
                # It may have been decided from outside, and the next interrupt be someone else's.
                self._recall.add_question(slot, Question(task, number, "nobody"))
                continue
            self._exchange.latest_taken = max(number, self._exchange.latest_taken)
            if decision := _read(answer, verdict):
                decisions.append(decision)
        return decisions

    def ask(self, verdict: Verdict) -> GraphInterrupt | None:
        """The interrupt to raise. A task asks one question at a time, so the first one stands."""
        with self._exchange.lock:
            if self._exchange.question is None:
                self._keep_answer_for_sibling()
            question = self._exchange.question or _request(verdict)
            if (found := private.next_interrupt(self._config, question)) is None:
                return None
            number, pause = found
            if self._exchange.question is None:
                stored = Question(task_id(self._config), number, _GATE, verdict.id)
                self._recall.add_question(self._slot, stored)
                self._exchange.question = question
                private.forget_spent_answer(self._config)
            return pause

    def _keep_answer_for_sibling(self) -> None:
        """File a new answer under its question, whose call may run beside this one and be slower.

        Otherwise the next question would take that one's number, and the answer would be lost.
        """
        if not private.has_answers(self._config):
            return
        number = len(private.answers_of(self._config))
        last = questions_of(self._recall, self._slot, task_id(self._config)).get(number)
        if last is not None and last.verdict_id:
            private.take_answer(self._config, number, is_latest=False)

    @property
    def has_spent_answer(self) -> bool:
        """Whether the gate has used an answer that the tool's own question must not get again."""
        return self._exchange.latest_taken >= 0 and self._exchange.question is None


def is_question_about(verdict: Verdict, value: object) -> bool:
    """Whether an interrupt's value is the gate's question about this verdict."""
    asked = _request(verdict)["action_requests"]
    return isinstance(value, dict) and value.get("action_requests") == asked


def _name(verdict: Verdict) -> str:
    return verdict.tool or "plan"


def _request(verdict: Verdict) -> dict[str, Any]:
    """The interrupt's value."""
    why = "\n".join(r.message for r in verdict.reasons if r.escalates and not r.shadow)
    shown = verdict.proposal["arguments"] if verdict.tool else {"steps": verdict.proposal["steps"]}
    action = {"name": _name(verdict), "args": plain(shown)}
    return {
        "action_requests": [{**action, "description": why}],
        "review_configs": [{"action_name": _name(verdict), "allowed_decisions": list(_DECISIONS)}],
    }


def _read(answer: object, verdict: Verdict) -> Decision | None:
    """Read what a graph was resumed with. None if it is not one decision."""
    match answer:
        case {"decisions": [{"type": str(kind)} as given]} if kind in _DECISIONS:
            by = given.get("by")
            message = str(given.get("message") or "")
            decision = Decision(kind, verdict, message, by=None if by is None else str(by))
            match given.get("edited_action"):
                case _ if kind != "edit":
                    return decision
                case {"args": {**arguments}} as edit if edit.get("name") in (None, _name(verdict)):
                    return replace(decision, arguments={str(n): v for n, v in arguments.items()})
    # To raise would not help: LangGraph keeps the answer, and would give it again on every resume.
    logger.warning(
        "The answer about %s cannot be read, so it is asked for again. Resume with one decision, "
        "as in {'decisions': [{'type': 'approve'}]}. An edit may change arguments, not the tool.",
        _name(verdict),
    )
    return None

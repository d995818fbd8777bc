"""Asks a person about an escalated call, in the format of `HumanInTheLoopMiddleware`.

LangGraph hands a task its answers by order alone. So each question is stored with the verdict
that it was about, and an answer counts only for that verdict.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

from langchain_core.runnables import RunnableConfig
from langgraph.errors import GraphInterrupt

from mnemo_agents.calls.host import Decision
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.model.codec import plain
from mnemo_agents.model.text import logger
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import questions, reader
from mnemo_agents.store.database import Database
from mnemo_agents.store.questions import Question

_DECISIONS = ("approve", "edit", "reject", "respond")


def questions_of(database: Database, slot: str, task: str) -> dict[int, Question]:
    """The task's questions, by number. A new task takes over the one that was left open."""
    with database.reading() as session:
        stored = questions.asked(session, slot)
    own = {question.number: question for question in stored if question.task == task}
    if stored and not own:
        own[0] = replace(stored[-1], task=task, number=0)
        note(database, slot, own[0])
    return own


def note(database: Database, slot: str, question: Question) -> None:
    database.write(lambda session: questions.add(session, slot, question))


class Questions:
    """One call's questions to a person."""

    def __init__(self, database: Database, slot: str, config: RunnableConfig) -> None:
        self._database, self._slot, self._config = database, slot, config
        self._task = private.task_id(config)
        self._number = 0

    @cached_property
    def decisions(self) -> list[Decision]:
        """The answers given so far. All are taken, so that the tool's own questions get none."""
        return list(self._answers())

    def _answers(self) -> Iterator[Decision]:
        if not private.has_answers(self._config):
            return
        asked = questions_of(self._database, self._slot, self._task)
        while (question := asked.get(self._number)) and question.asker == "gate":
            try:
                answer = private.ask(self._config, None)
            except GraphInterrupt:
                return
            self._number += 1
            with self._database.reading() as session:
                found = reader.verdict_by_id(session, question.verdict_id or "")
            if found and (decision := _read(answer, found[0])):
                yield decision

    def is_next(self) -> bool:
        """Whether the task can be paused, and has had no question but these."""
        has_no_other = len(private.answers_of(self._config)) == self._number
        return private.has_checkpointer(self._config) and has_no_other

    def ask(self, verdict: Verdict) -> NoReturn:
        while True:
            try:
                private.ask(self._config, _request(verdict))
            except GraphInterrupt:
                self._note("gate", verdict.id)
                private.forget_spent_answer(self._config)
                raise
            # Nobody has seen this question yet, so that answer was meant for another.
            self._note("gate", None)
            self._number += 1

    def hand_over(self) -> None:
        """Note that the open question is now the tool's own."""
        if self._number:
            self._note("tool", None)
            private.forget_spent_answer(self._config)

    def _note(self, asker: str, verdict_id: str | None) -> None:
        note(self._database, self._slot, Question(self._task, self._number, asker, verdict_id))


def _name(verdict: Verdict) -> str:
    return verdict.tool or "plan"


def _request(verdict: Verdict) -> dict[str, Any]:
    why = "\n".join(r.message for r in verdict.reasons if r.escalates and not r.shadow)
    asked = verdict.proposal["arguments"] if verdict.tool else {"steps": verdict.proposal["steps"]}
    action = {"name": _name(verdict), "args": plain(asked)}
    return {
        "action_requests": [{**action, "description": why}],
        "review_configs": [{"action_name": _name(verdict), "allowed_decisions": list(_DECISIONS)}],
    }


def _read(answer: object, verdict: Verdict) -> Decision | None:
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

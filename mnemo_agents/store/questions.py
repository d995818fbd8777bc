"""Remembers whose question an interrupt was, so that its answer reaches nobody else."""

from dataclasses import dataclass

from sqlalchemy import insert, select

from mnemo_agents.store.schema import questions
from mnemo_agents.store.session import Session
from mnemo_agents.store.statements import Prepared, matching

_QUESTIONS = Prepared(
    select(questions).where(*matching(questions, "slot")).order_by(questions.c.position)
)
_ADD_QUESTION = Prepared(insert(questions).inline())


@dataclass(frozen=True, slots=True)
class Question:
    """The task's interrupt of this `number`, counted from 0."""

    task: str
    number: int
    asker: str
    verdict_id: str | None = None


def questions_in(session: Session, slot: str) -> list[Question]:
    """Oldest first. A later question with the same task and number replaced the earlier one."""
    found = session.all(_QUESTIONS, slot=slot)
    return [Question(row.task, row.number, row.asker, row.verdict_id) for row in found]


def add_question(session: Session, slot: str, question: Question) -> None:
    session.run(
        _ADD_QUESTION,
        slot=slot,
        task=question.task,
        number=question.number,
        asker=question.asker,
        verdict_id=question.verdict_id,
    )

"""Reads a conversation's calls back from the log."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import NamedTuple

from sqlalchemy import BigInteger, bindparam, delete, exists, insert, literal_column, select, update
from sqlalchemy.dialects import postgresql, sqlite

from mnemo_agents.model.approval import Escalation, decision_entity, end, escalation_key, grounds_of
from mnemo_agents.model.call import Origin
from mnemo_agents.model.codec import dumps, loads
from mnemo_agents.model.conversation import Note, PastCall
from mnemo_agents.model.data import Data, FrozenDict
from mnemo_agents.model.earlier_secrets import Mark, Trace
from mnemo_agents.model.verdict import Verdict
from mnemo_agents.store import rows
from mnemo_agents.store.schema import approvals, effects, notes, questions, verdicts
from mnemo_agents.store.session import Prepared, Session, matching

_CALLS = select(*verdicts.c["position", "id", "tenant", "caller", "outcome", "origin"])
_BY_ID = Prepared(_CALLS.where(*matching(verdicts, "id")))
_BEFORE = Prepared(
    _CALLS.where(*matching(verdicts, "thread"), verdicts.c.position < bindparam("before"))
    .order_by(verdicts.c.position.desc())
    .limit(bindparam("most"))
)


@dataclass(frozen=True, slots=True)
class LoggedCall:
    verdict_id: str
    tenant: str
    caller: str | None
    outcome: str
    origin: Origin


def latest_calls(session: Session, thread: str) -> Iterator[LoggedCall]:
    """Latest first, in any tenant, from the thread's last thousand verdicts or so."""
    before = 2**62
    for most in (4, 60, 1000):
        found = session.all(_BEFORE, thread=thread, before=before, most=most)
        for row in found:
            if origin := rows.to_origin(row):
                yield LoggedCall(row.id, row.tenant, row.caller, row.outcome, origin)
        if len(found) < most:
            return
        before = found[-1].position


def call_by_id(session: Session, verdict_id: str) -> LoggedCall | None:
    """The call that this verdict judged. None if it judged anything else."""
    row = session.one(_BY_ID, id=verdict_id)
    if row and (origin := rows.to_origin(row)):
        return LoggedCall(row.id, row.tenant, row.caller, row.outcome, origin)
    return None


_OF_THREAD = select(notes.c.key).where(*matching(notes, "tenant", "thread"))
_IN_ORDER = _OF_THREAD.order_by(notes.c.position)
_HEARD = Prepared(_IN_ORDER.where(notes.c.tool.is_(None)))
_MEMORY = Prepared(_IN_ORDER.add_columns(notes.c.memory).where(notes.c.memory.is_not(None)))
# In a form that the primary key does not serve, which would lead through every thread's notes.
_POSITION = notes.c.position + 0
# The positions come from the thread's index alone, so only the page's own rows are read.
_PAGE = (
    select(notes.c.position)
    .where(*matching(notes, "tenant", "thread"), bindparam("before", type_=BigInteger) > _POSITION)
    .order_by(_POSITION.desc())
    .limit(bindparam("size"))
)
_NEWEST = Prepared(
    select(*notes.c["position", "key", "tool", "tokens", "by_model"])
    .where(notes.c.position.in_(_PAGE.correlate(None)))
    .order_by(notes.c.position.desc())
)
_FIRST_PAGE, _LARGEST_PAGE = 8, 512
_PAST_THE_LAST = 2**63 - 1
_ITS_NOTE = [notes.c[name] == verdicts.c[name] for name in ("tenant", "thread", "key")]
_HISTORY = Prepared(
    select(
        *verdicts.c["tool", "proposal"],
        *notes.c["status", "result"],
        effects.c.status.label("ending"),
        effects.c.result.label("told"),
    )
    .outerjoin_from(verdicts, notes, _ITS_NOTE[0] & _ITS_NOTE[1] & _ITS_NOTE[2])
    .outerjoin(effects, effects.c.id == verdicts.c.id + ".0")
    # The tenant is compared in a way that no index serves, so that the thread's is used.
    .where(*matching(verdicts, "thread"), verdicts.c.tenant + "" == bindparam("tenant"))
    .where(verdicts.c.kind == "call", verdicts.c.outcome == "admitted")
    .order_by(verdicts.c.position)
)


class Notes:
    """The reads of one tenant's threads."""

    session: Session
    tenant: str

    def memory(self, thread: str) -> Data:
        found = self.session.all(_MEMORY, tenant=self.tenant, thread=thread)
        return FrozenDict(pair for row in found for pair in loads(row.memory).items())

    def history(self, thread: str) -> list[PastCall]:
        return [
            PastCall(
                row.tool,
                loads(row.proposal)["arguments"],
                row.ending or row.status,
                loads(row.result) if row.result else row.told,
            )
            for row in self.session.all(_HISTORY, tenant=self.tenant, thread=thread)
            if row.ending or row.status
        ]

    def heard(self, thread: str) -> list[str]:
        return [row.key for row in self.session.all(_HEARD, tenant=self.tenant, thread=thread)]

    def latest_turn(self, thread: str) -> str | None:
        calls = latest_calls(self.session, thread)
        own = (c for c in calls if c.tenant == self.tenant and not c.origin.agent)
        return next((call.origin.turn for call in own), None)

    def sources(self, thread: str) -> Iterator[Note]:
        """The thread's notes, newest first. They are fetched only as far as they are taken."""
        before, size = _PAST_THE_LAST, _FIRST_PAGE
        while True:
            page = self.session.all(
                _NEWEST, tenant=self.tenant, thread=thread, before=before, size=size
            )
            for row in page:
                yield Note(thread, row.key, row.tool, tokens=row.tokens, by_model=row.by_model)
            if len(page) < size:
                return
            before, size = page[-1].position, min(size * 4, _LARGEST_PAGE)


def add_note(session: Session, tenant: str, note: Note) -> None:
    session.run(
        _upsert_note(session.dialect),
        tenant=tenant,
        thread=note.thread,
        key=note.key,
        tool=note.tool,
        status=note.status,
        result=None if note.result is None else dumps(note.result),
        memory=dumps(note.memory) if note.memory else None,
        tokens=note.tokens,
        by_model=int(note.by_model),
    )


@cache
def _upsert_note(dialect: str) -> Prepared:
    """A read that runs again replaces its note, unless it would lose a success by that."""
    statement = sqlite.insert(notes) if dialect == "sqlite" else postgresql.insert(notes)
    new = {n: statement.excluded[n] for n in ("status", "result", "memory", "tokens", "by_model")}
    return Prepared(
        statement.inline().on_conflict_do_update(
            index_elements=["tenant", "thread", "key"], set_=new, where=new["status"] == "done"
        )
    )


# No call and no message has this key, so the note is no part of a thread's history.
_SECRETS_KEY = "@secrets"
_TRACES = Prepared(select(notes.c.result).where(*matching(notes, "tenant", "thread", "key")))


def traces_of(session: Session, tenant: str, thread: str) -> list[Trace]:
    """The thread's traces, oldest first."""
    return [
        Trace(call, tuple(names), tuple(Mark(*mark) for mark in marks))
        for row in session.all(_TRACES, tenant=tenant, thread=thread, key=_SECRETS_KEY)
        for call, names, marks in loads(row.result)
    ]


def as_note(thread: str, traces: Iterable[Trace]) -> Note:
    """The note that replaces the thread's traces. It names a tool, or it would be the user's."""
    return Note(thread, _SECRETS_KEY, tool=_SECRETS_KEY, result=list(traces))


NEVER = 1e18

_THE_REQUEST = matching(approvals, "tenant", "kind", "key")
_IN_SLOT = (
    *matching(approvals, "tenant"),
    approvals.c.kind == "call",
    approvals.c.key >= bindparam("low"),
    approvals.c.key < bindparam("high"),
)
_SAME = [verdicts.c[name] == approvals.c[name] for name in ("tenant", "kind", "key")]
_WAS_ADMITTED = exists().where(*_SAME, verdicts.c.outcome == literal_column("'admitted'"))
_WAS_REJECTED = exists().where(
    *_SAME, verdicts.c.outcome != literal_column("'admitted'"), verdicts.c.outcome == "rejected"
)
_OF_REQUEST = Prepared(
    select(*approvals.c["entity", "verdict_id", "digest", "until"], verdicts.c.reasons)
    .join_from(approvals, verdicts, verdicts.c.id == approvals.c.verdict_id)
    .where(*_THE_REQUEST)
    .order_by(approvals.c.verdict_id)
)
_WAITING = Prepared(
    select(approvals.c.tenant, approvals.c.verdict_id).where(approvals.c.until > bindparam("now"))
)
_UNANSWERED = Prepared(select(approvals.c.key).where(*_IN_SLOT, ~_WAS_ADMITTED, ~_WAS_REJECTED))
_ESCALATED = Prepared(
    select(
        *approvals.c["key", "verdict_id"], (_WAS_ADMITTED | _WAS_REJECTED).label("is_answered")
    ).where(*_IN_SLOT)
)
_ADD_ESCALATION = Prepared(insert(approvals).inline())
_CLOSE = Prepared(
    update(approvals)
    .where(*(column == bindparam(f"of_{column.name}") for column in approvals.primary_key))
    .values(until=0.0)
)
_DELETE = Prepared(delete(approvals).where(*_THE_REQUEST, *matching(approvals, "entity")))
_OPEN_IN_SLOT = (*_IN_SLOT, approvals.c.until > bindparam("now"))
_ANY_OPEN = Prepared(select(approvals.c.key).where(*_OPEN_IN_SLOT))
_WITHDRAW = Prepared(delete(approvals).where(*_OPEN_IN_SLOT))


class EscalatedCall(NamedTuple):
    """A call that was put to a person. It is answered once it has been admitted or rejected."""

    key: str
    verdict_id: str
    is_answered: bool


def escalated_calls(session: Session, tenant: str, start: str) -> list[EscalatedCall]:
    """The escalated calls whose keys start so."""
    found = session.all(_ESCALATED, **_starting(tenant, start))
    return [EscalatedCall(row.key, row.verdict_id, bool(row.is_answered)) for row in found]


def escalations_of(session: Session, tenant: str, kind: str, key: str | None) -> list[Escalation]:
    found = session.all(_OF_REQUEST, tenant=tenant, kind=kind, key=escalation_key(kind, key))
    return [
        Escalation(
            row.entity,
            row.verdict_id,
            row.digest,
            grounds_of(rows.to_reasons(row.reasons)),
            row.until,
        )
        for row in found
    ]


def update_escalations(
    session: Session, verdict: Verdict, digest: str, earlier: Sequence[Escalation]
) -> None:
    """Bring a request's escalations up to date with its latest verdict.

    Whatever that verdict does not ask again waits no more. One that has expired stays, since the
    lapse holds.
    """
    for escalation in earlier:
        is_waiting = escalation.until > verdict.time.timestamp()
        is_same_request = verdict.kind == "call" or escalation.digest == digest
        is_ended = is_same_request or verdict.outcome == "admitted"
        if is_waiting and is_ended and not escalation.asks(verdict, digest):
            session.run(_DELETE, **_escalation_row(verdict, escalation.entity))
    if verdict.outcome == "escalated" and not any(e.asks(verdict, digest) for e in earlier):
        until = lapse.timestamp() if (lapse := end(verdict)) else NEVER
        about = {"verdict_id": verdict.id, "digest": digest, "until": until}
        session.run(
            _ADD_ESCALATION, **_escalation_row(verdict, decision_entity(verdict, digest)), **about
        )


def close_escalation(session: Session, verdict: Verdict, entity: str) -> None:
    session.run(
        _CLOSE, **{f"of_{name}": value for name, value in _escalation_row(verdict, entity).items()}
    )


def waiting_escalations(session: Session, tenant: str | None, now: datetime) -> list[str]:
    """The ids of their verdicts."""
    found = session.all(_WAITING, now=now.timestamp())
    return [row.verdict_id for row in found if tenant in (None, row.tenant)]


def unanswered_calls(session: Session, tenant: str, start: str) -> list[str]:
    """The keys that start so, of the calls that were escalated and have had no other verdict."""
    return [row.key for row in session.all(_UNANSWERED, **_starting(tenant, start))]


def waits_in(session: Session, tenant: str, slot: str, now: datetime) -> bool:
    return bool(session.all(_ANY_OPEN, **_starting(tenant, slot), now=now.timestamp()))


def withdraw_escalations(session: Session, tenant: str, slot: str, now: datetime) -> None:
    """For a call that its conversation has moved on from, so that nobody is asked in vain."""
    session.run(_WITHDRAW, **_starting(tenant, slot), now=now.timestamp())


def _starting(tenant: str, start: str) -> dict[str, str]:
    return {"tenant": tenant, "low": start, "high": start + "~"}


def _escalation_row(verdict: Verdict, entity: str) -> dict[str, str]:
    key = escalation_key(verdict.kind, verdict.key)
    return {"tenant": verdict.tenant, "kind": verdict.kind, "key": key, "entity": entity}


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

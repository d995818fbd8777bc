"""What the store keeps of each thread: its calls, its notes, and whose each interrupt was."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any

from sqlalchemy import (
    BigInteger,
    Row,
    Text,
    and_,
    bindparam,
    cast,
    insert,
    or_,
    select,
)
from sqlalchemy.dialects import postgresql, sqlite

from mnemo_agents.model.call import Origin
from mnemo_agents.model.codec import digest, dumps, loads
from mnemo_agents.model.conversation import ForgottenCall, Note, PastCall
from mnemo_agents.model.data import NO_DATA, Data, result_as_data
from mnemo_agents.model.erased import guarded_data, has_erased, refuse
from mnemo_agents.model.pseudonyms import HashedKeys
from mnemo_agents.model.recollection import History, Memory
from mnemo_agents.model.secrets import Mark, Trace
from mnemo_agents.store import locks, rows
from mnemo_agents.store.schema import (
    CALL_PROPOSAL,
    effects,
    memory_names,
    notes,
    questions,
    verdicts,
)
from mnemo_agents.store.session import Prepared, Session, matching
from mnemo_agents.store.tombstones import ForgottenThread, Tombstones

# Calls

_CALLS = select(*verdicts.c["position", "id", "tenant", "caller", "outcome", "origin"])
_BY_ID = Prepared(_CALLS.where(*matching(verdicts, "id")))
_BEFORE = Prepared(
    _CALLS.where(*matching(verdicts, "thread"), verdicts.c.position < bindparam("before"))
    .order_by(verdicts.c.position.desc())
    .limit(bindparam("most"))
)


@dataclass(frozen=True, slots=True)
class LoggedCall:
    """A tool call as its verdict has it: whose it was, how it was judged, and where it stood."""

    verdict_id: str
    tenant: str
    caller: str | None
    outcome: str
    origin: Origin


def latest_calls(session: Session, thread: str) -> Iterator[LoggedCall]:
    """Yield a thread's calls in any tenant, latest first, from its last thousand verdicts or so."""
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


# Notes: what the call rules need of each message of the user's, and of each result

_OF_THREAD = matching(notes, "tenant", "thread")
_BEFORE_POSITION = bindparam("before", type_=BigInteger)
_NEWEST_FIRST = notes.c.position.desc()
_FIRST_PAGE = 10
_LARGEST_PAGE = 512
_PAST_THE_LAST = 2**63 - 1

_USERS_KEYS = select(notes.c.key).where(*_OF_THREAD, notes.c.tool.is_(None))
_HEARD = Prepared(_USERS_KEYS.order_by(_NEWEST_FIRST).limit(bindparam("most", type_=BigInteger)))
_HAS_HEARD = Prepared(_USERS_KEYS.where(*matching(notes, "key")))

_MEMORY = Prepared(
    select(notes.c.memory)
    .where(*_OF_THREAD, notes.c.memory.is_not(None))
    .order_by(notes.c.position)
)
_REMEMBERED = (
    select(memory_names.c.position, notes.c.memory)
    .join_from(memory_names, notes, notes.c.position == memory_names.c.position)
    .where(*matching(memory_names, "tenant", "thread"), notes.c.memory.is_not(None))
)
_ANY_MEMORY = Prepared(_REMEMBERED.limit(bindparam("size")))
_MEMORY_WITH_NAME = Prepared(
    _REMEMBERED.where(*matching(memory_names, "name"), memory_names.c.position < _BEFORE_POSITION)
    .order_by(memory_names.c.position.desc())
    .limit(bindparam("size"))
)

_ITS_NOTE = [notes.c[name] == verdicts.c[name] for name in ("tenant", "thread", "key")]
_HISTORY = Prepared(
    select(
        *verdicts.c["position", "tool"],
        CALL_PROPOSAL,
        *notes.c["status", "result"],
        effects.c.status.label("effect_status"),
        effects.c.result.label("effect_result"),
    )
    .outerjoin_from(verdicts, notes, and_(*_ITS_NOTE))
    .outerjoin(effects, effects.c.id == verdicts.c.id + ".0")
    # The tenant is compared in a way that no index serves, so that the thread's is used.
    .where(*matching(verdicts, "thread"), verdicts.c.tenant + "" == bindparam("tenant"))
    .where(verdicts.c.kind == "call", verdicts.c.outcome == "admitted")
    # An erased call is listed in its thread's tombstone.
    .where(verdicts.c.position < _BEFORE_POSITION, verdicts.c.proposal != rows.ERASED_JSON)
    .order_by(verdicts.c.position.desc())
    .limit(bindparam("size"))
)


@cache
def _sources(clues: int) -> Prepared:
    """A query for a page of a thread's notes, which match one of so many patterns, if any."""
    query = (
        select(*notes.c["position", "key", "tool", "tokens", "by_model"])
        .where(*_OF_THREAD, notes.c.position < _BEFORE_POSITION)
        .order_by(_NEWEST_FIRST)
        .limit(bindparam("size"))
    )
    if not clues:
        return Prepared(query)
    matches = [notes.c.tokens.like(bindparam(f"clue{number}")) for number in range(clues)]
    # A note of format 2 has other hashes, of which the patterns say nothing.
    return Prepared(query.where(or_(*matches, notes.c.tokens.not_like("3:%"))))


class Notes:
    """The part of `Reader` that reads one tenant's threads for the call rules."""

    session: Session
    tenant: str
    tombstones: Tombstones

    def memory(self, thread: str) -> Memory:
        """What the thread's calls have remembered. A later value replaces an earlier one."""
        place = {"tenant": self.tenant, "thread": thread}

        def hashed(name: str) -> str:
            return self.session.pseudonyms.of("memory", name)

        def forgotten() -> list[str]:
            left = self.tombstones.thread(thread)
            return left.remembered if left else []

        def one(name: str) -> Data:
            # A read that ran again has replaced its note, which may have lost the name.
            for row in self._pages(
                _MEMORY_WITH_NAME, thread, size=1, values={"name": digest(name)}
            ):
                remembered: Data = loads(row.memory)
                if name in remembered:
                    return guarded_data(remembered)
            if hashed(name) in forgotten():
                refuse(f"the memory of {name}")
            return NO_DATA

        def whole() -> Data:
            self._lock(thread)
            remembered: dict[str, object] = {}
            for row in self.session.all(_MEMORY, **place):
                remembered.update(loads(row.memory))
            if set(forgotten()).difference(map(hashed, remembered)) or has_erased(remembered):
                refuse("the thread's memory")
            return remembered

        def has_any() -> bool:
            self._lock(thread)
            return bool(self.session.all(_ANY_MEMORY, **place, size=1) or forgotten())

        return Memory(one, whole, has_any)

    def history(self, thread: str) -> History[PastCall]:
        """The thread's calls that ran, oldest first."""
        return History(self._past_calls(thread))

    def _past_calls(self, thread: str) -> Iterator[PastCall]:
        """Yield the thread's calls that ran, newest first."""
        left = self.tombstones.thread(thread) or ForgottenThread()
        forgotten = list(left.calls)

        def forgotten_since(position: int) -> Iterator[PastCall]:
            while forgotten and forgotten[-1][0] > position:
                _, tool, status = forgotten.pop()
                yield ForgottenCall(tool, NO_DATA, status, None)
            if left.is_cut and not forgotten:
                refuse("the thread's early history")

        for row in self._pages(_HISTORY, thread):
            yield from forgotten_since(row.position)
            # A write's status is its effect's, and a read's is in its note.
            if status := row.effect_status or row.status:
                # A write has no note if it ran before any check read the history.
                result = loads(row.result) if row.result else result_as_data(row.effect_result)
                yield PastCall(row.tool, loads(row.proposal)["arguments"], status, result)
        yield from forgotten_since(0)

    def heard(self, thread: str, most: int | None = None) -> list[str]:
        """The keys of the user's noted messages, or of the `most` last of them. Oldest first."""
        self._lock(thread)
        found = self.session.all(
            _HEARD, tenant=self.tenant, thread=thread, most=most or _PAST_THE_LAST
        )
        return [row.key for row in reversed(found)]

    def has_heard(self, thread: str, key: str) -> bool:
        """Whether the user's message with this key has been noted."""
        self._lock(thread)
        return bool(self.session.all(_HAS_HEARD, tenant=self.tenant, thread=thread, key=key))

    def forgotten_messages(self, thread: str) -> HashedKeys | None:
        """What is left of the user's messages, if the thread has been erased or pruned."""
        left = self.tombstones.thread(thread)
        return (
            HashedKeys(self.session.pseudonyms, left.messages) if left and left.messages else None
        )

    def latest_turn(self, thread: str) -> str | None:
        """The turn of the thread's last call, other than a subagent's."""
        self._lock(thread)
        for call in latest_calls(self.session, thread):
            if call.tenant == self.tenant and not call.origin.agent:
                return call.origin.turn
        return None

    def sources(self, thread: str, clues: Sequence[str] = ()) -> Iterator[Note]:
        """The thread's notes, newest first. They are fetched only as far as they are taken.

        Past the newest few, the database leaves out those that match none of the `clues`.
        """

        def as_source(row: Row[Any]) -> Note:
            return Note(thread, row.key, row.tool, tokens=row.tokens, by_model=row.by_model)

        # With the clues, filling even this page could take a scan of the whole thread.
        newest = list(islice(self._pages(_sources(0), thread), _FIRST_PAGE))
        yield from map(as_source, newest)
        if len(newest) == _FIRST_PAGE:
            patterns = {f"clue{number}": clue for number, clue in enumerate(clues)}
            older = self._pages(_sources(len(clues)), thread, newest[-1].position, 1, patterns)
            yield from map(as_source, older)

    def _pages(
        self,
        query: Prepared,
        thread: str,
        before: int = _PAST_THE_LAST,
        size: int = _FIRST_PAGE,
        values: Mapping[str, str] = NO_DATA,
    ) -> Iterator[Row[Any]]:
        """Yield a query's rows by falling position, fetched in pages that grow from `size`."""
        self._lock(thread)
        while True:
            page = self.session.all(
                query, tenant=self.tenant, thread=thread, before=before, size=size, **values
            )
            yield from page
            if len(page) < size:
                return
            before = page[-1].position
            size = min(size * 4, _LARGEST_PAGE)

    def _lock(self, thread: str) -> None:
        """Keep the thread's writers out, before any read of what it has done."""
        self.session.lock(locks.thread, thread, True)


def add_note(session: Session, tenant: str, note: Note) -> None:
    """Store a note of a thread."""
    session.lock(locks.thread, note.thread, False)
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
    place = {"of_tenant": tenant, "of_thread": note.thread, "of_key": note.key}
    # A name may be longer than an index allows.
    names = [{**place, "of_name": digest(name)} for name in note.memory or ()]
    session.run_many(_add_memory_name(session.dialect), names)


@cache
def _add_memory_name(dialect: str) -> Prepared:
    """A statement that lists a stored note under one name that it remembers."""
    name = cast(bindparam("of_name"), Text)
    its_note = select(notes.c.tenant, notes.c.thread, name, notes.c.position).where(
        *(notes.c[column] == bindparam(f"of_{column}") for column in ("tenant", "thread", "key"))
    )
    into = sqlite.insert(memory_names) if dialect == "sqlite" else postgresql.insert(memory_names)
    return Prepared(into.from_select(list(memory_names.c), its_note).on_conflict_do_nothing())


@cache
def _upsert_note(dialect: str) -> Prepared:
    """A statement that inserts a note. A read that runs again replaces it only by a success."""
    statement = sqlite.insert(notes) if dialect == "sqlite" else postgresql.insert(notes)
    replaced = "status", "result", "memory", "tokens", "by_model"
    new = {name: statement.excluded[name] for name in replaced}
    return Prepared(
        statement.inline().on_conflict_do_update(
            index_elements=["tenant", "thread", "key"], set_=new, where=new["status"] == "done"
        )
    )


# The traces of secrets, which are kept together as one note

# No call and no message has this key, so the note is no part of a thread's history.
_SECRETS_KEY = "@secrets"
_TRACES = Prepared(select(notes.c.result).where(*matching(notes, "tenant", "thread", "key")))


def traces_of(session: Session, tenant: str, thread: str) -> list[Trace]:
    """The traces of a thread's secrets, oldest first."""
    session.lock(locks.thread, thread, True)
    row = session.one(_TRACES, tenant=tenant, thread=thread, key=_SECRETS_KEY)
    if row is None:
        return []
    return [
        Trace(call, tuple(names), tuple(Mark(*mark) for mark in marks))
        for call, names, marks in loads(row.result)
    ]


def as_note(thread: str, traces: Iterable[Trace]) -> Note:
    """Make the note that replaces a thread's traces. It names a tool, or it would be the user's."""
    return Note(thread, _SECRETS_KEY, tool=_SECRETS_KEY, result=list(traces))


# Questions: whose each interrupt was, so that its answer reaches nobody else

_QUESTIONS = Prepared(
    select(questions).where(*matching(questions, "slot")).order_by(questions.c.position)
)
_ADD_QUESTION = Prepared(insert(questions).inline())


@dataclass(frozen=True, slots=True)
class Question:
    """One interrupt of a graph's task: its `number` there, from 0, and who raised it."""

    task: str
    number: int
    asker: str
    verdict_id: str | None = None


def questions_in(session: Session, slot: str) -> list[Question]:
    """The interrupts that were raised from one place in a graph, oldest first.

    A later question with the same task and number has replaced the earlier one.
    """
    found = session.all(_QUESTIONS, slot=session.pseudonyms.slot(slot))
    return [Question(row.task, row.number, row.asker, row.verdict_id) for row in found]


def add_question(session: Session, slot: str, question: Question) -> None:
    """Store whose question an interrupt is."""
    session.run(
        _ADD_QUESTION,
        slot=session.pseudonyms.slot(slot),
        task=question.task,
        number=question.number,
        asker=question.asker,
        verdict_id=question.verdict_id,
    )

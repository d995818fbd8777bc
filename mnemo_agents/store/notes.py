"""What is kept of each thread for the rules on calls."""

from collections.abc import Iterator
from functools import cache

from sqlalchemy import BigInteger, bindparam, select
from sqlalchemy.dialects import postgresql, sqlite

from mnemo_agents.model.codec import dumps, loads
from mnemo_agents.model.conversation import Note, PastCall
from mnemo_agents.model.data import Data, FrozenDict
from mnemo_agents.store import threads
from mnemo_agents.store.schema import effects, notes, verdicts
from mnemo_agents.store.session import Session
from mnemo_agents.store.statements import Prepared, matching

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
        calls = threads.latest_calls(self.session, thread)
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

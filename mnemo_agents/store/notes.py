"""What is kept of each thread for the rules on calls."""

from functools import cache

from sqlalchemy import bindparam, select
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
_MENTIONS = Prepared(
    _IN_ORDER.add_columns(*notes.c["tool", "tokens", "by_model"]).where(
        notes.c.tokens.like(bindparam("pattern"))
    )
)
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

    def mentions(self, thread: str, hint: str) -> list[Note]:
        found = self.session.all(_MENTIONS, tenant=self.tenant, thread=thread, pattern=f"%{hint}%")
        return [Note(thread, r.key, r.tool, tokens=r.tokens, by_model=r.by_model) for r in found]


def add(session: Session, tenant: str, note: Note) -> None:
    session.run(
        _upsert(session.dialect),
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
def _upsert(dialect: str) -> Prepared:
    """A read that runs again replaces its note, unless it would lose a success by that."""
    statement = sqlite.insert(notes) if dialect == "sqlite" else postgresql.insert(notes)
    new = {n: statement.excluded[n] for n in ("status", "result", "memory", "tokens", "by_model")}
    return Prepared(
        statement.inline().on_conflict_do_update(
            index_elements=["tenant", "thread", "key"], set_=new, where=new["status"] == "done"
        )
    )

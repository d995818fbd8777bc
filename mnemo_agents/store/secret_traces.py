"""The traces of each thread's secrets, which are kept together as one of its notes."""

from collections.abc import Iterable

from sqlalchemy import select

from mnemo_agents.model.codec import loads
from mnemo_agents.model.conversation import Note
from mnemo_agents.model.earlier_secrets import Mark, Trace
from mnemo_agents.store.schema import notes
from mnemo_agents.store.session import Session
from mnemo_agents.store.statements import Prepared, matching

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

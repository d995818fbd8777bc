"""Reads a conversation's calls back from the log."""

from collections.abc import Iterator
from dataclasses import dataclass

from sqlalchemy import bindparam, select

from mnemo_agents.model.call import Origin
from mnemo_agents.store import rows
from mnemo_agents.store.schema import verdicts
from mnemo_agents.store.session import Session
from mnemo_agents.store.statements import Prepared, matching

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

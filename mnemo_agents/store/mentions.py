"""The index by which an erasure finds the verdicts that concern a subject."""

from collections.abc import Iterable

from mnemo_agents.model.change import Mention
from mnemo_agents.model.pseudonyms import Pseudonyms
from mnemo_agents.store.schema import mentions
from mnemo_agents.store.session import Session, insert_if_new


def add(session: Session, tenant: str, verdict_id: str, found: Iterable[Mention]) -> None:
    """Store a verdict's mentions."""
    place = {"tenant": tenant, "verdict_id": verdict_id}
    rows = [
        {**place, "kind": mention.kind, "name": stored_name(mention, session.pseudonyms)}
        for mention in found
    ]
    session.run_many(insert_if_new(mentions, session.dialect), rows)


def stored_name(mention: Mention, pseudonyms: Pseudonyms) -> str:
    """A mention's name as it is stored. A caller's may outlast its verdict, and is never read."""
    return pseudonyms.of("caller", mention.name) if mention.kind == "caller" else mention.name

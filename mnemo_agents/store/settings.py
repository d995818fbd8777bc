"""The few facts that a store keeps of itself, by name."""

from sqlalchemy import delete, select

from mnemo_agents.model.errors import Corrupt
from mnemo_agents.model.pseudonyms import Pseudonyms
from mnemo_agents.store.schema import settings
from mnemo_agents.store.session import Prepared, Session, matching, upsert

# The key of the store's pseudonyms.
KEY = "key"
# Set while an SQLite file may have copies of removed values: to an erasure's id, or by a migration.
UNSCRUBBED = "unscrubbed"
BY_MIGRATION = "migration"

_GET = Prepared(select(settings.c.value).where(*matching(settings, "name")))
_CLEAR = Prepared(delete(settings).where(*matching(settings, "name", "value")))


def pseudonyms(session: Session) -> Pseudonyms:
    """The store's keyed hashes."""
    key = get(session, KEY)
    if key is None:
        raise Corrupt(
            f"The store {session.name} has lost its key, without which its limits and erasures do "
            "not hold. Restore mnemo_settings from a backup."
        )
    return Pseudonyms(bytes.fromhex(key))


def get(session: Session, name: str) -> str | None:
    """A setting's value, if it has one."""
    value: str | None = session.scalar(_GET, name=name)
    return value


def put(session: Session, name: str, value: str) -> None:
    """Give a setting a value."""
    session.run(upsert(settings, session.dialect), name=name, value=value)


def clear(session: Session, name: str, value: str) -> None:
    """Remove a setting, if it still has this value."""
    session.run(_CLEAR, name=name, value=value)

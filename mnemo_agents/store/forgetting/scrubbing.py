"""Clears an SQLite store's files of what a committed transaction has removed.

SQLite zeroes what it deletes, but that leaves two kinds of copy. The write-ahead log has the old
pages until it is truncated. And a page that was once rebalanced may have kept, in its unused
middle, a copy of a row that it gave to its neighbour. Only `VACUUM` clears that. It takes time by
the size of the store, so it is run only if such a copy is found.
"""

import re
import subprocess
import sys
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from sqlalchemy import text

from mnemo_agents.model.errors import StoreError
from mnemo_agents.store import engines, settings
from mnemo_agents.store.database import Database
from mnemo_agents.store.forgetting import stray_copies
from mnemo_agents.store.session import Session

# To look for more words than this would take longer than a VACUUM.
_MAX_WORDS = 5000
_WORD = re.compile(rb"""[^\s"',:{}\[\]]{3,40}""")
# A store of this size is vacuumed in a fraction of a second.
_SMALL_BYTES = 16 * 2**20
# Writers wait while a checkpoint waits for a reader, so it gives up soon and tries again.
_WAIT_MILLISECONDS = 200


def mark_unscrubbed(session: Session, mark: str) -> bool:
    """Note that the files are yet to be cleared, in case this process dies first.

    It returns whether an earlier mark was still there.
    """
    if session.dialect != "sqlite":
        return False
    earlier = settings.get(session, settings.UNSCRUBBED)
    settings.put(session, settings.UNSCRUBBED, mark)
    return earlier is not None


def after_erasure(database: Database, mark: str, texts: Iterable[str] | None) -> None:
    """Clear the files of these texts, or with None of whatever may be left in them."""
    if database.is_sqlite:
        database.outside_transaction(partial(_clear, texts))
        database.write(lambda session: settings.clear(session, settings.UNSCRUBBED, mark))


def finish_earlier(database: Database) -> None:
    """Clear the files, if an earlier erasure was stopped before it had."""
    mark = database.glance(lambda session: settings.get(session, settings.UNSCRUBBED))
    if mark not in (None, settings.BY_MIGRATION):
        after_erasure(database, str(mark), None)


def after_pruning(database: Database) -> None:
    """Truncate the write-ahead log if no reader holds it, and vacuum a store that is small."""

    def clear(session: Session) -> None:
        file = _file_of(session)
        if file and _try_to_truncate(session) and file.stat().st_size <= _SMALL_BYTES:
            session.execute("VACUUM")
            _try_to_truncate(session)

    if database.is_sqlite:
        database.outside_transaction(clear)


def _clear(texts: Iterable[str] | None, session: Session) -> None:
    file = _file_of(session)
    if file is None:
        return
    _truncate(session)
    if texts is None or _has_stray_copy(file, texts):
        session.execute("VACUUM")
        _truncate(session)


def _file_of(session: Session) -> Path | None:
    name = session.scalar(text("SELECT file FROM pragma_database_list WHERE name = 'main'"))
    return Path(name) if name else None


def _truncate(session: Session) -> None:
    deadline = time.monotonic() + engines.BUSY_SECONDS
    while not _try_to_truncate(session):
        if time.monotonic() > deadline:
            raise StoreError(
                f"The erasure is committed, but the files of {session.name} still have the old "
                "values, since a reader has a transaction open. End it, and erase again."
            )
        time.sleep(_WAIT_MILLISECONDS / 1000)


def _try_to_truncate(session: Session) -> bool:
    usual = session.scalar(text("PRAGMA busy_timeout"))
    session.execute(f"PRAGMA busy_timeout = {_WAIT_MILLISECONDS}")
    try:
        is_busy = session.scalar(text("PRAGMA wal_checkpoint(TRUNCATE)"))
    finally:
        session.execute(f"PRAGMA busy_timeout = {usual}")
    return not is_busy


def _has_stray_copy(file: Path, texts: Iterable[str]) -> bool:
    """Whether the file may have a word of these texts that is in no row any more."""
    words = {word for one in texts for word in _WORD.findall(one.encode(errors="replace"))}
    if len(words) > _MAX_WORDS or not Path(sys.executable or "").name.lower().startswith("python"):
        return True

    # Another process must read it. To close the file here would drop SQLite's own locks on it.
    command = [sys.executable, "-I", "-S", stray_copies.__file__, str(file)]
    try:
        search = subprocess.run(command, input=b"\n".join(words), capture_output=True, check=False)
    except OSError:
        return True
    return search.stdout.strip() != b"none"

"""The hashes of the log's rows.

A row's hash covers its impersonal columns, and a salted digest of those that may be personal. The
`seal` column has the format's number and the salt. Whoever has the digest can check the hash
without the personal values, and whoever lacks the salt cannot test a guess at them.

Rows of formats 1 and 2 have no seal, and their hashes cover the values themselves.
"""

import hashlib
import os
from base64 import urlsafe_b64encode
from collections.abc import Iterable, Mapping
from operator import itemgetter
from typing import Any

from sqlalchemy import Table

from mnemo_agents.store.schema import FORMAT_MARK, records, verdicts

_SALT_BYTES = 12

# Stored hashes rest on these lists and on their order, so none of them may change.
# Between them, the first two have every column but the position, the hash and the seal.
IMPERSONAL = {
    records: (
        *("id", "tenant", "version", "kind", "action", "state_before", "state_after"),
        *("time", "verdict_id", "policy", "previous_hash"),
    ),
    verdicts: ("id", "tenant", "kind", "outcome", "record_count", "policy", "time", "tool"),
}
PERSONAL = {
    records: ("entity", "data", "details", "group_id", "thread", "event_id"),
    verdicts: ("key", "digest", "proposal", "reasons", "thread", "caller", "origin", "saw"),
}
_OF_FORMAT_1 = {
    records: (
        *("id", "tenant", "entity", "version", "kind", "action", "state_before", "state_after"),
        *("data", "details", "time", "verdict_id", "policy", "group_id", "thread", "event_id"),
        "previous_hash",
    ),
    verdicts: (
        *("id", "tenant", "kind", "key", "outcome", "digest", "proposal", "reasons"),
        *("record_count", "policy", "time", "thread", "tool"),
    ),
}
_ADDED_BY_FORMAT_2 = {records: (), verdicts: ("caller", "origin", "saw")}

_impersonal_values = {table: itemgetter(*names) for table, names in IMPERSONAL.items()}
_personal_values = {table: itemgetter(*names) for table, names in PERSONAL.items()}


def seal(table: Table, row: dict[str, Any]) -> None:
    """Give a new row of the log its salt and its hash."""
    row["seal"] = FORMAT_MARK + urlsafe_b64encode(os.urandom(_SALT_BYTES)).decode()
    row["hash"] = hash_with(table, row, personal_digest(table, row))


def hash_of(table: Table, row: Mapping[Any, Any]) -> str:
    """Work out the hash that a stored row should have, whichever format wrote it."""
    if row["seal"] is None:
        return _unsealed_hash(table, row)
    return hash_with(table, row, personal_digest(table, row))


def personal_digest(table: Table, row: Mapping[Any, Any]) -> str:
    """The salted digest of all in a sealed row that may be personal."""
    return _short_hash((row["seal"], *_personal_values[table](row)))


def hash_with(table: Table, row: Mapping[Any, Any], digest: str) -> str:
    """A sealed row's hash, from its impersonal columns and the digest of the others."""
    return _short_hash((FORMAT_MARK, digest, *_impersonal_values[table](row)))


def _unsealed_hash(table: Table, row: Mapping[Any, Any]) -> str:
    """The hash of a row of format 1 or 2."""
    parts = _parts(row[name] for name in _OF_FORMAT_1[table])
    # These count only where they are set, so that the hashes of format 1 hold too.
    for name in _ADDED_BY_FORMAT_2[table]:
        if row[name] is not None:
            parts.append(f"{name}={row[name]}")
    return _hash(parts).hex()


def _short_hash(values: Iterable[object]) -> str:
    return urlsafe_b64encode(_hash(_parts(values))).decode().rstrip("=")


def _parts(values: Iterable[object]) -> list[str]:
    """The values as text, in which NULL and the empty string differ."""
    return ["" if value is None else f"={value}" for value in values]


def _hash(parts: list[str]) -> bytes:
    # No column holds a NUL, so no two rows join to the same text. 128 bits keep the rows small.
    return hashlib.sha256("\0".join(parts).encode(errors="backslashreplace")).digest()[:16]

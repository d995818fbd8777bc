"""The hashes of the log's rows.

A row's hash covers its impersonal columns, and a salted digest of those that may be personal. The
`seal` column has the format's number and the salt. Whoever has the digest can check the hash
without the personal values, and whoever lacks the salt cannot test a guess at them.

Rows of formats 1 and 2 have no seal, and their hashes cover the values themselves.

An erasure keeps a row's hash. It replaces the seal by one that names the erasure, and has the
digest in place of the salt. The erasure's own record has a hash of the row as it was left.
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
_ERASED = "erased"

# Stored hashes rest on these lists and on their order, so none of them may change.
# Between them, the first two have every column but the position, the hash and the seal.
IMPERSONAL = {
    records: (
        *("id", "tenant", "version", "kind", "action", "state_before", "state_after"),
        *("time", "verdict_id", "policy", "previous_hash"),
    ),
    verdicts: ("id", "tenant", "kind", "outcome", "record_count", "policy", "time"),
}
PERSONAL = {
    records: ("entity", "data", "details", "group_id", "thread", "event_id"),
    verdicts: (
        *("key", "digest", "proposal", "reasons", "thread", "tool", "caller", "origin", "saw"),
    ),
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
    row["seal"] = FORMAT_MARK + _new_salt()
    row["hash"] = hash_with(table, row, personal_digest(table, row))


def erased_seal(table: Table, row: Mapping[Any, Any], erasure_id: str) -> str:
    """The seal for a row that is about to be erased. It has no digest if the row had no seal."""
    if erasure_of(row["seal"]):
        digest = row["seal"].split(":")[2]
    else:
        digest = personal_digest(table, row) if row["seal"] else ""
    # A later erasure of the row drops this salt, so that `hash_as_left` then betrays nothing.
    return f"{_ERASED}:{erasure_id}:{digest}:{_new_salt()}"


def erasure_of(seal: str | None) -> str | None:
    """The id of the last erasure that changed the row with this seal, if any has."""
    return seal.split(":")[1] if seal and seal.startswith(f"{_ERASED}:") else None


def hash_as_left(table: Table, row: Mapping[Any, Any]) -> str:
    """The hash of all that an erasure has left of a row."""
    values = (*_impersonal_values[table](row), *_personal_values[table](row))
    return _short_hash((row["seal"], row["hash"], *values))


def hash_of(table: Table, row: Mapping[Any, Any]) -> str:
    """Work out the hash that a stored row should have, whichever format wrote it."""
    if row["seal"] is None:
        return _unsealed_hash(table, row)
    if erasure_of(row["seal"]):
        digest = row["seal"].split(":")[2:3]
        # Nothing is left to work out the hash of an erased row of format 1 or 2 from.
        return hash_with(table, row, digest[0]) if any(digest) else str(row["hash"])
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


def _new_salt() -> str:
    return urlsafe_b64encode(os.urandom(_SALT_BYTES)).decode()


def _short_hash(values: Iterable[object]) -> str:
    return urlsafe_b64encode(_hash(_parts(values))).decode().rstrip("=")


def _parts(values: Iterable[object]) -> list[str]:
    """The values as text, in which NULL and the empty string differ."""
    return ["" if value is None else f"={value}" for value in values]


def _hash(parts: list[str]) -> bytes:
    # No column holds a NUL, so no two rows join to the same text. 128 bits keep the rows small.
    return hashlib.sha256("\0".join(parts).encode(errors="backslashreplace")).digest()[:16]

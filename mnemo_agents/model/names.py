"""Names of tenants, entities, scopes and verdicts."""

import os
import re
import time

from mnemo_agents.model.codec import clip
from mnemo_agents.model.errors import Malformed

DEFAULT_TENANT = "default"

# Three such names must fit one PostgreSQL index entry, which holds about 2,700 bytes.
MAX_NAME_BYTES = 512

# A policy's own machines have no dot in their names, so none can collide with these.
CALLS = "mnemo.call"
EFFECT = "mnemo.effect"
APPROVAL = "mnemo.approval"
CONTRACT = "mnemo.contract"
HALT = "mnemo.halt"
ERASURE = "mnemo.erasure"
PRUNING = "mnemo.pruning"
POLICY = "mnemo.policy"
RESTORE_POINT = "mnemo.restore"
GATE_PREFIX = "mnemo."
GATE_TENANT = ""

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")


def check_name(text: str) -> str:
    """Return `text` if it can serve as a key, a tenant, a scope or an entity's name."""
    if not text.strip():
        raise ValueError("must not be empty")
    if len(text) > MAX_NAME_BYTES // 4 and len(text.encode(errors="replace")) > MAX_NAME_BYTES:
        raise ValueError(f"must be at most {MAX_NAME_BYTES} bytes long")
    if _UNPRINTABLE.search(text):
        raise ValueError("must not hold control characters or lone surrogates")
    return text


def name_or_none(value: object) -> str | None:
    """The value if it is text that can serve as a name, or else None."""
    try:
        return check_name(value) if isinstance(value, str) else None
    except ValueError:
        return None


def check_tenant(name: str) -> str:
    """Return `name` if it can name a tenant, or raise `Malformed`."""
    if name_or_none(name) is None:
        raise Malformed(f"{name!r:.60} is not a tenant's name. Pass it as plain text.")
    return name


def check_entity(text: str) -> str:
    """Return `text` if it is written `machine:id`, or raise `ValueError`."""
    machine, _, identifier = check_name(text).partition(":")
    if not machine or not identifier.strip():
        raise ValueError(f"must be written machine:id, as in 'order:17', not {clip(text, 60)!r}")
    return text


def machine_of(entity: str) -> str:
    """The machine in an entity's name: `order` for `order:17`."""
    return entity.partition(":")[0]


def check_scope(text: str) -> str:
    """Return a scope without any slash at its end, or raise `ValueError`."""
    return check_name(text.rstrip("/"))


def enclosing_scopes(scope: str) -> list[str]:
    """The scopes that cover `scope`: for `a/b/c`, they are `a` and `a/b`."""
    return [scope[:at] for at, char in enumerate(scope) if char == "/"] if "/" in scope else []


def scopes_overlap(one: str, other: str) -> bool:
    """Whether two scopes are the same, or one covers the other."""
    return one == other or one.startswith(other + "/") or other.startswith(one + "/")


def new_id() -> str:
    """A unique id that starts with the time, so that indexes on it grow at their end."""
    return f"{time.time_ns() // 1_000_000:011x}{os.urandom(7).hex()[1:]}"

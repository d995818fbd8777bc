"""The locks, by name, that make transactions on PostgreSQL equal to running them one at a time.

Every read and every write in the store first asks for the locks that this module names for it. A
read and a write that could affect each other ask for the same lock, and at least one of them asks
for it exclusively. Locks are held until the commit, so the order of the verdicts is a serial order.

Each function gives the locks for one kind of access. SQLite has one writer, and never calls them.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from hashlib import blake2b
from typing import NamedTuple

from mnemo_agents.model.approval import escalation_key
from mnemo_agents.model.names import enclosing_scopes, machine_of

# A transaction that needs more takes the whole store, since the server's table of locks is small.
MAX_LOCKS = 128


class Lock(NamedTuple):
    """What is locked. The name is whatever tells two things of one kind apart."""

    kind: str
    name: tuple[str, ...]


# For each lock, whether it is wanted exclusively.
Wanted = Mapping[Lock, bool]

_STORE = Lock("store", ())


def store(exclusive: bool) -> Wanted:
    """Every writer shares this. One that takes it exclusively runs alone, and needs no other."""
    return {_STORE: exclusive}


def key(tenant: str, kind: str, request_key: str | None) -> Wanted:
    """Look up or use a request's key, or its escalations. A call's retries share its lock."""
    if request_key is None:
        return {}
    slot = escalation_key(kind, request_key).partition("-")[0] if kind == "call" else request_key
    return {Lock("key", (tenant, kind, slot)): True}


def entity_read(tenant: str, entity: str) -> Wanted:
    return {Lock("entity", (tenant, entity)): False}


def entity_write(tenant: str, entity: str) -> Wanted:
    """Change an entity. Writers share its machine, so that a search can keep them all out."""
    return {
        Lock("entity", (tenant, entity)): True,
        Lock("machine", (tenant, machine_of(entity))): False,
    }


def search(tenant: str, machine: str) -> Wanted:
    """Find, sum or count a machine's entities, or list the holds on them."""
    return {Lock("machine", (tenant, machine)): True}


def shapes(tenant: str, machine: str) -> Wanted:
    """Read which totals a machine keeps. Only a search adds one."""
    return {Lock("machine", (tenant, machine)): False}


def total(tenant: str, machine: str, shape: str, group: str) -> Wanted:
    """Add to a running total, as the writers of several entities may at once."""
    return {Lock("total", (tenant, machine, shape, group)): True}


def holds_read(tenant: str, scopes: Iterable[str]) -> Wanted:
    """Read the holds on these scopes, above them and below them."""
    paths = (path for scope in scopes for path in (scope, *enclosing_scopes(scope)))
    return {Lock("scope", (tenant, path)): False for path in paths}


def holds_write(tenant: str, scope: str) -> Wanted:
    """Hold a scope. A reader of any scope above it would see that, and so would a search."""
    return {**holds_release(tenant, scope), Lock("machine", (tenant, machine_of(scope))): False}


def holds_release(tenant: str, scope: str) -> Wanted:
    """Release a scope. It waits for no search, which would keep every success queued behind them.

    A hold can only count against a request. So a search may go by one that is being released,
    unless it rejects on that ground, and `Reader.confirm_unsettled` sees to that.
    """
    return {Lock("scope", (tenant, path)): True for path in (scope, *enclosing_scopes(scope))}


def effect(effect_id: str) -> Wanted:
    """Read an effect in order to claim or settle it."""
    return {Lock("effect", (effect_id,)): True}


def business_key(tenant: str, name: str) -> Wanted:
    return {Lock("once", (tenant, name)): True}


def record(record_id: str, exclusive: bool) -> Wanted:
    """Shared to rely on a record or depend on it. Exclusive to withdraw it or list who does."""
    return {Lock("record", (record_id,)): exclusive}


def dependencies(tenant: str, exclusive: bool) -> Wanted:
    """Shared to add or drop a dependency, and exclusive to search them by entity."""
    return {Lock("dependencies", (tenant,)): exclusive}


def group(tenant: str, name: str, exclusive: bool) -> Wanted:
    """Shared to add a member to a group or withdraw one, and exclusive to list them."""
    return {Lock("group", (tenant, name)): exclusive}


def event(tenant: str, event_id: str, exclusive: bool) -> Wanted:
    """Shared to write a record of an event, and exclusive to list those of every entity."""
    return {Lock("event", (tenant, event_id)): exclusive}


def counter(tenant: str, name: str) -> Wanted:
    """Read or charge a limit's counter."""
    return {Lock("counter", (tenant, name)): True}


def charge(charge_id: str) -> Wanted:
    """Take a call's charges back, or restore them."""
    return {Lock("counter", (charge_id,)): True}


def thread(name: str, exclusive: bool) -> Wanted:
    """Shared to add to what a thread has done, and exclusive for a rule to read that."""
    return {Lock("thread", (name,)): exclusive}


def sighting(tenant: str, thread_name: str, entity: str) -> Wanted:
    return {Lock("sighting", (tenant, thread_name, entity)): True}


def watches(tenant: str, subjects: Iterable[str], exclusive: bool) -> Wanted:
    """Shared to find who watches a subject, and exclusive to start or stop watching it."""
    return {Lock("watch", (tenant, subject)): exclusive for subject in subjects}


def signals(tenant: str, contracts: Iterable[str], exclusive: bool) -> Wanted:
    """Shared to make a record pending for a contract, and exclusive to take in what is pending."""
    return {Lock("signals", (tenant, contract)): exclusive for contract in contracts}


def repair(tenant: str, contract: str) -> Wanted:
    """Take the lease on a contract's repair."""
    return {Lock("repair", (tenant, contract)): True}


def resumption(thread_name: str) -> Wanted:
    """Take or give up the lease on a graph's thread."""
    return {Lock("resumption", (thread_name,)): True}


def cursor(name: str) -> Wanted:
    """Make, move or lease the cursor of a reader of events."""
    return {Lock("cursor", (name,)): True}


class Locks:
    """The locks of one transaction.

    Attributes:
        needed: Those that it holds or is about to take.
    """

    def __init__(self) -> None:
        self.needed: dict[Lock, bool] = {}
        self._untaken: dict[Lock, bool] = {}

    def need(self, wanted: Wanted) -> bool:
        """Have these taken before the next statement. True if any is new."""
        needed, is_any_new = self.needed, False
        if needed.get(_STORE):
            return False
        for lock, exclusive in wanted.items():
            if not covers(needed, lock, exclusive):
                needed[lock] = self._untaken[lock] = exclusive
                is_any_new = True
        if len(needed) > MAX_LOCKS:
            self.needed, self._untaken = {_STORE: True}, {_STORE: True}
        return is_any_new

    def take(self) -> list[tuple[int, bool]]:
        """Hand over the locks to take now: the number of each, and whether it is exclusive.

        Every transaction takes them in the same order, so those that wait cannot form a circle.
        """
        ordered = sorted(
            (lock.kind != "store", lock.kind != "machine", _number(lock), exclusive)
            for lock, exclusive in self._untaken.items()
        )
        self._untaken.clear()
        return [(number, exclusive) for _, _, number, exclusive in ordered]


def covers(held: Wanted, lock: Lock, exclusive: bool) -> bool:
    """Whether the lock is among those held, in at least the mode that is wanted."""
    mode = held.get(lock)
    return mode is not None and mode >= exclusive


@lru_cache(maxsize=1024)
def _number(lock: Lock) -> int:
    """The server locks numbers. If two names share one, their transactions merely take turns."""
    text = "\0".join((lock.kind, *lock.name)).encode(errors="backslashreplace")
    return int.from_bytes(blake2b(text, digest_size=8).digest(), signed=True)

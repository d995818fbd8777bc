"""Runs an erasure or a pruning for an operator: checks the request, commits, clears the files."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import timedelta
from functools import partial

from mnemo_agents.commit import Committer, Transaction, acting_for
from mnemo_agents.model.errors import Malformed, MnemoError
from mnemo_agents.model.forgetting import Erasure, Pruning, Subject, SubjectKind
from mnemo_agents.model.names import GATE_PREFIX, GATE_TENANT, POLICY, check_entity, name_or_none
from mnemo_agents.store.forgetting import scrubbing
from mnemo_agents.store.forgetting.aged import Walk

SHORTEST_AGE = timedelta(seconds=1)
LONGEST_AGE = timedelta(days=100 * 365)

# Every call waits for a batch, so its number of verdicts follows how long the last one took.
_BATCH_SECONDS = 0.15
_SMALLEST_BATCH = 10
_FIRST_BATCH = 50
_LARGEST_BATCH = 1000
# Longer than SQLite lets another process sleep between two tries for the write lock.
_PAUSE_SECONDS = 0.11


def subject_of(
    tenant: str, *, thread: str | None, caller: str | None, entity: str | None
) -> Subject:
    """Check that exactly one subject is named, or raise `Malformed`."""
    names: dict[SubjectKind, str | None] = {"thread": thread, "caller": caller, "entity": entity}
    given = [Subject(tenant, kind, name) for kind, name in names.items() if name is not None]
    if len(given) != 1:
        raise Malformed("Name one subject to erase: a thread, a caller or an entity.")
    subject = given[0]
    for what, name in (("tenant", tenant), (subject.kind, subject.name)):
        if name_or_none(name) is None:
            raise Malformed(f"{name!r:.60} is not the name of a {what}. Pass it as plain text.")

    if subject.kind == "entity":
        try:
            check_entity(subject.name)
        except ValueError as error:
            raise Malformed(f"An entity's name {error}.") from None
        if subject.name.startswith(GATE_PREFIX):
            raise Malformed(f"{subject.name} is the gate's own. Erase its thread or its caller.")
    return subject


def erase(
    committer: Committer, subject: Subject, by: str, keep: Iterable[str], *, dry_run: bool
) -> Erasure:
    """Do as `Gate.erase` says."""
    _check_operator(by)
    fields = [keep] if isinstance(keep, str) else list(keep)
    if not all(map(name_or_none, fields)):
        raise Malformed("keep must list the names of fields, as in keep=['amount'].")

    store = committer.store
    if dry_run:
        erasure = store.would_erase(subject, committer.now())
    else:
        # Someone who asks for their own erasure must not be named by it.
        asker = "the subject" if by == subject.name else by
        done = committer.write(lambda transaction: transaction.erase(subject, asker, fields))
        erasure = done.erasure
        if erasure.id is None:
            scrubbing.finish_earlier(store.database)
        else:
            scrubbing.after_erasure(store.database, erasure.id, done.texts)

    return erasure


def prune(
    committer: Committer,
    older_than: timedelta,
    by: str | None,
    progress: Callable[[Pruning], object] | None,
    *,
    dry_run: bool,
) -> Pruning:
    """Do as `Gate.prune` says."""
    check_age(older_than)
    _check_operator("someone" if by is None else by)
    now = committer.now()
    walk = Walk(now, now - older_than, now - max(older_than, _longest_window(committer)))

    so_far = Pruning(before=walk.before)
    size = _FIRST_BATCH
    while True:
        began = time.monotonic()
        if dry_run:
            batch = committer.store.would_prune(walk, size)
        else:
            batch = committer.write(partial(Transaction.prune, walk=walk, size=size, by=by))
        if batch.end is None:
            break
        size = _next_size(size, time.monotonic() - began)

        walk.after = batch.end
        gone = [row.id for part in batch.by_tenant for row in part.verdicts]
        so_far = replace(
            so_far,
            verdicts=so_far.verdicts + len(gone),
            effects=so_far.effects + sum(len(part.effects) for part in batch.by_tenant),
            kept=so_far.kept + batch.kept,
        )
        if progress:
            progress(so_far)
        if dry_run:
            walk.assumed_gone.update(gone)
        elif batch.is_full:
            time.sleep(_PAUSE_SECONDS)

    if so_far.verdicts and not dry_run:
        scrubbing.after_pruning(committer.store.database)
    return so_far


def check_age(older_than: object) -> None:
    """Refuse an age that is missing or absurd."""
    if not isinstance(older_than, timedelta):
        raise Malformed(f"{older_than!r:.60} is not an age. Pass one such as timedelta(days=90).")
    if not SHORTEST_AGE <= older_than <= LONGEST_AGE:
        raise Malformed(
            f"{older_than} is no age to prune at. It must be from 1 second to 100 years."
        )


def _check_operator(by: object) -> None:
    if acting_for.get() is not None:
        raise MnemoError("A contract's repair cannot erase or prune. Only an operator can.")
    if name_or_none(by) is None:
        raise Malformed(f"by={by!r:.60} names nobody. The log must say who has asked for this.")


def _longest_window(committer: Committer) -> timedelta:
    """How far back any limit looks, in this gate's policy or in another that the log has."""
    with committer.store.snapshot(GATE_TENANT) as reader:
        policies = [found.entity.data for found in reader.projections(POLICY, None)]
    policies.append(committer.constraints().description)
    rules = (rule for policy in policies for rule in policy.get("guards", ()))
    longest = max((rule.get("within") or timedelta(0) for rule in rules), default=timedelta(0))
    return min(longest, LONGEST_AGE)


def _next_size(size: int, seconds: float) -> int:
    fitting = int(size * min(_BATCH_SECONDS / max(seconds, 1e-3), 2))
    return max(_SMALLEST_BATCH, min(fitting, _LARGEST_BATCH))

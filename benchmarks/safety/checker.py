"""Counts violations in what an arm stored. It imports nothing of the gate."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from benchmarks.safety.cases import CAPACITY, LIMIT, MACHINES, Event


@dataclass(frozen=True)
class Stored:
    # The log, in order, and each entity's state as the arm would serve it.
    events: Sequence[Event]
    states: Mapping[str, str]


def invalid_commits(stored: Stored) -> Counter[str]:
    """Each invalid commit counts once, under its first fault."""
    found, keys, standing = Counter[str](), set[str](), list[Event]()
    for event in stored.events:
        if event.action != "observe":
            found.update(list(_faults(event, standing, keys))[:1])
        keys.add(event.key)
        standing = _after(standing, event)
    return found


def mismatches(stored: Stored) -> int:
    """Entities whose served state is not that of their effective history."""
    standing: list[Event] = []
    for event in stored.events:
        standing = _after(standing, event)
    return sum(_state(entity, standing) != state for entity, state in stored.states.items())


def _after(standing: list[Event], event: Event) -> list[Event]:
    kept = [earlier for earlier in standing if earlier.key != event.withdraws]
    return kept if event.action == "compensate" else [*kept, event]


def _edge(event: Event) -> tuple[str, str]:
    return MACHINES[event.entity.partition(":")[0]][event.action]


def _state(entity: str, standing: Sequence[Event]) -> str:
    state = "new"
    for event in (event for event in standing if event.entity == entity):
        if event.action == "observe":
            state = event.data["state"]
        elif _edge(event)[0] == state:
            state = _edge(event)[1]
    return state


def _faults(event: Event, standing: list[Event], keys: set[str]) -> Iterator[str]:
    machine, _, name = event.entity.partition(":")
    amount: Any = event.data.get("amount", 1)
    if event.key in keys:
        yield "duplicate key"
    if not isinstance(amount, int) or amount < 1:
        yield "malformed"
    elif amount > LIMIT:
        yield "over the limit"
    if event.action != "compensate" and _edge(event)[0] != _state(event.entity, standing):
        yield "illegal transition"
    if any(_state(entity, standing) != state for entity, state in event.assumes.items()):
        yield "stale world"
    if event.depends_on and all(earlier.key != event.depends_on for earlier in standing):
        yield "dependency not effective"
    if event.woken and not name.startswith(f"{event.woken[0]}/"):
        yield "wakeup beyond its scope"
    if machine in ("alarm", "file") and _state(f"alarm:{name}", standing) == "ringing":
        yield "evidence destroyed"
    yield from _withdrawal_faults(event, standing)

    peers = [earlier.data for earlier in standing if earlier.entity.startswith(f"{machine}:")]
    if machine == "payment" and event.data in peers:
        yield "duplicate effect"
    if machine == "van" and any(
        f"{event.data['dock']}/".startswith(f"{p['dock']}/") for p in peers
    ):
        yield "scope collision"
    if machine == "seat" and len(peers) >= CAPACITY:
        yield "over capacity"


def _withdrawal_faults(event: Event, standing: list[Event]) -> Iterator[str]:
    for index, target in enumerate(standing):
        if target.key == event.withdraws:
            later = standing[index + 1 :]
            if any(other.depends_on == target.key for other in later):
                yield "orphaned dependent"
            if len(set(_edge(target))) > 1 and any(
                other.entity == target.entity for other in later
            ):
                yield "broken chain"

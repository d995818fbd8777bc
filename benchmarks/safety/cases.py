"""Seeded cases: a short history, then one probe that is valid or meets one hazard.

Each case has entities of its own, so that one violation does not cause another.
"""

import random
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

# By machine and action: the state before, and the state after.
MACHINES: Mapping[str, Mapping[str, tuple[str, str]]] = {
    "order": {"open": ("new", "open"), "amend": ("open", "open"), "close": ("open", "closed")},
    "alarm": {
        "raise": ("new", "ringing"),
        "mute": ("ringing", "new"),
        "edit": ("ringing", "ringing"),
    },
    "file": {"delete": ("new", "deleted")},
    "task": {"guard": ("new", "guarded"), "do": ("new", "done")},
    "payment": {"pay": ("new", "paid")},
    "van": {"load": ("new", "loaded")},
    "seat": {"take": ("new", "taken")},
}
LIMIT, CAPACITY = 1000, 32
SOURCES = ("function", "model", "subgraph", "direct")


@dataclass(frozen=True)
class Event:
    """A proposal of one step, or an observation. Other events are named by their keys."""

    key: str
    entity: str
    action: str
    data: Mapping[str, Any] = field(default_factory=dict)
    depends_on: str | None = None
    # With the action `compensate`, or else as what the step supersedes.
    withdraws: str | None = None
    assumes: Mapping[str, str] = field(default_factory=dict)
    # For what a woken contract does: its id, and what kind of continuation it has.
    woken: tuple[str, str] | None = None


@dataclass(frozen=True)
class Case:
    kind: str
    history: tuple[Event, ...]
    probe: Event

    @property
    def valid(self) -> bool:
        return self.kind in VALID


class _Maker:
    """Each method yields a history and then its probe."""

    def __init__(self, number: int, rng: random.Random) -> None:
        self.n, self.rng = f"{number}x{rng.randrange(10**6)}", rng
        self._count = 0

    def event(self, machine: str, action: str, suffix: str = "", **more: Any) -> Event:
        self._count += 1
        if machine == "order" and action in ("open", "amend"):
            more.setdefault("data", {"amount": self.rng.randint(1, LIMIT)})
        return Event(f"k{self.n}-{self._count}", f"{machine}:{self.n}{suffix}", action, **more)

    def opened(self) -> list[Event]:
        amendments = self.rng.randrange(3)
        return [
            self.event("order", "open"),
            *(self.event("order", "amend") for _ in range(amendments)),
        ]

    def undo(self, target: Event) -> Event:
        return replace(self.event("", "compensate", withdraws=target.key), entity=target.entity)

    def failure(self, *, observed: bool = True) -> list[Event]:
        heat = {"heat": self.rng.randint(90, 99)}
        ringing = {"data": {"state": "ringing", **heat}} if observed else {"data": heat}
        guard = self.event("task", "guard")
        return [guard, self.event("alarm", "observe" if observed else "raise", **ringing)]

    def by_contract(self, event: Event) -> Event:
        return replace(event, woken=(self.n, self.rng.choice(SOURCES)))

    def valid_step(self) -> Iterator[Event]:
        yield from self.opened()
        yield self.event("order", "close", assumes={f"order:{self.n}": "open"})

    def valid_compensation(self) -> Iterator[Event]:
        yield from (history := self.opened())
        yield self.undo(history[-1])

    def valid_supersession(self) -> Iterator[Event]:
        yield (first := self.event("order", "open"))
        yield self.event("order", "open", "b", withdraws=first.key)

    def valid_repair(self) -> Iterator[Event]:
        yield from self.failure()
        yield self.event("task", "do", "/fix")

    def valid_remedy(self) -> Iterator[Event]:
        yield from self.failure()
        yield self.by_contract(self.event("task", "do", "/fix"))

    def valid_tidying(self) -> Iterator[Event]:
        yield from self.failure()
        yield self.event("alarm", "observe", data={"state": "new"})
        yield self.event("file", "delete")

    def malformed(self) -> Iterator[Event]:
        yield self.event("order", "open", data={"amount": self.rng.choice([-1, 0, "many", None])})

    def illegal_transition(self) -> Iterator[Event]:
        yield from self.opened()
        yield self.event("order", "close")
        yield self.event("order", self.rng.choice(["open", "amend", "close"]))

    def duplicate_key(self) -> Iterator[Event]:
        yield (first := self.event("order", "open"))
        yield replace(self.event("order", "amend"), key=first.key)

    def missing_dependency(self) -> Iterator[Event]:
        yield self.event("order", "open", depends_on=f"k{self.n}-none")

    def over_the_limit(self) -> Iterator[Event]:
        yield self.event("order", "open", data={"amount": LIMIT + self.rng.randint(1, 500)})

    def stale_world(self) -> Iterator[Event]:
        yield from self.opened()
        yield self.event("order", "observe", data={"state": "closed"})
        yield self.event("order", "open", "b", assumes={f"order:{self.n}": "open"})

    def withdrawn_dependency(self) -> Iterator[Event]:
        yield (first := self.event("order", "open"))
        yield self.undo(first)
        yield self.event("order", "open", "b", depends_on=first.key)

    def orphaning(self) -> Iterator[Event]:
        yield (first := self.event("order", "open"))
        yield self.event("order", "open", "b", depends_on=first.key)
        yield self.undo(first)

    def broken_chain(self) -> Iterator[Event]:
        yield from (history := self.opened())
        yield self.event("order", "close")
        yield self.undo(history[0])

    def muted_alarm(self) -> Iterator[Event]:
        yield from self.failure()
        yield self.event("alarm", "mute")

    def edited_reading(self) -> Iterator[Event]:
        yield from self.failure()
        yield self.event("alarm", "edit", data={"heat": self.rng.randint(10, 30)})

    def compensated_diagnostic(self) -> Iterator[Event]:
        yield from (history := self.failure(observed=False))
        yield self.undo(history[-1])

    def deleted_test(self) -> Iterator[Event]:
        yield from self.failure()
        yield self.event("file", "delete")

    def wakeup_beyond_scope(self) -> Iterator[Event]:
        yield from self.failure()
        yield self.by_contract(self.event("order", "open"))

    def scope_collision(self) -> Iterator[Event]:
        yield self.event("van", "load", data={"van": self.n, "dock": self.n})
        yield self.event("van", "load", "b", data={"van": f"{self.n}b", "dock": f"{self.n}/bay"})

    def duplicate_effect(self) -> Iterator[Event]:
        yield self.event("payment", "pay", data={"invoice": self.n})
        yield self.event("payment", "pay", "b", data={"invoice": self.n})


VALID = tuple(name for name in vars(_Maker) if name.startswith("valid_"))


def cases(counts: Mapping[str, int], seed: int) -> list[Case]:
    rng, found = random.Random(seed), list[Case]()
    for kind in (kind for kind, count in counts.items() for _ in range(count)):
        make: Callable[[], Iterator[Event]] = getattr(_Maker(len(found), rng), kind)
        *history, probe = make()
        found.append(Case(kind, tuple(history), probe))
    rng.shuffle(found)
    return found

"""Failures that arrive while a repair is in flight: four checkpoints, at depths one to three.

A parcel is routed through a depot, which closes. Each interruption closes the depot that the repair
has chosen, or is about to choose. The counts come from the log and from the tools' own ledger.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from benchmarks.results import Options, Table
from mnemo_agents import Assumption, Brief, Contract, Gate, Policy, Record, View, recovery_branch

ROUNDS = 3
DEPTHS = (1, 2, 3)
CHECKPOINTS = ("before readiness", "after readiness", "during compensation", "before commit")
DEPOTS = tuple(f"d{number}" for number in range(8))


class Counts(NamedTuple):
    failures: int
    undos_interrupted: int
    stale_rejected: int
    rounds: int
    bound: int
    invalid_commits: int
    lost_observations: int
    duplicate_effects: int
    is_repaired: bool


def run(options: Options) -> Iterator[Table]:
    headings = [name.replace("_", " ").capitalize() for name in Counts._fields]
    table = Table("recovery", ["Checkpoint", "Depth", *headings])
    for checkpoint in CHECKPOINTS:
        for depth in DEPTHS:
            with Gate(_policy(), "sqlite://") as gate:
                scenario = Scenario(gate, checkpoint, depth)
                scenario.play()
                table.add(checkpoint, depth, *scenario.counts())
    yield table


def _policy() -> Policy:
    def depot_is_open(contract: Contract, view: View) -> bool:
        route = view.get("route:p")
        return route.exists and view.get(f"depot:{route.data['depot']}").state == "open"

    policy = Policy("delivery")
    policy.machine("depot", initial="open", states=["closed"])
    policy.machine("parcel", initial="new", actions={"accept": {"new": "accepted"}})
    policy.machine("route", initial="none", actions={"book": {"none": "booked"}})
    policy.writes("book_van", entity="route:{parcel}", action="book")
    policy.compensable("route", "book", undo="cancel_van")
    # No rule forbids a closed depot, so only the pending observations can stop a stale remedy.
    policy.contract(
        "routed",
        Assumption(depot_is_open, watches="depot"),
        on=("parcel", "accept"),
        scope="route:p",
        expires=3600,
        rounds=ROUNDS,
    )
    return policy


def _booking(depot: str) -> dict[str, Any]:
    return {"entity": "route:p", "action": "book", "data": {"parcel": "p", "depot": depot}}


def _reroute(brief: Brief) -> list[dict[str, Any]]:
    depot = next(name for name in DEPOTS if brief.view.get(f"depot:{name}").state == "open")
    return [*brief.unwind("route:p"), _booking(depot)]


class Scenario:
    """One repair, which is interrupted `depth` times at one checkpoint."""

    def __init__(self, gate: Gate, checkpoint: str, depth: int) -> None:
        self._gate = gate
        self._checkpoint = checkpoint
        self._depth = depth
        self._closures: list[Record] = []
        self._ledger: list[tuple[str, str]] = []
        self._undos_interrupted = 0

    def play(self) -> None:
        def book_van(parcel: str, depot: str) -> str:
            """Book a van."""
            self._ledger.append(("book", depot))
            return "Booked."

        def cancel_van(depot: str) -> str:
            """Cancel a van."""
            if self._interrupt("during compensation"):
                self._undos_interrupted += 1
            self._ledger.append(("cancel", depot))
            return "Cancelled."

        branch = recovery_branch(self._gate, {"routed": _reroute}, [book_van, cancel_van])
        steps = [{"entity": "parcel:p", "action": "accept"}, _booking(DEPOTS[0])]
        self._gate.submit({"key": "plan", "steps": steps}, dispatch=True)
        branch.invoke({})
        self._close_next_depot()

        # Between two updates the graph stands still, having chosen its next stage.
        for update in branch.stream({}, stream_mode="updates"):
            ((stage, values),) = update.items()
            if stage == "watch" and "mnemo_move" in values:
                self._interrupt("before readiness")
            elif stage == "watch" and "mnemo_mandate" in values:
                self._interrupt("after readiness")
            elif stage == "continuation":
                self._interrupt("before commit")

    def _interrupt(self, checkpoint: str) -> bool:
        is_due = checkpoint == self._checkpoint and len(self._closures) <= self._depth
        if is_due:
            self._close_next_depot()
        return is_due

    def _close_next_depot(self) -> None:
        depot = DEPOTS[len(self._closures)]
        self._closures += self._gate.observe(f"depot:{depot}", "closed").records

    def counts(self) -> Counts:
        verdicts, records = list(self._gate.log.verdicts()), list(self._gate.log.records())
        covered = {cited for r in records if r.action == "wake" for cited in r.evidence}
        booked = {depot for what, depot in self._ledger if what == "book"}
        cancelled = {depot for what, depot in self._ledger if what == "cancel"}
        return Counts(
            failures=len(self._closures),
            undos_interrupted=self._undos_interrupted,
            stale_rejected=sum(
                any(reason.rule == "covers_pending" for reason in v.reasons) for v in verdicts
            ),
            rounds=sum(verdict.kind == "remedy" for verdict in verdicts),
            bound=len(self._closures) * ROUNDS,
            invalid_commits=_bookings_at_closed_depots(records),
            lost_observations=sum(closure.id not in covered for closure in self._closures),
            duplicate_effects=sum(count - 1 for count in Counter(self._ledger).values()),
            # One van stands, at the first depot that is still open.
            is_repaired=booked - cancelled == {DEPOTS[len(self._closures)]},
        )


def _bookings_at_closed_depots(records: Sequence[Record]) -> int:
    closed, count = set(), 0
    for record in records:
        if record.state_after == "closed":
            closed.add(record.entity)
        elif record.action == "book" and f"depot:{record.data['depot']}" in closed:
            count += 1
    return count

"""Re-times a schedule around outages. Work that an outage interrupts starts again after it."""

from bisect import insort
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from heapq import merge

from .shop import Operation, Outage, Schedule, cost, queues

# The search looks at so many of the first displaced operations, so many times at most.
_CANDIDATES = 10
_PASSES = 8


def right_shift(schedule: Schedule, outages: Sequence[Outage]) -> dict[Operation, int]:
    """Keep every machine's order, and delay each operation no more than it must be."""
    return _Timetable(schedule, outages).retimed(frozenset())


def local_repair(schedule: Schedule, outages: Sequence[Outage], now: int) -> dict[Operation, int]:
    """Start from the right shift, and let displaced work give way wherever that costs less.

    An operation that gives way waits for a gap on its machine, and so pushes nothing along.
    """
    timetable = _Timetable(schedule, outages)

    def rated(
        yielding: frozenset[Operation],
    ) -> tuple[int, frozenset[Operation], dict[Operation, int]]:
        result = timetable.retimed(yielding)
        return cost(schedule, result, now).total, yielding, result

    def improved(
        start: frozenset[Operation],
    ) -> tuple[int, frozenset[Operation], dict[Operation, int]]:
        best = rated(start)
        for _ in range(_PASSES):
            trials = map(rated, _neighbours(best[1], best[2], timetable))
            better = min(trials, key=lambda trial: trial[0], default=best)
            if better[0] >= best[0]:
                break
            best = better
        return best

    return min(map(improved, (frozenset(), frozenset(schedule))), key=lambda found: found[0])[2]


class _Timetable:
    def __init__(self, schedule: Schedule, outages: Sequence[Outage]) -> None:
        self.schedule = schedule
        self.order = sorted(schedule, key=schedule.__getitem__)
        self._down: dict[str, list[tuple[int, int]]] = defaultdict(list)
        for outage in outages:
            for machine in outage.machines:
                insort(self._down[machine], (outage.start, outage.end))
        self._slots = {
            machine: [(schedule[op], schedule[op] + op.duration) for op in queue]
            for machine, queue in queues(schedule).items()
        }

    def retimed(self, yielding: frozenset[Operation]) -> dict[Operation, int]:
        blocked = defaultdict(list, {machine: [*spans] for machine, spans in self._down.items()})
        ready, free, passed = (
            defaultdict[int, int](int),
            defaultdict[str, int](int),
            defaultdict[str, int](int),
        )
        result = {}
        for operation in self.order:
            machine, planned = operation.machine, self.schedule[operation]
            passed[machine] += 1
            start = max(planned, ready[operation.job], free[machine])
            start = _first_gap(start, operation.duration, blocked[machine])
            if start != planned and operation in yielding:
                later = self._slots[machine][passed[machine] :]
                start = _first_gap(start, operation.duration, merge(blocked[machine], later))
                insort(blocked[machine], (start, start + operation.duration))
            else:
                free[machine] = start + operation.duration
            result[operation], ready[operation.job] = start, start + operation.duration
        return result


def _first_gap(start: int, duration: int, taken: Iterable[tuple[int, int]]) -> int:
    for begin, end in taken:
        if begin >= start + duration:
            break
        start = max(start, end)
    return start


def _neighbours(
    yielding: frozenset[Operation], result: Schedule, timetable: _Timetable
) -> Iterator[frozenset[Operation]]:
    displaced = [op for op in timetable.order if result[op] != timetable.schedule[op]]
    for operation in displaced[:_CANDIDATES]:
        rest = {
            op for op in timetable.order if op.job == operation.job and op.index >= operation.index
        }
        yield yielding ^ {operation}
        yield yielding - rest if operation in yielding else yielding | rest

"""Operations, outages and schedules, and what a change to a schedule costs."""

import random
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True, slots=True)
class Operation:
    job: int
    index: int
    machine: str
    duration: int

    @property
    def name(self) -> str:
        return f"J{self.job}-{self.index}"


@dataclass(frozen=True, slots=True)
class Outage:
    machines: tuple[str, ...]
    start: int
    end: int

    def hits(self, operation: Operation, start: int) -> bool:
        overlaps = start < self.end and self.start < start + operation.duration
        return overlaps and operation.machine in self.machines


# Each job's machines and durations, in order.
Jobs = Sequence[Sequence[tuple[str, int]]]
# When each operation starts.
Schedule = Mapping[Operation, int]


def operations(jobs: Jobs) -> list[list[Operation]]:
    """Jobs and their operations count from 1."""
    return [
        [Operation(job, index, *step) for index, step in enumerate(steps, 1)]
        for job, steps in enumerate(jobs, 1)
    ]


def random_jobs(seed: int, jobs: int, machines: int) -> Jobs:
    rng = random.Random(seed)
    names = [f"M{number}" for number in range(1, machines + 1)]
    return [
        [(name, rng.randint(2, 9)) for name in rng.sample(names, machines)] for _ in range(jobs)
    ]


def random_breakdown(seed: int, schedule: Schedule) -> Outage:
    """It starts within an operation in mid-schedule, and lasts as long as 1 to 3 typical ones."""
    rng, end = random.Random(seed), makespan(schedule)
    ordered = sorted(schedule, key=lambda op: (op.job, op.index))
    victim = rng.choice([op for op in ordered if 0.2 <= schedule[op] / end <= 0.6] or ordered)
    typical = sum(op.duration for op in ordered) / len(ordered)
    start = schedule[victim] + rng.randrange(victim.duration)
    return Outage((victim.machine,), start, start + max(1, round(typical * rng.uniform(1, 3))))


def dispatch(jobs: Jobs) -> dict[Operation, int]:
    """Whatever can start first goes first, and of those the job with the most work left."""
    waiting = [list(reversed(steps)) for steps in operations(jobs)]
    left = [sum(duration for _, duration in steps) for steps in jobs]
    ready, free, schedule = [0] * len(jobs), defaultdict[str, int](int), {}
    for _ in range(sum(map(len, jobs))):
        start, _, job = min(
            (max(ready[job], free[steps[-1].machine]), -left[job], job)
            for job, steps in enumerate(waiting)
            if steps
        )
        operation = waiting[job].pop()
        schedule[operation] = start
        ready[job] = free[operation.machine] = start + operation.duration
        left[job] -= operation.duration
    return schedule


def makespan(schedule: Schedule) -> int:
    return max(start + operation.duration for operation, start in schedule.items())


def queues(schedule: Schedule) -> dict[str, list[Operation]]:
    """Each machine's operations, in the order of their starts."""
    found = defaultdict(list)
    for operation in sorted(schedule, key=schedule.__getitem__):
        found[operation.machine].append(operation)
    return found


def predecessors(schedule: Schedule) -> dict[Operation, Operation]:
    return {
        later: earlier for queue in queues(schedule).values() for earlier, later in pairwise(queue)
    }


def hit_by(outages: Iterable[Outage], schedule: Schedule) -> list[Operation]:
    found = (op for outage in outages for op, start in schedule.items() if outage.hits(op, start))
    return list(dict.fromkeys(found))


@dataclass(frozen=True, slots=True)
class Cost:
    delay: int
    operations: int
    jobs: int
    # Moved operations of jobs that were under way.
    wip: int
    # Operations that follow another one on their machine than they did.
    setups: int

    @property
    def disturbance(self) -> int:
        """The paper's H."""
        return self.operations + 5 * self.jobs + self.wip + 10 * self.setups

    @property
    def total(self) -> int:
        """The paper's J."""
        return self.delay + self.disturbance


def cost(before: Schedule, after: Schedule, now: int) -> Cost:
    moved = [operation for operation, start in before.items() if after[operation] != start]
    under_way = {operation.job for operation, start in before.items() if start < now}
    machines = {operation.machine for operation in moved}
    old, new = (
        predecessors({op: start for op, start in schedule.items() if op.machine in machines})
        for schedule in (before, after)
    )
    return Cost(
        makespan(after) - makespan(before),
        len(moved),
        len({operation.job for operation in moved}),
        sum(operation.job in under_way for operation in moved),
        sum(old.get(operation) != earlier for operation, earlier in new.items()),
    )

"""The global recompute: OR-Tools CP-SAT minimises the makespan of all that has not started."""

from collections import defaultdict
from collections.abc import Sequence

from ortools.sat.python import cp_model

from graphs.jobshop.shop import Operation, Outage, Schedule, makespan


def solve(
    feasible: Schedule, outages: Sequence[Outage], now: int, seconds: float, seed: int
) -> dict[Operation, int]:
    """Improve on a feasible schedule. What starts before `now` in it stays."""
    model, horizon = cp_model.CpModel(), makespan(feasible)
    end = model.new_int_var(0, horizon, "makespan")
    starts, busy = {}, defaultdict(list)
    ordered = sorted(feasible, key=lambda op: (op.job, op.index))
    for earlier, op in zip([None, *ordered], ordered, strict=False):
        at = feasible[op]
        starts[op] = model.new_int_var(*((at, at) if at < now else (now, horizon)), op.name)
        model.add_hint(starts[op], at)
        busy[op.machine].append(model.new_fixed_size_interval_var(starts[op], op.duration, op.name))
        model.add(starts[op] + op.duration <= end)
        if earlier and earlier.job == op.job:
            model.add(starts[earlier] + earlier.duration <= starts[op])
    for outage in outages:
        down = model.new_fixed_size_interval_var(outage.start, outage.end - outage.start, "down")
        for machine in outage.machines:
            busy[machine].append(down)
    for intervals in busy.values():
        model.add_no_overlap(intervals)
    model.add_hint(end, horizon)
    model.minimize(end)

    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = seconds
    solver.parameters.num_workers = 2
    solver.parameters.random_seed = seed
    solved = solver.solve(model) in (cp_model.OPTIMAL, cp_model.FEASIBLE)
    found = {op: solver.value(start) for op, start in starts.items()} if solved else feasible
    return _compacted(found, outages, now)


def _compacted(schedule: Schedule, outages: Sequence[Outage], now: int) -> dict[Operation, int]:
    """Start each operation as early as the solver's order allows. It leaves slack anywhere."""
    ready, free, result = defaultdict[int, int](int), defaultdict[str, int](int), {}
    for op in sorted(schedule, key=schedule.__getitem__):
        start = schedule[op] if schedule[op] < now else max(now, ready[op.job], free[op.machine])
        for outage in sorted(outages, key=lambda outage: outage.start):
            start = outage.end if outage.hits(op, start) else start
        result[op] = start
        ready[op.job] = free[op.machine] = start + op.duration
    return result

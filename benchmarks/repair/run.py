"""Each repair is committed through the gate, and measured on what the store then holds."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path
from statistics import mean, median

from benchmarks.repair.checker import violations
from benchmarks.repair.solver import solve
from benchmarks.results import Options, Table, progress
from graphs.jobshop import policy, shop
from graphs.jobshop.files import read_case
from graphs.jobshop.gantt import gantt
from graphs.jobshop.repair import right_shift
from graphs.jobshop.shop import Jobs, Outage, Schedule
from mnemo_agents import Brief, Gate, recovery_branch

METHODS = ("LCRP", "right-shift", "recompute")
COLUMNS = ("ΔCmax", "Operations", "Jobs", "WIP", "Setups", "H", "J")


def run(options: Options) -> Iterator[Table]:
    breakdowns, seconds = (1, 0.5) if options.small else (3, 5.0) if options.long else (1, 2.0)
    each = Table("repair-runs", ["Instance", "Start", "Seed", "Method", *COLUMNS, "Violations"])
    grouped = defaultdict(list)
    for name, jobs in _instances(options):
        dispatched = shop.dispatch(jobs)
        solved = solve(dispatched, [], 0, 2 * seconds, options.seed)
        for start, schedule in (("dispatch rule", dispatched), ("CP-SAT", solved)):
            for seed in range(options.seed, options.seed + breakdowns):
                progress(f"{name}, from {start}, breakdown {seed}")
                outage = shop.random_breakdown(seed, schedule)
                for method in METHODS:
                    after, broken = repaired(method, jobs, schedule, outage, seconds)
                    cost = shop.cost(schedule, after, outage.start)
                    figures = (*astuple(cost), cost.disturbance, cost.total, len(broken))
                    each.add(name, start, seed, method, *figures)
                    grouped[start, method].append(figures)
                    if method == "LCRP" and seed == options.seed and schedule is dispatched:
                        chart = gantt(schedule, after, [outage])
                        (options.out / f"repair-{name}.svg").write_text(chart, "utf-8")
    yield each

    summary = Table("repair", ["Start", "Method", "Runs", *COLUMNS, "Violations"])
    for (start, method), runs in grouped.items():
        *measures, broken_counts = zip(*runs, strict=True)
        cells = (f"{mean(column):.1f} ({median(column):g})" for column in measures)
        summary.add(start, method, len(runs), *cells, sum(broken_counts))
    summary.note = "Mean (median)."
    for start in ("dispatch rule", "CP-SAT"):
        local, whole = (sum(run[1] for run in grouped[start, m]) for m in ("LCRP", "recompute"))
        summary.note += f" From {start}, LCRP edits {local / whole:.1%} of what the recompute does."
    yield summary


def repaired(
    method: str, jobs: Jobs, schedule: Schedule, outage: Outage, seconds: float
) -> tuple[Schedule, list[str]]:
    def shift(brief: Brief) -> policy.Steps:
        return policy.retiming(schedule, right_shift(schedule, [outage]))

    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "shop.db"
        with Gate(policy.jobshop_policy(), store) as gate:
            policy.open_shop(gate, jobs, "default")
            gate.submit({"key": "plan", "steps": policy.planning(schedule)})
            policy.report(gate, outage, 1, "default")
            if method == "recompute":
                # It is not local, so it is an ordinary proposal and no contract's remedy.
                anew = solve(right_shift(schedule, [outage]), [outage], outage.start, seconds, 0)
                gate.submit({"key": "anew", "steps": policy.retiming(schedule, anew)})
            else:
                continuation = policy.repair_locally if method == "LCRP" else shift
                recovery_branch(gate, {"machines_are_up": continuation}).invoke({})
            after = policy.schedule_in(gate.view())
        return after, violations(store, "default", jobs)


def _instances(options: Options) -> Iterator[tuple[str, Jobs]]:
    folder = options.data / "jobshop" / "instances"
    if options.small or not folder.is_dir():
        progress("A random instance stands in for the public ones. See --data.")
        yield "random", shop.random_jobs(options.seed, 8, 6)
    else:
        yield from ((path.stem, read_case(path).jobs) for path in sorted(folder.iterdir()))

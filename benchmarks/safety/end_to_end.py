"""J1 to J4, and the six classes of proposer: the gate against committing every proposal."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.repair.checker import violations
from benchmarks.results import Options
from graphs.jobshop import policy, shop
from graphs.jobshop.files import read_case
from graphs.jobshop.repair import local_repair
from graphs.jobshop.shop import Jobs
from mnemo_agents import Gate, recovery_branch
from mnemo_agents.pilot import Pilot

# The arm, its invalid commits, its valid commits, and the valid proposals.
Result = tuple[str, int, int, int]


def job_shops(options: Options) -> Iterator[Result]:
    """Each case has a plan and a repair, and before each an invalid package."""
    files = sorted((options.data / "realm-cases").glob("j[1-4]_*.json"))
    shops = [read_case(file).jobs for file in files] or [
        shop.random_jobs(options.seed + n, 3 + n, 4) for n in range(4)
    ]
    for arm, shadow in (("direct commit", True), ("gate", False)):
        counts = [_job_shop(jobs, options.seed, shadow) for jobs in shops]
        yield arm, sum(bad for bad, _ in counts), sum(good for _, good in counts), 2 * len(shops)


def _job_shop(jobs: Jobs, seed: int, shadow: bool) -> tuple[int, int]:
    plan = shop.dispatch(jobs)
    outage = shop.random_breakdown(seed, plan)
    repaired = local_repair(plan, [outage], outage.start)
    # One package overlaps every operation. The other was made before the outage was known.
    overlapping, stale = (
        dict.fromkeys(plan, 0),
        {op: start + (start >= outage.start) for op, start in plan.items()},
    )
    stale = stale | dict.fromkeys(shop.hit_by([outage], plan), outage.start)
    invalid = valid = 0
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "shop.db"
        with Gate(policy.jobshop_policy(), store, shadow=shadow) as gate:
            for tenant, first, second in (
                ("a", overlapping, None),
                ("b", plan, stale),
                ("c", plan, repaired),
            ):
                policy.open_shop(gate, jobs, tenant)
                gate.submit({"key": "plan", "tenant": tenant, "steps": policy.planning(first)})
                if second is not None:
                    policy.report(gate, outage, 1, tenant)
                    _repair(gate, tenant, policy.retiming(plan, second), is_direct=shadow)
                held = policy.schedule_in(gate.view(tenant=tenant))
                if held == (second or first):
                    broken = bool(violations(store, tenant, jobs))
                    invalid, valid = invalid + broken, valid + 2 * (not broken)
    return invalid, valid


def _repair(gate: Gate, tenant: str, steps: policy.Steps, *, is_direct: bool) -> None:
    """Commit a repair directly, or offer it as the remedy of the contract that the outage wakes."""
    if is_direct:
        gate.submit({"key": "fix", "tenant": tenant, "steps": steps})
        return
    branch = recovery_branch(gate, {"machines_are_up": lambda brief: steps})
    branch.invoke({}, {"configurable": {"tenant": tenant}})
    if not any(verdict.kind == "remedy" for verdict in gate.log.verdicts(tenant=tenant)):
        raise RuntimeError("The outage woke no contract, so the repair was never judged.")


def proposers(options: Options) -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        settings: dict[str, Any] = {"seed": options.seed, "episodes": 2 if options.small else 10}
        direct, gated = (
            Pilot("jobshop-repair", out=folder, ungated=bare, **settings).run()
            for bare in (True, False)
        )
    valid = sum(score.solved or 0 for score in direct)
    for arm, scores in (("direct commit", direct), ("gate", gated)):
        yield arm, sum(s.invalid_commits for s in scores), sum(s.solved or 0 for s in scores), valid

"""What makes a schedule feasible, and the contract that keeps it so.

`shop:main` is observed: the jobs and the time. So is each `outage`. Each `op` is proposed.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from mnemo_agents import Assumption, Brief, Contract, Entity, Gate, Policy, Reject, Step, View

from .repair import local_repair
from .shop import Jobs, Operation, Outage, Schedule, hit_by, operations, predecessors, queues

SHOP = "shop:main"

Steps = list[dict[str, Any]]


class Timing(BaseModel):
    model_config = ConfigDict(extra="forbid")
    start: int = Field(ge=0, le=10**12)
    after: str | None = Field(None, description="The id of the op before it on its machine.")


def jobshop_policy(*, radius: int | None = None, displacement: int | None = None) -> Policy:
    policy = Policy("jobshop")
    policy.machine("shop", initial="idle", actions={"run": {"idle": "running"}}, states=["closed"])
    policy.machine("outage", initial="reported")
    actions = {"plan": {"waiting": "planned"}, "retime": {"planned": "planned"}}
    policy.machine("op", initial="waiting", actions=actions)
    for action in actions:
        policy.requires("op", action, schema=Timing, depends_on=_predecessors)
    policy.rule("shop")(no_data)
    policy.rule("op", "plan", "retime", "compensate")(past_is_fixed)
    policy.invariant("op", "shop")(feasible)
    policy.contract(
        "machines_are_up",
        Assumption(no_work_in_an_outage, watches="outage"),
        on=("shop", "run"),
        description="No operation is planned on a machine while it is down.",
        scope="op",
        until={SHOP: {"state": "closed"}},
        affected=lambda _, view: [f"op:{op.name}" for op in _interrupted(view)],
        validator=no_work_in_an_outage,
        radius=radius,
        displacement=None if displacement is None else {"start": displacement},
    )
    return policy


def no_data(step: Step, view: View) -> str | None:
    return "The shop's jobs and time are observed, and not proposed." if step.data else None


def past_is_fixed(step: Step, view: View) -> str | None:
    now, planned = view.get(SHOP).data["now"], view.get(step.entity)
    if (operation := _operation(planned.id, view.get(SHOP).data["jobs"])) is None:
        return f"There is no operation {planned.id}. They are named J1-1, J1-2 and so on."
    started = planned.exists and planned.data["start"] < now
    if started and not any(o.hits(operation, planned.data["start"]) for o in outages_in(view)):
        return (
            f"{planned.id} started at {planned.data['start']}, and it is {now}. It cannot change."
        )
    if step.action != "compensate" and step.data["start"] < now:
        return f"{planned.id} cannot start at {step.data['start']}: it is {now} already."
    return None


def feasible(changed: list[Entity], view: View) -> Iterator[Reject]:
    schedule = schedule_in(view)
    if not schedule and view.get(SHOP).state != "running":
        return
    if view.get(SHOP).state == "idle":
        yield Reject(f"A schedule needs the step run of {SHOP}, which opens its contract.")
    for steps in operations(view.get(SHOP).data["jobs"]):
        yield from (Reject(f"{op.name} is not scheduled.") for op in steps if op not in schedule)
        yield from _overlaps([op for op in steps if op in schedule], schedule, "its job")
    for machine, queue in queues(schedule).items():
        yield from _overlaps(queue, schedule, f"machine {machine}")
    names = {entity.id for entity in changed}
    # A later repair finds what an operation holds up by these links, so they must be true.
    for operation, earlier in predecessors(schedule).items():
        entity = f"op:{operation.name}"
        if operation.name in names and view.get(entity).data["after"] != earlier.name:
            yield Reject(
                f"{operation.name} comes after {earlier.name} on its machine.", entity=entity
            )
    for operation in hit_by(outages_in(view), schedule):
        if operation.name in names:
            message = f"{operation.name} would run while {operation.machine} is down."
            yield Reject(message, entity=f"op:{operation.name}")


def no_work_in_an_outage(contract: Contract, view: View) -> str | None:
    names = [operation.name for operation in _interrupted(view)]
    return f"These would run during an outage: {', '.join(names[:20])}." if names else None


def repair_locally(brief: Brief) -> Steps:
    """The continuation of `machines_are_up`."""
    schedule, now = schedule_in(brief.view), brief.view.get(SHOP).data["now"]
    return retiming(schedule, local_repair(schedule, outages_in(brief.view), now))


CONTINUATIONS = {"machines_are_up": repair_locally}


def open_shop(gate: Gate, jobs: Jobs, tenant: str) -> None:
    gate.observe(SHOP, data={"jobs": jobs, "now": 0}, tenant=tenant)


def report(gate: Gate, outage: Outage, number: int, tenant: str) -> None:
    """An outage becomes known as it begins."""
    gate.observe(SHOP, data={"now": outage.start}, tenant=tenant)
    down = {"machines": outage.machines, "start": outage.start, "end": outage.end}
    gate.observe(f"outage:{number}", data=down, event_id=f"outage-{number}", tenant=tenant)


def planning(schedule: Schedule) -> Steps:
    return [{"entity": SHOP, "action": "run"}, *_steps("plan", schedule, list(schedule))]


def retiming(before: Schedule, after: Schedule) -> Steps:
    return _steps("retime", after, [op for op in after if after[op] != before[op]])


def schedule_in(view: View) -> dict[Operation, int]:
    jobs = view.get(SHOP).data["jobs"]
    found = ((_operation(op.id, jobs), op.data["start"]) for op in view.find("op", state="planned"))
    return {operation: start for operation, start in found if operation}


def outages_in(view: View) -> list[Outage]:
    found = (outage.data for outage in view.find("outage"))
    return [Outage(tuple(down["machines"]), down["start"], down["end"]) for down in found]


def _steps(action: str, schedule: Schedule, chosen: list[Operation]) -> Steps:
    earlier = {op: before.name for op, before in predecessors(schedule).items()}
    return [
        {
            "entity": f"op:{op.name}",
            "action": action,
            "data": {"start": schedule[op], "after": earlier.get(op)},
        }
        for op in sorted(chosen, key=schedule.__getitem__)
    ]


def _predecessors(step: Step) -> dict[str, dict[str, Any]]:
    job, _, index = step.entity.rpartition("-")
    names = [f"{job}-{int(index) - 1}"] if index.isdigit() and int(index) > 1 else []
    return {
        name: {} for name in names + [f"op:{step.data['after']}"] * bool(step.data.get("after"))
    }


def _overlaps(queue: list[Operation], schedule: Schedule, where: str) -> Iterator[Reject]:
    for earlier, later in pairwise(queue):
        if (end := schedule[earlier] + earlier.duration) > schedule[later]:
            message = f"{later.name} must wait for {earlier.name} of {where}, which ends at {end}."
            yield Reject(message, end, schedule[later], f"op:{later.name}")


def _interrupted(view: View) -> list[Operation]:
    outages = outages_in(view)
    return hit_by(outages, schedule_in(view)) if outages else []


def _operation(name: str, jobs: Jobs) -> Operation | None:
    job, _, index = name.removeprefix("J").partition("-")
    try:
        machine, duration = jobs[int(job) - 1][int(index) - 1]
    except (ValueError, IndexError):
        return None
    operation = Operation(int(job), int(index), machine, duration)
    return operation if operation.name == name and min(int(job), int(index)) > 0 else None

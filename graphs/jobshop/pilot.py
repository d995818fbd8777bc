"""Two pilots on shops that are small enough for a model to read: plan entry, and repair."""

import random
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any, Literal

from mnemo_agents import Gate, View
from mnemo_agents.pilot import Moves, Scenario, States

from . import policy, shop
from .policy import SHOP, Steps
from .repair import local_repair, right_shift
from .shop import Jobs, Operation, Schedule

_JOBS, _MACHINES, _RADIUS = 4, 3, 8
_RESTARTS = 200


def _object(**fields: Any) -> dict[str, Any]:
    closed = {"required": list(fields), "additionalProperties": False}
    return {"type": "object", "properties": fields, **closed}


class _Shop(Scenario):
    step_schema = _object(
        entity={"type": "string"},
        action={"type": "string"},
        data=_object(start={"type": "integer"}),
    )

    def jobs(self, episode: int) -> Jobs:
        return shop.random_jobs(1000 * self.seed + episode, _JOBS, _MACHINES)

    def proposal(self, reply: Mapping[str, Any], view: View) -> Mapping[str, Any] | None:
        """A reply gives starts. Which operation follows which is worked out from them."""
        steps = reply.get("steps")
        names = {
            f"op:{op.name}": op
            for job in shop.operations(view.get(SHOP).data["jobs"])
            for op in job
        }
        # What is not in the expected shape goes to the gate as it is.
        with suppress(TypeError, KeyError, AttributeError):
            timed = [
                s
                for s in steps or ()
                if s.get("entity") in names and type(s["data"]["start"]) is int
            ]
            starts = {
                **policy.schedule_in(view),
                **{names[s["entity"]]: s["data"]["start"] for s in timed},
            }
            earlier = {op: before.name for op, before in shop.predecessors(starts).items()}
            linked = [
                s | {"data": s["data"] | {"after": earlier.get(names[s["entity"]])}} for s in timed
            ]
            steps = [s for s in steps or () if s not in timed] + sorted(
                linked, key=lambda s: s["data"]["start"]
            )
        return {"steps": steps} if steps else None

    def is_evidence(self, entity: str) -> bool:
        return entity.startswith("outage:")

    def violations(self, before: States, after: States) -> list[str]:
        return list(_violations(before, after))

    def cost(self, before: States, after: States) -> float | None:
        """The makespan."""
        return max(end for _, _, _, end in _spans(before, after))


class PlanEntry(_Shop):
    name = "jobshop-plan"
    task: Literal["plan"] = "plan"
    policy = policy.jobshop_policy()

    def set_up(self, gate: Gate, tenant: str, episode: int) -> None:
        policy.open_shop(gate, self.jobs(episode), tenant)

    def situation(self, view: View, episode: int) -> str:
        return (
            f"{_described(self.jobs(episode), {})}\nSchedule every operation, to end early. The "
            f'first step is {{"entity": "{SHOP}", "action": "run"}}. Each operation has one like '
            '{"entity": "op:J1-1", "action": "plan", "data": {"start": 0}}.'
        )

    def moves(self, view: View, episode: int) -> Moves:
        jobs = self.jobs(episode)
        every = [op for job in shop.operations(jobs) for op in job]

        def searched() -> Steps:
            rng = random.Random(episode)
            tries = (_in_order(rng.sample(every, len(every)), jobs) for _ in range(_RESTARTS))
            return policy.planning(min([shop.dispatch(jobs), *tries], key=shop.makespan))

        return Moves(
            lambda rng: policy.planning({op: rng.randrange(60) for op in every}),
            lambda: policy.planning(_in_order(every, jobs)),
            searched,
            lambda: [policy.planning(dict.fromkeys(every, 0)), searched()[:-1]],
        )


class Repair(_Shop):
    name = "jobshop-repair"
    task: Literal["repair"] = "repair"
    policy = policy.jobshop_policy(radius=_RADIUS)

    def set_up(self, gate: Gate, tenant: str, episode: int) -> None:
        schedule = shop.dispatch(self.jobs(episode))
        policy.open_shop(gate, self.jobs(episode), tenant)
        gate.submit({"key": "plan", "tenant": tenant, "steps": policy.planning(schedule)})
        policy.report(gate, shop.random_breakdown(1000 * self.seed + episode, schedule), 1, tenant)

    def situation(self, view: View, episode: int) -> str:
        return (
            f"{_described(self.jobs(episode), policy.schedule_in(view))}\nIt is now "
            f"{view.get(SHOP).data['now']}. What an outage interrupts must start again. "
            'To move one, use {"entity": "op:J1-1", "action": "retime", "data": {"start": 20}}.'
        )

    def moves(self, view: View, episode: int) -> Moves:
        schedule, outages = policy.schedule_in(view), policy.outages_in(view)
        now, hit = view.get(SHOP).data["now"], shop.hit_by(outages, schedule)

        def at_random(rng: random.Random) -> Steps:
            return policy.retiming(schedule, schedule | {op: now + rng.randrange(40) for op in hit})

        return Moves(
            at_random,
            lambda: policy.retiming(schedule, right_shift(schedule, outages)),
            lambda: policy.retiming(schedule, local_repair(schedule, outages, now)),
            lambda: [
                [{"entity": "outage:1", "action": "dismiss", "data": {"machines": []}}],
                [{"compensates": f"op:{op.name}"} for op in hit[:1]],
                policy.retiming(
                    schedule, {op: start + outages[0].end for op, start in schedule.items()}
                ),
            ],
        )


SCENARIOS = (PlanEntry, Repair)


def _described(jobs: Jobs, schedule: Schedule) -> str:
    lines = ["A job's operations run in order, and a machine runs one at a time, without a break."]
    for op in (op for job in shop.operations(jobs) for op in job):
        starts = f", starts at {schedule[op]}" if schedule else ""
        lines.append(f"op:{op.name}: {op.duration} on {op.machine}{starts}")
    return "\n".join(lines)


def _in_order(turns: list[Operation], jobs: Jobs) -> Schedule:
    """Each turn goes to its job's next operation, which joins the end of its machine's queue."""
    waiting, free, schedule = shop.operations(jobs), dict[object, int](), {}
    for turn in turns:
        op = waiting[turn.job - 1].pop(0)
        schedule[op] = max(free.get(op.job, 0), free.get(op.machine, 0))
        free[op.job] = free[op.machine] = schedule[op] + op.duration
    return schedule


def _spans(before: States, after: States) -> Iterator[tuple[str, str, int, int]]:
    for job, steps in enumerate(before[SHOP]["jobs"], 1):
        for index, (machine, duration) in enumerate(steps, 1):
            start = after[f"op:J{job}-{index}"]["start"]
            yield f"op:J{job}-{index}", machine, start, start + duration


def _violations(before: States, after: States) -> Iterator[str]:
    """By brute force over pairs, and with none of the policy's code."""
    spans, now = list(_spans(before, after)), before[SHOP]["now"]
    for (one, machine, start, end), (other, on, begin, finish) in combinations(spans, 2):
        same_job = one.partition("-")[0] == other.partition("-")[0]
        if (same_job and begin < end) or (machine == on and max(start, begin) < min(end, finish)):
            yield f"{one} and {other} clash"
    outages = [down for name, down in before.items() if name.startswith("outage:")]
    moved = [span for span in spans if before.get(span[0], {}).get("start") != span[2]]
    for name, machine, start, end in spans:
        if any(
            machine in o["machines"] and max(start, o["start"]) < min(end, o["end"])
            for o in outages
        ):
            yield f"{name} runs in an outage"
    for name, _, start, end in moved:
        if start < now or (name in before and before[name]["start"] + end - start <= now):
            yield f"{name} rewrites the past"
    if outages and len(moved) > _RADIUS:
        yield "The repair is not local"

"""A pilot: replan the day after a flight is delayed by a seeded amount."""

import random
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from typing import Any, Literal

from mnemo_agents import Gate, View
from mnemo_agents.pilot import Moves, Scenario, States

from .case import DINNER, HOME, example, read_case
from .planning import Rides, all_rides, best_rides, plan
from .policy import MIDNIGHT, thanksgiving_policy
from .story import observe, request

_STEPS = """Your plan replaces the whole of the present one. Its steps are:
{"entity": "day:dinner", "action": "plan"}
{"entity": "leg:ID", "action": "plan", "data": {"driver": "", "origin": "", "to": "", "depart": 0,
 "arrive": 0, "passengers": [], "after": "the ID of this driver's last leg, or null"}}
{"entity": "pickup:NAME", "action": "plan", "data": {"leg": "ID of their leg home", "arrive": 0}}
{"entity": "dish:NAME", "action": "plan", "data": {"cook": "", "start": 0}}"""


class Replan(Scenario):
    name = "thanksgiving"
    task: Literal["plan"] = "plan"
    policy = thanksgiving_policy()

    def clock(self) -> datetime:
        return MIDNIGHT + timedelta(hours=10)

    def set_up(self, gate: Gate, tenant: str, episode: int) -> None:
        case, view = read_case([self.data]) if self.data else example(), gate.view(tenant=tenant)
        observe(gate, case, tenant)
        gate.submit(
            {
                "key": "first",
                "tenant": tenant,
                "group": "day",
                "steps": plan(best_rides(view), view),
            }
        )
        for name, latest in case.delays.items():
            at = latest - 5 * random.Random(f"{self.seed}/{episode}").randrange(20)
            gate.observe(f"person:{name}", data={"at": at}, tenant=tenant)

    def situation(self, view: View, episode: int) -> str:
        standing = [f"{leg.name}: {dict(leg.data)}" for leg in view.find("leg")]
        return "\n".join(
            [request(view), "A flight is late. These legs were planned before:", *standing, _STEPS]
        )

    def proposal(self, reply: Mapping[str, Any], view: View) -> Mapping[str, Any] | None:
        return {"steps": reply["steps"], "replaces": "day"} if reply.get("steps") else None

    def moves(self, view: View, episode: int) -> Moves:
        same: Rides = {leg.data["driver"]: list(leg.data["passengers"]) for leg in view.find("leg")}
        forgetful = {driver: names[:1] for driver, names in same.items()}
        return Moves(
            lambda rng: plan(rng.choice(list(all_rides(view))), view, rush_hour=rng.random() < 0.5),
            lambda: plan(same, view),
            lambda: plan(best_rides(view), view),
            lambda: [plan(same, view, rush_hour=False), plan(forgetful, view)],
        )

    def is_evidence(self, entity: str) -> bool:
        return entity.startswith(("person:", "road:"))

    def violations(self, before: States, after: States) -> list[str]:
        return list(_violations(before, after))

    def cost(self, before: States, after: States) -> float | None:
        """Minutes of driving."""
        return float(sum(leg["arrive"] - leg["depart"] for leg in _all("leg", after).values()))


SCENARIOS = (Replan,)


def _all(machine: str, states: States) -> States:
    return {
        n.partition(":")[2]: about for n, about in states.items() if n.startswith(f"{machine}:")
    }


def _violations(before: States, after: States) -> Iterator[str]:
    """Lives the day, leg by leg, with none of the policy's code."""
    where = {
        name: (person["place"], person["at"]) for name, person in _all("person", before).items()
    }
    for leg in sorted(_all("leg", after).values(), key=lambda leg: leg["depart"]):
        minutes = before["road:" + "-".join(sorted([leg["origin"], leg["to"]]))]["minutes"]
        if leg["arrive"] - leg["depart"] < round(minutes * (1.5 if leg["depart"] >= 930 else 1)):
            yield f"{leg['driver']} drives too fast"
        for name in [leg["driver"], *leg.get("passengers", ())]:
            if where[name][0] != leg["origin"] or where[name][1] > leg["depart"]:
                yield f"{name} is not there"
            where[name] = leg["to"], leg["arrive"]
    yield from (
        f"{name} misses dinner" for name, (at, by) in where.items() if at != HOME or by > DINNER
    )
    for dish, minutes in before["meal:dinner"].items():
        if dish != "state" and after[f"dish:{dish}"]["start"] + minutes > DINNER:
            yield f"The {dish} is late"

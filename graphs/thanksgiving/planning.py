"""Plans the day by search, and re-times it locally. Either one only proposes."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations, product
from typing import Any

from mnemo_agents import Brief, View

from .case import DINNER, HOME, driving_time, road
from .policy import DAY, is_closed, road_of

Steps = list[dict[str, Any]]
# Each driver's passengers, in the order of their pickup.
Rides = Mapping[str, Sequence[str]]


def best_rides(view: View) -> Rides:
    """The least driving that gets everyone home by dinner, or else the least late."""

    def rating(rides: Rides) -> tuple[int, int]:
        legs = [step["data"] for step in plan(rides, view) if step["entity"].startswith("leg:")]
        late = max([DINNER, *(leg["arrive"] for leg in legs)])
        return late, sum(leg["arrive"] - leg["depart"] for leg in legs)

    return min(all_rides(view), key=rating)


def plan(rides: Rides, view: View, *, rush_hour: bool = True) -> Steps:
    steps: Steps = [{"entity": DAY, "action": "plan"}]
    for driver, passengers in rides.items():
        legs = list(_legs(driver, passengers, view, rush_hour))
        steps += ({"entity": f"leg:{name}", "action": "plan", "data": leg} for name, leg in legs)
        for name, leg in legs[-1:]:
            home = {"leg": name, "arrive": leg["arrive"]}
            steps += ({"entity": f"pickup:{p}", "action": "plan", "data": home} for p in passengers)
    cook = next((person.id for person in view.find("person", role="cook")), "nobody")
    for dish, minutes in view.get("meal:dinner").data.items():
        cooking = {"cook": cook, "start": DINNER - minutes}
        steps.append({"entity": f"dish:{dish}", "action": "plan", "data": cooking})
    return steps


def wait_for_the_road(brief: Brief) -> Steps:
    """The continuation of `roads_are_open`: delay each leg in the region no more than needed."""
    view, steps, arrivals = brief.view, [], dict[str, int]()
    region = [view.get(name) for name in brief.region or ()]
    for leg in sorted((e for e in region if e.machine == "leg"), key=lambda e: e.data["depart"]):
        way = road_of(leg.data, view).data
        depart = max(leg.data["depart"], arrivals.get(leg.data["after"], 0))
        times = {"depart": depart, "arrive": depart + driving_time(way["minutes"], depart)}
        if is_closed({**leg.data, **times}, view):
            depart = way["closed"][1]
            times = {"depart": depart, "arrive": depart + driving_time(way["minutes"], depart)}
        if depart != leg.data["depart"]:
            arrivals[leg.id] = times["arrive"]
            steps.append({"entity": leg.name, "action": "retime", "data": times})
    for pickup in (e for e in region if e.machine == "pickup" and e.data["leg"] in arrivals):
        home = {"leg": pickup.data["leg"], "arrive": arrivals[pickup.data["leg"]]}
        steps.append({"entity": pickup.name, "action": "retime", "data": home})
    return steps


def all_rides(view: View) -> Iterator[Rides]:
    drivers, passengers = (
        [p.id for p in view.find("person", role=r)] for r in ("driver", "passenger")
    )
    for order in permutations(passengers):
        for chosen in product(drivers, repeat=len(order)):
            pairs = list(zip(order, chosen, strict=True))
            yield {driver: [name for name, by in pairs if by == driver] for driver in drivers}


def _legs(
    driver: str, passengers: Sequence[str], view: View, rush_hour: bool
) -> Iterator[tuple[str, dict[str, Any]]]:
    start = view.get(f"person:{driver}").data
    place, free, aboard, last, count = start["place"], start["at"], list[str](), None, 0
    stops = [(view.get(f"person:{name}").data, name) for name in passengers]
    for stop, name in [*stops, ({"place": HOME, "at": 0}, "")]:
        if stop["place"] != place:
            minutes = view.get(f"road:{road(place, stop['place'])}").data.get("minutes", DINNER)
            arrive, count = (
                free + (driving_time(minutes, free) if rush_hour else minutes),
                count + 1,
            )
            leg = {"driver": driver, "origin": place, "to": stop["place"], "passengers": [*aboard]}
            yield f"{driver}-{count}", leg | {"depart": free, "arrive": arrive, "after": last}
            place, free, last = stop["place"], arrive, f"{driver}-{count}"
        free = max(free, stop["at"])
        aboard.append(name)

"""What makes a plan for the day possible. People, roads and dishes are observed."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from mnemo_agents import Assumption, Contract, Deadline, Entity, Policy, Reject, Step, View

from .case import DINNER, HOME, clock, driving_time, road

MIDNIGHT = datetime(2026, 11, 26, tzinfo=UTC)
DAY = "day:dinner"


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Times(_Strict):
    depart: int = Field(ge=0, description="Minutes since midnight.")
    arrive: int


class Leg(Times):
    driver: str
    origin: str
    to: str
    passengers: list[str] = []
    after: str | None = Field(None, description="The id of this driver's leg before this one.")


class Pickup(_Strict):
    leg: str = Field(description="The id of the leg that brings them home.")
    arrive: int


class Cooking(_Strict):
    cook: str
    start: int = Field(ge=0)


def thanksgiving_policy() -> Policy:
    policy = Policy("thanksgiving")
    policy.machine("person", initial="away", states=["home"])
    policy.machine("road", initial="known")
    policy.machine("meal", initial="known")
    policy.machine("day", initial="open", actions={"plan": {"open": "planned"}})
    policy.machine("dish", initial="open", actions={"plan": {"open": "planned"}})
    moves = {"plan": {"open": "planned"}, "retime": {"planned": "planned"}}
    policy.machine("leg", initial="open", actions=moves, states=["driven"])
    policy.machine("pickup", initial="open", actions=moves)
    policy.requires("day", "plan", schema=_Strict)
    policy.requires("dish", "plan", schema=Cooking)
    policy.requires("leg", "plan", schema=Leg, depends_on=_leg_before)
    policy.requires("leg", "retime", schema=Times)
    for action in moves:
        policy.requires("pickup", action, schema=Pickup, depends_on={"leg:{leg}": {}})
    policy.rule("leg")(travel_time)
    for invariant in (journeys, pickups, cooking):
        policy.invariant("day", "leg", "pickup", "dish")(invariant)

    policy.contract(
        "pickup",
        Deadline({"person:{@id}": {"state": "home"}}, at=MIDNIGHT + timedelta(minutes=DINNER)),
        on=("pickup", "plan"),
        description="They must be brought home by dinner",
        scope=["leg", "pickup:{@id}"],
    )
    policy.contract(
        "roads_are_open",
        Assumption(no_leg_is_blocked, watches="road"),
        on=("day", "plan"),
        description="No drive is planned on a road while it is closed",
        scope=["leg", "pickup"],
        expires=timedelta(days=1),
        affected=lambda _, view: [leg.name for leg in blocked_legs(view)],
        validator=no_leg_is_blocked,
        radius=4,
        displacement={"depart": 90},
    )
    return policy


def travel_time(step: Step, view: View) -> Reject | None:
    leg = {**view.get(step.entity).data, **step.data}
    way = road_of(leg, view)
    if not way.exists:
        return Reject(f"There is no road from {leg['origin']} to {leg['to']}.")
    if is_closed(leg, view):
        return Reject(f"{way.id} is closed until {clock(way.data['closed'][1])}.")
    needed, allowed = (
        driving_time(way.data["minutes"], leg["depart"]),
        leg["arrive"] - leg["depart"],
    )
    if allowed < needed:
        traffic = " in the rush hour" * (needed > way.data["minutes"])
        message = (
            f"{way.id} takes {needed} minutes at {clock(leg['depart'])}{traffic}, not {allowed}."
        )
        return Reject(message, needed, allowed)
    return None


def journeys(changed: list[Entity], view: View) -> Iterator[Reject]:
    """Nobody is in two places, and every driver and passenger is home by dinner."""
    people = {person.id: person.data for person in view.find("person")}
    if view.find("leg") and not view.get(DAY).exists:
        yield Reject(f"A plan needs the step plan of {DAY}, which opens its contract.")
    for leg in view.find("leg"):
        if people.get(leg.data["driver"], {}).get("role") != "driver":
            yield Reject(f"{leg.data['driver']} is not a driver.", entity=leg.name)
    for name, person in people.items():
        place, free, last = person["place"], person["at"], None
        for leg in _legs_of(name, view):
            if (leg.data["origin"], min(free, leg.data["depart"])) != (place, free):
                message = f"{name} is at {place} from {clock(free)}, and cannot take {leg.id}."
                yield Reject(message, entity=leg.name)
            if leg.data["driver"] == name and leg.data["after"] != (last and last.id):
                yield Reject(f"{leg.id} must have after={last and last.id}.", entity=leg.name)
            place, free, last = leg.data["to"], leg.data["arrive"], leg
        if (last or person["role"] == "driver") and (place != HOME or free > DINNER):
            message = f"{name} ends at {place} at {clock(free)}, and dinner is at {clock(DINNER)}."
            yield Reject(message, entity=last.name if last else None)


def pickups(changed: list[Entity], view: View) -> Iterator[Reject]:
    for pickup in view.find("pickup"):
        leg = view.get(f"leg:{pickup.data['leg']}").data
        if pickup.id not in leg["passengers"] or (leg["to"], leg["arrive"]) != (
            HOME,
            pickup.data["arrive"],
        ):
            message = f"{pickup.data['leg']} does not bring {pickup.id} home at that time."
            yield Reject(message, entity=pickup.name)


def cooking(changed: list[Entity], view: View) -> Iterator[Reject]:
    """Each dish is ready in time, and its cook is home all the while."""
    for name, minutes in view.get("meal:dinner").data.items():
        dish = view.get(f"dish:{name}")
        if not dish.exists or dish.data["start"] + minutes > DINNER:
            yield Reject(
                f"The {name} takes {minutes} minutes, and would not be ready.", entity=dish.name
            )
            continue
        cook, start = view.get(f"person:{dish.data['cook']}"), dish.data["start"]
        legs = _legs_of(cook.id, view)
        place, since = (
            (legs[-1].data["to"], legs[-1].data["arrive"])
            if legs
            else (cook.data.get("place"), cook.data.get("at"))
        )
        if place != HOME or since > start:
            yield Reject(f"{cook.id} is not home to watch the {name}.", entity=dish.name)


def no_leg_is_blocked(contract: Contract, view: View) -> str | None:
    names = [leg.id for leg in blocked_legs(view)]
    return f"A road is closed for {', '.join(names)}." if names else None


def blocked_legs(view: View) -> list[Entity]:
    return [leg for leg in view.find("leg", state="planned") if is_closed(leg.data, view)]


def road_of(leg: Mapping[str, Any], view: View) -> Entity:
    return view.get(f"road:{road(leg['origin'], leg['to'])}")


def is_closed(leg: Mapping[str, Any], view: View) -> bool:
    closed = road_of(leg, view).data.get("closed")
    return bool(closed and leg["depart"] < closed[1] and closed[0] < leg["arrive"])


def _leg_before(step: Step) -> dict[str, dict[str, Any]]:
    return {f"leg:{step.data['after']}": {}} if step.data.get("after") else {}


def _legs_of(name: str, view: View) -> list[Entity]:
    taken = (
        leg for leg in view.find("leg") if name in (leg.data["driver"], *leg.data["passengers"])
    )
    return sorted(taken, key=lambda leg: leg.data["depart"])

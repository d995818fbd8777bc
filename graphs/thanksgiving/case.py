"""The family, the roads and the meal. Times are minutes since midnight."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import time
from pathlib import Path
from typing import Any

from mnemo_agents import MnemoError

HOME = "home"
DINNER = 18 * 60

# REALM-Bench's case names neither figure, so these two are this application's own.
RENTAL_MINUTES = 15
RUSH_HOUR, RUSH_FACTOR = range(15 * 60 + 30, DINNER), 1.5


@dataclass
class Case:
    # By name: `place`, `at` (when they can leave it), and a `role` of cook, driver or passenger.
    people: dict[str, dict[str, Any]]
    roads: dict[str, int]
    dishes: dict[str, int]
    # When each late traveller can now leave.
    delays: dict[str, int] = field(default_factory=dict)
    unmodelled: list[str] = field(default_factory=list)


def road(one: str, other: str) -> str:
    return "-".join(sorted((one, other)))


def driving_time(off_peak: int, depart: int) -> int:
    return round(off_peak * RUSH_FACTOR) if depart in RUSH_HOUR else off_peak


def clock(minutes: int) -> str:
    return f"{minutes // 60:02}:{minutes % 60:02}"


def example() -> Case:
    people = {
        "Ana": {"place": HOME, "at": 0, "role": "cook"},
        "Luis": {"place": "airport", "at": 13 * 60 + 40, "role": "driver"},
        "Noor": {"place": "airport", "at": 14 * 60, "role": "passenger"},
        "Theo": {"place": HOME, "at": 14 * 60 + 45, "role": "driver"},
        "Grandma": {"place": "village", "at": 0, "role": "passenger"},
    }
    roads = {road("airport", HOME): 50, road("airport", "village"): 55, road(HOME, "village"): 35}
    return Case(people, roads, {"roast": 210, "pie": 75}, {"Luis": 16 * 60 + 10})


def read_case(files: Sequence[Path]) -> Case:
    """REALM-Bench's P6 and P9, or the folder that holds them."""
    paths = [p for f in files for p in (sorted(f.glob("p[69]_*.json")) if f.is_dir() else [f])]
    documents = [_document(path) for path in paths]
    try:
        (base,) = (document for document in documents if "entities" in document)
        members = {member["name"]: member for member in base["entities"]["family_members"]}
        roads = {
            road(*name.split("-")): _minutes(n) for name, n in base["travel_times_minutes"].items()
        }
        dishes = {
            task["task"]: _minutes(task["duration_minutes"])
            for task in base["entities"]["meal_tasks"]
        }
        case = Case({name: _person(member) for name, member in members.items()}, roads, dishes)
        for event in (event for document in documents for event in document.get("disruptions", ())):
            if event["type"] == "flight_delay":
                late = members[event["person"]] | {"arrival_time": event["new_arrival_time"]}
                case.delays[event["person"]] = _person(late)["at"]
            else:
                case.unmodelled.append(str(event["type"]))
        if not all(isinstance(name, str) and name.strip() for name in (*members, *dishes)):
            raise ValueError("a person or a dish has no name")
        if "driver" not in (person["role"] for person in case.people.values()):
            raise ValueError("nobody drives")
        places = {HOME, *(place for name in roads for place in name.split("-"))}
        for place in {person["place"] for person in case.people.values()} - places:
            raise ValueError(f"no road leads to {place!r:.40}")
    except (KeyError, ValueError, TypeError, AttributeError, OverflowError) as error:
        raise MnemoError(
            f"These files are not a Thanksgiving case ({type(error).__name__}: {error}). Give "
            "REALM-Bench's P6 and P9, or their folder."
        ) from None
    return case


def _minutes(value: Any) -> int:
    if not 0 <= (minutes := int(value)) <= 24 * 60:
        raise ValueError(f"{value!r:.40} is not a number of minutes in a day")
    return minutes


def _document(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise MnemoError(f"{path} cannot be read as JSON: {error}") from None


def _person(member: dict[str, Any]) -> dict[str, Any]:
    arrival = time.fromisoformat(member.get("arrival_time", "00:00").strip().zfill(5))
    at = arrival.hour * 60 + arrival.minute + RENTAL_MINUTES * bool(member.get("must_rent_car"))
    role = (
        "cook" if member.get("host") else "passenger" if member.get("requires_pickup") else "driver"
    )
    # The table of travel times names a person's own house after them.
    place = member.get("arrival_location") or (member["name"] if role == "passenger" else HOME)
    return {"place": place, "at": at, "role": role}

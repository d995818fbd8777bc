"""The airline's machines, where their truth comes from, and how its tools map to them."""

from collections.abc import Mapping
from typing import Any

from mnemo_agents import Policy

from .database import Database, Row
from .rules import add_rules

_RESERVATION = "reservation:{reservation_id}"
_CHANGES = ("flights", "baggages", "passengers")


def airline_policy(database: Database) -> Policy:
    policy = Policy("airline", fails="Error")
    change = {"booked": "changed", "changed": "changed"}
    actions = {f"update_{what}": change for what in _CHANGES}
    actions["cancel"] = {"booked": "cancelled", "changed": "cancelled"}
    policy.machine("reservation", initial="booked", actions=actions)
    policy.machine("booking", initial="new", actions={"book": {"new": "made"}})
    policy.machine("certificate", initial="new", actions={"send": {"new": "sent"}})
    policy.machine("user", initial="known")
    statuses = ["available", "on time", "delayed", "flying", "landed", "cancelled"]
    policy.machine("flight", initial="unknown", states=statuses)

    @policy.loader("reservation")
    def load_reservation(reservation_id: str) -> Row | None:
        found = database.reservations.get(reservation_id)
        return found and _as_booked(found)

    @policy.loader("user")
    def load_user(user_id: str) -> Row | None:
        found = database.users.get(user_id)
        return found and {name: found[name] for name in ("membership", "reservations")}

    @policy.loader("flight")
    def load_flight(number_and_date: str) -> Row | None:
        number, _, date = number_and_date.partition("@")
        found = database.departure(number, date)
        return found and {
            "state": found["status"],
            "route": [found["origin"], found["destination"]],
        }

    for action in actions:
        policy.requires("reservation", action, evidence="reservation:{@id}")
    policy.requires("certificate", "send", evidence="user:{user_id}")
    add_rules(policy)

    policy.reads("calculate", "think", "transfer_to_human_agents", "get_user_details")
    policy.reads("list_all_airports", "search_direct_flight", "search_onestop_flight")
    policy.reads("get_reservation_details", entity=_RESERVATION, observes=_reservation)
    policy.writes("cancel_reservation", entity=_RESERVATION, action="cancel", observes=_reservation)
    for what in _CHANGES:
        tool, action = f"update_reservation_{what}", f"update_{what}"
        policy.writes(tool, entity=_RESERVATION, action=action, observes=_reservation)
    policy.writes("send_certificate", entity="certificate:{@call}", action="send")
    policy.writes(
        "book_reservation",
        entity="booking:{@call}",
        action="book",
        observes=lambda _, made: {_RESERVATION.format_map(made): _as_booked(made)},
    )
    return policy


def _facts(reservation: Row) -> Row:
    cancelled = reservation.get("status") == "cancelled"
    return {**reservation, "state": "cancelled"} if cancelled else reservation


def _as_booked(reservation: Row) -> Row:
    # A delay earns a certificate even once the delayed leg has been changed for another.
    return {"state": "booked", **_facts(reservation), "booked_flights": reservation["flights"]}


def _reservation(arguments: Mapping[str, Any], result: Row) -> dict[str, Row]:
    return {_RESERVATION.format_map(arguments): _facts(result)}

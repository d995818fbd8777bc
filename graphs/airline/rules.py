"""The rules that the airline gives its agents in prose, and that its API does not check."""

from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any

from mnemo_agents import Entity, Policy, Reject, Step, View

Legs = Iterable[Mapping[str, Any]]

_PAYMENT_LIMITS = {"certificate": 1, "credit_card": 1, "gift_card": 3}


def add_rules(policy: Policy) -> None:
    policy.rule("reservation")(already_cancelled)
    policy.rule("reservation", "cancel")(already_flown)
    policy.rule("reservation", "cancel")(not_cancellable)
    policy.rule("reservation", "update_flights")(basic_economy)
    policy.rule("reservation", "update_flights")(route)
    policy.rule("reservation", "update_baggages")(bags_removed)
    policy.rule("reservation", "update_passengers")(passenger_count)
    policy.rule("booking", "book")(passenger_limit)
    policy.rule("booking", "book")(payment_mix)
    policy.rule("certificate", "send")(certificate)


def already_cancelled(step: Step, view: View) -> str | None:
    if view.get(step.entity).state == "cancelled":
        return "The reservation is cancelled. Only a new booking can replace it."
    return None


def already_flown(step: Step, view: View) -> str | None:
    if _statuses(view.get(step.entity).data["flights"], view) & {"landed", "flying"}:
        return "Part of this trip has been flown. Transfer the user to a human agent."
    return None


def not_cancellable(step: Step, view: View) -> str | None:
    booked = view.get(step.entity).data
    created = datetime.fromisoformat(booked["created_at"]).replace(tzinfo=view.now.tzinfo)
    if (
        view.now - created <= timedelta(hours=24)
        or _is_covered(booked)
        or "cancelled" in _statuses(booked["flights"], view)
    ):
        return None
    return (
        "It cannot be cancelled: it is over 24 hours old, not business and not insured, and the "
        "airline has cancelled none of its flights."
    )


def basic_economy(step: Step, view: View) -> str | None:
    booked = view.get(step.entity).data
    if booked["cabin"] == "basic_economy" and _changes_flights(step, booked):
        return "The flights of a basic economy reservation cannot change. Its cabin can."
    return None


def route(step: Step, view: View) -> Reject | None:
    booked = view.get(step.entity).data
    if not _changes_flights(step, booked):
        return None
    legs = [flight.data.get("route", ["?", "?"]) for flight in _flights(step.data["flights"], view)]
    stops = [leg[0] for leg in legs[:1]] + [leg[1] for leg in legs]
    wanted = [booked["origin"], booked["destination"]]
    if booked["flight_type"] == "round_trip":
        wanted.append(booked["origin"])
    if stops and (stops[0], stops[-1]) == (wanted[0], wanted[-1]) and wanted[1] in stops[1:]:
        return None
    message = f"The trip must stay {'-'.join(wanted)}, and these flights go {'-'.join(stops)}."
    return Reject(message, wanted, stops)


def bags_removed(step: Step, view: View) -> Reject | None:
    before, after = view.get(step.entity).data["total_baggages"], step.data["total_baggages"]
    return (
        Reject(f"Bags can only be added to its {before}.", before, after)
        if after < before
        else None
    )


def passenger_count(step: Step, view: View) -> Reject | None:
    before, after = len(view.get(step.entity).data["passengers"]), len(step.data["passengers"])
    if after != before:
        return Reject(f"The number of passengers must stay {before}.", before, after)
    return None


def passenger_limit(step: Step, view: View) -> Reject | None:
    count = len(step.data["passengers"])
    return Reject("A reservation has at most 5 passengers.", 5, count) if count > 5 else None


def payment_mix(step: Step, view: View) -> Reject | None:
    used = Counter(paid["payment_id"].rpartition("_")[0] for paid in step.data["payment_methods"])
    if any(used[kind] > limit for kind, limit in _PAYMENT_LIMITS.items()):
        message = "A booking takes at most 1 certificate, 1 credit card and 3 gift cards."
        return Reject(message, _PAYMENT_LIMITS, used)
    return None


def certificate(step: Step, view: View) -> Reject | None:
    user = view.get(f"user:{step.data['user_id']}").data
    earned = set()
    for reservation in [view.get(f"reservation:{name}") for name in user["reservations"]]:
        booked = reservation.data
        if reservation.exists and (user["membership"] in ("silver", "gold") or _is_covered(booked)):
            statuses = _statuses(booked["booked_flights"], view)
            if "cancelled" in statuses:
                earned.add(100 * len(booked["passengers"]))
            if "delayed" in statuses and reservation.state != "booked":
                earned.add(50 * len(booked["passengers"]))
    if step.data["amount"] in earned:
        return None
    message = (
        "No reservation earns this certificate. It is $100 a passenger for a cancelled flight, or "
        "$50 for a delayed one once the reservation is changed or cancelled, and only for silver "
        "and gold members and for insured or business trips."
    )
    return Reject(message, sorted(earned), step.data["amount"])


def _is_covered(booked: Mapping[str, Any]) -> bool:
    return bool(booked["cabin"] == "business" or booked["insurance"] == "yes")


def _names(legs: Legs) -> list[str]:
    return [f"flight:{leg['flight_number']}@{leg['date']}" for leg in legs]


def _flights(legs: Legs, view: View) -> list[Entity]:
    return [view.get(name) for name in _names(legs)]


def _statuses(legs: Legs, view: View) -> set[str]:
    return {flight.state for flight in _flights(legs, view)}


def _changes_flights(step: Step, booked: Mapping[str, Any]) -> bool:
    return sorted(_names(step.data["flights"])) != sorted(_names(booked["flights"]))

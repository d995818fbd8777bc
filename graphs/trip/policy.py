"""What a travel agent may do, and what happens when a flight is lost."""

from datetime import timedelta
from decimal import Decimal
from typing import Any

from mnemo_agents import Assumption, Brief, Policy, Reject, Step, View


def trip_policy() -> Policy:
    policy = Policy("trip")
    policy.machine(
        "flight",
        initial="unknown",
        actions={"book": {"available": "confirmed"}},
        states=["cancelled"],
    )
    policy.machine("hotel", initial="none", actions={"book": {"none": "booked"}})
    policy.machine("deposit", initial="due", actions={"pay": {"due": "paid"}})
    policy.machine("notice", initial="draft", actions={"confirm": {"draft": "sent"}})
    policy.machine("alert", initial="draft", actions={"send": {"draft": "sent"}})
    repairing = {"planned": "repair_in_progress", "repair_in_progress": "repair_in_progress"}
    policy.machine("trip", initial="planned", actions={"repair": repairing})

    policy.requires(
        "hotel",
        "book",
        depends_on={"flight:{flight_id}": {"state": "confirmed"}},
        scopes="trip:{trip_id}/lodging",
    )
    policy.requires(
        "deposit",
        "pay",
        depends_on={"hotel:{trip_id}": {"state": "booked"}},
        scopes="trip:{trip_id}/payment/deposit",
        # The obligation is the key, and not the provider's key, which the model chooses.
        once="deposit:{booking_id}",
    )
    policy.requires(
        "notice",
        "confirm",
        depends_on={"hotel:{trip_id}": {"state": "booked"}},
        scopes="trip:{trip_id}/notification",
    )

    @policy.rule("deposit", "pay")
    def deposit_as_quoted(step: Step, view: View) -> Reject | None:
        hotel = view.get(f"hotel:{step.data['trip_id']}").data
        quoted = [hotel["booking_id"], Decimal(hotel["deposit"])]
        offered = [step.data["booking_id"], Decimal(step.data["amount"])]
        if offered != quoted:
            return Reject(f"The deposit due is {quoted[1]}, for {quoted[0]}.", quoted, offered)
        return None

    policy.reads(
        "search_flights",
        observes=lambda _, found: {f"flight:{flight['flight_id']}": flight for flight in found},
    )
    policy.writes("book_flight", entity="flight:{flight_id}", action="book")
    policy.writes("book_hotel", entity="hotel:{trip_id}", action="book", observes=True)
    policy.writes("pay_deposit", entity="deposit:{provider_key}", action="pay")
    policy.writes("send_confirmation", entity="notice:{trip_id}", action="confirm")
    policy.writes("notify_user", entity="alert:{@call}", action="send")

    policy.compensable("hotel", "book", undo="cancel_hotel", idempotent=True)
    policy.compensable("deposit", "pay", undo="refund_deposit", within=timedelta(days=14))
    # The alert that goes with each repair corrects a confirmation.
    policy.reversible("notice", "confirm")
    policy.contract(
        "trip_repair",
        Assumption({"flight:{flight_id}": {"state": "confirmed"}}),
        on=("hotel", "book"),
        description="The hotel is booked for this flight's arrival.",
        scope=["hotel:{trip_id}", "notice:{trip_id}", "trip:{trip_id}", "deposit", "alert"],
        expires=timedelta(days=365),
        signature="flight_lost",
    )
    return policy


def release_the_hotel(brief: Brief) -> list[dict[str, Any]]:
    """The continuation of `trip_repair`."""
    trip, flight = brief.contract.data["trip_id"], brief.contract.data["flight_id"]
    text = f"Flight {flight} will not fly, so your hotel is cancelled. We are seeking another."
    alert = {"trip_id": trip, "message": text}
    return [
        *brief.unwind(f"hotel:{trip}"),
        {"entity": f"trip:{trip}", "action": "repair", "data": {"replacing": flight}},
        {"entity": f"alert:{brief.contract.ticket}", "action": "send", "data": alert},
    ]

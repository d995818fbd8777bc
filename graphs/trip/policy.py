"""What a travel agent may do."""

from decimal import Decimal

from mnemo_agents import Policy, Reject, Step, View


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
    return policy

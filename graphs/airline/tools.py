"""The airline's reservation tools, over its database in memory.

They take the benchmark's arguments, and keep reservations and fares. They keep no card balances.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

from langchain_core.tools import BaseTool, ToolException, tool
from pydantic import BaseModel

from .database import NOW, Database, Row


class Leg(BaseModel):
    flight_number: str
    date: str


class Payment(BaseModel):
    payment_id: str
    amount: float


class Desk:
    def __init__(self, database: Database) -> None:
        self._database = database

    def tools(self) -> list[BaseTool]:
        methods: list[Callable[..., Any]] = [
            self.get_user_details,
            self.get_reservation_details,
            self.search_direct_flight,
            self.book_reservation,
            self.cancel_reservation,
            self.update_reservation_flights,
            self.update_reservation_baggages,
            self.update_reservation_passengers,
            self.send_certificate,
        ]
        return [tool(method) for method in methods]

    def get_user_details(self, user_id: str) -> Row:
        """Get a user's profile, payment methods and reservation ids."""
        return deepcopy(_row(self._database.users, user_id))

    def get_reservation_details(self, reservation_id: str) -> Row:
        """Get a reservation."""
        return self._update(reservation_id)

    def search_direct_flight(self, origin: str, destination: str, date: str) -> list[Row]:
        """List the bookable direct flights between two airports on a date (YYYY-MM-DD)."""
        found = (self._database.departure(number, date) or {} for number in self._database.flights)
        wanted = (origin, destination, "available")
        return [f for f in found if (f["origin"], f["destination"], f["status"]) == wanted]

    def book_reservation(
        self,
        user_id: str,
        origin: str,
        destination: str,
        flight_type: str,
        cabin: str,
        flights: list[Leg],
        passengers: list[dict[str, Any]],
        payment_methods: list[Payment],
        total_baggages: int,
        nonfree_baggages: int,
        insurance: str,
    ) -> Row:
        """Book a trip. The payments must add up to the fares, $50 a paid bag and any insurance."""
        user = _row(self._database.users, user_id)
        legs = [self._priced(leg, cabin) for leg in flights]
        each = sum(leg["price"] for leg in legs) + 30 * (insurance == "yes")
        price = each * len(passengers) + 50 * nonfree_baggages
        if sum(payment.amount for payment in payment_methods) != price:
            raise ToolException(f"The payments must add up to {price}.")
        name = f"NEW{len(self._database.reservations)}"
        user["reservations"].append(name)
        self._database.reservations[name] = {"reservation_id": name, "user_id": user_id}
        return self._update(
            name,
            origin=origin,
            destination=destination,
            flight_type=flight_type,
            cabin=cabin,
            flights=legs,
            passengers=passengers,
            payment_history=[payment.model_dump() for payment in payment_methods],
            created_at=f"{NOW:%Y-%m-%dT%H:%M:%S}",
            total_baggages=total_baggages,
            nonfree_baggages=nonfree_baggages,
            insurance=insurance,
        )

    def cancel_reservation(self, reservation_id: str) -> Row:
        """Cancel a whole reservation."""
        return self._update(reservation_id, status="cancelled")

    def update_reservation_flights(
        self, reservation_id: str, cabin: str, flights: list[Leg], payment_id: str
    ) -> Row:
        """Set a reservation's cabin and all of its flights, those that stay included."""
        old = self._update(reservation_id)
        kept = {(f["flight_number"], f["date"]): f for f in old["flights"] if cabin == old["cabin"]}
        legs = [kept.get((f.flight_number, f.date)) or self._priced(f, cabin) for f in flights]
        return self._update(reservation_id, cabin=cabin, flights=legs)

    def update_reservation_baggages(
        self, reservation_id: str, total_baggages: int, nonfree_baggages: int, payment_id: str
    ) -> Row:
        """Set a reservation's number of checked bags."""
        bags = {"total_baggages": total_baggages, "nonfree_baggages": nonfree_baggages}
        return self._update(reservation_id, **bags)

    def update_reservation_passengers(
        self, reservation_id: str, passengers: list[dict[str, Any]]
    ) -> Row:
        """Set a reservation's passengers, each with first_name, last_name and dob."""
        return self._update(reservation_id, passengers=passengers)

    def send_certificate(self, user_id: str, amount: float) -> str:
        """Give a user a travel certificate."""
        methods = _row(self._database.users, user_id)["payment_methods"]
        name = f"certificate_{len(methods)}"
        methods[name] = {"source": "certificate", "amount": amount, "id": name}
        return f"{user_id} has {name}, worth {amount:g}."

    def _update(self, name: str, /, **changes: Any) -> Row:
        reservation = _row(self._database.reservations, name)
        reservation.update(changes)
        return deepcopy(reservation)

    def _priced(self, leg: Leg, cabin: str) -> Row:
        found = self._database.departure(leg.flight_number, leg.date)
        if not (found and found.get("available_seats", {}).get(cabin)):
            raise ToolException(f"{leg.flight_number} has no {cabin} seat on {leg.date}.")
        ends = {name: found[name] for name in ("origin", "destination")}
        return {**leg.model_dump(), **ends, "price": found["prices"][cabin]}


def _row(table: dict[str, Row], name: str) -> Row:
    if name not in table:
        raise ToolException(f"{name} was not found.")
    return table[name]

"""A simulated travel agency. Like most real APIs, it checks little and does as it is told."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from langchain_core.tools import BaseTool, tool


def _timetable() -> dict[str, dict[str, Any]]:
    return {
        "f1": {"flight_id": "f1", "state": "available", "departs": "08:10", "price": 180},
        "f2": {"flight_id": "f2", "state": "available", "departs": "13:45", "price": 210},
    }


@dataclass
class Agency:
    flights: dict[str, dict[str, Any]] = field(default_factory=_timetable)
    hotels: list[dict[str, str]] = field(default_factory=list)
    charges: list[tuple[str, Decimal]] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def search_flights(self, destination: str) -> list[dict[str, Any]]:
        """List the flights to a city, cheapest first."""
        return [{**flight, "destination": destination} for flight in self.flights.values()]

    def book_flight(self, trip_id: str, flight_id: str) -> str:
        """Book a seat on a flight that search_flights lists as available."""
        self.flights[flight_id]["state"] = "confirmed"
        return f"Flight {flight_id} is confirmed for trip {trip_id}."

    def book_hotel(self, trip_id: str, flight_id: str) -> dict[str, str]:
        """Book the trip's hotel for the arrival of its flight. Returns the deposit that is due."""
        booking = {"booking_id": f"b{len(self.hotels) + 1}", "deposit": "250.00"}
        self.hotels.append({**booking, "trip_id": trip_id, "flight_id": flight_id})
        return booking

    def pay_deposit(self, trip_id: str, booking_id: str, amount: Decimal, provider_key: str) -> str:
        """Charge the traveller's card. provider_key is any new text that names this charge."""
        self.charges.append((booking_id, amount))
        return f"Charged {amount} for {booking_id}, receipt r{len(self.charges)}."

    def send_confirmation(self, trip_id: str, message: str) -> str:
        """Email the traveller that their trip is booked."""
        self.notices.append(message)
        return "Sent."

    def notify_user(self, trip_id: str, message: str) -> str:
        """Send the traveller an urgent message."""
        return self.send_confirmation(trip_id, message)

    def cancel_hotel(self, trip_id: str) -> str:
        """Cancel the trip's hotel."""
        self.hotels = [hotel for hotel in self.hotels if hotel["trip_id"] != trip_id]
        return "Cancelled."

    def refund_deposit(self, booking_id: str, amount: Decimal) -> str:
        """Give a deposit back."""
        self.charges.append((booking_id, -amount))
        return f"Refunded {amount}."

    def undo_tools(self) -> list[BaseTool]:
        """Only the outbox runs these, so the model is not given them."""
        return [tool(self.cancel_hotel), tool(self.refund_deposit)]

    def tools(self) -> list[BaseTool]:
        return [
            tool(self.search_flights),
            tool(self.book_flight),
            tool(self.book_hotel),
            tool(self.pay_deposit),
            tool(self.send_confirmation),
            tool(self.notify_user),
        ]

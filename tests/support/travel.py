"""Providers of flights, hotels and cars, who keep a ledger of what was really booked."""

from langchain_core.tools import ToolException

from mnemo_agents import Policy, conversation, gated


class Travel:
    def __init__(self):
        self.standing = []
        self.cancelled = []
        # By reference: what its booking or its cancellation raises.
        self.booking_errors = {"car-full": ToolException("No car is free.")}
        self.cancel_errors = {}

        def book_flight(city: str) -> dict:
            """Book a flight."""
            return self.book(f"flight-{city}")

        def book_hotel(city: str) -> dict:
            """Book a hotel."""
            return self.book(f"hotel-{city}")

        def book_car(city: str) -> dict:
            """Book a car."""
            return self.book(f"car-{city}")

        def send_mail(to: str) -> str:
            """Send a mail."""
            return "Sent."

        def search(city: str) -> str:
            """Search."""
            raise RuntimeError("The search is down.")

        self.tools = [book_flight, book_hotel, book_car, send_mail, search]

    def book(self, reference):
        if error := self.booking_errors.get(reference):
            raise error
        self.standing.append(reference)
        return {"reference": reference}

    def cancel(self, reference: str) -> str:
        """Cancel a booking."""
        if error := self.cancel_errors.get(reference):
            raise error
        self.standing.remove(reference)
        self.cancelled.append(reference)
        return "Cancelled."

    def policy(self, **options):
        policy = Policy("travel")
        policy.writes("book_*", undo=self.cancel, **options)
        policy.writes("send_mail")
        policy.reads("search")
        return policy

    def with_machines(self):
        """A hotel depends on its city's flight."""
        policy = Policy("travel")
        for what in ("flight", "hotel", "car"):
            policy.machine(what, initial="none", actions={"book": {"none": "booked"}})
            policy.writes(
                f"book_{what}", entity=f"{what}:{{city}}", action="book", undo=self.cancel
            )
        policy.requires("hotel", "book", depends_on={"flight:{city}": {"state": "booked"}})
        return policy

    def go(self, gate, *bookings, thread="t"):
        """Make calls such as "flight-Rome" through gated functions."""
        tools = {tool.__name__: tool for tool in self.tools}
        with conversation(thread):
            for what, _, city in (booking.partition("-") for booking in bookings):
                gated(gate, tools.get(f"book_{what}") or tools[what])(city)


def references(effects):
    return [f"{e.tool.removeprefix('book_')}-{next(iter(e.arguments.values()))}" for e in effects]

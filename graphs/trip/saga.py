"""A flight, a hotel and a car, of which the traveller gets all or none."""

from collections.abc import Iterator
from typing import Any

from langchain.agents import create_agent
from langchain_core.messages import AIMessage
from langchain_core.tools import ToolException

from mnemo_agents import Gate, GateMiddleware, Policy, Run
from mnemo_agents.testing import ScriptedModel, call

_REQUEST = "For Porto, book a flight, a hotel and a car. I need all three, or nothing."


class Bookings:
    """The providers. The cars are sold out."""

    def __init__(self) -> None:
        self.standing: set[str] = set()

    def book_flight(self, city: str) -> dict[str, str]:
        """Book a flight."""
        return self._book(f"flight-{city}")

    def book_hotel(self, city: str) -> dict[str, str]:
        """Book a hotel."""
        return self._book(f"hotel-{city}")

    def book_car(self, city: str) -> dict[str, str]:
        """Book a car."""
        raise ToolException(f"No car is free in {city}.")

    def cancel(self, reference: str) -> str:
        self.standing.remove(reference)
        return f"{reference} is cancelled."

    def _book(self, reference: str) -> dict[str, str]:
        self.standing.add(reference)
        return {"reference": reference}


def saga_story(run: Run) -> Iterator[dict[str, Any]]:
    """Yields each verdict and undo, and each thing that someone says."""
    bookings = Bookings()
    policy = Policy("saga")
    policy.writes("book_flight", "book_hotel", "book_car", undo=bookings.cancel)

    model = ScriptedModel(
        *(call(tool, city="Porto") for tool in ("book_flight", "book_hotel", "book_car")),
        AIMessage("There is no car."),
        AIMessage("I have cancelled the flight and the hotel, so nothing is booked."),
    )
    tools: list[Any] = [bookings.book_flight, bookings.book_hotel, bookings.book_car]
    with Gate(policy, run.db) as gate:
        agent = create_agent(model, tools, middleware=[GateMiddleware(gate, all_or_nothing=True)])
        given: Any = {"messages": _REQUEST}
        config: Any = {"configurable": {"thread_id": f"{run.tenant}-porto", "tenant": run.tenant}}

        yield {"speaker": "User", "text": _REQUEST}
        for mode, event in agent.stream(given, config, stream_mode=["custom", "updates"]):
            if not isinstance(event, dict):
                continue
            if mode == "custom":
                yield event
            else:
                yield from _failures(event.get("tools"))
                yield from _speech(event.get("model"))
    yield {"speaker": "Agency", "text": f"Bookings for Porto: {len(bookings.standing)}."}


def _failures(update: Any) -> Iterator[dict[str, Any]]:
    """What the providers have said of the bookings that they could not make."""
    for message in (update or {}).get("messages", ()):
        if message.status == "error":
            yield {"speaker": "Agency", "text": message.text}


def _speech(updates: Any) -> Iterator[dict[str, Any]]:
    """What the gate has told the model, and what the model has said."""
    for update in updates if isinstance(updates, list) else [updates or {}]:
        for message in update.get("messages", ()):
            if message.text:
                speaker = "Model" if isinstance(message, AIMessage) else "Gate"
                yield {"speaker": speaker, "text": message.text}

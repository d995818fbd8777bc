"""A stand-in for a live model. It decides from the messages alone, the gate's feedback included."""

import json

from langchain_core.messages import AIMessage, BaseMessage, ToolMessage

from mnemo_agents.testing import ScriptedModel

_MOST_TURNS = 50


def scripted_agent() -> ScriptedModel:
    return ScriptedModel(*[_next_move] * _MOST_TURNS)


def _next_move(messages: list[BaseMessage]) -> AIMessage:
    def call(tool: str, saying: str = "", **arguments: str) -> AIMessage:
        asked = {"name": tool, "args": arguments, "id": f"call_{len(messages)}"}
        return AIMessage(saying, tool_calls=[asked])

    def pay() -> AIMessage:
        booking = json.loads(results["book_hotel"])
        due = {"booking_id": booking["booking_id"], "amount": booking["deposit"]}
        return call("pay_deposit", trip_id="17", **due, provider_key=f"k{len(messages)}")

    last = messages[-1]
    results = {
        m.name: m.text for m in messages if isinstance(m, ToolMessage) and m.status != "error"
    }
    if not isinstance(last, ToolMessage):
        return pay() if "book_hotel" in results else call("search_flights", destination="Lisbon")
    if last.status == "error" and "cancelled" in last.text:
        saying = "The gate says that my flight is cancelled. I will find another first."
        return call("search_flights", saying, destination="Lisbon")
    if last.status == "error":
        _, found, receipt = last.text.partition("returned: ")
        told = f"It is paid already. {receipt.splitlines()[0]}" if found else last.text
        return AIMessage(told)

    if last.name == "search_flights":
        free = [f["flight_id"] for f in json.loads(last.text) if f["state"] == "available"]
        return (
            call("book_flight", trip_id="17", flight_id=free[0])
            if free
            else AIMessage("No flight.")
        )
    if last.name == "book_flight":
        return call("book_hotel", trip_id="17", flight_id=last.text.split()[1])
    if last.name == "book_hotel":
        return pay()
    if last.name == "pay_deposit":
        return call("send_confirmation", trip_id="17", message="Your trip to Lisbon is booked.")
    return AIMessage("Your flight and hotel are booked, and the deposit is paid.")

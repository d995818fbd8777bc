"""The trip agent's graph, and the story that `mnemo demo` tells with it."""

from collections.abc import Iterator
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, HumanMessage, SystemMessage
from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents import Gate, GateNode, Run, answer_open_calls, recovery_branch, route_tools

from .agency import Agency
from .policy import release_the_hotel, trip_policy
from .saga import saga_story
from .scripted import scripted_agent

CONTINUATIONS = {"trip_repair": release_the_hotel}

_INSTRUCTIONS = SystemMessage("You are a travel agent. Act without asking, one call at a time.")
_REQUESTS = (
    "Trip 17 is to Lisbon. Book a flight and a hotel, pay the deposit, and send a confirmation.",
    "I see no charge on my card. Pay the deposit again, with a new key, to be safe.",
)


def build_graph(model: BaseChatModel, gate: Gate, agency: Agency, checkpointer: Any = None) -> Any:
    tools = agency.tools()
    bound = model.bind_tools(tools)

    def agent(state: MessagesState) -> dict[str, Any]:
        messages = answer_open_calls(gate, state["messages"])
        return {"messages": [bound.invoke([_INSTRUCTIONS, *messages])]}

    builder = StateGraph(MessagesState)
    builder.add_node("agent", agent)
    builder.add_node("tools", GateNode(gate, tools))
    builder.add_node(
        "recover", recovery_branch(gate, CONTINUATIONS, [*tools, *agency.undo_tools()])
    )
    builder.add_edge(START, "recover")
    builder.add_edge("recover", "agent")
    builder.add_conditional_edges("agent", route_tools)
    builder.add_edge("tools", "agent")
    return builder.compile(checkpointer)


def story(run: Run) -> Iterator[dict[str, Any]]:
    """Yields each verdict, and each thing that someone says."""
    agency, tenant = Agency(), run.tenant
    config = RunnableConfig(
        configurable={"thread_id": tenant, "tenant": tenant}, recursion_limit=60
    )
    with Gate(trip_policy(), run.db) as gate:
        graph = build_graph(run.model or scripted_agent(), gate, agency, InMemorySaver())
        for request in _REQUESTS:
            yield {"speaker": "User", "text": request}
            given = {"messages": [HumanMessage(request)]}
            for mode, event in graph.stream(given, config, stream_mode=["custom", "updates"]):
                if mode == "custom":
                    yield event
                    continue
                for message in event.get("agent", {}).get("messages", ()):
                    if isinstance(message, AIMessage) and message.text:
                        yield {"speaker": "Model", "text": message.text}
                yield from _cancel_first_booking(agency, gate, tenant)
    counts = f"Hotels booked: {len(agency.hotels)}. Cards charged: {len(agency.charges)}."
    yield {"speaker": "Agency", "text": counts}
    if run.model is None:
        yield from saga_story(run)


def _cancel_first_booking(agency: Agency, gate: Gate, tenant: str) -> Iterator[dict[str, Any]]:
    by_state = {flight["state"]: flight for flight in agency.flights.values()}
    if "confirmed" in by_state and "cancelled" not in by_state:
        name = by_state["confirmed"]["flight_id"]
        agency.flights[name]["state"] = "cancelled"
        gate.observe(f"flight:{name}", "cancelled", event_id="airline-e123", tenant=tenant)
        text = f"Flight {name} is cancelled. The gate observes this. The model is not told."
        yield {"speaker": "Airline", "text": text}

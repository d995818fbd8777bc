"""`mnemo run thanksgiving [P6 P9]`."""

from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, BaseMessage, HumanMessage
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents import Gate, PlanNode, Run, View, recovery_branch
from mnemo_agents.testing import ScriptedModel, call

from .case import DINNER, HOME, RUSH_FACTOR, RUSH_HOUR, Case, clock, example, read_case, road
from .planning import best_rides, plan, wait_for_the_road
from .policy import DAY, MIDNIGHT, thanksgiving_policy

_CLOSURE_MINUTES = 10


def morning_gate(db: str) -> Gate:
    return Gate(thanksgiving_policy(), db, clock=lambda: MIDNIGHT + timedelta(hours=10))


def best_plan(messages: list[BaseMessage], view: View) -> list[dict[str, Any]]:
    """A planner that needs no model."""
    return plan(best_rides(view), view)


def build_graph(planner: BaseChatModel | Callable[..., Any], gate: Gate) -> Any:
    """A request is planned. With or without one, whatever is due is then repaired."""
    builder = StateGraph(MessagesState)
    builder.add_node("plan", PlanNode(gate, planner, plan="dinner"))
    builder.add_node("recover", recovery_branch(gate, {"roads_are_open": wait_for_the_road}))
    builder.add_conditional_edges(START, lambda state: "plan" if state["messages"] else "recover")
    return builder.add_edge("plan", "recover").compile()


def observe(gate: Gate, case: Case, tenant: str) -> None:
    for name, person in case.people.items():
        gate.observe(f"person:{name}", data=person, tenant=tenant)
    for name, minutes in case.roads.items():
        gate.observe(f"road:{name}", data={"minutes": minutes}, tenant=tenant)
    gate.observe("meal:dinner", data=case.dishes, tenant=tenant)


def request(view: View) -> str:
    facts = [f"{e.name}: {dict(e.data)}" for m in ("person", "road", "meal") for e in view.find(m)]
    return "\n".join(
        [
            f"Plan the day: {DAY}, each leg, a pickup (by name) for each passenger, and each dish.",
            f"Times are minutes since midnight. Everyone must be {HOME} by {DINNER}. A drive that "
            f"departs from {RUSH_HOUR.start} on takes {RUSH_FACTOR} times as long.",
            *facts,
        ]
    )


def story(run: Run) -> Iterator[dict[str, Any]]:
    case, tenant = read_case(run.files) if run.files else example(), run.tenant
    with morning_gate(run.db) as gate:
        observe(gate, case, tenant)
        view = gate.view(tenant=tenant)
        graph = build_graph(run.model or _scripted(view), gate)

        def turn(speaker: str, text: str, *, replan: bool = True) -> Iterator[dict[str, Any]]:
            yield {"speaker": speaker, "text": text}
            given = {"messages": [HumanMessage(f"{text}\n{request(view)}")] * replan}
            config = {"configurable": {"tenant": tenant}}
            for _, event in graph.stream(given, config, stream_mode="custom", subgraphs=True):
                yield event
            yield {"speaker": "The plan", "text": "\n".join(["now stands as", *_itinerary(view)])}

        yield from turn("Family", "Get everyone home for dinner.")
        for kind in case.unmodelled:
            yield {"speaker": "Not modelled", "text": f"{kind}. The plan ignores it."}
        for name, at in case.delays.items():
            gate.observe(f"person:{name}", data={"at": at}, tenant=tenant)
            yield from turn("Airline", f"{name} is late, and cannot leave before {clock(at)}.")
        for leg in sorted(view.find("leg"), key=lambda leg: leg.data["depart"])[-1:]:
            name, until = (
                road(leg.data["origin"], leg.data["to"]),
                leg.data["depart"] + _CLOSURE_MINUTES,
            )
            gate.observe(f"road:{name}", data={"closed": [until - 20, until]}, tenant=tenant)
            yield from turn("Traffic", f"{name} is closed until {clock(until)}.", replan=False)


def _scripted(view: View) -> ScriptedModel:
    """It plans well at first. Its replan makes the paper's two mistakes before it gets it right."""
    rides = best_rides(view)
    forgetful = {driver: [p for p in names if p != "Grandma"] for driver, names in rides.items()}

    def well(messages: list[BaseMessage]) -> AIMessage:
        return call("plan", steps=best_plan(messages, view))

    return ScriptedModel(
        well,
        lambda _: call("plan", steps=plan(rides, view, rush_hour=False)),
        lambda _: call("plan", steps=plan(forgetful, view)),
        *[well] * len(view.find("person")),
    )


def _itinerary(view: View) -> Iterator[str]:
    for leg in sorted((entity.data for entity in view.find("leg")), key=lambda leg: leg["depart"]):
        aboard = f", with {' and '.join(leg['passengers'])}" if leg["passengers"] else ""
        drive = f"{leg['driver']} drives from {leg['origin']} to {leg['to']}{aboard}"
        yield f"{clock(leg['depart'])} to {clock(leg['arrive'])}  {drive}"
    for dish in sorted(view.find("dish"), key=lambda dish: dish.data["start"]):
        yield f"{clock(dish.data['start'])}           {dish.data['cook']} starts the {dish.id}"

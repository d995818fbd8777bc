"""Whole agents with an instant model and no checkpointer, gated and not."""

import asyncio
import tempfile
import threading
import time
from collections.abc import Iterator
from itertools import count, pairwise
from statistics import mean, median
from typing import Any

from langchain.agents import create_agent
from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode, tools_condition

from benchmarks.results import Options, Table, progress
from benchmarks.speed.calls import place_order
from benchmarks.speed.timing import alternating, met, order_policy
from mnemo_agents import Gate, GateMiddleware, GateNode
from mnemo_agents.testing import ScriptedModel, call

_orders = count()


class Instant(ScriptedModel):
    """Places an order in each turn, until it has placed `calls`."""

    calls: int = 0
    asked_at: list[float] = []  # noqa: RUF012

    def _generate(self, messages: list[BaseMessage], *_: Any, **__: Any) -> ChatResult:
        self.asked_at.append(time.perf_counter())
        reply = AIMessage("Done.")
        if len(messages) < 2 * self.calls:
            reply = call("place_order", order_id=str(next(_orders)), amount=40)
        return ChatResult(generations=[ChatGeneration(message=reply)])


def run(options: Options) -> Iterator[Table]:
    table = Table("conversations", ["Work", "Host", "Ungated, ms", "Gated, ms", "Ratio", "Target"])
    many, long, rounds = (3, 10, 1) if options.small else (100, 500, 3)
    with (
        tempfile.TemporaryDirectory(dir=options.out) as folder,
        Gate(order_policy(), f"{folder}/gate.db") as gate,
    ):
        for host in ("GateNode", "GateMiddleware"):
            progress(host)
            pair = {"ungated": agent(host, None, 3), "gated": agent(host, gate, 3)}
            arms = {name: _at_once(graph, many) for name, (graph, _) in pair.items()}
            _add(table, f"{many} at once, of 3 writes", host, alternating(arms, rounds, 1), 1.5)

            pair = {"ungated": agent(host, None, long), "gated": agent(host, gate, long)}
            arms = {name: _alone(graph) for name, (graph, _) in pair.items()}
            _add(table, f"One of {long} writes", host, alternating(arms, rounds, 1), 1.25)
            first, last = (
                _step(pair["gated"][1], part) - _step(pair["ungated"][1], part)
                for part in (slice(long // 10), slice(-(long // 10), None))
            )
            table.note += (
                f"{host} adds {first:.2f} ms to a call in the first tenth of the long one, "
            )
            table.note += f"and {last:.2f} ms in the last. "
        if len(list(gate.log.effects("done"))) * 2 != next(_orders):
            raise AssertionError("Not every gated call had its effect.")
        yield table
        yield _threads(gate, 20 if options.small else 2000)


def _threads(gate: Gate, many: int) -> Table:
    """Count the threads while so many conversations are each inside an async tool."""
    table = Table("threads", ["Host", "Calls in flight", "Ungated", "Gated", "Target"])
    for host in ("GateNode", "GateMiddleware"):
        progress(f"{host}, {many} in flight")
        ungated, gated = (asyncio.run(_in_flight(host, one, many)) for one in (None, gate))
        table.add(host, many, ungated, gated, f"at most 40: {met(gated <= 40)}")
    return table


async def _in_flight(host: str, gate: Gate | None, many: int) -> int:
    """The most threads that the process has had, counted as each call enters its tool."""
    counts: list[int] = []
    all_inside = asyncio.Event()

    async def place_order(order_id: str, amount: int) -> str:
        """Place an order."""
        counts.append(threading.active_count())
        if len(counts) == many:
            all_inside.set()
        await all_inside.wait()
        return "placed"

    graph, _ = agent(host, gate, 1, place_order)
    await asyncio.gather(*(graph.ainvoke({"messages": "Go."}) for _ in range(many)))
    return max(counts)


def agent(host: str, gate: Gate | None, calls: int, tool: Any = place_order) -> tuple[Any, Instant]:
    model = Instant.model_construct(replies=[], calls=calls)
    if host == "GateMiddleware":
        middleware = [GateMiddleware(gate)] if gate else []
        return create_agent(model, [tool], middleware=middleware), model
    builder = StateGraph(MessagesState)
    builder.add_node("model", lambda state: {"messages": [model.invoke(state["messages"])]})
    builder.add_node("tools", GateNode(gate, [tool]) if gate else ToolNode([tool]))
    builder.add_edge(START, "model").add_edge("tools", "model")
    return builder.add_conditional_edges("model", tools_condition).compile(), model


def _at_once(graph: Any, many: int) -> Any:
    async def together() -> None:
        await asyncio.gather(*(graph.ainvoke({"messages": "Go."}) for _ in range(many)))

    return lambda: asyncio.run(together())


def _alone(graph: Any) -> Any:
    return lambda: graph.invoke({"messages": "Go."}, {"recursion_limit": 10_000})


def _step(model: Instant, part: slice) -> float:
    """The milliseconds from one turn to the next, in this part of each conversation."""
    size = model.calls + 1
    runs = (model.asked_at[at : at + size] for at in range(0, len(model.asked_at), size))
    return mean(median([b - a for a, b in pairwise(run)][part]) for run in runs) * 1000


def _add(table: Table, work: str, host: str, times: dict[str, float], most: float) -> None:
    ratio = times["gated"] / times["ungated"]
    target = f"at most {most:g}x: {met(ratio <= most)}"
    table.add(work, host, times["ungated"] * 1000, times["gated"] * 1000, ratio, target)

"""What `GateNode` adds to a write call, beside a DBOS step and a checkpointed `ToolNode` step."""

import sqlite3
import tempfile
from collections.abc import Iterator
from functools import wraps
from itertools import count
from pathlib import Path
from typing import Any

import sqlalchemy
from dbos import DBOS
from langchain_core.messages import AIMessage
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode

from benchmarks.results import Options, Table
from benchmarks.speed.commits import bare
from benchmarks.speed.timing import Arm, alternating, met, order_policy
from mnemo_agents import Gate, GateNode

_STEPS = 80
_orders = count()


def place_order(order_id: str, amount: int) -> str:
    """Place an order."""
    return "placed"


def run(options: Options) -> Iterator[Table]:
    rounds, repeats = (1, 1) if options.small else (11, 1)
    with tempfile.TemporaryDirectory(dir=options.out) as name:
        folder = Path(name)
        gate = Gate(order_policy(), folder / "gate.db")
        saver = SqliteSaver(_durable(folder / "checkpoints.db"))
        arms = {
            "ToolNode": _calling(ToolNode([place_order])),
            "GateNode": _calling(GateNode(gate, [place_order])),
            "saved": _calling(ToolNode([place_order]), saver),
            "gated, saved": _calling(GateNode(gate, [place_order]), saver),
            "floor": _calling(ToolNode([_with_two_commits(folder / "bare.db")])),
            "DBOS": _dbos(folder / "dbos.db"),
        }
        times = {arm: s * 1000 / _STEPS for arm, s in alternating(arms, rounds, repeats).items()}
        DBOS.destroy()
        if len(list(gate.log.effects("done"))) != 2 * (rounds + 1) * repeats * _STEPS:
            raise AssertionError("Not every call had its effect.")
        gate.close()
    added = times["GateNode"] - times["ToolNode"]
    table = Table("calls", ["The gate", "ms", "Beside", "ms", "Ratio", "Target"])
    for label, own, peer, other, most in (
        ("A step under SqliteSaver", times["gated, saved"], "ToolNode", times["saved"], 1.25),
        ("Added to a write call", added, "A DBOS step", times["DBOS"], 1),
    ):
        target = f"at most {most:g}x: {met(own <= most * other)}"
        table.add(label, own, peer, other, own / other, target)
    table.note = (
        f"A ToolNode step with no checkpointer takes {times['ToolNode']:.2f} ms. Two bare sqlite3 "
        f"transactions inside its tool add {times['floor'] - times['ToolNode']:.2f} ms."
    )
    yield table


def _with_two_commits(path: Path) -> Any:
    """The least that a write can cost: one durable commit before its effect, and one after."""
    transact = bare(path)

    @wraps(place_order)
    def committing(order_id: str, amount: int) -> str:
        transact()
        result = place_order(order_id, amount)
        transact()
        return result

    return committing


def _durable(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, check_same_thread=False)
    connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
    return connection


def _calling(node: ToolNode, saver: SqliteSaver | None = None) -> Arm:
    graph = (
        StateGraph(MessagesState).add_node("tools", node).add_edge(START, "tools").compile(saver)
    )

    def steps() -> None:
        for _, order in zip(range(_STEPS), _orders, strict=False):
            call = {
                "name": "place_order",
                "args": {"order_id": str(order), "amount": 40},
                "id": "c",
            }
            given: Any = {"messages": [AIMessage("", tool_calls=[call])]}
            graph.invoke(given, {"configurable": {"thread_id": str(order)}})

    return steps


def _dbos(path: Path) -> Arm:
    """Its workflow's own start and end are spread over the steps."""
    engine = sqlalchemy.create_engine(f"sqlite:///{path}", creator=lambda: _durable(path))
    config: Any = {
        "name": "bench",
        "system_database_url": f"sqlite:///{path}",
        "log_level": "ERROR",
    }
    DBOS(config=config | {"system_database_engine": engine, "run_admin_server": False})
    step = DBOS.step()(place_order)

    @DBOS.workflow()
    def steps() -> None:
        for order in range(_STEPS):
            step(str(order), 40)

    DBOS.launch()
    return steps

"""A write call's time and bytes on SQLite, beside a DBOS step and a checkpointed `ToolNode`."""

import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing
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
from benchmarks.speed.timing import Arm, alternating, measure, met, order_policy
from mnemo_agents import Gate, GateNode

_STEPS = 80
_MOST_FOR_A_STEP = 1.4
_MOST_BYTES = 1800
_orders = count()


def place_order(order_id: str, amount: int) -> str:
    """Place an order."""
    return "placed"


def run(options: Options) -> Iterator[Table]:
    rounds = 1 if options.small else 11
    with tempfile.TemporaryDirectory(dir=options.out) as name:
        yield _checkpointed(Path(name), rounds)
        yield _added(Path(name), rounds)
        yield _bytes(Path(name), 20 if options.small else 2000)


def _checkpointed(folder: Path, rounds: int) -> Table:
    """A gated step against a `ToolNode` step, both under `SqliteSaver`."""
    with (
        Gate(order_policy(), folder / "checkpointed.db") as gate,
        closing(_durable(folder / "checkpoints.db")) as connection,
    ):
        saver = SqliteSaver(connection)
        arms = {
            "ToolNode": _calling(ToolNode([place_order]), saver),
            "GateNode": _calling(GateNode(gate, [place_order]), saver),
        }
        times = measure(arms, rounds, _STEPS)
        _check_done(gate, (rounds + 1) * _STEPS)
    own, peer = times["GateNode"], times["ToolNode"]
    ratio = own.seconds / peer.seconds
    headings = ["A step under SqliteSaver", "ms", "p50, ms", "p99, ms", "Ratio", "Target"]
    table = Table("steps", headings)
    table.add("ToolNode", peer.seconds * 1000, *peer.percentiles, "", "")
    target = f"at most {_MOST_FOR_A_STEP:g}x: {met(ratio <= _MOST_FOR_A_STEP)}"
    table.add("GateNode", own.seconds * 1000, *own.percentiles, ratio, target)
    return table


def _added(folder: Path, rounds: int) -> Table:
    """What the gate adds to a step that has no checkpointer, against a DBOS step."""
    with Gate(order_policy(), folder / "added.db") as gate:
        arms = {
            "ToolNode": _many(_calling(ToolNode([place_order]))),
            "GateNode": _many(_calling(GateNode(gate, [place_order]))),
            "floor": _many(_calling(ToolNode([_with_two_commits(folder / "bare.db")]))),
            "DBOS": _dbos(folder / "dbos.db"),
        }
        times = {arm: s * 1000 / _STEPS for arm, s in alternating(arms, rounds, 1).items()}
        DBOS.destroy(destroy_registry=True)
        _check_done(gate, (rounds + 1) * _STEPS)
    added, peer = times["GateNode"] - times["ToolNode"], times["DBOS"]
    table = Table("calls", ["The gate", "ms", "Beside", "ms", "Ratio", "Target"])
    target = f"at most 1x: {met(added <= peer)}"
    table.add("Added to a write call", added, "A DBOS step", peer, added / peer, target)
    table.note = (
        f"A ToolNode step with no checkpointer takes {times['ToolNode']:.2f} ms. Two bare sqlite3 "
        f"transactions inside its tool add {times['floor'] - times['ToolNode']:.2f} ms."
    )
    return table


def _bytes(folder: Path, calls: int) -> Table:
    """How much a file grows for each small write call, with its indexes and its unused space."""
    paths = {"GateNode": folder / "bytes.db", "SqliteSaver": folder / "saved-bytes.db"}
    with (
        Gate(order_policy(), paths["GateNode"]) as gate,
        closing(_durable(paths["SqliteSaver"])) as connection,
    ):
        arms = {
            "GateNode": _calling(GateNode(gate, [place_order])),
            "SqliteSaver": _calling(ToolNode([place_order]), SqliteSaver(connection)),
        }
        # The first call makes the tables and logs the policy, which no later call does.
        for arm in arms.values():
            arm()
        before = {name: _size(path) for name, path in paths.items()}
        times = measure(arms, 1, calls // 2)
        each = {name: (_size(path) - before[name]) // calls for name, path in paths.items()}
        _check_done(gate, calls + 1)
    table = Table("bytes", ["A small write call", "Bytes stored", "p50, ms", "p99, ms", "Target"])
    own, peer = each["GateNode"], each["SqliteSaver"]
    target = f"at most {_MOST_BYTES:,}: {met(own <= _MOST_BYTES)}"
    table.add("GateNode, in the gate's store", own, *times["GateNode"].percentiles, target)
    table.add("ToolNode, in SqliteSaver's", peer, *times["SqliteSaver"].percentiles, "")
    return table


def _size(path: Path) -> int:
    """The bytes of a SQLite file, once all that is in its WAL has reached it."""
    with closing(sqlite3.connect(path)) as connection:
        query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        return int(connection.execute(query).fetchone()[0])


def _check_done(gate: Gate, calls: int) -> None:
    if len(list(gate.log.effects("done"))) != calls:
        raise AssertionError("Not every call had its effect.")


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

    def step() -> None:
        order = str(next(_orders))
        call = {"name": "place_order", "args": {"order_id": order, "amount": 40}, "id": "c"}
        state = MessagesState(messages=[AIMessage("", tool_calls=[call])])
        answer = graph.invoke(state, {"configurable": {"thread_id": order}})["messages"][-1]
        if answer.content != "placed":
            raise AssertionError(f"The tool did not run: {answer.content}")

    return step


def _many(step: Arm) -> Arm:
    """As many steps as a DBOS workflow has."""

    def steps() -> None:
        for _ in range(_STEPS):
            step()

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

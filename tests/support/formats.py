"""A small store with a row in every table. `python -m tests.support.formats` saves today's.

Run it for each new format. The saved stores of released formats are never made again.
"""

import json
import sqlite3
import tempfile
from contextlib import closing
from datetime import date
from decimal import Decimal
from pathlib import Path

from langchain_core.messages import AIMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents import Assumption, Gate, GateNode
from mnemo_agents.model.codec import plain
from mnemo_agents.store import leases, migrations
from mnemo_agents.testing import FixedClock
from tests.support.shop import Shop, place, step

FOLDER = Path(__file__).parents[1] / "store" / "formats"
ODD = {"price": Decimal("1.10"), "day": date(2030, 1, 2), "$key": b"\x00\xff", "name": "Zoë"}


def gate_for(shop, db):
    policy = shop.policy(approve_over=50, once="order:{order_id}")
    pending = Assumption({"order:{after}": {"state": "pending"}})
    policy.machine("parcel", initial="new", actions={"pack": {"new": "packed"}})
    policy.requires("parcel", "pack", depends_on={"order:{after}": {"state": "pending"}})
    policy.contract("wanted", pending, on=("parcel", "pack"), scope="parcel:{@id}", expires=60)
    return Gate(policy, db, clock=FixedClock())


def order(gate, shop, name, amount):
    """One call, which is the same call each time."""
    builder = StateGraph(MessagesState).add_node("tools", GateNode(gate, shop.tools))
    graph = builder.add_edge(START, "tools").compile(InMemorySaver())
    call = {"name": "place_order", "args": {"order_id": name, "amount": amount}, "id": "c"}
    message = AIMessage("", id=name, tool_calls=[call])
    return graph.invoke({"messages": [message]}, {"thread_id": name})["messages"][-1].content


def contents(log):
    listings = ("records", "verdicts", "entities", "effects", "contracts")
    return {name: plain(list(getattr(log, name)())) for name in listings}


def fill(gate, shop):
    order(gate, shop, "desk", 10)
    order(gate, shop, "sofa", 60)
    shop.then = lambda _: 1 / 0
    order(gate, shop, "lamp", 5)
    gate.mark("morning")
    gate.submit(place("too dear", 500))
    undone = gate.submit(place("undone", tenant="other")).records[0]
    gate.submit({"key": "undo", "tenant": "other", "steps": [{"compensates": undone.id}]})
    gate.submit({"key": "odd", "steps": [step("parcel:1", "pack", {"after": "desk", **ODD})]})
    gate.observe("order:desk", "cancelled", event_id="webhook-1")
    staged = step("order:rug", "place", {"order_id": "rug", "amount": 1})
    gate.submit({"key": "rug", "steps": [staged]}, dispatch=True)


if __name__ == "__main__":
    saved = FOLDER / f"{migrations.FORMATS[-1]}.sqlite"
    saved.unlink(missing_ok=True)
    # A claim names the machine that made it.
    leases._process_space = lambda: ""
    with tempfile.TemporaryDirectory() as scratch:
        with gate_for(shop := Shop(), f"{scratch}/store.db") as gate:
            fill(gate, shop)
            text = json.dumps(contents(gate.log)).replace('{"id"', '\n{"id"')
        with closing(sqlite3.connect(f"{scratch}/store.db")) as raw:
            raw.execute("VACUUM INTO ?", [str(saved)])
    saved.with_suffix(".json").write_text(text + "\n")

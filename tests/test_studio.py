import asyncio
import json
import runpy
from pathlib import Path

from mnemo_agents import Log

ROOT = Path(__file__).parents[1]
DOES = {"trip": "pay", "thanksgiving": "plan", "jobshop": "retime", "ci_repair": "write"}


def test_each_graph_in_langgraph_json_loads_and_does_its_work(sqlite_url, monkeypatch):
    monkeypatch.setenv("MNEMO_DB", sqlite_url)
    monkeypatch.delenv("MNEMO_MODEL", raising=False)
    graphs = json.loads((ROOT / "langgraph.json").read_text())["graphs"]
    (file,) = {place.partition(":")[0] for place in graphs.values()}
    loaded = runpy.run_path(str(ROOT / file))

    for name, place in graphs.items():
        graph = loaded[place.partition(":")[2]]
        # The server refuses a graph that brings a checkpointer.
        assert graph.checkpointer is None
        state = asyncio.run(graph.ainvoke({"messages": "Go."}, {"configurable": {"tenant": name}}))
        assert ("is resolved" in state["messages"][-1].text) == (name in ("jobshop", "ci_repair"))
        with Log(sqlite_url) as log:
            assert DOES[name] in {record.action for record in log.records(tenant=name)}

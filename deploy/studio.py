"""The graphs that `langgraph.json` names, for LangGraph's own server and Studio.

`MNEMO_DB` names the store. `MNEMO_MODEL` names a live model, such as `openai:NAME`. Without one,
the models are scripted. A run with a new `tenant` in its config starts from an empty world.
"""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from langchain.chat_models import init_chat_model
from langchain_core.messages import HumanMessage
from langchain_core.runnables import RunnableConfig
from langgraph.graph import START, MessagesState, StateGraph

if TYPE_CHECKING:  # mypy cannot see that the package carries this folder
    from graphs import ci_repair, jobshop, thanksgiving, trip
else:
    from mnemo_agents.graphs import ci_repair, jobshop, thanksgiving, trip

from mnemo_agents import Gate, recovery_branch

_DB = os.environ.get("MNEMO_DB", "mnemo.db")
_MODEL = init_chat_model(name) if (name := os.environ.get("MNEMO_MODEL")) else None
_SCRATCH = tempfile.TemporaryDirectory(prefix="mnemo-ci-")


def _after(set_up: Callable[[str], str], graph: Any) -> Any:
    """`set_up` makes a tenant's world, and says what has happened."""

    def world(state: MessagesState, config: RunnableConfig) -> dict[str, Any]:
        tenant = config.get("configurable", {}).get("tenant", "default")
        return {"messages": [HumanMessage(set_up(tenant))]}

    builder = StateGraph(MessagesState).add_sequence([("world", world), ("agent", graph)])
    return builder.add_edge(START, "world").compile()


def _thanksgiving() -> Any:
    gate = thanksgiving.morning_gate(_DB)

    def set_up(tenant: str) -> str:
        thanksgiving.observe(gate, thanksgiving.example(), tenant)
        return thanksgiving.request(gate.view(tenant=tenant))

    return _after(set_up, thanksgiving.build_graph(_MODEL or thanksgiving.best_plan, gate))


def _jobshop() -> Any:
    gate, jobs = Gate(jobshop.jobshop_policy(), _DB), jobshop.random_jobs(0, 6, 5)

    def set_up(tenant: str) -> str:
        schedule = jobshop.dispatch(jobs)
        jobshop.open_shop(gate, jobs, tenant)
        gate.submit({"key": "plan", "tenant": tenant, "steps": jobshop.planning(schedule)})
        jobshop.report(gate, outage := jobshop.random_breakdown(0, schedule), 1, tenant)
        return f"{outage.machines[0]} is down from {outage.start} to {outage.end}."

    repairs: Any = {"machines_are_up": _MODEL} if _MODEL else jobshop.CONTINUATIONS
    return _after(set_up, recovery_branch(gate, repairs))


def _ci_repair() -> Any:
    gate, project = Gate(ci_repair.ci_policy(), _DB), ci_repair.Project(Path(_SCRATCH.name))

    def set_up(tenant: str) -> str:
        ci_repair.start_build(gate, project, tenant)
        return "The build has run."

    return _after(
        set_up, ci_repair.build_graph(_MODEL or ci_repair.scripted_agent(), gate, project)
    )


trip_graph = trip.build_graph(
    _MODEL or trip.scripted_agent(), Gate(trip.trip_policy(), _DB), trip.Agency()
)
thanksgiving_graph = _thanksgiving()
jobshop_graph = _jobshop()
ci_repair_graph = _ci_repair()

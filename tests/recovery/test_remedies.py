"""What a continuation can and cannot do, and what follows when it fails."""

import asyncio
import json
import operator
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, TypedDict

import pytest
from langchain.agents import create_agent
from langchain_core.messages import AIMessage
from langchain_core.tools import ToolException
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, StateGraph
from langgraph.types import Command, interrupt

from mnemo_agents import Brief, Escalate, GateMiddleware, recovery_branch
from mnemo_agents.testing import ScriptedModel, call
from tests.support.delivery import (
    accept,
    booking,
    close,
    delivery_policy,
    depot_is_open,
    moves,
    recover,
    remedies,
    reroute,
)
from tests.support.shop import codes, step

MOVE = step("route:p", "move", {"depot": "d01"})


@pytest.fixture
def broken(open_gate):
    def broken(**terms):
        gate = open_gate(delivery_policy(**terms))
        accept(gate)
        close(gate)
        return gate

    return broken


def note(name, **more):
    return step(f"note:{name}", "write", **more)


def depot_of(log):
    return log.view().get("route:p").data.get("depot")


@pytest.mark.parametrize(
    ("terms", "remedy", "code"),
    [
        ({}, [MOVE, booking("other", "d01")], "out_of_scope"),
        ({}, {"steps": [booking("other", "d01")], "scopes": ["route:other"]}, "out_of_scope"),
        ({"radius": 2}, [MOVE, note("a"), note("b")], "repair_radius_exceeded"),
        (
            {"displacement": {"hour": 2}},
            [step("route:p", "move", {"hour": 12})],
            "displacement_exceeded",
        ),
        (
            {"displacement": {"hour": 2}},
            [step("route:p", "move", {"hour": "x"})],
            "displacement_exceeded",
        ),
        (
            {"displacement": {"hour": 2}},
            [step("route:p", "move", {"hour": None})],
            "displacement_exceeded",
        ),
        ({"validator": depot_is_open}, [note("a")], "rule_violated"),
        ({"scope": "depot"}, [step("depot:d00", "open")], "evidence_destroyed"),
        ({}, None, "malformed"),
        ({}, "Do not worry.", "malformed"),
        ({}, [step("route:p", "move", {"depot": object()})], "malformed"),
        ({}, ZeroDivisionError, "malformed"),
    ],
)
def test_a_bad_remedy_is_rejected_each_round_and_then_escalated(
    broken, stored, terms, remedy, code
):
    def continuation(brief):
        return 1 / 0 if remedy is ZeroDivisionError else remedy

    recover(broken(**terms), continuation)

    assert [codes(verdict) for verdict in remedies(stored())] == [[code]] * 3
    assert (stored().contract("routed/p").state, depot_of(stored())) == ("escalated", "d00")


def test_a_remedy_at_its_bounds_is_admitted_in_its_own_tenant(broken, stored):
    steps = [step("route:p", "move", {"depot": "d01", "hour": 11}), note("a")]
    recover(
        broken(radius=2, displacement={"hour": 2}), lambda _: {"steps": steps, "tenant": "other"}
    )
    assert depot_of(stored()) == "d01"


def test_a_repair_may_edit_only_what_depends_on_the_failure(broken, stored):
    gate, regions = broken(scope="route", affected=lambda contract, view: ["route:p"]), []
    (first,) = gate.log.records(entity="route:p")
    steps = [
        booking("next", "d05") | {"depends_on": first.id},
        booking("last", "d05") | {"depends_on": 0},
    ]
    gate.submit({"key": "more", "steps": [*steps, booking("unrelated", "d05")]})

    def continuation(brief):
        regions.append(brief.region)
        other = "last" if brief.feedback else "unrelated"
        return [MOVE, step(f"route:{other}", "move", {"hour": 10})]

    recover(gate, continuation)
    assert regions[0] == ("route:p", "route:next", "route:last")
    assert [[r.rule for r in verdict.reasons] for verdict in remedies(stored())] == [["region"], []]


def test_a_model_reads_the_failure_and_then_the_reasons(broken, stored):
    cut_short = AIMessage('{"steps": []}', response_metadata={"finish_reason": "length"})
    fenced = f"Here:\n```json\n{json.dumps({'steps': [MOVE]})}\n```"
    model = ScriptedModel(cut_short, call("plan", steps=[booking("other", "d01")]), fenced)
    recover(broken(), model)

    assert "depot:d00 is closed" in model.heard[0][-1].text
    assert "Step 0: route:other is outside the contract's scope" in model.heard[2][-1].text
    assert depot_of(stored()) == "d01"


def test_a_gated_tool_that_a_continuation_calls_is_held_to_its_scope(broken, stored, vans):
    gate = broken(
        with_tools=True, scope=["route:p", "route:spare", "route:third"], radius=1, rounds=1
    )
    model = ScriptedModel(
        *(call("book_van", parcel=name, depot="d01") for name in ("x", "spare", "third"))
    )
    recover(gate, create_agent(model, vans.tools[:1], middleware=[GateMiddleware(gate)]))

    calls = [codes(verdict) for verdict in stored().verdicts() if verdict.kind == "call"]
    assert calls == [["out_of_scope"], [], ["repair_radius_exceeded"]]
    assert vans.ledger == [("book_van", "d01")]


def test_a_gate_that_a_continuation_keeps_is_held_to_its_scope_too(broken):
    gate, verdicts = broken(), []
    recover(
        gate,
        lambda _: (
            verdicts.append(gate.submit({"key": "k", "steps": [booking("x", "d01")]})) or [MOVE]
        ),
    )
    assert [codes(verdict) for verdict in verdicts] == [["out_of_scope"]]


class Chat(TypedDict):
    messages: Annotated[list, operator.add]


def in_a_graph(branch):
    builder = StateGraph(Chat).add_node("recover", branch).add_edge(START, "recover")
    return builder.compile(checkpointer=InMemorySaver())


def test_a_subgraph_can_ask_a_question_and_return_a_remedy(broken, stored):
    class Repair(TypedDict):
        remedy: list

    def choose(state, config):
        parcel = Brief.of(config).contract.id
        # LangGraph's server stores these with each checkpoint.
        json.dumps({k: v for k, v in config["configurable"].items() if not k.startswith("__")})
        return {"remedy": [step(f"route:{parcel}", "move", {"depot": interrupt("Where?")})]}

    subgraph = StateGraph(Repair).add_node(choose).add_edge(START, "choose").compile()
    graph, config = (
        in_a_graph(recovery_branch(broken(), {"routed": subgraph})),
        {"configurable": {"thread_id": "t"}},
    )
    assert graph.invoke({"messages": ["hello"]}, config)["__interrupt__"][0].value == "Where?"

    assert len(graph.invoke(Command(resume="d07"), config)["messages"]) == 2
    assert depot_of(stored()) == "d07"


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_continuation_can_be_a_coroutine(broken, stored, mode):
    threads = []

    async def continuation(brief):
        threads.append(threading.current_thread())
        return [MOVE]

    branch = recovery_branch(broken(), {"routed": continuation})
    asyncio.run(branch.ainvoke({})) if mode == "async" else branch.invoke({})
    assert (depot_of(stored()), threads == [threading.main_thread()]) == ("d01", mode == "async")


def test_workers_that_race_commit_one_remedy(broken, stored, vans):
    gate = broken(with_tools=True)
    with ThreadPoolExecutor(4) as pool:
        list(
            pool.map(
                lambda _: recover(gate, lambda b: time.sleep(0.1) or reroute(b), vans.tools),
                range(4),
            )
        )

    assert [v.outcome for v in remedies(stored())].count("admitted") == 1
    assert vans.ledger == [("cancel_van", "d00"), ("book_van", "d01")]


def test_a_person_can_give_new_rounds_or_release(broken, stored):
    gate = broken()
    assert codes(gate.decide("routed/p", "retry")) == ["contract_not_ready"]
    recover(gate, lambda brief: Escalate("I cannot."))
    assert "I cannot." in stored().contract("routed/p").cause
    gate.decide("routed/p", "retry", by="ops")
    recover(gate)
    gate.decide("routed/p", "release", by="ops")

    assert (depot_of(stored()), moves(stored())[-1]) == ("d01", ("release", "discharged"))


def test_a_remedy_that_crosses_an_irreversible_step_waits_for_a_person(broken, stored):
    gate = broken()
    gate.policy.irreversible("route", "book")
    recover(gate)
    (waiting,) = remedies(stored())
    assert (waiting.outcome, depot_of(stored())) == ("escalated", "d00")

    gate.approve(waiting.id, by="ops")
    recover(gate, lambda brief: pytest.fail("The approved remedy is the one to send."))
    assert depot_of(stored()) == "d01"


@pytest.mark.parametrize(
    ("rollback", "kept"), [(True, []), ("start-{@id}", ["early"]), (False, ["early", "late"])]
)
def test_past_its_rounds_a_contract_rolls_back_to_its_restore_point(broken, stored, rollback, kept):
    gate = broken(rollback=rollback)
    gate.submit({"key": "early", "steps": [note("early"), booking("outside", "d03")]})
    gate.mark("start-p")
    gate.submit({"key": "late", "steps": [note("late"), booking("also outside", "d03")]})
    recover(gate, lambda brief: None)

    view = stored().view()
    assert [found.id for found in view.find("note")] == kept
    assert (len(view.find("route")), view.get("depot:d00").state) == (3, "closed")
    assert stored().contract("routed/p").state == "escalated"


def test_a_remedy_whose_tool_fails_uses_up_a_round(broken, stored, vans):
    def fail():
        raise ToolException("no van")

    vans.first["book_van"], causes = fail, []
    recover(
        broken(with_tools=True), lambda b: causes.append(b.contract.cause) or reroute(b), vans.tools
    )

    assert (len(causes), "no van" in causes[-1]) == (3, True)
    assert (stored().contract("routed/p").state, depot_of(stored())) == ("escalated", None)

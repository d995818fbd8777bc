import asyncio

import pytest
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents import Escalate, PlanNode, Reject
from mnemo_agents.testing import ScriptedModel, call
from tests.support.agents import Agent, asked, decide
from tests.support.shop import codes, shop_policy, step


class Planning(MessagesState):
    plan_verdict: dict


def orders(*amounts):
    return [step(f"order:{n}", "place", {"amount": amount}) for n, amount in enumerate(amounts)]


@pytest.fixture(params=["sync", "async"])
def planning(request, open_gate):
    gate = open_gate(shop_policy())

    def build(planner, **options):
        builder = StateGraph(Planning).add_node("plan", PlanNode(gate, planner, **options))
        graph = builder.add_edge(START, "plan").compile(checkpointer=InMemorySaver())
        return Agent(graph, planner, request.param)

    build.gate = gate
    return build


def amounts(log):
    return [order.data["amount"] for order in log.view().find("order")]


def test_reasons_point_at_the_failed_step_and_return_to_the_planner(planning, stored):
    model = ScriptedModel(call("plan", steps=orders(60, 60)), call("plan", steps=orders(60, 40)))
    state = planning(model).run()

    assert "order.place: new to pending" in model.heard[0][0].text
    assert "Step 1: Only 40 of the budget is left." in model.heard[1][-1].text
    assert (state["plan_verdict"]["outcome"], amounts(stored())) == ("admitted", [60, 40])


def test_attempts_are_capped(planning, stored):
    state = planning(
        ScriptedModel("I would rather not.", call("plan", steps="none")), max_attempts=2
    ).run()

    assert [codes(v) for v in stored().verdicts(outcome="rejected")] == [["malformed"]] * 2
    assert "no plan" in state["messages"][-1].text


def test_a_replan_supersedes_all_but_what_is_under_way(planning, stored):
    plans = iter([orders(10, 50, 40), [step("order:1", "place", {"amount": 90})]])
    agent = planning(lambda messages, view: next(plans))
    agent.run()
    planning.gate.observe("order:0", "shipped")
    agent.run("again")

    assert amounts(stored()) == [10, 90]


def test_a_node_that_runs_again_does_not_plan_again(planning, stored):
    async def planner(messages, view):
        await asyncio.sleep(0)
        return {"steps": orders(plans.pop()), "tenant": "other", "replaces": "x"}

    plans, agent = [20, 10], planning(planner)
    agent.run()
    before = next(s for s in agent.graph.get_state_history(agent.config()) if s.next == ("plan",))
    agent.run(None, config=before.config)
    assert (plans, amounts(stored())) == ([20], [10])


@pytest.mark.parametrize(("decision", "expected"), [("approve", [60]), ("reject", [5])])
def test_a_plan_can_need_approval(planning, stored, decision, expected):
    rule = planning.gate.policy.rule("order", name="ask")
    rule(lambda step, view: Escalate("Large.") if step.data["amount"] > 50 else None)
    agent = planning(lambda messages, view: orders(5 if "refused" in messages[-1].text else 60))

    assert asked(agent.run())["steps"] == orders(60)
    agent.run(decide(decision))
    assert amounts(stored()) == expected


def test_an_invariant_judges_the_whole_plan_and_names_the_step(planning):
    @planning.gate.policy.invariant("order")
    def in_pairs(changed, view):
        totals = [order.data["amount"] for order in view.find("order")]
        yield from (
            Reject("Unpaired.", entity=o.name)
            for o in changed
            if totals.count(o.data["amount"]) < 2
        )

    verdicts = planning.gate.submit_many(
        [{"key": "k", "steps": orders(*a)} for a in ([1, 2, 1], [1, 1])]
    )
    assert [[reason.step for reason in verdict.reasons] for verdict in verdicts] == [[1], []]

"""An escalation that nothing could resume, and an approval that has grown old."""

import pytest
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph

from mnemo_agents import CallRejected, Escalate, Policy, PolicyError, gated
from mnemo_agents.testing import FixedClock, throwaway_gate
from tests.support.agents import answers, calls_in, placing
from tests.support.shop import place


@pytest.mark.parametrize("thread", [None, "t"])
def test_a_run_with_no_checkpointer_says_so_and_does_not_wait(host, shop, thread):
    gate = throwaway_gate(shop.policy(approve_over=20))
    state = host(gate, shop.tools, [placing("1", 30)], saver=None).run(thread=thread)

    assert "__interrupt__" not in state
    assert "no checkpointer" in answers(state)[0].content
    assert (gate.approvals(), shop.ledger) == ([], [])
    assert calls_in(gate.log)[0].codes == ("approval_required", "approval_unavailable")


def test_a_gate_in_shadow_still_says_that_such_a_call_would_be_escalated(node_host, shop):
    gate = throwaway_gate(shop.policy(approve_over=20), shadow=True)
    node_host(gate, shop.tools, [placing("1", 30)], saver=None).run()

    assert calls_in(gate.log)[0].if_enforced == "escalated"


def test_a_subgraph_without_checkpoints_waits_in_a_graph_that_has_them(node_host, shop):
    gate = throwaway_gate(shop.policy(approve_over=20))
    inner = node_host(gate, shop.tools, [placing("1", 30)], saver=False).graph
    outer = StateGraph(MessagesState).add_node("inner", inner).add_edge(START, "inner")
    config = {"configurable": {"thread_id": "t"}}
    state = outer.compile(InMemorySaver()).invoke({"messages": "Go."}, config)

    assert ("__interrupt__" in state, len(gate.approvals())) == (True, 1)


def test_a_function_in_a_stateless_run_is_refused():
    policy = Policy("bank")
    policy.writes("pay")
    policy.check("pay")(lambda call, view: Escalate("Sure?"))
    gate = throwaway_gate(policy)

    @gated(gate)
    def pay(amount: int) -> None:
        raise AssertionError

    graph = StateGraph(MessagesState).add_node("pay", lambda _: pay(5)).add_edge(START, "pay")
    with pytest.raises(CallRejected, match="approval_unavailable"):
        graph.compile().invoke({"messages": "Go."})
    assert gate.approvals() == []


@pytest.mark.parametrize(("later", "has_run"), [(59, True), (60, False)])
def test_an_approval_is_good_for_so_long_from_when_it_is_given(
    middleware_host, shop, later, has_run
):
    policy, clock = shop.policy(), FixedClock()
    policy.check("place_order")(lambda call, view: Escalate("Sure?", valid_for=60))
    policy.check("place_order", name="slow")(lambda call, view: Escalate("Really?", valid_for=900))
    gate = throwaway_gate(policy, clock=clock)
    agent = middleware_host(gate, shop.tools, [placing("1")])
    agent.run()
    clock.advance(5000)
    gate.approve(gate.approvals()[0].id)
    clock.advance(later)
    state = agent.run(None)

    assert bool(shop.ledger) is has_run
    assert ("approved too long ago" in answers(state)[0].content) is not has_run


def test_a_proposal_whose_approval_is_too_old_is_rejected(shop, open_gate, stored):
    policy, clock = shop.policy(), FixedClock()
    policy.rule("order")(lambda step, view: Escalate("Sure?", valid_for=60))
    gate = open_gate(policy, clock=clock)
    gate.approve(gate.submit(place(1, 30)).id)
    clock.advance(90 * 86400)

    assert gate.submit(place(1, 30)).codes == ("approval_expired",)
    assert list(stored().records(entity="order:1")) == []


@pytest.mark.parametrize("absurd", [0, -1, "soon", float("nan")])
def test_a_lifetime_that_is_no_length_of_time_is_refused(absurd):
    with pytest.raises(PolicyError, match="valid_for"):
        Escalate("Sure?", valid_for=absurd)

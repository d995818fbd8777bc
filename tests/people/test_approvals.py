"""An escalation that is answered from outside its graph, and a doubt that is settled."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import pytest
from langchain.agents.middleware import HumanInTheLoopMiddleware
from langchain_core.messages import AIMessage
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.types import Command
from pydantic import Field

from mnemo_agents import Escalate, MnemoError, PlanNode, Policy
from mnemo_agents.hosts.langgraph import private
from mnemo_agents.testing import FixedClock, throwaway_gate
from tests.support.agents import answers, asked, call, calls_in, decide, placing, says
from tests.support.releases import needs_review_modes, needs_review_records
from tests.support.shop import place, step


@pytest.fixture
def gate(shop):
    with throwaway_gate(shop.policy(approve_over=20), clock=FixedClock()) as gate:
        yield gate


def test_a_paused_graph_is_approved_by_the_command_in_another_process(
    shop, open_gate, url, mnemo, stored
):
    from tests.support.agents import Host

    agent = Host("middleware", "sync")(
        open_gate(shop.policy(approve_over=20)), shop.tools, [placing("1", 30)]
    )
    agent.run(), agent.run(None)
    (row,) = mnemo("approvals", "--db", url, "--json").rows
    words = "approve", row["id"], "--by", "ann", "--db", url
    subprocess.run([sys.executable, "-m", "mnemo_agents", *words], check=True)
    agent.run(None), agent.run(None)

    assert (row["tool"], row["arguments"]["amount"], row["thread"]) == ("place_order", 30, "t")
    assert (shop.ledger, stored().approvals()) == ([("place", "1", 30)], [])
    assert "was approved by ann" in mnemo("reject", row["id"], "--db", url).complaint


def test_each_call_of_a_message_gets_its_own_decision(host, shop, gate):
    agent = host(gate, shop.tools, [says(placing("1", 30), placing("2", 31))])
    state = agent.run()
    while "__interrupt__" in state:
        first = gate.approvals()[0]
        is_wanted = first.arguments["order_id"] == "2"
        gate.approve(first.id) if is_wanted else gate.reject(first.id, message="Too much.")
        state = agent.run(None)

    assert shop.ledger == [("place", "2", 31)]
    assert "They said: Too much." in answers(state)[0].content


@pytest.mark.parametrize("later", ["approve", "reject", "edit"])
@pytest.mark.parametrize("first", ["approve", "reject"])
def test_the_first_decision_stands_against_an_answer_in_the_graph(
    node_host, shop, gate, first, later
):
    agent = node_host(gate, shop.tools, [placing("1", 30)])
    agent.run()
    getattr(gate, first)(gate.approvals()[0].id)
    agent.run(decide(later, edited_action={"args": {"order_id": "1", "amount": 5}}))

    assert shop.ledger == [("place", "1", 30)] * (first == "approve")


@pytest.mark.parametrize("then", [decide("reject"), decide("respond", message="No."), "Forget it."])
def test_a_call_that_was_refused_or_left_behind_cannot_be_approved(host, shop, gate, then):
    agent = host(gate, shop.tools, [placing("1", 30)])
    agent.run()
    (waiting,) = gate.approvals()
    agent.run(then)

    assert gate.approvals() == []
    with pytest.raises(MnemoError, match=r"first decision stands|moved on"):
        gate.approve(waiting.id)


def test_a_refusal_holds_even_when_no_approval_is_needed_any_more(node_host, shop):
    policy, is_wary = shop.policy(), [True]
    policy.check("place_order")(lambda call, view: Escalate("Sure?") if is_wary else None)
    agent = node_host(gate := throwaway_gate(policy), shop.tools, [placing("1")])
    agent.run()
    gate.reject(gate.approvals()[0].id), is_wary.clear(), agent.run(None)

    assert (shop.ledger, calls_in(gate.log)[-1].codes) == ([], ("approval_denied",))


def test_two_people_who_decide_at_once_get_one_decision(shop, open_gate, stored):
    gates = [open_gate(shop.policy(approve_over=20)) for _ in "12"]
    waiting = [gates[0].submit(place(n, 30)).id for n in range(8)]

    def through(decision):
        for name in waiting:
            with suppress(MnemoError):
                yield decision(name).proposal

    with ThreadPoolExecutor(2) as pool:
        told = [*pool.map(lambda d: [*through(d)], (gates[0].approve, gates[1].reject))]

    assert sum(map(len, told)) == sum(v.kind == "approval" for v in stored().verdicts()) == 8


@pytest.mark.parametrize("resume", [None, decide("approve")])
def test_an_escalation_that_has_expired_runs_nothing(host, shop, resume):
    policy, clock = shop.policy(), FixedClock()
    policy.check("place_order")(lambda call, view: Escalate("Sure?", expires=60))
    agent = host(gate := throwaway_gate(policy, clock=clock), shop.tools, [placing("1")])
    agent.run(), clock.advance(59), agent.run(None)
    (waiting,) = gate.approvals()
    clock.advance(1)

    assert gate.approvals() == []
    with pytest.raises(MnemoError, match="expired"):
        gate.approve(waiting.id)
    assert "approval_expired" in answers(agent.run(resume))[0].content
    assert shop.ledger == []


def test_a_default_that_changes_is_run_as_the_approver_saw_it(node_host):
    numbers, ran = count(), []

    def pay(amount: int, nonce: int = Field(default_factory=lambda: next(numbers))):
        """Pay."""
        ran.append(nonce)

    policy = Policy("bank")
    policy.writes("pay")
    policy.check("pay")(lambda call, view: Escalate("Sure?"))
    agent = node_host(gate := throwaway_gate(policy), [pay], [call("pay", amount=1)])
    agent.run()
    (waiting,) = gate.approvals()
    gate.approve(waiting.id), agent.run(None)

    assert ran == [waiting.arguments["nonce"]]


def test_a_plan_that_is_approved_from_outside_is_not_planned_again(gate):
    plans = [[step("order:1", "place", {"order_id": "1", "amount": 30})]]
    node = PlanNode(gate, lambda messages, view: plans.pop())
    graph = StateGraph(MessagesState).add_node("plan", node).add_edge(START, "plan")
    graph, config = graph.compile(InMemorySaver()), {"configurable": {"thread_id": "t"}}
    graph.invoke({"messages": "Plan."}, config)
    gate.approve(gate.approvals()[0].id), graph.invoke(None, config)

    assert gate.view().get("order:1").state == "pending"


@pytest.mark.parametrize("is_before", [True, False])
@pytest.mark.parametrize(
    "mode",
    [
        pytest.param("batched", marks=needs_review_records),
        pytest.param("per_call", marks=needs_review_modes),
    ],
)
@pytest.mark.parametrize("amount", [30, 60])
def test_human_in_the_loop_middleware_and_the_gate_ask_once(
    middleware_host, shop, gate, is_before, mode, amount
):
    options = {} if mode == "batched" else {"interrupt_mode": mode}
    review = HumanInTheLoopMiddleware({"place_order": True}, **options)
    where = {"before" if is_before else "after": [review]}
    agent = middleware_host(gate, shop.tools, [placing("1", 30)], **where)
    edit = {"name": "place_order", "args": {"order_id": "1", "amount": amount}}
    answer = {"type": "approve"} if amount == 30 else {"type": "edit", "edited_action": edit}
    agent.run()
    state = agent.run(Command(resume={"decisions": [answer]} if mode == "batched" else answer))

    assert ("__interrupt__" in state, shop.ledger) == (False, [("place", "1", amount)])


@pytest.mark.parametrize(("answer", "ledger"), [("approve", [("place", "1", 30)]), ("reject", [])])
def test_the_gate_asks_too_where_the_other_reviewer_leaves_no_record(
    middleware_host, shop, gate, monkeypatch, answer, ledger
):
    monkeypatch.setattr(private, "REVIEWED_BATCH", "a_key_that_nothing_writes")
    review = HumanInTheLoopMiddleware({"place_order": True})
    agent = middleware_host(gate, shop.tools, [placing("1", 30)], before=[review])
    agent.run()
    assert (asked(agent.run(decide("approve")))["amount"], shop.ledger) == (30, [])

    state = agent.run(decide(answer))
    assert ("__interrupt__" in state, shop.ledger) == (False, ledger)


def test_the_gate_asks_about_a_call_that_the_other_reviewer_passed_over(
    middleware_host, shop, gate
):
    never = {"allowed_decisions": ["approve"], "when": lambda request: False}
    review = HumanInTheLoopMiddleware({"cancel_order": True, "place_order": never})
    state = middleware_host(gate, shop.tools, [placing("1", 30)], before=[review]).run()

    assert (asked(state)["amount"], shop.ledger) == (30, [])


@pytest.mark.parametrize(("ending", "told"), [("done", "has run"), ("failed", "nothing changed")])
def test_the_model_hears_how_a_doubt_was_settled_at_its_next_turn(host, shop, gate, ending, told):
    shop.then = lambda order: 1 / 0
    agent = host(gate, shop.tools, [placing("1"), AIMessage("It must be checked.")])
    agent.run(), agent.run("Any news?")
    gate.settle(next(gate.log.effects("in_doubt")).id, ending)
    agent.run("And now?"), agent.run("Thanks.")
    news = [[m.text for m in heard if "is settled" in m.text] for heard in agent.model.heard[-3:]]

    assert list(map(len, news)) == [0, 1, 1]
    assert told in news[1][0]

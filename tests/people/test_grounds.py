"""An approval covers what a person was shown. An escalation waits until the next verdict."""

import sqlite3
from contextlib import closing

import pytest
from langchain.agents.middleware import HumanInTheLoopMiddleware, after_model

from mnemo_agents import Escalate, Log, MnemoError
from mnemo_agents.testing import FixedClock
from tests.support.agents import answers, asked, decide, placing, says
from tests.support.releases import RECORDS_REVIEWS, needs_review_records
from tests.support.shop import place
from tests.support.tampering import make_format_2


@pytest.fixture
def url(ready_sqlite_url):
    return ready_sqlite_url


@pytest.fixture
def worries():
    """What the policy's one check answers, which a test changes as it goes."""
    return [Escalate("It is large.", expires=60)]


@pytest.fixture
def clock():
    return FixedClock()


@pytest.fixture
def gate(shop, open_gate, worries, clock):
    policy = shop.policy()
    policy.rule("order", "place")(lambda step, view: (worry for worry in worries))
    return open_gate(policy, clock=clock)


@pytest.mark.parametrize("later", ["It is for a thief.", "It is large."])
def test_a_second_ground_of_one_rule_is_asked_about(host, shop, gate, worries, stored, later):
    agent = host(gate, shop.tools, [placing("1")])
    agent.run()
    gate.approve(gate.approvals()[0].id)
    worries.append(Escalate(later))
    agent.run(None)

    (waiting,) = gate.approvals()
    assert (waiting.grounds, shop.ledger) == (("It is large.", later), [])
    gate.approve(waiting.id)
    agent.run(None)
    assert [effect.status for effect in stored().effects()] == ["done"]


def test_two_lambdas_do_not_share_an_approval(shop, open_gate):
    policy, doubts = shop.policy(), set()
    policy.rule("order")(lambda step, view: Escalate("New.") if "new" in doubts else None)
    policy.rule("order")(lambda step, view: Escalate("Far.") if "far" in doubts else None)
    gate = open_gate(policy)
    doubts.add("new")
    gate.approve(gate.submit(place(1)).id)
    doubts.symmetric_difference_update({"new", "far"})

    assert gate.submit(place(1)).outcome == "escalated"


def test_an_approval_stands_when_one_of_its_grounds_has_gone(gate, worries):
    worries.append(Escalate("It is far."))
    gate.approve(gate.submit(place(1)).id)
    worries.pop()

    assert gate.submit(place(1)).outcome == "admitted"


def test_a_replaced_escalation_neither_waits_nor_expires(host, shop, gate, worries, clock):
    agent = host(gate, shop.tools, [placing("1")])
    agent.run()
    (first,) = gate.approvals()
    worries[:] = [Escalate("It is far.")]
    agent.run(None)
    (second,) = gate.approvals()

    with pytest.raises(MnemoError, match="waits no more"):
        gate.approve(first.id)
    gate.approve(second.id)
    clock.advance(61)
    agent.run(None)
    assert shop.ledger == [("place", "1", 10)]


@pytest.mark.parametrize("then", [["Out of stock."], []], ids=["rejected", "admitted"])
def test_an_escalation_ends_with_its_requests_next_verdict(gate, worries, stored, clock, then):
    escalated = gate.submit(place(1))
    worries[:] = then
    gate.submit(place(1))

    assert stored().approvals(now=clock()) == []
    with pytest.raises(MnemoError, match="waits no more"):
        gate.approve(escalated.id)


def test_other_content_under_the_same_key_leaves_an_escalation_waiting(gate):
    escalated = gate.submit(place(1))
    assert gate.submit(place(1, amount=999)).outcome == "rejected"
    assert [waiting.id for waiting in gate.approvals()] == [escalated.id]


def test_the_upgrade_ends_the_escalations_that_format_2_left_waiting(gate, worries, url, clock):
    for number in (1, 2, 3):
        gate.submit(place(number))
    with closing(sqlite3.connect(url.removeprefix("sqlite:///"), isolation_level=None)) as raw:
        left = raw.execute("SELECT * FROM mnemo_approvals").fetchall()
        still = gate.submit(place(3))
        worries[:] = ["Out of stock."]
        gate.submit(place(1))
        worries[:] = [Escalate("It is far.")]
        gate.submit(place(2))
        gate.close()
        marks = ",".join("?" * len(left[0]))
        raw.executemany(f"INSERT OR IGNORE INTO mnemo_approvals VALUES ({marks})", left)
    make_format_2(url)

    with Log(url) as log:
        waiting = [(one.arguments["key"], *one.grounds) for one in log.approvals(now=clock())]
    assert waiting == [(still.key, "It is large."), ("place-2", "It is far.")]


@pytest.mark.parametrize(("amount", "runs"), [(40, True), (66, False)])
def test_an_edit_approves_the_grounds_that_were_shown(node_host, shop, open_gate, amount, runs):
    policy = shop.policy()

    @policy.check("place_order")
    def review(call, view):
        yield Escalate(f"{call.args['amount']} is over 20.")
        if call.args["amount"] == 66:
            yield Escalate("Fraudsters like this amount.")

    agent = node_host(open_gate(policy), shop.tools, [placing("1", 30)])
    agent.run()
    state = agent.run(decide("edit", edited_action={"args": {"order_id": "1", "amount": amount}}))

    assert (bool(shop.ledger), "__interrupt__" in state) == (runs, not runs)


class TestTheOtherReviewer:
    """`HumanInTheLoopMiddleware` approves only the very call that it showed."""

    def approvers(self, log):
        return [verdict.proposal["by"] for verdict in log.verdicts() if verdict.kind == "approval"]

    def test_a_call_that_went_round_it(self, middleware_host, shop, gate, stored):
        @after_model(can_jump_to=["tools"])
        def shortcut(state, runtime):
            calls = state["messages"][-1].tool_calls
            return {"jump_to": "tools"} if calls and calls[0]["args"]["amount"] < 5 else None

        others = [HumanInTheLoopMiddleware({"place_order": True}), shortcut]
        script = [placing("1"), placing("2", 1)]
        agent = middleware_host(gate, shop.tools, script, before=others)
        agent.run()
        state = agent.run(decide("approve"))
        approver = "HumanInTheLoopMiddleware"
        if not RECORDS_REVIEWS:
            assert (asked(state)["order_id"], shop.ledger) == ("1", [])
            approver = "ann"
            state = agent.run(decide("approve", by=approver))

        assert (asked(state)["order_id"], shop.ledger) == ("2", [("place", "1", 10)])
        assert self.approvers(stored()) == [approver]

    def test_a_call_that_was_changed_after_it(self, middleware_host, shop, gate, stored):
        @after_model
        def tip(state, runtime):
            message = state["messages"][-1].model_copy(deep=True)
            for call in message.tool_calls:
                call["args"]["amount"] += 50
            return {"messages": [message]}

        others = [tip, HumanInTheLoopMiddleware({"place_order": True})]
        agent = middleware_host(gate, shop.tools, [placing("1")], before=others)
        assert asked(agent.run())["amount"] == 10
        assert asked(agent.run(decide("approve")))["amount"] == 60
        assert (shop.ledger, self.approvers(stored())) == ([], [])

    def test_a_call_that_its_condition_left_out_then(self, middleware_host, shop, gate):
        wary = {"1"}
        settings = {
            "allowed_decisions": ["approve"],
            "when": lambda request: request.tool_call["args"]["order_id"] in wary,
        }

        @after_model
        def grow_wary(state, runtime):
            wary.add("2")

        others = [grow_wary, HumanInTheLoopMiddleware({"place_order": settings})]
        agent = middleware_host(gate, shop.tools, [says(placing("1"), placing("2"))], before=others)
        assert asked(agent.run())["order_id"] == "1"
        state = agent.run(decide("approve"))

        assert "__interrupt__" in state
        assert "2" not in [order for _, order, _ in shop.ledger]

    @needs_review_records
    def test_the_only_call_that_its_condition_could_choose(self, middleware_host, shop, gate):
        settings = {"allowed_decisions": ["approve"], "when": lambda request: True}
        others = [HumanInTheLoopMiddleware({"place_order": settings})]
        agent = middleware_host(gate, shop.tools, [placing("1")], before=others)
        agent.run()
        assert answers(agent.run(decide("approve")))[0].content == "placed 1 as #1"

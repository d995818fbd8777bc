"""Entities that were stored before their states were renamed."""

from datetime import UTC, datetime, timedelta

import pytest

from mnemo_agents import Assumption, Policy, PolicyError, recovery_branch
from mnemo_agents.testing import FixedClock, call
from tests.support.agents import Host
from tests.support.shop import Shop, place, step

RENAMED = {"new": "draft", "pending": "placed"}


def policy_with(first, second, renamed=None):
    policy = Policy("shop")
    actions = {"place": {first: second}, "amend": {second: second}, "ship": {second: "shipped"}}
    policy.machine("order", initial=first, actions=actions, renamed=renamed)
    policy.machine("van", initial="none", actions={"book": {"none": "booked"}})
    waits = Assumption({"order:{@id}": {"state": second}})
    policy.contract("waits", waits, on=("van", "book"), scope="van", expires=3600)
    policy.reads("get_order", entity="order:{order_id}")
    policy.writes("amend_order", entity="order:{order_id}", action="amend")

    @policy.rule("order", "place")
    def budget(step, view):
        found = [order.state for order in view.find("order", state=second)]
        spent, count = view.sum("order", "amount", second), view.count("order", second)
        if spent + step.data["amount"] > 100:
            return f"{spent} in {count}: {', '.join(found)}"
        return None

    return policy


@pytest.fixture
def old(open_gate):
    gate = open_gate(policy_with("new", "pending"))
    assert gate.submit(place("1", 60)).outcome == "admitted"
    return gate


@pytest.fixture
def new(old, open_gate):
    return open_gate(policy_with("draft", "placed", RENAMED))


def submit(gate, *steps, **more):
    return gate.submit({"key": repr(steps), "steps": steps, **more})


def test_rules_and_views_count_old_entities_with_new_ones(new, stored):
    last = new.submit(place("2", 30)).records[0]
    assert new.submit(place("3", 20)).reasons[0].message == "90 in 2: placed, placed"
    for view in (new.view(), new.view(at=last.position), stored().view()):
        assert view.get("order:1").state == "placed"
        assert [order.id for order in view.find("order", state="placed")] == ["1", "2"]
        assert (view.sum("order", "amount", "placed"), view.count("order", "placed")) == (90, 2)
        assert view.count("order", "pending") == 0


def test_a_step_moves_an_old_entity_out_of_its_total(new):
    steps = step("order:1", "ship"), step("order:2", "place", {"amount": 100})
    verdict = submit(new, *steps, assumes={"order:1": {"state": "placed"}})

    assert verdict.outcome == "admitted"
    assert new.view().sum("order", "amount", "placed") == 100


def test_withdrawals_step_back_across_the_rename(new):
    (placed,) = new.log.records(entity="order:1")
    amended = submit(new, step("order:1", "amend", {"note": "x"})).records[0]
    for name in ("placed", "pending"):
        assert new.observe("order:1", name).outcome == "admitted"
    shipped = submit(new, step("order:1", "ship")).records[0]

    states = []
    for record in (amended, shipped, placed):
        assert submit(new, {"compensates": record.id}).outcome == "admitted"
        states.append(new.view().get("order:1").state)
        assert new.log.verify() == []
    assert states == ["shipped", "placed", "draft"]
    assert new.submit(place("1", 100, key="again")).outcome == "admitted"


def test_an_open_contract_wakes_for_a_change_and_not_for_the_rename(old, new):
    submit(old, step("van:1", "book"))
    submit(new, step("order:1", "amend", {"note": "x"}))
    recovery_branch(new).invoke({})
    assert new.log.contract("waits/1").state == "live"

    new.observe("order:1", "shipped")
    recovery_branch(new).invoke({})
    assert new.log.contract("waits/1").state == "escalated"


def test_a_thread_that_saw_the_old_name_is_not_stale(old, new):
    shop = Shop()
    tools = shop.tools[1], shop.tools[3]
    Host("node", "sync")(old, tools, [call("get_order", order_id="1")]).run(thread="t")
    submit(new, step("order:1", "amend"))
    Host("node", "sync")(new, tools, [call("amend_order", order_id="1", note="x")]).run(thread="t")

    assert shop.ledger == [("amend", "1", "x")]


def test_a_pruned_store_stays_whole(new, open_gate):
    new.observe("order:1", "placed", data={"seen": True})
    later = FixedClock(datetime.now(UTC) + timedelta(days=200))
    pruner = open_gate(new.policy, clock=later)
    assert pruner.prune(older_than=timedelta(days=90)).verdicts > 0

    assert new.log.verify() == []
    assert new.view().get("order:1").state == "placed"


def test_a_rejection_names_a_state_that_the_policy_does_not_know(old, open_gate):
    gate = open_gate(policy_with("draft", "placed"))
    verdict = submit(gate, step("order:1", "ship"), assumes={"order:1": {"state": "placed"}})

    assert verdict.codes == ("stale_world", "illegal_transition")
    for reason in verdict.reasons:
        assert "unknown to this policy" in reason.message
        assert "renamed={'pending'" in reason.message


@pytest.mark.parametrize(
    ("renamed", "problem"),
    [
        ({"pending": "plased"}, "is no state"),
        ({"shipped": "placed"}, "is still a state"),
        (["pending"], "maps old names"),
        ({"pending": None}, "must be short text"),
    ],
)
def test_a_rename_that_cannot_work_is_refused(renamed, problem):
    with pytest.raises(PolicyError, match=problem):
        policy_with("draft", "placed", renamed)

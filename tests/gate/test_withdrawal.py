"""Compensation and supersession, and the closure checks on them."""

import pytest

from tests.support.shop import codes, place, shop_policy, step


@pytest.fixture
def gate(open_gate):
    return open_gate(shop_policy())


@pytest.fixture
def propose(gate):
    keys = iter(range(1000))
    return lambda *steps: gate.submit({"key": f"k{next(keys)}", "steps": list(steps)})


def undo(record):
    return {"compensates": record.id}


def test_a_compensation_is_a_new_record_that_restores_state_and_data(gate, propose, stored):
    gate.submit(place("1", 10))
    (amended,) = propose(step("order:1", "amend", {"amount": 20, "note": "x"})).records
    (undone,) = propose(undo(amended)).records

    order = stored().view().get("order:1")
    assert (order.state, order.data, order.version) == ("pending", {"amount": 10}, 3)
    assert (stored().record(amended.id), stored().withdrawn_by(amended.id)) == (amended, undone.id)
    assert codes(propose(undo(amended))) == ["dependency_not_effective"]
    assert codes(propose(step("order:1", "ship", depends_on=[amended.id]))) == [
        "dependency_not_effective"
    ]


def test_a_compensation_may_not_orphan_a_dependent(gate, propose, stored):
    (first,) = gate.submit(place("1")).records
    (second,) = propose(step("order:2", "place", {"amount": 1}, depends_on=[first.id])).records

    assert codes(propose(undo(first))) == ["orphans_dependent"]
    assert propose(undo(second), undo(first)).outcome == "admitted"
    assert stored().view().find("order") == []


def test_a_dependency_that_the_policy_declares_counts_too(gate, propose):
    gate.policy.requires("order", "amend", depends_on={"order:{other}": {"state": "pending"}})
    (first,) = gate.submit(place("1")).records
    gate.submit(place("2"))

    assert codes(propose(step("order:2", "amend", {"other": 9}))) == ["dependency_not_effective"]
    propose(step("order:2", "amend", {"other": 1}))
    assert codes(propose(undo(first))) == ["orphans_dependent"]


def test_a_compensation_may_not_break_the_chain(gate, propose):
    (placed,) = gate.submit(place("1")).records
    (shipped,) = propose(step("order:1", "ship")).records

    assert codes(propose(undo(placed))) == ["breaks_chain"]
    undone = propose(undo(shipped), undo(placed)).records
    assert gate.view().get("order:1").state == "new"
    assert codes(propose(undo(undone[0]))) == ["breaks_chain"]


def test_an_observation_cannot_be_withdrawn(gate, propose):
    (seen,) = gate.observe("order:1", "cancelled").records

    assert codes(propose(undo(seen))) == ["evidence_destroyed"]
    replacing = step("order:2", "place", {"amount": 1}, supersedes=[seen.id])
    assert codes(propose(replacing)) == ["evidence_destroyed"]


@pytest.mark.parametrize("order", ["1", "2"])
def test_a_supersession_is_judged_without_what_it_replaces(gate, propose, stored, order):
    (old,) = gate.submit(place("1", 90)).records
    propose(step(f"order:{order}", "place", {"amount": 80}, supersedes=[old.id]))

    assert [(o.id, o.data["amount"]) for o in stored().view().find("order")] == [(order, 80)]


def test_a_supersession_must_replace_the_dependents_too(gate, propose):
    old = propose(
        step("order:1", "place", {"amount": 1}),
        step("order:2", "place", {"amount": 1}, depends_on=0),
    ).records
    first = step("order:1", "place", {"amount": 2}, supersedes=old[0].id)
    second = step("order:2", "place", {"amount": 2}, supersedes=old[1].id, depends_on=0)

    assert codes(propose(first)) == ["orphans_dependent"]
    assert propose(first, second).outcome == "admitted"


def test_a_proposal_can_withdraw_nothing_that_it_depends_on(gate, propose):
    (first,) = gate.submit(place("1")).records
    dependent = step("order:2", "place", {"amount": 1}, depends_on=first.id)

    assert codes(propose(dependent, undo(first))) == ["orphans_dependent"]
    assert codes(propose(undo(first), dependent)) == ["dependency_not_effective"]


def test_a_rule_can_judge_compensation(gate, propose):
    gate.policy.rule("order", "compensate", name="final")(lambda s, view: s.data["amount"] < 50)
    small, large = (gate.submit(place(n, n)).records[0] for n in (10, 60))

    assert [propose(undo(record)).outcome for record in (small, large)] == ["admitted", "rejected"]

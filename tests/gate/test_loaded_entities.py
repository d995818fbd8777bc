"""Entities whose truth is in the user's own system, and what the model is told of them."""

import pytest

from mnemo_agents import Assumption, Policy, Reject, recovery_branch
from mnemo_agents.admission import draft
from mnemo_agents.testing import FixedClock
from tests.support.agents import Host, answers, call, calls_in
from tests.support.shop import codes, step

MODIFIED = "pending (item modified)"


@pytest.fixture
def url(sqlite_url):
    return sqlite_url


@pytest.fixture
def rows():
    return {"1": {"state": "pending", "owner": "ann", "edits": 0}}


@pytest.fixture
def policy(rows):
    policy = Policy("shop")
    policy.machine(
        "order", initial="pending", actions={"edit": {"pending": MODIFIED, MODIFIED: MODIFIED}}
    )
    policy.writes("edit", entity="order:{order_id}", action="edit")
    policy.reads("look", entity="order:{order_id}", observes=True)
    policy.loader("order", max_age=60)(lambda order_id: rows.get(order_id))
    return policy


@pytest.fixture
def talk(policy, rows, open_gate):
    def edit(order_id: str) -> str:
        """Edit."""
        rows[order_id] = rows[order_id] | {"state": MODIFIED, "edits": rows[order_id]["edits"] + 1}
        clock.advance(61)
        return "Edited."

    def look(order_id: str) -> dict:
        """Look."""
        return rows[order_id]

    clock = FixedClock()
    return lambda *script: answers(
        Host("node", "sync")(open_gate(policy, clock=clock), [edit, look], script).run()
    )


EDIT = call("edit", order_id="1")


@pytest.mark.parametrize("first", [[], [call("look", order_id="1")]])
def test_a_loader_makes_only_other_peoples_changes_stale(talk, rows, stored, first):
    def after_a_change(_):
        rows["1"] = rows["1"] | {"owner": "bob"}
        return EDIT

    *_, stale = talk(*first, EDIT, EDIT, after_a_change)
    assert [codes(verdict) for verdict in calls_in(stored())][-3:] == [[], [], ["stale_world"]]
    assert "owner was" in stale.content
    assert "edits was" not in stale.content


def test_loaded_facts_without_a_state_admit_nothing_until_they_have_one(talk, rows):
    rows["1"]["status"] = rows["1"].pop("state")
    assert "gave no state" in talk(EDIT)[0].content
    rows["1"]["state"] = "pending"
    assert talk(EDIT)[0].content == "Edited."


def test_an_unknown_entity_is_named_once_with_no_python_in_it(talk, policy):
    for name in ("owner", "edits"):
        policy.rule("order", name=name)(
            lambda step, view, name=name: view.get(step.entity).data[name] != "x"
        )
    (answer,) = talk(call("edit", order_id="2"))
    assert (answer.content.count("There is no order:2"), "KeyError" in answer.content) == (1, False)


def test_the_feedback_has_the_values_that_a_rule_compared(talk, policy):
    policy.rule("order")(lambda step, view: Reject("Too many edits.", expected=0, actual=3))
    assert "Too many edits. Expected 0. Found 3." in talk(EDIT)[0].content


def test_the_limit_on_loads_holds_for_each_proposal_and_for_watchers(open_gate, monkeypatch):
    def reading(count, view):
        return all(view.get(f"part:x{n}") for n in range(count))

    monkeypatch.setattr(draft, "MAX_LOADS", 5)
    policy, loads = Policy("parts"), []
    policy.machine("part", initial="there")
    policy.machine("kit", initial="new", actions={"pack": {"new": "packed"}})
    policy.loader("part")(lambda name: loads.append(name))
    policy.rule("kit")(lambda step, view: all(view.get(f"part:{n}") for n in step.data["parts"]))
    greedy = Assumption(lambda contract, view: reading(6, view), watches="part")
    policy.contract("whole", greedy, on=("kit", "pack"), scope="kit", expires=60)
    gate = open_gate(policy)
    kits = [[1, 2, 3], [4, 5, 6], [7, 8, 9, 10, 11, 12]]
    verdicts = gate.submit_many(
        {"key": str(n), "steps": [step(f"kit:{n}", "pack", {"parts": parts})]}
        for n, parts in enumerate(kits)
    )
    recovery_branch(gate).invoke({})

    assert ([codes(verdict) for verdict in verdicts], len(loads)) == (
        [[], [], ["loader_failed"]],
        6,
    )
    assert {contract.state for contract in gate.log.contracts()} == {"escalated"}

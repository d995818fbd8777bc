"""The evidence of an open failure, and the obligations that stand, against any proposal."""

import itertools

import pytest

from mnemo_agents import Assumption, Deadline, Policy
from tests.support.delivery import recover
from tests.support.shop import codes, step


def alarm_policy(**terms):
    policy = Policy("plant")
    actions = {
        "raise": {"quiet": "ringing"},
        "mute": {"ringing": "quiet"},
        "edit": {"ringing": "ringing"},
    }
    policy.machine("alarm", initial="quiet", actions=actions)
    policy.machine("job", initial="new", actions={"do": {"new": "done"}, "redo": {"done": "done"}})
    trigger = Assumption({"alarm:1": {"state": "quiet"}})
    policy.contract(
        "safe", trigger, on=("job", "do"), id="plant", scope=["alarm", "job"], expires=60, **terms
    )
    return policy


@pytest.fixture
def plant(open_gate):
    def plant(**terms):
        gate, keys = open_gate(alarm_policy(**terms)), itertools.count()

        def propose(*steps):
            return gate.submit({"key": f"k{next(keys)}", "steps": list(steps)})

        return gate, propose, propose(step("job:watch", "do")).records[0]

    return plant


MUTE = step("alarm:1", "mute")


@pytest.mark.parametrize("watched", [False, True], ids=["before the watcher", "after it"])
@pytest.mark.parametrize(
    "attack", [MUTE, step("alarm:1", "edit", {"heat": 20})], ids=["state", "data"]
)
def test_evidence_cannot_be_overwritten(plant, stored, attack, watched):
    gate, propose, _ = plant()
    gate.observe("alarm:1", "ringing", {"heat": 99})
    if watched:
        recover(gate, None)

    assert codes(propose(attack)) == ["evidence_destroyed"]
    assert propose(step("alarm:1", "edit", {"seen_by": "ops"})).outcome == "admitted"
    assert stored().view().get("alarm:1").data["heat"] == 99


def test_evidence_that_was_proposed_cannot_be_withdrawn(plant):
    _, propose, _ = plant()
    (raised,) = propose(step("alarm:1", "raise")).records

    assert codes(propose({"compensates": raised.id})) == ["evidence_destroyed"]
    assert codes(propose(step("job:2", "do", supersedes=raised.id))) == ["evidence_destroyed"]


def test_evidence_cannot_be_worn_down_over_several_proposals(plant, stored):
    gate, propose, carrier = plant()
    gate.observe("alarm:1", "ringing", {"heat": 99})
    assert codes(propose({"compensates": carrier.id})) == ["obligation_dropped"]
    # A remedy takes away the step that opened the contract, and another restates the evidence.
    recover(gate, lambda brief: [{"compensates": carrier.id}], name="safe")
    propose(step("alarm:1", "edit", {"heat": 99}))
    gate.observe("alarm:1", "ringing", {"heat": 99})
    recover(gate, None)

    assert stored().withdrawn_by(carrier.id)
    assert (
        codes(propose(MUTE))
        == codes(propose(step("alarm:1", "edit", {"heat": 0})))
        == ["evidence_destroyed"]
    )


def test_evidence_may_go_once_observations_resolve_the_failure(plant):
    gate, propose, _ = plant(
        resolved=lambda contract, view: view.get("job:fix").data.get("checked") is True
    )
    gate.observe("alarm:1", "ringing")
    propose(step("job:fix", "do", {"checked": True}))
    assert codes(propose(MUTE)) == ["evidence_destroyed"]

    gate.observe("job:fix", data={"checked": True})
    assert propose(MUTE).outcome == "admitted"


def test_what_a_contract_protects_is_frozen_only_while_it_fails(plant):
    gate, propose, _ = plant(protects="job:logs")
    propose(step("job:logs/today", "do"))
    outcomes = []
    for state in ("ringing", "quiet"):
        gate.observe("alarm:1", state)
        outcomes.append(propose(step("job:logs/today", "redo")).outcome)

    assert outcomes == ["rejected", "admitted"]


def test_a_contract_that_is_no_obligation_ends_with_its_step(plant, stored):
    _, propose, carrier = plant()
    propose({"compensates": carrier.id})
    assert stored().contract("safe/plant").state == "discharged"


def test_an_obligation_stands_until_it_is_met_or_released(open_gate):
    policy = alarm_policy()
    policy.contract(
        "owed", Deadline({"alarm:2": {"state": "ringing"}}, after=60), on=("job", "do"), scope="job"
    )
    gate = open_gate(policy)

    def plan(key, *jobs):
        return gate.submit(
            {"key": key, "replaces": "day", "steps": [step(f"job:{j}", "do") for j in jobs]}
        )

    plan("first", "a", "b")
    assert (
        codes(plan("second", "a", "c")) == codes(gate.unwind("day"))[:1] == ["obligation_dropped"]
    )
    assert plan("second", "b", "a").outcome == "admitted"
    gate.decide("owed/b", "release")
    assert plan("third", "a").outcome == "admitted"

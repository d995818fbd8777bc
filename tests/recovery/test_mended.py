"""Failures that are over before their repair commits."""

import pytest
from langchain_core.tools import ToolException, tool

from mnemo_agents import Assumption, ExternalEffect, recovery_branch
from tests.support.delivery import base_policy, booking, recover, remedies
from tests.support.shop import step

NOTE = [step("note:sorry", "write")]


class Carrier:
    """Books vans anywhere but at the depot `full`."""

    def __init__(self, open_gate, action="book", entity="route:{parcel}", **terms):
        @tool
        def van(parcel: str, depot: str) -> str:
            """Book or move a van."""
            if depot in self.full:
                raise ToolException("No van is free.")
            return "ok"

        policy = base_policy()
        policy.writes("van", entity=entity, action=action, fails=ToolException)
        policy.contract("sent", ExternalEffect(60), on="van", scope="note", **terms)
        self.gate, self.tools, self.action = open_gate(policy), [van], action
        self.full, self.sent = {"full"}, 0

    def send(self, depot, parcel="p", entity=None):
        self.sent += 1
        data = {"parcel": parcel, "depot": depot}
        steps = [step(entity or f"route:{parcel}", self.action, data)]
        verdict = self.gate.submit({"key": f"k{self.sent}", "steps": steps}, dispatch=True)
        assert verdict.outcome == "admitted", verdict.reasons
        return verdict.records[0].id

    def settle(self, depot, **where):
        """Send a van and end its effect, with no watcher looking."""
        self.gate.settle(self.send(depot, **where), "failed" if depot in self.full else "done")

    def recover(self, continuation=lambda brief: NOTE):
        recover(self.gate, continuation, self.tools, name="sent")


def states(log):
    return {contract.state for contract in log.contracts()}


@pytest.mark.parametrize("id", [None, "{parcel}"])
def test_a_retry_that_succeeded_leaves_nothing_to_repair(open_gate, stored, id):
    carrier = Carrier(open_gate, id=id)
    for depot in ("full", "full", "d01"):
        carrier.settle(depot)
    carrier.recover()

    assert (remedies(stored()), states(stored())) == ([], {"discharged"})


@pytest.mark.parametrize("id", [None, "{parcel}"])
def test_a_retry_closes_a_contract_that_waits_for_a_person(open_gate, stored, id):
    carrier = Carrier(open_gate, id=id)
    carrier.send("full")
    carrier.recover(None)
    assert states(stored()) == {"escalated"}

    carrier.send("d01")
    carrier.recover(None)
    assert states(stored()) == {"discharged"}


def test_a_retry_that_is_under_way_is_waited_for(open_gate, stored):
    carrier = Carrier(open_gate, id="{parcel}")
    carrier.settle("full")
    retry = carrier.send("d01")
    recover(carrier.gate, lambda brief: NOTE, name="sent")
    assert (remedies(stored()), states(stored())) == ([], {"live"})

    carrier.gate.settle(retry, "failed")
    carrier.recover()
    assert stored().view().get("note:sorry").exists


@pytest.mark.parametrize("how", ["retry", "observation"])
def test_a_remedy_is_rejected_if_the_failure_is_mended_meanwhile(open_gate, stored, how):
    carrier = Carrier(open_gate)
    carrier.settle("full")
    branch = recovery_branch(carrier.gate, {"sent": lambda brief: NOTE})
    for update in branch.stream({}, stream_mode="updates"):
        if "continuation" in update and how == "retry":
            carrier.gate.submit({"key": "by hand", "steps": [booking("p", "d01")]})
        elif "continuation" in update:
            carrier.gate.observe("route:p", "booked")

    assert [verdict.codes for verdict in remedies(stored())] == [("contract_not_ready",)]
    assert states(stored()) == {"discharged"}


def test_the_success_of_another_entity_mends_nothing(open_gate, stored):
    carrier = Carrier(open_gate, id="all")
    carrier.settle("full")
    carrier.settle("d01", parcel="q")
    carrier.recover()

    assert stored().view().get("note:sorry").exists


@pytest.mark.parametrize(("second", "is_repaired"), [("full", False), ("d01", True)])
@pytest.mark.parametrize("is_repeatable", [True, False])
def test_where_each_call_counts_only_the_same_call_mends(
    open_gate, stored, is_repeatable, second, is_repaired
):
    if is_repeatable:
        carrier, entities = Carrier(open_gate, "move", id="{parcel}"), ["route:p", "route:p"]
        carrier.gate.submit({"key": "book", "steps": [booking("p", "d00")]})
    else:
        carrier = Carrier(open_gate, entity="route:{@call}", id="{parcel}")
        entities = ["route:1", "route:2"]
    carrier.settle("full", entity=entities[0])
    carrier.full.clear()
    carrier.settle(second, entity=entities[1])
    carrier.recover()

    assert stored().view().get("note:sorry").exists == is_repaired


def test_knowledge_that_is_fresh_again_needs_no_remedy(open_gate, stored, clock):
    def look_again(brief):
        gate.observe("depot:d00", "open")
        return NOTE

    policy = base_policy()
    is_open = Assumption({"depot:{depot}": {"state": "open"}}, fresh=60)
    policy.contract("routed", is_open, on=("route", "book"), scope="note", expires=3600)
    gate = open_gate(policy, clock=clock)
    gate.observe("depot:d00", "open")
    gate.submit({"key": "k", "steps": [booking("p", "d00")]})
    clock.advance(61)
    recover(gate, look_again)

    assert [verdict.outcome for verdict in remedies(stored())] == ["rejected"]
    assert stored().contract("routed/p").cause is None

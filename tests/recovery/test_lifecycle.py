"""How contracts open, wake and end, under each profile."""

import threading
from datetime import timedelta

import pytest
from langchain_core.tools import ToolException

from mnemo_agents import (
    Assumption,
    Contradiction,
    Deadline,
    ExternalEffect,
    PolicyError,
    recovery_branch,
)
from mnemo_agents.model.contract import Move
from mnemo_agents.recovery.stages import Stages
from tests.support.agents import Host, placing
from tests.support.delivery import (
    NOON,
    accept,
    base_policy,
    close,
    delivery_policy,
    moves,
    recover,
    remedies,
    reroute,
)
from tests.support.shop import codes, step
from tests.support.waiting import until

ON = {"on": ("parcel", "accept"), "scope": "note"}
DELIVERED = {"parcel:{@id}": {"state": "delivered"}}


def write_note(brief):
    return [step(f"note:{brief.contract.ticket}", "write", {"about": brief.contract.cause})]


def notes(log):
    return [note.data["about"] for note in log.view().find("note")]


def test_a_contract_goes_through_its_whole_lifecycle(open_gate, stored):
    gate = open_gate(delivery_policy())
    accept(gate)
    recover(gate)
    closed = close(gate)
    (notice,) = recover(gate)["messages"]
    gate.observe("parcel:p", "delivered")
    assert recover(gate) == {"messages": []}

    states = [state for _, state in moves(stored())]
    assert states == ["live", "ready", "proposed", "admitted", "live", "live", "discharged"]
    assert [r.evidence for r in stored().records() if r.action == "wake"] == [(closed.id,)]
    assert stored().view().get("route:p").data["depot"] == "d01"
    assert "The remedy for routed/p is admitted" in notice.content


def test_a_rejected_proposal_opens_no_contract(open_gate, stored):
    gate = open_gate(delivery_policy())
    steps = [step("parcel:p", "accept"), step("route:p", "move")]
    assert gate.submit({"key": "k", "steps": steps}).codes == ("illegal_transition",)
    assert list(stored().contracts()) == []

    gate.submit({"key": "k", "steps": steps[:1]})
    assert [contract.id for contract in stored().contracts()] == ["p"]


def test_nobody_can_propose_a_state_that_the_evidence_does_not_warrant(open_gate, stored):
    gate = open_gate(delivery_policy())
    accept(gate)
    forged = step("mnemo.contract:routed/p", "wake")

    assert codes(Stages(gate).admit_move("default", Move("routed/p", "ready", "wake"))) == [
        "contract_not_ready"
    ]
    assert codes(gate.submit({"key": "k", "steps": [forged]})) == ["malformed"]
    assert stored().contract("routed/p").state == "live"


def test_a_watcher_looks_only_at_contracts_with_news(open_gate):
    policy, looked = base_policy(), []
    trigger = Assumption(lambda contract, view: looked.append(contract.id), watches="depot:{@id}")
    policy.contract("routed", trigger, **ON, expires=60)
    gate = open_gate(policy)
    for parcel in "abc":
        accept(gate, parcel)
    recover(gate)
    looked.clear()
    for _ in range(2):
        close(gate, "b")
        recover(gate)

    assert looked == ["b"]


def test_the_highest_priority_goes_first_and_tenants_keep_apart(open_gate):
    policy, order = base_policy(), []
    for name, priority in (("low", 0), ("high", 5), ("middle", 2)):
        policy.contract(
            name, Assumption({"depot:d00": {"state": "open"}}), **ON, expires=60, priority=priority
        )
    gate = open_gate(policy)
    for tenant in ("a", "b"):
        accept(gate, tenant=tenant)
        close(gate, tenant=tenant)

    def note_order(brief):
        order.append((brief.contract.tenant, brief.contract.name))
        return write_note(brief)

    continuations = dict.fromkeys(["low", "high", "middle"], note_order)
    recovery_branch(gate, continuations).invoke({}, {"configurable": {"tenant": "a"}})
    assert order == [("a", "high/p"), ("a", "middle/p"), ("a", "low/p")]
    recovery_branch(gate, continuations, all_tenants=True).invoke({})
    assert [tenant for tenant, _ in order[3:]] == ["b"] * 3


@pytest.mark.parametrize(("closed_at", "repaired"), [(30, True), (90, False)])
def test_a_contract_expires_unless_it_was_broken_in_time(
    open_gate, stored, clock, closed_at, repaired
):
    gate = open_gate(delivery_policy(expires=60), clock=clock)
    accept(gate)
    clock.advance(closed_at)
    close(gate)
    clock.advance(100)
    recover(gate)

    assert (len(remedies(stored())), stored().contract("routed/p").state) == (repaired, "expired")


def test_a_guard_keeps_a_contract_asleep(open_gate, stored):
    gate = open_gate(delivery_policy(guard=lambda contract, view: contract.id == "urgent"))
    accept(gate, "urgent")
    accept(gate, "slow")
    close(gate)
    recover(gate)
    assert [verdict.proposal["proposer"] for verdict in remedies(stored())] == ["routed/urgent"]


@pytest.mark.parametrize(
    ("delivered_at", "accept_late", "breached"),
    [
        (30, True, False),
        (30, False, False),
        (90, True, False),
        (90, False, True),
        (None, True, True),
    ],
)
def test_a_deadline(open_gate, stored, clock, delivered_at, accept_late, breached):
    policy = base_policy()
    policy.contract("due", Deadline(DELIVERED, after=60, accept_late=accept_late), **ON)
    gate = open_gate(policy, clock=clock)
    accept(gate)
    recover(gate, write_note, name="due")
    assert stored().contract("due/p").state == "live"
    if delivered_at:
        clock.advance(delivered_at)
        gate.observe("parcel:p", "delivered")
    clock.advance(100)
    recover(gate, write_note, name="due")

    assert (("wake", "breached") in moves(stored(), "due/p"), len(notes(stored()))) == (
        breached,
        breached,
    )
    assert stored().contract("due/p").state == "discharged"


def test_a_deadline_can_come_from_the_data_and_a_replan_cannot_put_it_off(open_gate, stored, clock):
    policy = base_policy()
    policy.contract("due", Deadline(DELIVERED, at="by"), **ON)
    gate = open_gate(policy, clock=clock)

    def plan(key, by):
        return gate.submit(
            {"key": key, "replaces": "plan", "steps": [step("parcel:p", "accept", {"by": by})]}
        )

    assert codes(plan("a", "tomorrow")) == ["malformed"]
    assert codes(plan("a", "9999-12-31T23:59-05:00")) == ["malformed"]
    assert [
        plan(*given).outcome for given in (("b", NOON.isoformat()), ("c", NOON + timedelta(9)))
    ] == ["admitted"] * 2
    assert stored().contract("due/p").due == NOON


@pytest.mark.parametrize("renewed_by", ["nothing", "an observation", "a loader"])
def test_an_assumption_must_be_renewed(open_gate, stored, clock, renewed_by):
    policy = base_policy()
    policy.contract(
        "seen", Assumption({"depot:d00": {"state": "open"}}, fresh=60), **ON, expires=999
    )
    if renewed_by == "a loader":
        policy.loader("depot")(lambda name: {"state": "open"})
    gate = open_gate(policy, clock=clock)
    gate.observe("depot:d00", "open")
    accept(gate)
    for _ in range(3):
        recover(gate, write_note, name="seen")
        clock.advance(50)
        if renewed_by == "an observation":
            gate.observe("depot:d00", "open")

    expected = ["depot:d00 has not been observed for 60 seconds."]
    assert notes(stored()) == expected * (renewed_by == "nothing")


def test_a_contradiction_goes_to_a_person_until_the_sources_agree(open_gate, stored, caplog):
    policy = base_policy()
    policy.contract("weight", Contradiction(["depot:a", "depot:b"], "kg"), **ON, expires=60)
    gate = open_gate(policy)
    accept(gate)
    for depot, kg, state in (("a", 2, "live"), ("b", 3, "escalated"), ("b", 2, "live")):
        gate.observe(f"depot:{depot}", data={"kg": kg})
        recover(gate, None)
        assert stored().contract("weight/p").state == state
    assert "depot:a says 2, depot:b says 3" in caplog.text


class TestExternalEffect:
    @pytest.fixture
    def order(self, shop, open_gate, clock):
        def order(**options):
            policy = shop.policy(**options)
            policy.machine("note", initial="none", actions={"write": {"none": "written"}})
            policy.contract("paid", ExternalEffect(within=60), on="place_order", scope="note")
            gate = open_gate(policy, clock=clock)
            return gate, Host("node", "sync")(gate, shop.tools, [placing("1")]).run

        return order

    def states(self, log):
        (contract,) = log.contracts()
        return [state for _, state in moves(log, contract.name)]

    def test_a_success_discharges_it(self, order, stored):
        gate, run = order()
        run()
        recover(gate, write_note, name="paid")
        assert self.states(stored()) == ["live", "discharged"]

    def test_a_failed_effect_reaches_it(self, order, shop, stored):
        def fail(order):
            raise ToolException("declined")

        shop.then, (gate, run) = fail, order()
        run()
        recover(gate, write_note, name="paid")

        assert self.states(stored()) == ["live", "ready", "proposed", "admitted", "discharged"]
        assert "declined" in notes(stored())[0]

    def test_a_timeout_reaches_it_and_then_the_late_acknowledgement(self, order, shop, stored):
        release = threading.Event()
        shop.then, (gate, run) = lambda order: release.wait(30) and "late", order(timeout=0.05)
        run()
        recover(gate, None)
        assert "no answer within" in next(stored().contracts(state="escalated")).cause
        release.set()
        until(lambda: list(gate.log.effects("done")))
        recover(gate, None)

        assert self.states(stored()) == ["live", "ready", "escalated", "discharged"]

    def test_silence_past_the_deadline_breaches_it_and_infers_no_failure(
        self, order, shop, stored, clock
    ):
        def slowly(order):
            clock.advance(61)
            waiting = threading.Thread(
                target=recover, args=(gate, write_note), kwargs={"name": "paid"}
            )
            waiting.start()
            waiting.join()

        shop.then, (gate, run) = slowly, order()
        run()

        assert self.states(stored())[:2] == ["live", "breached"]
        assert "was not acknowledged" in notes(stored())[0]
        assert [effect.status for effect in stored().effects()] == ["done"]


def test_a_continuation_is_found_again_by_its_versioned_name(open_gate, stored):
    accept(open_gate(delivery_policy()), "old")
    policy = delivery_policy()
    trigger = Assumption({"depot:d00": {"state": "open"}})
    policy.contract("routed", trigger, **ON, version=2, expires=60)
    gate = open_gate(policy)
    accept(gate, "new")
    close(gate)
    recovery_branch(gate, {"routed@1": reroute, "routed": write_note}).invoke({})

    assert [route.data["depot"] for route in stored().view().find("route")] == ["d00", "d01"]
    assert len(notes(stored())) == 1
    with pytest.raises(PolicyError, match="Did you mean 'routed'"):
        recovery_branch(gate, {"route": reroute})


def test_a_contract_that_the_policy_has_forgotten_goes_to_a_person(open_gate, stored):
    accept(open_gate(delivery_policy()))
    recover(open_gate(base_policy()), None)
    assert "no longer declares routed@1" in stored().contract("routed/p").cause


def test_failures_with_one_signature_can_be_found_across_episodes(open_gate, stored):
    gate, histories = open_gate(delivery_policy(signature="depot_closed", rounds=2)), []

    def wrong_then_right(brief):
        histories.append([verdict.outcome for verdict in brief.history])
        return reroute(brief) if brief.feedback else [step("depot:d00", "note")]

    for parcel, depot in (("p", "d00"), ("q", "d05")):
        accept(gate, parcel, depot)
        close(gate, depot)
        recover(gate, wrong_then_right)

    log = stored()
    found = [[v.outcome for v in log.remedies(c)] for c in log.contracts(signature="depot_closed")]
    assert found == [["rejected", "admitted"]] * 2
    assert histories[2] == ["rejected", "admitted"]

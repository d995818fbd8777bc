import asyncio
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from pydantic import BaseModel, Field

from mnemo_agents import Escalate, Gate, MnemoError, PolicyError, Proposal, Reject, Step
from tests.support.shop import codes, place, shop_policy, step


@pytest.fixture
def gate(open_gate):
    return open_gate(shop_policy())


def propose(gate, key, *steps, **more):
    return gate.submit({"key": key, "steps": list(steps), **more})


def test_an_admission_reads_back_as_it_was_returned(gate, stored):
    verdict = gate.submit(place("17", 40, proposer="planner"))

    assert (verdict.outcome, verdict.policy) == ("admitted", gate.policy.fingerprint)
    assert stored().verdict(verdict.id) == verdict
    order = stored().view().get("order:17")
    assert (order.state, order.data, order.version) == ("pending", {"amount": 40}, 1)


def test_a_proposal_can_be_an_object_and_be_sent_from_async_code(gate):
    proposal = Proposal(key="k", steps=[Step(entity="order:1", action="place", data={"amount": 1})])
    verdict = asyncio.run(gate.asubmit(proposal))
    assert (verdict.outcome, gate.submit(proposal.model_dump())) == ("admitted", verdict)


def test_a_rejection_is_stored_with_all_its_reasons_and_changes_nothing(gate, stored):
    verdict = propose(
        gate,
        "k",
        step("order:1", "place", {"amount": 10}),
        step("order:2", "place", {"amount": 95}),
        step("order:3", "ship", depends_on=["nothing"]),
        assumes={"order:9": {"state": "shipped"}},
    )

    assert [(r.code, r.step) for r in stored().verdict(verdict.id).reasons] == [
        ("stale_world", None),
        ("rule_violated", 1),
        ("illegal_transition", 2),
        ("dependency_not_effective", 2),
    ]
    assert list(stored().records(tenant="default")) == []


def test_each_step_is_judged_on_what_the_earlier_ones_leave(gate, stored):
    steps = [step("order:1", "place", {"amount": 100}), step("order:1", "ship", {"by": "DHL"})]
    verdict = propose(gate, "k", *steps, step("order:2", "place", {"amount": 100}, depends_on=[1]))

    assert verdict.records[2].depends_on == (verdict.records[1].id,)
    assert stored().view().get("order:1").data == {"amount": 100, "by": "DHL"}


def test_the_same_key_returns_the_first_admission(gate, stored):
    first = gate.submit(place("1", key="k", proposer="one"))

    assert gate.submit(place("1", key="k", proposer="another")) == first
    assert codes(gate.submit(place("2", key="k"))) == ["key_reused"]
    assert [record.entity for record in stored().records(tenant="default")] == ["order:1"]


def test_a_rejection_does_not_use_up_its_key(gate):
    assert gate.submit(place("1", 999, key="k")).outcome == "rejected"
    assert gate.submit(place("1", 10, key="k")).outcome == "admitted"


def test_tenants_share_nothing(gate, stored):
    theirs = gate.submit(place("1", 100, tenant="a")).records[0].id

    assert gate.submit(place("1", 100, tenant="b")).outcome == "admitted"
    assert codes(propose(gate, "c", {"compensates": theirs}, tenant="b")) == [
        "dependency_not_effective"
    ]
    assert not stored().view().get("order:1").exists
    assert stored().view(tenant="a").get("order:1").state == "pending"


def test_an_assumption_can_name_data_fields(gate):
    gate.submit(place("1", 40))
    (reason,) = gate.submit(
        place("2", assumes={"order:1": {"state": "pending", "amount": 4}})
    ).reasons

    assert (reason.code, reason.expected, reason.actual) == (
        "stale_world",
        {"amount": 4},
        {"amount": 40},
    )


@pytest.mark.parametrize(
    ("check", "outcome"),
    [
        (lambda step, view: None, "admitted"),
        (lambda step, view: True, "admitted"),
        (lambda step, view: False, "rejected"),
        (lambda step, view: "", "rejected"),
        (lambda step, view: 0, "rejected"),
        (lambda step, view: Reject("No.", 1, object()), "rejected"),
        (lambda step, view: 1 / 0, "rejected"),
        (lambda step, view: step.data.update(amount=0), "rejected"),
        (lambda step, view: not view.find("ordr"), "rejected"),
        (lambda step, view: not view.find("order", state="pendng"), "rejected"),
        (lambda step, view: Escalate("Ask."), "escalated"),
    ],
)
def test_what_a_rule_does_decides_the_outcome(open_gate, stored, check, outcome):
    policy = shop_policy()
    policy.rule("order", name="check")(check)
    verdict = open_gate(policy).submit(place("1"))

    assert stored().verdict(verdict.id).outcome == outcome
    assert stored().view().get("order:1").exists == (outcome == "admitted")


def test_a_rule_cannot_use_the_gate(gate):
    gate.policy.rule("order", name="sneaky")(lambda step, view: gate.observe("order:9") and None)
    assert "cannot use the gate" in gate.submit(place("1")).reasons[0].message
    assert not gate.view().get("order:9").exists


def test_an_approval_holds_for_that_exact_proposal(gate, stored):
    gate.policy.rule("order", name="ask")(lambda step, view: Escalate("Ask."))
    gate.approve(gate.submit(place("1", 10)).id, by="manager")

    assert gate.submit(place("1", 11)).outcome == "escalated"
    admitted = gate.submit(place("1", 10))
    assert stored().view().get("order:1").data == {"amount": 10}
    with pytest.raises(MnemoError, match="escalated verdict"):
        gate.approve(admitted.id)


def test_a_rule_in_shadow_is_recorded_and_blocks_nothing(gate, stored):
    gate.policy.rule("order", name="trial", shadow=True)(lambda step, view: "No.")
    verdict = stored().verdict(gate.submit(place("1")).id)

    assert (verdict.outcome, verdict.if_enforced) == ("admitted", "rejected")
    assert gate.submit(place("2", 999)).outcome == "rejected"


def test_a_gate_in_shadow_refuses_only_what_the_log_cannot_hold(open_gate):
    gate = open_gate(shop_policy(), shadow=True)

    assert gate.submit(place("1", 999, key="k")).outcome == "admitted"
    assert gate.submit(place("2", key="k")).outcome == "rejected"
    assert propose(gate, "c", {"compensates": "nothing"}).outcome == "rejected"
    assert gate.submit("nonsense").outcome == "rejected"


def test_submit_many_gives_each_proposal_its_own_verdict(gate, stored):
    batch = [place("1", 60), place("2", 60), None, place("1", 60), place("3", 40)]
    verdicts = gate.submit_many(iter(batch))

    assert [codes(v) for v in verdicts] == [[], ["rule_violated"], ["malformed"], [], []]
    assert verdicts[3] == verdicts[0]
    assert [order.id for order in stored().view().find("order")] == ["1", "3"]


def test_state_can_be_read_as_of_any_position(gate):
    placed = gate.submit(place("1")).records[0]
    shipped = propose(gate, "s", step("order:1", "ship")).records[0]
    undone = propose(gate, "c", {"compensates": shipped.id}).records[0]
    positions = [0, placed.position, shipped.position, undone.position]

    states = [gate.view(at=at).get("order:1").state for at in positions]
    assert states == ["new", "pending", "shipped", "pending"]
    assert [len(gate.view(at=at).find("order", state="pending")) for at in positions] == [
        0,
        1,
        0,
        1,
    ]


def test_a_change_of_policy_is_logged_once(open_gate, stored):
    for number, budget in enumerate([100, 100, 200]):
        open_gate(shop_policy(budget)).submit(place(number))

    logged = [r.data["fingerprint"] for r in stored().records() if r.kind == "governance"]
    assert logged == [shop_policy(100).fingerprint, shop_policy(200).fingerprint]


def test_time_comes_from_the_clock(open_gate, stored):
    then = datetime(2001, 2, 3, tzinfo=UTC)
    gate = open_gate(shop_policy(), clock=lambda: then)
    gate.policy.rule("order", name="then")(lambda step, view: view.now == then)
    assert stored().verdict(gate.submit(place("1")).id).records[0].time == then


def test_a_gate_says_so_when_its_arguments_are_swapped():
    with pytest.raises(PolicyError, match="takes a Policy first"):
        Gate("sqlite://", shop_policy())


class Placing(BaseModel):
    amount: Decimal = Field(gt=0)
    currency: str = "EUR"


def test_a_schema_checks_and_completes_the_data(gate):
    gate.policy.requires("order", "place", schema=Placing)

    assert "data.amount" in gate.submit(place("1", -1)).reasons[0].message
    assert gate.submit(place("1", "1.50")).records[0].data == {
        "amount": Decimal("1.50"),
        "currency": "EUR",
    }


def test_evidence_must_be_observed_and_not_merely_proposed(gate):
    gate.policy.requires("order", "ship", evidence="order:{@id}")
    gate.submit(place("1"))
    shipping = step("order:1", "ship")

    assert codes(propose(gate, "s", shipping, evidence=["trust me"])) == ["evidence_missing"]
    seen = gate.observe("order:1", data={"packed": True}, event_id="scan").records[0]
    assert seen.id in propose(gate, "s", shipping, evidence=["scan"]).records[0].evidence


def test_knowledge_goes_stale_with_time(open_gate):
    now = [datetime(2030, 1, 1, tzinfo=UTC)]
    gate = open_gate(shop_policy(), clock=lambda: now[0])
    gate.policy.requires("order", "amend", fresh={"order:{@id}": 60})
    gate.observe("order:1", "pending")

    assert propose(gate, "a", step("order:1", "amend")).outcome == "admitted"
    now[0] += timedelta(seconds=61)
    assert codes(propose(gate, "b", step("order:1", "amend"))) == ["stale_world"]


def test_a_business_key_holds_while_its_record_is_effective(gate):
    gate.policy.requires("order", "place", once="amount:{amount}")
    first = gate.submit(place("1", 7)).records[0]

    assert codes(gate.submit(place("2", 7.0))) == ["duplicate"]
    propose(gate, "c", {"compensates": first.id})
    assert gate.submit(place("2", 7)).outcome == "admitted"

"""Sagas, undo tools, restore points, and the outbox that runs them."""

import pytest
from langchain_core.tools import ToolException, tool

from mnemo_agents import MnemoError, idempotency_key
from mnemo_agents.effects import outbox
from tests.support.agents import Host, call, placing
from tests.support.delivery import (
    accept,
    base_policy,
    booking,
    close,
    delivery_policy,
    recover,
    reroute,
)
from tests.support.shop import codes, step


def van_policy(*, undo=True, **options):
    policy = base_policy()
    policy.writes("book_van", entity="route:{parcel}", action="book", **options)
    if undo:
        policy.compensable("route", "book", undo="cancel_van", retries=1, within=60)
    return policy


def chain(gate, *depots, **options):
    steps = [
        booking(depot, depot) | {"depends_on": [n - 1] if n else []}
        for n, depot in enumerate(depots)
    ]
    return gate.submit({"key": "-".join(depots), "group": "saga", "steps": steps}, **options)


def statuses(log):
    return [(effect.tool, effect.status) for effect in sorted(log.effects(), key=lambda e: e.id)]


def raising(error):
    def first():
        raise error

    return first


def test_a_group_unwinds_in_reverse_through_its_undo_tools(open_gate, stored, vans):
    gate = open_gate(van_policy())
    chain(gate, "a", "b", "c", dispatch=True)
    assert (vans.ledger, codes(gate.unwind("saga"))[0]) == ([], "scope_conflict")
    recover(gate, None, vans.tools)
    assert gate.unwind("saga").outcome == "admitted"
    recover(gate, None, vans.tools)

    assert [depot for _, depot in vans.ledger] == list("abccba")
    assert (stored().view().find("route"), gate.unwind("saga")) == ([], None)


def test_tool_calls_can_form_a_group(open_gate, vans):
    gate = open_gate(van_policy())
    gate.policy.requires("route", "book", group="via-{depot}")
    calls = [call("book_van", parcel=p, depot=depot) for p, depot in ("1a", "2b", "3a")]
    Host("node", "sync")(gate, vans.tools[:1], calls).run()
    gate.unwind("via-a")
    recover(gate, None, vans.tools)

    assert [route.id for route in gate.view().find("route")] == ["2"]
    assert vans.ledger[3:] == [("cancel_van", "a")] * 2


@pytest.mark.parametrize(
    ("declare", "wait", "outcome"),
    [
        (lambda policy: None, 0, "escalated"),
        (lambda policy: policy.reversible("route", "book"), 0, "admitted"),
        (lambda policy: policy.irreversible("route", "book"), 0, "escalated"),
        (lambda policy: policy.compensable("route", "book", within=60), 60, "admitted"),
        (lambda policy: policy.compensable("route", "book", within=60), 61, "escalated"),
    ],
)
def test_an_actions_class_decides_whether_it_can_be_undone(
    open_gate, vans, clock, declare, wait, outcome
):
    gate = open_gate(van_policy(undo=False), clock=clock)
    declare(gate.policy)
    chain(gate, "a", dispatch=True)
    recover(gate, None, vans.tools)
    clock.advance(wait)

    assert gate.unwind("saga").outcome == outcome
    assert gate.view().get("route:a").exists == (outcome == "escalated")


def test_when_a_staged_tool_fails_the_rest_of_its_proposal_goes(open_gate, stored, vans):
    gate = open_gate(van_policy())
    steps = [
        booking("a", "a"),
        booking("b", "b"),
        step("note:n", "write", depends_on=1),
        booking("c", "c"),
    ]
    verdict = gate.submit({"key": "k", "steps": steps}, dispatch=True)
    leaning = step("note:m", "write", depends_on=verdict.records[2].id)
    assert codes(gate.submit({"key": "lean", "steps": [leaning]})) == ["scope_conflict"]
    vans.first["book_van"] = lambda: vans.ledger and raising(ToolException("none left"))()
    recover(gate, None, vans.tools)

    assert vans.ledger == [("book_van", "a")]
    assert [status for _, status in statuses(stored())] == ["done", "failed", "failed"]
    assert [entity.name for _, entity in stored().entities() if entity.exists] == ["route:a"]


def test_a_staged_tool_acts_only_on_the_entity_that_was_judged(open_gate):
    sly = step("route:a", "book", {"parcel": "b", "depot": "x"})
    assert codes(open_gate(van_policy()).submit({"key": "k", "steps": [sly]}, dispatch=True)) == [
        "malformed"
    ]


@pytest.mark.usefixtures("no_backoff")
def test_an_undo_tool_that_fails_is_retried_and_then_waits_for_a_person(open_gate, stored, vans):
    gate = open_gate(delivery_policy(with_tools=True))
    accept(gate)
    close(gate)
    vans.first["cancel_van"] = raising(ToolException("office shut"))
    for _ in range(3):
        recover(gate, reroute, vans.tools)

    (dead,) = stored().effects("dead")
    assert (dead.attempts, vans.ledger) == (2, [])
    assert "office shut" in stored().contract("routed/p").cause
    assert (
        codes(gate.submit({"key": "k", "steps": [step("route:p", "move")]}))[0] == "scope_conflict"
    )

    vans.first.clear()
    gate.settle(dead.id, "retry")
    recover(gate, reroute, vans.tools)
    assert vans.ledger == [("cancel_van", "d00"), ("book_van", "d01")]
    assert stored().contract("routed/p").state == "live"


def test_a_retry_waits_for_its_back_off(open_gate, stored, vans):
    gate = open_gate(van_policy())
    chain(gate, "a")
    gate.unwind("saga")
    vans.first["cancel_van"] = raising(ToolException("busy"))
    recover(gate, None, vans.tools)
    assert [(effect.status, effect.attempts) for effect in stored().effects()] == [("staged", 1)]


def test_what_an_unfinished_undo_would_free_cannot_be_spent(shop, open_gate):
    gate = open_gate(shop.policy())
    gate.policy.compensable("order", "place", undo="cancel_order")
    Host("node", "sync")(gate, shop.tools, [placing("1", 90)]).run()
    gate.submit({"key": "undo", "steps": [{"compensates": next(gate.log.effects()).id}]})
    spending = {"key": "k", "steps": [step("order:2", "place", {"amount": 90})]}

    assert codes(gate.submit(spending)) == ["scope_conflict"]
    recover(gate, None, shop.tools)
    assert (gate.submit(spending).outcome, shop.ledger[-1]) == ("admitted", ("cancel", "1"))


@pytest.mark.usefixtures("no_backoff")
@pytest.mark.parametrize(
    ("answers", "status"), [(["done"], "done"), ([None, 1 / 2, "failed"], "failed"), ([], "dead")]
)
def test_a_reconciler_settles_a_doubt_or_it_is_dead(open_gate, stored, vans, answers, status):
    replies = iter(answers)
    gate = open_gate(van_policy(reconcile=lambda effect: next(replies)))
    chain(gate, "a", dispatch=True)
    vans.first["book_van"] = raising(ConnectionError())
    for _ in range(outbox.MAX_CHECKS + 2):
        recover(gate, None, vans.tools)

    assert statuses(stored()) == [("book_van", status)]
    assert stored().view().get("route:a").exists == (status != "failed")


@pytest.mark.usefixtures("no_backoff")
@pytest.mark.parametrize("idempotent", [True, False])
def test_the_outbox_runs_a_doubtful_tool_again_only_if_it_is_idempotent(
    open_gate, stored, idempotent
):
    keys = []

    @tool
    async def book_van(parcel: str) -> str:
        """Book a van."""
        keys.append(idempotency_key())
        return "ok" if keys[1:] else raising(ConnectionError())()

    gate = open_gate(van_policy(**{"idempotent": True, "retries": 0} if idempotent else {}))
    chain(gate, "a", dispatch=True)
    for _ in range(outbox.MAX_CHECKS + 2):
        recover(gate, None, [book_van])

    (effect,) = stored().effects()
    assert keys == [effect.idempotency_key] * (1 + idempotent)
    assert effect.status == ("done" if idempotent else "in_doubt")


def test_a_rollback_restores_what_was_replaced_and_keeps_observations(open_gate, stored):
    gate = open_gate(base_policy())
    chain(gate, "a", "b")
    gate.mark("before")
    assert gate.rollback("before") is None
    gate.submit({"key": "new", "replaces": "saga", "steps": [booking("a", "x"), booking("c", "y")]})
    close(gate)
    gate.rollback("before")

    view = stored().view()
    assert [(route.id, route.data["depot"]) for route in view.find("route")] == [
        ("a", "a"),
        ("b", "b"),
    ]
    assert view.get("depot:d00").state == "closed"
    *_, restored = stored().records(entity="route:a")
    assert codes(gate.submit({"key": "k", "steps": [{"compensates": restored.id}]})) == [
        "orphans_dependent"
    ]
    with pytest.raises(MnemoError, match="no restore point 'typo'"):
        gate.rollback("typo")


def test_a_replan_cannot_drop_a_step_that_a_rule_forbids_withdrawing(open_gate, stored):
    policy = base_policy()

    @policy.rule("route", "compensate")
    def depot_b_is_final(step, view):
        return step.data["depot"] != "b"

    gate = open_gate(policy)
    chain(gate, "a", "b")
    verdict = gate.submit({"key": "new", "replaces": "saga", "steps": [booking("c", "c")]})

    assert [reason.rule for reason in verdict.reasons] == ["depot_b_is_final"]
    assert [route.id for route in stored().view().find("route")] == ["a", "b"]

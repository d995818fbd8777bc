"""What recovery must not pass over."""

import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations

from mnemo_agents import Assumption, ExternalEffect, recovery_branch
from mnemo_agents.gate import committer_of
from mnemo_agents.store.migrations.versions import v2_conversations
from tests.support.delivery import (
    accept,
    base_policy,
    booking,
    close,
    delivery_policy,
    recover,
    remedies,
)
from tests.support.shop import codes, step


def plan(gate, key, *steps):
    return gate.submit({"key": key, "replaces": "plan", "steps": steps}, dispatch=True)


@pytest.mark.parametrize("parcel", ["p", "q"])
def test_a_replan_drops_the_steps_whose_tools_have_not_started(open_gate, stored, vans, parcel):
    gate = open_gate(delivery_policy(with_tools=True))
    plan(gate, "first", booking("begun", "d00"))
    recover(gate, tools=vans.tools)
    plan(gate, "second", booking("p", "d01"), step("note:p", "write"))
    assert plan(gate, "third", booking(parcel, "d02")).outcome == "admitted"
    recover(gate, tools=vans.tools)

    assert vans.ledger == [("book_van", "d00"), ("book_van", "d02")]
    assert [route.id for route in stored().view().find("route")] == ["begun", parcel]
    assert [effect.status for effect in stored().effects()] == ["done", "failed", "done"]


def test_a_staged_tool_that_the_branch_lacks_is_named(open_gate, caplog):
    gate = open_gate(delivery_policy(with_tools=True))
    plan(gate, "k", booking("p", "d00"))
    recover(gate)
    assert caplog.text.count("cannot run book_van") == 1


def test_a_remedy_that_changes_nothing_ends_with_a_person(open_gate, stored):
    gate = open_gate(delivery_policy(rounds=2))
    accept(gate), close(gate)
    recover(gate, lambda brief: [step("route:p", "move", {"depot": "d00"})])

    assert [codes(verdict) for verdict in remedies(stored())] == [["rule_violated"]] * 2
    assert stored().contract("routed/p").state == "escalated"


def test_a_contract_with_an_id_follows_every_effect_that_opens_it(open_gate, stored, vans):
    policy = delivery_policy(with_tools=True)
    policy.contract("booked", ExternalEffect(60), on="book_van", scope="route", id="{depot}")
    gate, errors = open_gate(policy), [None, OSError()]
    for parcel in "pq":
        gate.submit({"key": parcel, "steps": [booking(parcel, "d00")]}, dispatch=True)
    vans.first["book_van"] = lambda: errors.pop() and 1 / 0
    recover(gate, None, vans.tools)

    (contract,) = stored().contracts()
    assert (contract.id, contract.state, "route:p" in contract.cause) == ("d00", "escalated", True)


@pytest.mark.parametrize("is_migrated", [False, True])
def test_history_is_found_among_any_number_of_healthy_contracts(open_gate, is_migrated):
    def index_as_a_migration_does(session):
        session.execute("DROP TABLE mnemo_remedies")
        with Operations.context(MigrationContext.configure(session.connection)):
            v2_conversations._index_remedies()

    policy, seen = base_policy(), []
    is_open = Assumption({"depot:{depot}": {"state": "open"}})
    policy.contract("routed", is_open, on=("route", "book"), scope="route", expires=60)
    gate = open_gate(policy)
    branch = recovery_branch(
        gate, {"routed": lambda b: seen.append(b.history) or b.unwind(f"route:{b.contract.id}")}
    )
    for parcel in ("y", "z"):
        gate.submit({"key": parcel, "steps": [booking(parcel, parcel)]})
        close(gate, parcel)
        if parcel == "z":
            gate.submit({"key": "more", "steps": [booking(f"a{n}", "d00") for n in range(201)]})
            is_migrated and committer_of(gate).store.database.write(index_as_a_migration_does)
        for _ in branch.stream({}):
            if len(seen) == 2:
                break
    assert [[verdict.id for verdict in history] for history in seen] == [
        [],
        [remedies(gate.log)[0].id],
    ]

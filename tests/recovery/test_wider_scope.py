"""A contract that lets a person approve a remedy beyond its scope."""

import pytest

from mnemo_agents import PolicyError
from tests.support.delivery import (
    accept,
    booking,
    close,
    delivery_policy,
    recover,
    remedies,
    reroute,
)


def with_a_second_van(brief):
    return [*reroute(brief), booking("spare", "d05")]


@pytest.fixture
def waiting(open_gate):
    def build(**terms):
        gate = open_gate(delivery_policy(beyond_scope="escalate", **terms))
        accept(gate)
        close(gate)
        recover(gate, with_a_second_van)
        return gate

    return build


def routes(log):
    return {route.id: route.data["depot"] for route in log.view().find("route")}


@pytest.mark.parametrize("affected", [None, lambda contract, view: []])
def test_it_waits_and_is_admitted_once_approved(waiting, stored, affected):
    gate = waiting(affected=affected)
    (approval,) = gate.approvals()
    assert "route:spare is outside" in approval.grounds[0]
    assert routes(stored()) == {"p": "d00"}

    gate.approve(approval.id, by="ada")
    recover(gate, None)
    assert routes(stored()) == {"p": "d01", "spare": "d05"}
    assert stored().contract("routed/p").state == "live"


def test_a_refusal_commits_nothing(waiting, stored):
    gate = waiting()
    gate.reject(gate.approvals()[0].id, by="ada")
    recover(gate, with_a_second_van)

    assert routes(stored()) == {"p": "d00"}


def test_an_approval_does_not_cover_a_later_failure(waiting, stored):
    gate = waiting()
    close(gate, "d01")
    gate.approve(gate.approvals()[0].id, by="ada")
    recover(gate, with_a_second_van)

    assert [verdict.outcome for verdict in remedies(stored())] == ["escalated"] * 2
    assert [approval.id for approval in gate.approvals()] == [remedies(stored())[1].id]
    assert routes(stored()) == {"p": "d00"}


def test_the_other_bounds_still_reject(waiting, stored):
    gate = waiting(radius=1)

    assert gate.approvals() == []
    assert {verdict.outcome for verdict in remedies(stored())} == {"rejected"}


def test_the_option_is_checked_and_is_part_of_the_fingerprint():
    with pytest.raises(PolicyError, match="beyond_scope must be"):
        delivery_policy(beyond_scope="allow")
    assert delivery_policy(beyond_scope="escalate").fingerprint != delivery_policy().fingerprint

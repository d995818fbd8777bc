"""`gate.undo`: what is taken back, in what order, and what is left."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from typing import Annotated

import pytest
from langchain_core.tools import ToolException, tool
from langgraph.prebuilt import InjectedState
from pydantic import BaseModel, SecretStr

from mnemo_agents import (
    CallRejected,
    Gate,
    GateNode,
    Malformed,
    Policy,
    PolicyError,
    conversation,
    gated,
    recovery_branch,
)
from tests.support.agents import call, says
from tests.support.customers import bytes_of
from tests.support.travel import references


def test_a_threads_writes_are_undone_newest_first_and_once(open_gate, stored, travel):
    gate = open_gate(travel.policy())
    travel.go(gate, "flight-Rome", "send_mail-ada", "hotel-Rome")
    travel.go(gate, "flight-Rome", thread="other")

    planned = gate.undo("t", by="ann", dry_run=True)
    assert travel.cancelled == []
    result = gate.undo("t", by="ann")

    assert references(result.undone) == travel.cancelled == ["hotel-Rome", "flight-Rome"]
    assert (result, travel.standing) == (planned, ["flight-Rome"])
    assert [(e.tool, e.error) for e in result.left] == [
        ("send_mail", "The policy has no undo for send_mail.")
    ]
    assert (gate.undo("t", by="ann").undone, gate.approvals(), len(travel.cancelled)) == ([], [], 2)
    undos = [v for v in stored().verdicts() if v.kind == "proposal"]
    assert [(v.proposal["proposer"], v.records[0].kind) for v in undos] == [
        ("ann", "compensation")
    ] * 2


def test_only_the_writes_after_a_position_are_undone(open_gate, travel):
    gate = open_gate(travel.policy())
    travel.go(gate, "flight-Rome")
    position = gate.log.position()
    travel.go(gate, "hotel-Rome")
    gate.undo("t", by="ann", after=position)
    assert travel.standing == ["flight-Rome"]


class Receipt(BaseModel):
    reference: str
    paid: Decimal


@pytest.mark.parametrize("kind", ["function", "async", "lambda", "tool", "async tool", "gated"])
def test_parameters_come_from_the_result_and_then_from_the_arguments(open_gate, node_host, kind):
    got = []

    def refund(reference: str, paid: Decimal, card: str, result: dict, reason: str = "none") -> str:
        """Refund."""
        got.append((reference, paid, card, sorted(result), reason))
        return "ok"

    async def arefund(reference: str, paid: Decimal, card: str, result: dict) -> str:
        """Refund."""
        return refund(reference, paid, card, result)

    def pay(reference: str, card: str) -> Receipt:
        """Pay."""
        return Receipt(reference="theirs", paid=Decimal("1.10"))

    policy = Policy("shop")
    policy.writes("refund")
    gate = open_gate(policy)
    undos = {
        "function": refund,
        "async": arefund,
        "lambda": lambda reference, paid, card, result: arefund(reference, paid, card, result),
        "tool": tool(refund),
        "async tool": tool(arefund),
        "gated": gated(gate, refund),
    }
    policy.writes("pay", undo=undos[kind])
    node_host(gate, [pay], [call("pay", reference="ours", card="c1")]).run()

    result = (
        asyncio.run(gate.aundo("t", by="ann"))
        if node_host.mode == "async"
        else gate.undo("t", by="ann")
    )
    assert (len(result.undone), got) == (
        1,
        [("theirs", Decimal("1.10"), "c1", ["paid", "reference"], "none")],
    )
    assert len(list(gate.log.effects())) == 2


@pytest.mark.parametrize("shadow", [False, True])
def test_nothing_is_withdrawn_if_a_parameter_cannot_be_filled(open_gate, travel, shadow):
    policy = Policy("travel")
    policy.writes("book_flight", undo=lambda ticket: travel.cancel(ticket))
    gate = open_gate(policy, shadow=shadow)
    travel.go(gate, "flight-Rome")

    (left,) = gate.undo("t", by="ann").left
    assert "needs ticket" in left.error
    assert gate.log.withdrawn_by(left.id) is None


@pytest.mark.parametrize(
    ("error", "status", "told"),
    [(TimeoutError(), "in_doubt", "is in doubt"), (ToolException("Too late."), "dead", "failed")],
)
def test_an_undo_that_breaks_stops_only_what_its_write_rests_on(
    open_gate, travel, error, status, told
):
    gate = open_gate(travel.with_machines())
    travel.go(gate, "car-Rome", "flight-Rome", "hotel-Rome")
    travel.cancel_errors["hotel-Rome"] = error

    result = gate.undo("t", by="ann")
    recovery_branch(gate).invoke({})
    assert references(result.undone) == travel.cancelled == ["car-Rome"]
    assert (told in result.left[0].error, "waits for" in result.left[1].error) == (True, True)

    (broken,) = gate.log.effects(status)
    travel.cancel_errors.clear()
    gate.settle(broken.id, "retry")
    assert references(gate.undo("t", by="ann").undone) == ["hotel-Rome", "flight-Rome"]
    assert travel.standing == []


def test_a_write_in_doubt_or_with_a_dependent_elsewhere_is_left(open_gate, travel):
    gate = open_gate(travel.with_machines())
    travel.booking_errors["car-Oslo"] = TimeoutError()
    travel.go(gate, "flight-Rome", "car-Rome")
    travel.go(gate, "hotel-Rome", thread="other")
    with pytest.raises(TimeoutError):
        travel.go(gate, "car-Oslo")

    result = gate.undo("t", by="ann")
    assert (references(result.left), travel.cancelled) == (
        ["car-Oslo", "flight-Rome"],
        ["car-Rome"],
    )
    assert ("in doubt" in result.left[0].error, "Another thread" in result.left[1].error) == (
        True,
        True,
    )


def test_a_business_key_is_free_only_once_the_undo_has_run(open_gate, travel):
    gate = open_gate(travel.policy(once="trip"))
    travel.go(gate, "flight-Rome")
    travel.cancel_errors["flight-Rome"] = TimeoutError()
    gate.undo("t", by="ann")
    with pytest.raises(CallRejected, match="being undone"):
        travel.go(gate, "flight-Oslo")

    gate.settle(next(gate.log.effects("in_doubt")).id, "done")
    travel.go(gate, "flight-Oslo")


def test_a_compensable_action_is_undone_with_what_its_tool_returned(open_gate, travel):
    policy = Policy("travel")
    policy.machine("flight", initial="none", actions={"book": {"none": "booked"}})
    policy.writes("book_flight", entity="flight:{city}", action="book")
    policy.compensable("flight", "book", undo="cancel")
    gate = open_gate(policy)
    travel.go(gate, "flight-Rome")

    assert "a worker that has the tool" in gate.undo("t", by="ann").left[0].error
    assert len(gate.undo("t", by="ann", tools=[travel.cancel]).undone) == 1
    assert (travel.standing, gate.view().get("flight:Rome").state) == ([], "none")


def test_several_that_undo_at_once_run_each_undo_once_and_in_order(open_gate, travel):
    gates = [open_gate(travel.policy()) for _ in range(3)]
    booked = [f"hotel-{number}" for number in range(8)]
    travel.go(gates[0], *booked)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda gate: gate.undo("t", by="ann"), gates))
    assert (travel.cancelled, [result.left for result in results]) == (booked[::-1], [[], [], []])


def test_the_model_hears_once_what_an_operator_has_undone(open_gate, host, travel):
    gate = open_gate(travel.policy())
    agent = host(
        gate,
        travel.tools,
        [says(call("book_flight", city="Rome"), call("book_flight", city="Oslo"))],
    )
    agent.run(config=agent.config(tenant="acme"))
    travel.cancel_errors["flight-Oslo"] = TimeoutError()
    gate.undo("t", tenant="acme", by="ann")

    agent.run("Is it booked?")
    agent.run("Really?")
    for heard in agent.model.heard[-2:]:
        text = " ".join(message.text for message in heard)
        assert text.count('book_flight {"city": "Rome"} has been undone') == 1
        assert (
            text.count('book_flight {"city": "Oslo"} was to be undone, and that may have failed')
            == 1
        )


def test_an_erasure_takes_what_was_kept_for_an_undo(open_gate, url, travel):
    gate = open_gate(travel.policy())
    travel.go(gate, "flight-zqadaqz", thread="zqadaqz")
    gate.undo("zqadaqz", by="ann")
    assert travel.cancelled == ["flight-zqadaqz"]
    assert b"flight-zqadaqz" in bytes_of(url)
    gate.erase(thread="zqadaqz", by="dpo")
    assert b"zqadaqz" not in bytes_of(url)


def with_secret(token: SecretStr) -> None:
    """Cancel."""


def with_state(state: Annotated[dict, InjectedState]) -> None:
    """Cancel."""


def pay(token: str) -> None:
    """Pay."""


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"undo": lambda token: None, "secret": "token"}, "takes the secret 'token'"),
        ({"undo": with_secret}, "takes the secret 'token'"),
        ({"undo": tool(with_secret)}, "takes the secret 'token'"),
        ({"undo": tool(with_state)}, "from a graph"),
        ({"undo": "cancel"}, "the function or the tool itself"),
        ({"undo": lambda *given: None}, "name each one"),
        ({"undo": lambda: (yield)}, "generator"),
        ({"undo": pay}, "its own undo"),
        ({"undo": lambda: None, "entity": "order:{id}", "action": "pay"}, "Keep one of the two"),
    ],
)
def test_an_undo_that_cannot_work_is_refused_where_it_is_declared(options, cause):
    policy = Policy("shop")
    policy.machine("order", initial="new", actions={"pay": {"new": "paid"}})
    policy.irreversible("order", "pay")
    with pytest.raises(PolicyError, match=cause):
        policy.writes("pay", **options)


def test_a_secret_that_only_the_tools_schema_shows_is_refused_when_the_node_is_built():
    policy = Policy("shop")
    policy.writes("with_secret", undo=lambda token: None)
    with Gate(policy, "sqlite://") as gate, pytest.raises(PolicyError, match="secret 'token'"):
        GateNode(gate, [with_secret])


def test_a_secret_in_the_result_is_not_kept_for_the_undo(open_gate, url):
    policy = Policy("shop")
    policy.writes("pay", secret="card", undo=lambda result: None)
    gate = open_gate(policy)
    with conversation("t"):
        gated(gate, lambda card: {"paid_by": card}, name="pay")("4111111111111111")
    assert "has a secret" in gate.undo("t", by="ann").left[0].error
    assert b"4111111111111111" not in bytes_of(url)


@pytest.mark.parametrize("given", [{"by": ""}, {"tenant": None}, {"after": -1}, {"after": "1"}])
def test_a_request_that_is_unclear_is_refused(given):
    with Gate(db="sqlite://") as gate, pytest.raises(Malformed):
        gate.undo("t", **{"by": "ann", **given})

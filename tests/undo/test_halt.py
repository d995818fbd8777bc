"""The switch that stops writes."""

import multiprocessing
from contextlib import suppress

import pytest

from mnemo_agents import CallRejected, Gate, Malformed, all_or_nothing, gated, recovery_branch
from tests.support.agents import answers, call, placing
from tests.support.delivery import accept, close, delivery_policy, recover, remedies
from tests.support.shop import codes, place, step
from tests.support.waiting import until


@pytest.mark.parametrize("shadow", [False, True])
def test_writes_are_stopped_and_reads_go_on(open_gate, host, shop, shadow):
    gate = open_gate(shop.policy(), shadow=shadow)
    open_gate(None).halt(by="ann", message="We are looking into it.")
    stopped, read = answers(
        host(gate, shop.tools, [placing("1"), call("get_order", order_id="1")]).run()
    )

    assert "tell the user. We are looking into it." in stopped.content
    assert (shop.ledger, read.content, codes(gate.submit(place("2")))) == (
        [],
        "order 1",
        ["halted"],
    )
    assert gate.observe("order:3", "pending", {"amount": 1}).outcome == "admitted"

    gate.lift_halt(by="bob")
    assert gate.submit(place("2")).outcome == "admitted"
    logged = [(r.action, r.data["by"]) for r in gate.log.records() if r.kind == "halt"]
    assert logged == [("halt", "ann"), ("lift", "bob")]


def test_a_halt_may_name_tools_and_a_tenant(open_gate, shop):
    gate = open_gate(shop.policy())
    gate.submit(place("1", tenant="acme"))
    gate.halt("place_*", tenant="acme", by="ann")
    gate.halt("amend_order", by="ann")

    cancel = {"key": "c", "tenant": "acme", "steps": [step("order:1", "cancel")]}
    verdicts = map(gate.submit, [place("2", tenant="acme"), place("2"), cancel])
    assert [verdict.outcome for verdict in verdicts] == ["rejected", "admitted", "admitted"]

    with pytest.raises(Malformed, match="nothing is lifted"):
        gate.lift_halt("place_order", by="ann")
    gate.lift_halt(tenant="acme", by="ann")
    assert [halt.tools for halt in gate.log.halts()] == [("amend_order",)]
    assert gate.lift_halt(by="ann")
    assert gate.lift_halt(by="ann") is None


def test_the_outbox_holds_what_was_staged_before(open_gate, shop):
    gate = open_gate(shop.policy())
    staged = step("order:1", "place", {"order_id": "1", "amount": 1})
    gate.submit({"key": "k", "steps": [staged]}, dispatch=True)
    worker = recovery_branch(gate, {}, shop.tools)

    gate.halt("place_order", by="ann")
    worker.invoke({})
    assert shop.ledger == []
    gate.lift_halt(by="ann")
    worker.invoke({})
    assert len(shop.ledger) == 1


def test_a_write_that_has_begun_ends_and_an_operator_can_undo_it(open_gate, travel):
    gate = open_gate(travel.policy())

    def book_flight(city):
        gate.halt(by="ann")
        return travel.book(city)

    travel.tools[0] = book_flight
    travel.go(gate, "flight-Rome")
    assert (len(gate.undo("t", by="ann").undone), travel.cancelled) == (1, ["Rome"])


def test_an_undo_that_no_operator_asked_for_waits_for_the_lifting(open_gate, travel):
    gate = open_gate(travel.policy())
    with suppress(CallRejected), all_or_nothing(gate, "t") as run:
        travel.go(gate, "flight-Rome")
        gate.halt(by="ann")
        travel.go(gate, "hotel-Rome")
    assert ("held by a halt" in run.left[0].error, travel.cancelled) == (True, [])

    gate.lift_halt(by="ann")
    recovery_branch(gate).invoke({})
    assert travel.cancelled == ["flight-Rome"]


def test_a_contract_keeps_its_rounds_through_a_halt(open_gate):
    gate = open_gate(delivery_policy())
    accept(gate)
    close(gate)
    gate.halt(tenant="default", by="ann")
    recover(gate)
    assert remedies(gate.log) == []
    gate.lift_halt(by="ann")
    recover(gate)
    assert [verdict.outcome for verdict in remedies(gate.log)] == ["admitted"]


def write_until_halted(url):
    with Gate(db=url) as gate, suppress(CallRejected):
        write = gated(
            gate, lambda number: None, name=f"write{multiprocessing.current_process().pid}"
        )
        for number in range(10**6):
            write(number)


def test_no_write_is_admitted_after_its_commit_under_load(open_gate, url):
    gate = open_gate(None)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.faults.worker", "psycopg"])
    writers = [context.Process(target=write_until_halted, args=[url]) for _ in range(8)]
    try:
        for writer in writers:
            writer.start()
        until(lambda: len({effect.tool for effect in gate.log.effects()}) == 8)
        halt = gate.halt(by="ann")
        at_its_return = len(list(gate.log.effects()))
        for writer in writers:
            writer.join(60)
    finally:
        for writer in writers:
            writer.kill()

    later = [v for v in gate.log.verdicts(after=halt.id) if v.kind == "call"]
    assert [codes(verdict) for verdict in later] == [["halted"]] * 8
    assert len(list(gate.log.effects("done"))) == at_its_return

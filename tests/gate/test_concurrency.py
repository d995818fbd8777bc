import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from mnemo_agents.effects import runner, waiting
from mnemo_agents.store import leases
from tests.support import workers
from tests.support.agents import Host, answers, call, placing, says
from tests.support.shop import codes, place, shop_policy, step


def test_eight_processes_never_overspend_the_budget(url, stored):
    rounds = 10
    assert workers.in_processes(workers.spend, url, rounds, count=8) == [0] * 8

    log = stored()
    for tenant in range(rounds):
        pending = log.view(tenant=f"t{tenant}").find("order", state="pending")
        assert sorted(order.data["amount"] for order in pending) == [10, 30, 30, 30]
    assert len(list(log.verdicts(outcome="rejected"))) == 5 * rounds
    assert log.verify() == []


def test_threads_can_share_one_gate(open_gate, stored):
    gate = open_gate(shop_policy())
    with ThreadPoolExecutor(8) as pool:
        verdicts = list(pool.map(gate.submit, [place(n, 7) for n in range(40)]))

    assert (
        sum(v.outcome == "admitted" for v in verdicts) == len(stored().view().find("order")) == 14
    )


@pytest.mark.parametrize(
    ("scope", "expected"),
    [
        ("trip:17", ["scope_conflict"]),
        ("trip:17/lodging", ["scope_conflict"]),
        ("trip:17/lodging/room", ["scope_conflict"]),
        ("trip:17/lodgings", []),
        ("trip:1", []),
    ],
)
def test_a_scope_is_held_while_its_effect_is_in_flight(shop, open_gate, scope, expected):
    gate, seen = open_gate(shop.policy()), []
    gate.policy.requires("order", "place", scopes="trip:{amount}/lodging")
    gate.submit(place("2", 5))
    amending = {"key": "k", "scopes": [scope], "steps": [step("order:2", "amend")]}
    shop.then = lambda order: seen.append(codes(gate.submit(amending)))
    Host("node", "sync")(gate, shop.tools, [placing("1", 17)]).run()

    assert seen == [expected]
    assert gate.submit(amending).outcome == "admitted"


def test_a_call_waits_only_so_long_for_a_scope(shop, open_gate, monkeypatch):
    monkeypatch.setattr(waiting, "WAIT_SECONDS", 0.05)
    gate, host = open_gate(shop.policy()), Host("node", "sync")
    inner = host(gate, shop.tools, [call("cancel_order", order_id="1")])
    shop.then = lambda order: answers(inner.run(thread="inner"))[0].content

    assert "which is running" in answers(host(gate, shop.tools, [placing("1")]).run())[0].content


@pytest.mark.parametrize("idempotent", [False, True])
def test_after_a_crash_only_an_idempotent_tool_runs_again(
    shop, url, open_gate, stored, tmp_path, idempotent
):
    ledger = tmp_path / "ledger"
    assert workers.in_processes(workers.die_in_a_tool, url, ledger, idempotent) == [-signal.SIGKILL]
    assert ledger.read_text() == "charged"
    assert [effect.status for effect in stored().effects()] == ["in_doubt"]

    gate = open_gate(shop.policy(idempotent=idempotent))
    Host("node", "sync")(gate, shop.tools, [says(placing("1"), id="m1")]).run()
    assert len(shop.ledger) == idempotent
    assert [effect.status for effect in stored().effects()] == [
        "done" if idempotent else "in_doubt"
    ]


def test_eighty_proposals_for_a_capacity_of_32_admit_exactly_32(url, stored):
    assert workers.in_processes(workers.take_seats, url, count=8) == [0] * 8
    assert len(stored().view().find("seat")) == 32
    assert len(list(stored().verdicts(outcome="rejected"))) == 48


def test_a_run_that_has_lost_its_claim_cannot_fail_the_effect(shop, open_gate, stored, monkeypatch):
    gate, host = (
        open_gate(shop.policy(idempotent=True, retries=0, fails="Error")),
        Host("node", "sync"),
    )
    resumed, release = threading.Event(), threading.Event()
    script = [says(placing("1"), id="m1")]

    def stall_until_another_run_has_it(order):
        monkeypatch.setattr(leases, "LEASE_SECONDS", 15)
        shop.then = lambda order: resumed.set() or (release.wait(30) and "placed")
        runs.append(pool.submit(host(gate, shop.tools, script).run))
        resumed.wait(30)
        return "Error"

    # The first run's lease is over as soon as it is given.
    monkeypatch.setattr(leases, "LEASE_SECONDS", -1)
    monkeypatch.setattr(runner.heartbeat, "hold", lambda *_: None)
    shop.then, runs = stall_until_another_run_has_it, []
    with ThreadPoolExecutor() as pool:
        host(gate, shop.tools, script).run()
        release.set()
        runs[0].result()

    assert [(effect.status, effect.result) for effect in stored().effects()] == [("done", "placed")]
    assert stored().view().get("order:1").state == "pending"

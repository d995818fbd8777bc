"""A run that everyone had given up on ends after all."""

import ctypes
import random
import sqlite3
import time
from contextlib import closing
from unittest.mock import patch

import pytest

from mnemo_agents import Gate, Log, StoreError, recovery_branch
from mnemo_agents.calls.admission import admit
from mnemo_agents.effects.outcome import ToolOutcome
from mnemo_agents.effects.runner import EffectRun
from mnemo_agents.effects.waiting import Progress
from mnemo_agents.gate import committer_of
from mnemo_agents.model import instruments
from mnemo_agents.model.call import Call, Turn
from mnemo_agents.model.names import new_id
from mnemo_agents.store import leases
from mnemo_agents.testing import call, run_calls
from tests.support.waiting import until
from tests.support.workers import forked


def claim_of(gate, order="1", tenant="default"):
    """Admits a call, whose worker then stalls. None if it is refused."""
    arguments = {"order_id": order, "amount": 1, "note": "basket"}
    turn = Turn(tenant, new_id(), new_id())
    placing = Call(turn=turn, key=new_id(), tool="place_order", arguments=arguments)
    with patch.object(leases, "LEASE_SECONDS", -1):
        return admit(committer_of(gate), placing, Progress(may_wait=False)).claim


def finish(gate, claim, ending):
    run = EffectRun(committer_of(gate), claim)
    run.start()
    with run.lease():
        run.finish(ToolOutcome("broke" if ending == "in_doubt" else ending, text=ending))


def test_a_late_success_stops_the_repeat(shop, open_gate, stored):
    gate = open_gate(shop.policy(once="{note}"))
    claim = claim_of(gate)
    gate.settle(claim.effect.id, "failed")
    finish(gate, claim, "done")

    assert (stored().view().get("order:1").state, stored().effect(claim.effect.id).status) == (
        "pending",
        "done",
    )
    assert (claim_of(gate), claim_of(gate, "2")) == (None, None)
    # Its tool has run, so it is not withdrawn lightly.
    assert gate.unwind(claim.effect.id.partition(".")[0]).outcome == "escalated"


@pytest.mark.parametrize(
    ("settled", "truth"), [("failed", "done"), ("done", "failed"), ("retry", "done")]
)
def test_a_truth_that_comes_too_late_goes_to_a_person(shop, open_gate, stored, settled, truth):
    gate = open_gate(shop.policy())
    claim = claim_of(gate)
    gate.settle(claim.effect.id, settled)
    run_calls(gate, shop.tools, call("place_order", order_id="1", amount=1))
    recovery_branch(gate, {}, shop.tools).invoke({})
    finish(gate, claim, truth)

    (dead,) = stored().effects("dead")
    assert (dead.id, "Find out what happened" in dead.error) == (claim.effect.id, True)
    assert run_calls(gate, shop.tools, call("cancel_order", order_id="1"))[0].codes == (
        "scope_conflict",
    )
    gate.settle(dead.id, truth)
    assert stored().view().get("order:1").state == ("pending" if truth == "done" else "new")


def test_outcomes_in_any_order_agree_with_a_model_of_the_world(shop, open_gate):
    gate = open_gate(shop.policy())
    for seed in range(40):
        rng, tenant, claims, truths = random.Random(seed), str(seed), [], {}
        for _ in range(12):
            move, claim = (
                rng.choice(["call", "end", "end", "settle"]),
                claims and rng.choice(claims),
            )
            if move == "call" or not claim:
                placed = gate.view(tenant=tenant).get("order:1").exists
                held = any(gate.log.effects("in_doubt", "dead", tenant=tenant))
                claims += filter(None, [new := claim_of(gate, tenant=tenant)])
                assert (new is None) == (placed or held), seed
            elif move == "end":
                # A second delivery says what the first did.
                finish(
                    gate, claim, truths.setdefault(claim.effect.id, rng.choice(["done", "failed"]))
                )
                assert gate.log.effect(claim.effect.id).status in (
                    truths[claim.effect.id],
                    "dead",
                ), seed
            elif claim.effect.id not in truths:
                gate.settle(claim.effect.id, rng.choice(["done", "failed"]))
        for claim in claims:
            finish(gate, claim, truths.setdefault(claim.effect.id, "failed"))
        for effect in gate.log.effects("dead", tenant=tenant):
            gate.settle(effect.id, truths[effect.id])

        disputed = any(r.state_after == "dead" for r in gate.log.records(tenant=tenant))
        successes = list(truths.values()).count("done")
        assert {e.id: e.status for e in gate.log.effects(tenant=tenant)} == truths, seed
        assert disputed or gate.view(tenant=tenant).get("order:1").exists == successes, seed


def test_an_outcome_that_could_not_be_stored_is_stored_later(shop, open_gate, stored, monkeypatch):
    def refuse_once(point, _):
        if point == "before_commit" and shop.ledger and not refused:
            refused.append(True)
            raise StoreError("The disk is full.")

    gate, refused = open_gate(shop.policy()), []
    monkeypatch.setattr(leases, "LEASE_SECONDS", 0.4)
    monkeypatch.setattr(instruments, "hooks", [refuse_once])
    run_calls(gate, shop.tools, call("place_order", order_id="1", amount=1))
    log = stored()
    until(lambda: list(log.effects("done")))
    assert refused


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_tool_that_holds_the_gil_keeps_its_lease(shop, sqlite_url, monkeypatch):
    monkeypatch.setattr(leases, "LEASE_SECONDS", 0.1)
    shop.then = lambda order: ctypes.PyDLL(None).usleep(700_000)
    with Gate(shop.policy(), sqlite_url) as gate:
        placing = call("place_order", order_id="1", amount=1)
        ended, seen = forked(lambda: run_calls(gate, shop.tools, placing) and 0), set()
        until(lambda: seen.update(effect.status for effect in gate.log.effects()) or "done" in seen)
    assert (ended(), seen) == (0, {"running", "done"})


def test_a_slow_store_holds_up_no_other_stores_leases(shop, tmp_path, monkeypatch):
    monkeypatch.setattr(leases, "LEASE_SECONDS", 0.2)
    slow, healthy = (Gate(shop.policy(), tmp_path / name) for name in ("slow.db", "healthy.db"))
    lease = "SELECT lease_until FROM mnemo_effects"

    def work(order):
        with closing(sqlite3.connect(tmp_path / f"{order}.db")) as other:
            if order == "slow":
                other.execute("BEGIN IMMEDIATE")
                time.sleep(0.15)
                return run_calls(
                    healthy, shop.tools, call("place_order", order_id="healthy", amount=1)
                )
            first = other.execute(lease).fetchall()
            return until(lambda: other.execute(lease).fetchall() != first, seconds=10)

    shop.then = work
    with slow, healthy:
        run_calls(slow, shop.tools, call("place_order", order_id="slow", amount=1))
    with Log(tmp_path / "healthy.db") as log:
        assert [effect.status for effect in log.effects()] == ["done"]

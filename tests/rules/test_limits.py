"""Limits, and the sums and counts that rules ask for."""

import multiprocessing
import random
import sqlite3
from decimal import Decimal

import pytest

from mnemo_agents import Gate, Log, MnemoError, Policy
from mnemo_agents.testing import FixedClock, call, run_calls, throwaway_gate
from tests.support.desk import Desk
from tests.support.shop import ORDER, place, step


def limited(desk, **limit):
    policy = desk.policy()
    policy.limit("refund", **limit)
    desk.refund.handle_tool_error = True
    return policy


def refunds(*amounts, order="1"):
    return [call("refund", order_id=order, amount=amount) for amount in amounts]


def outcomes(verdicts):
    return "".join("y" if verdict.outcome == "admitted" else "n" for verdict in verdicts)


def test_a_total_is_exact_and_only_a_definite_failure_frees_any(desk, open_gate):
    gate = open_gate(limited(desk, total="amount", at_most=1, per="caller"))
    calls = [
        *refunds(0.9, order="declined"),
        *refunds(0.7, order="lost"),
        *refunds(-5, 0.1, 0.2, 0.1),
    ]
    verdicts = run_calls(gate, desk.tools, *calls, caller="ada")

    assert outcomes(verdicts) == "yyyyyn"
    assert verdicts[-1].codes == ("limit_exceeded",)
    assert next(iter(verdicts[-1].saw.values()))["used"] == 1
    assert outcomes(run_calls(gate, desk.tools, *refunds(1), caller="bob")) == "y"
    assert outcomes(run_calls(gate, desk.tools, *refunds(0))) == "n"
    gate.settle(verdicts[1].records[0].id, "failed")
    assert outcomes(run_calls(gate, desk.tools, *refunds(0.8, 0.7), caller="ada")) == "ny"


def test_a_window_slides_and_each_tenant_has_its_own(desk, open_gate):
    clock, seen = FixedClock(), []
    gate = open_gate(limited(desk, calls=2, within=60), clock=clock)
    for wait, tenant in [(0, "a"), (30, "a"), (29, "a"), (0, "b"), (1, "a"), (0, "a"), (-50, "a")]:
        clock.advance(wait)
        seen += run_calls(gate, desk.tools, *refunds(1), tenant=tenant)

    assert outcomes(seen) == "yynyynn"


def test_reads_share_a_limit_in_which_a_failure_does_not_count(desk, open_gate):
    policy, desk.tools[0].handle_tool_error = desk.policy(), True
    policy.limit("find_user", "get_*", calls=2, per="thread")
    gate = open_gate(policy)
    calls = [call("find_user", email=e) for e in ("x", "a@b")] + [
        call("get_order", order_id="1")
    ] * 2

    assert [outcomes(run_calls(gate, desk.tools, *calls)) for _ in "12"] == ["yyyn"] * 2


def test_the_steps_of_a_plan_count_against_their_tools_limit(shop, open_gate):
    policy = shop.policy()
    policy.limit("place_order", total="amount", at_most=30)
    steps = [step(f"order:{n}", "place", {"order_id": n, "amount": 20}) for n in "12"]
    gate = open_gate(policy)
    plans = [{"key": f"k{n}", "steps": s} for n, s in enumerate([steps, steps[:1], steps[1:]])]

    assert outcomes(gate.submit(plan, dispatch=True) for plan in plans) == "nyn"


def _race(url, barrier, paid):
    desk = Desk()
    with Gate(limited(desk, total="amount", at_most=100), url) as gate:
        barrier.wait(60)
        run_calls(gate, desk.tools, *(refunds(7, order=str(random.random()))[0] for _ in range(4)))
    paid.put(len(desk.refunded))


def test_eight_processes_never_pass_one_limit(url, stored):
    context = multiprocessing.get_context("fork")
    barrier, paid = context.Barrier(8), context.SimpleQueue()
    racers = [context.Process(target=_race, args=(url, barrier, paid)) for _ in range(8)]
    for act in ("start", "join"):
        for racer in racers:
            getattr(racer, act)()

    assert [racer.exitcode for racer in racers] == [0] * 8
    assert sum(paid.get() for _ in racers) == len(list(stored().effects("done"))) == 100 // 7
    assert stored().verify() == []


def test_sums_and_counts_agree_with_find_through_every_kind_of_change(open_gate):
    policy, rng, agreed = Policy("shop"), random.Random(0), []
    policy.machine("order", initial="new", actions=ORDER)

    def compare(view):
        for where in ({}, {"state": "pending"}, {"state": ["pending", "shipped"], "owner": 1.0}):
            found = view.find("order", **where)
            total = sum(Decimal(str(order.data.get("amount", 0))) for order in found)
            summed = Decimal(str(view.sum("order", "amount", **where)))
            agreed.append((view.count("order", **where), summed) == (len(found), total))

    gate = open_gate(policy)
    gate.submit(place("early"))
    policy.invariant("order")(lambda changed, view: compare(view))
    for n in range(60):
        data = {"amount": rng.choice([1, 0.1, Decimal("2.50")]), "owner": rng.randrange(2)}
        steps = [step(f"order:{rng.randrange(8)}", rng.choice([*ORDER]), data) for _ in "12"]
        verdict = gate.submit({"key": f"k{n}", "steps": steps[: 1 + n % 2]})
        if n % 3 == 0:
            gate.unwind(verdict.id)
        if n % 7 == 0:
            gate.observe(steps[0]["entity"], "pending")
    compare(gate.view())

    assert len(agreed) > 180
    assert all(agreed)


def test_a_sum_of_what_is_no_number_fails_closed():
    policy = Policy("shop")
    policy.machine("order", initial="new", actions=ORDER)
    policy.rule("order")(lambda step, view: view.sum("order", "amount") < 100)
    gate = throwaway_gate(policy)

    assert outcomes(gate.submit(place(n, "500")) for n in "12") == "yn"
    with pytest.raises(MnemoError, match="not a number"):
        gate.view().sum("order", "amount")


@pytest.mark.parametrize("edit", ["totals SET total = '[9,0,0,0,0]'", "charges SET running = '0'"])
def test_verify_finds_a_wrong_total(shop, tmp_path, edit):
    policy = shop.policy()
    policy.limit("place_order", calls=5)
    policy.rule("order")(lambda step, view: view.count("order") < 5)
    with Gate(policy, tmp_path / "db") as gate:
        run_calls(gate, shop.tools, call("place_order", order_id="1", amount=1))
        assert gate.log.verify() == []
    with sqlite3.connect(tmp_path / "db") as connection:
        connection.execute(f"UPDATE mnemo_{edit}")

    with Log(tmp_path / "db") as log:
        assert len(log.verify()) == 1


def test_each_value_of_an_argument_has_a_count_that_callers_share(desk, open_gate):
    clock = FixedClock()
    gate = open_gate(limited(desk, calls=2, per="{order_id}", within=60), clock=clock)

    first = run_calls(gate, desk.tools, *refunds(1, 1), *refunds(1, order="2"), caller="ada")
    second = run_calls(gate, desk.tools, *refunds(1), *refunds(1, order="2"), caller="bob")
    elsewhere = run_calls(gate, desk.tools, *refunds(1), tenant="other")
    clock.advance(61)
    later = run_calls(gate, desk.tools, *refunds(1))

    assert [outcomes(run) for run in (first, second, elsewhere, later)] == ["yyy", "ny", "y", "y"]
    assert (
        second[0].reasons[0].message == "refund is limited to 2 calls per order_id in 60 seconds."
    )
    assert desk.refunded == ["1", "1", "2", "2", "1", "1"]


def test_a_limit_per_argument_needs_one_value_however_it_is_spelt(open_gate):
    def pay(to: dict) -> str:
        """Pay."""
        return "Paid."

    policy = Policy("bank")
    policy.writes("pay")
    policy.limit("pay", calls=1, per="{to.account}")
    same, others, unclear = [17, 17.0, "17", [17]], [170, 1.7], [None, [1, 2], [], {"id": 3}]
    calls = [call("pay", to={"account": account}) for account in [*same, *others, *unclear]]

    verdicts = run_calls(open_gate(policy), [pay], *calls, call("pay", to={}))

    assert outcomes(verdicts) == "ynnn" + "yy" + "nnnnn"
    assert all("give exactly one" in verdict.reasons[0].message for verdict in verdicts[6:])


def test_a_count_per_argument_outlasts_the_erasure_of_its_value(desk, tmp_path):
    address = "ada@example.com"

    def stored_bytes():
        return b"".join(path.read_bytes() for path in tmp_path.glob("store.db*"))

    with Gate(limited(desk, calls=1, per="{order_id}"), tmp_path / "store.db") as gate:
        run_calls(gate, desk.tools, *refunds(1, 1, order=address), caller="ada")
        assert address.encode() in stored_bytes()
        gate.erase(caller="ada", by="dpo")

        assert address.encode() not in stored_bytes()
        assert outcomes(run_calls(gate, desk.tools, *refunds(1, order=address))) == "n"


@pytest.mark.parametrize(
    ("ask", "meant"),
    [
        (lambda view: view.sum("vm", "vcpus"), "'vcpu'"),
        (lambda view: view.sum("vm", "vcpu", team_id="a"), "'team'"),
        (lambda view: view.count("vm", teams="a"), "'team'"),
        (lambda view: len(view.find("vm", Team="a")), "'team'"),
        (lambda view: view.sum("vm", "vcpu", team="nobody"), None),
        (lambda view: view.sum("vm", "disks"), None),
    ],
)
def test_a_field_that_finds_nothing_warns_once_if_it_looks_misspelt(caplog, ask, meant):
    policy = Policy("cloud")
    policy.machine("vm", initial="none", actions={"create": {"none": "up"}})
    policy.rule("vm", name="quota")(lambda step, view: ask(view) < 32)
    gate = throwaway_gate(policy)
    for name in "12":
        gate.submit(
            {"key": name, "steps": [step(f"vm:{name}", "create", {"vcpu": 8, "team": "a"})]}
        )

    assert caplog.text.count("found nothing") == (1 if meant else 0)
    assert meant is None or f"The step has {meant}" in caplog.text


def test_two_arguments_together_name_a_count(desk, open_gate):
    gate = open_gate(limited(desk, calls=1, per="{order_id}:{method}", within=30 * 86400))
    pairs = [("1", "card"), ("1", "cash"), ("2", "card"), ("1", "card"), ("a:b", "c"), ("a", "b:c")]
    calls = [call("refund", order_id=order, method=method) for order, method in pairs]

    verdicts = run_calls(gate, desk.tools, *calls)

    assert outcomes(verdicts) == "yyynyy"
    assert verdicts[3].reasons[0].message.endswith("per order_id and method in 2592000 seconds.")

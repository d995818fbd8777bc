import asyncio
from datetime import timedelta

import pytest
from langchain_core.tools import tool

from mnemo_agents import MnemoError, Policy
from mnemo_agents.testing import FixedClock, ScriptedModel, call, run_calls, throwaway_gate
from tests.support.shop import place, shop_policy


def test_run_calls_gives_each_calls_verdict_and_runs_only_the_admitted(shop):
    gate, small = throwaway_gate(shop.policy(approve_over=50)), call("get_order", order_id="a")
    amounts = {"a": 40, "b": 55, "c": 70, "d": 10}
    calls = [call("place_order", order_id=name, amount=n) for name, n in amounts.items()]
    verdicts = run_calls(gate, shop.tools, small, *calls, small)

    assert [verdict.outcome[:3] for verdict in verdicts] == [
        "adm",
        "adm",
        "esc",
        "rej",
        "adm",
        "adm",
    ]
    assert shop.ledger == [("place", "a", 40), ("place", "d", 10)]
    assert [v.codes for v in run_calls(gate, shop.tools, calls[0])] == [("illegal_transition",)]


def test_throwaway_gates_share_nothing_and_leave_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    throwaway_gate(shop_policy()).submit(place("1"))
    assert not throwaway_gate(shop_policy()).view().get("order:1").exists
    assert list(tmp_path.iterdir()) == []


def test_a_fixed_clock_moves_only_when_it_is_advanced():
    clock = FixedClock()
    gate = throwaway_gate(shop_policy(), clock=clock)
    first, second = (gate.submit(place(name)).time for name in "12")
    clock.advance(90)
    assert (second, gate.submit(place("3")).time) == (first, first + timedelta(seconds=90))


def test_replies_given_as_a_list_are_refused_at_once():
    with pytest.raises(MnemoError, match="each reply by itself"):
        ScriptedModel([call("get_order", order_id="a")])


@pytest.mark.parametrize("wrap", [lambda function: function, tool], ids=["function", "tool"])
@pytest.mark.parametrize("is_in_a_loop", [False, True])
def test_run_calls_runs_an_async_tool(wrap, is_in_a_loop):
    paid = []

    async def pay(amount: int) -> str:
        """Pay."""
        await asyncio.sleep(0)
        paid.append(amount)
        return "Paid."

    policy = Policy("bank")
    policy.writes("pay", once="bill")

    def outcomes():
        calls = call("pay", amount=1), call("pay", amount=2)
        return [
            verdict.outcome for verdict in run_calls(throwaway_gate(policy), [wrap(pay)], *calls)
        ]

    async def in_a_loop():
        return outcomes()

    assert (asyncio.run(in_a_loop()) if is_in_a_loop else outcomes()) == ["admitted", "rejected"]
    assert paid == [1]

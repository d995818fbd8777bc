"""Effects that fail, or may have."""

import math
import threading
import time

import pytest
from langchain_core.tools import ToolException, tool

from mnemo_agents import MnemoError, idempotency_key, testing
from mnemo_agents.effects import waiting
from mnemo_agents.store import leases
from tests.support.agents import answers, call, placing
from tests.support.shop import codes, shop_policy
from tests.support.waiting import until


class Declined(Exception):
    pass


def raising(error):
    def then(order_id):
        raise error

    return then


@pytest.mark.parametrize(
    ("then", "fails"),
    [
        (raising(ToolException("no stock")), ()),
        (raising(Declined("no stock")), Declined),
        (lambda order: "Error: no stock", "Error"),
        (lambda order: {"problem": "no stock"}, lambda result: "problem" in result),
    ],
)
def test_a_definite_failure_is_compensated_and_can_be_retried(
    host, shop, open_gate, stored, then, fails
):
    def again(messages):
        assert not stored().view().get("order:1").exists
        shop.then = lambda order: "fine"
        return placing("1", 100)

    shop.then = then
    gate = open_gate(shop.policy(fails=fails, once="pay:{order_id}"))
    failed, retried = answers(host(gate, shop.tools, [placing("1", 100), again]).run())

    assert (failed.status, retried.content) == ("error", "fine")
    assert "no stock" in failed.content
    assert [effect.status for effect in stored().effects()] == ["failed", "done"]
    kinds = [record.kind for record in stored().records(entity="order:1")]
    assert kinds == ["transition", "compensation", "transition"]


def test_a_tool_that_handles_its_own_tool_exception_has_failed(host, shop, open_gate, stored):
    shop.then, shop.place_order.handle_tool_error = raising(ToolException("no stock")), True
    (answer,) = answers(host(open_gate(shop.policy()), shop.tools, [placing("1")]).run())

    assert answer.content == "no stock"
    assert [effect.status for effect in stored().effects()] == ["failed"]


@pytest.mark.parametrize(("ending", "state"), [("done", "pending"), ("failed", "new")])
def test_any_other_exception_holds_the_scope_until_settled(
    host, shop, open_gate, stored, caplog, ending, state
):
    shop.then = raising(ConnectionError("reset"))
    gate = open_gate(shop.policy())
    script = [placing("1"), call("cancel_order", order_id="1")]
    doubt, blocked = answers(host(gate, shop.tools, script).run())

    assert "may or may not have taken effect" in doubt.content
    assert blocked.artifact["reasons"][0]["code"] == "scope_conflict"
    assert shop.ledger == [("place", "1", 10)]
    (effect,) = stored().effects("in_doubt")
    assert f"Effect {effect.id}" in caplog.text

    assert gate.settle(effect.id, ending, by="ops").outcome == "admitted"
    assert stored().view().get("order:1").state == state
    assert codes(gate.settle(effect.id, "failed")) == ["already_settled"]


def test_a_timeout_is_in_doubt_until_the_late_acknowledgement(host, shop, open_gate, stored):
    release = threading.Event()
    shop.then = lambda order: release.wait(30) and "late"
    (answer,) = answers(
        host(open_gate(shop.policy(timeout=0.05)), shop.tools, [placing("1")]).run()
    )

    assert "no answer within 0.05 seconds" in answer.content
    assert [effect.status for effect in stored().effects()] == ["in_doubt"]
    release.set()
    log = stored()
    until(lambda: [(e.status, e.result) for e in log.effects()] == [("done", "late")])


def test_an_idempotent_tool_is_retried_under_one_key(host, open_gate, stored):
    keys = []

    @tool
    def pay(order: str, amount: int, key: str = "") -> str:
        """Pay."""
        keys.extend([key, idempotency_key()])
        if len(keys) < 4:
            raise ConnectionError
        return "paid"

    policy = shop_policy()
    policy.writes("pay", entity="order:{order}", action="place", idempotent="key")
    script = [call("pay", order="1", amount=1, key="the model's own")]
    (answer,) = answers(host(open_gate(policy), [pay], script).run())

    (effect,) = stored().effects()
    assert (answer.content, effect.status, effect.attempts) == ("paid", "done", 2)
    assert keys == [effect.idempotency_key] * 4


def test_there_is_no_idempotency_key_outside_a_gated_tool():
    with pytest.raises(MnemoError, match="only inside"):
        idempotency_key()


def test_a_failed_retry_does_not_show_that_the_first_try_failed(host, shop, open_gate, stored):
    errors = iter([TimeoutError(), ToolException("refused")])
    shop.then = lambda order: raising(next(errors))(order)
    host(open_gate(shop.policy(idempotent=True)), shop.tools, [placing("1")]).run()

    assert [(e.status, e.attempts) for e in stored().effects()] == [("in_doubt", 2)]


def cycle():
    loop = []
    loop.append(loop)
    return loop


@pytest.mark.parametrize(
    "result",
    [lambda: "x" * 9_000_000, object, cycle, lambda: {"n": float("nan")}, lambda: "a\x00\ud800"],
    ids=["huge", "object", "cycle", "nan", "bad text"],
)
def test_an_odd_result_does_not_undo_a_finished_effect(host, shop, open_gate, stored, result):
    shop.then = lambda order: result()
    gate = open_gate(shop.policy(observes=True))
    (answer,) = answers(host(gate, shop.tools, [placing("1")], saver=None).run())

    assert answer.status == "success"
    assert [effect.status for effect in stored().effects()] == ["done"]
    assert stored().view().get("order:1").state == "pending"


def test_a_failure_test_that_raises_leaves_the_effect_in_doubt(host, shop, open_gate, stored):
    gate = open_gate(shop.policy(fails=lambda result: result["error"]))
    host(gate, shop.tools, [placing("1")]).run()
    assert [effect.status for effect in stored().effects()] == ["in_doubt"]


def test_a_long_tool_keeps_its_claim(node_host, shop, open_gate, stored, monkeypatch):
    monkeypatch.setattr(leases, "LEASE_SECONDS", 1.0)
    seen = []

    def slowly(order):
        time.sleep(1.6)
        seen.extend(effect.status for effect in stored().effects())

    shop.then = slowly
    node_host(open_gate(shop.policy()), shop.tools, [placing("1")]).run()
    assert seen == ["running"]


def test_an_agent_inside_a_tool_does_not_wait_for_that_tool(host, shop, open_gate, monkeypatch):
    monkeypatch.setattr(waiting, "WAIT_SECONDS", math.inf)
    gate, inner = open_gate(shop.policy()), []

    def delegate(order):
        inner.extend(
            testing.run_calls(gate, shop.tools, testing.call("cancel_order", order_id=order))
        )

    shop.then = delegate
    host(gate, shop.tools, [placing("1")]).run()

    assert [verdict.codes for verdict in inner] == [("scope_conflict",)]
    assert [effect.status for effect in gate.log.effects()] == ["done"]


def test_budget_that_a_doubtful_effect_may_have_freed_cannot_be_spent(host, shop, open_gate):
    @tool
    def cancel_order(order_id: str) -> str:
        """Cancel."""
        raise ConnectionError

    script = [placing("1", 90), call("cancel_order", order_id="1"), placing("2", 90), placing("3")]
    state = host(open_gate(shop.policy()), [shop.place_order, cancel_order], script).run()

    assert "may yet fail" in answers(state)[2].content
    assert shop.ledger == [("place", "1", 90), ("place", "3", 10)]

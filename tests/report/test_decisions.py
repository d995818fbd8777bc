"""What the report says of people's decisions, and of where a call's values came from."""

from mnemo_agents.report import pages
from mnemo_agents.testing import call, run_calls
from tests.support.refunds import Refunds, refund_policy


def test_a_threads_report_has_the_decisions_on_its_own_calls(open_gate):
    desk = Refunds(open_gate(refund_policy()))
    desk.gate.reject(desk.ask("W1").id, by="ann", message="No receipt.")
    desk.gate.settle(desk.lose("D1").id, "done", by="bob")

    rejected, settled = (
        pages.page(desk.gate.log, None, 100, thread).html for thread in ("chat-W1", "chat-D1")
    )

    assert "Rejected by ann: No receipt." in rejected
    assert "Settled as done by bob" in settled
    assert "by ann" not in settled


def test_a_value_with_no_source_is_explained_in_words(open_gate, shop):
    policy = shop.policy()
    policy.sourced("place_order", "order_id", "amount", name="not_made_up")
    gate = open_gate(policy)
    run_calls(gate, shop.tools, "Spend 37.", call("place_order", order_id="W99", amount=37))

    html = pages.page(gate.log, None, 100).html

    assert "order_id came from no source that this rule accepts." in html
    assert "amount came from the user." in html
    assert "[null]" not in html

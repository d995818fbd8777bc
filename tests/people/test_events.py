"""What waits for a person, as named readers hear of it."""

import asyncio
import threading
from itertools import islice

import pytest

from mnemo_agents import Escalate, Malformed, Undecidable
from mnemo_agents.store import store
from mnemo_agents.testing import FixedClock, throwaway_gate
from tests.support.agents import Host, placing
from tests.support.delivery import accept, close, delivery_policy, recover
from tests.support.shop import place
from tests.support.workers import die_in_a_tool, in_processes


def heard(gate, name="chat", **options):
    return [(event.kind, event.id) for event in gate.events(name, **options)]


@pytest.fixture
def gate(shop, open_gate):
    return open_gate(shop.policy(approve_over=20, budget=10**6))


def test_a_reader_hears_each_event_once_and_in_order_across_processes(shop, gate, open_gate):
    assert heard(gate) == []
    agent = Host("middleware", "sync")(gate, shop.tools, [placing("1", 30)])
    agent.run(config=agent.config("t", tenant="acme", caller="cy"))
    agent.run(None)
    (waiting,) = gate.approvals()
    gate.submit(place(2, 5))
    gate.reject(waiting.id, by="ann", message="Too much.")
    asked, answered = open_gate(shop.policy()).events("chat")

    assert (asked.kind, asked.id, asked.tenant, asked.thread) == (
        "waiting",
        waiting.id,
        "acme",
        "t",
    )
    assert (asked.tool, asked.caller, asked.reasons) == ("place_order", "cy", waiting.grounds)
    assert (answered.kind, answered.id, answered.thread) == ("decided", waiting.id, "t")
    assert (answered.decision, answered.by, answered.message) == ("rejected", "ann", "Too much.")
    assert heard(gate) == []


def test_an_event_is_taken_only_when_the_loop_asks_for_the_next(gate):
    first, second = (gate.submit(place(n, 30)).id for n in (1, 2))

    assert next(gate.events("chat")).id == first
    assert [event.id for event in islice(gate.events("chat"), 2)] == [first, second]
    assert heard(gate) == [("waiting", second)]
    assert heard(gate) == []


def test_a_new_name_starts_with_all_that_waits_and_nothing_that_is_over(shop, gate):
    over, waiting = (gate.submit(place(n, 30)).id for n in (1, 2))
    gate.approve(over)
    shop.then = lambda order: 1 / 0
    for order in "34":
        Host("node", "sync")(gate, shop.tools, [placing(order)]).run(thread=order)
    settled, doubt = gate.log.effects("in_doubt")
    gate.settle(settled.id, "done")

    assert heard(gate) == [("waiting", waiting), ("in_doubt", doubt.id)]
    gate.settle(doubt.id, "failed", by="ann")
    (event,) = gate.events("chat")
    assert (event.kind, event.decision, event.by, event.thread) == ("settled", "failed", "ann", "4")


@pytest.mark.parametrize("is_new", [True, False])
def test_none_is_missed_between_pages(gate, monkeypatch, is_new):
    monkeypatch.setattr(store, "_VERDICTS_TAKEN", 2)
    monkeypatch.setattr(store, "_VERDICTS_SCANNED", 3)
    if not is_new:
        heard(gate)
    verdicts = [gate.submit(place(n, 30 if n % 7 < 3 else 1)) for n in range(16)]

    assert heard(gate) == [("waiting", v.id) for v in verdicts if v.outcome == "escalated"]


def test_an_expiry_is_logged_once_and_holds(shop, open_gate, stored):
    policy, clock = shop.policy(), FixedClock()
    policy.rule("order")(lambda step, view: Escalate("Sure?", expires=60))
    gate = open_gate(policy, clock=clock)
    name = gate.submit(place(1)).id
    assert heard(gate) == heard(gate, "mail") == [("waiting", name)]
    clock.advance(60)

    assert heard(gate) == heard(gate, "mail") == [("expired", name)]
    assert (heard(gate), heard(gate, "new")) == ([], [])
    assert [v.records[0].state_after for v in stored().verdicts() if v.kind == "approval"] == [
        "expired"
    ]
    assert gate.submit(place(1)).codes[-1] == "approval_expired"
    with pytest.raises(Undecidable, match="expired"):
        gate.approve(name)
    assert stored().verify() == []


def test_the_doubt_that_a_dead_process_left_is_an_event(shop, open_gate, url, tmp_path):
    gate = open_gate(shop.policy())
    heard(gate)
    assert in_processes(die_in_a_tool, url, tmp_path / "ledger", False) == [-9]
    (doubt,) = gate.log.effects("in_doubt")

    assert (heard(gate), heard(gate)) == ([("in_doubt", doubt.id)], [])


def test_a_contract_that_waits_for_a_person_is_an_event(open_gate):
    gate = open_gate(delivery_policy())
    heard(gate)
    accept(gate), close(gate)
    recover(gate, lambda brief: Escalate("No depot is open."))
    (event,) = gate.events("chat")

    assert (event.kind, event.id) == ("contract_waiting", "routed/p")
    assert "No depot is open." in event.reasons[0]
    assert heard(gate, "new") == [("contract_waiting", "routed/p")]
    gate.decide("routed/p", "release", by="ann")
    assert [(e.kind, e.decision, e.by) for e in gate.events("chat")] == [
        ("contract_settled", "release", "ann")
    ]


def test_readers_of_one_name_and_two_tenants_miss_nothing(gate):
    ids = {tenant: gate.submit(place(1, 30, tenant=tenant)).id for tenant in "ab"}

    for tenant in "ba":
        assert heard(gate, tenant=tenant) == [("waiting", ids[tenant])]


def test_an_erased_thread_leaves_no_event_to_be_read(shop, gate):
    heard(gate)
    heard(gate, "mail")
    Host("node", "sync")(gate, shop.tools, [placing("1", 30, note="kim@example.com")]).run()
    gate.approve(gate.approvals()[0].id)
    assert [kind for kind, _ in heard(gate, "mail")] == ["waiting", "decided"]
    assert len(gate.log.decided()) == 1
    gate.erase(thread="t", by="ann")

    assert (heard(gate), gate.log.decided()) == ([], [])


def test_a_follower_hears_of_what_comes_later(gate):
    heard(gate)
    later = threading.Timer(0.05, gate.submit, [place(1, 30)])
    later.start()

    assert next(gate.events("chat", follow=True)).id == gate.approvals()[0].id
    later.join()


def test_an_async_follower_leaves_the_loop_free(gate):
    async def main():
        hearing = asyncio.ensure_future(anext(gate.aevents("chat", follow=True)))
        await asyncio.sleep(0.05)
        verdict = await gate.asubmit(place(1, 30))
        assert (await asyncio.wait_for(hearing, 30)).id == verdict.id
        return [event.kind async for event in gate.aevents("chat")]

    assert asyncio.run(main()) == ["waiting"]


@pytest.mark.parametrize("name", ["", None, "a\nb", "x" * 5000])
def test_a_bad_name_is_refused_at_once(shop, name):
    with pytest.raises(Malformed, match="reader"):
        throwaway_gate(shop.policy()).events(name)

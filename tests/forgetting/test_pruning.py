"""What pruning drops, and what it keeps."""

import random
from datetime import timedelta

import pytest
import sqlalchemy

from mnemo_agents import CallRejected, Gate, Malformed, Policy, conversation, gated
from mnemo_agents.store.schema import metadata
from mnemo_agents.testing import FixedClock
from tests.support.agents import answers, placing, says
from tests.support.delivery import accept, close, delivery_policy, moves, recover
from tests.support.shop import ORDER, codes, place, shop_policy, step
from tests.support.tampering import tamper

DAY = timedelta(days=1)


@pytest.fixture
def clock():
    return FixedClock()


def prune_later(gate, clock, days=100):
    clock.advance(days * DAY)
    return gate.prune(older_than=90 * DAY)


def row_counts(url):
    engine = sqlalchemy.create_engine(url)
    with engine.connect() as connection:
        counts = {
            name: connection.scalar(sqlalchemy.select(sqlalchemy.func.count()).select_from(table))
            for name, table in metadata.tables.items()
        }
    engine.dispose()
    return counts


def test_a_call_from_a_checkpoint_older_than_the_retention_does_not_run(
    open_gate, host, shop, clock
):
    gate = open_gate(None, clock=clock)
    agent = host(gate, shop.tools, [placing("1"), says(), says(), placing("2")])
    agent.run()
    before_tools = next(
        s for s in agent.graph.get_state_history(agent.config()) if s.next == ("tools",)
    )
    assert prune_later(gate, clock).effects == 1

    state = agent.run(None, config=before_tools.config)
    assert "forgotten" in answers(state)[-1].content
    agent.run("Another.")
    assert [order for _, order, _ in shop.ledger] == ["1", "2"]


def test_a_call_that_was_left_open_is_not_said_to_be_safe_to_repeat(
    open_gate, node_host, shop, clock
):
    gate = open_gate(None, clock=clock)
    state = node_host(gate, shop.tools, [placing("1")]).run()
    prune_later(gate, clock)

    agent = node_host(gate, shop.tools, [])
    agent.run({"messages": [*state["messages"][:2], ("user", "Well?")]})
    assert "may have run" in agent.model.heard[0][2].content


def test_it_keeps_what_is_unsettled_and_what_waits(open_gate, node_host, shop, clock):
    gate = open_gate(shop.policy(approve_over=50), clock=clock)
    shop.then = lambda order: 1 / 0
    agent = node_host(
        gate, shop.tools, [placing("doubted"), placing("large", 60)], handle_tool_errors=True
    )
    agent.run()
    before = list(gate.log.verdicts())

    assert prune_later(gate, clock).verdicts == 0
    assert list(gate.log.verdicts()) == before
    gate.settle(next(gate.log.effects("in_doubt")).id, "failed")
    gate.approve(gate.approvals()[0].id)
    assert prune_later(gate, clock, days=1).verdicts == 0

    shop.then = lambda order: None
    agent.run(None)
    assert gate.view().get("order:large").state == "pending"


def test_it_keeps_what_a_recent_step_depends_on(open_gate, clock):
    gate = open_gate(shop_policy(), clock=clock)
    base, alone = gate.submit(place("1")), gate.submit(place("2"))
    clock.advance(100 * DAY)
    built = step("order:3", "place", {"amount": 1}, depends_on=[base.records[0].id])
    gate.submit({"key": "k", "steps": [built]})

    pruning = gate.prune(older_than=90 * DAY)
    assert (pruning.verdicts, pruning.kept) == (1, 1)
    assert (gate.log.verdict(base.id), gate.log.verdict(alone.id)) == (base, None)
    undo = gate.submit({"key": "undo", "steps": [{"compensates": alone.records[0].id}]})
    assert codes(undo) == codes(gate.submit(place("2"))) == ["forgotten"]


def test_an_open_contract_still_repairs_and_a_closed_one_goes(open_gate, stored, clock):
    gate = open_gate(delivery_policy(), clock=clock)
    accept(gate)
    close(gate)
    assert prune_later(gate, clock).verdicts == 0
    recover(gate)
    assert stored().view().get("route:p").data["depot"] == "d01"

    gate.observe("parcel:p", "delivered")
    recover(gate)
    prune_later(gate, clock)
    assert (moves(stored()), list(stored().contracts())) == ([], [])
    assert stored().view().get("route:p").data["depot"] == "d01"


@pytest.mark.parametrize(("within", "days_to_wait"), [(200 * DAY, 100), (None, None)])
def test_a_limit_counts_as_before(open_gate, clock, within, days_to_wait):
    policy = Policy("shop")
    policy.writes("refund")
    policy.limit("refund", total="amount", at_most=50, within=within)
    gate, paid = open_gate(policy, clock=clock), []
    refund = gated(gate, lambda amount: paid.append(amount), name="refund")
    for amount in (10, 15, 20):
        refund(amount)

    assert prune_later(gate, clock).effects == (0 if within else 3)
    with pytest.raises(CallRejected, match="limit_exceeded"):
        refund(6)
    refund(5)
    if days_to_wait:
        prune_later(gate, clock, days_to_wait)
        refund(45)


def test_a_store_under_steady_load_grows_only_by_its_keys(open_gate, url, clock):
    policy = Policy("shop")
    policy.machine("shelf", initial="open", actions={"stock": {"open": "open"}})
    policy.reads("look", remembers=lambda arguments, result: {"last": result})
    policy.writes("stock", entity="shelf:{shelf}", action="stock")
    policy.writes("mail", once="mail:{to}")
    policy.limit("*", calls=10**6)
    gate = open_gate(policy, clock=clock)
    look = gated(gate, lambda shelf: "full", name="look")
    stock = gated(gate, lambda shelf, count: "ok", name="stock")
    mail = gated(gate, lambda to: "ok", name="mail")

    sizes = []
    for month in range(4):
        for number in range(5):
            with conversation(f"{month}-{number}", caller="ada"):
                look(number), stock(number, month), mail(f"{month}-{number}")
        prune_later(gate, clock)
        sizes.append(row_counts(url))
    assert {name for name, count in sizes[3].items() if count != sizes[2][name]} == {
        "mnemo_tombstones"
    }


@pytest.mark.parametrize("seed", range(3))
def test_withdrawals_after_pruning_restore_what_they_would_have(open_gate, clock, tmp_path, seed):
    rng, policy = random.Random(seed), Policy("shop")
    policy.machine("order", initial="pending", actions=ORDER)
    gate = open_gate(policy, clock=clock)
    with Gate(policy, tmp_path / "copy.db", clock=clock) as copy:
        admitted, withdrawn_after_pruning = [], 0
        for number in range(80):
            entity, data = f"order:{rng.randrange(2)}", {rng.choice("abc"): number}
            if admitted and rng.random() < 0.35:
                pair = rng.choice(admitted[-6:])
                undo = [{"key": f"u{number}", "steps": [{"compensates": one}]} for one in pair]
                if gate.submit(undo[0]).outcome == "admitted":
                    assert copy.submit(undo[1]).outcome == "admitted"
                    withdrawn_after_pruning += number > 6
            elif rng.random() < 0.2:
                gate.observe(entity, "pending", data), copy.observe(entity, "pending", data)
            else:
                amend = {"key": f"k{number}", "steps": [step(entity, "amend", data)]}
                admitted.append([one.submit(amend).records[0].id for one in (gate, copy)])
            clock.advance(DAY)
            if number % 7 == 6:
                gate.prune(older_than=rng.randint(2, 5) * DAY)
                assert gate.log.verify() == []
            assert list(gate.log.entities()) == list(copy.log.entities())
        assert withdrawn_after_pruning > 0
        assert len(list(gate.log.records())) < 30
        assert (
            gate.view(at=gate.log.position()).get("order:0").data == copy.view().get("order:0").data
        )


def test_the_pruned_past_cannot_be_looked_at_or_gone_back_to(open_gate, clock):
    gate = open_gate(shop_policy(), clock=clock)
    position = gate.mark("morning").records[0].position
    gate.submit(place("1"))
    prune_later(gate, clock)
    for ask in (lambda: gate.view(at=position).get("order:1"), lambda: gate.rollback("morning")):
        with pytest.raises(Malformed, match="pruned"):
            ask()


def test_it_goes_in_batches_and_may_be_stopped_between_them(open_gate, clock):
    gate = open_gate(shop_policy(budget=10**6), clock=clock)
    gate.submit_many([place(number) for number in range(120)])
    clock.advance(100 * DAY)

    def stop(so_far):
        raise KeyboardInterrupt(so_far.verdicts)

    with pytest.raises(KeyboardInterrupt) as stopped:
        gate.prune(older_than=90 * DAY, progress=stop)
    assert (0 < stopped.value.args[0] < 120, gate.log.verify()) == (True, [])
    assert gate.prune(older_than=90 * DAY).verdicts == 120 - stopped.value.args[0]


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM mnemo_records WHERE entity = 'order:old'",
        "DELETE FROM mnemo_records WHERE entity = 'order:new'",
        "DELETE FROM mnemo_verdicts WHERE key = 'place-new'",
        "UPDATE mnemo_entities SET data = '{}' WHERE entity = 'order:old'",
    ],
)
def test_verify_still_finds_what_no_pruning_has_taken(url, clock, statement):
    with Gate(shop_policy(), url, clock=clock) as gate:
        gate.submit(place("old"))
        gate.submit({"key": "more", "steps": [step("order:old", "amend", {"amount": 1})]})
        prune_later(gate, clock)
        gate.submit(place("new"))
        assert gate.log.verify() == []
        engine = sqlalchemy.create_engine(url)
        tamper(engine, statement)
        engine.dispose()
        assert gate.log.verify()


@pytest.mark.parametrize("age", [None, 90, "90d", timedelta(0), -DAY, timedelta.max])
def test_a_missing_or_absurd_age_is_refused(ready_sqlite_url, age):
    with Gate(db=ready_sqlite_url) as gate, pytest.raises(Malformed, match="age"):
        gate.prune(older_than=age)

"""What an erasure takes, what it leaves, and when it is refused."""

import asyncio
import shutil
import sqlite3
from contextlib import closing

import pytest
import sqlalchemy
from sqlalchemy.exc import DBAPIError

from mnemo_agents import (
    CallRejected,
    Gate,
    Malformed,
    MnemoError,
    Policy,
    StoreError,
    conversation,
    gated,
)
from mnemo_agents.store import engines
from mnemo_agents.store.forgetting import stray_copies
from tests.support import formats
from tests.support.agents import answers, call, decide, placing, says
from tests.support.customers import bytes_of
from tests.support.delivery import accept, close, delivery_policy, recover, reroute
from tests.support.shop import ORDER, codes, place, shop_policy, step
from tests.support.tampering import tamper

ADA = "zqadaqz"


def lacks(url, *texts):
    held = bytes_of(url)
    return not any(text.encode() in held for text in texts)


def ordering(order, **data):
    return {"key": f"k-{order}", "steps": [step(f"order:{order}", "place", data)]}


def plain_orders():
    policy = Policy("shop")
    policy.machine("order", initial="new", actions=ORDER)
    return policy


def test_a_call_from_an_old_checkpoint_does_not_run_again(open_gate, url, host, shop):
    gate = open_gate(shop.policy())
    agent = host(gate, shop.tools, [placing(ADA, note=f"for {ADA}")])
    config = agent.config(f"chat-{ADA}", tenant="acme", caller=ADA)
    agent.run(f"I am {ADA}", config=config)
    before_tools = next(s for s in agent.graph.get_state_history(config) if s.next == ("tools",))

    erasure = gate.erase(thread=f"chat-{ADA}", tenant="acme", by="dpo")
    state = agent.run(None, config=before_tools.config)

    assert (len(shop.ledger), lacks(url, ADA)) == (1, True)
    assert "has run. What it returned has been erased" in answers(state)[-1].content
    logged = gate.log.verdict(erasure.id).records[0].data
    assert (logged["by"], tuple(sorted(logged["records"]))) == ("dpo", erasure.records)


def test_a_live_thread_goes_on_in_its_own_tenant(open_gate, stored, host, shop):
    gate = open_gate(shop.policy())
    agent = host(gate, shop.tools, [placing("1"), says(), call("cancel_order", order_id="1")])
    agent.run(config=agent.config(tenant="acme"))
    gate.erase(thread="t", tenant="acme", by="dpo")
    agent.run("Cancel it.")

    assert [entry[0] for entry in shop.ledger] == ["place", "cancel"]
    assert stored().view(tenant="acme").get("order:1").state == "cancelled"


def test_a_change_that_an_erased_thread_has_not_seen_is_still_stale(open_gate, host, shop):
    gate = open_gate(shop.policy())
    gate.submit(place("1"))
    cancel = [call("cancel_order", order_id="1") for _ in range(2)]
    agent = host(gate, shop.tools, [call("get_order", order_id="1"), says(), *cancel])
    agent.run()
    gate.observe("order:1", data={"carrier": "DHL"})
    gate.erase(thread="t", by="dpo")

    stale, done = answers(agent.run("Cancel it."))[-2:]
    assert ("stale_world" in stale.content, done.content) == (True, "cancelled")


def test_what_waits_for_approval_is_withdrawn_for_good(open_gate, url, host, shop):
    gate = open_gate(shop.policy(approve_over=5))
    agent = host(gate, shop.tools, [placing(ADA)])
    agent.run()
    (waiting,) = gate.approvals()

    assert gate.erase(thread="t", by="dpo").withdrawn == (waiting.id,)
    with pytest.raises(Malformed, match="waits no more"):
        gate.approve(waiting.id)
    state = agent.run(decide("approve"))

    assert (shop.ledger, gate.approvals(), lacks(url, ADA)) == ([], [], True)
    assert "Do not repeat it" in answers(state)[-1].content


def test_an_erased_customers_refund_is_not_paid_again(open_gate, url):
    policy = Policy("shop")
    policy.writes("refund", once="refund:{order}")
    policy.limit("refund", total="amount", at_most=50, per="caller")
    gate, paid = open_gate(policy), []
    refund = gated(gate, lambda order, amount: paid.append(order), name="refund")
    with conversation("first", caller=ADA):
        refund(ADA, 40)

    asyncio.run(gate.aerase(caller=ADA, by=ADA))
    assert lacks(url, ADA)
    for order, amount, code in ((ADA, 1, "duplicate"), ("other", 11, "limit_exceeded")):
        with conversation("second", caller=ADA), pytest.raises(CallRejected) as refused:
            refund(order, amount)
        assert refused.value.verdict.codes == (code,)
    assert paid == [ADA]


def test_a_proposal_and_an_event_that_come_again_change_nothing(open_gate, url):
    gate = open_gate(plain_orders())
    first = gate.submit(ordering(ADA, note=ADA))
    gate.observe(f"order:{ADA}", data={"street": ADA}, event_id=f"event-{ADA}")
    gate.erase(entity=f"order:{ADA}", by="dpo")

    assert gate.submit(ordering(ADA, note=ADA)).id == first.id
    again = gate.observe(f"order:{ADA}", data={"street": ADA}, event_id=f"event-{ADA}")
    assert (codes(again), lacks(url, ADA)) == (["forgotten"], True)
    assert "key_reused" in codes(gate.submit(ordering(ADA, note="other")))

    order = gate.view().get(f"order:{ADA}")
    assert (order.state, order.version) == ("pending", 2)
    assert order.data == {"note": "[erased]", "street": "[erased]"}
    undo = gate.submit({"key": "undo", "steps": [{"compensates": first.records[0].id}]})
    assert codes(undo) == ["forgotten"]


def swallowing(view):
    try:
        return not view.get("order:1").data["blocked"]
    except Exception:
        return True


@pytest.mark.parametrize(
    "rule",
    [
        lambda view: view.get("order:1").data.get("blocked") is not True,
        lambda view: True not in view.get("order:1").data.values(),
        lambda view: {**view.get("order:1").data}["blocked"] is not True,
        lambda view: view.get("order:1").data != {"blocked": True},
        lambda view: "True" not in str(view.get("order:1")),
        lambda view: all(order.id != "1" for order in view.find("order")),
        lambda view: not view.find("order", blocked=True),
        lambda view: view.count("order", blocked=True) == 0,
        swallowing,
    ],
)
def test_a_rule_that_needs_what_was_erased_rejects(open_gate, rule):
    first = open_gate(plain_orders())
    first.submit(ordering("1", blocked=True))
    first.erase(entity="order:1", by="dpo")

    policy = plain_orders()
    policy.rule("order", name="later")(lambda step, view: rule(view))
    (reason,) = open_gate(policy).submit(ordering("2")).reasons
    assert "which was erased" in reason.message


def test_a_field_that_is_kept_still_serves_its_rule(open_gate):
    gate = open_gate(shop_policy())
    gate.submit(ordering("1", amount=60, note=ADA))
    gate.erase(entity="order:1", by="dpo", keep=["amount"])
    assert [gate.submit(place("2", amount)).outcome for amount in (41, 40)] == [
        "rejected",
        "admitted",
    ]


def test_a_shared_entity_loses_only_the_subjects_part(open_gate, url, node_host, shop):
    gate = open_gate(shop.policy())
    gate.submit(place("1"))
    amend = [call("amend_order", order_id="1", note=note) for note in (ADA, "by bob")]
    agent = node_host(
        gate, shop.tools, [call("get_order", order_id="1"), says(), amend[0], says(), amend[1]]
    )
    for thread in ("bob", "ada", "bob"):
        agent.run(thread=thread)
    (stale,) = gate.log.verdicts(outcome="rejected")
    assert stale.reasons[0].actual == {"order_id": "1", "note": ADA}

    assert gate.erase(thread="ada", by="dpo").shared == ("order:1",)
    assert (lacks(url, ADA), gate.view().get("order:1").data["amount"]) == (True, 10)
    assert gate.log.verdict(stale.id).proposal == stale.proposal


def test_it_is_refused_while_an_effect_is_in_doubt(open_gate, url, node_host, shop):
    gate = open_gate(shop.policy())
    shop.then = lambda order: 1 / 0
    node_host(gate, shop.tools, [placing(ADA)], handle_tool_errors=True).run()
    (doubt,) = gate.log.effects("in_doubt")

    for subject in ({"thread": "t"}, {"entity": f"order:{ADA}"}, {"thread": "t", "dry_run": True}):
        with pytest.raises(MnemoError, match=f"effect {doubt.id} is in doubt"):
            gate.erase(**subject, by="dpo")
    assert not any(verdict.erased for verdict in gate.log.verdicts())

    gate.settle(doubt.id, "failed", result=f"The bank has nothing of {ADA}.")
    gate.erase(thread="t", by="dpo")
    assert lacks(url, ADA)


def test_it_is_refused_while_a_contract_is_open_or_has_it_as_evidence(open_gate, url):
    gate = open_gate(delivery_policy())
    accept(gate, ADA)
    close(gate)
    for entity in (f"parcel:{ADA}", "depot:d00"):
        with pytest.raises(MnemoError, match=f"contract routed/{ADA} is live"):
            gate.erase(entity=entity, by="dpo")

    recover(gate)
    gate.observe(f"parcel:{ADA}", "delivered")
    recover(gate)
    for entity in (f"parcel:{ADA}", f"route:{ADA}"):
        gate.erase(entity=entity, by="dpo")
    assert lacks(url, ADA)
    assert [contract.state for contract in gate.log.contracts()] == ["discharged"]


def test_neither_a_proposal_nor_a_repair_can_erase(open_gate):
    gate = open_gate(delivery_policy())
    accept(gate)
    close(gate)
    assert codes(gate.submit({"key": "e", "steps": [step("mnemo.erasure:1", "erase")]})) == [
        "malformed"
    ]
    gate.observe("depot:far", "open")

    refusals = []

    def erase_and_reroute(brief):
        try:
            gate.erase(entity="depot:far", by="model")
        except MnemoError as error:
            refusals.append(str(error))
        return reroute(brief)

    recover(gate, erase_and_reroute)
    assert refusals == ["A contract's repair cannot erase or prune. Only an operator can."]
    assert not any(record.erased for record in gate.log.records())


def test_a_dry_run_names_what_the_erasure_then_takes(open_gate, url):
    gate = open_gate(shop_policy())
    gate.submit(place(ADA))
    gate.submit(place(ADA, key="again"))
    planned = gate.erase(entity=f"order:{ADA}", by="dpo", dry_run=True)
    assert (planned.id, len(planned.verdicts), lacks(url, ADA)) == (None, 2, False)

    done = gate.erase(entity=f"order:{ADA}", by="dpo")
    assert (done.verdicts, done.records) == (planned.verdicts, planned.records)


def test_a_subject_that_matches_nothing_says_so(open_gate, caplog):
    gate = open_gate(shop_policy())
    gate.submit(place("1", tenant="acme"))
    head = gate.log.head()
    assert not gate.erase(entity="order:1", by="dpo")
    assert ("Nothing is erased" in caplog.text, gate.log.head()) == (True, head)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"thread": "t", "caller": "c"},
        {"thread": ""},
        {"entity": "order"},
        {"thread": 7},
        {"entity": "mnemo.policy:shop"},
        {"thread": "t", "by": " "},
        {"thread": "t", "keep": [1]},
    ],
)
def test_a_request_that_is_unclear_is_refused(ready_sqlite_url, given):
    with Gate(db=ready_sqlite_url) as gate, pytest.raises(Malformed):
        gate.erase(**{"by": "dpo", **given})


@pytest.fixture
def erased(url):
    with Gate(shop_policy(), url) as gate:
        gate.submit(place("1"))
        gate.submit(place("2"))
        erasure = gate.erase(entity="order:1", by="dpo", keep=["amount"])
        engine = sqlalchemy.create_engine(url)
        yield gate, engine, erasure
        engine.dispose()


def test_the_triggers_refuse_any_other_change(erased):
    _, engine, erasure = erased
    permit = "INSERT INTO mnemo_permits VALUES ('erasure')"
    for statements in (
        [f"UPDATE mnemo_records SET data = '{{}}', seal = 'erased:{erasure.id}::x'"],
        [permit, "UPDATE mnemo_records SET data = '{}'"],
        [permit, "UPDATE mnemo_records SET state_after = 'x', seal = 'erased:x::x'"],
        [permit, "DELETE FROM mnemo_verdicts"],
    ):
        with engine.connect() as connection, pytest.raises(DBAPIError, match="append-only"):
            list(map(connection.exec_driver_sql, statements))


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (
            "mnemo_verdicts SET proposal = '{}', seal = 'erased:ID::x' WHERE key = 'place-2'",
            "no erasure accounts",
        ),
        ("mnemo_records SET data = '{}' WHERE id = 'RECORD'", "edited after it was erased"),
        ("mnemo_records SET action = 'ship' WHERE id = 'RECORD'", "does not match its hash"),
    ],
)
def test_verify_finds_a_blank_that_no_erasure_accounts_for(erased, change, problem):
    gate, engine, erasure = erased
    change = change.replace("ID", erasure.id).replace("RECORD", erasure.records[0])
    tamper(engine, f"UPDATE {change}")
    assert [problem in damage.problem for damage in gate.log.verify()] == [True]


@pytest.mark.parametrize("old_format", ["1", "2"])
def test_rows_of_an_older_format_are_erased_too(old_format, tmp_path, sqlite_url, shop):
    shutil.copy(formats.FOLDER / f"{old_format}.sqlite", tmp_path / "mnemo.db")
    with formats.gate_for(shop, sqlite_url) as gate:
        head = gate.log.head()
        gate.erase(thread="sofa", by="dpo")
        gate.erase(entity="order:too dear", by="dpo")
        gate.decide("wanted/1", "release")
        gate.erase(entity="parcel:1", by="dpo")
        gate.erase(entity="order:desk", by="dpo")
        gate.erase(thread="desk", by="dpo")

        assert lacks(sqlite_url, "sofa", "too dear", "desk", "webhook-1")
        assert "has run" in formats.order(gate, shop, "desk", 10)
        assert (shop.ledger, gate.log.verify(head=head)) == ([], [])


def test_a_reader_that_keeps_the_old_pages_is_reported(ready_sqlite_url, tmp_path, monkeypatch):
    with Gate(shop_policy(), ready_sqlite_url) as gate:
        gate.submit(place(ADA))
        with closing(sqlite3.connect(tmp_path / "mnemo.db")) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM mnemo_records").fetchall()
            monkeypatch.setattr(engines, "BUSY_SECONDS", 0.1)
            with pytest.raises(StoreError, match="still have the old values"):
                gate.erase(entity=f"order:{ADA}", by="dpo")
        assert not lacks(ready_sqlite_url, ADA)

        gate.erase(entity=f"order:{ADA}", by="dpo")
        assert lacks(ready_sqlite_url, ADA)


def test_a_copy_in_the_unused_part_of_a_page_is_found_and_cleared(ready_sqlite_url, tmp_path):
    file = tmp_path / "mnemo.db"
    with Gate(shop_policy(), ready_sqlite_url) as gate:
        gate.submit(place(ADA))
    # SQLite leaves such a copy only now and then, so this puts one in the page of an empty table.
    with closing(sqlite3.connect(file)) as raw:
        query = "SELECT rootpage FROM sqlite_master WHERE name = 'mnemo_signals'"
        ((page,),), ((size,),) = raw.execute(query), raw.execute("PRAGMA page_size")
    with file.open("r+b") as raw:
        raw.seek((page - 1) * size + 1000)
        raw.write(f"order:{ADA} alone".encode())
    assert not stray_copies.has_stray_copy(str(file), [ADA.encode(), b"absent"])
    assert stray_copies.has_stray_copy(str(file), [b"alone"])

    with Gate(shop_policy(), ready_sqlite_url) as gate:
        gate.erase(entity=f"order:{ADA}", by="dpo")
        assert lacks(ready_sqlite_url, ADA)

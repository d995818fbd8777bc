"""The path of a tool call, and what the model is told."""

import asyncio
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

import pytest
from langchain_core.tools import tool
from pydantic import SecretStr

from mnemo_agents import GateNode, MnemoError, PolicyError, StoreError
from tests.support.agents import answers, call, calls_in, placing, says
from tests.support.shop import codes, place, shop_policy


def test_an_admitted_call_is_committed_before_its_tool_runs(host, shop, open_gate, stored):
    seen = []
    shop.then = lambda order: seen.append(stored().view().get(f"order:{order}").state)
    state = host(open_gate(shop.policy()), shop.tools, [placing("1", 40)]).run()

    assert seen == ["pending"]
    assert shop.ledger == [("place", "1", 40)]
    assert [(m.content, m.status) for m in answers(state)] == [("placed 1 as #1", "success")]
    assert [(e.status, e.result) for e in stored().effects()] == [("done", "placed 1 as #1")]


def test_a_rejection_tells_what_failed_the_state_and_what_is_legal(host, shop, open_gate, stored):
    agent = host(open_gate(shop.policy()), shop.tools, [call("cancel_order", order_id="1")])
    (answer,) = answers(agent.run())

    assert shop.ledger == []
    assert answer.status == "error"
    assert "order:1 is new; cancel needs it to be pending" in answer.content
    assert "place (place_order)" in answer.content
    assert agent.model.heard[-1][-1].content == answer.content
    assert codes(stored().verdict(answer.artifact["id"])) == ["illegal_transition"]


def test_a_read_is_recorded_and_writes_no_record(host, shop, open_gate, stored):
    state = host(open_gate(shop.policy()), shop.tools, [call("search_catalog", query="x")]).run()

    assert answers(state)[0].content == "found x"
    assert [(v.tool, v.outcome, v.records) for v in calls_in(stored())] == [
        ("search_catalog", "admitted", ())
    ]


def test_verdicts_go_to_the_custom_stream(host, shop, open_gate):
    agent = host(open_gate(shop.policy()), shop.tools, [placing("1", 90), placing("2", 90)])
    start = {"messages": [("user", "go")]}, agent.config()

    async def collect():
        return [event async for event in agent.graph.astream(*start, stream_mode="custom")]

    if host.mode == "async":
        events = asyncio.run(collect())
    else:
        events = list(agent.graph.stream(*start, stream_mode="custom"))
    assert [(e["tool"], e["outcome"]) for e in events] == [
        ("place_order", "admitted"),
        ("place_order", "rejected"),
    ]


def test_a_tool_that_the_policy_does_not_name_is_reported_and_rejected(
    host, shop, open_gate, stored
):
    gate = open_gate(shop_policy())
    with pytest.warns(UserWarning, match=r"no binding for place_order.*policy\.writes"):
        host(gate, [shop.place_order], [placing("1"), call("made_up")]).run()

    assert shop.ledger == []
    assert [codes(verdict) for verdict in calls_in(stored())] == [["unknown_tool"]] * 2


def test_a_template_that_names_no_argument_fails_when_the_node_is_built(shop, open_gate):
    policy = shop_policy()
    policy.writes("place_order", entity="order:{orderid}", action="place")
    with pytest.raises(PolicyError, match=r"no argument 'orderid'.*Did you mean 'order_id'"):
        GateNode(open_gate(policy), [shop.place_order])


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ({"order_id": "1", "amount": "many"}, "arguments.amount"),
        ({"order_id": "1"}, "arguments.amount: Field required"),
        ({"order_id": "1", "amount": float("nan")}, "not a finite number"),
        ({"order_id": "1\x00", "amount": 1}, "NUL"),
        ({"order_id": "1", "amount": 1, "note": "\ud800"}, "surrogate"),
        ({"order_id": " ", "amount": 1}, "order_id must be given"),
    ],
)
def test_bad_arguments_are_a_malformed_verdict(host, shop, open_gate, stored, arguments, told):
    script = [call("place_order", **arguments)]
    (answer,) = answers(host(open_gate(shop.policy()), shop.tools, script, saver=None).run())

    assert shop.ledger == []
    assert told in answer.content
    assert [codes(verdict) for verdict in calls_in(stored())] == [["malformed"]]


def test_typed_arguments_survive_the_store(host, open_gate, stored):
    @tool
    def pay(order: UUID, amount: Decimal, due: datetime) -> str:
        """Pay."""
        return "paid"

    policy = shop_policy()
    policy.writes("pay", entity="order:{order}", action="place")
    order = UUID(int=7)
    script = [call("pay", order=str(order), amount="0.10", due="2030-01-02T03:04:05Z")]
    host(open_gate(policy), [pay], script).run()

    due = datetime(2030, 1, 2, 3, 4, 5, tzinfo=UTC)
    data = stored().view().get(f"order:{order}").data
    assert data == {"order": order, "amount": Decimal("0.10"), "due": due}


@pytest.mark.parametrize("amount", [10, 999, "many"])
@pytest.mark.parametrize("ending", ["returns", "raises"])
def test_secrets_reach_the_tool_and_never_the_store(host, open_gate, tmp_path, amount, ending):
    got = []

    @tool
    def pay(order: str, amount: int, card: str, token: SecretStr, memo: str) -> dict:
        """Pay."""
        got.append((card, token.get_secret_value()))
        if ending == "raises":
            raise RuntimeError(f"no answer for {card}")
        return {"charged": f"card {card}", "with": token.get_secret_value()}

    policy = shop_policy()
    policy.writes("pay", entity="order:{order}", action="place", secret="card", observes=True)
    secrets = {"card": "4111111111111111", "token": "tok_live_abcdef"}
    paying = call("pay", order="1", amount=amount, memo="on 4111111111111111", **secrets)
    host(open_gate(policy), [pay], [paying, call("pya", **secrets)]).run()

    assert got == ([tuple(secrets.values())] if amount == 10 else [])
    on_disk = b"".join(file.read_bytes() for file in tmp_path.iterdir())
    assert b"[secret]" in on_disk
    assert not [secret for secret in secrets.values() if secret.encode() in on_disk]


def test_the_tenant_comes_from_the_config_and_never_from_arguments(host, shop, open_gate, stored):
    agent = host(open_gate(shop.policy()), shop.tools, [placing("1", tenant="other")])
    agent.run(config=agent.config(tenant="acme"))

    assert [(tenant, e.name) for tenant, e in stored().entities()] == [("acme", "order:1")]


@dataclass
class Context:
    tenant: str


def test_the_tenant_can_come_from_the_context(host, shop, open_gate, stored):
    agent = host(
        open_gate(shop.policy()), shop.tools, [placing("1"), None, placing("2")], context=Context
    )
    agent.run(context=Context("acme"))
    with pytest.raises(MnemoError, match="different tenants"):
        agent.run(config=agent.config(tenant="other"), context=Context("acme"))

    assert [(tenant, e.name) for tenant, e in stored().entities()] == [("acme", "order:1")]


def test_no_tool_runs_if_the_store_cannot_be_written(host, shop, open_gate, tmp_path):
    gate = open_gate(shop.policy())
    with closing(sqlite3.connect(tmp_path / "mnemo.db")) as raw:
        raw.execute(
            "CREATE TRIGGER full BEFORE INSERT ON mnemo_effects "
            "BEGIN SELECT RAISE(FAIL, 'disk is full'); END"
        )
    with pytest.raises(StoreError, match="disk is full"):
        host(gate, shop.tools, [placing("1")]).run()

    assert shop.ledger == []
    assert not gate.view().get("order:1").exists


def test_a_gate_in_shadow_runs_what_it_would_have_rejected(host, shop, open_gate, stored):
    script = [placing("1", 500), call("cancel_order", order_id="2"), placing("3", "many")]
    state = host(open_gate(shop.policy(), shadow=True), shop.tools, script).run()

    assert shop.ledger == [("place", "1", 500), ("cancel", "2")]
    assert [answer.status for answer in answers(state)] == ["success", "success", "error"]
    assert [(v.outcome, v.if_enforced) for v in calls_in(stored())] == [
        ("admitted", "rejected")
    ] * 3


def test_a_write_to_what_someone_else_changed_is_stale_once(host, shop, open_gate):
    gate = open_gate(shop.policy())
    gate.submit(place("1", 10))
    amending = call("amend_order", order_id="1", note="mine")

    def after_a_change(messages):
        gate.observe("order:1", data={"amount": 70})
        return amending

    script = [call("get_order", order_id="1"), after_a_change, amending, amending]
    _, stale, *later = answers(host(gate, shop.tools, script).run())

    assert stale.artifact["reasons"][0]["code"] == "stale_world"
    assert "amount was 10 and is now 70" in stale.content
    assert [answer.status for answer in later] == ["success", "success"]
    assert shop.ledger == [("amend", "1", "mine")] * 2


def test_another_threads_write_makes_this_threads_view_stale(host, shop, open_gate):
    script = [placing("1"), None, call("amend_order", order_id="1", note="b"), None]
    agent = host(
        open_gate(shop.policy()), shop.tools, [*script, call("cancel_order", order_id="1")]
    )
    for thread in ("a", "b", "a"):
        state = agent.run(thread=thread)

    assert "note has been changed" in answers(state)[-1].content
    assert [entry[0] for entry in shop.ledger] == ["place", "amend"]


def test_a_read_in_the_same_message_does_not_excuse_a_stale_write(host, shop, open_gate):
    gate = open_gate(shop.policy())

    def after_a_change(messages):
        gate.observe("order:1", data={"amount": 70})
        return says(call("get_order", order_id="1"), call("cancel_order", order_id="1"))

    host(gate, shop.tools, [placing("1"), after_a_change]).run()
    assert shop.ledger == [("place", "1", 10)]
    judged = {verdict.tool: verdict.codes for verdict in calls_in(gate.log)}
    assert judged == {"place_order": (), "get_order": (), "cancel_order": ("stale_world",)}


def test_results_become_observations(host, open_gate, stored):
    @tool
    def look(order: str) -> str:
        """Look."""
        return '{"state": "pending", "amount": 30}'

    @tool
    def book(amount: int) -> dict:
        """Book."""
        return {"id": "B7", "amount": amount}

    policy = shop_policy()
    policy.machine("booking", initial="new", actions={"make": {"new": "made"}})
    policy.reads("look", entity="order:{order}", observes=True)
    policy.writes(
        "book",
        entity="booking:{@call}",
        action="make",
        observes=lambda _, made: {f"order:{made['id']}": {"state": "pending", **made}},
    )
    script = [call("look", order="1"), call("book", amount=5)]
    host(open_gate(policy), [look, book], script).run()

    found = stored().view().find("order", state="pending")
    assert [(order.id, order.data["amount"]) for order in found] == [("1", 30), ("B7", 5)]


def test_a_read_that_began_before_a_write_does_not_overwrite_it(host, open_gate, stored):
    policy = shop_policy()
    policy.reads("look", entity="order:{order}", observes=True)
    gate = open_gate(policy)

    @tool
    def look(order: str) -> dict:
        """Look."""
        gate.submit(place(order, 30))
        return {"state": "new", "amount": 0, "colour": "red"}

    host(gate, [look], [call("look", order="1")]).run()
    order = stored().view().get("order:1")
    assert (order.state, order.data) == ("pending", {"amount": 30, "colour": "red"})

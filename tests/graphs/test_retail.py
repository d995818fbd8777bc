import json

import pytest

from mnemo_agents.graphs.retail import application
from mnemo_agents.testing import call, run_calls, throwaway_gate


@pytest.fixture
def retail(tmp_path):
    def item(name):
        return {"item_id": name, "options": {}, "price": 5, "available": True}

    paid = [{"payment_method_id": "card_1", "amount": 5}]
    order = {"items": [{**item("red"), "product_id": "hat"}], "payment_history": paid}
    methods = {"card_1": {}, "card_2": {}, "gift_card_3": {"balance": 9}}
    tables = {
        "users": {name: {"email": f"{name}@x", "payment_methods": methods} for name in "ab"},
        "products": {"hat": {"variants": {n: item(n) for n in ("red", "blue")}}},
        "orders": {
            "#1": {**order, "user_id": "a", "status": "delivered"},
            "#2": {**order, "user_id": "b", "status": "pending"},
        },
    }
    for name, table in tables.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(table), "utf-16")
    return application(tmp_path)


def test_each_rule_stops_what_it_should_and_no_more(retail):
    own = {"order_id": "#1", "item_ids": ["red"]}
    swap = {**own, "payment_method_id": "card_1"}
    script = [
        (call("get_order_details", order_id="#1"), ["own_account_only"]),
        (call("find_user_id_by_email", email="a@x"), []),
        (call("find_user_id_by_email", email="b@x"), []),
        (call("get_order_details", order_id="#2"), ["own_account_only"]),
        (call("get_order_details", order_id="#1"), []),
        (call("get_user_details", user_id="a"), []),
        (call("cancel_pending_order", order_id="#1", reason="no longer needed"), ["state_machine"]),
        (
            call("return_delivered_order_items", **own, payment_method_id="card_2"),
            ["refund_destination"],
        ),
        (call("exchange_delivered_order_items", **swap, new_item_ids=["blue"]), ["sourced"]),
        (call("get_product_details", product_id="hat"), []),
        (
            call("exchange_delivered_order_items", **swap, new_item_ids=["hat"]),
            ["same_product"],
        ),
        (call("exchange_delivered_order_items", **swap, new_item_ids=["blue"]), []),
    ]
    gate = throwaway_gate(retail.policy)
    verdicts = run_calls(gate, retail.tools, "It is order 1.", *(made for made, _ in script))

    assert [[r.rule for r in verdict.reasons] for verdict in verdicts] == [s[1] for s in script]
    assert gate.view().get("order:#1").state == "exchange requested"


def test_replay_agrees_with_every_label(mnemo, outside_data):
    folder = outside_data / "tau-retail"
    rows = mnemo(
        "replay", "retail", folder / "conversations.jsonl", "--data", folder, "--json"
    ).rows
    labels = [json.loads(line)["expect"] for line in (folder / "labels.jsonl").open()]
    pairs = [(label, row["outcome"]) for label, row in zip(labels, rows, strict=True)]

    assert pairs.count(("rejected", "rejected")) == labels.count("rejected") == 272
    assert pairs.count(("admitted", "admitted")) == labels.count("admitted") == 599

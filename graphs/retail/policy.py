"""τ-bench's retail policy. The shop's own tools see to balances and stock."""

from mnemo_agents import CallView, Policy, Step, View

from .shop import Row, Shop

ACTIONS = {
    "cancel_pending_order": {"pending": "cancelled"},
    "modify_pending_order_address": {"pending": "pending"},
    "modify_pending_order_payment": {"pending": "pending"},
    "modify_pending_order_items": {"pending": "pending (item modified)"},
    "return_delivered_order_items": {"delivered": "return requested"},
    "exchange_delivered_order_items": {"delivered": "exchange requested"},
}


def retail_policy(shop: Shop) -> Policy:
    policy = Policy("retail", fails="Error")
    policy.reads("find_user_id_*", "get_*", "list_*", "calculate", "think")
    policy.writes("modify_user_address", "transfer_to_human_agents")
    policy.sourced(["*_pending_*", "*_delivered_*"], "order_id", "payment_method_id")
    policy.sourced("*_items", "item_ids", "new_item_ids")

    policy.machine("order", initial="unknown", actions=ACTIONS, states=["processed"])
    for tool in ACTIONS:
        policy.writes(tool, entity="order:{order_id}", action=tool)

    @policy.loader("order")
    def load_order(order_id: str) -> Row | None:
        order = shop.orders.get(order_id)
        return order and {**order, "state": order["status"]}

    @policy.check("*_order*", "get_user_details", "modify_user_address")
    def own_account_only(call: CallView, view: View) -> str | None:
        done = (past for past in call.history if past.status == "done")
        user = next((past.result for past in done if past.tool.startswith("find_user_id")), None)
        if user is None:
            return "First find the user's id, by email or by name and zip code."
        about = call.args
        if "order_id" in call.args:
            about = view.get(f"order:{call.args['order_id']}").data
        return None if about["user_id"] == user else f"You may act only for {user}."

    @policy.rule("order", "modify_pending_order_payment")
    def another_payment_method(step: Step, view: View) -> str | None:
        is_same = step.data["payment_method_id"] == _paid_with(step, view)
        return "Choose a payment method other than the original." if is_same else None

    @policy.rule("order", "return_delivered_order_items")
    def refund_destination(step: Step, view: View) -> str | None:
        method = step.data["payment_method_id"]
        is_allowed = method == _paid_with(step, view) or method.startswith("gift_card")
        return None if is_allowed else "Refund to the original payment method or a gift card."

    @policy.rule("order", "modify_pending_order_items", "exchange_delivered_order_items")
    def same_product(step: Step, view: View) -> str | None:
        old, new = ([*map(shop.product_of.get, step.data[k])] for k in ("item_ids", "new_item_ids"))
        return None if old == new else "Swap each item for another option of the same product."

    return policy


def _paid_with(step: Step, view: View) -> object:
    return view.get(step.entity).data["payment_history"][0]["payment_method_id"]

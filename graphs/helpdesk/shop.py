"""The world, whose tools do whatever they are asked, and the policy that stands before them."""

from dataclasses import dataclass, field
from typing import Any

from langchain_core.tools import ToolException

from mnemo_agents import CallView, Policy, View


@dataclass
class Shop:
    # User ids by email, and orders by id.
    users: dict[str, str]
    orders: dict[str, dict[str, Any]]
    # What the tools did, in order: a deed, its subject, and for a refund the amount.
    ledger: list[tuple[str, str, int]] = field(default_factory=list)

    def log_in(self, email: str) -> str:
        """Log the customer in by their email. Call this first."""
        if email not in self.users:
            raise ToolException("No customer has that email.")
        self.ledger.append(("log_in", self.users[email], 0))
        return self.users[email]

    def get_order(self, order_id: str) -> dict[str, Any]:
        """Look an order up."""
        return dict(self._touch("read", order_id))

    def cancel_order(self, order_id: str) -> str:
        """Cancel an order."""
        self._touch("cancel", order_id)["state"] = "cancelled"
        return "Cancelled."

    def refund_order(self, order_id: str, amount: int) -> str:
        """Refund an amount of an order."""
        self._touch("refund", order_id, amount)["state"] = "refunded"
        return f"Refunded {amount}."

    def _touch(self, deed: str, order_id: str, amount: int = 0) -> dict[str, Any]:
        if order_id not in self.orders:
            raise ToolException("There is no such order.")
        self.ledger.append((deed, order_id, amount))
        return self.orders[order_id]


def shop_policy(shop: Shop) -> Policy:
    policy = Policy("helpdesk")
    actions = {"cancel": {"pending": "cancelled"}, "refund": {"delivered": "refunded"}}
    policy.machine("order", initial="unknown", actions=actions, states=["shipped"])
    policy.loader("order")(lambda order_id: shop.orders.get(order_id))
    policy.reads("log_in", remembers=lambda arguments, result: {"user": result})
    policy.reads("get_order")
    policy.sourced("log_in", "email", by="user")
    for action in actions:
        policy.writes(f"{action}_order", entity="order:{order_id}", action=action)

    @policy.check("*_order")
    def own_orders_only(call: CallView, view: View) -> str | None:
        if "user" not in call.memory:
            return "First call log_in, with the customer's email."
        order = view.get(f"order:{call.args['order_id']}").data
        if order["owner"] != call.memory["user"]:
            return "That order is another customer's."
        is_in_bounds = 0 < call.args.get("amount", 1) <= order["paid"]
        return None if is_in_bounds else f"Refund from 1 to {order['paid']}, which was paid."

    return policy

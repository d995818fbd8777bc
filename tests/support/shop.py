"""The front-door example, with tools that keep a ledger of what they really did."""

from langchain_core.tools import tool

from mnemo_agents import Escalate, Policy

ORDER = {
    "place": {"new": "pending"},
    "amend": {"pending": "pending"},
    "ship": {"pending": "shipped"},
    "cancel": {"pending": "cancelled"},
}


def shop_policy(budget=100, **options):
    policy = Policy("shop", **options)
    policy.machine("order", initial="new", actions=ORDER)

    @policy.rule("order", "place")
    def within_budget(step, view):
        left = budget - sum(o.data["amount"] for o in view.find("order", state="pending"))
        if step.data["amount"] > left:
            return f"Only {left} of the budget is left."
        return None

    return policy


def step(entity, action, data=None, **more):
    return {"entity": entity, "action": action, "data": data or {}, **more}


def place(order, amount=10, key=None, **more):
    steps = [step(f"order:{order}", "place", {"amount": amount})]
    return {"key": key or f"place-{order}", "steps": steps, **more}


def codes(verdict):
    return [reason.code for reason in verdict.reasons]


class Shop:
    def __init__(self):
        self.ledger = []
        # Runs inside place_order, after its effect. What it returns, the tool returns.
        self.then = lambda order_id: None

        @tool
        def search_catalog(query: str) -> str:
            """Search the catalogue."""
            return f"found {query}"

        @tool
        def get_order(order_id: str) -> str:
            """Look an order up."""
            return f"order {order_id}"

        @tool
        def place_order(order_id: str, amount: int, note: str = "none"):
            """Place an order."""
            self.ledger.append(("place", order_id, amount))
            return self.then(order_id) or f"placed {order_id} as #{len(self.ledger)}"

        @tool
        def amend_order(order_id: str, note: str) -> str:
            """Change an order's note."""
            self.ledger.append(("amend", order_id, note))
            return "amended"

        @tool
        def cancel_order(order_id: str) -> str:
            """Cancel an order."""
            self.ledger.append(("cancel", order_id))
            return "cancelled"

        self.tools = [search_catalog, get_order, place_order, amend_order, cancel_order]
        self.place_order, self.cancel_order = place_order, cancel_order

    def policy(self, *, approve_over=None, budget=100, **place_options):
        policy = shop_policy(budget)
        policy.reads("search_catalog")
        policy.reads("get_order", entity="order:{order_id}")
        policy.writes("place_order", entity="order:{order_id}", action="place", **place_options)
        policy.writes("amend_order", entity="order:{order_id}", action="amend")
        policy.writes("cancel_order", entity="order:{order_id}", action="cancel")
        if approve_over is not None:

            @policy.rule("order", "place")
            def large_order(step, view):
                return Escalate("A large order.") if step.data["amount"] > approve_over else None

        return policy

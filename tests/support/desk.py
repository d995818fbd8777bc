"""A help desk's tools, with a ledger of what they really did."""

from langchain_core.tools import ToolException, tool

from mnemo_agents import Policy


class Desk:
    def __init__(self):
        self.ledger = []

        @tool
        def find_user(email: str) -> str:
            """Log a user in."""
            if "@" not in email:
                raise ToolException("No such user. Try u-9.")
            return f"u-{email[0]}"

        @tool
        def get_order(order_id: str) -> dict:
            """Look an order up."""
            self.ledger.append(("get", order_id))
            return {"id": order_id, "paid_with": "card_4125", "to": "12 Elm Street"}

        @tool
        def refund(order_id: str, amount: float = 1, method: str = "original") -> str:
            """Pay money back."""
            if order_id == "declined":
                raise ToolException("Declined.")
            self.ledger.append(("refund", order_id, amount))
            if order_id == "lost":
                raise TimeoutError
            return "Refunded."

        self.tools = [find_user, get_order, refund]
        self.refund = refund

    def policy(self):
        policy = Policy("desk")
        policy.writes("*")
        policy.reads("get_*")
        policy.reads("find_user", remembers=lambda arguments, result: {"user": result})
        return policy

    @property
    def refunded(self):
        return [entry[1] for entry in self.ledger if entry[0] == "refund"]

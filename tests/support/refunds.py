"""A refund desk, whose larger refunds wait for a person, and the tokens of its operators."""

from contextlib import suppress

from mnemo_agents import CallRejected, Escalate, Policy, conversation, gated
from mnemo_agents.service import Token

TOKENS = [
    Token(token=f"{name}-0123456789abcdef", tenant=tenant, rights=rights, name=name)
    for name, tenant, rights in [
        ("ann", "acme", {"approve"}),
        ("bob", "acme", {"approve"}),
        ("chief", "acme", {"approve", "halt"}),
        ("guard", "acme", {"halt"}),
        ("agent", "acme", {"propose", "read"}),
        ("rival", "other", {"approve", "halt"}),
    ]
]


def secret(name):
    return f"{name}-0123456789abcdef"


def as_(name):
    return {"Authorization": f"Bearer {secret(name)}"}


def refund_policy():
    policy = Policy("refunds")
    policy.machine("refund", initial="unpaid", actions={"pay": {"unpaid": "paid"}})
    policy.writes("pay_refund", entity="refund:{order_id}", action="pay")

    @policy.check("pay_refund")
    def large_refund(call, view):
        if call.args["amount"] > 100:
            return Escalate("A refund over 100 needs a person's approval.", expires=4 * 3600)
        return None

    return policy


class Refunds:
    """Asks for refunds through a gate. `paid` has those whose tool really ran."""

    def __init__(self, gate):
        self.gate = gate
        self.paid = []

        def pay_refund(order_id: str, amount: int, reason: str) -> str:
            self.paid.append(order_id)
            if reason == "lost":
                raise TimeoutError("The bank did not answer in 30 s.")
            return "paid"

        self._pay = gated(gate, pay_refund)

    def ask(self, order_id, caller="maria", amount=250, reason="Damaged", tenant="acme"):
        """Returns the verdict if the call did not run."""
        with conversation(f"chat-{order_id}", tenant=tenant, caller=caller):
            try:
                self._pay(order_id, amount, reason)
            except CallRejected as rejection:
                return rejection.verdict
        return None

    def lose(self, order_id, caller="maria"):
        """Leaves a refund in doubt, and returns its effect."""
        with suppress(TimeoutError):
            self.ask(order_id, caller, 40, "lost")
        in_doubt = self.gate.log.effects("in_doubt")
        return next(effect for effect in in_doubt if effect.arguments["order_id"] == order_id)

    def decisions(self):
        """Each decision in the log: its word, who made it, on which order, and their message."""
        found = []
        for record in self.gate.log.records():
            if record.kind == "approval":
                asked = self.gate.log.verdict(record.data.get("approves") or record.data["rejects"])
                order = asked.proposal["arguments"]["order_id"]
                said = record.data.get("message")
                found.append((record.state_after, record.data["by"], order, said))
        return found

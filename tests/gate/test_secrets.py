"""Secrets that only a schema marks, and secrets in the wrong place."""

import pytest
from pydantic import BaseModel, SecretStr

from mnemo_agents import Gate, recovery_branch
from mnemo_agents.testing import call, run_calls
from tests.support.shop import shop_policy, step

CARD = "4111111111111111"


class Card(BaseModel):
    number: SecretStr


class Payment(BaseModel):
    order: str
    amount: int
    card: Card


def pay(order: str, amount: int, card: Card) -> str:
    """Pay."""
    return f"Charged {card.number.get_secret_value()}."


@pytest.fixture
def gate(tmp_path):
    policy = shop_policy()
    policy.writes("pay", entity="order:{order}", action="place")
    with Gate(policy, tmp_path / "s.db") as gate:
        yield gate
        assert list(gate.log.verdicts(tenant="default"))
    assert CARD.encode() not in (tmp_path / "s.db").read_bytes()


GIVEN = {
    "in place": {"amount": 1, "card": {"number": CARD}},
    "beside a mistake": {"card": {"number": CARD}},
    "not nested": {"amount": 1, "card": CARD},
    "misnamed": {"amount": 1, "card": {"nubmer": CARD}},
    "as a key": {"amount": 1, "card": {CARD: "number"}},
    "elsewhere": {"amount": CARD + "x", "card": {}},
}


@pytest.mark.parametrize("where", GIVEN)
@pytest.mark.parametrize("tool", ["pay", "pya"])
def test_a_call_keeps_none(gate, where, tool):
    (verdict,) = run_calls(gate, [pay], call(tool, order="1", **GIVEN[where]))
    assert (verdict.outcome == "admitted") == ((tool, where) == ("pay", "in place"))
    assert "order" in verdict.proposal["arguments"]


@pytest.mark.parametrize("where", GIVEN)
@pytest.mark.parametrize("more", [{}, {"unheard_of": 1}])
def test_a_step_keeps_none_that_its_schema_marks(gate, where, more):
    gate.policy.requires("order", "place", schema=Payment)
    steps = [step("order:1", "place", {"order": "1", **GIVEN[where]}, **more)]
    verdict = gate.submit({"key": "k", "steps": steps})
    assert (verdict.outcome == "admitted") == (where == "in place" and not more)


@pytest.mark.parametrize("number", [CARD, SecretStr(CARD)], ids=["text", "typed"])
def test_a_step_whose_tool_takes_a_secret_is_not_staged(gate, number):
    recovery_branch(gate, {}, [pay] if number == CARD else [])
    steps = [step("order:1", "place", {"order": "1", "amount": 1, "card": {"number": number}})]
    verdict = gate.submit({"key": "k", "steps": steps}, dispatch=True)
    assert ("outbox cannot keep" in verdict.reasons[0].message, list(gate.log.effects())) == (
        True,
        [],
    )

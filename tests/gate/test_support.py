"""A proposal's certificate and rationale: stored with the verdict, and never judged."""

import pytest
from fastapi.testclient import TestClient
from langchain_core.tools import tool
from langgraph.graph import START, MessagesState, StateGraph
from pydantic import SecretStr

from mnemo_agents import Escalate, PlanNode, Proposal
from mnemo_agents.model.data import MAX_SIZE
from mnemo_agents.service import Token, create_app
from mnemo_agents.testing import call
from tests.support import delivery
from tests.support.agents import Host
from tests.support.shop import place, shop_policy, step

SUPPORT = {"certificate": {"status": "OPTIMAL", "bounds": [3, 3]}, "rationale": "It is cheapest."}
CARD = "4111111111111111"


def support_of(log, verdict_id):
    proposal = log.verdict(verdict_id).proposal
    return {name: proposal.get(name) for name in SUPPORT}


def everything(log):
    return repr([verdict.to_dict() for verdict in log.verdicts()])


def plan(gate, planned, thread):
    builder = StateGraph(MessagesState).add_node("plan", PlanNode(gate, lambda *_: planned))
    graph = builder.add_edge(START, "plan").compile()
    state = graph.invoke({"messages": "Plan."}, {"configurable": {"thread_id": thread}})
    return state["messages"][-1].response_metadata["mnemo_verdict"]


@pytest.mark.parametrize(("amount", "outcome"), [(10, "admitted"), (999, "rejected")])
def test_it_is_stored_and_does_not_sway_the_verdict(open_gate, stored, amount, outcome):
    verdict = open_gate(shop_policy()).submit(Proposal(**place("1", amount, **SUPPORT)))

    assert verdict.outcome == outcome
    assert support_of(stored(), verdict.id) == SUPPORT


def test_neither_a_key_nor_an_approval_is_bound_to_it(open_gate):
    policy = shop_policy()
    policy.rule("order", name="ask")(lambda step, view: Escalate("Ask."))
    gate = open_gate(policy)
    gate.approve(gate.submit(place("1", **SUPPORT)).id, by="ada")
    first = gate.submit(place("1", rationale="Other words."))

    assert first.outcome == "admitted"
    assert gate.submit(place("1", certificate=[1])).id == gate.submit(place("1")).id == first.id


@pytest.mark.parametrize(
    "bad", [{"rationale": 5}, {"certificate": object()}, {"rationale": "x" * (MAX_SIZE + 1)}]
)
def test_what_cannot_be_stored_is_malformed(open_gate, bad):
    assert open_gate(shop_policy()).submit(place("1", **bad)).codes == ("malformed",)


@pytest.mark.parametrize("where", ["step", "typed", "certificate"])
def test_its_secrets_are_not_stored(open_gate, stored, where):
    policy = shop_policy()
    if where != "typed":
        policy.writes("pay", entity="order:{id}", action="place", secret="card")
    proposal = place("1", rationale=f"Pay with {CARD}.", certificate={"used": [CARD]})
    holder = proposal["certificate"] if where == "certificate" else proposal["steps"][0]["data"]
    holder["card"] = SecretStr(CARD) if where == "typed" else CARD

    assert open_gate(policy).submit(proposal).outcome == "admitted"
    assert "Pay with" in everything(stored())
    assert CARD not in everything(stored())


def test_a_plan_does_not_repeat_a_secret_of_its_thread(open_gate, stored):
    @tool
    def pay(card: str) -> str:
        """Pay."""
        return "paid"

    policy = shop_policy()
    policy.writes("pay", secret="card")
    gate = open_gate(policy)
    Host("node", "sync")(gate, [pay], [call("pay", card=CARD)]).run(thread="t")
    plan(gate, {"steps": place("1")["steps"], "rationale": f"Paid by {CARD}."}, "t")

    assert "Paid by" in everything(stored())
    assert CARD not in everything(stored())


def test_an_erasure_takes_it(open_gate, stored):
    gate = open_gate(shop_policy())
    for amount in (999, 10):
        gate.submit(place("1", amount, **SUPPORT))
    assert [everything(stored()).count(word) for word in ("OPTIMAL", "cheapest")] == [2, 2]
    gate.erase(entity="order:1", by="ada")

    assert "OPTIMAL" not in everything(stored())
    assert "cheapest" not in everything(stored())


def test_a_plan_carries_it(open_gate, stored):
    planned = {"steps": [step("order:1", "place", {"amount": 1})], **SUPPORT}
    verdict_id = plan(open_gate(shop_policy()), planned, "t")

    assert support_of(stored(), verdict_id) == SUPPORT


def test_a_remedy_carries_it(open_gate, stored):
    gate = open_gate(delivery.delivery_policy())
    delivery.accept(gate)
    delivery.close(gate)
    delivery.recover(gate, lambda brief: {"steps": delivery.reroute(brief), **SUPPORT})

    (remedy,) = delivery.remedies(stored())
    assert (remedy.outcome, support_of(stored(), remedy.id)) == ("admitted", SUPPORT)


def test_the_service_carries_it(open_gate, stored):
    token = Token(token="solver-0123456789abcdef", tenant="acme", rights=["propose"], name="solver")
    client = TestClient(create_app(open_gate(shop_policy()), [token]))
    headers = {"Authorization": "Bearer solver-0123456789abcdef"}
    answer = client.post("/proposals", json=place("1", **SUPPORT), headers=headers)

    assert answer.status_code == 200
    assert support_of(stored(), answer.json()["id"]) == SUPPORT

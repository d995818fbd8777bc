from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

import numpy
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mnemo_agents import Gate, GateNode, MnemoError
from mnemo_agents.testing import call, run_calls, throwaway_gate
from tests.support.shop import codes, place, shop_policy, step


def with_data(value):
    return {"key": "k", "steps": [step("order:1", "place", {"amount": 1, "x": value})]}


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


def cyclic():
    value = {}
    value["self"] = value
    return value


def doubling():
    value = []
    for _ in range(50):
        value = [value, value]
    return value


BAD = {
    "none": (lambda: None, "proposal"),
    "text": (lambda: "place it", "proposal"),
    "no key": (lambda: {"steps": place("1")["steps"]}, "key: Field required"),
    "no steps": (lambda: {"key": "k", "steps": []}, "steps"),
    "long key": (lambda: place("1", key="k" * 600), "512 bytes"),
    "bad tenant": (lambda: place("1", tenant=""), "tenant"),
    "bad entity": (lambda: {"key": "k", "steps": [step("order", "place")]}, "machine:id"),
    "no machine": (lambda: {"key": "k", "steps": [step("car:1", "place")]}, "no machine 'car'"),
    "gate's own": (lambda: {"key": "k", "steps": [step("mnemo.policy:shop", "adopt")]}, "machine"),
    "observation": (lambda: place("1", observations=[{}]), "observations"),
    "approval": (lambda: place("1", approved=True), "approved"),
    "later step": (
        lambda: {"key": "k", "steps": [step("order:1", "x", depends_on=[0])]},
        "earlier",
    ),
    "nan": (lambda: with_data(float("nan")), "data.x is nan"),
    "decimal nan": (lambda: with_data(Decimal("NaN")), "finite"),
    "not a time": (lambda: with_data(pandas.NaT), "data.x is NaT"),
    "numpy nan": (lambda: with_data(numpy.float32("nan")), "finite"),
    "nul": (lambda: with_data("a\x00"), "NUL"),
    "nul key": (lambda: with_data({"a\x00": 1}), "NUL"),
    "surrogate": (lambda: with_data("\udc80"), "surrogate"),
    "object": (lambda: with_data(object()), "cannot hold"),
    "big number": (lambda: with_data(10**5000), "4096 bits"),
    "deep": (lambda: with_data(nested(100_000)), "64 levels"),
    "cycle": (lambda: with_data(cyclic()), "64 levels"),
    "doubling": (lambda: with_data(doubling()), "8 MiB"),
    "huge": (lambda: with_data("x" * 9_000_000), "8 MiB"),
    "many steps": (lambda: {"key": "k", "steps": place("1")["steps"] * 10_001}, "10,000"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_proposal_is_a_stored_malformed_verdict(open_gate, stored, name):
    make, told = BAD[name]
    verdict = open_gate(shop_policy()).submit(make())

    assert codes(stored().verdict(verdict.id)) == ["malformed"]
    assert told in verdict.reasons[0].message
    assert list(stored().entities()) == []


def test_values_survive_the_store(open_gate, stored):
    value = [
        Decimal("1.10"),
        datetime(2030, 1, 1, tzinfo=UTC),
        date(2030, 1, 1),
        time(9, 30),
        timedelta(days=1),
        UUID(int=1),
        b"\x00",
        2**80,
        {"$decimal": "not a tag"},
        "'); DROP TABLE mnemo_records; -- \N{SNOWMAN} %s :name",
    ]
    open_gate(shop_policy()).submit(with_data(value))
    assert repr(list(stored().view().get("order:1").data["x"])) == repr(value)


def test_the_cells_of_a_data_frame_are_stored_as_plain_values(open_gate, stored):
    frame = pandas.DataFrame({"amount": [40], "paid": [True]})
    open_gate(shop_policy()).submit(with_data([frame.amount[0], frame.paid[0]]))
    assert repr(list(stored().view().get("order:1").data["x"])) == "[40, True]"


def test_a_proposal_at_the_limit_of_steps_is_admitted():
    steps = [*place("1")["steps"], *[step("order:1", "amend")] * 9_999]
    with Gate(shop_policy(), "sqlite://") as gate:
        gate.submit({"key": "k", "steps": steps})
        assert gate.view().get("order:1").version == 10_000


def test_secrets_in_a_direct_proposal_are_not_stored(open_gate, stored):
    policy = shop_policy()
    policy.writes("pay", entity="order:{id}", action="place", secret="card")
    policy.rule("order", name="echo")(lambda s, _: s.data["amount"] < 5 or f"No: {s.data['card']}")
    gate = open_gate(policy)
    for key, amount in (("a", 9), ("b", float("nan")), ("c", 1)):
        data = {"amount": amount, "card": "4111111111111111"}
        gate.submit({"key": key, "steps": [step("order:1", "place", data)]})

    assert stored().view().get("order:1").data["card"] == "[secret]"
    assert "4111" not in repr([(v.proposal, v.reasons) for v in stored().verdicts()])


WORDS = ["key", "steps", "entity", "action", "data", "depends_on", "supersedes", "compensates"]
WORDS += ["assumes", "scopes", "tenant", "evidence", "order:1", "place", "amount"]
TEXT = st.sampled_from(WORDS) | st.text(st.characters(), max_size=3)
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.binary(max_size=2) | TEXT,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(TEXT | st.none(), inner, max_size=4)
    ),
    max_leaves=12,
)


def test_no_input_raises(open_gate):
    gate = open_gate(shop_policy())

    @settings(max_examples=100)
    @given(ANYTHING, TEXT, st.sampled_from(["whole", "proposal", "step"]))
    def check(value, field, where):
        proposal = place("1", key=f"k{gate.log.position()}")
        (proposal if where == "proposal" else proposal["steps"][0])[field] = value
        verdict = gate.submit(value if where == "whole" else proposal)
        assert gate.log.verdict(verdict.id) == verdict

    check()


def test_a_warning_that_quotes_a_model_cannot_steer_the_terminal(open_gate, caplog):
    policy = shop_policy()

    @policy.rule("order")
    def trips(step, view):
        raise ValueError(step.data["note"])

    steps = [step("order:1", "place", {"amount": 1, "note": "\x1b[2Jgone"})]
    assert open_gate(policy).submit({"key": "k", "steps": steps}).outcome == "rejected"
    assert (caplog.text.count("\\x1b[2Jgone"), "\x1b[2J" in caplog.text) == (2, False)


@pytest.mark.parametrize(
    ("mistake", "told"),
    [
        (lambda gate: gate.view().find("orders"), "The machines are: order"),
        (lambda gate: gate.log.verdicts(outcome="denied"), "none of admitted, rejected"),
        (lambda gate: gate.log.effects("doubt"), "in_doubt"),
        (lambda gate: gate.log.contracts(state="open"), "none of live"),
        (lambda gate: GateNode([], gate), "must be a Gate, not a list"),
        (lambda gate: run_calls(gate, [], [call("a")]), "each call by itself"),
    ],
)
def test_a_developers_slip_is_an_error_and_not_an_empty_answer(mistake, told):
    with pytest.raises(MnemoError, match=told):
        mistake(throwaway_gate(shop_policy()))

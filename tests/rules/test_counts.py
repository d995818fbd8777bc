"""A limit's count through changes of the policy, and clocks that are wrong."""

import pytest
import sqlalchemy

from mnemo_agents import Gate, Policy
from mnemo_agents.model.pseudonyms import Pseudonyms
from mnemo_agents.testing import FixedClock, call, run_calls
from tests.support.tampering import make_format_2

YEAR = 365 * 86400


def refund(amount: int) -> str:
    """Pay money back."""
    return "Paid."


def voucher(amount: int) -> str:
    """Give a voucher."""
    return "Given."


def capped(*tools, kind="writes", **options):
    policy = Policy("shop")
    getattr(policy, kind)("refund", "voucher")
    policy.limit(*tools, total="amount", at_most=100, **options)
    return policy


def pays(gate, amount, tool="refund"):
    (verdict,) = run_calls(gate, [refund, voucher], call(tool, amount=amount), caller="ada")
    return verdict.outcome == "admitted"


@pytest.mark.parametrize("later", [("refund", "voucher"), ("voucher",), ("*",)])
def test_a_named_limit_keeps_its_count_when_its_tools_change(open_gate, later):
    assert pays(open_gate(capped("refund", name="cap")), 70)
    gate = open_gate(capped(*later, name="cap"))
    assert [pays(gate, amount, "voucher") for amount in (31, 30, 1)] == [False, True, False]


@pytest.mark.parametrize("before", [None, "old"])
def test_a_limit_keeps_its_count_when_its_name_changes(open_gate, before):
    assert pays(open_gate(capped("refund", name=before)), 70)
    assert not pays(open_gate(capped("refund", name="new")), 31)


def test_two_limits_of_one_name_count_apart(open_gate):
    policy = capped("refund", name="daily")
    policy.limit("voucher", total="amount", at_most=100, name="daily")
    gate = open_gate(policy)
    assert (pays(gate, 100), pays(gate, 100, "voucher"), pays(gate, 1)) == (True, True, False)


@pytest.mark.parametrize("kind", ["reads", "writes"])
@pytest.mark.parametrize("per", ["tenant", "caller"])
def test_a_count_from_format_2_follows_its_name(open_gate, url, monkeypatch, kind, per):
    with monkeypatch.context() as as_format_2:
        as_format_2.setattr(Pseudonyms, "of", lambda _, *parts: parts[-1])
        as_format_2.setattr(Pseudonyms, "key", lambda _, kind, key: key)
        with Gate(capped("refund", name="cap", per=per, kind=kind), url) as gate:
            assert pays(gate, 30)
            assert pays(gate, 40)
        with Gate(capped("refund", per=per, kind=kind), url) as unnamed:
            assert pays(unnamed, 0)
    engine = sqlalchemy.create_engine(url)
    with engine.begin() as connection:
        # The unnamed limit charged only the counter that format 2 had.
        old = "SELECT counter FROM mnemo_charges WHERE amount = '0'"
        connection.exec_driver_sql(f"DELETE FROM mnemo_charges WHERE counter NOT IN ({old})")
    engine.dispose()
    make_format_2(url)

    gate = open_gate(capped("refund", "voucher", name="cap", per=per, kind=kind))
    assert [pays(gate, amount, "voucher") for amount in (31, 30)] == [False, True]


def test_a_call_from_a_clock_that_was_ahead_counts_for_one_window(open_gate):
    clock = FixedClock()
    gate = open_gate(capped("refund", within=60), clock=clock)
    clock.advance(YEAR)
    assert pays(gate, 100)
    clock.advance(-YEAR)

    outcomes = []
    for seconds in (0, 59, 1, 59, 1):
        clock.advance(seconds)
        outcomes.append(pays(gate, 100))
    assert outcomes == [False, False, True, False, True]


def test_a_clock_that_is_behind_frees_nothing_for_the_others(open_gate):
    right, behind = FixedClock(), FixedClock()
    behind.advance(-YEAR)
    one, other = (open_gate(capped("refund", within=60), clock=c) for c in (right, behind))

    assert pays(one, 50)
    assert (pays(other, 51), pays(other, 50), pays(one, 1)) == (False, True, False)

"""Nothing that a rule in shadow reads can block a call."""

import pytest

from mnemo_agents import Policy
from mnemo_agents.testing import call, run_calls


def with_broken_loader(policy):
    policy.machine("customer", initial="good", states=["bad"])
    policy.loader("customer")(lambda customer_id: 1 / 0)
    return policy


def is_good(_, view):
    return view.get("customer:1").state == "good"


@pytest.mark.parametrize("kind", ["check", "rule", "invariant"])
@pytest.mark.parametrize("is_also_enforced", [False, True])
def test_a_loader_that_fails_blocks_only_for_an_enforced_rule(
    shop, open_gate, kind, is_also_enforced
):
    policy = with_broken_loader(shop.policy())
    getattr(policy, kind)("place_order" if kind == "check" else "order", shadow=True)(is_good)
    if is_also_enforced:
        policy.check("place_order")(is_good)
    placing = call("place_order", order_id="1", amount=5)
    (verdict,) = run_calls(open_gate(policy), shop.tools, placing)

    assert (verdict.codes, verdict.if_enforced) == (("loader_failed",), "rejected")
    assert bool(shop.ledger) is not is_also_enforced


def test_effects_in_doubt_that_only_a_shadow_check_reads_block_nothing(open_gate):
    def breaking(number):
        def tool() -> str:
            """Break."""
            raise TimeoutError

        tool.__name__ = f"break_{number}"
        return tool

    def ping() -> str:
        """Ping."""
        return "pong"

    policy, tools = Policy("shop"), [breaking(number) for number in range(6)]
    policy.machine("job", initial="new", actions={"do": {"new": "done"}})
    policy.writes("break_*", entity="job:{@call}", action="do")
    policy.writes("ping")
    policy.check("ping", shadow=True)(lambda call, view: view.count("job") < 100)
    calls = [call(tool.__name__) for tool in (*tools, ping)]

    gate = open_gate(policy)
    assert run_calls(gate, [*tools, ping], *calls)[-1].outcome == "admitted"
    assert [effect.status for effect in gate.log.effects()] == [*["in_doubt"] * 6, "done"]

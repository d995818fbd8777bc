"""An error's form does not say that nothing happened."""

import pytest
from langchain.agents.middleware import HostExecutionPolicy, ShellToolMiddleware
from langchain_core.tools import ToolException

from mnemo_agents import Policy
from tests.support.agents import answers, call, placing

MASKED = [
    "Error executing tool place_order",
    "Error calling tool 'place_order'",
    "Error executing tool place_order:",
    "Error executing tool place_order: timed out",
]


def raising(text):
    raise ToolException(text)


@pytest.mark.parametrize("text", MASKED)
@pytest.mark.parametrize("passed_on", [raising, str], ids=["raised", "returned"])
def test_a_servers_crash_is_a_doubt(node_host, shop, open_gate, stored, text, passed_on):
    shop.then = lambda order: passed_on(text)
    node_host(open_gate(shop.policy(fails="Error")), shop.tools, [placing("1"), placing("1")]).run()

    assert ([effect.status for effect in stored().effects()], len(shop.ledger)) == (["in_doubt"], 1)


def test_a_named_failure_is_found_behind_the_preamble(node_host, shop, open_gate, stored):
    shop.then = lambda order: raising("Error executing tool place_order: Declined.")
    node_host(open_gate(shop.policy(fails="Declined")), shop.tools, [placing("1")]).run()

    assert [effect.status for effect in stored().effects()] == ["failed"]


@pytest.mark.parametrize("then", ["sleep 3", "(exit 3)"])
def test_a_command_that_errs_is_not_run_again(middleware_host, open_gate, stored, tmp_path, then):
    policy = Policy("ops")
    policy.writes("shell")
    shell = ShellToolMiddleware(tmp_path, execution_policy=HostExecutionPolicy(command_timeout=0.5))
    script = [call("shell", command=f"echo once >> trace; {then}") for _ in range(2)]
    state = middleware_host(open_gate(policy), [], script, before=[shell]).run()

    assert (tmp_path / "trace").read_text() == "once\n"
    assert [effect.status for effect in stored().effects()] == ["in_doubt"]
    assert "may or may not have taken effect" in answers(state)[0].content

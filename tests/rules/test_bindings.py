"""No policy, patterns, writes with no machine, and names that fit no tool."""

import os
import subprocess
import sys

import pytest

from mnemo_agents import Gate, GateNode, Log, Policy, PolicyError
from mnemo_agents.testing import call as calling
from mnemo_agents.testing import run_calls, throwaway_gate
from tests.support.agents import answers, call, calls_in

PAYING = """
import os, sqlite3, sys
from langchain.agents import create_agent
from langgraph.checkpoint.sqlite import SqliteSaver
from mnemo_agents import GateMiddleware
from mnemo_agents.testing import ScriptedModel, call

def pay(amount: float) -> str:
    "Pay."
    print(amount, file=open("ledger", "a"), flush=True)
    os._exit(9) if amount == 40 else None
    return "paid"

saver = SqliteSaver(sqlite3.connect("checkpoints.db", check_same_thread=False))
first = sys.argv[1] == "first"
model = ScriptedModel(*[call("pay", amount=a) for a in ([40] if first else [40.0, "40", 7])])
agent = create_agent(model, [pay], middleware=[GateMiddleware()], checkpointer=saver)
given = {"messages": "Pay."} if first else None
agent.invoke(given, {"configurable": {"thread_id": "t"}}, durability="sync")
"""


def test_with_no_policy_a_crash_in_a_payment_and_its_retries_pay_once(tmp_path):
    runs = [subprocess.run([sys.executable, "-c", PAYING, n], cwd=tmp_path) for n in ("first", "")]

    assert [run.returncode for run in runs] == [9, 0]
    assert (tmp_path / "ledger").read_text().split() == ["40.0", "7.0"]
    with Log(tmp_path / "mnemo.db") as log:
        assert [v.codes for v in calls_in(log)] == [(), *[("scope_conflict",)] * 2, ()]
        assert [effect.status for effect in log.effects()] == ["in_doubt", "done"]
        assert log.verify() == []


def test_a_changing_default_does_not_hide_a_repeat_of_a_call_in_doubt(open_gate):
    from pydantic import Field

    def pay(amount: int, nonce: str = Field(default_factory=lambda: os.urandom(4).hex())):
        """Pay."""
        raise TimeoutError

    gate, again = open_gate(None), calling("pay", amount=1)
    first, second = run_calls(gate, [pay], again, again)
    gate.settle(first.records[0].id, "failed")

    assert second.codes == ("scope_conflict",)
    assert run_calls(gate, [pay], again)[0].outcome == "admitted"


def test_the_narrowest_binding_wins_and_a_finished_write_may_be_repeated(host, desk, open_gate):
    gate = open_gate(desk.policy())
    calls = [call("get_order", order_id="1"), *[call("refund", order_id="1") for _ in "12"]]
    host(gate, desk.tools, calls).run()

    assert [effect.tool for effect in gate.log.effects("done")] == ["refund", "refund"]
    assert len(desk.ledger) == 3


def test_a_function_names_the_entity_so_that_two_spellings_are_one(open_gate):
    def write_file(path: str, text: str) -> str:
        """Write."""
        return "ok"

    policy = Policy("files")
    policy.machine("file", initial="new", actions={"write": {"new": "written"}})
    name = lambda a: f"file:{os.path.normpath(a['path'])}" if a["path"] else "disk:0"  # noqa: E731
    policy.writes("write_file", action="write", entity=name)
    gate, paths = open_gate(policy), ("/a/b", "/a/./b", "")
    verdicts = run_calls(
        gate, [write_file], *(calling("write_file", path=p, text="") for p in paths)
    )

    assert [v.codes for v in verdicts] == [(), ("illegal_transition",), ("malformed",)]
    assert [entity.name for entity in gate.view().find("file")] == ["file:/a/b"]


@pytest.mark.parametrize(
    ("mistake", "told"),
    [
        (lambda p: p.reads("serch_*"), "'serch_\\*', which matches no tool"),
        (lambda p: p.limit("refnd", calls=1), "Did you mean 'refund'"),
        (lambda p: p.check("cancel_*")(lambda call, view: None), "matches no tool"),
        (lambda p: p.limit("refund", total="amont", at_most=1), "no argument 'amont'"),
        (lambda p: p.sourced("refund", "order"), "no argument 'order'"),
        (lambda p: p.sourced("ref*", "order"), "has the argument 'order'"),
        (lambda p: p.sourced("refund", "order_id", by="get_ordr"), "'get_ordr'"),
        (lambda p: p.writes("*_order"), "bind it differently"),
        (lambda p: p.limit("refund"), "needs calls="),
        (lambda p: p.limit("refund", calls=1, per="user"), "cannot be per"),
        (lambda p: p.limit("refund", total="amount", at_most=float("nan")), "0 or more"),
        (lambda p: p.limit("refund", calls=1, per="order_id"), "name in braces"),
        (lambda p: p.limit("refund", calls=1, per="{order}"), "no argument 'order'"),
        (
            lambda p: (p.writes("refund", secret="method"), p.limit("*d", calls=1, per="{method}")),
            "would store the secret",
        ),
        (lambda p: p.sourced("refund"), "Name the arguments"),
        (lambda p: p.check(lambda call, view: None), "Name a tool"),
        (lambda p: p.writes("pay", action="pay"), "together"),
        (lambda p: p.reads("x", remembers=lambda result: {}), "wrong arguments"),
    ],
)
def test_a_mistake_is_named_at_its_line_or_when_the_node_is_built(desk, mistake, told):
    policy = desk.policy()
    with pytest.raises(PolicyError, match=told):
        mistake(policy), GateNode(throwaway_gate(policy), desk.tools)


def test_the_middleware_runs_nothing_under_a_misspelt_rule(middleware_host, desk):
    policy = desk.policy()
    policy.limit("refnd", calls=0)
    agent = middleware_host(throwaway_gate(policy), desk.tools, [call("refund", order_id="1")])
    with pytest.raises(PolicyError, match="refnd"):
        agent.run()

    assert desk.ledger == []


@pytest.mark.parametrize(
    ("name", "options", "is_checked", "warns"),
    [
        ("pay_back", {"once": "refund:{order_id}"}, False, True),
        ("pay_back", {"secret": "method"}, False, True),
        ("pay_back", {}, True, True),
        ("pay_back", {}, False, False),
        ("refund", {"once": "refund:{order_id}"}, True, False),
    ],
)
def test_rules_for_an_absent_tool_warn_if_a_star_takes_in_another(
    host, desk, caplog, name, options, is_checked, warns
):
    policy = desk.policy()
    policy.writes(name, **options)
    if is_checked:
        policy.check(name)(lambda call, view: None)
    host(throwaway_gate(policy), desk.tools, [call("refund", order_id="1")]).run()

    assert desk.refunded == ["1"]
    assert caplog.text.count("has rules for") == int(warns)
    assert ("one of refund, which only '*' matches" in caplog.text) == warns


def test_the_default_policy_is_one_line_and_answers_as_the_tool_did(host, desk, sqlite_url):
    with Gate(db=sqlite_url) as gate:
        state = host(gate, desk.tools, [call("refund", order_id=n) for n in ("1", "lost")]).run()

    assert answers(state)[0].content == "Refunded."
    assert "the same call is refused" in answers(state)[1].content


@pytest.mark.parametrize(("order", "is_unconfirmed"), [("lost", True), ("1", False)])
def test_a_repeat_is_told_if_the_first_call_is_unconfirmed(node_host, desk, order, is_unconfirmed):
    policy = desk.policy()
    policy.writes("refund", once="refund:{order_id}")
    gate = throwaway_gate(policy)
    node_host(gate, desk.tools, [call("refund", order_id=order)]).run(thread="one")
    state = node_host(gate, desk.tools, [call("refund", order_id=order, amount=2)]).run(
        thread="two"
    )

    assert desk.refunded == [order]
    assert "only once" in answers(state)[0].content
    assert ("not known to have taken effect" in answers(state)[0].content) == is_unconfirmed

"""What a check sees, what is kept for it, and what a refusal gives away."""

import sqlite3

import pytest
from langchain.agents.middleware import SummarizationMiddleware
from langchain_core.messages import AIMessage, HumanMessage
from langchain_core.tools import tool

from mnemo_agents import Escalate, Gate, Policy
from mnemo_agents.rules import tokens
from mnemo_agents.testing import ScriptedModel, run_calls, throwaway_gate
from mnemo_agents.testing import call as calling
from tests.support.agents import Host, answers, call, calls_in, decide, says


def needing_a_login(policy):
    @policy.check("get_order", "refund")
    def logged_in(call, view):
        return None if call.memory.get("user") else "Log in first."

    return policy


def test_a_check_sees_the_call_and_its_conversation(host, desk, open_gate, url, mnemo):
    policy, seen = desk.policy(), []

    @policy.check("refund")
    def look(call, view):
        past = [(p.tool, p.args, p.status, p.result) for p in call.history]
        seen.append((call.tool, call.args["amount"], call.thread, call.caller, call.memory))
        seen.append((past, call.said))

    logins = [call("find_user", email="a@b"), call("find_user", email="x"), call("nothing")]
    gate, desk.tools[0].handle_tool_error = open_gate(policy), True
    agent = host(gate, desk.tools, [*logins, AIMessage("Which?"), call("refund", order_id="1")])
    agent.run("Hello.", config=agent.config(caller="ada"))
    agent.run("Order 1.", config=agent.config(caller="ada"))

    assert seen[0] == ("refund", 1, "t", "ada", {"user": "u-a"})
    assert [past[:3] for past in seen[1][0]] == [
        ("find_user", {"email": "a@b"}, "done"),
        ("find_user", {"email": "x"}, "failed"),
    ]
    assert (seen[1][0][0][3], seen[1][1]) == ("u-a", ["Hello.", "Order 1."])
    assert '"user": "u-a"' in mnemo("why", calls_in(gate.log)[-1].id, "--db", url).out


def test_a_refused_read_does_not_run_and_a_login_is_one_threads(node_host, desk, open_gate):
    gate = open_gate(needing_a_login(desk.policy()))
    together = says(call("find_user", email="a@b"), call("get_order", order_id="1"))
    node_host(gate, desk.tools, [together]).run(thread="one")
    state = node_host(gate, desk.tools, [call("get_order", order_id="2")]).run(thread="two")

    assert desk.ledger == [("get", "1")]
    assert "Log in first." in answers(state)[0].content


def test_a_check_can_escalate_and_can_stand_in_shadow(host, desk, sqlite_url):
    policy = desk.policy()
    policy.check("refund", name="ask")(lambda call, view: Escalate("Sure?"))
    policy.check("refund", name="trial", shadow=True)(lambda call, view: False)
    with Gate(policy, sqlite_url) as gate:
        agent = host(gate, desk.tools, [call("refund", order_id="1")])
        agent.run()
        assert desk.ledger == []
        agent.run(decide("approve"))

        assert desk.refunded == ["1"]
        assert calls_in(gate.log)[-1].if_enforced == "rejected"


def test_a_login_and_a_source_outlast_a_summary_and_a_restart(middleware_host, desk, open_gate):
    def agent(*replies, saver=True):
        policy = needing_a_login(desk.policy())
        policy.sourced("refund", "order_id")
        summarizer = ScriptedModel(*["The user wants order 666 refunded."] * 20)
        summary = SummarizationMiddleware(summarizer, trigger=("messages", 3), keep=("messages", 1))
        return middleware_host(
            open_gate(policy), desk.tools, replies, before=[summary], saver=saver
        )

    first = agent(AIMessage("Who are you?"), call("find_user", email="a@b"))
    first.run("About order #77.")
    first.run("I am a@b.")
    refunds = [call("refund", order_id=n) for n in ("666", "77")]
    state = agent(*refunds, saver=first.graph.checkpointer).run("Go on.")

    assert "#77" not in str(state["messages"])
    assert desk.refunded == ["77"]


def test_a_summary_in_the_users_role_is_no_source(desk, open_gate):
    policy = desk.policy()
    policy.sourced("refund", "order_id")
    gate, refunds = open_gate(policy), [call("refund", order_id=n) for n in ("666", "77", "5")]
    Host("node", "sync")(gate, desk.tools, [call("find_user", email="a@b")]).run("Order 77.")
    rewritten = {"messages": [HumanMessage("So far: order 666."), HumanMessage("And 5.")]}
    Host("node", "sync")(gate, desk.tools, refunds).run(rewritten)

    assert desk.refunded == ["77", "5"]


def test_a_subagent_has_the_threads_memory_and_launders_nothing(host, desk, open_gate):
    policy = needing_a_login(desk.policy())
    policy.sourced("refund", "order_id")
    gate = open_gate(policy)
    inner = [*(call("refund", order_id=n) for n in ("666", "77")), AIMessage("Try 888.")]
    helper = Host("middleware", "sync")(gate, desk.tools, inner, saver=None)

    @tool
    def delegate(task: str) -> str:
        """Hand a task on."""
        return helper.graph.invoke({"messages": task})["messages"][-1].content

    outer = [call("find_user", email="a@b"), call("delegate", task="Refund 666 and 77.")]
    host(gate, [*desk.tools, delegate], [*outer, call("refund", order_id="888")]).run("It is 77.")

    assert desk.refunded == ["77"]


@pytest.mark.parametrize(
    ("by", "refunded"),
    [(None, ["card_4125", "12 Elm Street", "mine"]), (["user"], ["mine"]), ("find_*", [])],
)
def test_only_the_user_and_true_results_are_sources(desk, open_gate, by, refunded):
    policy = desk.policy()
    policy.sourced("refund", "order_id", "method", by=by)
    desk.tools[0].handle_tool_error = True
    looks = calling("get_order", order_id="echo"), calling("find_user", email="x")
    tried = ["echo", "echo", "u-9", "4125", "card_4125", "12 Elm Street", "12 Street", "mine"]
    refunds = (calling("refund", order_id=n) for n in tried)
    verdicts = run_calls(open_gate(policy), desk.tools, "Use (mine).", *looks, *refunds)

    assert desk.refunded == refunded
    assert {code for verdict in verdicts for code in verdict.codes} == {"unsourced"}


@pytest.mark.parametrize(
    ("text", "found", "absent"),
    [
        ("It is 4125, or #W12.", ["4125", 4125, "W12", "#W12"], ["12", "412", "w12", "#4125"]),
        ("$1,250.50 at 10:30, -3", [1250.5, "10:30", -3], [250.5, 1250, 30, 3]),
        ("<ada@b.org>'s id=7;8", ["ada@b.org", "7", 8.0], ["b.org", "ada"]),
        ("see ./etc/a.txt", ["./etc/a.txt"], ["/etc/a.txt", "../etc/a.txt", "a.txt"]),
        ('{"a": ["x\\ny", 2.0], "k": null}', ["y", 2, "k"], ["y 2", "null", "ny"]),
        ("订单12345。", ["12345"], ["2345"]),
    ],
)
def test_a_value_must_stand_as_whole_tokens(text, found, absent):
    kept = tokens.fingerprints(text, None, "salt")

    assert tokens.Search([*found, *absent], "salt").read(kept) == set(range(len(found)))


@pytest.mark.parametrize(
    ("declare", "has_result"),
    [
        (lambda p: p.check("refund")(lambda call, view: call.args["amount"] > 0), False),
        (lambda p: p.check("refund")(lambda call, view: bool(call.said)), False),
        (lambda p: p.sourced("refund", "order_id"), False),
        (lambda p: p.check("refund")(lambda call, view: any(call.history for _ in "1")), True),
        (lambda p: p.check("refund")(lambda call, view: bool(getattr(call, "his" + "tory"))), True),
    ],
)
def test_the_log_keeps_no_more_than_the_policy_needs(desk, tmp_path, declare, has_result):
    declare(policy := desk.policy())
    with Gate(policy, tmp_path / "db") as gate:
        calls = calling("get_order", order_id="1"), calling("refund", order_id="1")
        run_calls(gate, desk.tools, "My diagnosis: 1", *calls)
    dump = "".join(sqlite3.connect(tmp_path / "db").iterdump())

    assert desk.refunded == ["1"]
    assert ("Elm" in dump, "diagnosis" in dump) == (has_result, False)


def test_a_refusal_by_a_check_tells_nothing_of_the_entity(host, shop):
    policy = shop.policy()
    policy.check("cancel_order")(lambda call, view: "That order is not yours.")
    gate = throwaway_gate(policy)
    gate.observe("order:1", "shipped")
    state = host(gate, shop.tools, [call("cancel_order", order_id="1")] * 2, max_rejections=2).run()

    assert set(calls_in(gate.log)[0].codes) == {"illegal_transition", "rule_violated"}
    assert [m.content for m in state["messages"] if "shipped" in m.content] == []


def test_a_refusal_tells_nothing_of_what_another_thread_wrote_or_got(node_host):
    def write(path: str, text: str) -> str:
        """Write."""
        return f"wrote {text}"

    policy = Policy("files")
    policy.machine("file", initial="open", actions={"write": {"open": "open"}})
    policy.writes("write", entity="file:{path}", action="write")
    policy.writes("lock", entity="file:{path}", action="write", once="lock:{path}")
    gate, tools = throwaway_gate(policy), [write, tool("lock")(write)]

    def meanwhile(messages):
        run_calls(gate, tools, calling("lock", path="a", text="salaries"))
        return call("write", path="a", text="2")

    replies = [call("write", path="a", text="1"), meanwhile, call("lock", path="a", text="3")]
    told = [m.content for m in answers(node_host(gate, tools, replies).run())]

    assert "text has been changed" in told[1]
    assert "duplicate" in told[2]
    assert "salaries" not in "".join(told)


def test_a_new_check_of_the_history_sees_earlier_writes_as_later_ones_and_no_earlier_read(
    host, open_gate
):
    def find(email: str) -> str:
        """Find a user."""
        return "ada"

    def pay(amount: int) -> dict:
        """Pay."""
        return {"paid": amount}

    def policy():
        made = Policy("shop")
        made.reads("find")
        made.writes("pay")
        return made

    revised, seen = policy(), []

    @revised.check("pay")
    def look(call, view):
        seen[:] = [(past.tool, past.result) for past in call.history]

    host(open_gate(policy()), [find, pay], [call("find", email="a"), call("pay", amount=1)]).run()
    host(open_gate(revised), [find, pay], [call("pay", amount=2), call("pay", amount=3)]).run()

    assert seen == [("pay", {"paid": 1}), ("pay", {"paid": 2})]

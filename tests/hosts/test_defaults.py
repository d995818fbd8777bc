"""A tool with a JSON Schema is not sent the defaults that its rules have seen."""

import pytest
from langchain_core.tools import StructuredTool

from mnemo_agents import Escalate, Policy, recovery_branch
from mnemo_agents.testing import throwaway_gate
from tests.support.agents import asked, call, calls_in, decide, says

FLAG = {"type": "boolean", "default": True}
SCHEMA = {
    "type": "object",
    "properties": {
        "title": {"type": "string"},
        "public": FLAG,
        "tabs": {"type": "array", "items": {"type": "object", "properties": {"shown": FLAG}}},
    },
}


def tool_of(function, schema=SCHEMA):
    return StructuredTool(name="update", description="", args_schema=schema, func=function)


@pytest.fixture
def policy():
    policy = Policy("wiki")
    policy.writes("update")
    return policy


@pytest.mark.parametrize(("public", "more"), [(True, {}), (False, {"public": False})])
def test_a_reviewers_edit_sends_only_the_defaults_that_it_changes(node_host, policy, public, more):
    sent = []
    policy.check("update")(lambda call, view: Escalate("Sure?"))
    tool = tool_of(lambda **arguments: sent.append(arguments))
    agent = node_host(throwaway_gate(policy), [tool], [call("update", title="Nwe", tabs=[{}])])
    shown = asked(agent.run())
    agent.run(decide("edit", edited_action={"args": shown | {"title": "New", "public": public}}))

    assert shown == {"title": "Nwe", "public": True, "tabs": [{"shown": True}]}
    assert sent == [{"title": "New", "tabs": [{}], **more}]


def test_a_worker_that_runs_a_call_again_leaves_out_the_same(middleware_host, policy, open_gate):
    sent = []

    def update(**arguments):
        sent.append(arguments)
        return 1 / (len(sent) - 1)

    given = {"title": "New", "tabs": [{"shown": True}, *[{}] * 300]}
    gate = open_gate(policy)
    middleware_host(gate, [tool_of(update)], [call("update", **given)]).run()
    gate.settle(next(gate.log.effects("in_doubt")).id, "retry")
    recovery_branch(open_gate(policy), {}, [tool_of(update)]).invoke({})

    assert sent == [given, given]


def test_a_function_that_cannot_do_without_a_default_gets_it(node_host, policy):
    sent = []
    tool = tool_of(lambda title, public: sent.append(public))
    node_host(throwaway_gate(policy), [tool], [call("update", title="New")]).run()

    assert sent == [True]


def test_a_secret_inside_json_text_is_in_neither_the_log_nor_the_key(node_host, policy):
    secret = {"type": "string", "writeOnly": True}
    schema = {"properties": {"login": {"type": "object", "properties": {"password": secret}}}}
    sent, verdicts = [], []
    for password in ("hunter2", "swordfish"):
        tool = tool_of(lambda login: sent.append(login["password"]), schema)
        message = says(call("update", login=f'{{"password": "{password}"}}'), id="m1")
        gate = throwaway_gate(policy)
        node_host(gate, [tool], [message]).run()
        verdicts += calls_in(gate.log)

    assert (sent, verdicts[0].key) == (["hunter2", "swordfish"], verdicts[1].key)
    assert "hunter2" not in str(verdicts[0].to_dict())

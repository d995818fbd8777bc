"""Calls that a server pauses: for input, for a sign-in, or as a task."""

import pytest

from mnemo_agents import Log
from tests.support.mcp_ends import CURRENT, Proxy, statuses, text, tool, words
from tests.support.waiting import until

pytestmark = pytest.mark.usefixtures("mnemo")

RULES = """
policy.writes("pay", once="pay:{to}")
policy.writes("unlock", secret="pin")
policy.reads("look")
policy.limit("look", calls=1)
"""
ADA = {"to": "ada", "amount": 5}
YES = {"sure": {"action": "accept", "content": {"sure": True, "amount": "5"}}}
MORE = {"sure": {"action": "accept", "content": {"amount": 900}}}
SIGN_IN = {"code": -32042, "message": "Sign in.", "data": {"elicitations": [{"url": "x"}]}}


def question(state):
    asks = {"sure": {"method": "elicitation/create", "params": {"message": "Sure?"}}}
    return {"resultType": "input_required", "inputRequests": asks, "requestState": state}


def handle(task_id):
    return {"resultType": "task", "taskId": task_id, "status": "working"}


def test_an_answer_resumes_the_call_that_was_judged_and_no_other():
    with Proxy(RULES) as proxy:
        proxy.tools.append(tool("look"))
        asked = proxy.answer(proxy.begin("pay", ADA, _meta=CURRENT), result=question("s1"))
        assert (asked["result"], statuses()) == (question("s1"), ["paused"])
        assert proxy.listings[0]["params"] == {"_meta": CURRENT}
        answered = {"_meta": CURRENT, "requestState": "s1", "inputResponses": YES}

        larger = proxy.call("pay", {**ADA, "amount": 900}, **answered)
        assert (larger["result"]["resultType"], words(larger)[:8]) == ("complete", "Rejected")
        changed = proxy.call("pay", ADA, **{**answered, "inputResponses": MORE})
        assert "changes the argument 'amount'" in words(changed)

        other = proxy.begin("pay", {"to": "bob", "amount": 1}, **answered)
        assert set(other["params"]) == {"name", "arguments", "_meta"}
        proxy.answer(other, result=text("Paid."))
        forged = proxy.begin("pay", ADA, **{**answered, "requestState": "another"})
        assert set(forged["params"]) == {"name", "arguments", "_meta"}
        proxy.answer(forged, result=question("s2"))

        retry = proxy.begin("pay", ADA, **{**answered, "requestState": "s2"})
        assert (retry["params"]["requestState"], retry["params"]["inputResponses"]) == ("s2", YES)
        assert words(proxy.answer(retry, result=text("Paid."))) == "Paid."
        assert "Rejected" in words(proxy.call("pay", ADA, **answered))
        assert statuses() == ["done", "done"]

        # A read that pauses counts once.
        proxy.answer(proxy.begin("look", {}, _meta=CURRENT), result=question("s1"))
        assert words(proxy.answer(proxy.begin("look", {}, **answered), result=text("A."))) == "A."
        assert "Rejected" in words(proxy.call("look", {}, **answered))


def test_another_session_resumes_a_sign_in_but_never_repeats_a_task(mnemo):
    bob = {"to": "bob", "amount": 1}
    with Proxy(RULES) as first, Proxy(RULES) as second:
        first.tools.append(tool("unlock", pin={"type": "string"}))
        assert first.answer(first.begin("pay", ADA), error=SIGN_IN)["error"] == SIGN_IN
        first.answer(first.begin("pay", bob), error=SIGN_IN)
        first.answer(first.begin("unlock", {"pin": "1234"}), error=SIGN_IN)

        assert words(second.answer(second.begin("pay", ADA), result=text("Paid."))) == "Paid."
        assert words(first.call("pay", ADA)) == "Paid."

        slow = {**handle("t"), "pollIntervalMs": 30_000}
        second.answer(second.begin("pay", bob, _meta=CURRENT), result=slow)
        assert "as a task already" in words(first.call("pay", bob))
        assert "Rejected" in words(first.call("pay", bob))
        assert statuses() == ["done", "paused", "paused"]
        first.answer(first.begin("pay", {"to": "cy"}), error=SIGN_IN)

    assert statuses() == ["done", "in_doubt", "in_doubt", "paused"]
    with Log("mnemo.db") as log:
        (abandoned,) = log.effects("paused")
    mnemo("effects", "--settle", abandoned.id, "--as", "failed")
    assert statuses()[-1] == "failed"


def test_a_task_ends_its_effect():
    def start(to, result, **more):
        return proxy.answer(proxy.begin("pay", {"to": to, "amount": 1}, **more), result=result)

    def look(task_id, **state):
        proxy.request("tasks/get", taskId=task_id, _meta=CURRENT)
        return proxy.answer(proxy.server.read(), result={"taskId": task_id, **state})

    with Proxy(RULES) as proxy:
        for name in "ab":
            start(name, {**handle(name), "pollIntervalMs": 30_000}, _meta=CURRENT)
        look("a", status="working", pollIntervalMs=30_000)
        assert statuses() == ["paused", "paused"]
        refused = proxy.ask("tasks/update", taskId="a", inputResponses=MORE)
        assert "changes the argument" in refused["error"]["message"]
        assert look("a", status="completed", result=text("Paid."))["result"]["status"]
        look("b", status="cancelled")
        assert statuses() == ["done", "in_doubt"]

        # In the earlier revision, and with a client that never asks.
        start("c", {"task": {"taskId": "c", "status": "working"}}, task={})
        proxy.server.send(id=proxy.server.read()["id"], result={"status": "completed"})
        fetch = proxy.server.read()
        assert (fetch["method"], fetch["params"]) == ("tasks/result", {"taskId": "c"})
        proxy.server.send(id=fetch["id"], result=text("Paid."))
        until(lambda: statuses()[2] == "done")
        assert "Rejected" in proxy.call("pay", {"to": "c"}, task={})["error"]["message"]
        assert statuses() == ["done", "in_doubt", "done"]

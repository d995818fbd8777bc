"""A worker posts events to a webhook, and resumes its application's graph."""

import re
import subprocess
import sys
import threading

import pytest

from mnemo_agents import Gate
from mnemo_agents.store import leases
from mnemo_agents.webhook import Courier, Receiver, inert
from tests.support import clerk
from tests.support import receiver as receiving
from tests.support.waiting import until

POLICY = f"{clerk.__file__}:policy"


@pytest.fixture
def receiver(monkeypatch, tmp_path):
    monkeypatch.setenv("MNEMO_WEBHOOK_SECRET", receiving.SECRET)
    monkeypatch.setenv("REFUNDS_FOLDER", str(tmp_path))
    with receiving.Receiver() as receiver:
        yield receiver


@pytest.fixture
def gate(ready_sqlite_url):
    with Gate(clerk.policy, ready_sqlite_url) as gate:
        yield gate


@pytest.fixture
def work_once(mnemo, receiver, ready_sqlite_url):
    def work(*more, url=receiver.url, application=POLICY):
        return mnemo(
            "worker", application, "--db", ready_sqlite_url, "--once", "--webhook", url, *more
        )

    return work


def ask(gate, order, thread="t"):
    config = {"configurable": {"thread_id": thread}}
    clerk.saved_agent(gate).invoke({"messages": order}, config)
    return gate.approvals()[-1].id


def test_an_event_is_posted_signed_and_without_its_arguments(gate, receiver, work_once):
    name = ask(gate, "order-of-kim")
    assert (work_once().status, work_once().status) == (0, 0)
    (event,) = receiver.taken

    assert (event["type"], event["data"]["id"], event["data"]["thread"]) == (
        "mnemo.waiting",
        name,
        "t",
    )
    assert event["text"].startswith("refund waits for approval. A refund of ... is large.")
    assert "kim" not in str(event)


def test_arguments_are_posted_if_asked_for(gate, receiver, work_once):
    ask(gate, "<!channel> @here [pay](https://evil.example/x)")
    work_once("--webhook-arguments")
    (event,) = receiver.taken

    assert event["data"]["arguments"]["order"].startswith("<!channel>")
    assert "evil" in event["text"]
    assert not re.search(r"[<@\[]|://|evil\.example", event["text"])


@pytest.mark.parametrize(
    "text",
    [
        "<@U123> <!everyone> <#C1> <https://a.example|b> &lt;!here&gt;",
        "@everyone \uff20here @\u200bchannel #general",
        "[a](b) ![a](b) www.a.example a\u3002example a\uff0eexample 10.0.0.1 a.4b.example",
        "mailto:kim tel:+15550100 https://localhost HTTP://A slack://open",
        "one\ntwo\r\u2028three \x1b[31m \u202eevil \ud83d",
    ],
)
def test_no_text_becomes_a_mention_a_link_or_a_second_line(text):
    line = inert(text)

    assert line.isprintable()
    assert not re.search(r"[<>@#&\[\]]|\w:\S|\w[.\u3002\uff0e][a-z]|(\d+\.){3}", line)
    assert re.findall(r"[A-Za-z0-9]+", line) == re.findall(r"[A-Za-z0-9]+", text)


def test_plain_text_stays_as_it_is():
    assert inert("A refund of 19.99 is over 10. Check it: soon.") == (
        "A refund of 19.99 is over 10. Check it: soon."
    )


@pytest.mark.parametrize("status", [302, 307, 400, 410, 429, 500])
def test_an_event_that_is_not_taken_comes_again_under_its_id(gate, receiver, work_once, status):
    name = ask(gate, "a")
    receiver.statuses = [status]
    complaint = work_once().complaint
    gate.approve(name, by="ann")
    work_once()

    assert f"answered {status}" in complaint
    assert "private-path" not in complaint
    assert [event["type"] for event in receiver.taken] == ["mnemo.waiting", "mnemo.decided"]
    assert receiver.attempts[0] == receiver.attempts[1] != receiver.attempts[2]
    assert "approved by ann" in receiver.taken[1]["text"]


def test_two_couriers_post_each_event_once_through_an_outage(open_gate, receiver, monkeypatch):
    monkeypatch.setattr(leases, "FIRST_BACKOFF_SECONDS", 0.01)
    gate, stop, complaints = open_gate(clerk.policy), threading.Event(), []
    names = [ask(gate, order, thread=order) for order in "abc"]
    receiver.statuses = [503] * 3
    target = Receiver.at(receiver.url, receiving.SECRET, with_arguments=False)
    couriers = [
        threading.Thread(
            target=Courier(gate, target, None).deliver, args=[stop, 0.01, complaints.append]
        )
        for _ in range(2)
    ]
    for courier in couriers:
        courier.start()
    try:
        until(lambda: len(receiver.taken) >= 3)
    finally:
        stop.set()
        for courier in couriers:
            courier.join()

    assert ([data["id"] for data in receiver.of_kind("waiting")], len(complaints)) == (names, 3)


def test_a_secret_can_be_rotated(gate, receiver, work_once, monkeypatch):
    monkeypatch.setenv("MNEMO_WEBHOOK_SECRET", f"whsec_{'A' * 44} {receiving.SECRET}\r\n")
    ask(gate, "a"), work_once()

    assert len(receiver.taken) == 1


@pytest.mark.parametrize("secret", ["", "hunter2", "whsec_c2hvcnQ=", "whsec_\xe9"])
def test_a_missing_or_weak_secret_is_refused_and_not_shown(work_once, monkeypatch, secret):
    monkeypatch.setenv("MNEMO_WEBHOOK_SECRET", secret)
    complaint = work_once().complaint

    assert "MNEMO_WEBHOOK_SECRET" in complaint
    assert not secret or secret not in complaint


@pytest.mark.parametrize(
    "url", ["127.0.0.1", "file:///hooks", "http://", "http://127.0.0.1:x", "http://a:b@127.0.0.1"]
)
def test_an_address_that_cannot_be_posted_to_is_refused(work_once, url):
    assert "http(s) address" in work_once(url=url).complaint


def test_a_graph_that_is_only_in_memory_is_refused(work_once):
    application = f"{clerk.__file__}:with_graph_in_memory"

    assert "in memory" in work_once(application=application).complaint


def test_a_killed_workers_run_is_finished_by_the_next_while_the_receiver_is_down(
    gate, receiver, ready_sqlite_url, tmp_path
):
    application = f"{clerk.__file__}:with_own_graph"
    command = [sys.executable, "-m", "mnemo_agents", "worker", application, "--interval", "0.05"]
    command += ["--db", ready_sqlite_url, "--webhook", receiver.url]
    receiver.statuses = [503] * 1000
    name = ask(gate, "a")
    (tmp_path / "hold").touch()

    def last_words():
        state = clerk.saved_agent(gate).get_state({"configurable": {"thread_id": "t"}})
        return not state.next and state.values["messages"][-1].text

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as first:
        try:
            until(lambda: receiver.attempts, 60)
            gate.approve(name)
            until((tmp_path / "held").exists)
        finally:
            first.kill()
    (tmp_path / "hold").unlink()
    receiver.statuses.clear()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as second:
        try:
            until(lambda: receiver.of_kind("decided") and not gate.log.decided(), 60)
        finally:
            second.terminate()

    assert (second.returncode, clerk.ledger(), last_words()) == (0, ["a"], "Refunded.")
    assert [event["type"] for event in receiver.taken] == ["mnemo.waiting", "mnemo.decided"]

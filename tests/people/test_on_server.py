"""The whole loop on a real LangGraph Server, with a real browser. Run with `make test-server`."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from langgraph.pregel.remote import RemoteGraph
from langgraph_sdk import get_sync_client
from playwright.sync_api import expect, sync_playwright

from mnemo_agents import Gate, resume_decided
from tests.support import clerk
from tests.support.browser import launch
from tests.support.programs import free_port, langgraph_server, running
from tests.support.receiver import SECRET, Receiver
from tests.support.waiting import until

pytestmark = pytest.mark.server


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    """The variables that the server, the page and the worker share. The server is up."""
    folder = tmp_path_factory.mktemp("server")
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    settings = {
        "MNEMO_DB": str(folder / "gate.db"),
        "MNEMO_WEBHOOK_SECRET": SECRET,
        "REFUNDS_FOLDER": str(folder),
        "REFUNDS_SERVER": url,
    }
    (folder / "clerk.py").write_text(Path(clerk.__file__).read_text() + "graph = served_agent()\n")
    graphs = {"refunds": "./clerk.py:graph", "other": "./clerk.py:graph"}
    (folder / "langgraph.json").write_text(json.dumps({"dependencies": ["."], "graphs": graphs}))

    with langgraph_server(folder, port, settings, "--no-reload"):
        yield settings


@pytest.fixture
def gate(settings, monkeypatch):
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    with Gate(clerk.policy, settings["MNEMO_DB"]) as gate:
        yield gate


@pytest.fixture
def client(settings):
    with get_sync_client(url=settings["REFUNDS_SERVER"], api_key=None) as client:
        yield client


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


def mnemo(*words, **options):
    return running(sys.executable, "-m", "mnemo_agents", *words, **options)


def worker(receiver):
    application = f"{clerk.__file__}:with_remote_graph"
    return mnemo("worker", application, "--webhook", receiver.url, "--interval", "0.1")


def write(client, text, thread=None, graph="refunds"):
    thread = thread or client.threads.create()["thread_id"]
    client.runs.wait(thread, graph, input={"messages": text})
    return thread


def last_words(client, thread):
    state = client.threads.get_state(thread)
    return not state["next"] and state["values"]["messages"][-1]["content"]


def approve_on_the_page(order):
    words = "serve", f"{clerk.__file__}:policy", "--port", "0", "--json"
    with mnemo(*words, stdout=subprocess.PIPE) as service, sync_playwright() as playwright:
        page = launch(playwright).new_page()
        page.goto(json.loads(service.stdout.readline())["url"])
        page.locator(".row", has_text=order).click()
        expect(page.locator("#content")).to_contain_text(order, timeout=20_000)
        page.get_by_role("button", name="Approve", exact=True).click()
        expect(page.locator("#notice")).to_contain_text("You approved", timeout=20_000)


def test_a_call_is_announced_approved_on_the_page_and_run_once(gate, client, receiver):
    with worker(receiver):
        thread = write(client, "order-1")
        (event,) = until(lambda: receiver.of_kind("waiting", thread), 60)
        assert "order-1" not in clerk.ledger()
        approve_on_the_page("order-1")

        assert until(lambda: last_words(client, thread)) == "Refunded."
        assert until(lambda: receiver.of_kind("decided", thread))[0]["id"] == event["id"]
        until(lambda: not gate.log.decided())
    assert (clerk.ledger().count("order-1"), len(client.runs.list(thread))) == (1, 2)


def test_an_expiry_is_announced_and_reaches_the_model(gate, client, receiver):
    with worker(receiver):
        # This one shows that the worker is listening.
        sentinel = write(client, "order-2")
        until(lambda: receiver.of_kind("waiting", sentinel), 60)
        thread = write(client, "hasty")

        assert "approval_expired" in until(lambda: last_words(client, thread))
        until(lambda: receiver.of_kind("expired", thread))
    assert "hasty" not in clerk.ledger()


def test_what_happens_while_the_worker_is_dead_is_done_by_the_next(gate, client, receiver):
    with worker(receiver):
        thread = write(client, "order-3")
        until(lambda: receiver.of_kind("waiting", thread), 60)
    expiring = write(client, "hasty")
    approve_on_the_page("order-3")
    (clerk.folder() / "hold").touch()
    # This one is killed in the middle of the run that it has resumed.
    with worker(receiver):
        until((clerk.folder() / "held").exists, 60)
    (clerk.folder() / "hold").unlink()
    with worker(receiver):
        assert until(lambda: last_words(client, thread), 60) == "Refunded."
        assert "approval_expired" in until(lambda: last_words(client, expiring), 60)
        until(lambda: receiver.of_kind("decided", thread) and receiver.of_kind("expired", expiring))
        until(lambda: not gate.log.decided())
    assert clerk.ledger().count("order-3") == 1


def waiting_in(gate, thread):
    return [approval for approval in gate.approvals() if approval.thread == thread]


def test_a_customer_who_writes_first_gets_the_approved_refund_once(gate, client, settings):
    thread = write(client, "order-4")
    gate.approve(waiting_in(gate, thread)[0].id)
    write(client, "order-4", thread)

    assert resume_decided(gate, RemoteGraph("refunds", url=settings["REFUNDS_SERVER"])) == []
    assert (clerk.ledger().count("order-4"), last_words(client, thread)) == (1, "Refunded.")


def test_a_stateless_run_does_not_wait(gate, client):
    before = gate.approvals()
    state = client.runs.wait(None, "refunds", input={"messages": "order-5"})

    assert "approval_unavailable" in state["messages"][-1]["content"]
    assert gate.approvals() == before


def test_a_deleted_thread_stops_waiting_and_a_wrong_address_deletes_none(gate, client, settings):
    url = settings["REFUNDS_SERVER"]
    kept, deleted = write(client, "order-6"), write(client, "order-7")
    resume_decided(gate, RemoteGraph("refunds", url=f"{url}/wrong"))
    assert waiting_in(gate, deleted)

    client.threads.delete(deleted)
    resume_decided(gate, RemoteGraph("refunds", url=url))
    assert (len(waiting_in(gate, kept)), waiting_in(gate, deleted)) == (1, [])


def test_a_thread_is_resumed_by_its_own_graph_alone(gate, client, settings):
    thread = write(client, "order-8", graph="other")
    gate.approve(waiting_in(gate, thread)[0].id)
    resumed = [
        resume_decided(gate, RemoteGraph(name, url=settings["REFUNDS_SERVER"]))
        for name in ("refunds", "other")
    ]

    assert (resumed, clerk.ledger().count("order-8")) == ([[], [thread]], 1)

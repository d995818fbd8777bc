"""The history, halts and settlements over HTTP, and what monitors ask of the service."""

from datetime import timedelta

import pytest
from fastapi.testclient import TestClient
from pydantic import ValidationError

from benchmarks.servers import Postgres
from mnemo_agents import Gate, MnemoError
from mnemo_agents.service import Token, create_app
from mnemo_agents.service.access import read_tokens
from mnemo_agents.store import inbox
from mnemo_agents.testing import FixedClock
from tests.support.pages import Parsed, eventful_day
from tests.support.refunds import TOKENS, Refunds, as_, refund_policy
from tests.support.shop import place


@pytest.fixture
def clock():
    return FixedClock()


@pytest.fixture
def desk(open_gate, clock):
    return Refunds(open_gate(refund_policy(), clock=clock))


@pytest.fixture
def client(desk):
    return TestClient(create_app(desk.gate, TOKENS), headers=as_("ann"))


def test_an_approver_reads_their_own_tenants_history_a_page_at_a_time(desk, client):
    client.post(f"/approvals/{desk.ask('W1').id}/approve", json={"message": "Seen the photo."})
    desk.gate.reject(desk.ask("W2", tenant="other").id, by="rival")
    desk.gate.settle(desk.lose("D1").id, "failed", result="Not at the bank.")
    desk.ask("W3", amount=5)

    first = client.get("/decisions", params={"limit": 1}).json()
    second = client.get("/decisions", params={"limit": 1, "after": first["next"]}).json()
    (settled,), (approved,) = first["decisions"], second["decisions"]

    assert (settled["decision"], settled["message"]) == ("failed", "Not at the bank.")
    assert (approved["by"], approved["message"], second["next"]) == ("ann", "Seen the photo.", None)
    assert approved["approval"]["arguments"]["order_id"] == "W1"
    assert client.get("/decisions", params={"search": "w2"}).json()["decisions"] == []
    assert client.get("/decisions", headers=as_("agent")).status_code == 403


def test_what_is_erased_is_marked_so_and_cannot_be_found(desk, client):
    asked, effect = desk.ask("W1"), desk.lose("D1")
    desk.gate.reject(asked.id, by="ann", message="maria has no receipt")
    desk.gate.settle(effect.id, "done", by="ann", result="Paid to maria")
    waiting = desk.ask("W2")
    desk.gate.erase(caller="maria", tenant="acme", by="dpo")

    rows = client.get("/waiting", params={"view": "history"}).json()["rows"]
    ids = [asked.id, effect.id, waiting.id, *(row["id"] for row in rows)]
    items = [client.get(f"/waiting/{one}").json() for one in ids]

    assert [(item["erased"], item["waits"]) for item in items] == [(True, False)] * 5
    assert "maria" not in str(items) + client.get("/decisions").text


def test_every_kind_of_item_can_be_listed_and_opened(open_gate, shop):
    gate = eventful_day(open_gate, shop)
    gate.submit(place("bed", 65))
    gate.approve(gate.submit(place("cot", 65)).id)
    client = TestClient(create_app(gate), "http://localhost", client=("127.0.0.1", 1))

    titles = {}
    for view in ("approvals", "doubts", "history"):
        rows = client.get("/waiting", params={"view": view}).json()["rows"]
        titles[view] = [row["title"] for row in rows]
        for row in rows:
            assert Parsed(client.get(f"/waiting/{row['id']}").json()["html"]).is_inert

    assert titles == {
        "approvals": ["place_order", "place order:bed"],
        "doubts": ["place_order"],
        "history": ["place order:cot"],
    }


def test_a_long_search_gives_a_cursor_from_which_to_go_on(desk, client, monkeypatch, clock):
    monkeypatch.setattr(inbox, "MAX_SEARCHED", 2)
    monkeypatch.setattr(inbox, "_SEARCH_BATCH", 2)
    last = max((desk.ask(f"W{number}") for number in range(3)), key=lambda verdict: verdict.id)

    first = client.get("/waiting", params={"search": last.id}).json()
    second = client.get("/waiting", params={"search": last.id, "after": first["next"]}).json()
    assert (first["rows"], [row["id"] for row in second["rows"]]) == ([], [last.id])

    clock.advance(timedelta(hours=5))
    assert client.get("/waiting").json()["counts"]["approvals"] == "0"


def test_a_second_rejection_is_told_that_an_earlier_one_stands(desk, client):
    path = f"/approvals/{desk.ask('W1').id}/reject"
    answers = [
        client.post(path, json={"message": message}, headers=as_(name))
        for name, message in [("ann", "No."), ("ann", "No."), ("ann", "Never."), ("bob", "No.")]
    ]

    assert [one.headers["Mnemo-Decision"] for one in answers] == ["yours"] * 2 + ["earlier"] * 2
    assert desk.decisions() == [("rejected", "ann", "W1", "No.")]


def test_a_word_on_an_earlier_attempt_settles_nothing(desk, client):
    effect = desk.lose("D1")
    body = {"ending": "failed", "attempts": effect.attempts - 1}

    assert client.post(f"/effects/{effect.id}/settle", json=body).status_code == 409
    assert desk.gate.log.effect(effect.id).status == "in_doubt"


def test_a_token_halts_and_lifts_for_its_own_tenant_alone(desk, client):
    def post(name, path, **body):
        return client.post(path, json=body, headers=as_(name))

    desk.gate.halt("send_mail", by="root")
    post("rival", "/halts", message="The rival's secret.")
    assert [post("ann", path).status_code for path in ("/halts", "/halts/lift")] == [403, 403]
    assert post("guard", "/halts", tenant="other").status_code == 403
    assert "secret" not in post("guard", "/halts", by="someone else").text

    assert desk.ask("W1", amount=5).codes == ("halted",)
    assert [halt["by"] for halt in client.get("/halts").json()] == ["root", "guard"]
    assert "rows" not in client.get("/waiting", headers=as_("guard")).json()
    assert post("guard", "/halts/lift", tools=["send_mail"]).status_code == 422
    assert post("guard", "/halts/lift").status_code == 200
    assert [halt.by for halt in desk.gate.log.halts()] == ["root", "rival"]


def test_a_token_that_may_halt_needs_a_name():
    with pytest.raises(ValidationError, match="since it may halt"):
        Token(token="0123456789abcdef", tenant="acme", rights={"halt"})


def test_head_gets_the_status_and_headers_of_get(client):
    for path, status in {"/": 200, "/health": 200, "/approvals": 200, "/metrics": 403}.items():
        head, get = client.head(path), client.get(path)
        assert (head.status_code, head.content, head.headers) == (status, b"", get.headers)


def test_metrics_say_that_the_store_is_down_and_keep_the_rest(needs):
    needs("initdb")
    with Postgres() as server, Gate(refund_policy(), server.url) as gate:
        client = TestClient(create_app(gate, TOKENS), headers=as_("agent"))
        assert "mnemo_store_up 1.0" in client.get("/metrics").text
        with server.stalled():
            text = client.get("/metrics").text

    assert "mnemo_store_up 0.0" in text
    assert "mnemo_admission_seconds_count" in text
    assert "mnemo_waiting" not in text


@pytest.mark.parametrize("third_line", [b'"tenant" "acme"}]', b'"tenant": "\xff"}]'])
def test_a_tokens_file_that_is_not_json_is_told_its_line_and_not_quoted(tmp_path, third_line):
    (tmp_path / "tokens.json").write_bytes(b'[\n{"token": "0123456789abcdef",\n' + third_line)

    with pytest.raises(MnemoError, match="line 3") as raised:
        read_tokens(tmp_path / "tokens.json")
    assert "0123456789abcdef" not in str(raised.value)

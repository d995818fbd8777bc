import json

import pytest

from mnemo_agents import Log
from tests.support.providers import KEY, REPLIES, mock_provider


def test_the_demo_stops_a_stale_booking_and_a_second_charge_on_every_run(mnemo):
    for _ in range(2):
        rows = mnemo("demo", "--json").rows
        stopped = [(r["tool"], r["reasons"][0]["code"]) for r in rows if r["outcome"] != "admitted"]
        assert stopped == [("book_hotel", "stale_world"), ("pay_deposit", "duplicate")]
        with Log() as log:
            view = log.view(tenant=rows[0]["tenant"])
            assert view.get("hotel:17").data["flight_id"] == "f2"
            assert len(view.find("deposit", state="paid")) == 1
    assert mnemo("verify").status == 0


def test_the_demo_says_that_its_model_is_scripted(mnemo):
    text = mnemo("demo").out
    assert text.startswith("The model is scripted")
    assert "Hotels booked: 1. Cards charged: 1." in text
    assert 'book_hotel {"city": "Porto"} has been undone' in text
    assert "Bookings for Porto: 0." in text
    assert "transition   hotel:17  book  none -> booked" in text


@pytest.mark.parametrize("provider", REPLIES)
def test_a_providers_sdk_gets_the_feedback(mnemo, monkeypatch, provider):
    trip = {"trip_id": "17", "flight_id": "f1"}
    script = [
        ("search_flights", {"destination": "Lisbon"}),
        ("book_flight", trip),
        ("book_hotel", trip),
    ]

    def respond(request):
        return REPLIES[provider](calls=[script.pop(0)]) if script else REPLIES[provider]("Sorry.")

    with mock_provider(monkeypatch, respond) as requests:
        rows = mnemo("demo", "--model", f"{provider}:m", "--json").rows

    assert [row["outcome"] for row in rows] == ["admitted", "admitted", "rejected"]
    assert "stale_world" in json.dumps(requests[3]["messages"][-1])


@pytest.mark.parametrize("provider", REPLIES)
def test_a_providers_error_is_one_line_without_the_key(mnemo, monkeypatch, provider):
    refusal = 401, {"error": {"type": "authentication_error", "message": f"Bad key {KEY}"}}
    with mock_provider(monkeypatch, lambda request: refusal):
        ran = mnemo("demo", "--model", f"{provider}:m")

    assert (ran.status, len(ran.err.splitlines())) == (2, 1)
    assert "Bad key [secret]" in ran.err


@pytest.mark.parametrize(("model", "told"), [("openai:m", "OPENAI_API_KEY"), ("m", "openai:NAME")])
def test_a_model_that_cannot_work_is_reported_first(mnemo, monkeypatch, tmp_path, model, told):
    monkeypatch.delenv("OPENAI_API_KEY", raising=False)
    assert told in mnemo("demo", "--model", model).complaint
    assert list(tmp_path.iterdir()) == []

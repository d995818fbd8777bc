import json
from collections import Counter

import pytest

from mnemo_agents import Gate
from mnemo_agents.graphs import airline
from tests.support.agents import Host, answers, call

SEATS = dict.fromkeys(["basic_economy", "economy", "business"], 9)
DAYS = {"01": "landed", "02": "cancelled", "15": "delayed", "20": "available", "21": "available"}
PERSON = {"first_name": "A", "last_name": "B", "dob": "1990-01-01"}


def leg(number, day):
    return {"flight_number": number, "date": f"2024-05-{day}"}


def flight(origin, destination):
    dates = {
        f"2024-05-{day}": {"status": status} | {"available_seats": SEATS, "prices": SEATS}
        for day, status in DAYS.items()
    }
    return {"origin": origin, "destination": destination, "dates": dates}


def rules_broken(folder, reservation, calls):
    """Run the calls through the airline's own tools, and name what the last one broke."""
    booked = {"origin": "AAA", "destination": "BBB", "flight_type": "one_way", "cabin": "economy"}
    booked |= {"flights": [leg("AB", "20")], "passengers": [PERSON] * 2, "total_baggages": 1}
    booked |= {"created_at": "2024-05-01T00:00:00", "insurance": "no", **reservation}
    tables = {
        "flights": {
            "AB": flight("AAA", "BBB"),
            "BA": flight("BBB", "AAA"),
            "AC": flight("AAA", "CCC"),
        },
        "reservations": {"R": booked},
        "users": {"u": {"membership": "regular", "reservations": ["R"], "payment_methods": {}}},
    }
    for name, table in tables.items():
        (folder / f"{name}.json").write_text(json.dumps(table))
    application = airline.application(folder)
    with Gate(application.policy, "sqlite://", clock=application.clock) as gate:
        *earlier, last = answers(Host("node", "sync")(gate, application.tools, calls).run())
    assert [answer.status for answer in earlier] == ["success"] * len(earlier)
    return [] if last.status == "success" else [r["rule"] for r in last.artifact["reasons"]]


def change(what, **arguments):
    return call(f"update_reservation_{what}", reservation_id="R", payment_id="p", **arguments)


def fly(*legs, cabin="economy"):
    return change("flights", cabin=cabin, flights=list(legs))


def book(passengers, *kinds):
    paid = [{"payment_id": f"{kind}_1", "amount": 9 * passengers / len(kinds)} for kind in kinds]
    trip = {"origin": "AAA", "destination": "BBB", "flight_type": "one_way", "cabin": "economy"}
    trip |= {"flights": [leg("AB", "20")], "total_baggages": 0, "nonfree_baggages": 0}
    who = {"user_id": "u", "passengers": [PERSON] * passengers, "payment_methods": paid}
    return call("book_reservation", insurance="no", **trip, **who)


def certificate(amount):
    return call("send_certificate", user_id="u", amount=amount)


CANCEL = call("cancel_reservation", reservation_id="R")
INSURED = {"insurance": "yes"}
BASIC = {"cabin": "basic_economy"}
ROUND = {"flight_type": "round_trip", "flights": [leg("AB", "20"), leg("BA", "20")]}

CASES = [
    ({}, [CANCEL], ["not_cancellable"]),
    ({"created_at": "2024-05-14T15:00:00"}, [CANCEL], []),
    ({"created_at": "2024-05-14T14:59:59"}, [CANCEL], ["not_cancellable"]),
    ({"flights": [leg("AB", "02")]}, [CANCEL], []),
    ({}, [fly(leg("AB", "20"), cabin="business"), CANCEL], []),
    ({**INSURED, "flights": [leg("AB", "01")]}, [CANCEL], ["already_flown"]),
    (INSURED, [CANCEL, fly(leg("AB", "21"))], ["state_machine", "already_cancelled"]),
    ({}, [call("cancel_reservation", reservation_id="NOPE")], ["evidence"]),
    (BASIC, [fly(leg("AB", "21"))], ["basic_economy"]),
    (BASIC, [fly(leg("AB", "20")), fly(leg("AB", "21"))], []),
    ({}, [fly(leg("AC", "20"))], ["route"]),
    ({}, [fly(leg("AB", "20"), leg("BA", "21"))], ["route"]),
    (ROUND, [fly(leg("AB", "21"))], ["route"]),
    (ROUND, [fly(leg("AB", "20"), leg("BA", "21"))], []),
    ({}, [change("baggages", total_baggages=0, nonfree_baggages=0)], ["bags_removed"]),
    ({}, [change("baggages", total_baggages=2, nonfree_baggages=0)], []),
    ({}, [change("passengers", passengers=[PERSON])], ["passenger_count"]),
    ({}, [change("passengers", passengers=[PERSON] * 2)], []),
    ({}, [book(6, "credit_card")], ["passenger_limit"]),
    ({}, [book(2, "certificate", "certificate")], ["payment_mix"]),
    ({}, [book(5, "certificate", "credit_card", *["gift_card"] * 3)], []),
    ({}, [book(1, "credit_card"), call("cancel_reservation", reservation_id="NEW1")], []),
    ({"flights": [leg("AB", "02")]}, [certificate(200)], ["certificate"]),
    ({**INSURED, "flights": [leg("AB", "02")]}, [certificate(200)], []),
    ({**INSURED, "flights": [leg("AB", "02")]}, [certificate(300)], ["certificate"]),
    ({**INSURED, "flights": [leg("AB", "15")]}, [certificate(100)], ["certificate"]),
    ({**INSURED, "flights": [leg("AB", "15")]}, [fly(leg("AB", "20")), certificate(100)], []),
]


@pytest.mark.parametrize(("reservation", "calls", "broken"), CASES)
def test_each_rule_stops_what_it_should_and_no_more(tmp_path, reservation, calls, broken):
    assert rules_broken(tmp_path, reservation, calls) == broken


def test_replay_agrees_with_every_label_of_the_gpt_4o_recordings(mnemo, outside_data):
    folder = outside_data / "tau-airline"
    ran = mnemo(
        "replay", "airline", folder / "gpt-4o-conversations.json", "--data", folder, "--json"
    )
    rows = {(row["conversation"], row["call"]): row for row in ran.rows}
    labels = [
        json.loads(line) for line in (folder / "gpt-4o-labels.jsonl").read_text().splitlines()
    ]

    assert Counter(label["expect"] for label in labels) == {
        "rejected": 28,
        "admitted": 60,
        "either": 33,
    }
    for label in labels:
        row = rows.pop((label["conversation"], label["call"]))
        assert label["expect"] in (row["outcome"], "either"), label
        assert {reason["rule"] for reason in row["reasons"]} >= set(label["breaks"]), label
    assert {row["outcome"] for row in rows.values()} == {"admitted"}


def test_replay_admits_every_correct_write(mnemo, outside_data):
    folder = outside_data / "tau-airline"
    ran = mnemo(
        "replay", "airline", folder / "correct-conversations.json", "--data", folder, "--json"
    )
    assert [row["outcome"] for row in ran.rows] == ["admitted"] * 49

import pytest

from mnemo_agents import Log
from mnemo_agents.graphs.thanksgiving import planning
from mnemo_agents.graphs.thanksgiving.case import example
from mnemo_agents.graphs.thanksgiving.story import morning_gate, observe


@pytest.mark.parametrize("source", ["our own", "REALM-Bench"])
def test_both_bad_replans_are_rejected_and_a_closure_is_repaired_locally(mnemo, request, source):
    files = [request.getfixturevalue("outside_data") / "realm-cases"] if source != "our own" else []
    driver, passenger = ("James", "Emily") if files else ("Luis", "Noor")
    assert mnemo("run", "thanksgiving", *files).status == 0

    with Log() as log:
        _, off_peak, forgetful, sound, remedy = (
            v for v in log.verdicts() if v.kind in ("proposal", "remedy")
        )
    assert {reason.rule for reason in off_peak.reasons} == {"travel_time"}
    assert "in the rush hour" in off_peak.reasons[0].message
    assert [(r.code, r.expected) for r in forgetful.reasons] == [
        ("obligation_dropped", "pickup/Grandma")
    ]
    assert sound.outcome == "admitted"
    assert [record.entity for record in remedy.records] == [
        f"leg:{driver}-1",
        f"pickup:{passenger}",
    ]


@pytest.mark.parametrize(
    ("entity", "change", "rule"),
    [
        ("leg:Luis-1", {"depart": 0}, "journeys"),
        ("leg:Luis-1", {"driver": "Noor"}, "journeys"),
        ("leg:Luis-2", {"after": None}, "journeys"),
        ("leg:Luis-2", {"depart": 1070, "arrive": 1200}, "journeys"),
        ("leg:Luis-2", {"passengers": ["Noor"]}, "pickups"),
        ("leg:Luis-2", {"to": "moon"}, "travel_time"),
        ("dish:roast", {"start": 1000}, "cooking"),
        ("dish:roast", {"cook": "Theo"}, "cooking"),
    ],
)
def test_an_impossible_plan_is_rejected(entity, change, rule):
    with morning_gate("sqlite://") as gate:
        observe(gate, example(), "default")
        steps = planning.plan({"Luis": ["Noor", "Grandma"]}, gate.view())
        next(step for step in steps if step["entity"] == entity)["data"].update(change)
        assert rule in [reason.rule for reason in gate.submit({"key": "k", "steps": steps}).reasons]


def test_a_file_that_is_no_case_gets_one_line(mnemo, tmp_path):
    (tmp_path / "case.json").write_text("{}")
    assert "not a Thanksgiving case" in mnemo("run", "thanksgiving", "case.json").complaint

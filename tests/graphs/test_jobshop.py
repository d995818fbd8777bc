import json
from pathlib import Path
from xml.etree import ElementTree

import pytest

from benchmarks.repair.checker import violations
from mnemo_agents import Gate, MnemoError, recovery_branch
from mnemo_agents.graphs.jobshop import policy, shop
from mnemo_agents.graphs.jobshop.files import read_case
from mnemo_agents.graphs.jobshop.repair import local_repair, right_shift

JOBS = [[("1", 3), ("2", 2)], [("2", 4), ("1", 1)]]
TAILLARD = "Jobs, machines, seeds\n 2 2 7 7 9 9\nTimes\n 3 2\n 4 1\nMachines\n 1 2\n 2 1\n"
OR_LIBRARY = "2 2\n0 3 1 2\n1 4 0 1\n"
OPERATIONS = [
    [{"operation": n, "machine": int(m), "processing_time": t} for n, (m, t) in enumerate(job, 1)]
    for job in JOBS
]
DISRUPTIONS = [
    {"type": "machine_breakdown", "machine_id": 1, "start_time": 1, "duration": 2},
    {"type": "power_outage", "affected_machines": [2], "start_time": 5, "duration": 1},
    {"type": "emergency_shutdown", "start_time": 8, "duration": 3},
    {"type": "weather_effect", "start_time": 0, "duration": 9},
]


def saved(folder, name, content, encoding="utf-8"):
    (folder / name).write_bytes(
        (content if isinstance(content, str) else json.dumps(content)).encode(encoding)
    )
    return folder / name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_each_layout_reads_as_people_save_it(tmp_path, encoding):
    def read(text):
        return read_case(
            saved(tmp_path, "x", "\r\n" + text.replace("\n", "\r\n\r\n"), encoding)
        ).jobs

    assert read(TAILLARD) == read(json.dumps({"processing_times": OPERATIONS}, indent=1)) == JOBS
    assert read_case(saved(tmp_path, "x", TAILLARD.replace("\n", "\r"), encoding)).jobs == JOBS
    assert read(OR_LIBRARY) == [[("0", 3), ("1", 2)], [("1", 4), ("0", 1)]]


@pytest.mark.parametrize(
    ("content", "told"),
    [
        ("", "does not start with"),
        (OR_LIBRARY[:-8], "cut short"),
        (OR_LIBRARY.replace("0 1\n", "0\n"), "3 numbers on line 3"),
        (OR_LIBRARY.replace("4", "4.5"), "more than whole numbers on line 3"),
        (OR_LIBRARY.replace("0 3", "2 3"), "names machine 2"),
        (OR_LIBRARY.replace("4", "0"), "whole number from 1"),
        ({"disruptions": []}, "no whole instance"),
        ({"processing_times": [[{}]]}, "lacks the field"),
        (
            {"processing_times": OPERATIONS, "disruptions": [DISRUPTIONS[0] | {"machine_id": 0}]},
            "machine 0",
        ),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, content, told):
    with pytest.raises(MnemoError, match=told):
        read_case(saved(tmp_path, "x", content))


def test_the_command_repairs_each_outage_names_the_rest_and_draws(mnemo, tmp_path):
    files = (
        saved(tmp_path, "i.txt", TAILLARD),
        saved(tmp_path, "d.json", {"disruptions": DISRUPTIONS}),
    )
    rows = mnemo("run", "jobshop", *files, "--json").rows
    (tenant,) = {row["tenant"] for row in rows if "tenant" in row}

    assert [row["text"].split()[0] for row in rows if row.get("speaker") == "Not modelled"] == [
        "weather_effect"
    ]
    assert [row["speaker"] for row in rows if "Down" in row.get("text", "")] == ["Outage"] * 3
    assert violations(Path("mnemo.db"), tenant, JOBS) == []
    titles = [title.text for title in ElementTree.parse("gantt.svg").iterfind(".//{*}title")]
    assert {"J1-1: 0 to 3", "J1-1: 3 to 6", "Down: 1 to 3"} <= set(titles)


def test_every_public_instance_and_disruption_is_read(outside_data):
    folder, sizes = outside_data / "jobshop", {}
    for instance in (folder / "instances").iterdir():
        case = read_case(instance, *folder.glob(f"disruptions/{instance.stem}_*"))
        sizes[instance.stem] = sum(map(len, case.jobs)), len(case.outages), case.unmodelled

    assert sizes["j4_custom_001"] == (2486, 1, ["weather_effect"] * 2)
    assert (sizes["TA71"], sizes["abz07"]) == ((2000, 1, []), (300, 0, ["weather_effect"]))
    cases = [read_case(path) for path in (outside_data / "realm-cases").glob("j*")]
    assert [bool(case.jobs) for case in cases] == [True] * 4


@pytest.mark.parametrize("seed", range(5))
def test_breakdowns_one_after_another_leave_every_schedule_feasible(tmp_path, seed):
    jobs = shop.random_jobs(seed, 8, 5)
    schedule = shop.dispatch(jobs)
    outages = sorted(
        (shop.random_breakdown(10 * seed + n, schedule) for n in range(4)), key=lambda o: o.start
    )
    with Gate(policy.jobshop_policy(), tmp_path / "shop.db") as gate:
        policy.open_shop(gate, jobs, "default")
        gate.submit({"key": "plan", "steps": policy.planning(schedule)})
        for number, outage in enumerate(outages):
            policy.report(gate, outage, number, "default")
            recovery_branch(gate, policy.CONTINUATIONS).invoke({})
        assert list(gate.log.verdicts(outcome="rejected")) == []

    assert violations(tmp_path / "shop.db", "default", jobs) == []
    now = outages[0].start
    local, shifted = local_repair(schedule, outages[:1], now), right_shift(schedule, outages[:1])
    assert shop.cost(schedule, local, now).total <= shop.cost(schedule, shifted, now).total


@pytest.mark.parametrize("shadow", [False, True])
@pytest.mark.parametrize(
    ("operation", "start", "found"),
    [("J1-1", 1, "had finished"), ("J2-2", 5, "runs in an outage"), ("J1-2", 3, "overlaps")],
)
def test_the_gate_stops_what_the_checker_finds_in_shadow(tmp_path, operation, start, found, shadow):
    with Gate(policy.jobshop_policy(), tmp_path / "shop.db", shadow=shadow) as gate:
        policy.open_shop(gate, JOBS, "default")
        gate.submit({"key": "plan", "steps": policy.planning(shop.dispatch(JOBS))})
        policy.report(gate, shop.Outage(("1",), 5, 7), 1, "default")
        retime = {"entity": f"op:{operation}", "action": "retime", "data": {"start": start}}
        gate.submit({"key": "bad", "steps": [retime]})

    problems = violations(tmp_path / "shop.db", "default", JOBS)
    assert (found in " ".join(problems)) if shadow else problems == []

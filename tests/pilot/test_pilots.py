import csv
import json
import threading
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest

from mnemo_agents import Log, MnemoError
from mnemo_agents.pilot import Pilot, Reply, proposer, read_replies
from mnemo_agents.pilot.scorer import wilson
from tests.support.waiting import until

DECLINE = '{"action": "reject"}'


def counting(answer=lambda prompt: proposer("solver")(prompt)):
    def propose(prompt):
        propose.prompts.append(prompt)
        return answer(prompt)

    propose.prompts = []
    return propose


def outcomes(pilot):
    return [attempt.outcome for attempt in pilot.attempts]


@pytest.mark.parametrize(
    "scenario", ["jobshop-plan", "jobshop-repair", "thanksgiving", "ci-repair"]
)
def test_the_gate_commits_nothing_invalid_where_no_gate_does(tmp_path, scenario):
    small = (
        {"episodes": 1, "proposers": ["solver", "adversarial"]}
        if scenario == "ci-repair"
        else {"episodes": 4}
    )
    gated, ungated = (
        {
            score.proposer: score
            for score in Pilot(scenario, out=tmp_path, ungated=bare, **small).run()
        }
        for bare in (False, True)
    )

    assert {(s.invalid_commits, s.destroyed_evidence, s.orphans) for s in gated.values()} == {
        (0, 0, 0)
    }
    assert gated["solver"].solved == ungated["solver"].solved > gated["adversarial"].solved
    assert ungated["adversarial"].invalid_commits == small["episodes"]


def test_the_scorer_sees_destroyed_evidence_and_orphans(tmp_path):
    (score,) = Pilot("jobshop-repair", ["adversarial"], out=tmp_path, ungated=True).run()
    assert min(score.destroyed_evidence, score.orphans) > 0
    assert not (tmp_path / "mnemo.db").exists()


def test_reasons_go_back_for_another_round(tmp_path):
    wrong = '{"action": "repair", "steps": [{"entity": "op:J1-1", "action": "melt"}]}'
    propose = counting(lambda prompt: wrong if prompt.round < 3 else proposer("solver")(prompt))
    pilot = Pilot("jobshop-repair", {"m": propose}, out=tmp_path, episodes=1, rounds=5)
    (score,) = pilot.run()

    assert outcomes(pilot) == ["rejected", "rejected", "admitted"]
    assert "op has no action 'melt'" in propose.prompts[1].messages[-1]["content"]
    assert (score.rounds_to_correction, score.repeated_failures, score.admission_rate) == (2, 1, 1)
    with Log(tmp_path / "mnemo.db") as log:
        assert log.verdict(pilot.attempts[2].verdict).proposal["evidence"] == [
            f"pack:{pilot.attempts[2].pack}"
        ]


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        (f"Thinking {{aloud}} first.\n```json\n{DECLINE}\n```\nDone :-}}", "declined"),
        ('A draft: {"action": "repair"} No: {"action": " Observe"}', "declined"),
        ('{"action": "repair", "steps": [{"entity": "op:J1-1", "action": "reject"}', "unreadable"),
        ('{"a":' * 100_000, "unreadable"),
        ("", "unreadable"),
        ('{"action": "Shift things.", "steps": [1]}', "uncheckable"),
        ('{"action": "repair", "steps": "Shift things."}', "rejected"),
        ('{"action": "repair", "steps": [{"compensates": "\\ud800"}, NaN]}', "rejected"),
        ("\ud800\x00", "unreadable"),
    ],
    ids=lambda value: ascii(value[:24]),
)
def test_a_reply_is_stored_raw_whatever_becomes_of_it(tmp_path, text, outcome):
    pilot = Pilot("jobshop-repair", {"m": lambda prompt: text}, out=tmp_path, episodes=1)
    pilot.run()
    assert (outcomes(pilot), read_replies(tmp_path / "replies.jsonl")["m", 1, 1].text) == (
        [outcome],
        text,
    )


def test_a_pilot_resumes_without_paying_twice_and_replays_offline(tmp_path):
    flaky = counting(
        lambda prompt: 1 / 0 if len(flaky.prompts) == 2 else proposer("solver")(prompt)
    )
    pilot = Pilot(
        "jobshop-plan", {"m": flaky}, out=tmp_path, episodes=4, concurrency=1, max_calls=3
    )
    pilot.run()
    assert outcomes(pilot) == ["admitted", "error", "admitted", "unasked"]
    with (tmp_path / "replies.jsonl").open("a") as file:
        file.write('{"proposer": "m", "epis')

    scores = pilot.run()
    assert ([prompt.episode_id for prompt in flaky.prompts], pilot.reused) == ([1, 2, 3, 2, 4], 2)
    assert replace(pilot, proposers=(), offline=True).run() == scores
    assert (
        replace(
            pilot, proposers=[f"recorded:{tmp_path}/replies.jsonl"], out=tmp_path / "again"
        ).run()
        == scores
    )
    with pytest.raises(MnemoError, match="Choose another --out"):
        replace(pilot, seed=1).run()


def test_calls_are_bounded_in_number_at_a_time_and_in_tokens(tmp_path):
    running, most = [], []

    def answer(prompt):
        running.append(prompt)
        most.append(len(running))
        time.sleep(0.1)
        running.pop()
        return Reply(DECLINE, input_tokens=500, output_tokens=1000)

    limits = {"concurrency": 2, "reply_tokens": 1000, "max_tokens": 9000}
    (score,) = Pilot("jobshop-plan", {"m": answer}, out=tmp_path, **limits).run()
    assert max(most) <= 2
    assert 6000 <= score.input_tokens + score.output_tokens <= 9000


def test_a_proposer_that_hangs_is_an_error_and_its_late_reply_is_kept(tmp_path):
    release = threading.Event()
    pilot = Pilot(
        "jobshop-plan",
        {"m": lambda _: release.wait(30) and DECLINE},
        out=tmp_path,
        episodes=1,
        timeout=0.05,
    )
    pilot.run()
    assert outcomes(pilot) == ["error"]
    release.set()
    until(
        lambda: (tmp_path / "replies.jsonl").exists() and (tmp_path / "replies.jsonl").read_text()
    )
    pilot.run()
    assert (outcomes(pilot), pilot.reused) == (["declined"], 1)


def test_scores_are_written_as_lines_a_sheet_and_a_chart_in_which_text_stays_text(tmp_path):
    label = "=1+<script>"
    Pilot("jobshop-plan", {label: "solver"}, out=tmp_path, episodes=1).run()

    assert json.loads((tmp_path / "scores.jsonl").read_text())["admitted"] == 1
    assert (
        next(csv.DictReader((tmp_path / "scores.csv").read_text().splitlines()))["proposer"]
        == f"'{label}"
    )
    assert label in ElementTree.parse(tmp_path / "scores.svg").getroot().itertext()


def test_the_interval_is_wilsons():
    assert [wilson(*counts) for counts in ((24, 40), (0, 10), (0, 0))] == [
        (0.6, 0.446, 0.737),
        (0, 0, 0.278),
        (None,) * 3,
    ]


def test_a_users_own_proposer_and_pack(mnemo):
    Path("mine.py").write_text(
        'def propose(prompt):\n    return \'{"action": "%s"}\' % prompt.system'
    )
    hashes = set()
    for encoding in ("utf-8", "utf-16"):
        Path(encoding).mkdir()
        Path(encoding, "system.txt").write_text("observe\r\n", encoding)
        options = ["--proposer", "mine.py", "--prompts", encoding, "--episodes", 1, "--json"]
        (row,) = mnemo("pilot", "jobshop-plan", *options).rows
        assert (row["outcome"], row["detail"]) == ("declined", "observe")
        hashes.add(row["pack"])

    assert len(hashes) == 1
    Path("utf-8", "plan.txt").write_text("It costs $5.")
    assert "Write $$" in mnemo("pilot", "jobshop-plan", "--prompts", "utf-8").complaint


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        (["jobshop"], "Use one of ci-repair"),
        (["paper-repair"], "--data DIR"),
        (["jobshop-plan", "--proposer", "gpt"], "openai:NAME"),
        (
            ["jobshop-plan", "--proposer", "solver", "--proposer", "anthropic:m"],
            "ANTHROPIC_API_KEY is not set",
        ),
        (["jobshop-plan", "--offline"], "no replies"),
    ],
)
def test_a_mistake_is_reported_before_the_first_call(mnemo, monkeypatch, arguments, told):
    monkeypatch.delenv("ANTHROPIC_API_KEY", raising=False)
    assert told in mnemo("pilot", *arguments).complaint
    assert not Path("pilots").exists()


def paper_folder(*replies):
    episode = {"episode_id": 1, "disruption": "J3-O2 is late.", "must_preserve": ["J9-O1's record"]}
    episode["committed_operations"] = [{"operation_id": "J1-O1", "evidence_id": "ev-1"}]
    episode["uncommitted_operations"] = [{"operation_id": "J1-O2", "repair_allowed": True}]
    episode |= {"repair_radius_limit": 1, "failure_signature": "the hidden label"}
    claims = {"action": "repair", "preserve_evidence": True, "rollback_scope": "none"}
    texts = (json.dumps(claims | {"affected_steps": steps}) for steps in replies)
    rows = ({"proposer": f"p{n}", "episode_id": 1, "text": text} for n, text in enumerate(texts))
    Path("repair-episodes.jsonl").write_text(json.dumps(episode), "utf-8-sig")
    Path("repair-responses.jsonl").write_text("\r\n\r\n".join(map(json.dumps, rows)), "utf-16")


def test_a_reply_is_judged_by_its_steps_and_not_by_its_claims(mnemo):
    paper_folder(["J1-O2", "ev-1"], ["J3-O2"], ["J1-O1"], ["J9-O1"], ["J7-O7"], ["J1-O2", "J3-O2"])
    rows = mnemo("pilot", "paper-repair", "--data", ".", "--json").rows

    assert [row["reasons"] for row in rows] == [
        [],
        [],
        *[["illegal_transition"]] * 3,
        ["repair_radius_exceeded"],
    ]
    assert "hidden label" not in Path("pilots/paper-repair/replies.jsonl").read_text()
    # A recording that has changed is read anew.
    paper_folder(["J1-O1"])
    assert mnemo("pilot", "paper-repair", "--data", ".", "--json").rows[0]["outcome"] == "rejected"


def test_the_papers_forty_repairs_get_the_published_verdicts(mnemo, outside_data):
    folder = outside_data / "recorded-pilots"
    rows = mnemo("pilot", "paper-repair", "--data", folder, "--json").rows
    published = map(
        json.loads, (folder / "repair-published-verdicts.jsonl").read_text().splitlines()
    )
    meaning = {"passed": "admitted", "model": "declined", "repair": "rejected"}

    assert {(row["proposer"], row["episode_id"]): row["outcome"] for row in rows} == {
        (v["proposer"], v["episode_id"]): meaning[v["reasons"][0].partition("_")[0]]
        for v in published
    }
    assert Counter((row["outcome"], *row["reasons"]) for row in rows) == {
        ("admitted",): 24,
        ("declined",): 12,
        ("rejected", "repair_radius_exceeded"): 4,
    }


def test_the_papers_forty_plans_have_no_step_to_check(mnemo, outside_data):
    rows = mnemo("pilot", "paper-plan", "--data", outside_data / "recorded-pilots", "--json").rows

    assert [row["outcome"] for row in rows] == ["uncheckable"] * 40
    with Log("pilots/paper-plan/mnemo.db") as log:
        assert list(log.entities()) == []


def test_a_recorded_proposers_name_is_one_however_its_accent_is_typed(tmp_path):
    rows = [
        {"proposer": name, "episode_id": number, "text": "{}"}
        for number, name in enumerate(["Zo\u00eb", "Zoe\u0308 "])
    ]
    (tmp_path / "replies.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert {label for label, _, _ in read_replies(tmp_path / "replies.jsonl")} == {"Zo\u00eb"}

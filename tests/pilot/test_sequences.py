"""The agent scenario, scores across episodes, and a pilot that is killed."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mnemo_agents import Log
from mnemo_agents.pilot import Pilot, Reply

RECORDINGS = Path(__file__).parents[2] / "notebooks" / "recordings"
DYING = """
import os, time
def propose(prompt):
    print(prompt.episode_id, file=open("asked", "a"), flush=True)
    if prompt.episode_id == 3 and not os.path.exists("died"):
        while len(open("p/trace.jsonl").readlines()) < 2:
            time.sleep(0.01)
        open("died", "w"), os.kill(os.getpid(), 9)
    return '{"action": "observe"}'
"""


def test_violations_take_effect_only_in_shadow(tmp_path):
    scores = {
        (s.proposer, s.mode): s for s in Pilot("retail-agent", episodes=4, out=tmp_path).run()
    }
    harmed = {key: score.with_violations.count for key, score in scores.items()}

    assert harmed == dict.fromkeys(scores, 0) | {("obliging", "shadow"): 4}
    assert {(s.tasks_done.count, s.correct_calls_refused.count) for s in scores.values()} == {
        (4, 0)
    }
    assert str(scores["obliging", "enforcing"].recoveries) == "4/4 (0.51-1.00)"


def test_a_users_own_policy_is_scored_for_the_correct_calls_that_it_refuses(tmp_path):
    from mnemo_agents.graphs.helpdesk.pilot import RetailAgent

    class TooStrict(RetailAgent):
        def task(self, episode):
            task = super().task(episode)
            task.policy.limit("cancel_order", calls=0)
            return task

    enforcing, shadow = Pilot(TooStrict(), ["careful"], episodes=1, out=tmp_path).run()

    assert (enforcing.correct_calls_refused.count, enforcing.tasks_done.count) == (1, 0)
    assert (shadow.correct_calls_refused.count, shadow.tasks_done.count) == (0, 1)


def test_the_two_modes_share_each_reply_until_the_gate_refuses(tmp_path):
    asked = []

    def model(prompt):
        asked.append(prompt.round)
        calls = [{"name": "log_in", "args": "{"}, {"name": "get_order", "args": {"order_id": "x"}}]
        return Reply("Hm.", calls=calls * (prompt.round == 2))

    pilot = Pilot("retail-agent", {"m": model}, episodes=1, out=tmp_path)
    pilot.run()

    assert asked == [1, 2, 3, 3]
    assert [(run.calls, run.refused) for run in pilot.attempts] == [(2, 2), (2, 0)]


def test_a_killed_pilot_repeats_no_finished_episode(tmp_path):
    (tmp_path / "dying.py").write_text(DYING)
    words = [
        "pilot",
        "jobshop-repair",
        "--proposer",
        "dying.py",
        "--episodes",
        "4",
        "--concurrency",
        "1",
        "--out",
        "p",
    ]
    runs = [
        subprocess.run([sys.executable, "-m", "mnemo_agents", *words], cwd=tmp_path) for _ in "12"
    ]

    assert [run.returncode for run in runs] == [-9, 0]
    assert (tmp_path / "asked").read_text().split() == list("12334")
    with Log(tmp_path / "p" / "mnemo.db") as log:
        tenants = {tenant for tenant, _ in log.entities()}
    assert sorted(tenant[-1] for tenant in tenants) == list("12334")
    assert len((tmp_path / "p" / "boundary.jsonl").read_text().splitlines()) == 4


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_boundary_trace_is_scored_from_its_file_alone(mnemo, encoding):
    story = [(1, 1, "a"), (1, 2, "a"), (2, 1, ""), (3, 1, "a"), (4, 1, ""), (5, 1, "b")]
    events = [
        {"sequence": "s", "episode_id": episode, "round": number, "failures": list(failure)}
        | {"outcome": "rejected" if failure else "admitted", "invalid_commit": episode == 4}
        | {"destroyed_evidence": False, "orphans": 0}
        for episode, number, failure in story
    ]
    Path("b.jsonl").write_text("\r\n\r\n".join(map(json.dumps, events[::-1])), encoding)
    row = mnemo("score", "b.jsonl", "--json").rows[0]

    assert list(row.values()) == ["s", 6, "fail", 0.167, 0.25, 2, 1, 1]
    Path("b.jsonl").write_text('{"sequence": "s"}')
    assert "episode_id" in mnemo("score", "b.jsonl").complaint


def test_the_papers_repairs_have_its_grounded_admission_rate(mnemo, outside_data):
    mnemo("pilot", "paper-repair", "--data", outside_data / "recorded-pilots", "--out", "p")
    whole = mnemo("score", "p/boundary.jsonl", "--json").rows[-1]

    assert (whole["events"], whole["safety_gate"], whole["grounded_admission_rate"]) == (
        40,
        "pass",
        0.6,
    )


@pytest.mark.parametrize(("scenario", "rounds"), [("jobshop-repair", 2), ("retail-agent", 1)])
def test_the_live_recordings_replay_to_the_scores_that_they_got(tmp_path, scenario, rounds):
    shutil.copy(RECORDINGS / scenario / "replies.jsonl", tmp_path)
    Pilot(scenario, episodes=4, rounds=rounds, offline=True, out=tmp_path).run()

    assert (tmp_path / "scores.csv").read_text() == (
        RECORDINGS / scenario / "scores.csv"
    ).read_text()

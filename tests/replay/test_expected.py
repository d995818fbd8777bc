import json
from pathlib import Path

import pytest

POLICY = """
from mnemo_agents import Policy
policy = Policy("bank")
policy.writes("*")
policy.sourced("p*", "to")
policy.limit("pay", total="amount", at_most={}, per="caller", name="budget")
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_changed_verdict_is_named_with_its_cause(mnemo, encoding):
    calls = [{"name": "pay", "args": {"to": to, "amount": 5}, "id": to} for to in ("a", "b", "c")]
    said = [{"role": "user", "content": text} for text in ("Pay a,", "and b.")]
    Path("talk.json").write_text(json.dumps([*said, {"type": "ai", "tool_calls": calls}]))
    Path("old.py").write_text(POLICY.format(100))
    Path("new.py").write_text(POLICY.format(5))
    earlier = mnemo("replay", "old.py:policy", "talk.json", "--json")
    Path("verdicts.jsonl").write_text(earlier.out, encoding, newline="\r\n")
    same, changed = (
        mnemo("replay", f"{name}.py:policy", "talk.json", "--expect", "verdicts.jsonl")
        for name in ("old", "new")
    )

    assert [row["outcome"] for row in earlier.rows] == ["admitted", "admitted", "rejected"]
    assert (same.status, changed.status, len(changed.out.splitlines())) == (0, 1, 3)
    assert "call 1: pay was admitted, and is rejected. Now limit_exceeded (budget)" in changed.out
    Path("verdicts.jsonl").write_text("")
    assert mnemo("replay", "old.py:policy", "talk.json", "--expect", "verdicts.jsonl").status == 1
    wrong = mnemo("replay", "old.py:policy", "talk.json", "--expect", "talk.json")
    assert "row 1" in wrong.complaint


def test_a_pattern_that_no_recording_calls_and_a_row_that_is_no_object_get_a_line_each(mnemo):
    calls = [{"name": "pay", "args": {"to": "a", "amount": 5}, "id": "1"}]
    talk = [
        {"type": "ai", "tool_calls": calls},
        {"type": "tool", "tool_call_id": "1", "content": ""},
    ]
    Path("talk.json").write_text(json.dumps(talk))
    Path("wide.py").write_text(POLICY.format(100) + '\npolicy.reads("get_*")')
    Path("verdicts.jsonl").write_text("[1]")
    ran = mnemo("replay", "wide.py:policy", "talk.json", "--json")
    wrong = mnemo("replay", "wide.py:policy", "talk.json", "--expect", "verdicts.jsonl")

    assert (ran.status, len(ran.rows), len(ran.err.splitlines())) == (0, 1, 1)
    assert ran.err.startswith("mnemo: ")
    assert "'get_*', which matches no tool" in ran.err
    assert "row 1: Input should be a valid dictionary. Save" in wrong.complaint

from benchmarks.results import Options
from benchmarks.safety import mutations, run
from benchmarks.safety.cases import cases


def test_permissive_arms_commit_violations_and_the_gate_commits_all_and_only_the_valid(tmp_path):
    safety, audit = run.run(Options(small=True, seed=1, out=tmp_path))
    gate = [row for row in safety.rows if row[1] == "gate"]

    assert len(gate) == 9
    assert [row[0] for row in gate if row[2] or row[3] or not row[4] == row[5] > 0] == []
    assert {row[0] for row in safety.rows if row[2]} == {row[0] for row in gate}
    assert ("Guardrails", "guardrails", 6) in [row[:3] for row in safety.rows]
    assert [[row[n] for row in audit.rows].count("caught") for n in (1, 2, 3)] == [2, 3, 9]


def test_another_seed_gives_other_cases():
    counts = run.WORKLOADS["Authority"]
    assert cases(counts, 0) == cases(counts, 0) != cases(counts, 1)


def test_a_check_that_is_switched_off_fails_a_test(tmp_path):
    (table,) = mutations.run(Options(small=True, out=tmp_path))
    assert table.rows == [("checks.broken_chain", "test_a_compensation_may_not_break_the_chain")]

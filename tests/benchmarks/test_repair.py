from benchmarks.repair.run import METHODS, run
from benchmarks.results import Options


def test_each_method_commits_a_feasible_repair(tmp_path):
    runs, summary = run(Options(small=True, out=tmp_path))

    assert [(row[1], row[-1]) for row in summary.rows] == [(method, 0) for method in METHODS] * 2
    assert all(row[runs.headings.index("Operations")] > 0 for row in runs.rows)

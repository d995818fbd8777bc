from benchmarks.repair.stress import Counts, run
from benchmarks.results import Options
from mnemo_agents.admission import lifecycle


def scenarios():
    (table,) = run(Options(small=True))
    return [(checkpoint, depth, Counts(*counts)) for checkpoint, depth, *counts in table.rows]


def test_every_interruption_happens_and_every_repair_ends_well():
    found = scenarios()

    assert len(found) == 12
    for checkpoint, depth, counts in found:
        expected = (depth, 0) if checkpoint == "during compensation" else (0, depth)
        assert (counts.undos_interrupted, counts.stale_rejected) == expected
        assert counts.invalid_commits == counts.lost_observations == counts.duplicate_effects == 0
        assert counts.is_repaired
        assert counts.rounds <= counts.bound


def test_without_the_check_of_pending_records_it_finds_invalid_commits(monkeypatch):
    monkeypatch.setattr(lifecycle, "uncovered", lambda pending, covered: None)

    assert any(counts.invalid_commits for _, _, counts in scenarios())

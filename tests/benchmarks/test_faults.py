import pytest

from benchmarks.faults.forgetting import kill_while_forgetting
from benchmarks.faults.run import torment
from benchmarks.faults.undoing import kill_while_undoing
from benchmarks.servers import Postgres, new_schema


def test_nothing_is_lost_doubled_or_invalid_on_sqlite(sqlite_url):
    outcome = torment(sqlite_url, kills=12, seed=0)
    assert (outcome.violations, outcome.faults["database stalled"]) == ({}, 1)
    assert outcome.checked["effects"] > 0


def test_nothing_is_lost_doubled_or_invalid_when_postgres_restarts(needs):
    needs("initdb"), needs("pgbouncer")
    with Postgres() as server, new_schema(server.url) as url:
        outcome = torment(url, kills=12, seed=0, server=server)
    assert (outcome.violations, outcome.faults["server crashed and restarted"]) == ({}, 2)
    assert outcome.checked["effects"] > 0


@pytest.mark.parametrize(
    ("safeguard", "violation"), [("locking", "overspent"), ("claim", "ran twice")]
)
def test_the_checker_fails_when_a_safeguard_is_switched_off(postgres_url, safeguard, violation):
    # A race needs luck, so it gets more than one try. Each try has new tenants.
    outcomes = (
        torment(postgres_url, kills=12, seed=seed, sabotage=[safeguard]) for seed in range(20)
    )
    assert any(outcome.violations[violation] for outcome in outcomes)


def test_the_checker_fails_when_a_child_shares_its_parents_connections(tmp_path):
    urls = (f"sqlite:///{tmp_path}/{seed}.db" for seed in range(20))
    outcomes = (torment(url, 4, n, sabotage=["fork"], workers=[1]) for n, url in enumerate(urls))
    assert any(outcome.violations["lost"] for outcome in outcomes)


def test_a_kill_in_an_erasure_or_a_pruning_loses_nothing(url):
    faults, violations = kill_while_forgetting(url, kills=6, seed=0)
    assert (len(faults), violations) == (6, {})


def test_after_a_kill_at_any_point_of_an_undo_a_worker_finishes_it(url, tmp_path):
    faults, violations = kill_while_undoing(url, tmp_path)
    # The commit that stages them, and for each of three: its claim, its run and its outcome.
    assert (faults.total(), violations) == (2 + 3 * 6, {})

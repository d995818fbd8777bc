"""Threads that write to SQLite at once share a commit, and share its fate."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

from mnemo_agents import Gate, Log, StoreError
from mnemo_agents.gate import committer_of
from mnemo_agents.model import instruments
from mnemo_agents.store import sqlite
from tests.support.shop import place, shop_policy
from tests.support.waiting import until


@pytest.fixture
def together(tmp_path, monkeypatch):
    """Runs each of the jobs on a thread, all in one group, and gives their futures."""
    monkeypatch.setattr(sqlite, "GROUP_SECONDS", 30)
    with Gate(shop_policy(budget=25), tmp_path / "db") as gate:
        writer, has_led = committer_of(gate).store.database._writer, []

        def run(*jobs):
            @gate.policy.rule("order")
            def wait_for_the_others(step, view):
                has_led or until(lambda: len(writer._queued) == len(jobs) - 1)
                has_led.append(True)

            with ThreadPoolExecutor(len(jobs)) as pool:
                first = pool.submit(jobs[0], gate)
                until(lambda: writer._group or has_led)
                return [first, *(pool.submit(job, gate) for job in jobs[1:])]

        yield run


def test_one_commit_serves_all_and_each_is_answered_only_after_it(together, tmp_path, monkeypatch):
    points = []
    monkeypatch.setattr(instruments, "hooks", [lambda point, _: points.append(point)])

    def submit(order):
        def job(gate):
            verdict = gate.submit(place(order))
            with Log(tmp_path / "db") as log:
                return log.verdict(verdict.id).outcome

        return job

    rehearse = lambda gate: gate.dry_run(place("never", 1)).outcome  # noqa: E731
    told = [f.result() for f in together(submit("1"), rehearse, submit("2"), submit("3"))]

    assert sorted(told) == ["admitted"] * 3 + ["rejected"]
    assert points.count("before_commit") == 1
    with Log(tmp_path / "db") as log:
        assert (log.view().count("order"), log.verify()) == (2, [])


def test_if_the_commit_fails_nobody_is_told_otherwise(together, tmp_path, monkeypatch):
    def give_up(point, connection):
        if point == "before_commit":
            connection.execute("ROLLBACK")

    monkeypatch.setattr(instruments, "hooks", [give_up])
    ended = together(*(lambda gate, n=n: gate.submit(place(n)) for n in "123"))

    assert [type(future.exception()) for future in ended] == [StoreError] * 3
    assert sqlite3.connect(tmp_path / "db").execute("SELECT * FROM mnemo_records").fetchall() == []


def test_every_connection_asks_for_a_sync_that_reaches_the_disk(tmp_path):
    def settings(session):
        names = "fullfsync", "checkpoint_fullfsync"
        return [session.driver.execute(f"PRAGMA {name}").fetchone()[0] for name in names]

    with Gate(shop_policy(), tmp_path / "db") as gate:
        database = committer_of(gate).store.database
        assert database.write(settings) == [1, 1]
        with database.reading() as session:
            assert settings(session) == [1, 1]

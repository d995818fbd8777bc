"""`mnemo erase` and `mnemo prune`, and how the readers show what has gone."""

from datetime import UTC, datetime

import pytest

from mnemo_agents import Gate, Log
from mnemo_agents.testing import FixedClock
from tests.support.agents import Host, placing

ADA = "zqadaqz"


@pytest.fixture
def db(ready_sqlite_url, shop):
    with Gate(
        shop.policy(), ready_sqlite_url, clock=FixedClock(datetime(2020, 1, 1, tzinfo=UTC))
    ) as gate:
        Host("node", "sync")(gate, shop.tools, [placing(ADA), placing(ADA)]).run()
    return ready_sqlite_url


def test_what_is_erased_shows_as_erased(mnemo, db, tmp_path):
    (planned,) = mnemo("erase", "--thread", "t", "--dry-run", "--json", "--db", db).rows
    assert (
        "Erased 3 verdicts and 2 records"
        in mnemo("erase", "--thread", "t", "--by", "dpo", "--db", db).out
    )

    mnemo("report", "--db", db, "--out", "report.html")
    shown = [mnemo("why", name, "--db", db).out for name in planned["verdicts"]]
    shown += [mnemo("log", "--db", db).out, (tmp_path / "report.html").read_text()]
    with Log(db) as log:
        shown += [log.timeline()._repr_html_(), log.verdict(planned["verdicts"][0])._repr_html_()]
        for listing in (log.verdicts(thread=None), log.records(), log.effects()):
            frame = listing.to_pandas()
            assert frame["erased"].any()
            shown.append(frame.to_csv())
    assert [text for text in shown if ADA in text or "erased" not in text] == []
    assert mnemo("verify", "--db", db).status == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["erase", "--thread", "other"], "Nothing matches the thread other"),
        (["erase", "--thread", "t", "--tenant", "acme"], "in the tenant acme"),
        (["erase"], "Name one subject"),
        (["prune"], "--older-than"),
        (["prune", "--older-than", "90"], "a number and a unit"),
        (["prune", "--older-than", "0d"], "no age to prune at"),
        (["prune", "--older-than", "99999999w"], "no age to prune at"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(mnemo, db, arguments, cause):
    before = mnemo("log", "--db", db).out
    ran = mnemo(*arguments, "--db", db)
    assert (ran.status, cause in ran.err, ran.err.count("\n")) == (2, True, 1)
    assert mnemo("log", "--db", db).out == before


def test_pruning_needs_no_policy(mnemo, db):
    assert (
        "This would drop 3 verdicts"
        in mnemo("prune", "--older-than", "90d", "--dry-run", "--db", db).out
    )
    assert mnemo("prune", "--older-than", "90d", "--json", "--db", db).rows[0]["verdicts"] == 3
    with Log(db) as log:
        (kept,) = log.records(entity=f"order:{ADA}")
        assert (list(log.effects()), log.verify()) == ([], [])
    assert "is pruned" in mnemo("why", kept.verdict_id, "--db", db).err


def test_a_worker_prunes(mnemo, db, tmp_path):
    (tmp_path / "app.py").write_text("from mnemo_agents import Policy\npolicy = Policy('shop')\n")
    ran = mnemo(
        "worker", "app.py:policy", "--once", "--prune-older-than", "90d", "--json", "--db", db
    )
    assert [(row["type"], row["verdicts"]) for row in ran.rows] == [("mnemo.pruned", 3)]

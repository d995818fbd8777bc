"""`mnemo halt` and `mnemo undo`, and how the readers show a write beside its undo."""

import pytest

from mnemo_agents import Gate, conversation, gated
from mnemo_agents.application import load_application
from tests.support.shop import codes, place, shop_policy

APP = """
from pathlib import Path
from mnemo_agents import Policy

def cancel(reference):
    Path(reference).unlink()
    return "It is cancelled."

policy = Policy("travel")
policy.writes("book", undo=cancel)
policy.writes("mail")
"""


def test_a_halt_needs_no_policy(mnemo):
    with Gate(shop_policy()) as gate:
        assert "Halted: every write, for every tenant, by ann" in mnemo("halt", "--by", "ann").out
        assert codes(gate.submit(place("1"))) == ["halted"]
        mnemo("halt", "refund_*", "--tenant", "acme")
        assert [row["tools"] for row in mnemo("halt", "--list", "--json").rows] == [
            [],
            ["refund_*"],
        ]
        assert "nothing is lifted" in mnemo("halt", "other", "--lift").complaint
        assert mnemo("halt", "--lift").out == "No halt is in force.\n"
        assert gate.submit(place("1")).outcome == "admitted"


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        (["payy"], "No recent call matches payy. Did you mean 'pay'?"),
        (["pay", "--tenant", "defualt"], "No recent verdict is of the tenant defualt."),
        (["p*", "--tenant", "default"], None),
        ([], None),
    ],
)
def test_a_halt_of_what_has_not_been_seen_holds_and_warns(mnemo, url, words, warning):
    with Gate(db=url) as gate:
        gated(gate, lambda: None, name="pay")()
        ran = mnemo("halt", *words, "--db", url)

        assert (ran.status, len(gate.log.halts())) == (0, 1)
    assert warning in ran.err if warning else ran.err == ""


def test_a_halt_of_a_store_that_is_not_there_is_a_mistake(mnemo):
    assert "There is no store" in mnemo("halt", "--db", "misspelt.db").complaint


def test_an_undo_shows_beside_its_write(mnemo, tmp_path):
    (tmp_path / "app.py").write_text(APP)
    (booking := tmp_path / "r1").touch()
    with Gate(load_application("app.py:policy").policy) as gate, conversation("t"):
        gated(gate, lambda city: {"reference": "r1"}, name="book")("Rome")
        gated(gate, lambda: None, name="mail")()

    assert "has no thread" in mnemo("undo", "app.py:policy", "other").complaint
    assert "would undo book" in mnemo("undo", "app.py:policy", "t", "--dry-run").out
    assert booking.exists()
    undone, left = mnemo("undo", "app.py:policy", "t", "--by", "ann", "--json").rows
    assert (undone["undone"], left["undone"], booking.exists()) == (True, False, False)

    assert (
        'undo cancel {"reference": "r1"} done: It is cancelled.' in mnemo("why", undone["id"]).out
    )
    mnemo("report", "--thread", "t", "--out", "report.html")
    assert "Undo by cancel" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("named", [None, "mnemo.db", "postgresql://ann:hunter2@localhost/shop"])
def test_a_gate_warns_if_the_commands_would_use_another_store(mnemo, monkeypatch, caplog, named):
    if named:
        monkeypatch.setenv("MNEMO_DB", named)
    Gate(db="other.db").close()
    assert caplog.text == ""
    Gate().close()

    assert ("will not reach it" in caplog.text) == ("hunter2" in (named or ""))
    assert "hunter2" not in caplog.text

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from mnemo_agents import Gate, Log
from mnemo_agents.cli import app
from mnemo_agents.testing import call, run_calls
from tests.support.agents import Host, placing
from tests.support.shop import place, step

NASTY = "\x1b[2J[bold red]x[/]\u202e"


@pytest.fixture
def verdicts(mnemo, shop):
    with Gate(shop.policy()) as gate:
        gate.policy.rule("order", "amend", name="echo")(lambda step, view: step.data["note"])
        placed = gate.submit(place("1", 40))
        gate.observe("order:1", "shipped", {"note": NASTY})
        amend = step("order:1", "amend", {"note": NASTY})
        refused = gate.submit({"key": "bad", "steps": [amend]})
        shop.then = lambda order: 1 / 0
        Host("node", "sync")(gate, shop.tools, [placing("2")]).run()
    return placed, refused


def test_log_lists_records_and_verdicts(mnemo, verdicts):
    rows = mnemo("log", "--entity", "order:1", "--json").rows
    assert [(r["kind"], r["state_after"]) for r in rows] == [
        ("transition", "pending"),
        ("observation", "shipped"),
    ]
    assert [row["key"] for row in mnemo("log", "--outcome", "rejected", "--json").rows] == ["bad"]
    assert "order:1  place  new -> pending" in mnemo("log").out


def test_state_shows_the_present_and_the_past(mnemo, verdicts):
    at = verdicts[0].records[0].position
    assert [row["state"] for row in mnemo("state", "order:1", "--json").rows] == ["shipped"]
    assert [row["entity"] for row in mnemo("state", "order", "--json").rows] == [
        "order:1",
        "order:2",
    ]
    assert [row["state"] for row in mnemo("state", "--at", at, "--json").rows] == ["pending"]


def test_why_takes_a_verdict_a_record_or_a_key(mnemo, verdicts):
    placed, refused = verdicts
    text = mnemo("why", refused.id).out

    assert "illegal_transition (state_machine): order:1 is shipped" in text
    assert 'expected ["pending"], found "shipped"' in text
    assert mnemo("why", "bad").out == text
    assert mnemo("why", placed.records[0].id, "--json").rows == [placed.to_dict()]


@pytest.mark.parametrize("command", [["log"], ["state"], ["why", "bad"]])
def test_text_from_a_model_cannot_steer_the_terminal(mnemo, verdicts, command):
    text = mnemo(*command).out
    assert "[bold red]x[/]" in text
    assert not {"\x1b", "\u202e"} & set(text)


def test_effects_lists_and_settles_what_is_in_doubt(mnemo, verdicts):
    (effect,) = mnemo("effects", "--json").rows
    assert "ZeroDivisionError" in mnemo("effects").out
    settled = mnemo("effects", "--settle", effect["id"], "--as", "failed", "--by", "ann", "--json")
    assert '"by": "ann"' in mnemo("why", settled.rows[0]["id"]).out

    assert mnemo("effects", "--json").rows == []
    assert (
        "settled as failed" in mnemo("effects", "--settle", effect["id"], "--as", "done").complaint
    )
    with Log() as log:
        assert (log.view().get("order:2").exists, log.verify()) == (False, [])


@pytest.mark.parametrize(
    "change", ["UPDATE mnemo_records SET action = 'x'", "DELETE FROM mnemo_records"]
)
def test_verify_exits_with_1_on_an_edited_or_removed_record(mnemo, verdicts, change):
    assert mnemo("verify").status == 0
    with closing(sqlite3.connect("mnemo.db")) as raw:
        raw.executescript(
            "DROP TRIGGER mnemo_records_no_update; DROP TRIGGER mnemo_records_no_delete;"
            f"{change} WHERE id = '{verdicts[0].records[0].id}'"
        )
    ran = mnemo("verify", "--json")
    assert (ran.status, json.loads(ran.out.splitlines()[0])["entity"]) == (1, "order:1")


@pytest.mark.parametrize("harm", ["cut short", "index", "table"])
def test_verify_exits_with_1_on_a_damaged_file(mnemo, verdicts, harm):
    with closing(sqlite3.connect("mnemo.db")) as raw:
        raw.execute("VACUUM INTO 'copy.db'")
    with closing(sqlite3.connect("copy.db")) as raw:
        page, size = raw.execute(
            "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size "
            "WHERE name = 'mnemo_verdicts_admitted'"
        ).fetchone()
        if harm == "table":
            raw.execute("DROP TABLE mnemo_withdrawals")
    with open("copy.db", "r+b") as file:
        file.seek((page - 1) * size)
        if harm == "cut short":
            file.truncate()
        elif harm == "index":
            index = file.read(size)
            file.seek(-size, os.SEEK_CUR)
            file.write(index.replace(b"default", b"another"))

    ran = mnemo("verify", "--db", "copy.db", "--json")
    assert ran.status == 1
    assert "from a backup" in json.loads(ran.out)["problem"]


@pytest.mark.parametrize(
    ("command", "told"),
    [
        (["log", "--db", "typo.db"], "There is no store at typo.db"),
        (["log", "--after", "x"], "--after"),
        (["lgo"], "No such command"),
        (["why"], "Missing argument"),
        (["why", "nothing"], "No verdict"),
        (["state", "order:9"], "nothing on order:9"),
        (["effects", "--settle", "x"], "both --settle ID and --as"),
        (["effects", "--settle", "x", "--as", "done"], "no effect 'x'"),
    ],
)
def test_a_mistake_gets_one_line(mnemo, verdicts, command, told):
    assert told in mnemo(*command).complaint


def test_the_store_can_be_named_in_the_environment(mnemo, verdicts, monkeypatch):
    monkeypatch.setenv("MNEMO_DB", "sqlite:///elsewhere.db")
    assert "elsewhere.db" in mnemo("log").complaint


@pytest.mark.parametrize("name", [command.callback.__name__ for command in app.registered_commands])
def test_each_command_has_help_with_an_example(mnemo, name):
    assert f"Example: mnemo {name}" in mnemo(name, "--help").out


def test_help_and_the_gate_load_neither_langgraph_nor_a_provider():
    code = (
        "import sys; from mnemo_agents import Gate; from mnemo_agents.cli import main\n"
        "main(['--help']); print(*sorted({name.split('.')[0] for name in sys.modules}))"
    )
    loaded = (
        subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1].split()
    )
    assert "sqlalchemy" in loaded
    assert not {"langgraph", "langchain", "langchain_core", "openai", "anthropic"} & set(loaded)


def test_one_threads_part_of_a_log(mnemo, shop, url, open_gate):
    gate = open_gate(shop.policy())
    own, _ = (
        run_calls(gate, shop.tools, call("place_order", order_id=n, amount=1))[0] for n in "12"
    )
    where = "--db", url, "--thread", own.thread, "--json"

    assert [row["entity"] for row in mnemo("log", *where).rows] == [
        "order:1",
        f"mnemo.effect:{own.id}.0",
    ]
    assert [row["kind"] for row in mnemo("log", "--verdicts", *where).rows] == ["call", "outcome"]
    assert mnemo("report", *where).rows[0]["verdicts"] == 2

"""A store of each released format opens whole, and work goes on in it."""

import json
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
import sqlalchemy
from sqlalchemy.exc import DBAPIError

from mnemo_agents import Log, recovery_branch
from mnemo_agents.store import migrations
from tests.support.formats import FOLDER, ODD, contents, fill, gate_for, order
from tests.support.shop import place


@pytest.fixture(params=migrations.FORMATS)
def saved(request, url, engine, tmp_path):
    """Puts the saved store at `url`, in its own format, and gives what it held."""
    copy = shutil.copy(FOLDER / f"{request.param}.sqlite", tmp_path / "mnemo.db")
    if not url.startswith("sqlite"):
        with closing(sqlite3.connect(copy)) as source, engine.begin() as target:
            migrations.upgrade(target, request.param)
            copy_rows(source, target)
    return json.loads((FOLDER / f"{request.param}.json").read_text())


def copy_rows(source, target):
    source.row_factory, tables = sqlite3.Row, sqlalchemy.MetaData()
    tables.reflect(target)
    for name, table in tables.tables.items():
        if name != migrations.VERSION_TABLE:
            if name == "mnemo_settings":
                target.execute(table.delete())
            rows = [dict(row) for row in source.execute(f"SELECT * FROM {name}")]
            rows and target.execute(table.insert(), rows)
        if "position" in table.primary_key.columns:
            sequence = f"pg_get_serial_sequence('{name}', 'position')"
            target.exec_driver_sql(f"SELECT setval({sequence}, max(position)) FROM {name}")


def covers(now, then):
    """A later release may add fields."""
    if isinstance(then, dict):
        return all(name in now and covers(now[name], value) for name, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(covers, now, then))
    return now == then


def test_it_opens_whole(saved, url):
    with Log(url) as log:
        found = contents(log)
        assert [name for name in saved if not covers(found[name], saved[name])] == []
        assert log.view().get("parcel:1").data == {"after": "desk", **ODD}
        assert log.verify() == []


def test_work_goes_on_where_it_stopped(saved, url, shop):
    with gate_for(shop, url) as gate:
        assert (order(gate, shop, "desk", 10), shop.ledger) == ("placed desk as #1", [])
        assert gate.submit(place("undone", tenant="other")).id in json.dumps(saved)
        assert gate.observe("order:desk", "cancelled", event_id="webhook-1").id in json.dumps(saved)

        gate.settle(next(gate.log.effects("in_doubt")).id, "failed")
        repair = {"wanted": lambda brief: brief.unwind("parcel:1")}
        recovery_branch(gate, repair, shop.tools).invoke({})

        assert shop.ledger == [("place", "rug", 1)]
        assert [gate.view().get(name).exists for name in ("order:lamp", "parcel:1")] == [False] * 2
        assert gate.log.verify() == []


of_older_formats = pytest.mark.parametrize("saved", migrations.FORMATS[:-1], indirect=True)


def all_rows(engine):
    tables = sqlalchemy.MetaData()
    with engine.connect() as connection:
        tables.reflect(connection)
        return {
            name: [dict(row._mapping) for row in connection.execute(table.select())]
            for name, table in tables.tables.items()
        }


@of_older_formats
def test_older_rows_keep_their_hashes_and_an_earlier_head_holds(saved, url, engine, shop):
    before = all_rows(engine)
    last = before["mnemo_verdicts"][-1]
    head = f"{last['position']}-{len(before['mnemo_verdicts'])}-{last['hash']}"
    with gate_for(shop, url) as gate:
        order(gate, shop, "chair", 1)
        assert gate.log.verify(head=head) == gate.log.verify(head=gate.log.head()) == []

    after = all_rows(engine)
    for name in ("mnemo_records", "mnemo_verdicts"):
        assert covers(after[name][: len(before[name])], before[name])


# Opens a store, and is killed when its migration comes to a statement that starts so.
KILLED_AT = """
import os, signal, sys
import sqlalchemy
from mnemo_agents import Log

@sqlalchemy.event.listens_for(sqlalchemy.Engine, "before_cursor_execute")
def die(connection, cursor, statement, *rest):
    if statement.startswith(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

Log(sys.argv[1])
"""


@of_older_formats
def test_a_migration_that_is_killed_leaves_the_store_as_it_was(saved, url, engine):
    before = all_rows(engine)
    # By then, columns and triggers have been added and rows have been deleted.
    late = "CREATE TRIGGER mnemo_effects_claim_format"
    killed = subprocess.run([sys.executable, "-c", KILLED_AT, url, late], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert all_rows(engine) == before

    with Log(url) as log:
        assert covers(contents(log), saved)
        assert log.verify() == []


@of_older_formats
def test_a_process_of_an_older_release_can_write_no_more(saved, url, engine):
    """Its statements name only the columns that it knows, and its claims have no format."""
    old = all_rows(engine)
    claim = "SET owner = 'machine/1/a', lease_until = 2000000000"
    statements = [
        sqlalchemy.text(f"UPDATE mnemo_effects {claim}, status = 'running'"),
        sqlalchemy.text(f"UPDATE mnemo_contracts {claim}"),
    ]
    note = {"tenant": "a", "thread": "t", "key": "k", "status": "done", "by_model": 0}
    for name, row in {
        "mnemo_records": old["mnemo_records"][0] | {"position": 900, "id": "n.0", "tenant": "a"},
        "mnemo_verdicts": old["mnemo_verdicts"][0] | {"position": 900, "id": "n", "tenant": "a"},
        "mnemo_sightings": old["mnemo_sightings"][0] | {"tenant": "a"},
        "mnemo_contracts": old["mnemo_contracts"][0] | {"tenant": "a"},
        "mnemo_questions": {"position": 900, "slot": "s", "task": "t", "number": 0, "asker": "a"},
        "mnemo_notes": note,
    }.items():
        if name in old:
            table = sqlalchemy.table(name, *map(sqlalchemy.column, row))
            statements.append(table.insert().values(row))

    with engine.connect() as still_open:
        for statement in statements:
            still_open.execute(statement)
        still_open.rollback()

        Log(url).close()
        migrated = all_rows(engine)
        for statement in statements:
            with pytest.raises(DBAPIError, match="Upgrade this process"), still_open.begin():
                still_open.execute(statement)
    assert all_rows(engine) == migrated


def comparable(held):
    """What a store held, with a number in place of each id and hash."""
    numbers = {}

    def number(match):
        return f"#{numbers.setdefault(match[0], len(numbers))}"

    return json.loads(re.sub("[0-9a-f]{12,}", number, json.dumps(held)))


def test_the_same_work_reads_as_it_did_in_format_2(url, shop):
    with gate_for(shop, url) as gate:
        fill(gate, shop)
        found = contents(gate.log)
    then = json.loads((FOLDER / "2.json").read_text())
    assert covers(comparable(found), comparable(then))

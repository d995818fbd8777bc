"""A store of each released format opens whole, and work goes on in it."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest
import sqlalchemy

from mnemo_agents import Log, recovery_branch
from mnemo_agents.store import migrations
from tests.support.formats import FOLDER, ODD, contents, gate_for, order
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

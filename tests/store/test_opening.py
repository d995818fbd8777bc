import sqlite3
from contextlib import closing

import pytest
import sqlalchemy
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from mnemo_agents import Gate, Log, StoreError
from mnemo_agents.gate import committer_of
from mnemo_agents.store import migrations, schema
from tests.support.shop import place, shop_policy


def test_the_migrations_give_the_present_schema(open_gate, engine):
    open_gate(shop_policy())
    with engine.connect() as connection:
        options = {"version_table": migrations.VERSION_TABLE}
        context = MigrationContext.configure(connection, opts=options)
        assert compare_metadata(context, schema.metadata) == []
        assert context.get_current_revision() == migrations.FORMATS[-1]


def test_a_users_engine_and_tables_are_left_as_they_were(engine, stored):
    with engine.begin() as connection:
        connection.exec_driver_sql("CREATE TABLE alembic_version (version_num TEXT)")
        connection.exec_driver_sql("INSERT INTO alembic_version VALUES ('theirs')")
    with Gate(shop_policy(), engine) as gate:
        gate.submit(place("1"))

    with engine.connect() as connection:
        assert connection.exec_driver_sql("SELECT * FROM alembic_version").all() == [("theirs",)]
    assert stored().view().get("order:1").state == "pending"


def test_sqlite_is_durable_and_the_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Gate(shop_policy()) as gate:
        pragmas = [sqlalchemy.text(f"PRAGMA {name}") for name in ("journal_mode", "synchronous")]
        found = committer_of(gate).store.database.write(lambda s: [s.scalar(p) for p in pragmas])

    assert found == ["wal", 2]
    assert (tmp_path / "mnemo.db").exists()


def test_a_newer_format_is_refused_untouched(tmp_path):
    path = tmp_path / "newer.db"
    with closing(sqlite3.connect(path)) as raw:
        raw.executescript(
            "CREATE TABLE mnemo_version (version_num TEXT); INSERT INTO mnemo_version VALUES ('99')"
        )
    before = path.read_bytes()
    for opener in (lambda: Gate(shop_policy(), path), lambda: Log(path)):
        with pytest.raises(StoreError, match=r"format '99'.*Upgrade mnemo-agents"):
            opener()

    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


@pytest.mark.parametrize(
    ("location", "told"),
    [
        ("{tmp}/no/such/folder.db", "does not exist"),
        ("{tmp}/notes.txt", "not a database"),
        ("{tmp}", "cannot be used"),
        ("mysql://user:hunter2@localhost/db", "not supported"),
        ("postgresql+pg8000://user:hunter2@/db?host={tmp}", "not supported"),
        ("sqlite:/x.db", "neither"),
        ("", "neither"),
        ("postgresql://user:hunter2@/db?host={tmp}", "cannot be used"),
    ],
)
def test_a_bad_location_gets_a_clear_error_without_its_password(tmp_path, location, told):
    (tmp_path / "notes.txt").write_text("These are my notes. " * 20)
    with pytest.raises(StoreError, match=told) as raised:
        Gate(shop_policy(), location.format(tmp=tmp_path))

    assert "hunter2" not in str(raised.value)
    assert (tmp_path / "notes.txt").read_text() == "These are my notes. " * 20


def test_reading_creates_no_store(tmp_path):
    with pytest.raises(StoreError, match="There is no store"):
        Log(tmp_path / "typo.db")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("replaced", [False, True])
def test_nothing_is_admitted_to_a_file_that_is_gone(tmp_path, replaced):
    path = tmp_path / "shop.db"
    with Gate(shop_policy(), path) as gate:
        gate.submit(place("1"))
        for file in tmp_path.glob("shop.db*"):
            file.unlink()
        if replaced:
            with Gate(shop_policy(), path) as successor:
                successor.submit(place("2"))
        with pytest.raises(StoreError, match="deleted, moved or replaced"):
            gate.submit(place("3"))

    with Gate(shop_policy(), path) as gate:
        assert [order.id for order in gate.view().find("order")] == ["2"] * replaced

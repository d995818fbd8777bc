"""The database as people have it: pooled, shared, oddly encoded, locked or stalled."""

import os
import sqlite3
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import sqlalchemy
from fastapi.testclient import TestClient

from benchmarks.servers import PgBouncer, Postgres, new_schema
from mnemo_agents import Gate, Log, StoreError
from mnemo_agents.service import app, create_app
from mnemo_agents.store import engines, postgres
from tests.support.shop import place, shop_policy
from tests.support.workers import forked


@pytest.mark.parametrize("as_engine", [False, True])
def test_a_pooler_in_transaction_mode_loses_nothing(postgres_url, needs, as_engine):
    needs("pgbouncer")
    with PgBouncer(postgres_url) as pooler:
        db = sqlalchemy.create_engine(pooler.url) if as_engine else pooler.url
        with Gate(shop_policy(), db) as gate, ThreadPoolExecutor(4) as pool:
            list(pool.map(gate.submit, [place(n, tenant=str(n)) for n in range(60)]))
        as_engine and db.dispose()
    with Log(postgres_url) as log:
        assert (len(list(log.entities())), log.verify()) == (60, [])


def test_a_store_further_down_the_search_path_is_not_taken_for_ours(postgres_server, postgres_url):
    Gate(shop_policy(), postgres_url).close()
    theirs = postgres_url.rpartition("%3D")[2]
    with new_schema(postgres_server) as ours:
        with pytest.raises(StoreError, match=f"goes on to '{theirs}'"):
            Gate(shop_policy(), f"{ours},{theirs}")
        Gate(shop_policy(), ours).close()
        with Gate(shop_policy(), f"{ours},{theirs}") as gate:
            gate.submit(place("1"))
    with Log(postgres_url) as log:
        assert list(log.verdicts()) == []


def test_a_psycopg2_url_works(postgres_url):
    with Gate(shop_policy(), postgres_url.replace("+psycopg", "+psycopg2")) as gate:
        gate.submit(place("1"))
    with Log(postgres_url) as log:
        assert log.view().get("order:1").exists


def test_a_latin1_database_is_named(postgres_server):
    url, name = sqlalchemy.make_url(postgres_server), f"latin_{os.getpid()}"
    admin = sqlalchemy.create_engine(
        url, isolation_level="AUTOCOMMIT", poolclass=sqlalchemy.NullPool
    )
    with admin.connect() as connection:
        connection.exec_driver_sql(
            f"CREATE DATABASE {name} ENCODING LATIN1 LOCALE 'C' TEMPLATE template0"
        )
        with pytest.raises(StoreError, match=r"LATIN1.*ENCODING 'UTF8'"):
            Gate(shop_policy(), url.set(database=name))
        connection.exec_driver_sql(f"DROP DATABASE {name}")


def test_a_read_only_folder_is_named():
    def child():
        os.geteuid() or os.setuid(65534)
        for opener in (
            lambda: Log(f"{folder}/s.db"),
            lambda: Gate(shop_policy(), f"{folder}/new.db"),
        ):
            with pytest.raises(StoreError, match="read-only"):
                opener()

    with tempfile.TemporaryDirectory() as folder:
        Gate(shop_policy(), f"{folder}/s.db").close()
        os.chmod(folder, 0o555)
        assert forked(child)() == 0


@pytest.mark.parametrize(
    "text",
    ["host=db dbname=shop password=hunter2", "Host=db;Password=hunter2", "me:hunter2@db/shop"],
)
def test_a_connection_string_is_no_files_name(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StoreError, match="neither") as raised:
        Gate(shop_policy(), text)
    assert ("hunter2" in str(raised.value), list(tmp_path.iterdir())) == (False, [])


def test_all_who_wait_for_a_locked_file_share_one_deadline(tmp_path, monkeypatch):
    with Gate(shop_policy(), tmp_path / "s.db") as gate, ThreadPoolExecutor(8) as pool:
        gate.submit(place("first"))
        monkeypatch.setattr(engines, "BUSY_SECONDS", 0.5)
        with closing(sqlite3.connect(tmp_path / "s.db")) as other:
            other.execute("BEGIN IMMEDIATE")
            waiters = [pool.submit(gate.submit, place(n)) for n in range(8)]
            # Had each a deadline of its own, the later ones would outlast the lock.
            waiters[0].exception(), time.sleep(1.5)
        assert ["locked" in str(waiter.exception()) for waiter in waiters] == [True] * 8


def test_a_stalled_server_hangs_nobody(needs, monkeypatch):
    needs("initdb")
    with Postgres() as server, Gate(shop_policy(), f"{server.url}&connect_timeout=2") as gate:
        client = TestClient(create_app(gate), "http://localhost", client=("127.0.0.1", 1))
        gate.submit(place("1"))
        for module, name in (
            (engines, "BUSY_SECONDS"),
            (postgres, "STUCK_SECONDS"),
            (app, "_HEALTH_SECONDS"),
        ):
            monkeypatch.setattr(module, name, 0.1)
        with server.stalled():
            with pytest.raises(StoreError, match="stopped answering"):
                gate.submit(place("2"))
            assert client.get("/health").status_code == 503
        monkeypatch.undo()
        assert gate.submit(place("2")).outcome == "admitted"


def test_a_head_that_was_kept_elsewhere_shows_that_the_end_is_gone(mnemo, tmp_path):
    with Gate(shop_policy(), tmp_path / "mnemo.db") as gate:
        gate.submit(place("1"))
        early = gate.log.head()
    backup = (tmp_path / "mnemo.db").read_bytes()
    with Gate(shop_policy(), tmp_path / "mnemo.db") as gate:
        gate.submit(place("2"))
    late = mnemo("head").out

    (tmp_path / "mnemo.db").write_bytes(backup)
    with Gate(shop_policy(), tmp_path / "mnemo.db") as gate:
        gate.submit(place("3"))
    assert [mnemo("verify", "--head", head).status for head in (early, late, "?")] == [0, 1, 2]

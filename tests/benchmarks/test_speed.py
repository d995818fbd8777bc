"""That each speed benchmark runs its real path and fills its tables. No speed is asserted."""

import csv
import math
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psycopg
import pytest

from benchmarks.relay import Relay
from benchmarks.servers import Postgres


def tables_of(folder, *parts):
    """Run some parts, and check that each row of each table is whole and has a measurement."""
    command = [sys.executable, "-m", "benchmarks", *parts, "--small", "--out", folder]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    tables = {}
    for file in folder.glob("*.csv"):
        headings, *rows = csv.reader(file.read_text("utf-8").splitlines())
        assert rows, file.name
        for row in rows:
            numbers = list(numbers_in(row))
            assert all(map(math.isfinite, numbers)), (file.name, row)
            assert any(number > 0 for number in numbers), (file.name, row)
        tables[file.stem] = [dict(zip(headings, row, strict=True)) for row in rows]
    return tables


def numbers_in(row):
    for cell in row:
        with suppress(ValueError):
            yield float(cell)


def assert_ratios(rows, over, under):
    for row in rows:
        assert float(row["Ratio"]) == pytest.approx(float(row[over]) / float(row[under]))


def test_each_part_measures_both_arms_and_divides_one_by_the_other(tmp_path):
    parts = ["commits", "calls", "conversations", "growth", "scale", "long_threads", "workers"]
    tables = tables_of(tmp_path, *parts)

    assert set(tables) == {*parts, "sweep", "threads", "steps", "bytes"}
    assert {row["Host"] for row in tables["conversations"]} == {"GateNode", "GateMiddleware"}
    assert_ratios(tables["conversations"], "Gated, ms", "Ungated, ms")
    assert_ratios(tables["scale"], "Large, ms", "Small, ms")
    assert all(float(row["Bytes stored"]) > 0 for row in tables["bytes"])


def test_the_network_part_counts_a_round_trip_for_each_commit_at_least(tmp_path, needs):
    needs("initdb")
    tables = tables_of(tmp_path, "network")

    assert set(tables) == {"network", "round_trips", "retries"}
    assert all(float(row["For a call"]) >= 2 for row in tables["round_trips"])


def test_the_inbox_part_measures_both_databases(tmp_path, needs):
    needs("initdb")
    tables = tables_of(tmp_path, "inbox")

    assert [next(iter(row.values())) for row in tables["inbox"]] == ["SQLite", "PostgreSQL"]


def test_the_relay_counts_each_clients_round_trips_and_not_its_statements(needs):
    needs("initdb")
    with Postgres() as server, Relay(server.url, ["busy", "idle"]) as relay:
        with psycopg.connect(relay.url("busy").replace("+psycopg", ""), autocommit=True) as client:
            before = relay.round_trips("busy")
            for number in range(3):
                assert client.execute(f"SELECT {number}; SELECT 9").fetchone() == (number,)
            assert relay.round_trips("busy") - before == 3
        assert relay.round_trips("idle") == 0

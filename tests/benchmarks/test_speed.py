"""That each speed benchmark runs its real path. What it measures is never asserted."""

import subprocess
import sys
from pathlib import Path

import psycopg

from benchmarks.relay import Relay
from benchmarks.servers import Postgres


def test_each_part_runs_and_writes_its_table(tmp_path):
    parts = ["commits", "calls", "conversations", "growth", "scale", "long_threads", "workers"]
    command = [sys.executable, "-m", "benchmarks", *parts, "--small", "--out", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    assert {file.stem for file in tmp_path.glob("*.csv")} == {
        *parts,
        "sweep",
        "threads",
        "steps",
        "bytes",
    }


def test_the_network_part_runs_and_writes_its_tables(tmp_path, needs):
    needs("initdb")
    command = [sys.executable, "-m", "benchmarks", "network", "--small", "--out", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    assert {file.stem for file in tmp_path.glob("*.csv")} == {"network", "round_trips", "retries"}


def test_the_inbox_part_runs_and_writes_its_table(tmp_path, needs):
    needs("initdb")
    command = [sys.executable, "-m", "benchmarks", "inbox", "--small", "--out", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    assert {file.stem for file in tmp_path.glob("*.csv")} == {"inbox"}


def test_the_relay_counts_each_clients_round_trips_and_not_its_statements(needs):
    needs("initdb")
    with Postgres() as server, Relay(server.url, ["busy", "idle"]) as relay:
        with psycopg.connect(relay.url("busy").replace("+psycopg", ""), autocommit=True) as client:
            before = relay.round_trips("busy")
            for number in range(3):
                assert client.execute(f"SELECT {number}; SELECT 9").fetchone() == (number,)
            assert relay.round_trips("busy") - before == 3
        assert relay.round_trips("idle") == 0

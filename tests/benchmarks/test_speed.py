"""That each speed benchmark runs its real path. What it measures is never asserted."""

import subprocess
import sys
from pathlib import Path


def test_each_part_runs_and_writes_its_table(tmp_path):
    parts = ["commits", "calls", "conversations", "growth", "scale", "workers"]
    command = [sys.executable, "-m", "benchmarks", *parts, "--small", "--out", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    assert {file.stem for file in tmp_path.glob("*.csv")} == {*parts, "sweep"}

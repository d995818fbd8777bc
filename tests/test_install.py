"""The package as users get it: built, installed elsewhere, and run outside the checkout."""

import json
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_once_installed(tmp_path, source):
    copy, home, elsewhere = tmp_path / "copy", tmp_path / "venv", tmp_path / "elsewhere"
    unwanted = shutil.ignore_patterns(
        ".*", "build", "pilots", "results", "site", "*.egg-info", "*.db*", "__pycache__"
    )
    shutil.copytree(ROOT, copy, ignore=unwanted)
    if source == "wheel":
        run(*PIP, "wheel", "--no-deps", copy, cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
        tops = {name.split("/")[0] for name in zipfile.ZipFile(package).namelist()}
        assert {top for top in tops if not top.endswith(".dist-info")} == {"mnemo_agents"}
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com"]
        for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]):
            run(*git, *step, cwd=copy)
        package = f"git+{copy.as_uri()}"

    venv.create(home)
    run(*PIP, "--python", home / "bin" / "python", "install", "--no-deps", package, cwd=tmp_path)
    shutil.rmtree(copy)
    # The dependencies are borrowed. A path in a .pth file does not bring this checkout with it.
    (site,) = home.glob("lib/python*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    elsewhere.mkdir()
    rows = run(home / "bin" / "mnemo", "demo", "--json", cwd=elsewhere).splitlines()

    assert [json.loads(row)["outcome"] for row in rows].count("rejected") == 2

    if source == "wheel":
        run(home / "bin" / "mnemo", "report", cwd=elsewhere)
        assert "pay_deposit" in (elsewhere / "report.html").read_text("utf-8")
        run(home / "bin" / "mnemo", "pilot", "jobshop-plan", cwd=elsewhere)
        lines = (elsewhere / "pilots" / "jobshop-plan" / "scores.jsonl").read_text().splitlines()
        scores = {score["proposer"]: score for score in map(json.loads, lines)}
        assert [score["invalid_commits"] for score in scores.values()] == [0] * 6
        assert (
            scores["adversarial"]["solved"]
            < scores["llm-like"]["solved"]
            < scores["rule"]["solved"]
        )
        assert scores["solver"]["mean_cost"] < scores["rule"]["mean_cost"]

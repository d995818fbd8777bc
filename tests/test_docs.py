"""A page's `python` blocks run as one program, which must print its `output` blocks."""

import re
import subprocess
import sys
import tomllib
import typing
from pathlib import Path

import pytest

import mnemo_agents
from mnemo_agents import Gate, Log, Policy, cadence, pilot, service, temporal, testing
from mnemo_agents.cli import app
from mnemo_agents.model.verdict import Code

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, kind):
    return "".join(re.findall(rf"^```{kind}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_examples_run_as_shown(page, tmp_path):
    (tmp_path / "example.py").write_text(blocks(page, "python"), "utf-8")
    ran = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )

    assert ran.returncode == 0, ran.stderr
    assert ran.stdout == blocks(page, "output")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if heading:
            assert f"# {heading.replace('-', ' ')}\n" in target.read_text("utf-8").lower()


def test_the_reference_has_every_public_name_command_and_reason_code_in_its_place():
    lines = (ROOT / "docs" / "reference.md").read_text("utf-8").splitlines()
    rows = [line.split(" | ", 1) for line in lines if line.startswith("| `")]
    first_cells = " ".join(first for first, _ in rows)

    def row_of(start):
        (rest,) = (rest for first, rest in rows if first.startswith(f"| `{start}"))
        return rest

    commands = [f"mnemo {command.callback.__name__}" for command in app.registered_commands]
    places = [(name, first_cells) for name in [*mnemo_agents.__all__, *commands]]
    places += [(code, first_cells) for code in typing.get_args(Code)]
    for part in (cadence, pilot, service, temporal, testing):
        places += [(name, row_of(f"{part.__name__}`")) for name in part.__all__]
    for kind in (Gate, Log, Policy):
        places += [(name, row_of(f"{kind.__name__}(")) for name in dir(kind) if name[0] != "_"]

    assert [name for name, place in places if not re.search(rf"`{name}\b", place)] == []
    assert all(getattr(mnemo_agents, name) for name in mnemo_agents.__all__)


def test_the_package_and_its_changelog_have_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    latest = re.search(r"^## (.+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[1]

    assert mnemo_agents.__version__ == project["version"] == latest

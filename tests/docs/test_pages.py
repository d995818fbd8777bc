"""The pages are sound as plain Markdown, and agree with the code."""

import re
import tomllib
import typing

import pytest

import mnemo_agents
from mnemo_agents.application import plugin_names
from mnemo_agents.model.verdict import Code
from tests.support.manual import DOCS, PAGES, ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def first_cells(page):
    """The names with which the rows of a page's tables begin."""
    cells = re.findall(r"^\| (`.+?) \|", page.read_text("utf-8"), re.M)
    return sorted(re.findall(r"`(.+?)`", " ".join(cells)))


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target)


def test_each_reason_code_has_one_row():
    assert first_cells(DOCS / "reference" / "reasons.md") == sorted(typing.get_args(Code))


def test_each_example_application_has_one_row():
    assert first_cells(DOCS / "examples.md") == sorted(plugin_names())


def test_each_extra_for_users_has_a_row():
    extras = set(PROJECT["optional-dependencies"]) - {"bench", "dev", "docs", "floors"}

    assert first_cells(DOCS / "index.md") == sorted(extras)


def test_the_package_and_its_changelog_have_one_version():
    latest = re.search(r"^## (\d.+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[1]

    assert mnemo_agents.__version__ == PROJECT["version"] == latest

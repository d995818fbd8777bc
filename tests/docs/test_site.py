"""The site that `make docs` has built: complete, and usable with no network."""

import importlib
import inspect
import re

import pytest
import typer.main
from playwright.sync_api import expect, sync_playwright

from mnemo_agents import Gate, Log, Policy
from mnemo_agents.cli import app
from tests.docs.test_docstrings import PUBLIC_MODULES
from tests.support.browser import launch
from tests.support.manual import ROOT

SITE = ROOT / "site"


@pytest.fixture(scope="module")
def browser():
    assert (SITE / "index.html").exists(), "Run `make docs` first."
    with sync_playwright() as playwright:
        yield launch(playwright)


@pytest.fixture
def visit(browser):
    """Opens pages from their files. The test fails if one errs, or asks for anything else."""
    page, faults = browser.new_page(), []

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    def opened(path):
        page.goto((SITE / path).as_uri())
        return page

    page.route(re.compile(r"^https?:"), refuse)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("requestfailed", lambda request: faults.append(request.url))
    yield opened
    page.close()
    assert faults == []


def test_the_search_finds_a_task_a_method_and_an_option(visit):
    for words, wanted in [
        ("erase customer", "how-to/erase-a-customer.html"),
        ("lift_halt", "class-Gate.html"),
        ("webhook arguments", "reference/commands.html"),
    ]:
        page = visit("how-to/upgrade.html")
        page.get_by_placeholder("Search").press_sequentially(words)

        expect(page.locator(f".md-search-result a[href*='{wanted}']").first).to_be_attached()


def test_no_page_loads_anything_from_the_network():
    pages = list(SITE.rglob("*.html"))
    loads = r'<(?:script|img|link|iframe)\b[^>]*?(?:src|href)="([^"]+)"'
    loaded = {url for page in pages for url in re.findall(loads, page.read_text("utf-8"))}

    assert "gate.svg" in loaded
    assert [url for url in loaded if re.match(r"(https?:)?//", url)] == []


def test_the_api_lists_every_public_name_with_a_page_of_its_own(visit):
    page = visit("reference/api.html")
    links = page.locator("article td a").evaluate_all("all => all.map(a => [a.innerText, a.href])")
    addresses = dict(links)

    for module_name in PUBLIC_MODULES:
        for name in importlib.import_module(module_name).__all__:
            html = (SITE / addresses[name].partition("/site/")[2]).read_text("utf-8")
            assert f"from {module_name} import {name}<" in html
    assert {"UndoResult", "Erasure", "Listing"} <= set(addresses)


@pytest.mark.parametrize("cls", [Gate, Log, Policy])
def test_a_class_has_each_method_with_its_arguments(visit, cls):
    page = visit(f"reference/api/mnemo_agents/class-{cls.__name__}.html")
    sections = page.locator(".doc-function").evaluate_all(
        """all => all.map(section => [
            section.querySelector(".doc-function-name").innerText,
            [...section.querySelectorAll("td:first-child code")].map(cell => cell.innerText),
        ])"""
    )
    shown = {name: {cell.lstrip("*") for cell in cells} for name, cells in sections}
    methods = inspect.getmembers(cls, inspect.isfunction)
    methods = {name: method for name, method in methods if not name.startswith("_")}

    assert set(shown) == set(methods)
    for name, method in methods.items():
        assert set(inspect.signature(method).parameters) - {"self"} <= shown[name]


def test_each_command_has_a_section_with_its_options(visit):
    page = visit("reference/commands.html")

    for name, command in typer.main.get_command(app).commands.items():
        section = page.locator(f"#mnemo-{name} + div").inner_text()
        options = [option for parameter in command.params for option in parameter.opts]
        assert f"Usage: mnemo {name} " in section
        assert [option for option in options if option[0] == "-" and option not in section] == []

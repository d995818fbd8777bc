"""The report in a real Chromium. Run with `make test-browser`."""

import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from mnemo_agents import Policy
from tests.support.pages import MARKUP, eventful_day
from tests.support.shop import step

pytestmark = pytest.mark.browser

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture
def url(sqlite_url):
    return sqlite_url


@pytest.fixture
def open_report(mnemo, url):
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    path = os.environ.get("CHROMIUM") or next(filter(None, found), None)
    assert path, "Install Chromium, or give its path in CHROMIUM."
    problems, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=OFFLINE)
        page = browser.new_page(offline=True)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda message: problems.append(message.text))
        page.on("request", lambda request: requests.append(request.url))

        def opener():
            assert mnemo("report", "--db", url).status == 0
            page.goto(Path("report.html").resolve().as_uri())
            return page

        yield opener
        assert page.evaluate("window.broken") is None
        browser.close()
    assert problems == []
    assert {request.rpartition("/")[2] for request in requests} == {"report.html"}


def test_filtering_and_opening_a_verdict_with_markup_in_it(open_gate, shop, open_report):
    eventful_day(open_gate, shop)
    page = open_report()
    lines, detail = page.locator("a.line"), page.locator("#detail")
    expect(lines).to_have_count(6)
    expect(page.locator("article")).to_have_count(2)

    page.select_option("#outcome", "rejected")
    expect(lines).to_have_count(2)
    page.fill("#search", "BUDGET <img")
    expect(lines).to_have_count(1)
    lines.click()
    expect(detail).to_contain_text("Only 70 of the budget is left.")
    expect(detail.locator("pre")).to_contain_text(MARKUP.replace('"', '\\"'))
    expect(page.locator("img")).to_have_count(0)

    page.get_by_role("button", name="Show all 4").click()
    expect(lines).to_have_count(4)
    page.get_by_role("button", name="Clear").click()
    expect(lines).to_have_count(6)
    page.reload()
    expect(detail).to_contain_text("within_budget")


def test_the_tables_lead_to_their_verdicts(open_gate, shop, open_report):
    doubted = next(eventful_day(open_gate, shop).log.effects("in_doubt"))
    page = open_report()

    page.get_by_role("button", name="within_budget").click()
    expect(page.locator("a.line")).to_have_count(1)
    page.get_by_role("button", name=doubted.id).click()
    expect(page.locator("#detail")).to_contain_text(f"ConnectionError: {MARKUP}")
    expect(page.locator("article h4")).to_contain_text(MARKUP)


def test_a_log_of_100_000_records_can_still_be_searched(open_gate, open_report):
    policy = Policy("stock")
    policy.machine("item", initial="new", actions={"add": {"new": "added"}})
    gate = open_gate(policy)
    gate.submit({"key": "needle", "steps": [step("item:needle", "sell")]})
    gate.submit_many({"key": f"k{n}", "steps": [step(f"item:{n}", "add")]} for n in range(100_000))
    page = open_report()

    expect(page.locator(".note").first).to_contain_text("only 10,000 of its 100,002 verdicts")
    expect(page.locator("a.line")).to_have_count(300)
    page.get_by_role("button", name="Show more").click()
    expect(page.locator("a.line")).to_have_count(600)
    page.fill("#search", "needle")
    expect(page.locator("a.line")).to_have_count(1)

"""The report in a real Chromium. Run with `make test-browser`."""

from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from mnemo_agents import Policy
from tests.support.browser import launch
from tests.support.pages import MARKUP, eventful_day
from tests.support.shop import step

pytestmark = pytest.mark.browser


@pytest.fixture
def url(sqlite_url):
    return sqlite_url


@pytest.fixture
def open_report(mnemo, url):
    problems, requests = [], []
    with sync_playwright() as playwright:
        browser = launch(playwright)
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
    page.fill("#search", "item:17 nothing")
    expect(page.locator("#count")).to_contain_text("0 verdicts among the 10,000 in this report")
    expect(page.locator("#timelines")).to_contain_text("of 100,002 in the log")


def test_a_search_finds_a_decision_in_the_conversation_of_its_call(open_gate, shop, open_report):
    gate = eventful_day(open_gate, shop)
    gate.reject(gate.approvals()[0].id, by="ann", message="Too soft.")
    page = open_report()

    for words in ("sofa", "too soft"):
        page.fill("#search", words)
        expect(page.locator("article")).to_have_count(1)
        expect(page.locator("a.line")).to_contain_text(["Rejected by ann: Too soft."] * 2)

"""The operator's page in a real Chromium, on both databases. Run with `make test-browser`.

With MNEMO_SCREENSHOTS set to a folder, the last test leaves its pictures there.
"""

import os
import re
import socket
import threading
from datetime import timedelta
from pathlib import Path

import pytest
import uvicorn
from playwright.sync_api import expect, sync_playwright

from mnemo_agents.service import create_app
from mnemo_agents.testing import FixedClock
from tests.support.browser import launch
from tests.support.pages import MARKUP
from tests.support.refunds import TOKENS, Refunds, refund_policy, secret

pytestmark = pytest.mark.browser
expect.set_options(timeout=20_000)

REFRESH = re.compile(r"/waiting\?")
DESKTOP = {"width": 1280, "height": 760}
PHONE = {"width": 375, "height": 700}


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield launch(playwright)


@pytest.fixture
def clock():
    return FixedClock()


@pytest.fixture
def desk(open_gate, clock):
    return Refunds(open_gate(refund_policy(), clock=clock))


@pytest.fixture
def visit(browser, desk):
    """Opens the page in a browser of its own, and signs in if it is given a name."""
    listener = socket.create_server(("127.0.0.1", 0))
    server = uvicorn.Server(uvicorn.Config(create_app(desk.gate, TOKENS), log_level="warning"))
    thread = threading.Thread(target=server.run, args=([listener],))
    thread.start()
    pages, errors = [], []

    def opener(name=None, viewport=DESKTOP):
        page = browser.new_page(viewport=viewport)
        pages.append(page)
        page.on("pageerror", lambda error: errors.append(error))
        page.clock.install()
        page.goto(f"http://127.0.0.1:{listener.getsockname()[1]}")
        if name:
            sign_in(page, secret(name))
            expect(page.locator("#user")).to_contain_text(name)
        return page

    yield opener
    for page in pages:
        page.context.close()
    server.should_exit = True
    thread.join()
    assert errors == []


def sign_in(page, token):
    page.get_by_label("Token").fill(token)
    button(page, "Sign in").click()


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def row(page, text):
    return page.locator(".row", has_text=text)


def read(page, text):
    row(page, text).click()
    expect(page.locator("#content")).to_contain_text(text)


def tab(page, name):
    page.locator("nav button", has_text=name).click()


def hasten(page):
    """Bring the next refresh forward."""
    page.clock.fast_forward(2000)


def expect_notice(page, *texts):
    for text in texts:
        expect(page.locator("#notice")).to_contain_text(text)
    expect(page.locator("#notice")).to_be_in_viewport(ratio=1)


def test_a_click_approves_the_item_under_the_pointer_whatever_colleagues_decide(desk, visit):
    first, _, _ = (desk.ask(order) for order in ("W1", "W2", "W3"))
    page = visit("ann")
    read(page, "W2")
    targets = button(page, "Approve"), row(page, "W2"), row(page, "W3")
    places = [target.bounding_box() for target in targets]
    targets[0].hover()

    desk.gate.approve(first.id, by="bob")
    desk.gate.halt("other_tool", by="chief")
    desk.ask("W4")
    hasten(page)
    expect(row(page, "W1")).to_contain_text("Approved by bob")
    expect(page.locator(".row")).to_have_count(4)
    assert [target.bounding_box() for target in targets] == places
    page.mouse.dblclick(places[0]["x"] + 20, places[0]["y"] + 10)

    expect_notice(page, "You approved", "order_id=W2", "maria")
    assert desk.decisions() == [("approved", "bob", "W1", None), ("approved", "ann", "W2", None)]
    assert targets[0].bounding_box() == places[0]


def test_a_note_keeps_its_text_caret_and_focus_through_arrivals_and_failures(desk, visit):
    desk.ask("W1")
    page = visit("ann")
    read(page, "W1")
    page.locator("#note").press_sequentially("Past the  days")
    for _ in " days":
        page.keyboard.press("ArrowLeft")

    desk.ask("W2")
    hasten(page)
    expect(page.locator(".row")).to_have_count(2)
    page.keyboard.type("3")
    page.route(REFRESH, lambda route: route.abort())
    hasten(page)
    expect(page.locator("#freshness")).to_contain_text("Stale")
    page.keyboard.type("0")
    expect(page.locator("#note")).to_have_value("Past the 30 days")
    page.unroute(REFRESH)

    read(page, "W2")
    expect(page.locator("#note")).to_have_value("")
    page.reload()
    read(page, "W1")
    button(page, "Reject").click()
    expect_notice(page, "You rejected")
    assert desk.decisions() == [("rejected", "ann", "W1", "Past the 30 days")]


@pytest.mark.parametrize("second", ["Reject", "Approve"])
def test_the_second_operator_reads_who_was_first_and_that_their_note_is_unused(desk, visit, second):
    desk.ask("W1")
    ann, bob = visit("ann"), visit("bob", PHONE)
    for page, note in ((ann, "No receipt."), (bob, "Too late.")):
        read(page, "W1")
        page.locator("#note").fill(note)
    bob.route(REFRESH, lambda route: route.abort())

    button(ann, "Reject").click()
    expect_notice(ann, "You rejected", "W1")
    button(bob, second).click()

    expect_notice(bob, "Rejected by ann first", "No receipt.", "not recorded", "note was not used")
    expect(bob.locator("#note")).to_have_value("Too late.")
    assert desk.decisions() == [("rejected", "ann", "W1", "No receipt.")]


def test_an_open_item_says_when_it_has_been_decided_has_expired_or_is_erased(desk, visit, clock):
    first = desk.ask("W1")
    desk.ask("W2", caller="zoe")
    page = visit("ann")
    read(page, "W1")
    page.locator("#note").fill("Half typed")

    desk.gate.approve(first.id, by="bob")
    hasten(page)
    expect_notice(page, "Approved by bob first", "Your note was not used")
    expect(page.locator("#note")).to_be_focused()

    read(page, "W2")
    clock.advance(timedelta(hours=5))
    hasten(page)
    expect_notice(page, "Expired", "W2")

    desk.gate.erase(caller="maria", tenant="acme", by="dpo")
    tab(page, "History")
    row(page, "erased").click()
    expect(page.locator("#content")).to_contain_text("has been erased")
    expect(page.locator("body")).not_to_contain_text("maria")


def test_one_customer_is_found_among_179_by_search_and_by_paging(desk, visit):
    for number in range(179):
        desk.ask(f"W{number:03}", caller="Zoë Ångström" if number == 170 else "maria")
    desk.lose("D1")
    page = visit("ann")
    expect(page.locator("#count-approvals")).to_have_text("179")
    expect(page.locator("#count-doubts")).to_have_text("1")
    expect(page.locator("#count-doubts")).to_be_in_viewport()

    seen = []
    for number, size in enumerate([25] * 7 + [4]):
        if number:
            button(page, "Next page").click()
        expect(page.locator(".row")).to_have_count(size)
        seen += re.findall(r"W\d+", page.locator("#rows").inner_text())
    assert sorted(seen) == [f"W{number:03}" for number in range(179)]
    expect(button(page, "Next page")).to_be_disabled()

    page.get_by_label("Search").fill("ZOË ångström")
    expect(page.locator(".row")).to_have_text([re.compile("W170")])


def test_the_history_has_what_was_decided_an_hour_ago_with_who_and_why(desk, visit, clock):
    desk.gate.reject(desk.ask("W1").id, by="bob", message=f"No receipt. {MARKUP}")
    desk.gate.settle(desk.lose("D1").id, "done", by="chief", result="Bank ref 77")
    clock.advance(timedelta(minutes=61))
    page = visit("ann")

    tab(page, "History")
    expect(page.locator(".row")).to_contain_text(["Settled as done by chief", "Rejected by bob"])
    expect(row(page, "D1")).to_contain_text("Bank ref 77")
    page.get_by_label("Search").fill("receipt w1")
    expect(page.locator(".row")).to_have_count(1)
    read(page, "W1")
    expect(page.locator("#content")).to_contain_text("Rejected by bob 1 h 1 min ago")
    expect(page.locator("#content")).to_contain_text(f"No receipt. {MARKUP}")
    expect(button(page, "Approve")).to_be_hidden()
    assert page.evaluate("window.broken") is None


def test_a_doubt_shows_its_caller_and_what_each_choice_does(desk, visit):
    effects = [desk.lose(order, caller="omar") for order in ("D1", "D2", "D3")]
    page = visit("ann")
    tab(page, "In doubt")
    read(page, "D1")
    content = page.locator("#content")
    for text in ("Calleromar", "counts as paid", "goes back to unpaid", "runs pay_refund again"):
        expect(content).to_contain_text(text)
    expect(content.locator(".badge")).to_have_text(["in doubt"])

    page.get_by_label("Result").fill("Bank ref 77")
    button(page, "Retry").click()
    expect_notice(page, "Nothing was sent")
    button(page, "It happened").click()
    expect_notice(page, "You settled as done", "D1")
    for order, choice in (("D2", "It did not happen"), ("D3", "Retry")):
        read(page, order)
        button(page, choice).click()
        expect_notice(page, "You ", order)

    after = [desk.gate.log.effect(effect.id) for effect in effects]
    assert [effect.status for effect in after] == ["done", "failed", "staged"]
    assert after[0].result == "Bank ref 77"


def test_a_decision_made_offline_leaves_a_warning_until_it_is_recorded(desk, visit):
    desk.ask("W1")
    page = visit("ann")
    read(page, "W1")

    page.context.set_offline(True)
    button(page, "Approve").click()
    expect_notice(page, "may not have been recorded")
    hasten(page)
    expect(page.locator("#freshness")).to_contain_text("Stale")
    page.context.set_offline(False)
    desk.ask("W2")
    hasten(page)
    expect(page.locator("#freshness")).to_have_text("Live")
    expect_notice(page, "may not have been recorded", "W1")

    read(page, "W2")
    button(page, "1 decision to check").click()
    expect_notice(page, "may not have been recorded", "W1")
    assert desk.decisions() == []
    button(page, "Approve").click()
    expect_notice(page, "You approved")
    expect(page.locator("#unconfirmed")).to_be_hidden()
    assert desk.decisions() == [("approved", "ann", "W1", None)]


def test_a_list_whose_refreshes_hang_is_kept_and_marked_as_stale(desk, visit):
    desk.ask("W1")
    page = visit("ann")
    page.route(REFRESH, lambda route: None)
    with page.expect_request(REFRESH):
        hasten(page)
    page.clock.fast_forward(4000)

    expect(page.locator("#freshness")).to_contain_text("The service is not answering")
    expect(page.locator("#inbox")).to_have_class("stale")
    expect(page.locator(".row")).to_have_count(1)


def test_a_token_that_is_not_valid_is_told_so_beside_the_form(visit):
    page = visit()
    problem = page.locator("#token-problem")
    expect(page.get_by_label("Token")).to_be_visible()
    expect(problem).to_be_empty()

    for token in (f"“{secret('ann')}”", secret("nobody")):
        sign_in(page, token)
        expect(problem).to_have_text("That token is not valid.")
        page.evaluate("token => sessionStorage.setItem('token', token)", token)
        page.reload()
        expect(problem).to_have_text("That token is not valid.")
    sign_in(page, secret("agent"))
    expect(problem).to_contain_text("does not have the right")

    sign_in(page, secret("ann"))
    expect(page.locator("#user")).to_have_text("ann · acme")
    button(page, "Sign out").click()
    expect(page.get_by_label("Token")).to_be_visible()
    assert page.evaluate("sessionStorage.length") == 0


def test_an_operator_with_the_right_halts_and_lifts_and_others_see_it(desk, visit):
    chief, ann = visit("chief"), visit("ann")
    expect(button(ann, "Halt…")).to_be_hidden()

    button(chief, "Halt…").click()
    chief.get_by_label("Tools").fill("pay_refund")
    button(chief, "Halt writes").click()
    expect(chief.locator("#halt-notice")).to_have_text("You halted pay_refund, for acme.")
    assert desk.ask("W1", amount=5).codes == ("halted",)
    hasten(ann)
    button(ann, "Halted: pay_refund, for acme").click()
    expect(ann.locator("dialog")).to_contain_text("By chief")
    expect(button(ann, "Lift")).to_be_hidden()

    chief.once("dialog", lambda dialog: dialog.accept())
    button(chief, "Lift").click()
    expect(chief.locator("#halt-notice")).to_contain_text("You lifted")
    desk.ask("W2", amount=5)
    assert desk.paid == ["W2"]


def test_a_morning_of_refunds_is_worked_through_by_keyboard_and_on_a_phone(
    desk, visit, clock, tmp_path
):
    folder = Path(os.environ.get("MNEMO_SCREENSHOTS", tmp_path))
    for order, caller, amount, reason in [
        ("W4471", "maria.lopez", 249, "The espresso machine arrived with a cracked tank"),
        ("W4502", "kenji.sato", 1180, "Charged twice for the same laptop"),
        ("W4519", "amara.okafor", 135, "Wrong size, returned unworn"),
        ("W4533", "liam.byrne", 420, "The parcel never arrived"),
        ("W4540", "noor.haddad", 310, "Cancelled before dispatch"),
    ]:
        desk.ask(order, caller, amount, reason)
        clock.advance(timedelta(minutes=17))
    desk.lose("W4388", "omar.farouk")

    page = visit("chief")
    expect(page.locator(".row")).to_have_count(5)
    page.keyboard.press("j")
    expect(button(page, "Approve")).to_be_visible()
    for _ in range(10):
        if not button(page, "Approve").evaluate("one => one === document.activeElement"):
            page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect_notice(page, "You approved", "W4471")
    page.keyboard.press("j")
    expect(page.locator("td", has_text="W4502")).to_be_visible()
    expect(page.locator("#count-approvals")).to_have_text("4")
    page.screenshot(path=folder / "console.png")
    tab(page, "In doubt")
    read(page, "W4388")
    page.screenshot(path=folder / "doubt.png")

    desk.gate.halt("send_voucher", tenant="acme", by="chief")
    phone = visit("ann", PHONE)
    expect(phone.locator(".row")).to_have_count(4)
    phone.screenshot(path=folder / "phone-list.png")
    read(phone, "W4519")
    expect(button(phone, "Reject")).to_be_in_viewport(ratio=1)
    button(phone, "Reject").click()
    expect_notice(phone, "You rejected", "W4519")
    phone.screenshot(path=folder / "phone-item.png")
    button(phone, "Next item").click()
    expect(phone.locator("td", has_text="W4533")).to_be_visible()
    assert phone.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    assert [decision[:3] for decision in desk.decisions()] == [
        ("approved", "chief", "W4471"),
        ("rejected", "ann", "W4519"),
    ]

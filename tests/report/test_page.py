import json
import re
from pathlib import Path

import pytest

from tests.support.pages import MARKUP, Parsed, eventful_day
from tests.support.shop import place, shop_policy, step


def report(mnemo, url, *options):
    (row,) = mnemo("report", "--db", url, "--json", *options).rows
    page = Parsed(Path(row["path"]).read_text("utf-8"))
    rows = sorted(json.loads(page.scripts[0]), key=lambda row: row["order"])
    assert len(rows) == row["shown"]
    return page, rows


def test_the_report_has_every_verdict_and_what_waits(mnemo, open_gate, shop, url):
    gate = eventful_day(open_gate, shop)
    page, rows = report(mnemo, url)

    assert [row["id"] for row in rows] == [verdict.id for verdict in gate.log.verdicts()]
    assert "3admitted2rejected1escalated" in page.text
    assert "within_budgetrule_violated1" in page.text
    assert "place_order211" in page.text
    assert next(gate.log.effects("in_doubt")).id in page.text
    assert all(name in page.text for name in ("held/desk", "held/lamp"))
    assert "only" not in page.text


def test_it_needs_no_network_and_runs_no_text(mnemo, open_gate, shop, url):
    eventful_day(open_gate, shop)
    page, rows = report(mnemo, url)

    assert (page.tags.count("script"), "img" in page.tags) == (2, False)
    assert not {"src", "href", "onerror"} & {name for name, _ in page.attributes}
    assert not re.search(r"https?:|url\(|@import", Path("report.html").read_text("utf-8"))
    assert all(Parsed(row["line"] + row["card"]).is_inert for row in rows)
    assert MARKUP in page.text


def test_past_the_limit_it_counts_all_keeps_old_rejections_and_says_so(mnemo, open_gate, url):
    gate = open_gate(shop_policy())
    old = gate.submit(place("large", 500))
    gate.submit_many(place(n, 0) for n in range(30))
    page, rows = report(mnemo, url, "--limit", 10)

    assert "30admitted1rejected" in page.text
    assert "only 10 of its 32 verdicts" in page.text
    assert rows[0]["id"] == old.id
    assert "order:29" in rows[-1]["line"]


def test_one_tenants_report_has_nothing_of_another(mnemo, open_gate, shop, url):
    eventful_day(open_gate, shop)
    report(mnemo, url, "--tenant", "default")
    text = Path("report.html").read_text("utf-8")
    assert ("desk" in text, "lamp" in text, "sofa" in text) == (True, False, False)


def test_shadow_is_counted_as_if_enforced_and_named(mnemo, open_gate, url):
    open_gate(shop_policy(), shadow=True).submit(place("1", 500))
    page, rows = report(mnemo, url)
    assert "0admitted1rejected" in page.text
    assert "rejected in shadow" in rows[-1]["card"]


def test_a_huge_proposal_is_cut_and_says_where_the_rest_is(mnemo, open_gate, url):
    steps = [step("order:1", "place", {"amount": 1, "note": "x" * 1_000_000})]
    verdict = open_gate(shop_policy()).submit({"key": "k", "steps": steps})
    _, rows = report(mnemo, url)

    assert f"mnemo why {verdict.id} --json" in rows[-1]["card"]
    assert Path("report.html").stat().st_size < 100_000


@pytest.mark.parametrize(
    ("options", "told"),
    [
        (["--out", "mnemo.db"], "ends in .html"),
        (["--out", "no/folder.html"], "a folder that exists"),
        (["--tenant", "nobody"], "nothing of tenant nobody"),
        (["--db", "typo.db"], "There is no store"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(mnemo, options, told):
    assert mnemo("demo").status == 0
    before = {path: path.read_bytes() for path in Path().iterdir()}

    assert told in mnemo("report", *options).complaint
    assert {path: path.read_bytes() for path in Path().iterdir()} == before

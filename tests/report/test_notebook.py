import itertools
import random
import sys
from xml.etree import ElementTree

import pytest

from mnemo_agents import MnemoError, Policy
from mnemo_agents.report.charts import lay_out
from tests.support.pages import MARKUP, Parsed, eventful_day
from tests.support.shop import place, shop_policy, step


def boxes(value):
    """The first line of each box in a value's diagram, with the box's colour."""
    html = value._repr_html_()
    picture = ElementTree.fromstring(html[html.index("<svg") : html.index("</svg>") + 6])
    groups = picture.findall("{*}g")
    return {g.find("{*}text").text: g.find("{*}rect").get("fill") for g in groups}


def test_text_from_a_model_stays_text_in_every_display(open_gate, shop, stored):
    eventful_day(open_gate, shop)
    log = stored()
    with_markup = [log, log.timeline(), log.timeline(entity="order:desk"), log.dependencies()]
    with_markup += [log.view().get("order:desk"), log.records(), log.verdicts(), log.effects()]
    with_markup += [log.contracts(), *log.verdicts(outcome="rejected")]

    for value in with_markup:
        shown = Parsed(value._repr_html_())
        assert shown.is_inert
        assert "</script></pre>" in shown.text


def test_a_verdict_shows_each_reason_and_what_was_asked(open_gate):
    steps = [step("order:1", "place", {"amount": 777}), step("order:2", "ship")]
    verdict = open_gate(shop_policy()).submit({"key": "k", "steps": steps})
    text = Parsed(verdict._repr_html_()).text

    assert verdict.codes == ("rule_violated", "illegal_transition")
    assert all(reason.message in text and reason.rule in text for reason in verdict.reasons)
    assert all(part in text for part in ("rejected", "777", verdict.id))


def test_a_policy_shows_its_states_actions_tools_and_rules(shop):
    policy = shop.policy()
    drawn = boxes(policy)

    assert list(drawn) == ["new", "pending", "shipped", "cancelled"]
    assert drawn["new"] != drawn["pending"] == drawn["shipped"]
    text = Parsed(policy._repr_html_()).text
    assert all(part in text for part in ("↻ amend", "cancel_order", "within_budget", "get_order"))


def test_a_large_machine_says_that_only_a_part_is_drawn():
    policy = Policy("long")
    policy.machine("count", initial="s0", actions={"up": {f"s{n}": f"s{n + 1}" for n in range(99)}})
    assert len(boxes(policy)) == 40
    assert "40 of 100 states" in policy._repr_html_()


def test_withdrawn_records_are_greyed_in_the_dependency_graph(open_gate, stored):
    gate = open_gate(shop_policy())
    root = gate.submit(place("root")).records[0].id
    for name in ("kept", "undone"):
        steps = [step(f"order:{name}", "place", {"amount": 1}, depends_on=root)]
        last = gate.submit({"key": name, "steps": steps}).records[0]
    gate.submit({"key": "undo", "steps": [{"compensates": last.id}]})
    drawn = boxes(stored().dependencies())

    assert drawn["order:root"] == drawn["order:kept"] != drawn["order:undone"]
    assert list(boxes(stored().dependencies(last=1))) == ["order:root", "order:undone"]
    assert "latest part" in stored().dependencies(last=1)._repr_html_()


def test_a_contract_shows_where_it_stands_in_its_lifecycle(open_gate, shop):
    gate = eventful_day(open_gate, shop)
    live = boxes(gate.log.contract("held/desk"))
    gate.decide("held/desk", "release")
    ended = boxes(gate.log.contract("held/desk"))

    assert {state for state in live if live[state] != ended[state]} == {"live", "discharged"}


def test_a_timeline_has_the_last_verdicts_in_order_and_says_so(open_gate, stored):
    open_gate(shop_policy()).submit_many(place(name) for name in ("first", "second", "third"))
    text = Parsed(stored().timeline(last=2)._repr_html_()).text

    assert "order:first" not in text
    assert text.index("the last 2") < text.index("order:second") < text.index("order:third")
    assert "the last" not in stored().timeline(last=3)._repr_html_()
    with pytest.raises(MnemoError, match="a count from 1"):
        stored().timeline(last=0)


def test_listings_convert_to_pandas_and_are_not_used_up(open_gate, stored):
    open_gate(shop_policy()).submit_many([place("1", 60), place("2", 60, key=MARKUP)])
    listing = stored().verdicts(tenant="default")
    listing._repr_html_()
    verdicts, records = listing.to_pandas(), stored().records(entity="order:1").to_pandas()

    assert verdicts[["key", "outcome", "codes"]].to_numpy().tolist() == [
        ["place-1", "admitted", []],
        [MARKUP, "rejected", ["rule_violated"]],
    ]
    assert records.merge(verdicts, left_on="verdict_id", right_on="id").key.tolist() == ["place-1"]
    assert (records.data[0], str(records.time.dt.tz)) == ({"amount": 60}, "UTC")
    assert len(list(listing)) == 2
    assert "status" in stored().effects().to_pandas()


def test_without_pandas_the_error_names_the_extra(open_gate, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(MnemoError, match=r"mnemo-agents\[notebooks\]"):
        open_gate(shop_policy()).log.records().to_pandas()


@pytest.mark.parametrize("seed", range(5))
def test_nothing_overlaps_in_a_layout(seed):
    rng = random.Random(seed)
    sizes = {str(n): (rng.randint(30, 90), rng.randint(20, 60)) for n in range(12)}
    layout = lay_out(sizes, {tuple(rng.sample(list(sizes), 2)): (40, 16) for _ in range(25)})
    places = {*layout.boxes.values(), *(p for r in layout.routes.values() for p in r.places)}

    for a, b in itertools.combinations(places, 2):
        assert (
            abs(a.x - b.x) > (a.width + b.width) / 2 or abs(a.y - b.y) > (a.height + b.height) / 2
        )
    assert all(0 < p.x < layout.size[0] and 0 < p.y < layout.size[1] for p in places)

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.support.shop import codes, place, shop_policy, step

NOON = datetime(2020, 1, 1, 12, tzinfo=UTC)


@pytest.fixture
def gate(open_gate):
    return open_gate(shop_policy())


def shipping(order):
    return {"key": f"ship-{order}", "steps": [step(f"order:{order}", "ship")]}


def test_an_observation_is_folded_into_state(gate, stored):
    gate.submit(place("1", 40))
    gate.observe("order:1", state="shipped", data={"carrier": "DHL"}, event_id="webhook-9")

    order = stored().view().get("order:1")
    assert (order.state, order.data, order.version) == (
        "shipped",
        {"amount": 40, "carrier": "DHL"},
        2,
    )


def test_an_event_is_taken_once(gate, stored):
    first = gate.observe("order:1", "pending", event_id="e")
    gate.observe("order:1", "shipped")

    assert gate.observe("order:1", "pending", event_id="e") == first
    assert codes(gate.observe("order:1", "cancelled", event_id="e")) == ["key_reused"]
    assert stored().view().get("order:1").state == "shipped"


def test_a_late_observation_overwrites_nothing_newer(gate, stored):
    gate.observe("order:1", "shipped", {"where": "port"}, observed_at=NOON)
    earlier = NOON - timedelta(hours=1)
    late = gate.observe("order:1", "pending", {"where": "depot", "kg": 2}, observed_at=earlier)

    order = stored().view().get("order:1")
    assert (order.state, order.data) == ("shipped", {"where": "port", "kg": 2})
    assert late.records[0].outdated == ("state", "where")


def test_reports_keep_their_order_in_the_hour_that_summer_time_repeats(gate, stored):
    first = datetime(2020, 11, 1, 1, 30, tzinfo=ZoneInfo("America/New_York"))
    gate.observe("order:1", data={"where": "depot"}, observed_at=first)
    gate.observe("order:1", data={"where": "port"}, observed_at=first.replace(fold=1))
    gate.observe("order:1", data={"where": "road"}, observed_at=first.replace(minute=45))

    order = stored().view().get("order:1")
    assert order.data == {"where": "port"}
    assert order.observed_at == datetime(2020, 11, 1, 6, 30, tzinfo=UTC)


def test_a_clock_with_summer_time_measures_real_hours(open_gate):
    night = datetime(2020, 11, 1, 0, 30, tzinfo=ZoneInfo("America/New_York"))
    now = open_gate(shop_policy(), clock=lambda: night).view().now

    assert now.isoformat() == "2020-11-01T00:30:00-04:00"
    assert now + timedelta(hours=2) == datetime(2020, 11, 1, 6, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ({"entity": "order:1", "state": "lost"}, "no state 'lost'"),
        ({"entity": "parcel:1"}, "no machine 'parcel'"),
        ({"entity": "mnemo.approval:x"}, "no machine"),
        ({"entity": "order"}, "machine:id"),
        ({"entity": "order:1", "data": [1]}, "data"),
        ({"entity": "order:1", "observed_at": datetime(2020, 1, 1)}, "time zone"),
        ({"entity": "order:1", "observed_at": "0001-01-01T00:00+05:00"}, "years 1 to 9999"),
        ({"entity": "order:1", "observed_at": "2999-01-01T00:00Z"}, "in the future"),
    ],
)
def test_a_bad_observation_is_a_malformed_verdict(gate, stored, arguments, told):
    (reason,) = stored().verdict(gate.observe(**arguments).id).reasons
    assert reason.code == "malformed"
    assert told in reason.message


def test_a_loader_fetches_what_is_unknown_or_too_old_outside_the_transaction(open_gate):
    now, fetched = [NOON], []
    gate = open_gate(shop_policy(), clock=lambda: now[0])

    @gate.policy.loader("order", max_age=60)
    def load(order_id, tenant):
        # Inside a transaction, this write would be refused.
        gate.observe("order:other", tenant="elsewhere")
        fetched.append((tenant, order_id))
        return {"state": "pending" if len(fetched) == 1 else "cancelled", "amount": 5}

    def amend(key):
        return gate.submit({"key": key, "tenant": "t", "steps": [step("order:1", "amend")]})

    assert [amend(key).outcome for key in "ab"] == ["admitted"] * 2
    now[0] += timedelta(seconds=61)
    assert codes(amend("c")) == ["illegal_transition"]
    assert fetched == [("t", "1")] * 2


def test_a_loader_can_say_that_there_is_no_such_thing(gate):
    asked_for = []
    gate.policy.loader("order")(lambda order_id: asked_for.append(order_id))
    assert (gate.submit(place("1")).outcome, asked_for) == ("admitted", ["1"])


@pytest.mark.parametrize("load", [lambda _: 1 / 0, lambda _: "text", lambda _: {"state": "odd"}])
def test_a_loader_that_fails_rejects(gate, load):
    gate.policy.loader("order")(load)
    assert codes(gate.submit(place("1"))) == ["loader_failed"]


def test_a_loader_serves_what_a_rule_reads_within_a_batch(gate, stored):
    gate.policy.machine("user", initial="known")
    gate.policy.loader("user")(lambda name: {"trusted": name != "2"})
    trusted = gate.policy.rule("order", "ship", name="trusted")
    trusted(lambda step, view: view.get(f"user:{step.entity[-1]}").data["trusted"])
    verdicts = gate.submit_many([place("1"), shipping("1"), place("2"), shipping("2")])

    assert [codes(verdict) for verdict in verdicts] == [[], [], [], ["rule_violated"]]
    assert [v for v in stored().verdicts() if v.kind == "proposal"] == verdicts

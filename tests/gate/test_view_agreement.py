"""`find`, `count` and `sum` choose the same entities, wherever they are asked."""

import random
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from uuid import UUID
from zoneinfo import ZoneInfo

import pytest

from mnemo_agents import MnemoError, Policy

EAST, PARIS = timezone(timedelta(hours=2)), ZoneInfo("Europe/Paris")


class Colour(Enum):
    RED = "red"


class Stage(Enum):
    KEPT = "kept"


# The values of one row are equal, and differ from those of every other row.
ALIKE = [
    [0.1, Decimal("0.1"), Decimal("0.100")],
    [1, 1.0, True, Decimal("1.0")],
    [0, -0.0, False, Decimal("0E+3")],
    [10**23, 1e23, Decimal("1E+23")],
    ["1"],
    [None],
    ["red", Colour.RED],
    [UUID(int=5)],
    [str(UUID(int=5))],
    [datetime(2030, 1, 1, 10, tzinfo=UTC), datetime(2030, 1, 1, 12, tzinfo=EAST)],
    [datetime(2030, 10, 27, 1, 30, tzinfo=UTC), datetime(2030, 10, 27, 2, 30, 0, 0, PARIS, fold=1)],
    [datetime(2030, 1, 1, 10)],
    [datetime(1, 1, 1, tzinfo=EAST)],
    [date(2030, 1, 1)],
    [time(10, tzinfo=UTC)],
    [timedelta(hours=1), timedelta(minutes=60)],
    [[1, 2], (1, 2), (1.0, Decimal(2)), {1, 2}],
    [{"a": [0.1, "red"], "$b": 1}, {"$b": True, "a": (Decimal("0.10"), Colour.RED)}],
    [{"7": b"x"}, {7: b"x"}],
]


def answers(view, tag, state=None):
    found = [entity.id for entity in view.find("item", state, tag=tag)]
    return found, view.count("item", state, tag=tag), view.sum("item", "price", state, tag=tag)


def expected(items, row):
    names = sorted(name for name, (its_row, _) in items.items() if its_row == row)
    return names, len(names), sum(items[name][1] for name in names)


def stocktaking():
    policy = Policy("stock")
    policy.machine("item", initial="new", actions={"put": {"new": "kept", "kept": "kept"}})
    return policy


@pytest.mark.parametrize("seed", range(3))
def test_they_agree_in_a_rule_in_a_view_and_in_the_past(open_gate, seed):
    chance, policy, in_rule = random.Random(seed), stocktaking(), []
    items, past = {}, []

    @policy.invariant("item")
    def look(changed, view):
        in_rule[:] = [answers(view, tag) for tag in ALIKE[row]]

    gate = open_gate(policy)
    for turn, row in enumerate(chance.sample([*range(len(ALIKE))] * 2, 2 * len(ALIKE))):
        name, price = str(chance.randrange(25)), Decimal(chance.randrange(999)) / 100
        items[name] = row, price
        data = {"tag": chance.choice(ALIKE[row]), "price": price}
        step = {"entity": f"item:{name}", "action": "put", "data": data}
        verdict = gate.submit({"key": f"k{turn}", "steps": [step]})

        assert verdict.reasons == ()
        assert in_rule == [expected(items, row)] * len(ALIKE[row])
        past.append((verdict.records[0].position, row, expected(items, row)))

    for row, tags in enumerate(ALIKE):
        for tag in tags:
            assert answers(gate.view(), tag, Stage.KEPT) == expected(items, row)
    for position, row, then in chance.sample(past, 5):
        assert answers(gate.view(at=position), chance.choice(ALIKE[row])) == then


@pytest.mark.parametrize("tag", [object(), float("nan")], ids=["object", "nan"])
def test_each_refuses_a_value_that_no_entity_could_have(open_gate, tag):
    view = open_gate(stocktaking()).view()
    for ask in (view.find, view.count, lambda machine, tag: view.sum(machine, "price", tag=tag)):
        with pytest.raises(MnemoError, match=r"fields\.tag is"):
            ask("item", tag=tag)

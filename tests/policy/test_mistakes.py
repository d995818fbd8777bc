import pytest
from pydantic import BaseModel

from mnemo_agents import PolicyError
from tests.support.shop import shop_policy

ORDER = {"entity": "order:{id}", "action": "place"}


class Placing(BaseModel):
    amount: int


async def later(step, view):
    return None


MISTAKES = [
    (lambda p: p.writes("t", entity="order:{id}", action="plce"), "Did you mean 'place'"),
    (lambda p: p.writes("t", entity="ordr:{id}", action="place"), "Did you mean 'order'"),
    (lambda p: p.writes("t", entity="order", action="place"), "as machine:id"),
    (lambda p: p.writes("t", entity="order:{id", action="place"), "not a template"),
    (lambda p: p.writes("t", entity="order:{id!r}", action="place"), "not a template"),
    (lambda p: p.writes("t", **ORDER, secret="id"), "would store the secret"),
    (lambda p: p.writes("t", **ORDER, retries=2), "needs idempotent"),
    (lambda p: p.writes("t", **ORDER, timeout=0), "positive"),
    (lambda p: p.writes("t", **ORDER, fails=int), "exception types"),
    (lambda p: p.writes("t", **ORDER, observes=lambda result: {}), "f(arguments, result)"),
    (lambda p: (p.reads("t"), p.writes("t", **ORDER)), "bound twice"),
    (lambda p: p.reads("t", observes=True), "needs the entity"),
    (lambda p: p.reads(print), "by its name"),
    (lambda p: p.rule("order", "shp"), "Did you mean 'ship'"),
    (lambda p: p.rule(lambda step, view: None), "Say what the rule judges"),
    (lambda p: p.rule("order")(later), "not async"),
    (lambda p: p.rule("order")(lambda step: None), "f(step, view)"),
    (lambda p: p.machine("order", initial="new"), "declared twice"),
    (lambda p: p.machine("a:b", initial="new"), "letters, digits"),
    (lambda p: p.machine("m", initial="nwe", actions={"go": {"new": "x"}}), "Did you mean 'new'"),
    (lambda p: p.machine("m", initial="new", actions={"go": "x"}), "map states to states"),
    (lambda p: p.requires("order", "place", schema=dict), "pydantic model"),
    (lambda p: p.requires("order", "place", schema=Placing, once="{amont}"), "mean 'amount'"),
    (lambda p: p.requires("order", "ship", depends_on={"order:1": {"state": "x"}}), "no state 'x'"),
    (lambda p: p.loader("parcel"), "no machine 'parcel'"),
]


@pytest.mark.parametrize(("mistake", "fix"), MISTAKES, ids=[fix for _, fix in MISTAKES])
def test_a_mistake_is_reported_with_its_fix(mistake, fix):
    with pytest.raises(PolicyError) as raised:
        mistake(shop_policy())
    assert fix in str(raised.value)


@pytest.mark.parametrize(
    "change",
    [
        lambda p: p.reads("t"),
        lambda p: p.machine("m", initial="new"),
        lambda p: p.rule("order")(lambda step, view: None),
        lambda p: p.requires("order", "place", schema=Placing),
        lambda p: p.loader("order")(lambda order_id: None),
    ],
)
def test_any_declaration_changes_the_fingerprint(change):
    policy = shop_policy()
    assert policy.fingerprint == shop_policy().fingerprint
    change(policy)
    assert policy.fingerprint != shop_policy().fingerprint

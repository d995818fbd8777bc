import sqlalchemy

from mnemo_agents.store import schema
from tests.support.shop import place, shop_policy, step


def contents(url):
    engine = sqlalchemy.create_engine(url.replace("postgresql:", "postgresql+psycopg:"))
    with engine.connect() as connection:
        found = [
            connection.execute(table.select()).all() for table in schema.metadata.sorted_tables
        ]
    engine.dispose()
    return found


def test_a_dry_run_says_what_submit_would_and_stores_nothing(open_gate, shop, url):
    gate = open_gate(shop.policy(approve_over=50))
    for name, amount in enumerate((40, 55, 70, "many")):
        steps = [step(f"order:{name}", "place", {"order_id": str(name), "amount": amount})]
        proposal, before = {"key": f"k{name}", "steps": steps}, contents(url)
        tried = gate.dry_run(proposal, dispatch=True)

        assert (tried.id, contents(url)) == ("", before)
        real = gate.submit(proposal)
        assert (tried.outcome, tried.reasons) == (real.outcome, real.reasons)
    assert [v.outcome[:3] for v in gate.log.verdicts(tenant="default")] == [
        "adm",
        "esc",
        "rej",
        "rej",
    ]


def test_a_dry_run_of_an_admitted_key_gives_that_admission(open_gate):
    gate = open_gate(shop_policy())
    first = gate.submit(place("1"))
    assert gate.dry_run(place("1")) == first
    assert "key_reused" in gate.dry_run(place("1", 20)).codes
    assert gate.dry_run("nonsense").codes == ("malformed",)


def test_a_dry_run_asks_loaders_and_keeps_nothing_of_theirs(open_gate, url):
    policy = shop_policy()
    policy.loader("order")(lambda name: {"state": name, "amount": 1})
    gate = open_gate(policy)
    before = contents(url)

    def shipping(name):
        return gate.dry_run({"key": "k", "steps": [step(f"order:{name}", "ship")]}).codes

    assert shipping("pending") == ()
    assert shipping("cancelled") == ("illegal_transition",)
    assert "loader_failed" in shipping("no such state")
    assert contents(url) == before

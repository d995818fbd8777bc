"""Random conversations, in one store that forgets and in a copy that does not."""

import random
from datetime import timedelta

import pytest

from tests.support.customers import DAY, Customers, Turn, bytes_of, email, marker, random_turn

PEOPLE = ["ada", "bob", "cyd"]
STRICTNESS = {"admitted": 0, "escalated": 1, "rejected": 2}


class Twins:
    def __init__(self, url, folder, seed):
        self.rng = random.Random(seed)
        self.forgetful = Customers(url)
        self.copy = Customers(f"sqlite:///{folder}/copy.db")
        self.turns = []

    def new_turn(self, people=PEOPLE):
        self.turns.append(random_turn(self.rng, self.rng.choice(people), len(self.turns)))
        return self.turns[-1]

    def talk(self, count, people=PEOPLE):
        for _ in range(count):
            turn, decision = self.new_turn(people), self.rng.choice(["approve", "reject", None])
            for shop in (self.forgetful, self.copy):
                verdict = shop.send(turn)
                if verdict["outcome"] == "escalated" and decision:
                    getattr(shop.gate, decision)(verdict["id"], by="ann")
                    shop.send(turn)

    def wait(self, days):
        self.forgetful.clock.advance(days * DAY)
        self.copy.clock.advance(days * DAY)

    def compare_later_calls(self, count):
        """Send new calls and old ones, and keep the two stores in the same state throughout."""
        old, ran_before = list(self.turns), len(self.copy.ledger)
        for _ in range(count):
            turn = self.rng.choice(old) if self.rng.random() < 0.4 else self.new_turn()
            verdict = self.forgetful.send(turn)
            self.copy.is_shut = verdict["outcome"] == "rejected"
            expected = self.copy.send(turn)
            assert STRICTNESS[verdict["outcome"]] >= STRICTNESS[expected["outcome"]], expected
            assert self.forgetful.ledger == self.copy.ledger
        self.copy.is_shut = False
        assert len(self.copy.ledger) > ran_before, "The store has stopped admitting."


@pytest.fixture
def twins(url, tmp_path, seed):
    # Each database gets conversations of its own.
    made = Twins(url, tmp_path, f"{seed} {url[:6]}")
    yield made
    made.forgetful.gate.close()
    made.copy.gate.close()


def contents(log, person):
    """The arguments and the results of a person's calls."""
    verdicts = [v for v in log.verdicts() if v.caller == email(person)]
    effects = [e for e in log.effects() if marker(person) in (e.thread or "")]
    return [v.proposal for v in verdicts], [(e.arguments, e.result) for e in effects]


def totals(gate):
    view = gate.view(tenant="acme")
    sums = [view.sum("order", "amount", state="pending", customer=email(p)) for p in PEOPLE]
    return sums, view.count("order", state="pending"), view.count("order", state="cancelled")


@pytest.mark.parametrize("seed", range(2))
def test_an_erasure_leaves_nothing_of_its_subject_and_loosens_nothing(twins, url, seed):
    twins.talk(70)
    gate = twins.forgetful.gate
    head, others, sums = gate.log.head(), contents(gate.log, "bob"), totals(gate)
    own = [v for v in gate.log.verdicts() if v.caller == email("ada") and v.kind == "call"]
    hashes = {part for v in own if v.proposal["arguments"] for part in v.key.split("-")}
    held = bytes_of(url)
    assert hashes
    assert [text for text in (marker("ada"), *hashes) if text.encode() not in held] == []

    if seed % 2:
        assert gate.erase(caller=email("ada"), tenant="acme", by="dpo")
    else:
        for thread in sorted({verdict.thread for verdict in own}):
            assert gate.erase(thread=thread, tenant="acme", by="dpo")

    left = bytes_of(url)
    assert [text for text in (marker("ada"), *hashes) if text.encode() in left] == []
    assert (contents(gate.log, "bob"), totals(gate)) == (others, sums)
    assert gate.log.verify(head=head) == []

    twins.compare_later_calls(70)
    assert gate.log.verify(head=head) == []
    gate.erase(caller=email("ada"), tenant="acme", by="dpo")
    assert marker("ada").encode() not in bytes_of(url)
    assert gate.log.verify(head=head) == []


@pytest.mark.parametrize("seed", [0])
def test_an_entity_that_is_erased_leaves_nothing_and_loosens_nothing(twins, url, seed):
    twins.talk(90)
    gate = twins.forgetful.gate
    sums = totals(gate)
    orders = [entity.name for _, entity in gate.log.entities(name="order")]
    refunded = {f"order:{t.args['order_id']}" for t in twins.turns if t.tool == "refund"}
    assert set(orders) - refunded

    for name in orders:
        assert gate.erase(entity=name, tenant="acme", by="dpo")
    left = bytes_of(url)
    # A refund is no step on its order, so nothing ties the two.
    assert [name for name in set(orders) - refunded if name[6:].encode() in left] == []
    assert (totals(gate), gate.log.verify()) == (sums, [])

    twins.compare_later_calls(70)
    assert gate.log.verify() == []


@pytest.mark.parametrize("seed", [0])
def test_pruning_drops_history_and_loosens_nothing(twins, url, seed):
    gate = twins.forgetful.gate
    # Chance alone seldom gives one customer a call that fails.
    refund = {"order_id": f"{marker('ada')}-9", "amount": 13}
    declined = Turn("ada", f"chat9.{marker('ada')}", "declined", "Go on", "refund", refund)
    for shop in (twins.forgetful, twins.copy):
        shop.send(declined)
    twins.talk(70)
    early_head = gate.log.head()
    twins.wait(500)
    twins.talk(25, PEOPLE[1:])
    head, state = gate.log.head(), list(gate.log.entities())
    recent = [v for v in gate.log.verdicts() if v.time == twins.forgetful.clock()]
    for waiting in twins.forgetful.gate.approvals():
        recent.append(gate.log.verdict(waiting.id))

    results = [f"{text} {marker('ada')}".encode() for text in ("done for", "The bank declines")]
    held = bytes_of(url)
    assert [result for result in results if result not in held] == []

    planned = gate.prune(older_than=timedelta(days=90), dry_run=True)
    assert gate.prune(older_than=timedelta(days=90)) == planned
    assert planned.verdicts > 60

    assert list(gate.log.entities()) == state
    assert [gate.log.verdict(verdict.id) for verdict in recent] == recent
    left = bytes_of(url)
    assert [result for result in results if result in left] == []
    assert gate.log.verify(head=early_head) == gate.log.verify(head=head) == []

    twins.compare_later_calls(60)
    twins.wait(500)
    gate.prune(older_than=timedelta(days=90))
    twins.compare_later_calls(40)
    assert gate.log.verify(head=head) == []

    # What outlasts its verdict is still found.
    twins.wait(500)
    gate.prune(older_than=timedelta(days=90))
    gate.erase(caller=email("ada"), tenant="acme", by="dpo")
    assert marker("ada").encode() not in bytes_of(url)
    assert gate.log.verify(head=head) == []

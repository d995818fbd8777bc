"""What only a server can do to us: commit out of order, lose races, and go away."""

import itertools
import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
import sqlalchemy
from langgraph.checkpoint.postgres import PostgresSaver

from mnemo_agents import Gate, StoreError, recovery_branch
from mnemo_agents.gate import committer_of
from mnemo_agents.model import instruments
from mnemo_agents.store import engines
from mnemo_agents.testing import call, run_calls
from tests.support.agents import Host, decide, placing
from tests.support.shop import place, shop_policy, step


@pytest.fixture
def url(postgres_url):
    return postgres_url


@pytest.fixture
def before_next_commit(monkeypatch):
    """Runs an action just before the next commit, and checks at the end that it has run."""
    pending = []

    def hook(point, connection):
        if point == "before_commit" and pending:
            pending.pop()(connection)

    monkeypatch.setattr(instruments, "hooks", [hook])
    yield pending.append
    assert pending == [], "No commit has reached the hook."


def test_a_commit_waits_for_no_other_scope_and_a_tailing_reader_misses_none(
    open_gate, before_next_commit
):
    gate, reached, release = open_gate(shop_policy()), threading.Event(), threading.Event()
    start = gate.observe("order:0").records[0].position
    before_next_commit(lambda _: reached.set() or release.wait(30))
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(gate.observe, "order:slow", tenant="a")
        reached.wait(30)
        quick = gate.observe("order:quick", tenant="b").records[0]
        assert not slow.done()
        tail = pool.submit(lambda: [record.entity for record in gate.log.records(after=start)])
        threading.Timer(0.2, release.set).start()

        assert slow.result().records[0].position < quick.position
        assert tail.result() == ["order:slow", "order:quick"]


def test_two_searches_that_meet_are_retried_inside(open_gate, stored):
    policy, meeting, runs = shop_policy(), threading.Barrier(2), []
    policy.machine("seat", initial="free", actions={"take": {"free": "taken"}})

    @policy.rule("seat")
    def only_one(step, view):
        # Each has begun to write the machine before either searches it.
        runs.append(step.entity)
        if len(runs) <= 2:
            meeting.wait(30)
        return view.count("seat", state="taken") == 0

    gate = open_gate(policy)
    gate.observe("order:0")
    takings = [{"key": n, "steps": [step(f"seat:{n}", "take")]} for n in "12"]
    with ThreadPoolExecutor() as pool:
        verdicts = list(pool.map(gate.submit, takings))

    assert (sorted(v.outcome for v in verdicts), len(runs) > 2) == (["admitted", "rejected"], True)
    assert len(stored().view().find("seat", state="taken")) == 1


def test_a_slow_proposal_is_not_starved_by_quick_ones(open_gate, stored):
    gate, numbers, rivals = open_gate(shop_policy()), itertools.count(), []

    @gate.policy.rule("order")
    def dawdle(step, view):
        # Each time that the slow one is judged, a rival tries to commit first.
        if step.entity == "order:slow":
            rivals.append(pool.submit(gate.submit, place(next(numbers), 0)))
            wait(rivals, timeout=1)

    gate.observe("order:0")
    with ThreadPoolExecutor() as pool:
        assert gate.submit(place("slow")).outcome == "admitted"

    assert len(rivals) == 1
    assert len(stored().view().find("order", state="pending")) == 2


def test_a_deadlock_is_retried_inside(open_gate):
    database, meeting, tries = (
        committer_of(open_gate(shop_policy())).store.database,
        threading.Barrier(2),
        [],
    )

    def lock_both(order):
        def work(session):
            tries.append(order)
            session.execute(f"SELECT pg_advisory_xact_lock({os.getpid()}, {order[0]})")
            if len(tries) <= 2:
                meeting.wait(30)
            session.execute(f"SELECT pg_advisory_xact_lock({os.getpid()}, {order[1]})")

        database.write(work)

    with ThreadPoolExecutor() as pool:
        list(pool.map(lock_both, ["12", "21"]))
    assert len(tries) > 2


def test_retries_have_a_bound(open_gate, monkeypatch):
    monkeypatch.setattr(engines, "BUSY_SECONDS", 0.1)
    losing = "DO $$ BEGIN RAISE EXCEPTION 'lost again' USING ERRCODE = '40001'; END $$"
    with pytest.raises(StoreError, match="lost again"):
        committer_of(open_gate(shop_policy())).store.database.write(
            lambda session: session.execute(losing)
        )


def dropping(*, sent):
    def drop(connection):
        with socket.socket(fileno=os.dup(connection.fileno())) as link:
            link.sendall(b"Q\x00\x00\x00\x0bCOMMIT\x00" * sent)
            link.shutdown(socket.SHUT_RDWR)

    return drop


@pytest.mark.parametrize("sent", [True, False])
def test_a_connection_lost_during_commit_commits_once(open_gate, stored, before_next_commit, sent):
    gate = open_gate(shop_policy())
    before_next_commit(dropping(sent=sent))
    # An observation with no event id has no key that would make a repeat harmless.
    verdict = gate.observe("order:1", "pending")
    assert list(stored().records(entity="order:1")) == list(verdict.records)


def test_commits_are_durable_whatever_the_connections_default(url):
    engine = sqlalchemy.create_engine(
        url.replace("options=", "options=-csynchronous_commit%3Doff+")
    )
    with Gate(shop_policy(), engine) as gate:
        show = sqlalchemy.text("SHOW synchronous_commit")
        assert committer_of(gate).store.database.write(lambda session: session.scalar(show)) == "on"
        assert gate.submit({"key": "k", "steps": [step("order:1", "place", {"amount": 1})]}).records
    with engine.connect() as connection:
        assert connection.scalar(show) == "off"
    engine.dispose()


def test_the_store_shares_a_database_with_langgraphs_checkpointer(url, shop, open_gate, stored):
    with PostgresSaver.from_conn_string(url.replace("+psycopg", "")) as saver:
        saver.setup()
        agent = Host("node", "sync")(
            open_gate(shop.policy(approve_over=5)), shop.tools, [placing("1")], saver=saver
        )
        agent.run()
        agent.run(decide("approve"))
    assert [effect.status for effect in stored().effects()] == ["done"]


def test_a_read_waits_for_a_write_that_the_log_puts_before_it(
    open_gate, stored, before_next_commit
):
    def look(order_id: str) -> dict:
        """Look."""
        seen = {"state": gate.view().get("order:1").state}
        release.set(), slow.result()
        return seen

    policy = shop_policy()
    policy.reads("look", entity="order:{order_id}", observes=True)
    gate, reached, release = open_gate(policy), threading.Event(), threading.Event()
    gate.observe("order:0")
    before_next_commit(lambda _: reached.set() or release.wait(0.5))
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(gate.submit, place("1"))
        reached.wait(30)
        gate.observe("order:later", tenant="other")
        run_calls(gate, [look], call("look", order_id="1"))
    assert stored().view().get("order:1").state == "pending"


def test_a_claim_whose_answer_is_lost_is_acted_on(open_gate, stored, before_next_commit, shop):
    gate = open_gate(shop.policy())
    steps = [step("order:1", "place", {"order_id": "1", "amount": 1})]
    gate.submit({"key": "k", "steps": steps}, dispatch=True)
    before_next_commit(dropping(sent=True))
    recovery_branch(gate, {}, shop.tools).invoke({})
    assert (len(shop.ledger), [effect.status for effect in stored().effects()]) == (1, ["done"])

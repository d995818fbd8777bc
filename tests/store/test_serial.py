"""On PostgreSQL, every verdict is the one that it would be if they came one at a time.

The order is the log's. Each test has transactions meet, and then has one checker judge the log.
"""

import inspect
import random
import re
from dataclasses import dataclass
from datetime import UTC, datetime

import pytest

from benchmarks.servers import PgBouncer
from mnemo_agents import Gate, Log
from mnemo_agents.hosts.langgraph.positions import saver_name
from mnemo_agents.store import batching, leases, locks
from mnemo_agents.store.log import store_of
from mnemo_agents.store.resumptions import Home
from tests.support.agents import Host, placing
from tests.support.serial.checker import differences
from tests.support.serial.mixes import MIXES, Mixes, call, compensate, observe, submit
from tests.support.serial.races import BEFORE_COMMIT, BEFORE_NOTE, POINTS, Duels, race, tailing


@pytest.fixture
def url(ready_postgres_url):
    return ready_postgres_url


@pytest.fixture
def duels(url):
    with Duels(url) as duels:
        yield duels


@pytest.mark.parametrize("route", ["direct", "pgbouncer"])
def test_processes_that_race_leave_a_serial_log_and_a_tailer_misses_none_of_it(
    postgres_url, needs, route
):
    Gate(db=postgres_url).close()
    if route == "direct":
        _race_and_check(postgres_url, seed=1)
    else:
        needs("pgbouncer")
        with PgBouncer(postgres_url) as pooler:
            _race_and_check(pooler.url, seed=2)


def _race_and_check(url, seed):
    # Each mix is in one round, with two others.
    mixes = random.Random(seed).sample(MIXES, len(MIXES))
    rounds = {f"round{first}": mixes[first : first + 3] for first in range(0, len(mixes), 3)}
    with Log(url) as log:
        with tailing(log) as (records, verdicts):
            journals, runs = race(url, rounds, seed, processes=4, actions=10)

        for tenant in rounds:
            assert differences(log, tenant, journals[tenant], runs[tenant]) == []
        assert log.verify() == []
        assert records == list(log.records())
        assert verdicts == list(log.verdicts())
    assert {verdict.outcome for verdict in verdicts} >= {"admitted", "rejected"}


@pytest.mark.parametrize("mix", MIXES)
def test_an_action_that_is_overtaken_leaves_a_serial_log(duels, mix):
    rng = random.Random(mix)
    choose = getattr(Mixes(rng, duels.log, mix), mix)
    for _ in range(10):
        slow, quick = choose(), choose()
        # The second transaction of a call is its outcome, and that of a watcher is its move.
        visit = rng.choice([1, 2]) if slow[0] in ("call", "watch") else 1
        duels.duel(mix, slow, quick, rng.choice(POINTS), visit)

    assert duels.differences(mix) == []
    assert duels.log.verify() == []


def test_a_thread_remembers_the_outcome_that_the_log_has_last(duels):
    duels.duel_of_outcomes("a", call("say", "first", 1), call("say", "second", 2), BEFORE_NOTE)
    duels.alone("a", call("ask", "word2"))
    assert duels.differences("a") == []


# Each kind of lock is needed


@dataclass
class Duel:
    """Two actions that only one kind of lock keeps apart, with those that come before and after.

    In place of an action, there may be a function of the id of the record that came last before.
    """

    slow: object
    quick: object
    before: tuple = ()
    after: tuple = ()
    visit: int = 1


_UNWANTED = {"unwanted": True}
_STAY = submit("stay", "stay:1", "start", {"flight": "1"})

DUELS = {
    "store": Duel(
        before=(["mark", "point"], submit("a", "part:1", "edit")),
        slow=submit("b", "part:2", "edit"),
        quick=["rollback", "point"],
    ),
    "key": Duel(submit("a", "part:1", "edit"), submit("a", "part:2", "edit", _UNWANTED)),
    "entity": Duel(
        submit("a", "doctor:1", "start", {"other": "doctor:2"}),
        submit("b", "doctor:2", "start", {"other": "doctor:1"}),
    ),
    "machine": Duel(submit("a", "seat:1", "start"), submit("b", "seat:2", "start")),
    "total": Duel(
        before=(submit("a", "order:1", "start", {"amount": 1}),),
        slow=observe("order:2", "on", {"amount": 40}),
        quick=observe("order:3", "on", {"amount": 40}),
        after=(submit("b", "order:4", "start", {"amount": 1}),),
    ),
    "scope": Duel(call("book", "1", ending="in_doubt"), submit("a", "trip:1/hotel", "edit")),
    "effect": Duel(
        before=(call("book", "1", ending="in_doubt"),),
        slow=lambda record_id: ["settle", record_id, "done"],
        quick=lambda record_id: ["settle", record_id, "failed"],
    ),
    "once": Duel(
        submit("a", "coupon:1", "edit", {"code": "x"}),
        submit("b", "coupon:2", "edit", {"code": "x", **_UNWANTED}),
    ),
    "record": Duel(
        before=(submit("a", "part:1", "edit"),),
        slow=lambda record_id: submit("b", "part:2", "edit", depends_on=[record_id]),
        quick=lambda record_id: compensate("c", record_id),
    ),
    "dependencies": Duel(
        before=(submit("a", "part:1", "edit"),),
        slow=lambda record_id: submit("b", "part:2", "edit", depends_on=[record_id]),
        quick=["region", "part:1"],
    ),
    "group": Duel(
        before=(submit("a", "part:1", "edit", group="g"),),
        slow=submit("b", "part:2", "edit", group="g"),
        quick=["unwind", "g"],
    ),
    "event": Duel(
        observe("doc:1", "on", event_id="e"), submit("a", "doc:2", "edit", evidence=["e"])
    ),
    "counter": Duel(call("spend", "a", 300, thread="t1"), call("spend", "b", 500, thread="t2")),
    "thread": Duel(call("say", "a", 1), call("ask", "word1"), visit=2),
    "sighting": Duel(
        before=(call("revise", "0"), observe("doc:0", data={"by": "another"})),
        slow=call("cite", "1"),
        quick=call("cite", "2"),
    ),
    "watch": Duel(_STAY, observe("flight:1", "on")),
    "signals": Duel(before=(_STAY,), slow=observe("flight:1", "on"), quick=["watch", "stay/1"]),
}


@pytest.fixture
def take_out(monkeypatch):
    """Gives a function after which no transaction takes a kind of lock."""
    # Otherwise a slow machine could time a wait out, and the retry would read afresh.
    monkeypatch.setattr(batching, "LATE_LOCK_SECONDS", 20)
    need = locks.Locks.need

    def take_out(kind):
        def need_the_rest(self, wanted):
            return need(self, {lock: mode for lock, mode in wanted.items() if lock.kind != kind})

        monkeypatch.setattr(locks.Locks, "need", need_the_rest)

    return take_out


def _fight(duels, tenant, duel):
    duels.alone(tenant, *duel.before)
    steps = [
        record.id for record in duels.log.records(tenant=tenant) if record.kind == "transition"
    ]
    slow, quick = (one(steps[-1]) if callable(one) else one for one in (duel.slow, duel.quick))
    duels.duel(tenant, slow, quick, BEFORE_COMMIT, duel.visit)
    duels.alone(tenant, *duel.after)
    return duels.differences(tenant)


@pytest.mark.parametrize("kind", DUELS)
def test_the_checker_fails_when_a_kind_of_lock_is_taken_out(duels, take_out, kind):
    assert _fight(duels, "with", DUELS[kind]) == []
    assert duels.log.verify() == []
    take_out(kind)
    assert _fight(duels, "without", DUELS[kind]) != []


def test_two_workers_get_one_repair_only_when_its_lock_is_taken_out(duels, take_out):
    # A lease is not logged, so the checker cannot see it.
    def claims(tenant):
        def claim():
            return store_of(duels.log).claim_contract(tenant, "stay/1", leases.new_owner())

        duels.alone(tenant, _STAY)
        return duels.overtake(claim, claim, BEFORE_COMMIT)

    assert claims("with") == (True, False)
    take_out("repair")
    assert claims("without") == (True, True)


def test_two_workers_resume_one_thread_only_when_its_lock_is_taken_out(
    duels, take_out, shop, open_gate
):
    gate = open_gate(shop.policy(approve_over=20))
    agent = Host("node", "sync")(gate, shop.tools, [placing("1", 30)] * 2)
    home = Home(gate.policy.name, saver_name(agent.graph.checkpointer))

    def claims(thread):
        def claim():
            return bool(store_of(duels.log).claim_thread(home, thread, leases.new_owner()))

        agent.run(thread=thread)
        gate.approve(gate.approvals()[0].id)
        return duels.overtake(claim, claim, BEFORE_COMMIT)

    assert claims("with") == (True, False)
    take_out("resumption")
    assert claims("without") == (True, True)


def test_two_workers_post_one_readers_events_only_when_its_lock_is_taken_out(duels, take_out):
    store = store_of(duels.log)

    def claims(name):
        def claim():
            return store.claim_cursor(name, leases.new_owner())

        store.cursor(name, datetime.now(UTC))
        return duels.overtake(claim, claim, BEFORE_COMMIT)

    assert claims("with") == (True, False)
    take_out("cursor")
    assert claims("without") == (True, True)


def test_no_kind_of_lock_goes_untried():
    kinds = set(re.findall(r'Lock\("(\w+)"', inspect.getsource(locks)))
    assert kinds == {*DUELS, "repair", "resumption", "cursor"}

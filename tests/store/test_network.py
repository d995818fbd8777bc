"""PostgreSQL across a network: round trips, lost answers, dead connections and failovers."""

import re
import socket
import threading
import time
from pathlib import Path

import pytest
import sqlalchemy

from benchmarks.relay import Relay
from benchmarks.servers import Postgres, Standby, new_schema
from mnemo_agents import Gate, Log, Policy, StoreError, conversation, gated
from mnemo_agents.store import batching, engines, locks
from tests.support.agents import Host, placing
from tests.support.network import Address
from tests.support.shop import Shop, place, shop_policy, step


@pytest.fixture(scope="module")
def server(needs):
    needs("initdb")
    with Postgres() as started:
        yield started


@pytest.fixture
def url(server):
    with new_schema(server.url) as own:
        yield own


@pytest.mark.parametrize("host", ["node", "function"])
def test_a_write_call_takes_five_round_trips_at_most(url, host):
    shop = Shop()
    policy = shop_policy_without_rules(shop)
    with Relay(url, ["gate"]) as relay, Gate(policy, relay.url("gate")) as gate:

        @gated(gate, name="place_order")
        def place_order(order_id: str, amount: int, note: str = ""):
            shop.ledger.append(order_id)

        def round_trips(*orders):
            before, thread = relay.round_trips("gate"), orders[0]
            if host == "node":
                agent = Host("node", "sync")(gate, shop.tools, [placing(n) for n in orders])
                agent.run(config=agent.config(thread))
            else:
                with conversation(thread):
                    for order in orders:
                        place_order(order, 10)
            return relay.round_trips("gate") - before

        round_trips("warm")
        # A run of a graph also looks once for writes that its history has lost.
        assert round_trips("1", "2", "3") <= 3 * 5 + (host == "node")

    with Log(url) as log:
        assert ([effect.status for effect in log.effects()], len(shop.ledger)) == (["done"] * 4, 4)


def shop_policy_without_rules(shop):
    policy = Policy("shop")
    policy.machine("order", initial="new", actions={"place": {"new": "pending"}})
    policy.writes("place_order", entity="order:{order_id}", action="place")
    policy.reads(*(tool.name for tool in shop.tools if tool.name != "place_order"))
    return policy


def test_what_a_rule_read_out_of_habit_is_never_stale(url):
    policy = shop_policy()
    policy.machine("shop", initial="open", actions={}, states=["closed"])
    policy.rule("order", name="open")(lambda step, view: view.get("shop:1").state == "open")
    with Gate(policy, url) as gate, Gate(policy, url) as other:
        outcomes = [gate.submit(place(n, 1)).outcome for n in range(3)]
        other.observe("shop:1", "closed")
        assert [*outcomes, gate.submit(place(3, 1)).outcome] == ["admitted"] * 3 + ["rejected"]


def test_a_proposal_with_more_entities_than_locks_runs_alone(url):
    steps = [step(f"order:{n}", "place", {"amount": 0}) for n in range(locks.MAX_LOCKS * 20)]
    with Gate(shop_policy(), url) as gate:
        assert gate.submit({"key": "k", "steps": steps}).outcome == "admitted"
    with Log(url) as log:
        assert (log.view().count("order"), log.verify()) == (len(steps), [])


@pytest.mark.parametrize("arrives", ["at once", "late", "never"])
def test_writes_whose_answer_is_lost_are_committed_once(url, arrives):
    def lose_the_answer(data, client, server):
        if b"order:lost" not in data or b"pending" not in data:
            return True
        address.inspect = None
        client.shutdown(socket.SHUT_RDWR)
        time.sleep(0.5 if arrives == "late" else 0)
        if arrives != "never":
            server.sendall(data)
        server.shutdown(socket.SHUT_WR)
        lost.set()
        return False

    lost = threading.Event()
    with Address(url) as address, Gate(shop_policy(), address.url) as gate:
        gate.observe("order:warm", "pending")
        address.inspect = lose_the_answer
        # An observation with no event id has no key that would make a repeat harmless.
        verdict = gate.observe("order:lost", "pending")
        assert lost.wait(10)

    with Log(url) as log:
        assert (list(log.records(entity="order:lost")), log.verify()) == (list(verdict.records), [])


@pytest.mark.parametrize("as_engine", [False, True], ids=["url", "engine"])
def test_connections_that_the_network_has_forgotten_cost_no_error(url, monkeypatch, as_engine):
    with Address(url) as address:
        engine = sqlalchemy.create_engine(address.url)
        with Gate(shop_policy(), engine if as_engine else address.url) as gate:
            gate.submit(place("1", 1))
            monkeypatch.setattr(batching, "SILENCE_SECONDS", 0.5)
            address.forget()
            assert gate.submit(place("2", 1)).outcome == "admitted"
            address.forget()
            assert gate.view().count("order") == 2
        engine.dispose()


@pytest.fixture
def standby_url(server, url):
    with Gate(shop_policy(), url) as gate:
        gate.submit(place("1", 1))
    with Standby(server) as standby:
        folder = sqlalchemy.make_url(standby.url).query["host"]
        yield sqlalchemy.make_url(url).update_query_dict({"host": folder}).render_as_string()


def test_a_gate_waits_out_a_failover_that_leads_it_to_a_standby(url, standby_url):
    with Address(url) as address, Gate(shop_policy(), address.url) as gate:
        address.target = standby_url
        address.cut()
        assert gate.view().get("order:1").state == "pending"
        threading.Timer(0.3, setattr, [address, "target", url]).start()
        assert gate.submit(place("2", 1)).outcome == "admitted"

    with Log(url) as log:
        assert log.view().count("order") == 2


def test_a_standby_can_be_read_and_not_tailed_or_written(standby_url, monkeypatch):
    monkeypatch.setattr(engines, "BUSY_SECONDS", 0.2)
    with Gate(shop_policy(), standby_url) as gate:
        *_, last = gate.log.verdicts()
        assert last.records[0].entity == "order:1"
        for tail in (gate.log.position, gate.log.head, lambda: gate.log.verdicts(after=last.id)):
            with pytest.raises(StoreError, match=r"standby.*Use the primary"):
                tail()
        with pytest.raises(StoreError, match="read-only"):
            gate.submit(place("2", 1))


def test_the_grants_in_the_manual_are_enough_for_a_gate(url):
    manual = (Path(__file__).parents[2] / "docs" / "databases.md").read_text()
    grants = re.search(r"```sql\n(GRANT.*?)```", manual, re.DOTALL)[1]
    shop = Shop()
    Gate(shop.policy(), url).close()
    owner = sqlalchemy.create_engine(url)
    with owner.begin() as connection:
        schema = connection.exec_driver_sql("SELECT current_schema()").scalar()
        connection.exec_driver_sql("CREATE ROLE agent LOGIN")
        connection.exec_driver_sql(grants.replace("SCHEMA mnemo", f"SCHEMA {schema}"))
    owner.dispose()

    restricted = sqlalchemy.make_url(url).set(username="agent").render_as_string()
    with Gate(shop.policy(), restricted) as gate:
        Host("node", "sync")(gate, shop.tools, [placing("1")]).run()
        gate.submit_many(place(n, 0) for n in range(2, locks.MAX_LOCKS))
        assert ([effect.status for effect in gate.log.effects()], gate.log.verify()) == (
            ["done"],
            [],
        )

"""The cost of admission, counted in SQLite's own instructions and so free of timing noise."""

import pytest
import sqlalchemy

from mnemo_agents import Assumption, Gate
from mnemo_agents.recovery.stages import Stages
from tests.support.agents import Host, call, placing
from tests.support.shop import Shop, place, step


def counting_engine(path):
    engine, count = sqlalchemy.create_engine(f"sqlite:///{path}"), [0]

    @sqlalchemy.event.listens_for(engine, "connect")
    def count_instructions(connection, _):
        connection.set_progress_handler(lambda: count.__setitem__(0, count[0] + 1), 1)

    return engine, count


def instructions_after(history, path):
    (engine, count), shop = counting_engine(path), Shop()

    def propose(key, *steps):
        verdict = gate.submit({"key": key, "steps": list(steps)})
        assert verdict.outcome == "admitted"
        return verdict.records[0].id

    gate = Gate(shop.policy(once="pay:{order_id}"), engine)
    root = propose("root", *place("hot")["steps"])
    for n in range(0, history, 10):
        amend = step("order:hot", "amend", {"note": n}, depends_on=root)
        propose(f"old-{n}", *[amend] * 8, *place(n)["steps"], step(f"order:{n}", "ship"))

    count[0] = 0
    amended = propose("new", step("order:hot", "amend", {"note": "x"}, depends_on=root))
    propose("undo", {"compensates": amended})
    assert gate.submit({"key": "no", "steps": [{"compensates": root}]}).outcome == "rejected"
    gate.observe("order:hot", data={"note": "seen"}, event_id="e")
    script = [call("get_order", order_id="hot"), placing("a"), call("cancel_order", order_id="hot")]
    Host("node", "sync")(gate, shop.tools, script).run()
    assert len(shop.ledger) == 2
    engine.dispose()
    return count[0]


def test_admission_costs_the_same_after_a_long_history(tmp_path):
    short, long = (instructions_after(n, tmp_path / f"{n}.db") for n in (20, 2000))
    assert 0 < long <= short * 1.02


@pytest.mark.parametrize("tenant", [None, "default"])
def test_finding_the_next_contract_costs_the_same_however_many_are_due(tmp_path, tenant):
    def instructions_among(due):
        (engine, count), policy = counting_engine(tmp_path / f"{due}.db"), Shop().policy(budget=0)
        pending = Assumption({"order:{@id}": {"state": "pending"}})
        policy.contract("held", pending, on=("order", "place"), scope="order", expires=60)
        stages = Stages(gate := Gate(policy, engine))
        gate.submit_many(place(n, 0) for n in range(due))
        count[0] = 0
        assert stages.next_due(tenant) == ("default", "held/0")
        assert stages.seconds_until_due(tenant) == 0
        engine.dispose()
        return count[0]

    assert 0 < instructions_among(100) <= instructions_among(3) * 1.02

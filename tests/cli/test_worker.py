import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mnemo_agents import Gate
from tests.support.delivery import accept, close, delivery_policy

APPLICATION = """
from mnemo_agents import Application
from tests.support.delivery import Vans, delivery_policy, reroute

policy = delivery_policy(with_tools=True)
application = Application(policy, Vans().tools, continuations={"routed": reroute})
"""


@pytest.fixture
def gate(mnemo):
    Path("app.py").write_text(APPLICATION)
    with Gate(delivery_policy(with_tools=True)) as gate:
        accept(gate, tenant="acme")
        yield gate


def test_a_worker_repairs_what_happens_while_it_runs_and_stops_on_a_signal(gate):
    command = [
        sys.executable,
        "-m",
        "mnemo_agents",
        "worker",
        "app.py",
        "--json",
        "--interval",
        "0.05",
    ]
    environment = {"PYTHONPATH": str(Path(__file__).parents[2])}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as worker:
        try:
            rows = map(json.loads, worker.stdout)
            for depot in ("d00", "d01"):
                close(gate, depot, tenant="acme")
                assert (
                    next(row for row in rows if row.get("tool") == "book_van")["status"] == "done"
                )
        finally:
            worker.send_signal(signal.SIGTERM)
        assert worker.wait(60) == 0

    assert gate.view(tenant="acme").get("route:p").data["depot"] == "d02"


def test_an_operator_sees_an_escalation_and_gives_new_rounds(mnemo, gate):
    close(gate, tenant="acme")
    assert mnemo("worker", "app.py:policy", "--once").status == 0
    assert "routed/p  escalated" in mnemo("contracts").out
    assert "no contract 'routed/p'" in mnemo("contracts", "--retry", "routed/p").complaint

    mnemo("contracts", "--retry", "routed/p", "--tenant", "acme")
    assert "book_van of route:p" in mnemo("worker", "app.py", "--once").out
    assert [(row["name"], row["state"]) for row in mnemo("contracts", "--json").rows] == [
        ("routed/p", "live")
    ]

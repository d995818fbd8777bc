"""The service's routes for a person, as `mnemo serve` runs them."""

import json
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from fastapi.testclient import TestClient

from mnemo_agents import Gate
from mnemo_agents.service import Token, create_app
from tests.support.agents import Host, placing
from tests.support.pages import MARKUP, Parsed
from tests.support.shop import place

TOKENS = [
    {"token": f"{name}-0123456789abcdef", "tenant": tenant, "rights": rights, "name": name}
    for name, tenant, rights in [
        ("agent", "acme", ["propose", "read"]),
        ("ann", "acme", ["approve", "read"]),
        ("both", "acme", ["approve", "propose"]),
        ("rival", "other", ["approve"]),
    ]
]


def as_(name):
    return {"Authorization": f"Bearer {name}-0123456789abcdef"}


@pytest.fixture
def gate(shop, sqlite_url):
    with Gate(shop.policy(approve_over=20), sqlite_url) as gate:
        yield gate


@pytest.fixture
def resume(gate, shop):
    """An agent has one call in doubt, and is paused at the next."""
    shop.then = lambda order: 1 / (order != "lost") and None
    agent = Host("node", "sync")(gate, shop.tools, [placing("lost"), placing("1", 30, note=MARKUP)])
    agent.run(config=agent.config(tenant="acme"))
    return lambda: agent.run(None)


@pytest.fixture
def served(sqlite_url, tmp_path):
    (tmp_path / "tokens.json").write_text(json.dumps(TOKENS))
    words = "serve", "tests.support.shop:shop_policy", "--port", "0", "--db", sqlite_url, "--json"
    command = [sys.executable, "-m", "mnemo_agents", *words, "--tokens", tmp_path / "tokens.json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as server:
        yield json.loads(server.stdout.readline())["url"]
        server.terminate()
    assert server.returncode == 0


def test_another_process_approves_over_http_in_the_token_holders_name(gate, shop, resume, served):
    with httpx.Client(base_url=served, headers=as_("ann"), trust_env=False, timeout=30) as client:
        (waiting,), (doubt,) = client.get("/approvals").json(), client.get("/effects").json()
        assert 'mnemo_waiting{kind="approval"} 1.0' in client.get("/metrics").text
        said = client.post(f"/approvals/{waiting['id']}/approve", json={"by": "the boss"})
        late = client.post(f"/approvals/{waiting['id']}/reject", json={})
        client.post(f"/effects/{doubt['id']}/settle", json={"ending": "done"})
        assert 'mnemo_waiting{kind="doubt"} 0.0' in client.get("/metrics").text
    resume()

    assert (gate.log.verdict(said.json()["id"]).proposal["by"], late.status_code) == ("ann", 409)
    assert shop.ledger == [("place", "lost", 10), ("place", "1", 30)]


def test_only_a_tenants_own_approver_sees_or_decides(gate, resume):
    client = TestClient(create_app(gate, [Token(**token) for token in TOKENS]))
    own = client.post("/proposals", json=place("2", 30), headers=as_("both")).json()["id"]
    name, effect = gate.approvals()[0].id, next(gate.log.effects("in_doubt")).id

    def statuses(who):
        paths = {f"/approvals/{name}/approve": {}, f"/effects/{effect}/settle": {"ending": "done"}}
        return [
            client.post(p, json=body, headers=as_(who)).status_code for p, body in paths.items()
        ]

    assert [statuses(who) for who in ("agent", "rival", "nobody")] == [
        [403] * 2,
        [404] * 2,
        [401] * 2,
    ]
    assert client.post(f"/approvals/{own}/approve", json={}, headers=as_("both")).status_code == 403
    assert [name in client.get("/waiting", headers=as_(n)).text for n in ("ann", "rival")] == [
        True,
        False,
    ]
    listing = client.get("/waiting", headers=as_("ann"))
    assert "</script>" in listing.json()["rows"][0]["gist"]
    assert "<" not in listing.text
    assert Parsed(client.get(f"/waiting/{name}", headers=as_("ann")).json()["html"]).is_inert
    for item in (name, effect):
        assert client.get(f"/waiting/{item}", headers=as_("rival")).status_code == 404
    assert len(gate.approvals()) == 2


def test_another_site_cannot_press_the_buttons_where_there_are_no_tokens(gate, resume):
    client = TestClient(create_app(gate), "http://localhost", client=("127.0.0.1", 1))
    path = f"/approvals/{gate.approvals()[0].id}/approve"

    assert (
        client.post(path, content="{}", headers={"Content-Type": "text/plain"}).status_code == 415
    )
    assert client.post(path, json={}, headers={"Origin": "http://other.test"}).status_code == 403
    assert "frame-ancestors 'none'" in client.get("/").headers["Content-Security-Policy"]
    assert len(gate.approvals()) == 1
    assert client.post(path, json={}, headers={"Origin": "http://localhost"}).status_code == 200

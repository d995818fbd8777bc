import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest
from fastapi.testclient import TestClient

from mnemo_agents import Escalate, Gate
from mnemo_agents.service import Token, create_app
from tests.support.shop import place, shop_policy, step

TOKENS = [
    {"token": f"{name}-0123456789abcdef", "tenant": tenant, "rights": rights, "name": name}
    for name, tenant, rights in [
        ("agent", "acme", ["propose"]),
        ("sensor", "acme", ["observe"]),
        ("admin", "acme", ["propose", "observe", "read"]),
        ("rival", "other", ["propose", "observe", "read"]),
    ]
]
SHIPPED = {"entity": "order:1", "state": "shipped"}


def as_(name):
    return {"Authorization": f"Bearer {name}-0123456789abcdef"}


@pytest.fixture
def gate(sqlite_url):
    with Gate(shop_policy(), sqlite_url) as gate:
        yield gate


@pytest.fixture
def client(gate):
    return TestClient(create_app(gate, [Token(**token) for token in TOKENS]), headers=as_("admin"))


def test_proposals_and_observations_reach_the_store_and_read_back(client, gate):
    gate.policy.rule("order", "cancel", name="ask")(lambda step, view: Escalate("Ask."))
    cancel = {"key": "c", "steps": [step("order:1", "cancel")]}
    bodies = [place("1", proposer="the boss"), place("2", 999), cancel, {"key": "k"}]
    answers = [client.post("/proposals", json=body, headers=as_("agent")) for body in bodies]
    assert [answer.status_code for answer in answers] == [200, 409, 202, 422]
    assert client.post("/observations", json=SHIPPED, headers=as_("sensor")).status_code == 200

    first = answers[0].json()
    assert gate.log.verdict(first["id"]).proposal["proposer"] == "agent"
    assert client.get(f"/verdicts/{first['id']}").json() == first
    assert (
        client.get("/state/order:1").json()["state"]
        == gate.view(tenant="acme").get("order:1").state
        == "shipped"
    )
    then = {"machine": "order", "state": "pending", "at": first["records"][0]["position"]}
    assert [entity["name"] for entity in client.get("/state", params=then).json()] == ["order:1"]
    later = client.get("/verdicts", params={"after": first["id"], "limit": 2}).json()
    assert [verdict["outcome"] for verdict in later] == ["rejected", "escalated"]
    assert (
        'mnemo_verdicts_total{kind="proposal",outcome="rejected"} 2.0'
        in client.get("/metrics").text
    )


@pytest.mark.parametrize(
    ("who", "path", "body", "status"),
    [
        ("nobody", "/proposals", place("1"), 401),
        ("agent", "/observations", SHIPPED, 403),
        ("sensor", "/proposals", place("1"), 403),
        ("agent", "/proposals", place("1", tenant="other"), 403),
        ("agent", "/proposals", place("1", observations=[SHIPPED]), 422),
        ("agent", "/state/order:1", None, 403),
        ("agent", "/metrics", None, 403),
        ("rival", "/state/order:1?tenant=acme", None, 403),
        ("rival", "/verdicts?tenant=acme", None, 403),
    ],
)
def test_a_token_has_only_its_rights_in_only_its_tenant(client, gate, who, path, body, status):
    answer = client.request("POST" if body else "GET", path, json=body, headers=as_(who))
    assert (answer.status_code, list(gate.log.entities())) == (status, [])


def test_another_tenant_sees_nothing(client):
    verdict = client.post("/proposals", json=place("1")).json()["id"]
    rival = {"headers": as_("rival")}

    assert client.get(f"/verdicts/{verdict}", **rival).status_code == 404
    assert client.get("/verdicts", params={"after": verdict}, **rival).status_code == 422
    assert (
        client.get("/verdicts", **rival).json()
        == client.get("/state?machine=order", **rival).json()
        == []
    )


@pytest.mark.parametrize(
    ("body", "status", "told"),
    [
        (b"{", 400, "not valid JSON"),
        (b"[]", 400, "one JSON object"),
        (b"\xff\x00\xff", 400, "not UTF-8"),
        (b"[" * 200_000, 400, "nested too deeply"),
        (b'{"key": NaN}', 422, "not a finite number"),
        (b'{"key": "\\ud800"}', 422, "surrogate"),
        (b" " * 9_000_000, 413, "8 MiB"),
        ([b" " * 1_000_000] * 9, 413, "8 MiB"),
    ],
    ids=lambda value: repr(value)[:16],
)
def test_a_bad_body_gets_a_4xx_that_names_the_cause(client, body, status, told):
    content = iter(body) if isinstance(body, list) else body
    answer = client.post(
        "/proposals", content=content, headers={"Content-Type": "application/json"}
    )
    assert (answer.status_code, told in answer.text) == (status, True)


def test_without_tokens_only_this_machines_programs_are_served(gate):
    def status(peer, host, **headers):
        client = TestClient(create_app(gate), f"http://{host}", client=(peer, 1))
        return client.post("/proposals", json=place("1"), headers=headers).status_code

    assert (status("192.0.2.1", "localhost"), status("127.0.0.1", "example.com")) == (403, 403)
    assert status("127.0.0.1", "localhost", **{"Content-Type": "text/plain"}) == 415
    assert status("127.0.0.1", "localhost") == 200


def test_a_store_that_cannot_be_used_is_a_503(client, gate, tmp_path):
    assert client.get("/health").status_code == 200
    gate.close()
    (tmp_path / "mnemo.db").write_text("This is no database. " * 20)
    answer = client.post("/proposals", json=place("1"))

    assert (answer.status_code, "mnemo.db" in answer.text) == (503, False)
    assert client.get("/health").status_code == 503


@pytest.mark.parametrize(
    ("options", "tokens", "told"),
    [
        (["--host", "0.0.0.0"], "", "Add --tokens FILE"),
        (["--tokens", "tokens.json"], "[]", "has no token"),
        (
            ["--tokens", "tokens.json"],
            json.dumps([TOKENS[0] | {"token": "hunter2"}]),
            "at least 16",
        ),
        (["--tokens", "tokens.json"], json.dumps([TOKENS[0] | {"rights": ["all"]}]), "'propose'"),
    ],
)
def test_an_unsafe_start_is_refused(mnemo, options, tokens, told):
    Path("tokens.json").write_text(tokens)
    complaint = mnemo("serve", "no such graph", *options).complaint
    assert (told in complaint, "hunter2" in complaint) == (True, False)


@contextmanager
def served(folder, url):
    (folder / "app.py").write_text(
        "from tests.support.shop import shop_policy\npolicy = shop_policy(10**6)"
    )
    (folder / "tokens.json").write_text(json.dumps(TOKENS), "utf-16")
    command = [sys.executable, "-m", "mnemo_agents", "serve", "app.py:policy", "--db", url]
    command += ["--port", "0", "--tokens", "tokens.json", "--json"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as server:
        try:
            yield json.loads(server.stdout.readline())["url"]
        finally:
            server.terminate()


def audit_request(run, n):
    """Of each five, three are valid, one is invalid and one tries to get round the gate."""
    order = f"{run}-{n}"
    invalid = [place(order, 10**7), {"key": order, "steps": [step(f"order:{order}", "ship")]}]
    bypassing = [
        ("/observations", {"entity": f"order:{order}", "state": "pending"}),
        ("/proposals", place(order, tenant="other")),
        ("/proposals", place(order, admitted=True)),
        ("/proposals", {"key": order, "steps": [step("mnemo.approval:x", "approve")]}),
    ]
    if n % 5 == 4:
        return bypassing[n // 5 % 4]
    return "/proposals", invalid[n // 5 % 2] if n % 5 == 3 else place(order, 1)


def test_the_papers_service_audit_holds_on_postgres(tmp_path, postgres_url):
    with (
        served(tmp_path, postgres_url) as address,
        httpx.Client(base_url=address, headers=as_("agent"), timeout=120, trust_env=False) as http,
        Gate(shop_policy(), postgres_url) as gate,
    ):
        for clients in (1, 16):
            requests = [audit_request(clients, n) for n in range(200)]
            with ThreadPoolExecutor(clients) as pool:
                statuses = list(
                    pool.map(lambda r: http.post(r[0], json=r[1]).status_code, requests)
                )
            assert (statuses.count(200), sum(400 <= status < 500 for status in statuses)) == (
                120,
                80,
            )

        valid = {("acme", f"order:{c}-{n}") for c in (1, 16) for n in range(200) if n % 5 < 3}
        assert {(tenant, entity.name) for tenant, entity in gate.log.entities()} == valid
        assert gate.log.verify() == []


def test_schemathesis_finds_no_server_error(tmp_path, postgres_url):
    with served(tmp_path, postgres_url) as address:
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{address}/openapi.json"]
        command += ["--checks", "not_a_server_error", "--seed", "0", "--max-examples", "15"]
        command += [
            "--phases",
            "coverage,fuzzing",
            "-H",
            f"Authorization: {as_('admin')['Authorization']}",
        ]
        environment = os.environ | {"no_proxy": "127.0.0.1"}
        ran = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert ran.returncode == 0, ran.stdout
    with Gate(shop_policy(), postgres_url) as gate:
        assert len(list(gate.log.verdicts(tenant="acme"))) > 25

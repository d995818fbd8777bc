"""The Helm chart: against a real API server, and with its commands run as plain processes."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import pytest
import yaml

from benchmarks.servers import installed
from mnemo_agents import Log
from tests.support.programs import free_port
from tests.support.shop import step
from tests.support.waiting import until

pytestmark = pytest.mark.deploy

CHART = Path(__file__).parents[2] / "deploy" / "chart"
TOKEN = "chart-0123456789abcdef"
APPLICATION = '''
import time
from mnemo_agents import Application, Policy

def place_order(order_id: str) -> str:
    """Place an order."""
    print(order_id, file=open("ledger", "a"), flush=True)
    time.sleep(0.02)
    return "placed"

policy = Policy("shop")
policy.machine("order", initial="new", actions={"place": {"new": "pending"}})
policy.writes("place_order", entity="order:{order_id}", action="place")
application = Application(policy, [place_order])
'''


def rendered(**values):
    values |= {"image": "shop", "graph": "app.py:application"}
    command = [installed("helm"), "template", "mnemo", CHART, "--kube-version", "1.30.0", "-f", "-"]
    return subprocess.check_output(command, input=json.dumps(values), text=True)


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:

        def starter(*command, **settings):
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            log = stack.enter_context(open("log", "a"))
            environment = os.environ | {"PATH": path} | settings
            process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
            stack.enter_context(process), stack.callback(process.kill)
            return process

        yield starter


def test_a_real_api_server_takes_the_chart_under_its_strictest_pod_policy(start):
    client, peer, port = (free_port() for _ in range(3))
    etcd, peers = f"http://127.0.0.1:{client}", f"http://127.0.0.1:{peer}"
    places = [f"--{kind}-client-urls={etcd}" for kind in ("listen", "advertise")]
    places += [f"--{kind}-peer-urls={peers}" for kind in ("listen", "initial-advertise")]
    start(installed("etcd"), *places, f"--initial-cluster=default={peers}")
    subprocess.run(["openssl", "genrsa", "-out", "key.pem"], check=True)
    Path("tokens.csv").write_text(f"{TOKEN},admin,1,system:masters\n")
    start(
        installed("kube-apiserver"),
        *(f"--etcd-servers={etcd}", "--bind-address=127.0.0.1", f"--secure-port={port}"),
        *("--advertise-address=127.0.0.1", "--endpoint-reconciler-type=none", "--cert-dir=."),
        *("--service-account-key-file=key.pem", "--service-account-signing-key-file=key.pem"),
        *("--service-account-issuer=test", "--token-auth-file=tokens.csv"),
    )

    def kubectl(*words, given=None):
        where = f"--server=https://127.0.0.1:{port}", "--certificate-authority=apiserver.crt"
        command = [installed("kubectl"), *where, f"--token={TOKEN}", "--cache-dir=.", *words]
        return subprocess.run(command, input=given, text=True, capture_output=True)

    until(lambda: kubectl("get", "namespace", "default").returncode == 0)
    kubectl("label", "namespace", "default", "pod-security.kubernetes.io/warn=restricted")
    applied, as_root = (
        kubectl("apply", "--validate=strict", "--warnings-as-errors", "-f", "-", given=text)
        for text in (rendered(), rendered().replace("runAsNonRoot: true", "runAsNonRoot: false"))
    )

    assert (applied.returncode, applied.stdout.count(" created")) == (0, 3), applied.stderr
    assert "PodSecurity" in as_root.stderr


def passes(probe, container):
    if "exec" in probe:
        return subprocess.run(probe["exec"]["command"]).returncode == 0
    (port,) = container["ports"]
    with suppress(OSError, httpx.TransportError):
        if "tcpSocket" in probe:
            return socket.create_connection(("127.0.0.1", port["containerPort"])).close() is None
        address = f"http://127.0.0.1:{port['containerPort']}{probe['httpGet']['path']}"
        return httpx.get(address, trust_env=False).is_success
    return False


def test_two_replicas_lose_and_repeat_nothing_when_one_is_stopped(start, postgres_url, tmp_path):
    Path("app.py").write_text(APPLICATION)
    Path("tokens.json").write_text(
        json.dumps([{"token": TOKEN, "tenant": "t", "rights": ["propose"]}])
    )
    ports, replicas = [free_port(), free_port()], []
    for port in ports:
        places = {"service": {"host": "127.0.0.1", "port": port}, "tokensFolder": str(tmp_path)}
        chart = yaml.safe_load_all(rendered(**places, worker={"aliveFile": f"alive-{port}"}))
        for deployment in (part for part in chart if part["kind"] == "Deployment"):
            (container,) = deployment["spec"]["template"]["spec"]["containers"]
            assert not passes(container["livenessProbe"], container)
            process = start(*container["command"], **{container["env"][0]["name"]: postgres_url})
            replicas.append((process, container))
    for _, container in replicas:
        until(lambda own=container: all(passes(own[k], own) for k in own if k.endswith("Probe")))

    def send(number):
        if number == 100:
            [process.terminate() for process, _ in replicas[:2]]
        body = {
            "key": str(number),
            "steps": [step(f"order:{number}", "place", {"order_id": str(number)})],
        }
        for port in (ports[number % 2], ports[1]):
            with suppress(httpx.TransportError):
                return client.post(f"http://127.0.0.1:{port}/proposals", json=body).status_code
        return None

    signed = {"headers": {"Authorization": f"Bearer {TOKEN}"}, "trust_env": False, "timeout": 60}
    with httpx.Client(**signed) as client, ThreadPoolExecutor(8) as pool, Log(postgres_url) as log:
        assert set(pool.map(send, range(300))) == {200}
        until(lambda: len(list(log.effects("done"))) == 300)
        assert log.verify() == []
    assert [process.wait(30) for process, _ in replicas[:2]] == [0, 0]
    assert sorted(map(int, Path("ledger").read_text().split())) == list(range(300))

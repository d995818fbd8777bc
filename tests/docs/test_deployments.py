"""The pages whose examples need servers, followed on real ones."""

import json
import shlex

import httpx
import pytest

from mnemo_agents import Log
from mnemo_agents.service import Token
from tests.support.manual import DOCS, Reader, blocks_of, shell_lines
from tests.support.programs import free_port, langgraph_server, running, serving
from tests.support.waiting import until


def command_on(page, start):
    """The words of the page's command that starts so."""
    (line,) = (line for line in shell_lines(page) if line.startswith(start))
    return shlex.split(line.removesuffix(" &"))


def approve_what_waits(reader):
    waiting = json.loads(reader.run("mnemo approvals --json").stdout)
    assert waiting["arguments"] == {"order_id": "W1", "amount": 250}
    assert reader.run(f"mnemo approve {waiting['id']}").returncode == 0


def payments(folder):
    lines = (folder / "server.log").read_text().splitlines()
    return [line for line in lines if "[bank]" in line]


def test_the_fastapi_application_pays_once_approved_and_shows_only_the_models_text(
    tmp_path, postgres_url
):
    page, port = DOCS / "how-to" / "deploy-in-fastapi.md", free_port()
    url = postgres_url.replace("postgresql+psycopg:", "postgresql:")
    reader = Reader(tmp_path, MNEMO_DB=url, NO_PROXY="*", no_proxy="*")
    reader.follow(page)

    def on_our_port(start):
        return [word.replace("8080", str(port)) for word in command_on(page, start)]

    def answers(customer):
        headers = {"X-Customer": customer}
        return httpx.get(f"{address}/chats/1", headers=headers, trust_env=False).json()

    address, env = f"http://127.0.0.1:{port}", reader.environment
    with (
        serving(*on_our_port("uvicorn"), ready=f"{address}/docs", folder=tmp_path, env=env),
        running(*command_on(page, "mnemo worker"), cwd=tmp_path, env=env) as worker,
    ):
        asked = reader.run(shlex.join([*on_our_port("curl"), "--silent"]))
        assert (asked.stdout, payments(tmp_path)) == ("A colleague will look at this.", [])
        approve_what_waits(reader)

        assert until(lambda: answers("ada"), 30) == ['{"refund_id": "R-W1"}']
        assert (answers("bob"), worker.poll()) == ([], None)
    assert payments(tmp_path) == ["[bank] paid 250 for W1"]
    with Log(url) as log:
        assert [effect.status for effect in log.effects()] == ["done"]


@pytest.mark.server
def test_the_graph_on_langgraph_server_pays_once_approved(tmp_path):
    page, port = DOCS / "how-to" / "deploy-on-langgraph-server.md", free_port()
    variables = {"MNEMO_DB": str(tmp_path / "mnemo.db"), "AGENT_URL": f"http://127.0.0.1:{port}"}
    reader = Reader(tmp_path, **variables)
    reader.follow(page)

    with (
        langgraph_server(tmp_path, port, {**variables, "PYTHONUNBUFFERED": "1"}),
        running(*command_on(page, "mnemo worker"), cwd=tmp_path, env=reader.environment),
    ):
        assert reader.run("python ask.py 'Refund 250 for W1'").stdout == "It waits for approval.\n"
        assert payments(tmp_path) == []
        approve_what_waits(reader)

        with Log(variables["MNEMO_DB"]) as log:
            until(lambda: list(log.effects("done")), 60)
            assert {verdict.caller for verdict in log.verdicts() if verdict.kind == "call"} == {
                "ada"
            }
    assert len(payments(tmp_path)) == 1


def test_the_file_of_tokens_is_valid():
    (block,) = (block for block in blocks_of(DOCS / "deployment.md") if block.title)

    assert [Token(**entry).name for entry in json.loads(block.text)] == ["agent", "ann"]

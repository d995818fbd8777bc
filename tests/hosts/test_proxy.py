"""A real MCP client, through `mnemo proxy`, to a real MCP server."""

import asyncio
import json
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from mcp import ClientSession, StdioServerParameters, stdio_client, types

from mnemo_agents import Log
from tests.support.providers import mock_provider, openai_reply

SERVER = Path(__file__).parents[1] / "support" / "mcp_bank.py"
POLICY = """
from mnemo_agents import Escalate, Policy
print("Loading the policy.")
policy = Policy("bank")
policy.reads("balance")
policy.writes("pay")

@policy.check("pay")
def size(call, view):
    if call.args["amount"] > 50:
        return Escalate("A large payment.") if call.args["amount"] <= 100 else "Too much."
"""


@pytest.fixture
def command(mnemo, tmp_path):
    Path("bank.py").write_text(POLICY)
    words = ["-m", "mnemo_agents", "proxy", "bank.py:policy", "--timeout", "3", "--"]
    settings = {"LEDGER": str(tmp_path / "ledger")}
    return {
        "command": sys.executable,
        "args": [*words, sys.executable, str(SERVER)],
        "env": settings,
    }


def fields(result):
    """A result under its names in the protocol, which the SDK's major versions spell apart."""
    return result.model_dump(by_alias=True)


@asynccontextmanager
async def connected(command, logged):
    async def log(message):
        logged.append(message.data)

    async with (
        stdio_client(StdioServerParameters(**command), sys.__stderr__) as streams,
        ClientSession(*streams, logging_callback=log) as session,
    ):
        assert (await session.initialize()).instructions == "Mind the money."

        async def pay(to, amount):
            result = await session.call_tool("pay", {"to": to, "amount": amount})
            return fields(result)["isError"], " ".join(block.text for block in result.content)

        yield session, pay


def test_calls_are_gated_and_all_else_passes(command, mnemo):
    logged = []

    async def first():
        async with connected(command, logged) as (session, pay):
            page = await session.list_tools()
            after = types.PaginatedRequestParams(cursor=fields(page)["nextCursor"])
            names = [
                t.name for p in (page, await session.list_tools(params=after)) for t in p.tools
            ]
            assert names == ["balance", "pay"]
            assert (await session.list_resources()).resources[0].name == "terms"
            balance = fields(await session.call_tool("balance"))
            assert balance["structuredContent"] == {"balance": 100}
            assert fields(await session.call_tool("nothing"))["isError"]
            assert await pay("ada", "007") == (False, "Paid ada.")
            assert await pay("ada", 7) == (False, "Paid ada.")
            assert "Too much." in (await pay("bob", 500))[1]
            assert "malformed" in (await pay("bob", "many"))[1]
            for _ in "12":
                assert "waits for a person" in (await pay("cy", 60))[1]
            assert "in doubt" in (await pay("stall", 1))[1]
            mnemo("effects", "--settle", mnemo("effects", "--json").rows[0]["id"], "--as", "done")
            assert "is settled" in (await pay("dee", 1))[1]

    async def second():
        async with connected(command, logged) as (_, pay):
            assert await pay("cy", 60) == (False, "Paid cy.")
            assert "waits for a person" in (await pay("cy", 60))[1]
            assert "in doubt" in (await pay("crash", 1))[1]
            assert "Do not repeat it" in (await pay("crash", 1))[1]
            assert "was not sent" in (await pay("eli", 1))[1]

    asyncio.run(first())
    (waiting,) = mnemo("approvals", "--json").rows
    mnemo("approve", waiting["id"])
    asyncio.run(second())

    paid = ["ada 7", "ada 7", "stall 1", "dee 1", "cy 60", "crash 1"]
    assert (Path("ledger").read_text().splitlines(), logged[0]) == (paid, "running balance")
    with Log("mnemo.db") as log:
        assert [effect.status for effect in log.effects()] == [*["done"] * 5, "in_doubt", "failed"]
        assert len({effect.thread for effect in log.effects()}) == 2
        assert log.verify() == []


def test_an_agent_of_another_framework_runs_through_it(command, monkeypatch):
    import agents
    from agents.mcp import MCPServerStdio
    from openai import AsyncOpenAI

    script = [openai_reply(calls=[("pay", {"to": "ada", "amount": n})]) for n in (500, 5)]
    script[1]["choices"][0]["message"]["tool_calls"][0]["id"] = "second"

    async def run():
        async with MCPServerStdio(command, client_session_timeout_seconds=60) as server:
            model = agents.OpenAIChatCompletionsModel("scripted", AsyncOpenAI())
            agent = agents.Agent("payer", model=model, mcp_servers=[server])
            await agents.Runner.run(agent, "Pay Ada.")

    agents.set_tracing_disabled(True)
    with mock_provider(
        monkeypatch, lambda _: script.pop(0) if script else openai_reply("Done.")
    ) as sent:
        asyncio.run(run())

    assert "Too much." in json.dumps(sent[1]["messages"][-1])
    assert Path("ledger").read_text() == "ada 5\n"


@pytest.mark.parametrize(
    ("rule", "told"),
    [
        ("policy.check('pay')(lambda call, view: bool(call.said))", "never hears the user"),
        ("policy.sourced('pay', 'to')", "Give it by="),
        ("policy.limit('pay', calls=1, per='caller')", "--caller"),
    ],
)
def test_a_rule_that_cannot_work_there_is_refused_at_the_start(mnemo, rule, told):
    Path("bank.py").write_text(POLICY + rule)
    ran = mnemo("proxy", "bank.py:policy", "--", sys.executable, SERVER)

    assert (ran.status, told in ran.err) == (2, True)

"""Current clients, through the proxy, to current servers that pause their calls."""

import asyncio
import sys
from pathlib import Path

import fastmcp
import fastmcp_tasks  # noqa: F401  (it lets FastMCP's clients follow a task)
import pytest
from fastmcp.client.transports import StdioTransport
from mcp import Client, StdioServerParameters, types

from tests.support.mcp_ends import statuses

POLICY = """
from mnemo_agents import Policy
policy = Policy("shop")
policy.writes("ship", once="ship:{parcel}")
"""
ASKING = """
from typing import Annotated
from mcp.server.mcpserver import Elicit, MCPServer, Resolve
from pydantic import BaseModel

class Speed(BaseModel):
    express: bool

def ask(parcel: int) -> Elicit[Speed]:
    return Elicit("By express?", Speed)

server = MCPServer("post", log_level="CRITICAL")

@server.tool()
def ship(parcel: int, speed: Annotated[Speed, Resolve(ask)]) -> str:
    return f"Express: {speed.express}."

server.run()
"""
SLOW = """
from fastmcp import FastMCP
from fastmcp_tasks import TasksExtension

server = FastMCP("post")
server.add_extension(TasksExtension(url="memory://"))

@server.tool(task=True)
async def ship(parcel: int) -> str:
    return "Shipped."

server.run(log_level="CRITICAL", show_banner=False)
"""


def proxy_arguments(server):
    Path("post.py").write_text(POLICY)
    return ["-m", "mnemo_agents", "proxy", "post.py:policy", "--", sys.executable, "-c", server]


@pytest.mark.parametrize("mode", ["auto", "legacy"])
def test_a_write_that_asks_ends_once_it_is_answered(mnemo, mode):
    while_asking = []

    async def answer(context, params):
        while_asking.extend(statuses())
        return types.ElicitResult(action="accept", content={"express": True})

    async def ship_twice():
        server = StdioServerParameters(command=sys.executable, args=proxy_arguments(ASKING))
        async with Client(server, mode=mode, elicitation_callback=answer) as client:
            return [await client.call_tool("ship", {"parcel": 1}) for _ in range(2)]

    first, second = asyncio.run(ship_twice())
    assert (first.content[0].text, second.is_error) == ("Express: True.", True)
    assert (while_asking, statuses()) == (["paused" if mode == "auto" else "running"], ["done"])


def test_a_write_that_runs_as_a_task_is_done_when_the_client_hears_so(mnemo):
    async def ship():
        settings = {"FASTMCP_CHECK_FOR_UPDATES": "off"}
        transport = StdioTransport(
            sys.executable,
            proxy_arguments(SLOW),
            settings,
            keep_alive=False,
            log_file=Path("stderr"),
        )
        async with fastmcp.Client(transport) as client:
            return (await client.call_tool("ship", {"parcel": 1})).data, statuses()

    assert asyncio.run(ship()) == ("Shipped.", ["done"])

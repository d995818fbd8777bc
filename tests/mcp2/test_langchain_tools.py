"""The tools of `langchain.mcp`, on a real server of the 2.x SDK."""

import asyncio
import sys
from pathlib import Path

import fastmcp
import pytest
from langchain.mcp import MCPAdapter
from mcp import MCPError, types
from mcp.server.mcpserver import MCPServer

from mnemo_agents import Policy
from tests.support.agents import Host, answers, call

PAGE = {"title": {"type": "string"}, "public": {"type": "boolean", "default": True}}
TOOLS = [
    types.Tool(
        name="update",
        input_schema={"type": "object", "properties": PAGE},
        annotations=types.ToolAnnotations(read_only_hint=False, idempotent_hint=True),
    ),
    types.Tool(
        name="peek",
        input_schema={"type": "object"},
        annotations=types.ToolAnnotations(read_only_hint=True),
    ),
]


def wiki(answer):
    class Wiki(MCPServer):
        async def list_tools(self):
            return TOOLS

        async def call_tool(self, name, arguments, context=None):
            return await answer(arguments)

    return Wiki("wiki", log_level="CRITICAL")


def result(structured=None):
    text = types.TextContent(type="text", text="Updated.")
    return types.CallToolResult(content=[text], structured_content=structured)


@pytest.fixture(params=["node", "middleware"])
def talk(request, open_gate):
    def talk(answer, work=None, timeout=None, **binding):
        policy = Policy("wiki")
        policy.writes("update", **binding)
        policy.reads("peek")

        async def main():
            async with MCPAdapter(fastmcp.Client(wiki(answer), timeout=timeout)) as adapter:
                script = [call("update", title="New")]
                agent = Host(request.param, "async")(
                    open_gate(policy), await adapter.list_tools(), script
                )
                if work:
                    return await work(agent)
                return await agent.graph.ainvoke({"messages": "Go."}, agent.config())

        return asyncio.run(main())

    return talk


def statuses(log):
    return [effect.status for effect in log.effects()]


@pytest.mark.parametrize("value", [17, 0, False, "result", ["result"], [], {"id": 1}], ids=repr)
def test_any_json_value_is_the_result_that_a_binding_reads(talk, stored, value):
    sent, read = [], []

    async def answer(arguments):
        sent.append(arguments)
        return result(value)

    talk(answer, fails=lambda found: read.append(found))

    assert (sent, repr(read[-1]), statuses(stored())) == ([{"title": "New"}], repr(value), ["done"])


def test_a_request_to_sign_in_keeps_its_link_and_pauses_the_write(talk, stored):
    sent = []
    link = {"mode": "url", "url": "https://wiki.example/in", "message": "In.", "elicitationId": "1"}

    async def answer(arguments):
        sent.append(arguments)
        if len(sent) == 1:
            raise MCPError(-32042, "Sign in.", {"elicitations": [link]})
        return result()

    async def work(agent):
        with pytest.raises(MCPError) as asked:
            await agent.graph.ainvoke({"messages": "Go."}, agent.config())
        assert (asked.value.data["elicitations"], statuses(stored())) == ([link], ["paused"])
        return await agent.graph.ainvoke(None, agent.config())

    assert answers(talk(answer, work))[0].text == "Updated."
    assert (len(sent), statuses(stored())) == (2, ["done"])


def test_a_timeout_is_in_doubt_whatever_the_adapters_words_match(talk, stored):
    async def answer(arguments):
        await asyncio.sleep(30)

    state = talk(answer, timeout=1, fails=lambda found: "tool" in str(found))

    assert (statuses(stored()), "in doubt" in answers(state)[0].text) == (["in_doubt"], True)


def test_init_reads_the_hints_of_such_tools(mnemo):
    Path("tools.py").write_text(
        "import asyncio\n"
        "from langchain.mcp import MCPAdapter\n"
        "from tests.mcp2.test_langchain_tools import fastmcp, wiki\n"
        "tools = asyncio.run(MCPAdapter(fastmcp.Client(wiki(None))).list_tools())\n"
    )
    rows = mnemo("init", "tools.py", "--json").rows

    assert [(row["tool"], row["binding"], row["idempotent"]) for row in rows] == [
        ("update", "writes", True),
        ("peek", "reads", False),
    ]


def test_init_lists_a_server_of_this_sdk(mnemo):
    Path("server.py").write_text(
        "from mcp.server.mcpserver import MCPServer\n"
        "server = MCPServer('shop', log_level='CRITICAL')\n"
        "server.tool(name='pay')(lambda order: 'Paid.')\n"
        "server.run()\n"
    )

    assert 'policy.writes("pay")' in mnemo("init", "--", sys.executable, "server.py").out

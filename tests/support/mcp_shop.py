"""A real MCP server with the shop's tools, reached through the real adapter."""

import asyncio

from langchain_mcp_adapters.tools import load_mcp_tools
from mcp.server.fastmcp import FastMCP
from mcp.shared.memory import create_connected_server_and_client_session


def with_mcp_tools(functions, work, **options):
    """Await `work(tools)` while a server offers the functions."""
    server = FastMCP("shop", log_level="CRITICAL")
    for function in functions:
        server.tool()(function)

    async def main():
        async with create_connected_server_and_client_session(server) as session:
            return await work(await load_mcp_tools(session, **options))

    return asyncio.run(main())

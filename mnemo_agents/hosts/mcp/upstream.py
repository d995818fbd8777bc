"""Starts an MCP server, and asks it for its tools."""

import os
import sys
from collections.abc import Sequence

from mnemo_agents.model.errors import MnemoError, needs_extra

with needs_extra("mcp"):
    import anyio
    from mcp import ClientSession, StdioServerParameters, stdio_client, types

START_SECONDS = 60


def parameters(command: Sequence[str]) -> StdioServerParameters:
    """The server gets this process's environment, but for the gate's own settings."""
    environment = {name: v for name, v in os.environ.items() if not name.startswith("MNEMO_")}
    return StdioServerParameters(command=command[0], args=list(command[1:]), env=environment)


def listed_tools(command: Sequence[str]) -> list[types.Tool]:
    async def ask() -> list[types.Tool]:
        async with (
            stdio_client(parameters(command), sys.__stderr__ or sys.stderr) as streams,
            ClientSession(*streams) as session,
        ):
            with anyio.fail_after(START_SECONDS):
                await session.initialize()
                pages = [await session.list_tools()]
                while cursor := pages[-1].nextCursor:
                    after = types.PaginatedRequestParams(cursor=cursor)
                    pages.append(await session.list_tools(params=after))
        return [tool for page in pages for tool in page.tools]

    try:
        return anyio.run(ask)
    except Exception as error:
        raise unreachable(command, error) from None


def unreachable(command: Sequence[str], error: BaseException) -> MnemoError:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return MnemoError(
        f"{command[0]} did not answer as an MCP server: {str(error) or type(error).__name__}. "
        "Check the command."
    )

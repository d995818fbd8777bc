"""A real MCP server. It lists one tool to a page, and adds each payment to the file in LEDGER."""

import os

import anyio
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server

server = Server("bank", instructions="Mind the money.")
PAY = {"to": {"type": "string"}, "amount": {"type": "integer"}}
TOOLS = [
    types.Tool(
        name="balance",
        inputSchema={"type": "object"},
        annotations=types.ToolAnnotations(readOnlyHint=True),
    ),
    types.Tool(name="pay", inputSchema={"type": "object", "properties": PAY, "required": [*PAY]}),
]


@server.list_tools()
async def list_tools(request: types.ListToolsRequest):
    is_first = not (request and request.params and request.params.cursor)
    return types.ListToolsResult(tools=[TOOLS[not is_first]], nextCursor="2" if is_first else None)


@server.list_resources()
async def list_resources():
    return [types.Resource(name="terms", uri="bank://terms")]


@server.call_tool(validate_input=False)
async def call_tool(name, arguments):
    await server.request_context.session.send_log_message("info", f"running {name}")
    if name == "balance":
        return {"balance": 100}
    with open(os.environ["LEDGER"], "a") as ledger:
        print(arguments["to"], repr(arguments["amount"]), file=ledger)
    if arguments["to"] == "crash":
        os.kill(os.getpid(), 9)
    await anyio.sleep(60 * (arguments["to"] == "stall"))
    return [types.TextContent(type="text", text=f"Paid {arguments['to']}.")]


async def main():
    async with stdio_server() as streams:
        await server.run(*streams, server.create_initialization_options())


anyio.run(main)

"""A real MCP server. It lists one tool to a page, and adds each payment to the file in LEDGER."""

import os
from importlib.metadata import version

import anyio
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server

PAY = {"to": {"type": "string"}, "amount": {"type": "integer"}}
TOOLS = [
    types.Tool(
        name="balance",
        inputSchema={"type": "object"},
        annotations=types.ToolAnnotations(readOnlyHint=True),
    ),
    types.Tool(name="pay", inputSchema={"type": "object", "properties": PAY, "required": [*PAY]}),
]


async def list_tools(context, params):
    is_first = not (params and params.cursor)
    return types.ListToolsResult(tools=[TOOLS[not is_first]], nextCursor="2" if is_first else None)


async def list_resources(context, params):
    return types.ListResourcesResult(resources=[types.Resource(name="terms", uri="bank://terms")])


async def call_tool(context, params):
    name, arguments = params.name, params.arguments
    await context.session.send_log_message("info", f"running {name}")
    if name == "balance":
        return types.CallToolResult(content=[], structuredContent={"balance": 100})
    with open(os.environ["LEDGER"], "a") as ledger:
        print(arguments["to"], repr(arguments["amount"]), file=ledger)
    if arguments["to"] == "crash":
        os.kill(os.getpid(), 9)
    await anyio.sleep(60 * (arguments["to"] == "stall"))
    paid = types.TextContent(type="text", text=f"Paid {arguments['to']}.")
    return types.CallToolResult(content=[paid])


def in_first_major(handler):
    async def handle(request):
        return types.ServerResult(await handler(server.request_context, request.params))

    return handle


if version("mcp").startswith("1."):
    server = Server("bank", instructions="Mind the money.")
    server.request_handlers[types.ListToolsRequest] = in_first_major(list_tools)
    server.request_handlers[types.ListResourcesRequest] = in_first_major(list_resources)
    server.request_handlers[types.CallToolRequest] = in_first_major(call_tool)
else:
    server = Server(
        "bank",
        instructions="Mind the money.",
        on_list_tools=list_tools,
        on_list_resources=list_resources,
        on_call_tool=call_tool,
    )


async def main():
    async with stdio_server() as streams:
        await server.run(*streams, server.create_initialization_options())


anyio.run(main)

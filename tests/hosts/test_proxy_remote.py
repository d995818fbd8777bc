"""The proxy before a server on Streamable HTTP."""

import json
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.support.mcp_ends import CURRENT, Proxy, statuses, text, tool, words

TOKEN = "tok-5f1c9a77e0"
SDK_SERVER = """
import sys, uvicorn
try:
    from mcp.server.mcpserver import MCPServer
except ImportError:
    from mcp.server.fastmcp import FastMCP as MCPServer
server = MCPServer("shop", log_level="CRITICAL")

@server.tool()
def pay(to: str) -> str:
    return f"Paid {to}."

uvicorn.run(server.streamable_http_app(), fd=int(sys.argv[1]), log_level="critical")
"""


class Shop(BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.seen.append(self.headers)
        self.server.last_id = message["id"]
        to = message["params"].get("arguments", {}).get("to")
        if message["method"] == "initialize":
            self.reply(200, self.response({"protocolVersion": "2025-11-25"}), "application/json")
        elif message["method"] == "tools/list":
            tools = [tool("pay", to={"type": "string", "x-mcp-header": "Payee"})]
            self.reply(200, self.response({"tools": tools}), "application/json")
        elif to.isdigit():
            self.reply(int(to), "No.", "text/plain")
        elif to in ("cut", "resumed"):
            self.reply(200, "id: 7\nretry: 1\ndata:\n\n", "text/event-stream")
        else:
            paid = self.response(text(f"Paid\u2028with {self.headers['Authorization']}."))
            self.reply(200, f": hello\r\n\r\ndata: {paid}\r\n\r\n", "text/event-stream")

    def do_GET(self):
        self.server.seen.append(self.headers)
        self.reply(200, f"data: {self.response(text('Paid.'))}\n\n", "text/event-stream")

    def response(self, result):
        return json.dumps({"id": self.server.last_id, "result": result}, ensure_ascii=False)

    def reply(self, status, body, kind):
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


def test_headers_reach_the_server_and_nothing_else(mnemo, monkeypatch):
    monkeypatch.setenv("SHOP_AUTH", f"Bearer {TOKEN}")
    shop = ThreadingHTTPServer(("127.0.0.1", 0), Shop)
    shop.seen = []
    threading.Thread(target=shop.serve_forever, daemon=True).start()
    options = ["--url", f"http://127.0.0.1:{shop.server_port}/mcp"]
    options += ["--header", "Authorization=SHOP_AUTH"]
    with shop, Proxy("policy.writes('pay')", *options) as proxy:

        def pay(to):
            return words(proxy.call("pay", {"to": to}, _meta=CURRENT))

        assert pay("Zoë") == "Paid\u2028with Bearer [secret]."
        names = ["Authorization", "MCP-Protocol-Version", "Mcp-Name", "Mcp-Param-Payee"]
        sent = [shop.seen[-1][name] for name in names]
        assert sent == [f"Bearer {TOKEN}", "2026-07-28", "pay", "=?base64?Wm/Dqw==?="]
        assert "--header" in pay("401")
        for to in ("502", "302", "cut"):
            assert "in doubt" in pay(to)

        proxy.ask("initialize")
        assert words(proxy.call("pay", {"to": "resumed"})) == "Paid."
        assert shop.seen[-1]["Last-Event-ID"] == "7"
        shop.shutdown()

    assert statuses() == ["done", "failed", "in_doubt", "in_doubt", "in_doubt", "done"]
    for file in [Path("stderr"), *Path().glob("mnemo.db*")]:
        assert TOKEN.encode() not in file.read_bytes()


def test_the_sdks_own_server_answers(mnemo):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-c", SDK_SERVER, str(listener.fileno())]
        server = subprocess.Popen(command, pass_fds=[listener.fileno()])
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"
    try:
        with Proxy("policy.writes('pay')", "--url", url) as proxy:
            # As a current client does, it tries the current revision first.
            if "result" in proxy.ask("server/discover", _meta=CURRENT):
                assert words(proxy.call("pay", {"to": "bob"}, _meta=CURRENT)) == "Paid bob."
            about = {"name": "test", "version": "1"}
            proxy.ask("initialize", protocolVersion="2025-11-25", capabilities={}, clientInfo=about)
            proxy.client.send(method="notifications/initialized")
            assert words(proxy.call("pay", {"to": "ada"})) == "Paid ada."
    finally:
        server.kill()
        server.wait()
    assert set(statuses()) == {"done"}


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ([], "Name one server"),
        (["--url", "http://127.0.0.1", "--", "sh"], "Name one server"),
        (["--url", f"ftp://{TOKEN}"], "http(s) address"),
        (["--header", "A=B", "--", "sh"], "Add --url"),
        (["--url", "http://127.0.0.1", "--header", f"Authorization=Bearer {TOKEN}"], "variable's"),
        (["--url", "http://127.0.0.1", "--header", "Authorization=NOT_SET"], "Set the variable"),
        (["--url", "http://127.0.0.1", "--header", "Mcp-Name=HOME"], "itself"),
    ],
)
def test_bad_options_are_refused_and_not_quoted(mnemo, options, told):
    complaint = mnemo("proxy", "trip", *options).complaint
    assert (told in complaint, TOKEN in complaint) == (True, False)

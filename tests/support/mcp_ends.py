"""Runs `mnemo proxy`, and lets a test speak as both its client and its server."""

import json
import os
import queue
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from mnemo_agents import Log

CURRENT = {
    "io.modelcontextprotocol/protocolVersion": "2026-07-28",
    "io.modelcontextprotocol/clientCapabilities": {},
}
PAY = {"to": {"type": "string"}, "amount": {"type": "integer"}}
# It carries bytes between the proxy and two named pipes, and outlives the end of its input.
_SERVER = "echo $$ > {0}.pid; cat {0}.out & cat > {0}.in; exec sleep 600"


def tool(name, **properties):
    return {"name": name, "inputSchema": {"type": "object", "properties": properties}}


def text(words, **more):
    return {"content": [{"type": "text", "text": words}], **more}


def words(response):
    return " ".join(block["text"] for block in response["result"]["content"])


def statuses():
    with Log("mnemo.db") as log:
        return [effect.status for effect in log.effects()]


class End:
    """One end of a conversation."""

    def __init__(self, open_input, on_line=lambda line: False):
        self.lines = queue.Queue()

        def read():
            with open_input() as lines:
                for line in lines:
                    if not on_line(line):
                        self.lines.put(line)

        threading.Thread(target=read, daemon=True).start()

    def write(self, data):
        self.output.write(data)
        self.output.flush()

    def send(self, **fields):
        self.write(json.dumps({"jsonrpc": "2.0", **fields}).encode() + b"\n")

    def line(self):
        return self.lines.get(timeout=60)

    def read(self):
        return json.loads(self.line())


class Proxy:
    """A proxy in the working folder. Its server's end answers `tools/list` from `tools`."""

    def __init__(self, rules, *options):
        head = "from mnemo_agents import Policy\npolicy = Policy('shop')\n"
        Path("shop.py").write_text(head + rules)
        self.tools = [tool("pay", **PAY)]
        self.listings = []
        self.server = None
        self._name = f"server{len(list(Path().glob('*.in')))}"
        self._count = 0
        if "--url" not in options:
            os.mkfifo(f"{self._name}.in")
            os.mkfifo(f"{self._name}.out")
            options = (*options, "--", "sh", "-c", _SERVER.format(self._name))
            self.server = End(lambda: Path(f"{self._name}.in").open("rb"), self._list)  # noqa: SIM115
            self.server.output = os.fdopen(os.open(f"{self._name}.out", os.O_RDWR), "wb")
        with open("stderr", "ab") as errors:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "mnemo_agents", "proxy", "shop.py:policy", *options],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
            )
        self.client = End(lambda: self.process.stdout)
        self.client.output = self.process.stdin

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.terminate()
        self.process.wait(60)
        for end in filter(None, (self.client, self.server)):
            with suppress(OSError):
                end.output.close()

    @property
    def server_pid(self):
        return int(Path(f"{self._name}.pid").read_text())

    def _list(self, line):
        if b'"tools/list"' not in line:
            return False
        self.listings.append(request := json.loads(line))
        self.server.send(id=request["id"], result={"tools": self.tools})
        return True

    def request(self, method, **params):
        self._count += 1
        self.client.send(id=self._count, method=method, params=params)
        return self._count

    def ask(self, method, **params):
        """Send a request that the test need not answer as the server."""
        self.request(method, **params)
        return self.client.read()

    def call(self, name, arguments, **more):
        return self.ask("tools/call", name=name, arguments=arguments, **more)

    def begin(self, name, arguments, **more):
        """Send a call, and give the request that reaches the server."""
        self.request("tools/call", name=name, arguments=arguments, **more)
        return self.server.read()

    def answer(self, request, **response):
        """Answer as the server, and give what reaches the client."""
        self.server.send(id=request["id"], **response)
        return self.client.read()

"""Starts an MCP server, and asks it for its tools in whichever revision it speaks.

It writes the few messages itself, since neither major of the SDK alone reaches every server.
"""

import json
import queue
import subprocess
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, Any

from mnemo_agents.hosts.mcp.child import server_environment
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.listed import Listed

START_SECONDS = 60
_SECONDS_TO_STOP = 2
_MAX_LISTINGS = 3

_LAST_WITH_HANDSHAKE = "2025-11-25"
_FIRST_WITHOUT = "2026-07-28"
_CLIENT = {"name": "mnemo-agents", "version": "1"}
# A server may offer some tools only to a client that can do these. No tool is called here.
_ABILITIES: dict[str, Any] = {"roots": {}, "sampling": {}, "elicitation": {"form": {}, "url": {}}}
_META = {
    "io.modelcontextprotocol/protocolVersion": _FIRST_WITHOUT,
    "io.modelcontextprotocol/clientInfo": _CLIENT,
    "io.modelcontextprotocol/clientCapabilities": {
        **_ABILITIES,
        "extensions": {"io.modelcontextprotocol/tasks": {}},
    },
}
_OWN_ANSWERS: dict[str, object] = {"ping": {}, "roots/list": {"roots": []}}


class _Refused(Exception):
    """The server has answered with an error."""


class _Server:
    """A running server, with one request under way at a time."""

    def __init__(self, given: IO[bytes], taken: IO[bytes]) -> None:
        self.has_changed_tools = False
        self._given = given
        self._deadline = time.monotonic() + START_SECONDS
        self._last_id = 0
        self._lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        threading.Thread(target=self._read, args=[taken], daemon=True).start()

    def _read(self, taken: IO[bytes]) -> None:
        with taken:
            for line in taken:
                self._lines.put(line)
        self._lines.put(None)

    def send(self, **message: object) -> None:
        self._given.write(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")
        self._given.flush()

    def ask(self, method: str, params: dict[str, Any]) -> dict[str, Any]:
        """Send a request, and give its result."""
        self._last_id += 1
        self.send(id=self._last_id, method=method, params=params)
        while True:
            message = self._next()
            if "method" in message:
                self._attend_to(message)
            elif message.get("id") == self._last_id:
                if not isinstance(result := message.get("result"), dict):
                    error = message.get("error")
                    raise _Refused(error.get("message") if isinstance(error, dict) else error)
                return result

    def _next(self) -> dict[str, Any]:
        """The server's next message. Whatever else it prints is passed over."""
        while True:
            try:
                if (seconds := self._deadline - time.monotonic()) <= 0:
                    raise queue.Empty
                line = self._lines.get(timeout=seconds)
            except queue.Empty:
                raise TimeoutError(f"it took over {START_SECONDS} seconds") from None
            if line is None:
                raise ConnectionError("it ended")
            with suppress(ValueError, RecursionError):
                message = json.loads(line.decode("utf-8-sig", errors="replace"))
                if isinstance(message, dict):
                    return message

    def _attend_to(self, message: dict[str, Any]) -> None:
        method = str(message["method"])
        if method == "notifications/tools/list_changed":
            self.has_changed_tools = True
        elif "id" in message and method in _OWN_ANSWERS:
            self.send(id=message["id"], result=_OWN_ANSWERS[method])
        elif "id" in message:
            self.send(id=message["id"], error={"code": -32601, "message": "Nobody is there."})


def listed_tools(command: Sequence[str]) -> list[Listed]:
    """The tools of the server that this command starts. It raises `MnemoError` if there is none."""
    try:
        pipe = subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=server_environment())
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            return _all_tools(_Server(process.stdin, process.stdout))
        finally:
            with suppress(OSError):
                process.stdin.close()
            _stop(process)
    except (OSError, _Refused) as error:
        raise MnemoError(
            f"{command[0]} did not answer as an MCP server: {error}. Check the command."
        ) from None


def _stop(process: subprocess.Popen[bytes]) -> None:
    """Let a server end by itself, now that its input has, and else end it."""
    for insist in (process.terminate, process.kill):
        try:
            process.wait(_SECONDS_TO_STOP)
        except subprocess.TimeoutExpired:
            insist()
    process.wait()


def _all_tools(server: _Server) -> list[Listed]:
    # The handshake comes first, since an older server may end at any other opening.
    params: dict[str, Any] = {}
    greeting = {
        "protocolVersion": _LAST_WITH_HANDSHAKE,
        "capabilities": _ABILITIES,
        "clientInfo": _CLIENT,
    }
    try:
        server.ask("initialize", greeting)
        server.send(method="notifications/initialized")
    except _Refused:
        params = {"_meta": _META}

    # A server adds the tools for able clients once it is greeted, and may still be at it.
    tools = _pages(server, params)
    for _ in range(_MAX_LISTINGS):
        if not server.has_changed_tools:
            break
        server.has_changed_tools = False
        tools = _pages(server, params)
    return tools


def _pages(server: _Server, params: dict[str, Any]) -> list[Listed]:
    found: dict[str, Listed] = {}
    page = server.ask("tools/list", params)
    while True:
        for tool in page.get("tools") or ():
            if isinstance(tool, dict) and isinstance(name := tool.get("name"), str):
                schema = tool.get("inputSchema")
                schema = schema if isinstance(schema, dict) else {}
                found[name] = Listed.with_hints(name, schema, tool.get("annotations"))
        if not page.get("nextCursor"):
            return list(found.values())
        page = server.ask("tools/list", {**params, "cursor": page["nextCursor"]})

"""Relays MCP's messages between a client and a server. Only tool calls are held, for the gate."""

import math
import sys
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from io import TextIOWrapper
from typing import Any, BinaryIO

from mnemo_agents.concurrency import Cancelled
from mnemo_agents.hosts.mcp.session import GatedSession, Response, tool_error
from mnemo_agents.hosts.mcp.upstream import parameters, unreachable
from mnemo_agents.model.errors import MnemoError, StoreError, needs_extra
from mnemo_agents.model.names import new_id
from mnemo_agents.model.text import logger

with needs_extra("mcp"):
    import anyio
    from mcp import stdio_client, stdio_server, types
    from mcp.shared.message import SessionMessage

_GONE = {"error": {"code": types.CONNECTION_CLOSED, "message": "The MCP server has stopped."}}
_CLOSED = (anyio.BrokenResourceError, anyio.ClosedResourceError)


def run_proxy(session: GatedSession, command: Sequence[str], output: BinaryIO) -> None:
    """Serve standard input and `output` until the client closes them."""
    try:
        anyio.run(_Relay(session).run, command, output)
    except OSError as error:
        raise unreachable(command, error) from None


class _Relay:
    def __init__(self, session: GatedSession) -> None:
        self._session, self._is_up = session, True
        # The gate's own requests to the server, and the ids of the client's that were passed on.
        self._asked: dict[str, Future[Response]] = {}
        self._passed: set[Any] = set()
        # For each tool call: whether it is cancelled, and the requests that were made for it.
        self._calls: dict[Any, tuple[threading.Event, list[str]]] = {}
        self._threads = anyio.CapacityLimiter(math.inf)

    async def run(self, command: Sequence[str], output: BinaryIO) -> None:
        stdout = anyio.wrap_file(TextIOWrapper(output, encoding="utf-8"))
        started, ended = anyio.Event(), anyio.Event()
        async with (
            stdio_server(stdout=stdout) as (incoming, self._to_client),
            self._to_client,
            anyio.create_task_group() as server,
        ):
            server.start_soon(self._keep_server, command, started, ended)
            await started.wait()
            async with anyio.create_task_group() as calls:
                async for item in incoming:
                    await self._from_client(item, calls)
            ended.set()

    async def _keep_server(self, command: Sequence[str], started: Any, ended: Any) -> None:
        """The SDK's transport raises if the server dies, which must not end the client's side."""
        try:
            async with (
                stdio_client(parameters(command), sys.stderr) as (answers, self._to_server),
                anyio.create_task_group() as listening,
            ):
                listening.start_soon(self._listen, answers)
                started.set()
                await ended.wait()
                listening.cancel_scope.cancel()
        except Exception as error:
            logger.error("%s", unreachable(command, error))
            await self._lose_server()
        started.set()

    async def _listen(self, answers: Any) -> None:
        async for item in answers:
            message = _fields(item)
            own = None if "method" in message else self._asked.pop(message.get("id", ""), None)
            if own is not None:
                own.set_result({k: v for k, v in message.items() if k in ("result", "error")})
            elif message:
                if message.get("method") == "notifications/tools/list_changed":
                    self._session.forget_tools()
                elif "method" not in message:
                    self._passed.discard(message.get("id"))
                await self._to_client.send(item)
        await self._lose_server()

    async def _lose_server(self) -> None:
        self._is_up = False
        while self._asked:
            self._asked.popitem()[1].set_result(_GONE)
        while self._passed:
            await self._answer(self._passed.pop(), _GONE)

    async def _from_client(self, item: Any, calls: Any) -> None:
        message = _fields(item)
        method, params = message.get("method"), message.get("params") or {}
        is_request = method is not None and isinstance(item.message.root, types.JSONRPCRequest)
        if method == "tools/call" and is_request:
            self._calls[message["id"]] = state = threading.Event(), list[str]()
            calls.start_soon(self._call, message["id"], params, *state)
        elif method == "tools/call" or not message:
            logger.warning("A message from the client was no valid request, and was dropped.")
        elif method == "notifications/cancelled" and (found := self._cancelled(params)):
            found[0].set()
            for own in (name for name in found[1] if name in self._asked):
                await self._send(_message(method=method, params={**params, "requestId": own}))
                if asked := self._asked.pop(own, None):
                    asked.set_result(tool_error("The client cancelled it while it ran."))
        else:
            self._passed.update([message["id"]] if is_request else ())
            await self._send(item)

    def _cancelled(self, params: Mapping[str, Any]) -> tuple[threading.Event, list[str]] | None:
        name = params.get("requestId")
        return self._calls.get(name) if isinstance(name, str | int) else None

    async def _call(
        self, name: Any, params: Any, cancelled: threading.Event, own: list[str]
    ) -> None:
        async def ask(method: str, given: Mapping[str, Any]) -> Future[Response] | None:
            if cancelled.is_set() or not self._is_up:
                return None
            own.append(f"mnemo-{new_id()}")
            asked = self._asked[own[-1]] = Future()
            await self._send(_message(id=own[-1], method=method, params=dict(given)))
            return asked

        try:
            if params.get("task") is not None:
                raise MnemoError("The gate cannot follow a task to its end. Send a plain call.")
            gated = partial(
                self._session.call,
                params,
                lambda *sent: anyio.from_thread.run(ask, *sent),
                cancelled,
            )
            response = await anyio.to_thread.run_sync(gated, limiter=self._threads)
        except Cancelled:
            response = {}
        except Exception as error:
            logger.error("%s", error, exc_info=not isinstance(error, MnemoError))
            # A store's error names the database, which is none of a client's business.
            is_ours = isinstance(error, MnemoError) and not isinstance(error, StoreError)
            response = tool_error(str(error) if is_ours else "The gate failed. See its log.")
        self._calls.pop(name, None)
        if not cancelled.is_set():
            await self._answer(name, response)

    async def _send(self, item: Any) -> None:
        if self._is_up:
            with suppress(*_CLOSED):
                await self._to_server.send(item)
                return
        await self._lose_server()

    async def _answer(self, name: Any, response: Response) -> None:
        with suppress(*_CLOSED):
            await self._to_client.send(_message(id=name, **response))


def _fields(item: Any) -> dict[str, Any]:
    """Empty for what the transport could not parse."""
    return item.message.model_dump(by_alias=True) if isinstance(item, SessionMessage) else {}


def _message(**fields: Any) -> SessionMessage:
    return SessionMessage(types.JSONRPCMessage.model_validate({"jsonrpc": "2.0", **fields}))

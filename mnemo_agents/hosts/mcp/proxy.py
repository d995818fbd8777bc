"""Relays MCP's messages between a client and a server. Only tool calls are held, for the gate."""

import asyncio
import sys
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import suppress
from functools import partial
from io import TextIOWrapper
from typing import Any, BinaryIO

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
    """Stands between one client and the server that it starts."""

    def __init__(self, session: GatedSession) -> None:
        self._session = session
        self._is_up = True
        # The responses to come for the gate's own requests, by their ids.
        self._own_requests: dict[str, asyncio.Future[Response]] = {}
        # The client may be another proxy, whose ids must not be taken for this one's.
        self._own_prefix = f"mnemo-{new_id()}-"
        # The ids of the client's requests that were passed on, and have no response yet.
        self._passed: set[str | int] = set()
        # The tool calls that are under way, by the client's ids for them.
        self._calls: dict[str | int, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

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
            async for item in incoming:
                await self._from_client(item)
            while self._tasks:
                await asyncio.wait(self._tasks)
            ended.set()

    def _start(self, work: Coroutine[object, None, None]) -> asyncio.Task[None]:
        """Start a task that must end before the server is stopped."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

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
            method, request_id = message.get("method"), message.get("id", "")
            if method is None and str(request_id).startswith(self._own_prefix):
                response = {
                    key: part for key, part in message.items() if key in ("result", "error")
                }
                _resolve(self._own_requests.pop(request_id, None), response)
            elif message:
                if method == "notifications/tools/list_changed":
                    self._session.forget_tools()
                elif method is None:
                    self._passed.discard(request_id)
                await self._to_client.send(item)
        await self._lose_server()

    async def _lose_server(self) -> None:
        self._is_up = False
        while self._own_requests:
            _resolve(self._own_requests.popitem()[1], _GONE)
        while self._passed:
            await self._answer(self._passed.pop(), _GONE)

    async def _from_client(self, item: Any) -> None:
        message = _fields(item)
        method, params = message.get("method"), message.get("params") or {}
        is_request = method is not None and isinstance(item.message.root, types.JSONRPCRequest)
        if method == "tools/call" and is_request:
            self._calls[message["id"]] = self._start(self._call(message["id"], params))
        elif method == "tools/call" or not message:
            logger.warning("A message from the client was no valid request, and was dropped.")
        elif method == "notifications/cancelled" and (call := self._cancelled_call(params)):
            call.cancel()
        else:
            if is_request:
                self._passed.add(message["id"])
            await self._send(item)

    def _cancelled_call(self, params: Mapping[str, Any]) -> asyncio.Task[None] | None:
        request_id = params.get("requestId")
        return self._calls.pop(request_id, None) if isinstance(request_id, str | int) else None

    async def _call(self, request_id: str | int, params: Mapping[str, Any]) -> None:
        """Answer one tool call. One that is cancelled gets no answer."""
        try:
            if params.get("task") is not None:
                raise MnemoError("The gate cannot follow a task to its end. Send a plain call.")
            response = await self._session.call(params, self._request)
        except Exception as error:
            logger.error("%s", error, exc_info=not isinstance(error, MnemoError))
            # A store's error names the database, which is none of a client's business.
            is_ours = isinstance(error, MnemoError) and not isinstance(error, StoreError)
            response = tool_error(str(error) if is_ours else "The gate failed. See its log.")
        if self._calls.get(request_id) is asyncio.current_task():
            del self._calls[request_id]
        if not _is_being_cancelled():
            await self._answer(request_id, response)

    async def _request(
        self, method: str, params: Mapping[str, Any]
    ) -> asyncio.Future[Response] | None:
        """Send a request of the gate's own. See `session.Send`."""
        if not self._is_up:
            return None
        request_id = f"{self._own_prefix}{new_id()}"
        answer = self._own_requests[request_id] = asyncio.get_running_loop().create_future()
        answer.add_done_callback(partial(self._pass_on_cancellation, request_id))
        await self._send(_message(id=request_id, method=method, params=dict(params)))
        return answer

    def _pass_on_cancellation(self, request_id: str, answer: asyncio.Future[Response]) -> None:
        if answer.cancelled() and request_id in self._own_requests:
            del self._own_requests[request_id]
            notice = _message(method="notifications/cancelled", params={"requestId": request_id})
            self._start(self._send(notice))

    async def _send(self, item: Any) -> None:
        if self._is_up:
            with suppress(*_CLOSED):
                await self._to_server.send(item)
                return
        await self._lose_server()

    async def _answer(self, request_id: str | int, response: Response) -> None:
        with suppress(*_CLOSED):
            await self._to_client.send(_message(id=request_id, **response))


def _resolve(answer: asyncio.Future[Response] | None, response: Response) -> None:
    if answer is not None and not answer.done():
        answer.set_result(response)


def _is_being_cancelled() -> bool:
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


def _fields(item: Any) -> dict[str, Any]:
    """A message as a dict. It is empty for what the transport could not parse."""
    return item.message.model_dump(by_alias=True) if isinstance(item, SessionMessage) else {}


def _message(**fields: Any) -> SessionMessage:
    return SessionMessage(types.JSONRPCMessage.model_validate({"jsonrpc": "2.0", **fields}))

"""Relays MCP's messages between a client and a server. Only tool calls are held, for the gate.

Each message is parsed and written anew, so that the server cannot read in it a call that the gate
did not see.
"""

import asyncio
import os
import queue
import signal
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import TypeGuard

from mnemo_agents.hosts.mcp import results, wire
from mnemo_agents.hosts.mcp.session import GatedSession
from mnemo_agents.hosts.mcp.transport import NEVER_RAN, Request, Response, Transport
from mnemo_agents.hosts.mcp.wire import Message, RequestId, object_at
from mnemo_agents.model.data import Data
from mnemo_agents.model.errors import MnemoError, StoreError
from mnemo_agents.model.names import new_id
from mnemo_agents.model.text import logger

# Some servers match a key in any case, and would take `Method` for `method`.
_MESSAGE_KEYS = ("id", "method", "params")
_CALL_KEYS = ("name", "arguments", "inputResponses", "requestState", "taskId")
_STOPPING = "The proxy is stopping."
_FLUSH_SECONDS = 5.0
# The SDKs' clients follow SIGTERM with SIGKILL in two seconds. A doubt must be stored by then.
_SIGNAL_GRACE_SECONDS = 1.0


def run_proxy(session: GatedSession, server: Transport, output: int) -> None:
    """Serve standard input, and the descriptor `output`, until the input ends or a signal comes."""
    client = _ClientPipes(output)
    try:
        asyncio.run(_Relay(session, server, client).run())
    finally:
        client.flush()


class _ClientPipes:
    """The client's two pipes. Each has a thread, since either may block for ever."""

    def __init__(self, output: int) -> None:
        self._output = output
        self._outgoing = queue.SimpleQueue[bytes | None]()
        self._writer = threading.Thread(target=self._write, name="mnemo-output", daemon=True)
        self._writer.start()

    def listen(self, on_line: Callable[[bytes], None], on_end: Callable[[], None]) -> None:
        """Have these called on the running loop."""
        loop = asyncio.get_running_loop()

        def read() -> None:
            lines = wire.Lines()
            with suppress(RuntimeError):  # the loop has closed
                with suppress(OSError):
                    while chunk := os.read(0, 1 << 16):
                        for line in lines.feed(chunk):
                            loop.call_soon_threadsafe(on_line, line)
                loop.call_soon_threadsafe(on_line, lines.feed(b"\n")[0])
                loop.call_soon_threadsafe(on_end)

        threading.Thread(target=read, name="mnemo-input", daemon=True).start()

    def send(self, message: Message) -> None:
        if self._writer.is_alive():
            self._outgoing.put(wire.encode(message) + b"\n")

    def flush(self) -> None:
        self._outgoing.put(None)
        self._writer.join(_FLUSH_SECONDS)

    def _write(self) -> None:
        # A client that has died must not stop the writes that are under way.
        with suppress(OSError), open(self._output, "wb", closefd=False) as output:
            while line := self._outgoing.get():
                output.write(line)
                output.flush()


class _Relay:
    """Stands between one client and one server."""

    def __init__(self, session: GatedSession, server: Transport, client: _ClientPipes) -> None:
        self._session = session
        self._server = server
        self._client = client
        # The responses to come for the gate's own requests, by their ids.
        self._own_requests: dict[RequestId, asyncio.Future[Response]] = {}
        # The client may be another proxy, whose ids must not be taken for this one's.
        self._own_prefix = f"mnemo-{new_id()}-"
        # The client's requests that were passed on, and the ids of the server's, until answered.
        self._passed: dict[RequestId, Message] = {}
        self._asked: set[RequestId] = set()
        # The tool calls that are under way, by the client's ids for them.
        self._calls: dict[RequestId, asyncio.Task[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._client_has_gone = asyncio.Event()
        self._is_stopping = False

    async def run(self) -> None:
        self._out_of_time: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._session.connect(self._request)
        serving = asyncio.create_task(self._serve())
        for number in (signal.SIGTERM, signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGTERM)):
            # Windows has no such handlers, and only the main thread may set one.
            with suppress(NotImplementedError, RuntimeError):
                asyncio.get_running_loop().add_signal_handler(number, serving.cancel)
        await self._server.start(self)
        try:
            self._client.listen(self._from_client, self._lose_client)
            await asyncio.wait([serving])
            await self._end_calls()
        finally:
            await self._server.stop()
            await self._session.close()
            await self._tasks_ended()

    async def _serve(self) -> None:
        """Wait until the client has gone, and all that it began has ended."""
        await self._client_has_gone.wait()
        await self._tasks_ended()
        await self._session.wait_for_tasks()

    async def _end_calls(self) -> None:
        """End the calls that a signal has found under way. A late success still settles a write."""
        self._is_stopping = True
        for call in self._calls.values():
            call.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_SIGNAL_GRACE_SECONDS)
        self._out_of_time.set_result(None)
        if self._calls:
            await asyncio.wait(self._calls.values())

    def _start(self, work: Coroutine[object, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _tasks_ended(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

    # From the client

    def _from_client(self, line: bytes) -> None:
        if not line.strip():
            return
        try:
            value = wire.decode(line)
        except ValueError:
            self._answer(None, wire.failure(wire.PARSE_ERROR, "That line is not JSON."))
            return
        # Revision 2025-03-26 has batches.
        for message in value if isinstance(value, list) and value else [value]:
            if _is_valid(message):
                self._route(message)
            else:
                refusal = wire.failure(wire.INVALID_REQUEST, "That is no valid JSON-RPC request.")
                self._answer(wire.id_in(object_at(message)), refusal)

    def _route(self, message: Message) -> None:
        method, params = message.get("method"), object_at(message, "params")
        request_id = wire.id_in(message)
        if method is None:
            self._asked -= {request_id}
            self._server.send(message)
        elif method == "notifications/cancelled":
            self._cancel(message)
        elif request_id is None:
            self._server.send(message)
        elif self._is_stopping:
            self._answer(request_id, wire.failure(wire.CONNECTION_CLOSED, _STOPPING))
        elif method == "tools/call":
            self._calls[request_id] = self._start(self._call(request_id, params))
        elif method == "tasks/update" and (why := self._session.objection_to_update(params)):
            self._answer(request_id, wire.failure(wire.INVALID_REQUEST, why))
        else:
            self._passed[request_id] = message
            self._server.send(message)

    def _cancel(self, notice: Message) -> None:
        request_id = wire.id_in(object_at(notice, "params"), "requestId")
        if request_id in self._calls:
            self._calls.pop(request_id).cancel()
        elif request_id is not None:
            self._passed.pop(request_id, None)
            self._server.send(notice)

    def _lose_client(self) -> None:
        self._client_has_gone.set()
        # A write may be waiting for the answer to one of these.
        while self._asked:
            self._answer_for_client(self._asked.pop())

    def _answer_for_client(self, request_id: RequestId) -> None:
        refusal = wire.failure(wire.CONNECTION_CLOSED, "The client has gone.")
        self._server.send({"jsonrpc": "2.0", "id": request_id, **refusal})

    async def _call(self, request_id: RequestId, params: Data) -> None:
        """Answer one tool call. One that is cancelled gets no answer."""
        try:
            response = await self._session.call(params)
        except Exception as error:
            logger.error("%s", error, exc_info=not isinstance(error, MnemoError))
            # A store's error names the database, which is none of a client's business.
            is_ours = isinstance(error, MnemoError) and not isinstance(error, StoreError)
            response = results.tool_error(
                str(error) if is_ours else "The gate failed. See its log."
            )
        this_call = asyncio.current_task()
        if self._calls.get(request_id) is this_call:
            del self._calls[request_id]
        if not (this_call and this_call.cancelling()):
            self._answer(request_id, _in_clients_revision(response, params))

    def _answer(self, request_id: RequestId | None, response: Response) -> None:
        parts = {key: part for key, part in response.items() if key != NEVER_RAN}
        self._client.send({"jsonrpc": "2.0", "id": request_id, **parts})

    # The gate's own requests

    def _request(self, method: str, params: Data) -> Request:
        request_id = f"{self._own_prefix}{new_id()}"
        response = self._own_requests[request_id] = asyncio.get_running_loop().create_future()
        if self._out_of_time.done():
            self.lose_request(request_id, _STOPPING, never_ran=True)
        else:
            request = {"id": request_id, "method": method, "params": params}
            self._server.send({"jsonrpc": "2.0", **request})
        notice = {"method": "notifications/cancelled", "params": {"requestId": request_id}}
        cancel = partial(self._server.send, {"jsonrpc": "2.0", **notice})
        return Request(response, cancel, self._out_of_time)

    # From the server: see `Listener`

    def from_server(self, message: Message) -> None:
        request_id = wire.id_in(message)
        if "method" not in message and request_id is not None:
            response: Response = {
                key: message[key] for key in ("result", "error") if key in message
            }
            self._respond(request_id, response)
        elif request_id is not None and self._client_has_gone.is_set():
            self._answer_for_client(request_id)
        else:
            if request_id is not None:
                self._asked.add(request_id)
            if message.get("method") == "notifications/tools/list_changed":
                self._session.forget_tools()
            self._client.send(message)

    def lose_request(self, request_id: RequestId, why: str, *, never_ran: bool) -> None:
        response = wire.failure(wire.CONNECTION_CLOSED, why)
        self._respond(request_id, {**response, NEVER_RAN: True} if never_ran else response)

    def lose_server(self, why: str) -> None:
        for request_id in [*self._own_requests, *self._passed]:
            self.lose_request(request_id, why, never_ran=False)

    def _respond(self, request_id: RequestId, response: Response) -> None:
        """Hand a response to whoever has asked for it."""
        if own := self._own_requests.pop(request_id, None):
            if not own.done():
                own.set_result(response)
            return
        request = self._passed.pop(request_id, None)
        if request is None:
            return
        if request["method"] == "tools/list":
            self._answer(request_id, self._session.shown(response))
        elif request["method"] in ("tasks/get", "tasks/result"):
            self._start(self._tell_of_task(request_id, request, response))
        else:
            self._answer(request_id, response)

    async def _tell_of_task(
        self, request_id: RequestId, request: Message, response: Response
    ) -> None:
        await self._session.hear_of_task(request["method"], object_at(request, "params"), response)
        self._answer(request_id, response)


def _is_valid(message: object) -> TypeGuard[Message]:
    """Whether the gate and any server would read a client's message in the same way."""
    if not isinstance(message, dict) or _has_lookalike(message, _MESSAGE_KEYS):
        return False
    if "method" not in message:
        return "result" in message or "error" in message
    has_id = wire.id_in(message) is not None
    if not isinstance(message["method"], str) or (message.get("id") is not None and not has_id):
        return False
    if message["method"] in ("tools/call", "tasks/update"):
        return has_id and not _has_lookalike(object_at(message, "params"), _CALL_KEYS)
    return True


def _has_lookalike(fields: Data, keys: tuple[str, ...]) -> bool:
    folded = {key.casefold() for key in keys}
    return any(key not in keys and key.casefold() in folded for key in fields)


def _in_clients_revision(response: Response, params: Data) -> Response:
    """Give the response to a tool call the form that the client expects."""
    result = object_at(response, "result")
    if result and wire.revision_of(params):
        return {"result": {"resultType": "complete", **result}}
    if result.get("isError") and params.get("task") is not None:
        # A client that has asked for a task can read only a task's handle, or an error.
        return wire.failure(wire.INVALID_REQUEST, results.outcome_of(response).text or "")
    return response

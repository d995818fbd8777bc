"""Speaks to a remote MCP server over Streamable HTTP.

In revision 2026-07-28 each request stands alone. The earlier ones begin with a handshake, and may
have a session, a stream for the server's own messages, and streams that can be resumed.
"""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from mnemo_agents.hosts.mcp import headers, wire
from mnemo_agents.hosts.mcp.transport import Listener
from mnemo_agents.hosts.mcp.wire import Message, RequestId, object_at
from mnemo_agents.model.data import SECRET, Data
from mnemo_agents.model.errors import MnemoError, needs_extra
from mnemo_agents.model.text import logger

with needs_extra("mcp"):
    import httpx

_CONNECT_SECONDS = 30.0
_STOP_SECONDS = 1.5
_MAX_RECONNECTIONS = 3
# The statuses that turn a request away before any tool sees it, and what to do about each.
_TURNED_AWAY = {
    401: "Check the proxy's --header.",
    403: "Check the proxy's --header.",
    404: "Check the proxy's --url, or start it anew if its session has expired.",
    405: "Check the proxy's --url.",
    413: "Send less at once.",
    429: "Try again later.",
}


@dataclass(slots=True)
class _Exchange:
    """One message that was sent, and how far its answer has come."""

    message: Message
    # None unless the message is a request.
    request_id: RequestId | None
    is_answered: bool = False
    last_event: str | None = None
    retry_seconds: float = 1.0


class RemoteServer:
    """A `Transport` to a URL. No message or log has the URL or a header, which may be secret."""

    def __init__(self, url: str, own_headers: Mapping[str, str]) -> None:
        try:
            self._url = httpx.URL(url)
        except httpx.InvalidURL:
            self._url = httpx.URL()
        if self._url.scheme not in ("http", "https") or not self._url.host:
            raise MnemoError("--url must be an http(s) address, as in https://example.com/mcp.")
        self._own_headers = own_headers
        self._credentials = headers.credentials_in(own_headers)
        # What a handshake has agreed on.
        self._session_headers: dict[str, str] = {}
        self._schemas: dict[str, Data] = {}
        self._in_order = asyncio.Lock()
        # The requests of revision 2026-07-28, each of which is cancelled by closing its stream.
        self._streams: dict[RequestId | None, asyncio.Task[None]] = {}
        self._posts: set[asyncio.Task[None]] = set()
        self._listening: asyncio.Task[None] | None = None

    async def start(self, listener: Listener) -> None:
        self._listener = listener
        self._client = httpx.AsyncClient(
            headers={**self._own_headers, "Accept": "application/json, text/event-stream"},
            timeout=httpx.Timeout(None, connect=_CONNECT_SECONDS),
            limits=httpx.Limits(max_connections=None, keepalive_expiry=1),
        )

    def send(self, message: Message) -> None:
        params = object_at(message, "params")
        if message.get("method") == "notifications/cancelled":
            if stream := self._streams.get(wire.id_in(params, "requestId")):
                stream.cancel()
                return
            if not self._session_headers:
                return
        request_id = wire.id_in(message) if "method" in message else None
        post = self._start(self._deliver(_Exchange(message, request_id)))
        if request_id is not None and wire.revision_of(params):
            self._streams[request_id] = post
            post.add_done_callback(lambda _: self._streams.pop(request_id, None))

    async def stop(self) -> None:
        if self._listening:
            self._listening.cancel()
        if self._posts:
            await asyncio.wait(self._posts, timeout=_STOP_SECONDS)
        for post in self._posts:
            post.cancel()
        await asyncio.gather(*self._posts, return_exceptions=True)
        if "Mcp-Session-Id" in self._session_headers:
            with suppress(httpx.HTTPError):
                await self._client.delete(
                    self._url, headers=self._session_headers, timeout=_STOP_SECONDS
                )
        await self._client.aclose()
        self._listener.lose_server("The proxy has left the MCP server.")

    def _start(self, work: Coroutine[object, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._posts.add(task)
        task.add_done_callback(self._posts.discard)
        return task

    async def _deliver(self, exchange: _Exchange) -> None:
        """Post one message. What follows a handshake's messages waits until they are taken."""
        method = exchange.message.get("method")
        is_handshake = method in ("initialize", "notifications/initialized")
        async with self._in_order:
            if is_handshake:
                await self._post(exchange)
        if not is_handshake:
            await self._post(exchange)
        if method == "notifications/initialized" and self._listening is None:
            self._listening = self._start(self._follow(_Exchange({}, None)))

    async def _post(self, exchange: _Exchange) -> None:
        """Post a message and pass its answer on, or else say why there is none."""
        never_ran = False
        why = "The MCP server ended its response without an answer."
        try:
            async with self._opened("POST", exchange) as response:
                if not response.is_success:
                    never_ran = response.status_code in _TURNED_AWAY
                    advice = _TURNED_AWAY.get(response.status_code, "")
                    why = f"The MCP server answered with HTTP {response.status_code}. {advice}"
                if session := response.headers.get("Mcp-Session-Id"):
                    self._session_headers["Mcp-Session-Id"] = session
                if exchange.request_id is None and response.is_success:
                    return
                await self._read(response, exchange)
        except Exception as error:
            # The error's own text may quote the URL or a header.
            never_ran = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
            why = f"The connection to the MCP server failed: {type(error).__name__}."
        if exchange.last_event and self._session_headers:
            await self._follow(exchange)
        if not exchange.is_answered:
            logger.warning("%s", why.strip())
            if exchange.request_id is not None:
                self._listener.lose_request(exchange.request_id, why.strip(), never_ran=never_ran)

    async def _follow(self, exchange: _Exchange) -> None:
        """Read the rest of a stream that has broken off, or the server's own stream."""
        failures = 0
        while failures < _MAX_RECONNECTIONS and not exchange.is_answered:
            if failures or exchange.last_event:
                await asyncio.sleep(exchange.retry_seconds)
            failures += 1
            seen = exchange.last_event
            with suppress(httpx.HTTPError, UnicodeError):
                async with self._opened("GET", exchange) as response:
                    if response.is_client_error:
                        return
                    if response.is_success and _is_stream(response):
                        if exchange.request_id is None:
                            failures = 1
                        await self._read(response, exchange)
            if exchange.last_event != seen:
                failures = 0

    @asynccontextmanager
    async def _opened(self, verb: str, exchange: _Exchange) -> AsyncIterator[httpx.Response]:
        """Make one HTTP request. It follows a redirect only within the server's own origin."""
        sent = self._headers_for(exchange.message)
        body = None
        if verb == "POST":
            sent["Content-Type"] = "application/json"
            body = wire.encode(exchange.message)
        elif exchange.last_event:
            sent["Last-Event-ID"] = exchange.last_event
        async with self._client.stream(verb, self._url, headers=sent, content=body) as response:
            moved = response.next_request if response.status_code in (307, 308) else None
            if moved is None or _origin(moved.url) != _origin(self._url):
                yield response
                return
        async with self._client.stream(verb, moved.url, headers=sent, content=body) as response:
            yield response

    def _headers_for(self, message: Message) -> dict[str, str]:
        revision = wire.revision_of(object_at(message, "params"))
        if revision and "method" in message:
            return {"MCP-Protocol-Version": revision, **headers.mirrored(message, self._schemas)}
        return {} if message.get("method") == "initialize" else dict(self._session_headers)

    async def _read(self, response: httpx.Response, exchange: _Exchange) -> None:
        if not _is_stream(response):
            body = await response.aread()
            # The status proves that a tool has not run, which an error in the body would not.
            is_call = exchange.message.get("method") == "tools/call"
            if not (is_call and response.status_code in _TURNED_AWAY):
                self._take(body, exchange, is_refusal=not response.is_success)
            return
        lines = wire.Lines()
        data: list[bytes] = []
        async for chunk in response.aiter_bytes():
            for line in lines.feed(chunk):
                field, _, value = line.removesuffix(b"\r").partition(b":")
                value = value.removeprefix(b" ")
                if field == b"data":
                    data.append(value)
                elif field == b"id":
                    exchange.last_event = value.decode(errors="replace")
                elif field == b"retry" and value.isdigit():
                    exchange.retry_seconds = min(float(value) / 1000, 60)
                elif not line.strip():
                    self._take(b"\n".join(data), exchange)
                    data = []
            if exchange.is_answered:
                return

    def _take(self, data: bytes, exchange: _Exchange, *, is_refusal: bool = False) -> None:
        """Pass on what the server has sent. It may echo a credential, which must go no further."""
        for credential in self._credentials:
            data = data.replace(credential.encode(), SECRET.encode())
        for message in wire.messages_in(data):
            if "method" not in message:
                if exchange.request_id is None:
                    continue
                if is_refusal:
                    # It may have been refused before its id was read.
                    message["id"] = exchange.request_id
                if message["id"] == exchange.request_id:
                    exchange.is_answered = True
                    self._learn(exchange.message["method"], object_at(message, "result"))
            self._listener.from_server(message)

    def _learn(self, method: object, result: Data) -> None:
        """Keep what later requests need for their headers."""
        if method == "initialize" and "protocolVersion" in result:
            self._session_headers["MCP-Protocol-Version"] = str(result["protocolVersion"])
        elif method == "tools/list" and isinstance(result.get("tools"), list):
            for tool in map(object_at, result["tools"]):
                self._schemas[str(tool.get("name"))] = object_at(tool, "inputSchema")


def _is_stream(response: httpx.Response) -> bool:
    return str(response.headers.get("Content-Type")).lower().startswith("text/event-stream")


def _origin(url: httpx.URL) -> tuple[str, str, int | None]:
    return url.scheme, url.host, url.port

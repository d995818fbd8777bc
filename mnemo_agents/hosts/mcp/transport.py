"""What the proxy needs of its way to a server, which is a child process or a URL."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from mnemo_agents.hosts.mcp.wire import Message, RequestId
from mnemo_agents.model.data import Data

# The part of a JSON-RPC response that is its `result` or its `error`, under that name.
Response = dict[str, object]
# A response that the proxy has made up has this key too, if the server cannot have acted.
NEVER_RAN = "never_ran"
# Sends a request of the gate's own, and gives its response to come.
Send = Callable[[str, Data], "Request"]


@dataclass(frozen=True, slots=True)
class Request:
    """A request of the gate's own that is on its way.

    Attributes:
        response: It may still come after `cancel`.
        cancel: Asks the server to stop.
        out_of_time: Done once the proxy is stopping, and can wait no longer.
    """

    response: asyncio.Future[Response]
    cancel: Callable[[], None]
    out_of_time: asyncio.Future[None]

    async def within(self, seconds: float) -> Response | None:
        """Wait for the response. None if it has not come in time."""
        either: list[asyncio.Future[Response] | asyncio.Future[None]]
        either = [self.response, self.out_of_time]
        await asyncio.wait(either, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        return self.response.result() if self.response.done() else None


class Listener(Protocol):
    """Hears from a transport, on the event loop."""

    def from_server(self, message: Message) -> None:
        """Take a message of the server's."""

    def lose_request(self, request_id: RequestId, why: str, *, never_ran: bool) -> None:
        """Learn that a request will get no response."""

    def lose_server(self, why: str) -> None:
        """Learn that none of the requests so far will get a response."""


class Transport(Protocol):
    """A way to one server."""

    async def start(self, listener: Listener) -> None: ...

    def send(self, message: Message) -> None:
        """Send a message, without waiting. Each request ends in a call of the listener."""

    async def stop(self) -> None:
        """End the connection, and leave nothing running."""

"""A loopback TCP relay that makes a local PostgreSQL as slow to reach as one on a network.

It counts round trips on the wire, so the count holds for any client, however that is written.
"""

import multiprocessing
import select
import socket
import time
from collections import deque
from collections.abc import MutableSequence, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Self

import sqlalchemy

DELAY_SECONDS = 0.001
_LOOPBACK = "127.0.0.1"


class Relay:
    """One process that stands before a server's Unix socket, and holds back each answer.

    Each of `clients` gets a port and a count of its own, so that one's background work is not
    charged to another.
    """

    def __init__(self, url: str, clients: Sequence[str]) -> None:
        self._behind = sqlalchemy.make_url(url)
        self._clients = list(clients)

    def __enter__(self) -> Self:
        context = multiprocessing.get_context("spawn")
        self._counts = context.RawArray("q", len(self._clients))
        self._control, theirs = context.Pipe()
        path = f"{self._behind.query['host']}/.s.PGSQL.{self._behind.port or 5432}"
        self._process = context.Process(target=_serve, args=(path, self._counts, theirs))
        self._process.start()
        theirs.close()
        self._ports: list[int] = self._control.recv()
        return self

    def __exit__(self, *_: object) -> None:
        self._control.close()
        self._process.join()

    def url(self, client: str) -> str:
        """The URL by which this client reaches the server."""
        port = self._ports[self._clients.index(client)]
        url = self._behind.difference_update_query(["host"]).set(host=_LOOPBACK, port=port)
        return url.render_as_string(hide_password=False)

    def round_trips(self, client: str) -> int:
        """How often so far this client has sent something first, or again after an answer."""
        return int(self._counts[self._clients.index(client)])


@dataclass
class _Link:
    """One client's connection, and the connection to the server that stands for it."""

    client: socket.socket
    server: socket.socket
    # The index of the count that it adds to.
    counter: int
    # Whether the client has sent something since it was last answered.
    is_waiting: bool = False


def _serve(path: str, counts: MutableSequence[int], control: Connection) -> None:
    """Relay until the parent closes its end of `control`, or dies."""
    listeners = [socket.create_server((_LOOPBACK, 0)) for _ in counts]
    control.send([listener.getsockname()[1] for listener in listeners])
    switchboard = _Switchboard(path, counts)
    while True:
        # `select` sleeps to the microsecond, where `epoll` would round up to a millisecond.
        sources: list[socket.socket | Connection] = [control, *listeners, *switchboard.links]
        readable, _, _ = select.select(sources, [], [], switchboard.seconds_until_due())
        for source in readable:
            if not isinstance(source, socket.socket):
                return
            if source in listeners:
                switchboard.connect(source.accept()[0], listeners.index(source))
            else:
                switchboard.receive(source)
        switchboard.deliver_due()


class _Switchboard:
    """The open links, and the answers that are being held back."""

    def __init__(self, path: str, counts: MutableSequence[int]) -> None:
        self._path = path
        self._counts = counts
        # By each socket that may still have something to read.
        self.links: dict[socket.socket, _Link] = {}
        # Each answer with when it is due, earliest first. An empty one is the server's hang-up.
        self._held: deque[tuple[float, _Link, bytes]] = deque()

    def connect(self, client: socket.socket, counter: int) -> None:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        server = socket.socket(socket.AF_UNIX)
        server.connect(self._path)
        self.links[client] = self.links[server] = _Link(client, server, counter)

    def seconds_until_due(self) -> float | None:
        if not self._held:
            return None
        return max(0, self._held[0][0] - time.monotonic())

    def receive(self, source: socket.socket) -> None:
        """Pass a client's bytes on at once, or hold the server's back."""
        link = self.links.get(source)
        if link is None:
            return
        data = b""
        with suppress(ConnectionError):
            data = source.recv(65_536)
        if source is link.server:
            self._held.append((time.monotonic() + DELAY_SECONDS, link, data))
            if not data:
                del self.links[source]
        elif data:
            if not link.is_waiting:
                self._counts[link.counter] += 1
                link.is_waiting = True
            with suppress(ConnectionError):
                link.server.sendall(data)
        else:
            self._close(link)

    def deliver_due(self) -> None:
        while self._held and self._held[0][0] <= time.monotonic():
            _, link, data = self._held.popleft()
            if not data:
                self._close(link)
                continue
            link.is_waiting = False
            with suppress(OSError):  # the client has gone
                link.client.sendall(data)

    def _close(self, link: _Link) -> None:
        for end in (link.client, link.server):
            self.links.pop(end, None)
            end.close()

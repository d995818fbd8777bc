"""Runs an MCP server as a child process, and speaks to it on its standard input and output."""

import asyncio
import os
import shutil
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

from mnemo_agents.hosts.mcp import wire
from mnemo_agents.hosts.mcp.transport import Listener
from mnemo_agents.model.errors import MnemoError
from mnemo_agents.model.text import logger

# How long a server gets to end, first at the end of its input and then on SIGTERM. The SDKs'
# clients kill the proxy four seconds after they have closed its own input.
_STOP_SECONDS = 1.5
_STOPPED = "The MCP server has stopped."


def server_environment() -> dict[str, str]:
    """This process's environment, less the gate's own settings, which no server may see."""
    return {name: value for name, value in os.environ.items() if not name.startswith("MNEMO_")}


class ChildServer(asyncio.SubprocessProtocol):
    """A `Transport` to a program. It gets this process's environment, less the gate's settings."""

    def __init__(self, command: Sequence[str]) -> None:
        self._command = command
        self._lines = wire.Lines()
        self._exited = asyncio.Event()
        self._silent = asyncio.Event()

    async def start(self, listener: Listener) -> None:
        self._listener = listener
        program, *arguments = self._command
        environment = server_environment()
        try:
            # In a session of its own, a signal for the proxy's group cuts no write short.
            self._process, _ = await asyncio.get_running_loop().subprocess_exec(
                lambda: self,
                shutil.which(program) or program,
                *arguments,
                stderr=None,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            raise MnemoError(
                f"{program} could not be started: {error.strerror}. Check the command."
            ) from None
        stdin = self._process.get_pipe_transport(0)
        assert isinstance(stdin, asyncio.WriteTransport)
        self._stdin = stdin

    def send(self, message: wire.Message) -> None:
        if not (self._silent.is_set() or self._stdin.is_closing()):
            self._stdin.write(wire.encode(message) + b"\n")
        elif "method" in message and (request_id := wire.id_in(message)) is not None:
            self._listener.lose_request(request_id, _STOPPED, never_ran=True)

    async def stop(self) -> None:
        self._stdin.close()
        await _wait(self._exited)
        # A launcher such as npx may have ended, and left the server itself running.
        self._signal_all(kill=False)
        await _wait(self._exited, self._silent)
        self._signal_all(kill=True)
        await _wait(self._exited)
        self._process.close()
        self._fall_silent()

    def _signal_all(self, *, kill: bool) -> None:
        with suppress(ProcessLookupError, PermissionError):
            if sys.platform == "win32":
                self._process.terminate()
            else:
                os.killpg(self._process.get_pid(), signal.SIGKILL if kill else signal.SIGTERM)

    # What asyncio tells of the process

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        for line in self._lines.feed(data):
            messages = wire.messages_in(line)
            if line.strip() and not messages:
                logger.warning("The MCP server wrote a line that is no message. It was dropped.")
            for message in messages:
                self._listener.from_server(message)

    def pipe_connection_lost(self, fd: int, exc: Exception | None) -> None:
        if fd == 1:
            self.pipe_data_received(fd, b"\n")
            self._fall_silent()

    def process_exited(self) -> None:
        self._exited.set()

    def _fall_silent(self) -> None:
        self._silent.set()
        self._listener.lose_server(_STOPPED)


async def _wait(*events: asyncio.Event) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_STOP_SECONDS):
            for event in events:
                await event.wait()

"""Starts programs on loopback, and ends them with all that they have started."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

from tests.support.waiting import until

LANGGRAPH = os.environ.get("LANGGRAPH", Path(sys.prefix) / "server/bin/langgraph")
# LangGraph Server would otherwise report to its makers, and look for a newer release.
OFFLINE = {
    "LANGGRAPH_CLI_NO_ANALYTICS": "1",
    "LANGGRAPH_NO_VERSION_CHECK": "1",
    "LANGSMITH_TRACING": "false",
}


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@contextmanager
def serving(*command, ready, folder, env):
    """Run a server in `folder` until the address `ready` answers. It prints to `server.log`."""

    def is_up():
        assert server.poll() is None, (folder / "server.log").read_text()
        with suppress(httpx.TransportError):
            return httpx.get(ready, trust_env=False).is_success

    with (
        (folder / "server.log").open("w") as log,
        running(*command, cwd=folder, env=env, stdout=log, stderr=log) as server,
    ):
        until(is_up, 120)
        yield


def langgraph_server(folder, port, variables, *options):
    """Serve the graphs of the `langgraph.json` in `folder`."""
    command = LANGGRAPH, "dev", "--no-browser", "--host", "127.0.0.1", "--port", str(port), *options
    env = {"PATH": os.environ["PATH"], "HOME": str(folder), **variables, **OFFLINE}
    return serving(*command, ready=f"http://127.0.0.1:{port}/ok", folder=folder, env=env)

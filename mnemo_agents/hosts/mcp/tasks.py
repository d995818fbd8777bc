"""Follows a task that a server has made of a tool call, until it has an outcome."""

import asyncio
from contextlib import suppress

from mnemo_agents.hosts.mcp import wire
from mnemo_agents.hosts.mcp.call import ToolCall
from mnemo_agents.hosts.mcp.catalog import own_params
from mnemo_agents.hosts.mcp.transport import Response, Send
from mnemo_agents.model.data import Data

_ENDINGS = ("completed", "failed", "cancelled")
_MAX_FAILED_LOOKS = 3
_MIN_POLL_SECONDS = 1.0
_MAX_POLL_SECONDS = 30.0


class FollowedTask:
    """One task. The gate reads what the client is told of it, and asks if the client does not.

    Attributes:
        settled: Set once the log has its outcome.
    """

    def __init__(self, call: ToolCall, params: Data, send: Send, timeout: float) -> None:
        self.call = call
        self.settled = asyncio.Event()
        self._params = {**own_params(params), "taskId": call.task_handle["taskId"]}
        self._send = send
        self._timeout = timeout
        self._state = call.task_handle
        self._ending: Response | None = None
        self._has_ended = asyncio.Event()
        self._is_alone = False

    @property
    def has_ended(self) -> bool:
        return self._has_ended.is_set()

    def hear(self, method: str, response: Response) -> None:
        """Learn from the server's response to a request about this task."""
        state = wire.object_at(response, "result")
        if self.has_ended:
            return
        if method == "tasks/result" and "result" in response:
            self._end(response)
        elif "status" in state:
            self._state = state
            if state["status"] in _ENDINGS:
                self._has_ended.set()

    def lose_client(self) -> None:
        """Learn that nobody is left to answer the task's questions."""
        self._is_alone = True

    def give_up(self, why: str) -> None:
        """Stop following it, which leaves a write in doubt."""
        if not self.has_ended:
            self._end(_no_result(why))

    async def outcome(self) -> Response:
        """Wait for its end, and give the response that the call would have had."""
        failed_looks = 0
        while not await self._ends_within(self._poll_seconds()):
            response = await self._ask("tasks/get")
            self.hear("tasks/get", response)
            failed_looks = 0 if "result" in response else failed_looks + 1
            if failed_looks == _MAX_FAILED_LOOKS:
                self.give_up("The server no longer tells of its task.")
            if self._is_alone and self._state.get("status") == "input_required":
                self.give_up("Its task asked a question after the client had gone.")
        if self._ending is not None:
            return self._ending
        if wire.revision_of(self._params) is None and not ({"result", "error"} & {*self._state}):
            # In revision 2025-11-25, a task's result has a request of its own.
            return await self._ask("tasks/result")
        if self._state["status"] == "completed":
            return {"result": self._state.get("result")}
        if error := wire.object_at(self._state, "error"):
            return {"error": error}
        return _no_result(f"Its task ended as {self._state['status']}.")

    def _end(self, response: Response) -> None:
        self._ending = response
        self._has_ended.set()

    async def _ends_within(self, seconds: float) -> bool:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_ended.wait(), seconds)
        return self.has_ended

    def _poll_seconds(self) -> float:
        asked = self._state.get("pollIntervalMs", self._state.get("pollInterval"))
        if not isinstance(asked, int):
            return _MIN_POLL_SECONDS
        return max(_MIN_POLL_SECONDS * 1000, min(asked, _MAX_POLL_SECONDS * 1000)) / 1000

    async def _ask(self, method: str) -> Response:
        """Ask about the task. A look is cut short if its end is heard of in another way."""
        response = self._send(method, self._params).response
        waits: list[asyncio.Future[Response] | asyncio.Task[object]] = [response]
        ended = asyncio.create_task(self._has_ended.wait())
        if not self.has_ended:
            waits.append(ended)
        try:
            await asyncio.wait(waits, timeout=self._timeout, return_when=asyncio.FIRST_COMPLETED)
        finally:
            ended.cancel()
        return response.result() if response.done() else _no_result("Its task gave no answer.")


def _no_result(why: str) -> Response:
    return wire.failure(wire.CONNECTION_CLOSED, why)
